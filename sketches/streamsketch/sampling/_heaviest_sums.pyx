"""Adds up a sample's rows by key, and lists the heaviest keys with their bounds, without copying the other keys."""

import os

import numpy as np

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport frexp, ldexp
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, multiply_fold
from streamsketch.core._ranking cimport Ranked, Ranking, begin_ranking, end_ranking, offer
from streamsketch.core._vectors cimport same_words
from streamsketch.sampling._bounds cimport Margins, lower_bound, margins_of, upper_bound
from streamsketch.sampling._draws cimport GOLDEN, WORDS

cdef uint64_t SECRET = int.from_bytes(os.urandom(8))  # so that nobody can pick keys that share a slot


cdef struct Sum:
    int64_t weight
    double variance


cdef struct Groups:
    uint32_t* slots  # each has a group's number plus one, or zero
    uint64_t slot_mask
    uint32_t* firsts  # for each group, a row with its key
    uint32_t* numbers  # for each row, its group; a row that does not count is in the spare group after all others
    Py_ssize_t count


cdef inline void number_rows(
    Groups* groups, const uint64_t* keys, Py_ssize_t count, Py_ssize_t width,
    const uint8_t* marks, Py_ssize_t mark_step,
) noexcept nogil:
    cdef uint64_t salts[WORDS + 2]
    cdef uint64_t slot, start = make_salts(SECRET, width, salts)
    cdef uint32_t held, found = 0
    cdef Py_ssize_t row
    for row in range(count):
        if not marks[row * mark_step]:
            groups.numbers[row] = count
            continue
        slot = multiply_fold(start + fold_words(keys + row * width, width, salts), GOLDEN) & groups.slot_mask
        held = groups.slots[slot]
        while held and not same_words(keys + groups.firsts[held - 1] * width, keys + row * width, width):
            slot = (slot + 1) & groups.slot_mask
            held = groups.slots[slot]
        if not held:
            groups.firsts[found] = row
            found += 1
            groups.slots[slot] = held = found
        groups.numbers[row] = held - 1
    groups.count = found


cdef double sum_limit(const double[:, :] variances, Py_ssize_t column) noexcept nogil:
    """A power of two that is above any sum of a column's variances."""
    cdef Py_ssize_t row
    cdef double largest = 0
    cdef int exponent
    for row in range(variances.shape[1]):
        largest = max(largest, variances[column, row])
    frexp(largest * variances.shape[1], &exponent)
    return ldexp(1, exponent)


cdef void add_up(
    const Groups* groups, const int64_t[:, :] weights, const double[:, :] variances, Py_ssize_t column, Sum* sums,
) noexcept nogil:
    """Variances are rounded to the last bit of their limit, so that their sums are exact in any order of the rows."""
    cdef Py_ssize_t row, count = weights.shape[1]
    cdef double limit = sum_limit(variances, column)
    cdef Sum* ours
    for row in range(groups.count):
        sums[row] = Sum(0, 0)
    sums[count] = Sum(0, 0)
    for row in range(count):
        ours = sums + groups.numbers[row]
        ours.weight += min(weights[column, row], INT64_MAX - ours.weight)
        ours.variance += (variances[column, row] + limit) - limit


cdef listed(
    const Groups* groups, const Sum* sums, const uint64_t* keys, Py_ssize_t width, Py_ssize_t most, Margins margins,
):
    cdef Ranking ranking
    cdef Py_ssize_t group, place
    cdef int64_t value
    cdef uint64_t[:, ::1] chosen
    cdef Ranked* entry
    begin_ranking(&ranking, min(most, groups.count), width, upper_bound(&margins, 0, 0))
    try:
        with nogil:
            for group in range(groups.count):
                value = min(sums[group].weight, margins.total)
                offer(
                    &ranking,
                    Ranked(value, keys + groups.firsts[group] * width, group,
                           upper_bound(&margins, value, sums[group].variance)),
                )
            end_ranking(&ranking)
        chosen = words = np.empty((ranking.size, width), np.uint64)
        values, lowers, uppers = [], [], []
        for place in range(ranking.size):
            entry = ranking.heap + place
            memcpy(&chosen[place, 0], entry.key, 8 * width)
            values.append(entry.weight)
            lowers.append(lower_bound(&margins, entry.weight, sums[entry.row].variance))
            uppers.append(entry.bound)
        return words, (values, lowers, uppers), ranking.left_out
    finally:
        PyMem_RawFree(ranking.heap)


def heaviest_sums(
    const uint64_t[:, ::1] keys, const uint8_t[:] marks, const int64_t[:, :] weights, const double[:, :] variances,
    totals, thresholds, double deviations, Py_ssize_t most,
):
    """For each column: the `most` heaviest keys, their estimates and bounds, and the most that any other can weigh.

    Only the rows whose mark is not zero count; `marks` is None if all do.
    """
    cdef Py_ssize_t column, count = keys.shape[0], width = keys.shape[1], mark_step = 0
    cdef uint8_t always = 1
    cdef const uint8_t* mark = &always
    if not 1 <= width <= WORDS or count >> 30:
        raise ValueError("the keys are too long, or too many")
    if not weights.shape[1] == variances.shape[1] == count or weights.shape[0] != variances.shape[0]:
        raise ValueError("the weights or variances do not fit the keys")
    if marks is not None:
        if marks.shape[0] != count:
            raise ValueError("the marks do not fit the keys")
        mark, mark_step = &marks[0], marks.strides[0]
    cdef const uint64_t* first = &keys[0, 0]
    cdef Groups groups
    groups.slot_mask = ~0ULL >> leading_zeros(3 * count + 1)
    groups.slots = <uint32_t*>PyMem_RawCalloc(groups.slot_mask + 1, sizeof(uint32_t))
    groups.firsts = <uint32_t*>PyMem_RawMalloc(count * sizeof(uint32_t))
    groups.numbers = <uint32_t*>PyMem_RawMalloc(count * sizeof(uint32_t))
    cdef Sum* sums = <Sum*>PyMem_RawMalloc((count + 1) * sizeof(Sum))
    try:
        if not (groups.slots and groups.firsts and groups.numbers and sums):
            raise MemoryError
        with nogil:
            # The compiler unrolls for these constants.
            if width == 1:
                number_rows(&groups, first, count, 1, mark, mark_step)
            elif width == 4:
                number_rows(&groups, first, count, 4, mark, mark_step)
            else:
                number_rows(&groups, first, count, width, mark, mark_step)
        lists = []
        for column in range(weights.shape[0]):
            add_up(&groups, weights, variances, column, sums)
            margins = margins_of(totals[column], thresholds[column], deviations)
            lists.append(listed(&groups, sums, first, width, most, margins))
        return lists
    finally:
        PyMem_RawFree(groups.slots)
        PyMem_RawFree(groups.firsts)
        PyMem_RawFree(groups.numbers)
        PyMem_RawFree(sums)
