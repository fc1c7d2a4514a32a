"""A set of the hashes up to a limit, each with a row of payload."""

from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memset

from streamsketch.core._cache cimport warm
from streamsketch.core._hashing cimport leading_zeros, multiply_fold, multiply_high, prefetch
from streamsketch.core._vectors cimport select_at_most

import os

import numpy as np

cdef enum:
    CHUNK = 2048


cdef struct Place:
    uint32_t slot
    uint32_t tag


cdef inline Py_ssize_t keep_weighted(uint32_t* rows, Py_ssize_t count, const int64_t* weights) noexcept nogil:
    cdef Py_ssize_t i, kept = 0
    cdef uint32_t row
    for i in range(count):
        row = rows[i]
        rows[kept] = row
        kept += weights[row] != 0
    return kept


cdef class SampleTable:
    """Rows of (hash, payload...) in order of arrival, behind an index with linear probing."""

    cdef readonly object rows
    cdef readonly Py_ssize_t size
    cdef readonly uint64_t limit
    cdef uint64_t[:, ::1] cells
    cdef uint32_t[::1] slots  # 0, or a row number + 1 below a tag, which spares most visits to other rows
    cdef uint32_t row_mask
    cdef uint64_t secret  # so that nobody can pick hashes that share a slot
    cdef int shift

    def __cinit__(self, Py_ssize_t capacity, Py_ssize_t payload_words, uint64_t limit):
        if not 1 <= capacity < 1 << 30 or payload_words < 0:
            raise ValueError("impossible table size")
        self.shift = leading_zeros(2 * capacity - 1)
        self.row_mask = 0xFFFFFFFFFFFFFFFFULL >> leading_zeros(capacity)
        self.rows = np.empty((capacity, 1 + payload_words), np.uint64)
        self.cells = self.rows
        self.slots = np.zeros(1 << (64 - self.shift), np.uint32)
        self.secret = int.from_bytes(os.urandom(8), "little")
        self.limit = limit

    cdef inline Place place(self, uint64_t key_hash) noexcept nogil:
        cdef uint64_t mixed = multiply_fold(key_hash ^ self.secret, 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL
        return Place(<uint32_t>(mixed >> self.shift), <uint32_t>mixed & ~self.row_mask)

    def add(self, const uint64_t[::1] hashes, uint64_t mask, const int64_t[::1] weights,
            const uint64_t[:, :] keys, Py_ssize_t start):
        """Add the masked hashes from `start` on, and return where the table ran out of room, or the end.

        One whose weight is zero is left out. The payload is the first of its `keys`, or else the sum of its `weights`.
        """
        cdef Py_ssize_t count = hashes.shape[0], stride = self.cells.shape[1], capacity = self.cells.shape[0]
        cdef Py_ssize_t key_words = 0 if keys is None else keys.shape[1]
        cdef bint weighted = weights is not None, summed = weighted and keys is None and stride > 1
        if (weighted and weights.shape[0] != count) or (key_words and keys.shape[0] != count):
            raise ValueError("the hashes and their payload do not match")
        if start < 0 or key_words >= stride:
            raise ValueError("the payload does not fit the table")
        cdef uint32_t chosen[CHUNK]
        cdef Place places[CHUNK]
        cdef uint64_t limit = self.limit, last_slot = self.slots.shape[0] - 1, key_hash, slot
        cdef uint32_t row_mask = self.row_mask, entry
        cdef uint64_t* cells = &self.cells[0, 0]
        cdef uint32_t* slots = &self.slots[0]
        cdef uint64_t* row
        cdef const uint64_t* chunk
        cdef Py_ssize_t i, j, word, found, length
        with nogil:
            warm(slots, 4 * (last_slot + 1), multiply_high(count - start, limit))
            warm(cells, 8 * stride * self.size, multiply_high(count - start, limit))
            while start < count:
                length = min(<Py_ssize_t>CHUNK, count - start)
                chunk = &hashes[start]
                found = select_at_most(chunk, length, limit | ~mask, chosen)
                if weighted:
                    found = keep_weighted(chosen, found, &weights[start])
                for j in range(found):
                    places[j] = self.place(chunk[chosen[j]] & mask)
                    prefetch(slots + places[j].slot)
                    if key_words:
                        prefetch(&keys[start + chosen[j], 0])
                for j in range(found):
                    slot = places[j].slot
                    while slots[slot] and (slots[slot] & ~row_mask) != places[j].tag:
                        slot = (slot + 1) & last_slot
                    places[j].slot = <uint32_t>slot
                    prefetch(cells + max(slots[slot] & row_mask, 1U) * stride - stride)
                for j in range(found):
                    i = start + chosen[j]
                    key_hash, slot = hashes[i] & mask, places[j].slot
                    while True:
                        entry = slots[slot]
                        if not entry:
                            break
                        row = cells + ((entry & row_mask) - 1) * stride
                        if (entry & ~row_mask) == places[j].tag and row[0] == key_hash:
                            break
                        slot = (slot + 1) & last_slot
                    if not entry:
                        if self.size == capacity:
                            with gil:
                                return i
                        row = cells + self.size * stride
                        row[0] = key_hash
                        for word in range(stride - 1):
                            row[1 + word] = keys[i, word] if word < key_words else 0
                        self.size += 1
                        slots[slot] = places[j].tag | <uint32_t>self.size
                    if summed:
                        row[1] += <uint64_t>weights[i]
                start += length
        return count

    def lower_limit(self, uint64_t limit):
        """Forget the hashes above `limit`."""
        if limit >= self.limit:
            return
        cdef Py_ssize_t i, word, kept = 0, stride = self.cells.shape[1]
        cdef uint64_t last_slot = self.slots.shape[0] - 1
        cdef uint64_t* cells = &self.cells[0, 0]
        cdef uint32_t* slots = &self.slots[0]
        cdef Place place
        cdef bint stays
        with nogil:
            for i in range(self.size):
                stays = cells[i * stride] <= limit
                for word in range(stride):
                    cells[kept * stride + word] = cells[i * stride + word]
                kept += stays
            memset(slots, 0, (last_slot + 1) * sizeof(uint32_t))
            for i in range(kept):
                prefetch(slots + self.place(cells[min(i + 32, kept - 1) * stride]).slot)
                place = self.place(cells[i * stride])
                while slots[place.slot]:
                    place.slot = (place.slot + 1) & last_slot
                slots[place.slot] = place.tag | <uint32_t>(i + 1)
        self.size, self.limit = kept, limit
