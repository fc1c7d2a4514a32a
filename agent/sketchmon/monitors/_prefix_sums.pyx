"""Sums the weights of addresses for their prefixes. One radix sort brings together those of every length."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.monitors._prefix_numbers cimport prefix_mask, prefix_number
from streamsketch.core._hashing cimport prefetch

import numpy as np

cdef enum:
    AHEAD = 32  # rows

cdef uint64_t ROW = 0xFFFFFFFFULL  # an item has half of a prefix's number above its row


cdef struct Columns:
    uint64_t* numbers
    uint64_t* packets
    uint64_t* octets


cdef void sort_items(uint64_t* items, uint64_t* spare, Py_ssize_t count) noexcept nogil:
    """A stable sort by the upper halves, a byte at a time. It passes over a byte that is the same in all."""
    cdef uint32_t starts[256]
    cdef uint32_t size, first
    cdef uint64_t differences = 0
    cdef uint64_t* source = items
    cdef Py_ssize_t i, byte, digit
    for i in range(count):
        differences |= items[i] ^ items[0]
    for byte in range(4):
        if not differences >> (32 + 8 * byte) & 255:
            continue
        memset(starts, 0, sizeof(starts))
        for i in range(count):
            starts[source[i] >> (32 + 8 * byte) & 255] += 1
        first = 0
        for digit in range(256):
            size, starts[digit] = starts[digit], first
            first += size
        for i in range(count):
            digit = source[i] >> (32 + 8 * byte) & 255
            spare[starts[digit]] = source[i]
            starts[digit] += 1
        source, spare = spare, source
    if source != items:
        memcpy(items, source, 8 * count)


cdef void order_rows(const uint64_t* numbers, Py_ssize_t count, uint64_t* items, uint64_t* spare) noexcept nogil:
    """Puts the rows of IPv4 first, where one half of the number tells them apart, and sorts each family."""
    cdef Py_ssize_t i, ipv4 = 0, others = count
    for i in range(count):
        items[ipv4] = items[others - 1] = numbers[i] << 32 | <uint64_t>i
        ipv4 += numbers[i] >> 32 == 1
        others -= numbers[i] >> 32 != 1
    sort_items(items, spare, ipv4)
    sort_items(items + ipv4, spare, count - ipv4)
    for i in range(ipv4, count):
        items[i] = (numbers[items[i] & ROW] & ~ROW) | (items[i] & ROW)
    sort_items(items + ipv4, spare, count - ipv4)


cdef inline Py_ssize_t sum_runs(Columns rows, const uint64_t* items, Py_ssize_t count, uint64_t ipv4_mask,
                                uint64_t ipv6_mask, Columns out) noexcept nogil:
    """Adds up the neighbours that share a prefix, in the order of `items` if there are any. Returns how many differ."""
    cdef Py_ssize_t i, row, ahead, last = -1
    cdef uint64_t number, is_new, previous = 0, packets = 0, octets = 0
    for i in range(count):
        row = i
        if items:
            row, ahead = items[i] & ROW, items[min(i + AHEAD, count - 1)] & ROW
            prefetch(rows.numbers + ahead)
            prefetch(rows.packets + ahead)
            prefetch(rows.octets + ahead)
        number = rows.numbers[row] & prefix_mask(rows.numbers[row], ipv4_mask, ipv6_mask)
        is_new = (number != previous) | (i == 0)
        last += is_new
        packets = (packets & (is_new - 1)) + rows.packets[row]
        octets = (octets & (is_new - 1)) + rows.octets[row]
        out.numbers[last] = previous = number
        out.packets[last], out.octets[last] = packets, octets
    return last + 1


def sum_prefixes(const uint64_t[:, :] addresses, const int64_t[::1] packets, const int64_t[::1] octets, lengths):
    """Yields the numbers of the distinct prefixes, their packets and their bytes, for each pair of `lengths`.

    Those are of IPv4 and of IPv6, and get shorter from 24 and 64. Each level overwrites the one before.
    """
    cdef Py_ssize_t i, count = addresses.shape[0]
    if not count == packets.shape[0] == octets.shape[0] or count >> 32:
        raise ValueError("the addresses and their weights do not match")
    if count == 0:
        return
    if addresses.shape[1] != 2 or addresses.strides[1] != 8:
        raise ValueError("an address has two adjacent words")
    block = np.empty((3, count), np.int64)
    cdef int64_t[:, ::1] cells = block
    cdef Columns sums = Columns(<uint64_t*>&cells[0, 0], <uint64_t*>&cells[1, 0], <uint64_t*>&cells[2, 0])
    cdef uint64_t* numbers = <uint64_t*>PyMem_RawMalloc(2 * 8 * count)
    if numbers == NULL:
        raise MemoryError
    cdef Columns rows = Columns(numbers, <uint64_t*>&packets[0], <uint64_t*>&octets[0])
    with nogil:
        for i in range(count):
            numbers[i] = prefix_number(&addresses[i, 0], ~0ULL)
        order_rows(numbers, count, numbers + count, sums.numbers)
        count = sum_runs(rows, numbers + count, count, ~0ULL, ~0ULL, sums)
    PyMem_RawFree(numbers)
    cdef int ipv4_bits, ipv6_bits
    for ipv4_bits, ipv6_bits in lengths:
        if not (0 <= ipv4_bits <= 32 and 1 <= ipv6_bits <= 64):
            raise ValueError("impossible prefix length")
        if ipv4_bits < 24 or ipv6_bits < 64:
            count = sum_runs(sums, NULL, count, ~0ULL << (32 - ipv4_bits), ~0ULL << (64 - ipv6_bits), sums)
        yield block[0, :count, None].view(np.uint64), block[1, :count], block[2, :count]
