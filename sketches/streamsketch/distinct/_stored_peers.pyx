"""Turns the entries of peer_entries.py into the gaps that are stored, and back."""

from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._short_numbers cimport from_code, to_code

import numpy as np

cdef uint64_t RANK_BITS = 40, ALL_RANKS = 1ULL << 40


cdef Py_ssize_t short_entries(const int64_t[::1] sizes, const uint64_t[::1] limits, Py_ssize_t entries,
                              int bits) except -1:
    """How many entries belong to keys that do not keep all ranks."""
    cdef Py_ssize_t key, count = 0
    if sizes.shape[0] != limits.shape[0] or not 0 <= bits <= 40:
        raise ValueError("each key needs a size and a limit")
    for key in range(sizes.shape[0]):
        if not 0 <= sizes[key] <= entries:
            raise ValueError("the sizes do not fit the entries")
        entries -= sizes[key]
        count += sizes[key] * (limits[key] < ALL_RANKS)
    if entries:
        raise ValueError("the sizes do not fit the entries")
    return count


def gaps_of(const uint64_t[::1] entries, const int64_t[::1] sizes, const uint64_t[::1] limits, int bits):
    """The step from each rank to the next of its key, or to the limit: for whole ranks, and for short ones by code."""
    cdef Py_ssize_t key, i, start = 0, short_count = short_entries(sizes, limits, entries.shape[0], bits)
    gaps = np.empty(entries.shape[0], np.uint64)
    cdef uint64_t[::1] out = gaps
    cdef Py_ssize_t[2] places = [short_count, 0]  # of the next whole gap, and the next short one
    cdef uint64_t code, following
    cdef bint is_short
    cdef int kept_bits
    with nogil:
        for key in range(sizes.shape[0]):
            is_short = limits[key] < ALL_RANKS
            kept_bits = bits if is_short else RANK_BITS  # with all its bits, a rank is its own code
            following = to_code(limits[key], kept_bits)
            for i in range(sizes[key] - 1, -1, -1):
                code = to_code(entries[start + i] & (ALL_RANKS - 1), kept_bits)
                out[places[is_short] + i], following = following - code, code
            places[is_short] += sizes[key]
            start += sizes[key]
    return gaps[short_count:], gaps[:short_count]


def entries_of(const uint64_t[::1] gaps, const uint64_t[::1] short_gaps, const int64_t[::1] sizes,
               const uint64_t[::1] limits, int bits):
    """Undoes `gaps_of`, for gaps of at least 1. Gives None if those of some key add up to more than its limit."""
    cdef Py_ssize_t key, i, start = 0, count = gaps.shape[0] + short_gaps.shape[0]
    if short_entries(sizes, limits, count, bits) != short_gaps.shape[0]:
        raise ValueError("the sizes do not fit the gaps")
    entries = np.empty(count, np.uint64)
    cdef uint64_t[::1] out = entries
    cdef const uint64_t* sources[2]
    cdef uint64_t code
    cdef bint is_short, fits = True
    cdef int kept_bits
    sources[0], sources[1] = &gaps[0], &short_gaps[0]
    with nogil:
        for key in range(sizes.shape[0]):
            is_short = limits[key] < ALL_RANKS
            kept_bits = bits if is_short else RANK_BITS
            code = to_code(limits[key], kept_bits)
            for i in range(sizes[key] - 1, -1, -1):
                fits &= sources[is_short][i] <= code
                code -= min(sources[is_short][i], code)
                out[start + i] = <uint64_t>key << RANK_BITS | from_code(code, kept_bits)
            sources[is_short] += sizes[key]
            start += sizes[key]
    return entries if fits else None
