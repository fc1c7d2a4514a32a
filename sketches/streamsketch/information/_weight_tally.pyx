"""Counts how often each weight occurs. Most weights are small and alike, so their tally is far shorter than they."""

from libc.math cimport log2
from libc.stdint cimport int64_t
from libc.string cimport memset

import numpy as np

cdef enum:
    SMALL = 1024  # weights below this are counted in place, and the others sorted


def tally_weights(const int64_t[::1] weights):
    """A row of the different weights in rising order, above a row of how often each occurs. Below 0 counts as 0."""
    cdef int64_t small[2][SMALL]  # two, so that a count seldom waits for the one before
    cdef Py_ssize_t i, found = 0, length = 0
    cdef int64_t weight
    others = np.empty(weights.shape[0], np.int64)
    cdef int64_t[::1] large = others
    with nogil:
        memset(small, 0, sizeof(small))
        for i in range(weights.shape[0]):
            weight = max(weights[i], 0)
            if weight < SMALL:
                small[i & 1][weight] += 1
            else:
                large[found] = weight
                found += 1
    if found > 1:
        others[:found].sort()
    tally = np.empty((2, SMALL + found), np.int64)
    cdef int64_t[:, ::1] out = tally
    for i in range(SMALL):
        out[0, length], out[1, length] = i, small[0][i] + small[1][i]
        length += out[1, length] > 0
    for i in range(found):
        if i and large[i] == large[i - 1]:
            out[1, length - 1] += 1
        else:
            out[0, length], out[1, length] = large[i], 1
            length += 1
    return tally[:, :length]


def tally_entropy(const int64_t[:, :] tally):
    """The entropy of the weights, in bits. Taking them in rising order makes its rounding independent of their own."""
    cdef Py_ssize_t i
    cdef double total = 0, bits = 0
    if tally.shape[0] != 2:
        raise ValueError("this is not a tally")
    for i in range(tally.shape[1]):
        total += <double>tally[0, i] * tally[1, i]
    for i in range(tally.shape[1]):
        if tally[0, i] > 0:
            bits += <double>tally[0, i] * tally[1, i] * log2(total / tally[0, i])
    return bits / total if total else 0.0


def tally_place(const int64_t[:, :] tally, int64_t place):
    """The weight that would be at `place`, counting from 0, if they were sorted."""
    cdef Py_ssize_t i
    if tally.shape[0] != 2:
        raise ValueError("this is not a tally")
    for i in range(tally.shape[1]):
        place -= tally[1, i]
        if place < 0:
            return tally[0, i]
    raise ValueError("there are not so many weights")
