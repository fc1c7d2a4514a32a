"""Finds the value of some rank without sorting."""

from libc.stdint cimport UINT64_MAX, uint64_t

from streamsketch.core._hashing cimport multiply_high


cdef extern from "streamsketch/core/selection.h" nogil:
    ctypedef struct Cut "ss_cut":
        const uint64_t* weights
        uint64_t weight, breaker, floor

    size_t pick "ss_pick"(const uint64_t* tested, size_t count, uint64_t least, uint64_t most, const uint64_t* items,
                          uint64_t* out)
    void apply_cuts "ss_apply_cuts"(Cut* cuts, const uint64_t* breakers, size_t count, uint64_t* dropped)


cdef enum:
    SAMPLE = 32  # values, from which a pivot is chosen among many


cdef struct Selected:
    uint64_t value
    Py_ssize_t above  # how many values are larger


cdef inline Selected select(const uint64_t* values, Py_ssize_t count, Py_ssize_t rank, uint64_t* room, uint64_t* spare,
                            uint64_t random) noexcept nogil:
    """The value at `rank` if they were in descending order. It is quick on the usual many ties.

    `room` and `spare` take `count` words each, and `spare` may be `values`. `random` chooses the pivots.
    """
    cdef uint64_t sample[2 * SAMPLE]
    cdef Py_ssize_t i, above, below, place, passed = 0
    cdef uint64_t pivot
    while True:
        for i in range(SAMPLE if count > 8 * SAMPLE else 1):
            random = random * 6364136223846793005ULL + 1
            sample[i] = values[multiply_high(random, count)]
        pivot = sample[0]
        if count > 8 * SAMPLE:  # a little towards the middle, so that the wanted value is on the smaller side
            place = rank * SAMPLE // count + (2 if 2 * rank < count else -2)
            pivot = select(sample, SAMPLE, place, sample + SAMPLE, sample, random).value
        above = pick(values, count, pivot + 1, UINT64_MAX, values, room) if pivot < UINT64_MAX else 0
        if rank < above:
            count = above
        else:
            below = pick(values, count, 0, pivot - 1, values, room) if pivot else 0
            if rank < count - below:
                return Selected(pivot, passed + above)
            rank, passed, count = rank - (count - below), passed + count - below, below
        values, room, spare = room, spare, room
