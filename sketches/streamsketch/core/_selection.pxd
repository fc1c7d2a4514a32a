"""Finds the value of some rank without sorting."""

from libc.stdint cimport uint64_t


cdef inline uint64_t select(uint64_t* values, uint64_t* spare, Py_ssize_t count, Py_ssize_t rank,
                            uint64_t random) noexcept nogil:
    """The value with `rank` others above it. It overwrites `values`, and as many words of `spare`.

    It partitions without branches, and is quick on the usual many ties. `random` chooses the pivots.
    """
    cdef Py_ssize_t i, above, below
    cdef uint64_t pivot, value
    while True:
        random = random * 6364136223846793005ULL + 1
        pivot = values[(random >> 33) % <uint64_t>count]
        above = below = 0
        for i in range(count):
            value = values[i]
            values[above] = value
            spare[below] = value
            above += value > pivot
            below += value < pivot
        if rank < above:
            count = above
        elif rank < count - below:
            return pivot
        else:
            rank -= count - below
            count = below
            values, spare = spare, values
