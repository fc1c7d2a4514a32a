"""Looks keys up in hash tables whose slots hold a row plus one, or zero."""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

cdef enum:
    MAX_WORDS = 128
    CHUNK = 256
    SLOTS_PER_KEY = 4  # at least, so that another key is seldom in the way

cdef uint64_t SALTS[MAX_WORDS]  # secret, so that nobody can pick keys that share a slot
make_salts(int.from_bytes(os.urandom(8)), MAX_WORDS, SALTS)


def number_keys(
    uint32_t[::1] slots, uint64_t[:, ::1] stored, Py_ssize_t size, const uint64_t[:, ::1] keys,
    const uint64_t[::1] hashes, int64_t[::1] numbers, bint insert,
):
    """Write each key's row in `stored` (or -1), and return the new size."""
    cdef Py_ssize_t i, row, count = keys.shape[0], length = 8 * keys.shape[1]
    cdef uint64_t slot, mask = slots.shape[0] - 1
    if keys.shape[1] != stored.shape[1] or not hashes.shape[0] == numbers.shape[0] == count:
        raise ValueError("the keys, hashes and numbers do not match")
    if not 0 <= size + (count if insert else 0) <= stored.shape[0] < slots.shape[0] or mask & (mask + 1):
        raise ValueError("the table has no room for the keys")
    with nogil:
        for i in range(count):
            slot = hashes[i] & mask
            while True:
                row = <Py_ssize_t>slots[slot] - 1
                if row < 0 or memcmp(&stored[row, 0], &keys[i, 0], length) == 0:
                    break
                slot = (slot + 1) & mask
            if row < 0 and insert:
                row = size
                size += 1
                slots[slot] = size
                memcpy(&stored[row, 0], &keys[i, 0], length)
            numbers[i] = row
    return size


cdef inline uint64_t home(const RowIndex* index, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    return (fold_words(key, width, SALTS) * 0x9E3779B97F4A7C15ULL) >> leading_zeros(index.last_slot)


cdef inline void place_all(RowIndex index, const uint64_t* keys, Py_ssize_t count, Py_ssize_t width,
                           uint32_t* homes) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        homes[i] = <uint32_t>home(&index, keys + i * width, width)


cdef void find_homes(const RowIndex* index, const uint64_t* keys, Py_ssize_t count, uint32_t* homes) noexcept nogil:
    """Hashing in a loop of its own leaves little to do again after a branch of the search is mispredicted."""
    # Constant widths let the compiler unroll the common cases.
    if index.width == 1:
        place_all(index[0], keys, count, 1, homes)
    elif index.width == 2:
        place_all(index[0], keys, count, 2, homes)
    elif index.width == 5:
        place_all(index[0], keys, count, 5, homes)
    else:
        place_all(index[0], keys, count, index.width, homes)


cdef int make_index(RowIndex* index, const uint64_t* words, Py_ssize_t size, Py_ssize_t width) except -1:
    """Indexes `size` keys, which must stay where they are."""
    if not 1 <= width <= MAX_WORDS or size >> 30:
        raise ValueError("the keys are too long or too many")
    cdef uint64_t slot, last_slot = ~0ULL >> leading_zeros(SLOTS_PER_KEY * size | 1)
    cdef uint32_t* slots = <uint32_t*>PyMem_RawCalloc(last_slot + 1, sizeof(uint32_t))
    if slots == NULL:
        raise MemoryError
    index[0] = RowIndex(words, size, width, slots, last_slot)
    cdef uint32_t homes[CHUNK]
    cdef Py_ssize_t i, start = 0
    while start < size:
        find_homes(index, words + start * width, min(size - start, CHUNK), homes)
        for i in range(min(size - start, CHUNK)):
            slot = homes[i]
            while slots[slot]:
                slot = (slot + 1) & last_slot
            slots[slot] = <uint32_t>(start + i + 1)
        start += CHUNK
    return 0


cdef inline Py_ssize_t row_from(const RowIndex* index, const uint64_t* key, uint64_t slot) noexcept nogil:
    while index.slots[slot] and not same_words(index.words + (index.slots[slot] - 1) * index.width, key, index.width):
        slot = (slot + 1) & index.last_slot
    return <Py_ssize_t>index.slots[slot] - 1


cdef Py_ssize_t row_in(const RowIndex* index, const uint64_t* key) noexcept nogil:
    """The first row that holds the key, or -1."""
    return row_from(index, key, home(index, key, index.width))


def find_rows(const uint64_t[:, ::1] stored, const uint64_t[:, ::1] keys):
    """The first row of `stored` that holds each of the keys, or -1."""
    cdef Py_ssize_t i = 0, start = 0, size = stored.shape[0], count = keys.shape[0], width = keys.shape[1]
    if width != stored.shape[1]:
        raise ValueError("the keys do not match")
    found = np.empty(count, np.int64)
    cdef int64_t[::1] rows = found
    if count == 1:  # which does not pay for an index
        while i < size and not same_words(&stored[i, 0], &keys[0, 0], width):
            i += 1
        rows[0] = i if i < size else -1
        return found
    cdef RowIndex index
    cdef uint32_t homes[CHUNK]
    make_index(&index, &stored[0, 0], size if count else 0, width)
    with nogil:
        while start < count:
            find_homes(&index, &keys[start, 0], min(count - start, CHUNK), homes)
            for i in range(min(count - start, CHUNK)):
                rows[start + i] = row_from(&index, &keys[start + i, 0], homes[i])
            start += CHUNK
    PyMem_RawFree(index.slots)
    return found
