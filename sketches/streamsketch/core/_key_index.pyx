"""Looks keys up in hash tables whose slots hold a row plus one, or zero."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

cdef enum:
    MAX_WORDS = 128
    SLOTS_PER_KEY = 6  # at least, so that another key is seldom in the way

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


cdef inline uint64_t home(const uint64_t* key, Py_ssize_t width, int shift) noexcept nogil:
    return (fold_words(key, width, SALTS) * 0x9E3779B97F4A7C15ULL) >> shift


cdef inline void join(const uint64_t* stored, Py_ssize_t size, const uint64_t* keys, Py_ssize_t count,
                      Py_ssize_t width, uint32_t* slots, uint64_t last_slot, int64_t* rows) noexcept nogil:
    cdef int shift = leading_zeros(last_slot)
    cdef Py_ssize_t i
    cdef uint64_t slot
    cdef uint32_t entry
    # Hashing first, in loops of its own, leaves little to do again after a branch is mispredicted.
    cdef uint32_t* homes = slots + last_slot + 1
    for i in range(size):
        homes[i] = <uint32_t>home(stored + i * width, width, shift)
    for i in range(count):
        rows[i] = home(keys + i * width, width, shift)
    memset(slots, 0, 4 * (last_slot + 1))
    for i in range(size):
        slot = homes[i]
        while slots[slot]:
            slot = (slot + 1) & last_slot
        slots[slot] = <uint32_t>(i + 1)
    for i in range(count):
        slot = rows[i]
        while True:
            entry = slots[slot]
            # One branch, and only for a collision: whether a key is there at all cannot be predicted.
            if (entry == 0) | same_words(stored + (entry - (entry != 0)) * width, keys + i * width, width):
                break
            slot = (slot + 1) & last_slot
        rows[i] = <int64_t>entry - 1


def find_rows(const uint64_t[:, ::1] stored, const uint64_t[:, ::1] keys):
    """The first row of `stored` that holds each of the keys, or -1."""
    cdef Py_ssize_t size = stored.shape[0], count = keys.shape[0], width = keys.shape[1]
    if width != stored.shape[1] or not 1 <= width <= MAX_WORDS or size >> 31:
        raise ValueError("the keys do not match, or are too many")
    if size == 0 or count == 0:
        return np.full(count, -1, np.int64)
    found = np.empty(count, np.int64)
    cdef int64_t[::1] rows = found
    cdef Py_ssize_t row = 0
    if count == 1:  # which does not pay for a table
        while row < size and not same_words(&stored[row, 0], &keys[0, 0], width):
            row += 1
        rows[0] = row if row < size else -1
        return found
    cdef uint64_t last_slot = ~0ULL >> leading_zeros(min(SLOTS_PER_KEY * size, 1LL << 32) - 1)
    cdef uint32_t* slots = <uint32_t*>PyMem_RawMalloc(4 * (last_slot + 1 + size))
    if slots == NULL:
        raise MemoryError
    with nogil:
        # Constant widths let the compiler unroll the common cases.
        if width == 1:
            join(&stored[0, 0], size, &keys[0, 0], count, 1, slots, last_slot, &rows[0])
        elif width == 2:
            join(&stored[0, 0], size, &keys[0, 0], count, 2, slots, last_slot, &rows[0])
        elif width == 5:
            join(&stored[0, 0], size, &keys[0, 0], count, 5, slots, last_slot, &rows[0])
        else:
            join(&stored[0, 0], size, &keys[0, 0], count, width, slots, last_slot, &rows[0])
    PyMem_RawFree(slots)
    return found
