"""A table of exact sums by flow."""

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.flows._layout cimport FLOW_WORDS
from sketchmon.summing._slots cimport LEAST_SLOT_BITS, placing_hash, slot_bits_for
from streamsketch.core._hashing cimport make_salts, prefetch
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

from streamsketch.core.memory import table

cdef enum:
    CHUNK = 128
    # A slot holds a row's number plus one, or zero. Above that are some more bits of the hash, which spare most
    # looks at the rows of other flows.
    ROW_BITS = 20
    ROW_MASK = (1 << ROW_BITS) - 1

cdef uint64_t salts[FLOW_WORDS]
make_salts(int.from_bytes(os.urandom(8)), FLOW_WORDS, salts)


cdef inline uint32_t tag_of(uint64_t hashed) noexcept nogil:
    return <uint32_t>(hashed >> 8) & ~<uint32_t>ROW_MASK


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
    cdef uint32_t* slots
    cdef Py_ssize_t room
    cdef int bits

    def __cinit__(self, Py_ssize_t room):
        if not CHUNK <= room <= ROW_MASK:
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
        """Copies rows in without summing or indexing them. `clear` must come before the next `add`."""
        cdef Py_ssize_t count = keys.shape[0]
        if not self.room - self.size >= count == packets.shape[0] == octets.shape[0] or keys.shape[1] != FLOW_WORDS:
            raise ValueError("these are not flow keys and their weights, or too many")
        if count:
            memcpy(self.rows + self.size * FLOW_WORDS, &keys[0, 0], 8 * FLOW_WORDS * count)
            memcpy(self.packets + self.size, &packets[0], 8 * count)
            memcpy(self.octets + self.size, &octets[0], 8 * count)
            self.size += count

    def clear(self):
        """Forgets the rows, which stay readable in `keys` and `weights` until more are added.

        The index keeps room for as many flows again, since one window is usually much like the last.
        """
        cdef Py_ssize_t held = self.size
        self.size = 0
        self.make_index(slot_bits_for(min(2 * held, self.room)))

    cdef void make_index(self, int bits) noexcept nogil:
        cdef uint32_t slot, mask = (1U << bits) - 1
        cdef uint64_t hashed
        cdef Py_ssize_t row
        self.bits = bits
        memset(self.slots, 0, 4 << bits)
        for row in range(self.size):
            hashed = placing_hash(self.rows + row * FLOW_WORDS, FLOW_WORDS, salts)
            slot = hashed >> (64 - bits)
            while self.slots[slot]:
                slot = (slot + 1) & mask
            self.slots[slot] = tag_of(hashed) | (row + 1)

    cdef void add_chunk(
        self, const uint64_t* keys, const int64_t* packets, const int64_t* octets, Py_ssize_t count
    ) noexcept nogil:
        """Whether a flow is known cannot be predicted, so the rows are first sorted into two lists without a branch."""
        # Copies, which the stores below cannot alias.
        cdef uint64_t* rows = self.rows
        cdef int64_t* packet_sums = self.packets
        cdef int64_t* byte_sums = self.octets
        cdef uint32_t* slots = self.slots
        cdef Py_ssize_t i, j, row, likely_count = 0, size = self.size
        cdef int shift = 64 - self.bits
        cdef bint are_all_known = True
        cdef uint32_t slot, tag, mask = (1U << self.bits) - 1
        cdef uint64_t hashes[CHUNK]
        cdef uint32_t homes[CHUNK]  # what each row's first slot holds, without the tag if it is the row's
        cdef uint32_t likely[CHUNK]
        cdef uint32_t others[CHUNK]
        cdef const uint64_t* key
        for i in range(count):
            prefetch(keys + (i + CHUNK) * FLOW_WORDS)
            hashes[i] = placing_hash(keys + i * FLOW_WORDS, FLOW_WORDS, salts)
            prefetch(slots + (hashes[i] >> shift))
        for i in range(count):
            homes[i] = slots[hashes[i] >> shift] ^ tag_of(hashes[i])
        for i in range(count):
            likely[likely_count] = others[i - likely_count] = i
            likely_count += homes[i] - 1U < ROW_MASK
        for j in range(likely_count):
            row = homes[likely[j]] - 1
            prefetch(rows + row * FLOW_WORDS)
            prefetch(rows + row * FLOW_WORDS + FLOW_WORDS - 1)
            prefetch(packet_sums + row)
            prefetch(byte_sums + row)
        for j in range(likely_count):
            i = likely[j]
            are_all_known &= same_words(rows + (homes[i] - 1) * FLOW_WORDS, keys + i * FLOW_WORDS, FLOW_WORDS)
        if not are_all_known:  # rare; a new flow may be among them, and must get its row in the order of arrival
            likely_count = 0
            for i in range(count):
                others[i] = i
        for j in range(likely_count):
            i = likely[j]
            packet_sums[homes[i] - 1] += packets[i]
            byte_sums[homes[i] - 1] += octets[i]
        for j in range(count - likely_count):
            i = others[j]
            key, slot, tag = keys + i * FLOW_WORDS, hashes[i] >> shift, tag_of(hashes[i])
            while slots[slot]:
                row = <Py_ssize_t>(slots[slot] ^ tag) - 1
                if row < ROW_MASK and same_words(rows + row * FLOW_WORDS, key, FLOW_WORDS):
                    packet_sums[row] += packets[i]
                    byte_sums[row] += octets[i]
                    break
                slot = (slot + 1) & mask
            else:
                memcpy(rows + size * FLOW_WORDS, key, 8 * FLOW_WORDS)
                packet_sums[size], byte_sums[size] = packets[i], octets[i]
                size += 1
                slots[slot] = tag | size
        self.size = size
