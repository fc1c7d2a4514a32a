"""The passes of HeavyKeys over its listed keys."""

from cpython.mem cimport PyMem_RawFree
from libc.math cimport rint
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._ranking cimport Ranked, Ranking, begin_ranking, end_ranking, offer

import numpy as np

cdef uint32_t OFFERED = 0xFFFFFFFFU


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


cdef class Listing:
    """Keys with their estimates and bounds, and the most that any other key can weigh."""

    cdef const uint64_t[:, ::1] words
    cdef const int64_t[::1] values, lower, upper
    cdef int64_t unlisted
    cdef Py_ssize_t size

    def __cinit__(self, const uint64_t[:, ::1] words not None, values, lower, upper, int64_t unlisted):
        self.words, self.values, self.unlisted, self.size = words, values, unlisted, words.shape[0]
        self.lower = self.values if lower is values else lower
        self.upper = self.lower if upper is lower else upper
        if not self.size == self.values.shape[0] == self.lower.shape[0] == self.upper.shape[0]:
            raise ValueError("the keys, estimates and bounds do not match")

    def heaviest(self, Py_ssize_t count):
        """The words, estimates and bounds of the `count` heaviest keys, and the most that another key can weigh."""
        cdef const int64_t* values = &self.values[0]
        cdef const int64_t* upper = &self.upper[0]
        cdef Py_ssize_t i
        cdef int64_t left_out = self.unlisted
        cdef Ranking ranking
        begin_ranking(&ranking, min(count, self.size), self.words.shape[1], self.unlisted)
        try:
            for i in range(self.size):
                if values[i] < ranking.least:
                    left_out = max(left_out, upper[i])
                else:
                    offer(&ranking, Ranked(values[i], &self.words[i, 0], i, upper[i]))
            end_ranking(&ranking)
            return (
                ranked_words(&ranking),
                [ranking.heap[i].weight for i in range(ranking.size)],
                [self.lower[ranking.heap[i].row] for i in range(ranking.size)],
                [ranking.heap[i].bound for i in range(ranking.size)],
                max(left_out, ranking.left_out),
            )
        finally:
            PyMem_RawFree(ranking.heap)

    def largest_changes(self, Listing old not None, const int64_t[::1] old_rows, Py_ssize_t count):
        """As `heaviest`, of the changes since `old` whose bounds leave out zero.

        `old_rows` has the row there of each key here, or -1.
        """
        cdef Py_ssize_t i, row
        if old_rows.shape[0] != self.size or old.words.shape[1] != self.words.shape[1] or self.size >> 31:
            raise ValueError("the keys do not match")
        # For each old key, its row here plus one, or zero. The place before the first takes the keys that are new.
        inverse = bytearray(4 * (old.size + 1))
        cdef uint32_t* new_rows = <uint32_t*><char*>inverse + 1
        for i in range(self.size):
            if <uint64_t>old_rows[i] + 1 > <uint64_t>old.size:
                raise ValueError("a row is outside the keys")
            new_rows[old_rows[i]] = <uint32_t>(i + 1)
        cdef Side before = side_of(old), after = side_of(self)
        cdef Ranking ranking
        cdef Change change
        cdef int64_t ignored
        begin_ranking(
            &ranking, min(count, self.size + old.size), self.words.shape[1], max(self.unlisted, old.unlisted)
        )
        try:
            # A change and its bounds are within the larger upper bound, by which nearly all keys can be passed over.
            ignored = -1
            for i in range(self.size):
                if after.upper[i] > ignored:
                    row = old_rows[i]
                    new_rows[row] = OFFERED
                    offer_change(&ranking, change_of(&before, row, &after, i), &self.words[i, 0], i)
                    ignored = min(ranking.least - 1, ranking.left_out)
            for row in range(old.size):
                if before.upper[row] > ignored and new_rows[row] != OFFERED:
                    change = change_of(&before, row, &after, <Py_ssize_t>new_rows[row] - 1)
                    offer_change(&ranking, change, &old.words[row, 0], self.size + row)
                    ignored = min(ranking.least - 1, ranking.left_out)
            end_ranking(&ranking)
            values, lower, upper = [], [], []
            for i in range(ranking.size):
                row = ranking.heap[i].row
                if row < self.size:
                    change = change_of(&before, old_rows[row], &after, row)
                else:
                    row -= self.size
                    change = change_of(&before, row, &after, <Py_ssize_t>new_rows[row] - 1)
                values.append(change.value)
                lower.append(change.lower)
                upper.append(change.upper)
            return ranked_words(&ranking), values, lower, upper, ranking.left_out
        finally:
            PyMem_RawFree(ranking.heap)


cdef object ranked_words(const Ranking* ranking):
    cdef Py_ssize_t i
    words = np.empty((ranking.size, ranking.width), np.uint64)
    cdef uint64_t[:, ::1] out = words
    for i in range(ranking.size):
        memcpy(&out[i, 0], ranking.heap[i].key, 8 * ranking.width)
    return words


cdef struct Side:
    const int64_t* values
    const int64_t* lower
    const int64_t* upper
    int64_t unlisted


cdef struct Change:
    int64_t value
    int64_t lower
    int64_t upper


cdef inline Side side_of(Listing listing) noexcept:
    return Side(&listing.values[0], &listing.lower[0], &listing.upper[0], listing.unlisted)


cdef inline int64_t upper_at(const Side* side, Py_ssize_t row) noexcept nogil:
    return (side.upper + row if row >= 0 else &side.unlisted)[0]


cdef inline Change change_of(const Side* old, Py_ssize_t old_row, const Side* new, Py_ssize_t new_row) noexcept nogil:
    """A row of -1 stands for a key that the side does not list."""
    return Change(
        (new.values[new_row] if new_row >= 0 else 0) - (old.values[old_row] if old_row >= 0 else 0),
        (new.lower[new_row] if new_row >= 0 else 0) - upper_at(old, old_row),
        upper_at(new, new_row) - (old.lower[old_row] if old_row >= 0 else 0),
    )


cdef inline void offer_change(Ranking* ranking, Change change, const uint64_t* key, Py_ssize_t row) noexcept nogil:
    cdef int64_t size = max(change.value, -change.value) if change.lower > 0 or change.upper < 0 else 0
    offer(ranking, Ranked(size, key, row, max(-change.lower, change.upper)))
