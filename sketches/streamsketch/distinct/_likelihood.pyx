"""The maximum-likelihood estimate from a HyperLogLog's registers, which _registers.pyx describes."""

from libc.math cimport INFINITY, exp, expm1, ldexp
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._hashing cimport trailing_zeros

cdef enum:
    LANES = 4  # registers that are counted at once, each in a table of its own so that no count waits for another
    CHUNK = 1024  # times that many


def likeliest_load(const uint8_t[::1] registers):
    """The number of keys for each register that makes these likeliest, each register's keys being taken as Poisson."""
    cdef Py_ssize_t count = registers.shape[0]
    if count < LANES or count & (count - 1):
        raise ValueError("the number of registers must be a power of two, and at least 4")
    cdef uint64_t counts[LANES][256]
    cdef double seen[64]  # by rank, how often a register is known to have seen it
    cdef double unseen = 0  # the sum of the chances of the ranks that a register is known not to have seen
    cdef double times, load
    cdef int byte, highest, below, rank
    cdef int last = 64 - trailing_zeros(count)  # the rank above it is as likely, since the hash has run out
    with nogil:
        count_values(&registers[0], count, counts)
        memset(seen, 0, sizeof(seen))
        for byte in range(256):
            times, highest = counts[0][byte] + counts[1][byte] + counts[2][byte] + counts[3][byte], byte >> 2
            if not times:
                continue
            if highest <= last:
                unseen += ldexp(times, -highest)
            for below in range(min(highest, 3)):
                rank = min(highest - below, last)
                if (byte | 4) >> (2 - below) & 1:
                    seen[rank] += times
                else:
                    unseen += ldexp(times, -rank)
        load = solved_load(seen, unseen) if unseen else INFINITY
    return load


cdef void count_values(const uint8_t* registers, Py_ssize_t count, uint64_t[256]* counts) noexcept nogil:
    """Passes over empty registers in fours, since with few keys most are empty."""
    cdef uint32_t used[CHUNK]
    cdef uint32_t four
    cdef Py_ssize_t i, lane, found, length = min(count // LANES, <Py_ssize_t>CHUNK)
    cdef const uint8_t* end = registers + count
    memset(counts, 0, LANES * 256 * sizeof(uint64_t))
    while registers < end:
        found = 0
        for i in range(length):
            memcpy(&four, registers + LANES * i, LANES)
            used[found] = four
            found += four != 0
        for i in range(found):
            for lane in range(LANES):
                counts[lane][used[i] >> 8 * lane & 0xFF] += 1
        counts[0][0] += LANES * (length - found)
        registers += LANES * length


cdef double solved_load(const double* seen, double unseen) noexcept nogil:
    """The keys for each register, n, at which n * unseen is the sum of x / (e^x - 1) over seen ranks, x = n * chance.

    That sum is convex and falls, so Newton's method climbs to the root from any start below it.
    """
    cdef double load, step, excess, slope, x, term, times = 0, chances = 0
    cdef int rank
    for rank in range(64):
        if seen[rank]:
            times += seen[rank]
            chances += ldexp(seen[rank], -rank)
    step = load = times / (unseen + chances / 2)
    while step > 1e-9 * load:
        excess, slope = -load * unseen, unseen
        for rank in range(64):
            if seen[rank]:
                x = ldexp(load, -rank)
                term = x * exp(-x) / -expm1(-x)
                excess += seen[rank] * term
                slope += seen[rank] * term * (x + term - 1) / load
        step = excess / slope
        load += step
    return load
