"""Chooses the keys that a compact MisraGries keeps: the `capacity` heaviest of each column."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint32_t, uint64_t

from streamsketch.core._selection cimport Cut, Selected, apply_cuts, pick, select
from streamsketch.core._vectors cimport select_at_most

import os

import numpy as np

cdef uint64_t PIVOTS = int.from_bytes(os.urandom(8))  # secret, so that no order of the keys makes selection slow


cdef bint find_cut(Cut* cut, const uint64_t* breakers, Py_ssize_t count, Py_ssize_t capacity,
                   uint64_t* scratch) noexcept nogil:
    """Sets the cut that keeps `capacity` keys. Fails if equal tie-breakers would make it keep more."""
    cdef Selected lightest = select(cut.weights, count, capacity - 1, scratch, scratch + count, PIVOTS)
    cdef Py_ssize_t ties = pick(cut.weights, count, lightest.value, lightest.value, breakers, scratch)
    cdef Py_ssize_t dropped = lightest.above + ties - capacity
    cdef Selected last = select(scratch, ties, dropped, scratch + count, scratch, PIVOTS)
    cut.weight, cut.breaker = lightest.value, last.value
    return last.above == dropped


cdef void choose_rows(Cut* cuts, const uint64_t* hashes, Py_ssize_t count, Py_ssize_t capacity,
                      uint64_t* scratch) noexcept nogil:
    """Marks the rows to drop in `scratch`, which has three words for each, and raises the floors to cover them.

    Ties go to the smaller hashes, so that the order of the rows does not matter. Only if equal hashes tie does it.
    """
    cdef Py_ssize_t i
    cdef const uint64_t* breakers = hashes
    while not (find_cut(cuts, breakers, count, capacity, scratch)
               and find_cut(cuts + 1, breakers, count, capacity, scratch)):
        for i in range(count):
            scratch[2 * count + i] = i
        breakers = scratch + 2 * count
    apply_cuts(cuts, breakers, count, scratch)


cdef inline void copy_keys(const char* keys, Py_ssize_t stride, const uint32_t* rows, Py_ssize_t count,
                           Py_ssize_t width, uint64_t* out) noexcept nogil:
    cdef Py_ssize_t i, word
    for i in range(count):
        for word in range(width):
            out[i * width + word] = (<const uint64_t*>(keys + rows[i] * stride))[word]


cdef object taken_keys(const uint64_t[:, :] keys, const uint32_t* rows, Py_ssize_t count):
    cdef Py_ssize_t width = keys.shape[1]
    taken = np.empty((count, width), np.uint64)
    cdef uint64_t[:, ::1] out = taken
    # Constant widths let the compiler unroll the common cases.
    if width == 1:
        copy_keys(<const char*>&keys[0, 0], keys.strides[0], rows, count, 1, &out[0, 0])
    elif width == 2:
        copy_keys(<const char*>&keys[0, 0], keys.strides[0], rows, count, 2, &out[0, 0])
    elif width == 5:
        copy_keys(<const char*>&keys[0, 0], keys.strides[0], rows, count, 5, &out[0, 0])
    else:
        copy_keys(<const char*>&keys[0, 0], keys.strides[0], rows, count, width, &out[0, 0])
    taken.setflags(False)
    return taken


cdef list taken_bounds(list columns, Py_ssize_t size, const uint32_t* rows, Py_ssize_t count):
    cdef const int64_t[::1] bounds
    cdef Py_ssize_t i, column
    taken = np.empty((len(columns), count), np.int64)
    cdef int64_t[:, ::1] out = taken
    for column in range(len(columns)):
        bounds = columns[column]
        if bounds.shape[0] != size:
            raise ValueError("the keys and their bounds do not match")
        for i in range(count):
            out[column, i] = bounds[rows[i]]
    taken.setflags(False)
    return [taken[column] for column in range(len(columns))]


def keep_heaviest(const uint64_t[:, :] keys, const uint64_t[::1] hashes, list lower, list upper, list floors,
                  Py_ssize_t capacity):
    """Read-only copies of the keys to keep and of their bounds, and floors that cover the other keys.

    `lower` and `upper` have an array for each of one or two columns, with no negative number. A key without any weight
    is never kept. `hashes` may be None unless there are more than `capacity` keys.
    """
    cdef Py_ssize_t i, kept, count = keys.shape[0], columns = len(floors)
    if not 1 <= columns == len(lower) == len(upper) <= 2 or capacity < 1 or count >> 32:
        raise ValueError("impossible table size")
    cdef const int64_t[::1] first = upper[0], second = upper[columns - 1]
    if not first.shape[0] == second.shape[0] == count or count > capacity and (hashes is None or len(hashes) != count):
        raise ValueError("the keys, hashes and bounds do not match")
    if count and keys.shape[1] > 1 and keys.strides[1] != 8:
        raise ValueError("the words of a key must be adjacent")
    cdef Cut cuts[2]
    cuts[0] = Cut(<const uint64_t*>&first[0], 0, 0, floors[0])
    cuts[1] = Cut(<const uint64_t*>&second[0], 0, 0, floors[columns - 1])
    cdef uint64_t* scratch = <uint64_t*>PyMem_RawMalloc(3 * 8 * count)
    if scratch == NULL:
        raise MemoryError
    cdef uint32_t* rows = <uint32_t*>(scratch + count)
    try:
        if count > capacity:
            with nogil:
                choose_rows(cuts, &hashes[0], count, capacity, scratch)
        else:
            for i in range(count):
                scratch[i] = (first[i] | second[i]) == 0
        kept = select_at_most(scratch, count, 0, rows)
        kept_lower = taken_bounds(lower, count, rows, kept)
        kept_upper = kept_lower if upper is lower else taken_bounds(upper, count, rows, kept)
        return taken_keys(keys, rows, kept), kept_lower, kept_upper, [cuts[i].floor for i in range(columns)]
    finally:
        PyMem_RawFree(scratch)
