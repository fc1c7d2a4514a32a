"""Shows that no hash of a batch repeats, in a fraction of the time that putting them into a table takes."""

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from streamsketch.core._cache cimport has_bit
from streamsketch.core._hashing cimport leading_zeros

import os

cdef enum:
    BITS_PER_HASH = 32  # at least
    FEW = 8  # hashes, which are compared with each other
    ROUNDS = 8

cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little") | 1


def all_differ(const uint64_t[::1] hashes not None, uint64_t mask):
    """True only if the masked hashes all differ, and nearly always if they do."""
    return bool(rows_differ(&hashes[0], NULL, hashes.shape[0], mask))


cdef int rows_differ(const uint64_t* hashes, const uint32_t* rows, Py_ssize_t count, uint64_t mask) except -1 nogil:
    """As `all_differ`, for the hashes at `rows`, or the first ones without those."""
    cdef uint64_t* suspects = <uint64_t*>malloc(8 * (count + 1) + (1ULL << place_bits(count)) // 8)
    if suspects == NULL:
        raise MemoryError("no room to compare hashes")
    cdef uint64_t* bits = suspects + count + 1
    cdef uint64_t factor = SECRET
    cdef Py_ssize_t i, j
    cdef bint differ
    for i in range(count):
        suspects[i] = hashes[i if rows == NULL else rows[i]] & mask
    for _ in range(ROUNDS):
        if count <= FEW:
            break
        j, factor = keep_colliding(suspects, count, bits, factor), factor * 0x9E3779B97F4A7C15ULL
        if j > count // 2 + FEW:  # chance does not do that
            break
        count = j
    differ = count <= FEW
    for i in range(count if differ else 0):
        for j in range(i):
            differ &= suspects[i] != suspects[j]
    free(suspects)
    return differ


cdef inline int place_bits(Py_ssize_t count) noexcept nogil:
    return 64 - leading_zeros(BITS_PER_HASH * count | 63)


cdef inline uint64_t place_of(uint64_t key_hash, uint64_t factor, int shift) noexcept nogil:
    return key_hash * factor >> shift


cdef Py_ssize_t keep_colliding(uint64_t* hashes, Py_ssize_t count, uint64_t* bits, uint64_t factor) noexcept nogil:
    """Moves the hashes that share a bit with another to the front, and returns how many they are."""
    cdef int shift = 64 - place_bits(count)
    cdef Py_ssize_t i, kept = 0
    cdef uint64_t key_hash, place, first
    # Each place has two bits: whether a hash has it, and whether a second one has too.
    memset(bits, 0, (1ULL << (64 - shift)) // 8)
    for i in range(count):
        place = place_of(hashes[i], factor, shift)
        first = 1ULL << (place & 62)
        bits[place >> 6] |= first | (bits[place >> 6] & first) << 1
    for i in range(count):
        key_hash = hashes[kept] = hashes[i]
        kept += has_bit(bits, place_of(key_hash, factor, shift) | 1)
    return kept
