"""A register's top six bits hold the highest rank that it has seen. Bits 1 and 0 say if it saw the two just below."""

from libc.stdint cimport uint8_t, uint64_t

from streamsketch.core._cache cimport warm
from streamsketch.core._hashing cimport leading_zeros

# What a register becomes, by the place of a hash's highest set bit and by what it holds. Few lines of it are in use.
cdef uint8_t[64][256] RAISED


cdef inline uint8_t joined(uint8_t first, uint8_t second) noexcept nogil:
    """The register that has seen what both have. It shifts only by constants, so that a loop of it is vectorised."""
    cdef uint8_t high = max(first, second), low = min(first, second)
    cdef uint8_t gap = (high & 0xFC) - (low & 0xFC), seen = low & 3
    seen = (2 | seen >> 1) if gap == 4 else seen
    seen = 1 if gap == 8 else seen
    return high | (seen if (gap <= 8) & (low != 0) else 0)


cdef void fill_table() noexcept:
    cdef int place, held
    for place in range(1, 64):
        for held in range(256):
            RAISED[place][held] = joined(held, (64 - place) << 2)


fill_table()


def raise_registers(uint8_t[::1] registers, const uint64_t[::1] hashes):
    """The low bits of a hash pick a register. Its rank is the run of leading zeros in the rest, plus 1."""
    cdef uint64_t mask = registers.shape[0] - 1, key_hash
    cdef Py_ssize_t i, count = hashes.shape[0]
    if registers.shape[0] < 4 or registers.shape[0] & mask:
        raise ValueError("the number of registers must be a power of two, and at least 4")
    if count == 0:
        return
    cdef uint8_t* cells = &registers[0]
    cdef const uint64_t* source = &hashes[0]
    with nogil:
        warm(cells, mask + 1, count)
        for i in range(count):
            key_hash = source[i]
            cells[key_hash & mask] = RAISED[63 ^ leading_zeros(key_hash | mask)][cells[key_hash & mask]]


def join_registers(uint8_t[::1] registers, const uint8_t[::1] others):
    cdef Py_ssize_t i, count = registers.shape[0]
    if others.shape[0] != count or count == 0:
        raise ValueError("there must be registers, and as many on each side")
    cdef uint8_t* cells = &registers[0]
    cdef const uint8_t* source = &others[0]
    with nogil:
        for i in range(count):
            cells[i] = joined(cells[i], source[i])
