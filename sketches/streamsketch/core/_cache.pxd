from libc.stdint cimport uint64_t


cdef extern from "streamsketch/core/intrinsics.h" nogil:
    void warm "ss_warm"(const void* table, size_t length, size_t visits)


# A row of bits stays in the nearest cache, and tells which keys need not be looked up in a larger table.
cdef inline uint64_t has_bit(const uint64_t* bits, uint64_t place) noexcept nogil:
    return bits[place >> 6] >> (place & 63) & 1


cdef inline void set_bit(uint64_t* bits, uint64_t place) noexcept nogil:
    bits[place >> 6] |= 1ULL << (place & 63)
