"""The size of an index of keys, and a key's place in it."""

from libc.stdint cimport uint64_t

from streamsketch.core._hashing cimport fold_words, leading_zeros

cdef enum:
    SLOTS_PER_KEY = 3  # at least, so that another key is seldom in the way
    LEAST_SLOT_BITS = 8


cdef inline uint64_t placing_hash(const uint64_t* key, Py_ssize_t width, const uint64_t* salts) noexcept nogil:
    """Its top bits are the slot. The salts are a secret of the process, so that nobody can pick keys that share one."""
    return fold_words(key, width, salts) * 0x9E3779B97F4A7C15ULL


cdef inline int slot_bits_for(Py_ssize_t keys) noexcept nogil:
    return max(64 - leading_zeros(SLOTS_PER_KEY * keys | 1), LEAST_SLOT_BITS)
