"""Joins the sampled peers of two lists, key by key. peer_entries.py describes the entries."""

from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._short_numbers cimport rounded_down

import numpy as np


cdef extern from * nogil:
    uint64_t swap64 "__builtin_bswap64"(uint64_t value)


cdef uint64_t RANK_BITS = 40, ALL_RANKS = 1ULL << 40


cdef inline Py_ssize_t copy_run(const uint64_t* run, Py_ssize_t length, uint64_t limit, int bits, uint64_t owner,
                                uint64_t* out) noexcept nogil:
    """Copy the ranks below the limit, rounded to `bits` and without repeats, and return how many they are."""
    cdef Py_ssize_t i, count = 0
    cdef uint64_t rank, previous = ALL_RANKS
    for i in range(length):
        rank = run[i] & (ALL_RANKS - 1)
        if rank >= limit:
            break
        rank = rounded_down(rank, bits)
        out[count] = owner | rank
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
    cdef const uint64_t* our_run
    cdef const uint64_t* their_run
    cdef uint64_t owner, limit
    cdef int kept_bits
    with nogil:
        for key in range(keys):
            kept_bits = bits if limits[key] < ALL_RANKS else RANK_BITS
            owner, limit = <uint64_t>key << RANK_BITS, limits[key]
            our_run, their_run = &first[first_runs[0, key]], &second[second_runs[0, key]]
            if first_runs[1, key] and second_runs[1, key]:
                sizes[1, key] = copy_run(our_run, first_runs[1, key], limit, kept_bits, 0, &ours[0])
                sizes[2, key] = copy_run(their_run, second_runs[1, key], limit, kept_bits, 0, &theirs[0])
                sizes[0, key] = join_runs(&ours[0], &theirs[0], owner, &out[count])
            else:  # with nothing to join, either side can go straight to its place
                sizes[1, key] = copy_run(our_run, first_runs[1, key], limit, kept_bits, owner, &out[count])
                sizes[2, key] = copy_run(
                    their_run, second_runs[1, key], limit, kept_bits, owner, &out[count + sizes[1, key]]
                )
                sizes[0, key] = sizes[1, key] + sizes[2, key]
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


def joined_keys(const uint64_t[:, ::1] first, const uint64_t[:, ::1] second):
    """Merges two lists of distinct keys that are in the order of their bytes.

    Also returns each key's row in the first list, above its row in the second. A list's length means that it has none.
    """
    cdef Py_ssize_t word, ours = 0, theirs = 0, count = 0, width = first.shape[1]
    if second.shape[1] != width or not width:
        raise ValueError("the keys are not equally long")
    words = np.empty((first.shape[0] + second.shape[0], width), np.uint64)
    all_rows = np.empty((2, len(words)), np.intp)
    cdef uint64_t[:, ::1] out = words
    cdef Py_ssize_t[:, ::1] rows = all_rows
    cdef bint takes_ours, takes_theirs
    with nogil:
        while ours < first.shape[0] or theirs < second.shape[0]:
            takes_ours, takes_theirs, word = ours < first.shape[0], theirs < second.shape[0], 0
            if takes_ours and takes_theirs:
                while word < width - 1 and first[ours, word] == second[theirs, word]:
                    word += 1
                takes_ours = swap64(first[ours, word]) <= swap64(second[theirs, word])
                takes_theirs = swap64(first[ours, word]) >= swap64(second[theirs, word])
            for word in range(width):
                out[count, word] = first[ours, word] if takes_ours else second[theirs, word]
            rows[0, count] = ours if takes_ours else first.shape[0]
            rows[1, count] = theirs if takes_theirs else second.shape[0]
            ours, theirs, count = ours + takes_ours, theirs + takes_theirs, count + 1
    return words[:count].copy(), all_rows[:, :count]
