"""Chooses the keys that a compact MisraGries keeps: the `capacity` heaviest of each column."""

from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint32_t, uint64_t

from streamsketch.core._selection cimport select

import os

import numpy as np

cdef uint64_t PIVOTS = int.from_bytes(os.urandom(8))  # secret, so that no order of the keys makes selection slow

cdef enum:
    CHUNK = 1024  # values between two looks at the room


cdef struct Cut:
    # A column keeps the keys above `weight`. Of those that tie with it, it keeps the ones with the smallest hashes, so
    # that the order of the rows does not matter: those below `key_hash`, and the first `equal` that have it.
    uint64_t weight
    uint64_t key_hash
    Py_ssize_t equal


cdef inline Py_ssize_t room_for(Py_ssize_t rank) noexcept nogil:
    return 2 * rank + CHUNK


cdef uint64_t largest(const uint64_t* values, Py_ssize_t count, Py_ssize_t rank, uint64_t* scratch,
                      Py_ssize_t* above) noexcept nogil:
    """The `rank`-th largest value, counted from 1, and in `above` how many are larger.

    It holds only the values above the best guess so far, in three stretches of `scratch` of `room_for(rank)` words.
    """
    cdef Py_ssize_t i, size, start = 0, held = 0, room = room_for(rank)
    cdef uint64_t value, least = 0
    while start < count:
        for i in range(start, min(start + CHUNK, count)):
            scratch[held] = values[i]
            held += values[i] > least
        start += CHUNK
        if held >= (2 * rank if start < count else rank):
            for i in range(held):
                scratch[room + i] = scratch[i]
            least = select(scratch + room, scratch + 2 * room, held, rank - 1, PIVOTS + start)
            size, held = held, 0
            for i in range(size):
                value = scratch[i]
                scratch[held] = value
                held += value > least
    above[0] = held
    return least


cdef Cut find_cut(const uint64_t* weights, const uint64_t* hashes, Py_ssize_t count, Py_ssize_t capacity,
                  uint64_t* tied, uint64_t* scratch) noexcept nogil:
    cdef Py_ssize_t i, above, wanted, ties = 0
    cdef uint64_t weight = largest(weights, count, capacity, scratch, &above)
    for i in range(count):
        tied[ties] = ~hashes[i]
        ties += weights[i] == weight
    wanted = capacity - above
    cdef uint64_t key_hash = ~largest(tied, ties, wanted, scratch, &above)
    return Cut(weight, key_hash, wanted - above)


cdef inline uint64_t is_kept(Cut* cut, uint64_t weight, uint64_t key_hash) noexcept nogil:
    if key_hash == cut.key_hash and weight == cut.weight:
        cut.equal -= 1
        return cut.equal >= 0
    return weight + (key_hash < cut.key_hash) > cut.weight


cdef Py_ssize_t choose_rows(const uint64_t* first, const uint64_t* second, const uint64_t* hashes, Py_ssize_t count,
                            Py_ssize_t capacity, uint64_t* scratch, uint64_t* floors) noexcept nogil:
    """Lists the rows to keep at the start of `scratch`, and raises the floors to the heaviest of the others."""
    cdef Cut first_cut = find_cut(first, hashes, count, capacity, scratch, scratch + count)
    cdef Cut second_cut = first_cut
    if second != first:
        second_cut = find_cut(second, hashes, count, capacity, scratch, scratch + count)
    cdef uint32_t* rows = <uint32_t*>scratch
    cdef Py_ssize_t i, kept = 0
    cdef uint64_t keep, first_floor = floors[0], second_floor = floors[1]
    for i in range(count):
        keep = is_kept(&first_cut, first[i], hashes[i]) | is_kept(&second_cut, second[i], hashes[i])
        first_floor = max(first_floor, first[i] & (keep - 1))
        second_floor = max(second_floor, second[i] & (keep - 1))
        rows[kept] = <uint32_t>i
        kept += keep & ((first[i] | second[i]) != 0)
    floors[0], floors[1] = first_floor, second_floor
    return kept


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
    cdef Py_ssize_t i, kept = 0, count = keys.shape[0], columns = len(floors)
    if not 1 <= columns == len(lower) == len(upper) <= 2 or capacity < 1 or count >> 32:
        raise ValueError("impossible table size")
    cdef const int64_t[::1] first = upper[0], second = upper[columns - 1]
    if not first.shape[0] == second.shape[0] == count or count > capacity and (hashes is None or len(hashes) != count):
        raise ValueError("the keys, hashes and bounds do not match")
    if count and keys.shape[1] > 1 and keys.strides[1] != 8:
        raise ValueError("the words of a key must be adjacent")
    cdef uint64_t raised[2]
    raised[0], raised[1] = floors[0], floors[columns - 1]
    cdef uint64_t* scratch = <uint64_t*>PyMem_RawMalloc(8 * (count + 3 * room_for(min(capacity, count))))
    if scratch == NULL:
        raise MemoryError
    cdef uint32_t* rows = <uint32_t*>scratch
    try:
        if count > capacity:
            with nogil:
                kept = choose_rows(<const uint64_t*>&first[0], <const uint64_t*>&second[0], &hashes[0], count,
                                   capacity, scratch, raised)
        else:
            for i in range(count):
                rows[kept] = <uint32_t>i
                kept += (first[i] | second[i]) != 0
        kept_lower = taken_bounds(lower, count, rows, kept)
        kept_upper = kept_lower if upper is lower else taken_bounds(upper, count, rows, kept)
        return taken_keys(keys, rows, kept), kept_lower, kept_upper, [raised[i] for i in range(columns)]
    finally:
        PyMem_RawFree(scratch)
