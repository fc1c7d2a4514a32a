"""The loops of the exact tables, which keep a row of weights under each of some ascending keys."""

from libc.stdint cimport int64_t, uint64_t

import numpy as np


def added_rows(const int64_t[::1] keys, const int64_t[:, ::1] rows, const int64_t[::1] new_keys,
               const int64_t[:, ::1] new_rows):
    """Adds new rows to a table whose keys are distinct and ascending, and returns the keys and rows of the sum.

    The new keys may repeat, and come in any order. A key whose weights all come to zero is left out. Sums wrap
    around at 64 bits, as in NumPy.
    """
    cdef Py_ssize_t count = keys.shape[0], new_count = new_keys.shape[0], columns = rows.shape[1]
    if rows.shape[0] != count or new_rows.shape[0] != new_count or new_rows.shape[1] != columns:
        raise ValueError("the keys and the rows do not match")
    if not is_in_order(&new_keys[0], new_count):
        order = np.argsort(new_keys, kind="stable")
        new_keys, new_rows = np.take(new_keys, order), np.take(new_rows, order, axis=0)

    cdef Py_ssize_t room = count + most_keys(&new_keys[0], &new_rows[0, 0], new_count, columns) + 1
    sum_keys, sum_rows = np.empty(room, np.int64), np.empty((room, columns), np.int64)
    cdef int64_t[::1] key_view = sum_keys
    cdef int64_t[:, ::1] row_view = sum_rows
    cdef uint64_t* total = <uint64_t*>&row_view[0, 0]
    cdef Py_ssize_t old = 0, new = 0, kept = 0, column
    cdef int64_t key
    with nogil:
        while (old < count or new < new_count) and kept < room:
            if new < new_count and is_zero(&new_rows[new, 0], columns):
                new += 1
                continue
            if old < count and (new == new_count or keys[old] <= new_keys[new]):
                key = keys[old]
                for column in range(columns):
                    total[column] = rows[old, column]
                old += 1
            else:
                key = new_keys[new]
                for column in range(columns):
                    total[column] = new_rows[new, column]
                new += 1
            while new < new_count and new_keys[new] == key:
                for column in range(columns):
                    total[column] += new_rows[new, column]
                new += 1
            if not is_zero(<int64_t*>total, columns):
                key_view[kept] = key
                kept += 1
                total += columns
    if kept + 1 < room:  # a slice would keep the spare rows' memory
        return sum_keys[:kept].copy(), sum_rows[:kept].copy()
    return sum_keys[:kept], sum_rows[:kept]


def column_totals(const int64_t[:, ::1] rows):
    """The exact sum of each column, however large."""
    cdef Py_ssize_t row, column
    cdef int64_t high, low  # the sums of the upper and the lower 32 bits
    if rows.shape[0] >> 31:
        raise ValueError("a table holds fewer than 2^31 rows")
    totals = []
    for column in range(rows.shape[1]):
        high = low = 0
        for row in range(rows.shape[0]):
            high += rows[row, column] >> 32
            low += rows[row, column] & 0xFFFFFFFFLL
        totals.append((<object>high << 32) + low if high else low)
    return totals


cdef inline bint is_in_order(const int64_t* keys, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, count):
        if keys[i] < keys[i - 1]:
            return False
    return True


cdef inline bint is_zero(const int64_t* row, Py_ssize_t columns) noexcept nogil:
    cdef Py_ssize_t column
    cdef int64_t bits = 0
    if columns == 1:
        return row[0] == 0
    for column in range(columns):
        bits |= row[column]
    return bits == 0


cdef inline Py_ssize_t most_keys(
    const int64_t* keys, const int64_t* rows, Py_ssize_t count, Py_ssize_t columns
) noexcept nogil:
    """How many of the sorted keys are distinct and have any weight."""
    cdef Py_ssize_t i, found = 0
    cdef int64_t last = 0
    for i in range(count):
        if not is_zero(rows + i * columns, columns) and (found == 0 or keys[i] != last):
            found, last = found + 1, keys[i]
    return found
