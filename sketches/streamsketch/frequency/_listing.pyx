"""Listed keys as the compiled loops read them, and the passes that rank them."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport rint
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._key_index cimport RowIndex, make_index, row_in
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
    if listing.size and listing.values == NULL:
        raise ValueError("the keys have no estimates")
    return listing.values


cdef object ranked_words(const Ranking* ranking):
    cdef Py_ssize_t i, length = 8 * ranking.width
    cdef bytes words = PyBytes_FromStringAndSize(NULL, ranking.size * length)
    for i in range(ranking.size):
        memcpy(PyBytes_AS_STRING(words) + i * length, ranking.heap[i].key, length)
    return ndarray((ranking.size, ranking.width), UINT64, words)


cdef struct Change:
    int64_t value
    int64_t lower
    int64_t upper


cdef inline Change change_of(Listing old, Py_ssize_t old_row, Listing new, Py_ssize_t new_row) noexcept:
    """A row of -1 stands for a key that the listing does not have."""
    cdef Change change = Change(0, 0, new.unlisted)
    if new_row >= 0:
        change = Change(new.values[new_row], new.least[new_row], new.most[new_row])
    if old_row < 0:
        return Change(change.value, change.lower - old.unlisted, change.upper)
    return Change(
        change.value - old.values[old_row], change.lower - old.most[old_row], change.upper - old.least[old_row]
    )


cdef inline int64_t offer_change(Ranking* ranking, Change change, const uint64_t* key) noexcept nogil:
    """Returns the weight up to which a key no longer matters, since its change and its bounds are within that."""
    cdef int64_t size = max(change.value, -change.value) if change.lower > 0 or change.upper < 0 else 0
    offer(ranking, Ranked(size, key, 0, max(-change.lower, change.upper)))
    return min(ranking.least - 1, ranking.left_out)


cdef tuple ranked_changes(Listing old, const RowIndex* old_index, Listing new, const RowIndex* new_index, count):
    """Nearly all keys are too light on both sides to matter, and are never looked up."""
    cdef Py_ssize_t i, row, width = new_index.width
    cdef int64_t ignored = -1
    cdef Change change
    cdef Ranking ranking
    begin_ranking(&ranking, min(count, old.size + new.size), width, max(old.unlisted, new.unlisted))
    cdef uint8_t* offered = <uint8_t*>PyMem_RawCalloc(old.size + 1, 1)  # by old row plus one
    try:
        if offered == NULL:
            raise MemoryError
        for i in range(new.size):
            if new.most[i] > ignored:
                row = row_in(old_index, new.keys + i * width)
                offered[row + 1] = True
                ignored = offer_change(&ranking, change_of(old, row, new, i), new.keys + i * width)
        for i in range(old.size):
            if old.most[i] > ignored and not offered[i + 1]:
                row = row_in(new_index, old.keys + i * width)
                ignored = offer_change(&ranking, change_of(old, i, new, row), old.keys + i * width)
        end_ranking(&ranking)
        values, lower, upper = [], [], []
        for i in range(ranking.size):
            change = change_of(old, row_in(old_index, ranking.heap[i].key), new, row_in(new_index, ranking.heap[i].key))
            values.append(change.value)
            lower.append(change.lower)
            upper.append(change.upper)
        return ranked_words(&ranking), values, lower, upper, ranking.left_out
    finally:
        PyMem_RawFree(ranking.heap)
        PyMem_RawFree(offered)


cdef int index_listing(RowIndex* index, Listing listing, Py_ssize_t width) except -1:
    """Keeps the index that is there if it is of the same keys, as for another column of one sketch."""
    estimates_of(listing)
    if listing.size and listing.width != width:
        raise ValueError("the keys do not match")
    if index.slots == NULL or index.words != listing.keys or index.size != listing.size or index.width != width:
        PyMem_RawFree(index.slots)
        index.slots = NULL
        make_index(index, listing.keys, listing.size, width)
    return 0


def largest_changes(tuple before not None, tuple after not None, count):
    """For each column, the largest changes whose bounds leave out zero, in the form of `Listing.heaviest`."""
    cdef RowIndex old_index = RowIndex(NULL, 0, 0, NULL, 0), new_index = old_index
    cdef Listing old, new
    cdef Py_ssize_t column, width
    columns = []
    try:
        for column in range(min(len(before), len(after))):
            old, new = before[column], after[column]
            if old is None or new is None:
                raise TypeError("a listing is missing")
            width = old.width if old.size else new.width
            index_listing(&old_index, old, width)
            index_listing(&new_index, new, width)
            columns.append(ranked_changes(old, &old_index, new, &new_index, count))
        return columns
    finally:
        PyMem_RawFree(old_index.slots)
        PyMem_RawFree(new_index.slots)
