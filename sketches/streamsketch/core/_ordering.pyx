"""Sorts and selects keys, which are rows of words that compare as their bytes do."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._hashing cimport leading_zeros
from streamsketch.core._ranking cimport Ranked, Ranking, begin_ranking, compared, end_ranking, offer, swap64

import numpy as np

cdef enum:
    FEW = 12  # keys, which are sorted by insertion
    MOST_BITS = 12  # of a digit


cdef struct Item:
    uint64_t value  # one word of the key, as a number that sorts as its bytes do
    Py_ssize_t row


cdef struct Sorting:
    const uint64_t* words
    Py_ssize_t width
    Item* spare
    Py_ssize_t* starts  # of each digit's items


cdef inline bint is_after(const Sorting* sorting, Item first, Item second) noexcept nogil:
    cdef Py_ssize_t width = sorting.width
    if first.value != second.value:
        return first.value > second.value
    return compared(sorting.words + first.row * width, sorting.words + second.row * width, width) > 0


cdef inline void sort_by_insertion(const Sorting* sorting, Item* items, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, place
    cdef Item item
    for i in range(1, count):
        item, place = items[i], i
        while place and is_after(sorting, items[place - 1], item):
            items[place] = items[place - 1]
            place -= 1
        items[place] = item


cdef void sort_items(const Sorting* sorting, Item* items, Py_ssize_t count, Py_ssize_t word) noexcept nogil:
    """A stable radix sort, from the first bit in which the keys differ. They are equal before `word`."""
    cdef Py_ssize_t i, digit, size, first = 0, unsorted = 0
    cdef uint64_t differences = 0
    while True:
        for i in range(count):
            items[i].value = swap64(sorting.words[items[i].row * sorting.width + word])
            differences |= items[i].value ^ items[0].value
        if differences:
            break
        word += 1
        if word == sorting.width:
            return
    cdef int bits = min(64 - leading_zeros(count), <int>MOST_BITS)
    cdef int shift = max(64 - leading_zeros(differences) - bits, 0)
    cdef Py_ssize_t last_digit = (1 << bits) - 1, largest = 0
    cdef Py_ssize_t* starts = sorting.starts
    memset(starts, 0, (last_digit + 1) * sizeof(Py_ssize_t))
    for i in range(count):
        starts[items[i].value >> shift & last_digit] += 1
    for digit in range(last_digit + 1):
        size = starts[digit]
        starts[digit], largest = first, max(largest, size)
        first += size
    for i in range(count):
        digit = items[i].value >> shift & last_digit
        sorting.spare[starts[digit]] = items[i]
        starts[digit] += 1
    memcpy(items, sorting.spare, count * sizeof(Item))
    # A digit with many keys is sorted further. The keys between such digits have only a few places to move.
    i = 0
    while largest > FEW and i + FEW < count:
        if items[i].value >> shift != items[i + FEW].value >> shift:
            i += 1
            continue
        first, i = i, i + FEW
        while i < count and items[i].value >> shift == items[first].value >> shift:
            i += 1
        sort_by_insertion(sorting, items + unsorted, first - unsorted)
        sort_items(sorting, items + first, i - first, word)
        unsorted = i
    sort_by_insertion(sorting, items + unsorted, count - unsorted)


def sorted_rows(const uint64_t[:, ::1] words):
    """The stable permutation that sorts the keys. It is quick for those that are in order, as stored keys are."""
    cdef Py_ssize_t row = 1, count = words.shape[0], width = words.shape[1]
    order = np.arange(count, dtype=np.intp)
    while row < count and compared(&words[row - 1, 0], &words[row, 0], width) <= 0:
        row += 1
    if row >= count:
        return order
    cdef Py_ssize_t[::1] rows = order
    cdef Item* items = <Item*>PyMem_RawMalloc(2 * count * sizeof(Item) + (sizeof(Py_ssize_t) << MOST_BITS))
    if items == NULL:
        raise MemoryError
    cdef Sorting sorting = Sorting(&words[0, 0], width, items + count, <Py_ssize_t*>(items + 2 * count))
    with nogil:
        for row in range(count):
            items[row].row = row
        sort_items(&sorting, items, count, 0)
        for row in range(count):
            rows[row] = items[row].row
    PyMem_RawFree(items)
    return order


def heaviest_rows(const uint64_t[:, ::1] words, const int64_t[::1] weights, Py_ssize_t count):
    """The rows of the `count` heaviest keys of those that weigh anything, heaviest first and ties by their bytes."""
    cdef Py_ssize_t row
    cdef Ranking ranking
    if words.shape[0] != weights.shape[0]:
        raise ValueError("the keys and the weights do not match")
    begin_ranking(&ranking, min(count, weights.shape[0]), words.shape[1], 0)
    try:
        with nogil:
            for row in range(weights.shape[0]):
                if weights[row] >= ranking.least:
                    offer(&ranking, Ranked(weights[row], &words[row, 0], row, 0))
            end_ranking(&ranking)
        return np.array([ranking.heap[row].row for row in range(ranking.size)], np.intp)
    finally:
        PyMem_RawFree(ranking.heap)
