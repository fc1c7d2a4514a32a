"""The functions of short_floats.py, for one number in a compiled loop."""

from libc.stdint cimport uint64_t

from streamsketch.core._hashing cimport leading_zeros


cdef inline int spare_bits(uint64_t number, int bits) noexcept nogil:
    return max(63 - leading_zeros(number | 1) - bits, 0)


cdef inline uint64_t rounded_down(uint64_t number, int bits) noexcept nogil:
    cdef int spare = spare_bits(number, bits)
    return number >> spare << spare


cdef inline uint64_t to_code(uint64_t number, int bits) noexcept nogil:
    cdef int spare = spare_bits(number, bits)
    return (<uint64_t>spare << bits) + (number >> spare)


cdef inline uint64_t from_code(uint64_t code, int bits) noexcept nogil:
    """For a code that `to_code` can give."""
    cdef uint64_t spare = max(code >> bits, 1ULL) - 1
    return (code - (spare << bits)) << spare
