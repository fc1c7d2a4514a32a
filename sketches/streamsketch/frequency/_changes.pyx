"""Finds the keys whose weights differ most between two listings, such as those of one window and the next."""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.stdint cimport int64_t, uint8_t, uint64_t

from streamsketch.core._key_index cimport RowIndex, make_index, row_in
from streamsketch.core._ranking cimport Ranked, Ranking, begin_ranking, end_ranking, offer
from streamsketch.frequency._listing cimport Listing, estimates_of, ranked_words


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
