"""The passes over a batch's times: their range, and its runs of updates in the same second."""

from libc.stdint cimport int64_t, uint64_t

import numpy as np

cdef int64_t SECOND_NS = 1000000000


def time_span(const int64_t[::1] times_ns):
    """The earliest and the latest time, and whether they are all in order. There must be at least one."""
    cdef Py_ssize_t i, count = times_ns.shape[0]
    if count == 0:
        raise ValueError("an empty batch has no times")
    cdef const int64_t* times = &times_ns[0]
    cdef int64_t earliest = times[0], latest = times[count - 1]
    cdef uint64_t signs = times[0]  # without branches, so that it becomes vector code
    for i in range(1, count):
        signs |= <uint64_t>times[i] | (<uint64_t>times[i] - <uint64_t>times[i - 1])
    if signs >> 63:
        for i in range(count):
            earliest, latest = min(earliest, times[i]), max(latest, times[i])
    return earliest, latest, signs >> 63 == 0


cdef inline int64_t second_of(int64_t time_ns) noexcept nogil:
    return time_ns // SECOND_NS - (time_ns % SECOND_NS < 0)


cdef inline Py_ssize_t end_of_run(const int64_t* times, Py_ssize_t row, Py_ssize_t count, bint in_order) noexcept nogil:
    """The first later row that is in another second. Among times that are in order, it can search in long strides."""
    cdef uint64_t start_ns = <uint64_t>second_of(times[row]) * SECOND_NS
    cdef Py_ssize_t stride = 4096 if in_order else 1
    while stride:
        while row + stride < count and <uint64_t>times[row + stride] - start_ns < <uint64_t>SECOND_NS:
            row += stride
        stride >>= 3
    return row + 1


def second_runs(const int64_t[::1] times_ns, bint in_order):
    """The first row of each run of times in the same second, and that second."""
    cdef Py_ssize_t run, row = 0, runs = 0, count = times_ns.shape[0]
    while row < count:
        row = end_of_run(&times_ns[0], row, count, in_order)
        runs += 1
    found = np.empty((2, runs), np.int64)
    cdef int64_t[:, ::1] out = found
    row = 0
    for run in range(runs):
        out[0, run], out[1, run] = row, second_of(times_ns[row])
        row = end_of_run(&times_ns[0], row, count, in_order)
    return found[0], found[1]
