"""The loops of the exact tables, which keep a row of weights under each of some ascending keys."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport ceil
from libc.stdint cimport int64_t, uint64_t

from numpy import argsort, empty, int64, ndarray, sort


cdef struct Rows:
    int64_t* first
    Py_ssize_t count, columns


cdef Rows rows_of(array) except *:
    """Of a contiguous array of 64-bit integers, which the caller keeps. One with a single axis has one column.

    Tables are often tiny, and a typed memoryview would cost more than the work on them.
    """
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef bint is_fit = 1 <= view.ndim <= 2 and view.itemsize == 8 and view.format[0] in b"lq"
    cdef Rows rows
    if is_fit:
        rows = Rows(<int64_t*>view.buf, view.shape[0], view.shape[1] if view.ndim == 2 else 1)
    PyBuffer_Release(&view)
    if not is_fit:
        raise ValueError("these are not rows of 64-bit integers")
    return rows


def are_plain_columns(keys, weights):
    """Whether both are arrays that the loops can read as they are, with a weight for each key."""
    if type(keys) is not ndarray or type(weights) is not ndarray or not keys.ndim == weights.ndim == 1:
        return False
    try:
        return rows_of(keys).count == rows_of(weights).count
    except ValueError:
        return False


def added_rows(keys, rows, new_keys, new_rows):
    """Adds new rows to a table whose keys are distinct and ascending, and returns the keys and rows of the sum.

    The new keys may repeat, and come in any order. A key whose weights all come to zero is left out. Sums wrap
    around at 64 bits, as in NumPy.
    """
    cdef Rows old_key = rows_of(keys), old = rows_of(rows), new_key = rows_of(new_keys), new = rows_of(new_rows)
    if not (old_key.count == old.count and new_key.count == new.count and old.columns == new.columns):
        raise ValueError("the keys and the rows do not match")
    if not old_key.columns == new_key.columns == 1:
        raise ValueError("the keys must be one column")
    if not is_in_order(new_key.first, new.count):
        order = argsort(new_keys, kind="stable")
        new_keys, new_rows = new_keys.take(order), new_rows.take(order, axis=0)
        new_key, new = rows_of(new_keys), rows_of(new_rows)

    cdef Py_ssize_t kept, room = old.count + most_keys(new_key.first, new.first, new.count, new.columns)
    sum_keys, sum_rows = empty(room, int64), empty((room, *rows.shape[1:]), int64)
    cdef int64_t* sum_key = rows_of(sum_keys).first
    cdef Rows sums = rows_of(sum_rows)
    with nogil:
        kept = merge(old_key.first, old, new_key.first, new, sum_key, sums)
    if kept < room:  # a slice would keep the spare rows' memory
        return sum_keys[:kept].copy(), sum_rows[:kept].copy()
    return sum_keys, sum_rows


cdef Py_ssize_t merge(
    const int64_t* old_keys, Rows old, const int64_t* new_keys, Rows new, int64_t* sum_keys, Rows sums
) noexcept nogil:
    """Returns how many rows of `sums` it has filled."""
    cdef Py_ssize_t columns = sums.columns, at_old = 0, at_new = 0, kept = 0, column
    cdef uint64_t* total = <uint64_t*>sums.first
    cdef const int64_t* row
    cdef int64_t key
    while (at_old < old.count or at_new < new.count) and kept < sums.count:
        if at_new < new.count and is_zero(new.first + at_new * columns, columns):
            at_new += 1
            continue
        if at_old < old.count and (at_new == new.count or old_keys[at_old] <= new_keys[at_new]):
            key, row = old_keys[at_old], old.first + at_old * columns
            at_old += 1
        else:
            key, row = new_keys[at_new], new.first + at_new * columns
            at_new += 1
        total[0] = row[0]
        for column in range(1, columns):
            total[column] = row[column]
        while at_new < new.count and new_keys[at_new] == key:
            for column in range(columns):
                total[column] += new.first[at_new * columns + column]
            at_new += 1
        if not is_zero(<int64_t*>total, columns):
            sum_keys[kept] = key
            kept += 1
            total += columns
    return kept


def column_totals(array):
    """The exact sum of each column, however large."""
    cdef Rows rows = rows_of(array)
    cdef Py_ssize_t row, column
    cdef int64_t high, low  # the sums of the upper and the lower 32 bits
    if rows.count >> 31:
        raise ValueError("a table holds fewer than 2^31 rows")
    totals = []
    for column in range(rows.columns):
        high = low = 0
        for row in range(rows.count):
            high += rows.first[row * rows.columns + column] >> 32
            low += rows.first[row * rows.columns + column] & 0xFFFFFFFFLL
        totals.append((<object>high << 32) + low if high else low)
    return totals


def column_peaks(array):
    """The highest value of each column, and at least 0."""
    cdef Rows rows = rows_of(array)
    cdef Py_ssize_t row, column
    cdef int64_t peak
    peaks = []
    for column in range(rows.columns):
        peak = 0
        for row in range(rows.count):
            peak = max(peak, rows.first[row * rows.columns + column])
        peaks.append(peak)
    return peaks


def ranked_weights(weights, zeros, ranks):
    """The weight at each rank, from 1 for the lowest, among the weights and so many zeros. 0 if there are none."""
    ordered = sort(weights)
    cdef Rows rows = rows_of(ordered)
    cdef Py_ssize_t negative = 0, place
    while negative < rows.count and rows.first[negative] < 0:
        negative += 1
    found = []
    for rank in ranks:
        below = min(max(int(ceil(rank - 1e-9)), 1), rows.count + zeros) - 1
        if below < 0 or negative <= below < negative + zeros:
            found.append(0)
        else:
            place = below - zeros if below >= negative else below
            found.append(rows.first[place] if 0 <= place < rows.count else 0)
    return found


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
