"""Listed keys as the compiled loops read them, and the pass that ranks them."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_RawFree
from libc.math cimport rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._ranking cimport Ranked, Ranking, begin_ranking, end_ranking, offer

import numpy as np

cdef object INT64 = np.dtype(np.int64), UINT64 = np.dtype(np.uint64), ndarray = np.ndarray


def estimates_between(const int64_t[:] lower, const int64_t[:] upper):
    """See HeavyKeys.estimates."""
    cdef Py_ssize_t i
    cdef int64_t gap
    cdef double seen, share
    if lower.shape[0] != upper.shape[0]:
        raise ValueError("the bounds do not match")
    estimates = np.empty(lower.shape[0], np.int64)
    cdef int64_t[::1] values = estimates
    for i in range(lower.shape[0]):
        gap = <uint64_t>upper[i] - <uint64_t>lower[i]
        seen = <double>max(lower[i], 0) / max(upper[i], 1)
        share = rint(gap * (seen * seen))
        values[i] = lower[i] + (<int64_t>share if share < gap else gap)
    return estimates


@cython.final
cdef class Listing:
    """Keys with the bounds of their weights in one column, and the most that any other key can weigh.

    It never changes. One that a compiled loop has made gets NumPy arrays, read-only, only when they are asked for.
    """

    def __init__(self, words, lower, upper, int64_t unlisted, values=None):
        """Shares the arrays, which must be contiguous. To be ranked it needs `values`, unless `upper` is `lower`."""
        cdef const uint64_t[:, ::1] keys = words
        if self.arrays is not None or self.block is not None or keys is None:
            raise ValueError("a listing is made once, of arrays")
        cdef const int64_t* least = column_of(lower, keys.shape[0])
        cdef const int64_t* most = least if upper is lower else column_of(upper, keys.shape[0])
        if values is not None:
            self.values = column_of(values, keys.shape[0])
        elif upper is lower:
            self.values = least
        self.keys, self.least, self.most, self.arrays = &keys[0, 0], least, most, (words, lower, upper, values)
        self.size, self.width, self.unlisted = keys.shape[0], keys.shape[1], unlisted

    @property
    def is_exact(self):
        """Whether the listed keys are known to have no gap between their bounds."""
        return self.least == self.most

    @property
    def words(self):
        return self.made_arrays()[0]

    @property
    def lower(self):
        return self.made_arrays()[1]

    @property
    def upper(self):
        return self.made_arrays()[2]

    cdef object array_at(self, const void* start, tuple shape, dtype):
        return ndarray(shape, dtype, self.block, <const char*>start - PyBytes_AS_STRING(self.block))

    cdef tuple made_arrays(self):
        if self.arrays is None:
            if self.block is None:
                raise ValueError("the listing has no keys")
            lower = self.array_at(self.least, (self.size,), INT64)
            upper = lower if self.most == self.least else self.array_at(self.most, (self.size,), INT64)
            self.arrays = self.array_at(self.keys, (self.size, self.width), UINT64), lower, upper
        return self.arrays

    def heaviest(self, count):
        """The words, estimates and bounds of the `count` heaviest keys, and the most that another key can weigh."""
        cdef const int64_t* values = estimates_of(self)
        cdef const int64_t* upper = self.most
        cdef Py_ssize_t i
        cdef int64_t left_out = self.unlisted
        cdef Ranking ranking
        begin_ranking(&ranking, min(count, self.size), self.width, self.unlisted)
        try:
            for i in range(self.size):
                if values[i] < ranking.least:
                    left_out = max(left_out, upper[i])
                else:
                    offer(&ranking, Ranked(values[i], self.keys + i * self.width, i, upper[i]))
            end_ranking(&ranking)
            return (
                ranked_words(&ranking),
                [ranking.heap[i].weight for i in range(ranking.size)],
                [self.least[ranking.heap[i].row] for i in range(ranking.size)],
                [ranking.heap[i].bound for i in range(ranking.size)],
                max(left_out, ranking.left_out),
            )
        finally:
            PyMem_RawFree(ranking.heap)


cdef const int64_t* column_of(const int64_t[::1] column, Py_ssize_t size) except? NULL:
    if column is None or column.shape[0] != size:
        raise ValueError("the keys, estimates and bounds do not match")
    return &column[0]


cdef const int64_t* estimates_of(Listing listing) except? NULL:
    """Raises ValueError for a listing that was made without estimates."""
    if listing.size and listing.values == NULL:
        raise ValueError("the keys have no estimates")
    return listing.values


cdef object ranked_words(const Ranking* ranking):
    """A copy of a ranking's keys, as an array with a row for each."""
    cdef Py_ssize_t i, length = 8 * ranking.width
    cdef bytes words = PyBytes_FromStringAndSize(NULL, ranking.size * length)
    for i in range(ranking.size):
        memcpy(PyBytes_AS_STRING(words) + i * length, ranking.heap[i].key, length)
    return ndarray((ranking.size, ranking.width), UINT64, words)
