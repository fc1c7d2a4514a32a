"""Joins the sampled peers of two lists, key by key. peer_entries.py describes the entries."""

from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._short_numbers cimport rounded_down

import numpy as np

cdef uint64_t RANK_BITS = 40, ALL_RANKS = 1ULL << 40


cdef inline Py_ssize_t copy_run(const uint64_t* run, Py_ssize_t length, uint64_t limit, int bits,
                                uint64_t* out) noexcept nogil:
    """Copy the ranks below the limit, rounded to `bits` and without repeats, and return how many they are."""
    cdef Py_ssize_t i, count = 0
    cdef uint64_t rank, previous = ALL_RANKS
    for i in range(length):
        rank = run[i] & (ALL_RANKS - 1)
        if rank >= limit:
            break
        rank = rounded_down(rank, bits)
        out[count] = rank
        count += rank != previous
        previous = rank
    out[count] = ALL_RANKS  # above every rank, so that the join needs no test for the end of a run
    return count


cdef inline Py_ssize_t join_runs(const uint64_t* first, const uint64_t* second, uint64_t owner,
                                 uint64_t* out) noexcept nogil:
    cdef Py_ssize_t count = 0
    cdef uint64_t rank = min(first[0], second[0])
    while rank < ALL_RANKS:
        out[count] = owner | rank
        count += 1
        first += first[0] == rank
        second += second[0] == rank
        rank = min(first[0], second[0])
    return count


cdef Py_ssize_t longest_run(const int64_t[:, ::1] runs, Py_ssize_t keys, Py_ssize_t entries) except -1:
    cdef Py_ssize_t key, longest = 0, total = 0
    if runs.shape[0] != 2 or runs.shape[1] != keys:
        raise ValueError("each key needs the start and the length of a run")
    for key in range(keys):
        if not (0 <= runs[0, key] <= entries and 0 <= runs[1, key] <= entries - max(runs[0, key], total)):
            raise ValueError("the runs do not fit the entries")
        longest, total = max(longest, runs[1, key]), total + runs[1, key]
    return longest


def join_entries(const uint64_t[::1] first, const int64_t[:, ::1] first_runs, const uint64_t[::1] second,
                 const int64_t[:, ::1] second_runs, const uint64_t[::1] limits, int bits):
    """For each key, the ranks below its limit that are in its run of either side, rounded unless the limit admits all.

    The runs are a row of starts and a row of lengths. Returns the entries, and three rows of sizes: how many ranks
    each key has in all, from the first side, and from the second.
    """
    cdef Py_ssize_t key, count = 0, keys = limits.shape[0]
    if not 0 <= bits <= 40:
        raise ValueError("a rank keeps from 0 to 40 bits")
    cdef uint64_t[::1] ours = np.empty(longest_run(first_runs, keys, first.shape[0]) + 1, np.uint64)
    cdef uint64_t[::1] theirs = np.empty(longest_run(second_runs, keys, second.shape[0]) + 1, np.uint64)
    entries, all_sizes = np.empty(first.shape[0] + second.shape[0] + 1, np.uint64), np.empty((3, keys), np.int64)
    cdef uint64_t[::1] out = entries
    cdef int64_t[:, ::1] sizes = all_sizes
    cdef int kept_bits
    with nogil:
        for key in range(keys):
            kept_bits = bits if limits[key] < ALL_RANKS else RANK_BITS
            sizes[1, key] = copy_run(&first[first_runs[0, key]], first_runs[1, key], limits[key], kept_bits, &ours[0])
            sizes[2, key] = copy_run(
                &second[second_runs[0, key]], second_runs[1, key], limits[key], kept_bits, &theirs[0]
            )
            sizes[0, key] = join_runs(&ours[0], &theirs[0], <uint64_t>key << RANK_BITS, &out[count])
            count += sizes[0, key]
    return entries[:count].copy(), all_sizes


def renumbered_entries(const uint64_t[::1] entries, const Py_ssize_t[::1] order, const uint64_t[::1] limits):
    """Gives key `order[i]` the number i, and keeps its entries below `limits[i]`. Also returns each key's count."""
    cdef Py_ssize_t i, count = 0, keys = order.shape[0]
    if limits.shape[0] != keys:
        raise ValueError("each key needs a limit")
    kept, all_sizes = np.empty(entries.shape[0], np.uint64), np.zeros(keys, np.int64)
    cdef uint64_t[::1] out = kept, numbers = np.zeros(keys, np.uint64)
    cdef int64_t[::1] sizes = all_sizes
    cdef uint64_t key, rank
    with nogil:
        for i in range(keys):
            if not 0 <= order[i] < keys:
                raise ValueError("the order names a key that there is not")
            numbers[order[i]] = i
        for i in range(entries.shape[0]):
            key, rank = entries[i] >> RANK_BITS, entries[i] & (ALL_RANKS - 1)
            if key >= <uint64_t>keys:
                raise ValueError("an entry has no key")
            key = numbers[key]
            out[count] = key << RANK_BITS | rank
            count += rank < limits[key]
        for i in range(count):
            sizes[out[i] >> RANK_BITS] += 1
    return kept[:count], all_sizes
