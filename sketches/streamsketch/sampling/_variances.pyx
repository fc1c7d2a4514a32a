"""The variances of a WeightedSample's rows: the byte in which each is stored, and the bounds that they give."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t, uint8_t

import numpy as np

from streamsketch.sampling._bounds cimport Margins, lower_bound, margins_of, upper_bound

cdef enum:
    STEPS = 255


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
    """Three rows: the estimate, the lower bound and the upper bound of each weight. None is above `total`."""
    cdef Py_ssize_t row, count = weights.shape[0]
    cdef Margins margins = margins_of(total, threshold, deviations)
    cdef int64_t value
    if variances.shape[0] != count:
        raise ValueError("the variances do not fit the weights")
    result = np.empty((3, count), np.int64)
    cdef int64_t[:, ::1] figures = result
    for row in range(count):
        figures[0, row] = value = min(weights[row], total)
        figures[1, row] = lower_bound(&margins, value, variances[row])
        figures[2, row] = upper_bound(&margins, value, variances[row])
    return result
