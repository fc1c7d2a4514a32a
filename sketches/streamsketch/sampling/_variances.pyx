"""The variances of a WeightedSample's rows: the byte in which each is stored, and the bounds that they give."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef enum:
    STEPS = 255

cdef double LARGEST = 2.0 ** 62


cdef inline int64_t rounded_up(double value) noexcept nogil:
    """Of a number that is not negative, and to no more than LARGEST."""
    value = value if value < LARGEST else LARGEST
    return <int64_t>value + (<int64_t>value < value)


def spreads_of(const int64_t[:, :] weights, const double[:, :] variances):
    """Each row's standard deviation as a share of its weight, in one byte whose steps are finest near zero."""
    cdef Py_ssize_t column, row
    cdef double relative
    if (weights.shape[0], weights.shape[1]) != (variances.shape[0], variances.shape[1]):
        raise ValueError("the variances do not fit the weights")
    result = np.empty((weights.shape[0], weights.shape[1]), np.uint8)
    cdef uint8_t[:, ::1] spreads = result
    with nogil:
        for column in range(weights.shape[0]):
            for row in range(weights.shape[1]):
                relative = sqrt(variances[column, row]) / max(weights[column, row], 1)
                spreads[column, row] = <uint8_t>(STEPS * sqrt(relative if relative < 1 else 1) + 0.5)
    return result


def variances_of(const int64_t[:, :] weights, const uint8_t[:, :] spreads):
    """The variances that `spreads_of` stands for."""
    cdef Py_ssize_t column, row, step
    cdef double shares[STEPS + 1]
    cdef double deviation
    if (weights.shape[0], weights.shape[1]) != (spreads.shape[0], spreads.shape[1]):
        raise ValueError("the spreads do not fit the weights")
    result = np.empty((weights.shape[0], weights.shape[1]))
    cdef double[:, ::1] variances = result
    with nogil:
        for step in range(STEPS + 1):
            shares[step] = (step / <double>STEPS) * (step / <double>STEPS)
        for column in range(weights.shape[0]):
            for row in range(weights.shape[1]):
                deviation = shares[spreads[column, row]] * weights[column, row]
                variances[column, row] = deviation * deviation
    return result


def bounded(const int64_t[:] weights, const double[:] variances, int64_t total, double threshold, double deviations):
    """Three rows: the estimate, the lower bound and the upper bound of each weight. None is above `total`.

    Weight that the sample missed has a variance too, of at most the threshold for each unit of it. So the upper bound
    lies the distance d above the estimate at which d² = z² (variance + threshold × d). That is about eight thresholds
    for a key that is absent, and nothing for a sample that has dropped no row.
    """
    cdef Py_ssize_t row, count = weights.shape[0]
    cdef double squared = deviations * deviations, missed = squared * threshold / 2
    cdef int64_t value, below, above
    if variances.shape[0] != count:
        raise ValueError("the variances do not fit the weights")
    result = np.empty((3, count), np.int64)
    cdef int64_t[:, ::1] figures = result
    for row in range(count):
        value, below, above = min(weights[row], total), 0, 0
        if missed or variances[row]:
            below = rounded_up(deviations * sqrt(variances[row]))
            above = rounded_up(missed + sqrt(squared * variances[row] + missed * missed))
        figures[0, row], figures[1, row] = value, max(value - below, <int64_t>(value > 0))
        figures[2, row] = value + min(above, total - value)
    return result
