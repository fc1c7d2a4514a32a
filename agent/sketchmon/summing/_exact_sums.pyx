"""Exact sums by key: of the flows of many batches, and of any keys of one batch.

Both loops write a row as if its key were new and then compare, since whether it is new cannot be predicted. Their
indexes are so sparse that another key is seldom in the way.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from sketchmon.flows._layout cimport FLOW_WORDS
from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, prefetch
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

from streamsketch.core.memory import table

cdef enum:
    CHUNK = 128
    AHEAD = 24  # rows
    SLOTS_PER_KEY = 3  # at least
    LEAST_SLOT_BITS = 10

cdef uint32_t _NO_GROUP = 0xFFFFFFFFU
NO_GROUP = _NO_GROUP

cdef uint64_t salts[FLOW_WORDS]  # a secret of the process, so that nobody can pick keys that share a slot
make_salts(int.from_bytes(os.urandom(8)), FLOW_WORDS, salts)


cdef inline uint32_t slot_of(const uint64_t* key, Py_ssize_t width, int bits) noexcept nogil:
    return <uint32_t>(fold_words(key, width, salts) * 0x9E3779B97F4A7C15ULL >> (64 - bits))


cdef inline int slot_bits_for(Py_ssize_t keys) noexcept nogil:
    return max(64 - leading_zeros(SLOTS_PER_KEY * keys | 1), LEAST_SLOT_BITS)


@cython.final
cdef class FlowTable:
    """Up to `room` flow keys in the order of their arrival, with their sums. No sum may overflow.

    The index grows with the flows, so that a table with few of them is cheap to use and to clear.
    """

    cdef readonly object keys, weights  # packets, then bytes
    cdef readonly Py_ssize_t size
    cdef object index
    cdef uint64_t* rows
    cdef int64_t* packets
    cdef int64_t* octets
    cdef uint32_t* slots  # a row's number plus one, or zero
    cdef Py_ssize_t room
    cdef int bits

    def __cinit__(self, Py_ssize_t room):
        if not CHUNK <= room <= 1 << 24:
            raise ValueError("impossible table size")
        self.room, self.bits = room, LEAST_SLOT_BITS
        self.keys, self.weights = table((room, FLOW_WORDS), np.uint64), table((2, room), np.int64)
        self.index = table((1 << slot_bits_for(room),), np.uint32)
        cdef uint64_t[:, ::1] keys = self.keys
        cdef int64_t[:, ::1] weights = self.weights
        cdef uint32_t[::1] slots = self.index
        self.rows, self.packets, self.octets, self.slots = &keys[0, 0], &weights[0, 0], &weights[1, 0], &slots[0]

    @staticmethod
    def memory_bytes(Py_ssize_t room):
        """What a full table takes."""
        return 8 * (FLOW_WORDS + 2) * room + (4 << slot_bits_for(room))

    def add(self, const uint64_t[:, ::1] keys, const int64_t[::1] packets, const int64_t[::1] octets, Py_ssize_t start):
        """Adds the rows from `start` on until the table is full, and returns the first row that it did not add."""
        cdef Py_ssize_t count, end = keys.shape[0]
        if not 0 <= start <= end == packets.shape[0] == octets.shape[0] or keys.shape[1] != FLOW_WORDS:
            raise ValueError("these are not flow keys and their weights")
        with nogil:
            while start < end and self.size < self.room:
                count = min(end - start, self.room - self.size, CHUNK)
                if slot_bits_for(self.size + count) > self.bits:
                    self.make_index(slot_bits_for(min(4 * (self.size + count), self.room)))
                self.add_chunk(&keys[start, 0], &packets[start], &octets[start], count)
                start += count
        return start

    def append(self, const uint64_t[:, ::1] keys, const int64_t[::1] packets, const int64_t[::1] octets):
        """Copies rows in without summing them. Later rows are not summed with them either."""
        cdef Py_ssize_t count = keys.shape[0]
        if not self.room - self.size >= count == packets.shape[0] == octets.shape[0] or keys.shape[1] != FLOW_WORDS:
            raise ValueError("these are not flow keys and their weights, or too many")
        if count:
            memcpy(self.rows + self.size * FLOW_WORDS, &keys[0, 0], 8 * FLOW_WORDS * count)
            memcpy(self.packets + self.size, &packets[0], 8 * count)
            memcpy(self.octets + self.size, &octets[0], 8 * count)
            self.size += count

    def clear(self):
        """Forgets the rows, which stay in `keys` and `weights` until more are added. The next may be as many."""
        cdef Py_ssize_t held = self.size
        self.size = 0
        self.make_index(slot_bits_for(min(2 * held, self.room)))

    cdef void make_index(self, int bits) noexcept nogil:
        cdef uint32_t slot, mask = (1U << bits) - 1
        cdef Py_ssize_t row
        self.bits = bits
        memset(self.slots, 0, 4 << bits)
        for row in range(self.size):
            slot = slot_of(self.rows + row * FLOW_WORDS, FLOW_WORDS, bits)
            while self.slots[slot]:
                slot = (slot + 1) & mask
            self.slots[slot] = row + 1

    cdef void add_chunk(
        self, const uint64_t* keys, const int64_t* packets, const int64_t* octets, Py_ssize_t count
    ) noexcept nogil:
        # Copies, which the stores below cannot alias.
        cdef uint64_t* rows = self.rows
        cdef int64_t* packet_sums = self.packets
        cdef int64_t* byte_sums = self.octets
        cdef uint32_t* slots = self.slots
        cdef Py_ssize_t i, row, is_new, size = self.size
        cdef int bits = self.bits
        cdef uint32_t slot, mask = (1U << bits) - 1
        cdef uint32_t starts[CHUNK]
        cdef const uint64_t* key
        for i in range(count):
            prefetch(keys + (i + AHEAD) * FLOW_WORDS)
            starts[i] = slot_of(keys + i * FLOW_WORDS, FLOW_WORDS, bits)
            prefetch(slots + starts[i])
        for i in range(count):
            row = slots[starts[i]]
            row -= row != 0
            prefetch(rows + row * FLOW_WORDS)
            prefetch(rows + row * FLOW_WORDS + FLOW_WORDS - 1)
            prefetch(packet_sums + row)
            prefetch(byte_sums + row)
        for i in range(count):
            key, slot = keys + i * FLOW_WORDS, starts[i]
            memcpy(rows + size * FLOW_WORDS, key, 8 * FLOW_WORDS)
            packet_sums[size] = byte_sums[size] = 0
            while True:
                is_new = slots[slot] == 0
                row = <Py_ssize_t>slots[slot] - 1 + (-is_new & (size + 1))
                if same_words(rows + row * FLOW_WORDS, key, FLOW_WORDS):
                    break
                slot = (slot + 1) & mask
            slots[slot] = row + 1
            packet_sums[row] += packets[i]
            byte_sums[row] += octets[i]
            size += is_new
        self.size = size


cdef struct Grouping:
    const char* keys
    Py_ssize_t stride  # in bytes
    const uint8_t* members
    const int64_t* packets
    const int64_t* octets
    uint32_t* numbers
    uint32_t* firsts
    int64_t* packet_sums
    int64_t* byte_sums
    uint32_t* slots  # the first row with a key plus one, or zero
    int bits


cdef inline Py_ssize_t group(Grouping rows, Py_ssize_t count, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, end, first, is_new, number, size = 0, start = 0
    cdef uint32_t slot, mask = (1U << rows.bits) - 1
    cdef uint32_t starts[CHUNK]
    cdef const uint64_t* key
    while start < count:
        end = min(start + CHUNK, count)
        for i in range(start, end):
            starts[i - start] = slot_of(<const uint64_t*>(rows.keys + i * rows.stride), width, rows.bits)
            prefetch(rows.slots + starts[i - start])
        for i in range(start, end):
            if rows.members and not rows.members[i]:
                rows.numbers[i] = _NO_GROUP
                continue
            key, slot = <const uint64_t*>(rows.keys + i * rows.stride), starts[i - start]
            rows.numbers[i], rows.firsts[size] = size, i
            rows.packet_sums[size] = rows.byte_sums[size] = 0
            while True:
                is_new = rows.slots[slot] == 0
                first = <Py_ssize_t>rows.slots[slot] - 1 + (-is_new & (i + 1))
                if same_words(<const uint64_t*>(rows.keys + first * rows.stride), key, width):
                    break
                slot = (slot + 1) & mask
            rows.slots[slot] = first + 1
            number = rows.numbers[i] = rows.numbers[first]
            rows.packet_sums[number] += rows.packets[i]
            rows.byte_sums[number] += rows.octets[i]
            size += is_new
        start = end
    return size


def group_rows(const uint64_t[:, :] keys, const uint8_t[::1] members, const int64_t[::1] packets,
               const int64_t[::1] octets, uint32_t[:, ::1] places, int64_t[:, ::1] sums):
    """Numbers the distinct keys in the order of their first rows, and returns how many there are.

    `places` gets each row's number, then each number's first row; `sums` gets each number's packets, then its bytes.
    A row that is not among the `members`, which may be None, gets NO_GROUP.
    """
    cdef Py_ssize_t size, count = keys.shape[0], width = keys.shape[1]
    if not 1 <= width <= FLOW_WORDS or (width > 1 and count and keys.strides[1] != 8) or count > 1 << 24:
        raise ValueError("these are not keys of a dimension, or too many")
    if not count == packets.shape[0] == octets.shape[0] == places.shape[1] == sums.shape[1]:
        raise ValueError("the columns do not match")
    if places.shape[0] != 2 or sums.shape[0] != 2 or (members is not None and members.shape[0] != count):
        raise ValueError("the columns do not match")
    if count == 0:
        return 0
    cdef int bits = slot_bits_for(count)
    cdef Grouping rows = Grouping(
        <const char*>&keys[0, 0], keys.strides[0], NULL, &packets[0], &octets[0],
        &places[0, 0], &places[1, 0], &sums[0, 0], &sums[1, 0], <uint32_t*>calloc(1 << bits, 4), bits,
    )
    if rows.slots == NULL:
        raise MemoryError("no room to group a window's flows")
    if members is not None:
        rows.members = &members[0]
    with nogil:
        # Constant widths let the compiler unroll the common cases.
        if width == 1:
            size = group(rows, count, 1)
        elif width == 2:
            size = group(rows, count, 2)
        elif width == 4:
            size = group(rows, count, 4)
        elif width == 5:
            size = group(rows, count, 5)
        else:
            size = group(rows, count, width)
        free(rows.slots)
    return size
