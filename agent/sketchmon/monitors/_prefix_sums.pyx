"""Sums the weights of addresses for their prefixes. One radix sort brings together those of every length."""

from libc.stdint cimport UINT64_MAX, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.monitors._prefix_numbers cimport prefix_number
from streamsketch.core._selection cimport pick

import numpy as np

cdef uint64_t ROW = 0xFFFFFFFFULL  # an item has half of a prefix's number above its row


cdef struct Prefixes:
    # In order, those of IPv4 first, with running totals: a shorter prefix then needs only the last row inside it.
    uint64_t* numbers
    uint64_t* packets
    uint64_t* octets
    Py_ssize_t ipv4
    Py_ssize_t count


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


cdef Py_ssize_t order_rows(const uint64_t* numbers, Py_ssize_t count, uint64_t* items, uint64_t* spare) noexcept nogil:
    """Sorts each family's rows. Those of IPv4, which half of the number tells apart, come first; it counts them."""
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
    return ipv4


cdef void gather(Prefixes out, const uint64_t* items, const uint64_t* numbers, const uint64_t* packets,
                 const uint64_t* octets) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t packet_total = 0, byte_total = 0
    for i in range(out.ipv4):
        out.numbers[i] = 1ULL << 32 | items[i] >> 32
    for i in range(out.ipv4, out.count):
        out.numbers[i] = numbers[items[i] & ROW]
    for i in range(out.count):
        packet_total += packets[items[i] & ROW]
        out.packets[i] = packet_total
    for i in range(out.count):
        byte_total += octets[items[i] & ROW]
        out.octets[i] = byte_total


cdef Prefixes shortened(Prefixes rows, uint64_t ipv4_mask, uint64_t ipv6_mask, uint64_t* ends) noexcept nogil:
    """Keeps, in place, the last row of each prefix that the masks leave."""
    cdef Py_ssize_t i, ipv4
    for i in range(rows.ipv4):
        rows.numbers[i] &= ipv4_mask
    for i in range(rows.ipv4, rows.count):
        rows.numbers[i] &= ipv6_mask
    for i in range(rows.count - 1):
        ends[i] = rows.numbers[i] ^ rows.numbers[i + 1]
    ends[rows.count - 1] = 1
    pick(ends, rows.count, 1, UINT64_MAX, rows.packets, rows.packets)
    pick(ends, rows.count, 1, UINT64_MAX, rows.octets, rows.octets)
    ipv4 = pick(ends, rows.ipv4, 1, UINT64_MAX, rows.numbers, rows.numbers)
    rows.count = ipv4 + pick(
        ends + rows.ipv4, rows.count - rows.ipv4, 1, UINT64_MAX, rows.numbers + rows.ipv4, rows.numbers + ipv4
    )
    rows.ipv4 = ipv4
    return rows


cdef void undo_totals(const uint64_t* totals, Py_ssize_t count, uint64_t* out) noexcept nogil:
    cdef Py_ssize_t i
    out[0] = totals[0]
    for i in range(1, count):
        out[i] = totals[i] - totals[i - 1]


def sum_prefixes(const uint64_t[:, :] addresses, const int64_t[::1] packets, const int64_t[::1] octets, lengths):
    """Yields the numbers, packets and bytes of the distinct /24s and /64s, and then those of each shorter level.

    `lengths` has the IPv4 and the IPv6 length of each of those. A level overwrites the one before.
    """
    cdef Py_ssize_t i, count = addresses.shape[0]
    if not count == packets.shape[0] == octets.shape[0] or count >> 32:
        raise ValueError("the addresses and their weights do not match")
    if count == 0:
        return
    if addresses.shape[1] != 2 or addresses.strides[1] != 8:
        raise ValueError("an address has two adjacent words")
    block = np.empty((5, count), np.int64)
    cdef int64_t[:, ::1] cells = block
    cdef Prefixes rows = Prefixes(<uint64_t*>&cells[0, 0], <uint64_t*>&cells[1, 0], <uint64_t*>&cells[2, 0], 0, count)
    cdef uint64_t* first = <uint64_t*>&cells[3, 0]  # these two are scratch, and then take each level's sums
    cdef uint64_t* second = <uint64_t*>&cells[4, 0]
    with nogil:
        for i in range(count):
            first[i] = prefix_number(&addresses[i, 0], ~0ULL)
        rows.ipv4 = order_rows(first, count, second, rows.numbers)
        gather(rows, second, first, <const uint64_t*>&packets[0], <const uint64_t*>&octets[0])
    cdef int ipv4_bits, ipv6_bits
    for ipv4_bits, ipv6_bits in ((32, 64), *lengths):
        if not (0 <= ipv4_bits <= 32 and 32 <= ipv6_bits <= 64):
            raise ValueError("impossible prefix length")
        rows = shortened(rows, ~0ULL << (32 - ipv4_bits), ~0ULL << (64 - ipv6_bits), first)
        undo_totals(rows.packets, rows.count, first)
        undo_totals(rows.octets, rows.count, second)
        yield block[0, :rows.count, None].view(np.uint64), block[3, :rows.count], block[4, :rows.count]
