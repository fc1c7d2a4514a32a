"""Counts the distinct peers of every key, and selects the keys that a SpreaderSketch keeps."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._hashing cimport leading_zeros, multiply_fold, prefetch
from streamsketch.core._selection cimport select

import os

import numpy as np

cdef enum:
    RANK_BITS = 40
    ROW_BITS = 29  # of a key's number, which is at most a sample's size
    AHEAD = 16  # rows

cdef uint64_t LOW = 0xFFFFFFFFULL, CHOSEN = 1ULL << 63
cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little")  # so that nobody can pick hashes that are slow


def first_equal_rows(const uint64_t[::1] hashes):
    """For each hash, the first row that has it."""
    cdef Py_ssize_t row, count = hashes.shape[0]
    if count >> ROW_BITS:
        raise ValueError("there are too many hashes")
    cdef int shift = leading_zeros(max(2 * count - 1, 1))
    firsts = np.empty(count, np.uint32)
    cdef uint32_t[::1] out = firsts
    cdef uint32_t[::1] slots = np.zeros(1 << (64 - shift), np.uint32)  # a row plus one
    cdef uint64_t slot, mask = slots.shape[0] - 1, secret = SECRET
    with nogil:
        for row in range(count):
            prefetch(&slots[slot_of(hashes[min(row + AHEAD, count - 1)], secret, shift)])
            slot = slot_of(hashes[row], secret, shift)
            while slots[slot] and hashes[slots[slot] - 1] != hashes[row]:
                slot = (slot + 1) & mask
            if not slots[slot]:
                slots[slot] = <uint32_t>(row + 1)
            out[row] = slots[slot] - 1
    return firsts


def keys_of(const uint64_t[:, :] words, const uint32_t[::1] firsts, const uint32_t[::1] numbers):
    """`words[firsts[numbers]]`, which NumPy is slow at unless the rows of `words` are adjacent."""
    cdef Py_ssize_t i, word, width = words.shape[1]
    cdef const uint64_t* key
    if not width or (width > 1 and words.strides[1] != 8):
        raise ValueError("the words of a key must be adjacent")
    keys = np.empty((numbers.shape[0], width), np.uint64)
    cdef uint64_t[:, ::1] out = keys
    for i in range(numbers.shape[0]):
        if numbers[i] >= firsts.shape[0] or firsts[numbers[i]] >= words.shape[0]:
            raise ValueError("a key is outside the columns")
        prefetch(&words[firsts[numbers[i]], 0])
    for i in range(numbers.shape[0]):
        key = &words[firsts[numbers[i]], 0]
        for word in range(0, width - 1, 2):  # in pairs, since a call of memcpy takes longer than a short key
            memcpy(&out[i, word], key + word, 16)
        out[i, width - 1] = key[width - 1]
    return keys


cdef inline uint64_t slot_of(uint64_t key_hash, uint64_t secret, int shift) noexcept nogil:
    return multiply_fold(key_hash ^ secret, 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL >> shift


cdef inline uint64_t nth_largest(uint64_t* values, Py_ssize_t count, Py_ssize_t place) noexcept nogil:
    """The value that would be at `place` in falling order. It spoils the values, and as many words after them."""
    return select(values, count, place, values + count, values, SECRET).value


def mark_largest(uint8_t[::1] marks, const int64_t[:, ::1] scores, Py_ssize_t count):
    """Marks `count` more columns: those with the largest scores in the first row, then in the next, then the first.

    No score is negative.
    """
    cdef Py_ssize_t i, row, kept, tied = 0
    if scores.shape[1] != marks.shape[0]:
        raise ValueError("each column needs a mark")
    cdef uint64_t[:, ::1] scratch = np.empty((3, marks.shape[0] + 1), np.uint64)
    cdef uint64_t* columns = &scratch[0, 0]
    cdef uint64_t* values = &scratch[1, 0]
    cdef uint64_t column, score, cut
    with nogil:
        for i in range(marks.shape[0]):
            columns[tied] = i
            tied += not marks[i]
        for row in range(scores.shape[0]):
            if not 0 < count < tied:
                break
            for i in range(tied):
                values[i] = scores[row, columns[i]]
            cut, kept = nth_largest(values, tied, count), 0
            for i in range(tied):
                column = columns[kept] = columns[i]
                score = scores[row, column]
                marks[column] = score > cut
                count -= score > cut
                kept += score == cut
            tied = kept
        for i in range(min(count, tied)):
            marks[columns[i]] = True


@cython.final
cdef class PeerTally:
    """How many pairs each of `key_count` keys has, and the lowest of their hashes, none of which is above `limit`.

    Each of `rows`, or every row if that is None, is a different pair: it has the number of its key in `owners`, and
    its own hash in `hashes`.
    """

    cdef readonly Py_ssize_t seen_keys  # that have a pair
    cdef readonly Py_ssize_t seen_peers  # counting at most `wide_enough` for a key
    cdef const uint32_t[::1] owners, rows
    cdef const uint32_t* listed  # the rows, or NULL for all
    cdef const uint64_t[::1] hashes
    # A key's pairs, above 32 bits that rise as its lowest hash falls. So keys compare by width, and then by that hash.
    cdef uint64_t[::1] scores
    cdef Py_ssize_t pairs
    cdef int unused_bits  # at the top of every hash

    def __cinit__(self, const uint32_t[::1] owners not None, const uint64_t[::1] hashes not None,
                  const uint32_t[::1] rows, Py_ssize_t key_count, uint64_t limit, uint64_t wide_enough):
        cdef Py_ssize_t i, row, length = owners.shape[0], pairs = length if rows is None else rows.shape[0]
        if hashes.shape[0] != length or (pairs | key_count) >> ROW_BITS:
            raise ValueError("the pairs' columns do not match, or are too long")
        self.owners, self.hashes, self.rows, self.pairs = owners, hashes, rows, pairs
        self.scores, self.unused_bits = np.zeros(key_count, np.uint64), leading_zeros(limit | 1)
        if rows is not None:
            self.listed = &rows[0]
        cdef const uint32_t* listed = self.listed
        cdef uint64_t* scores = &self.scores[0]
        cdef uint64_t score, size
        cdef Py_ssize_t seen_keys = 0, seen_peers = 0
        cdef int unused_bits = self.unused_bits
        with nogil:
            for i in range(pairs):
                row = i if listed == NULL else listed[i]
                if row >= length or owners[row] >= key_count:
                    raise ValueError("a pair is outside the columns, or has no key")
                score = scores[owners[row]]
                size = score >> 32
                seen_keys += size == 0
                seen_peers += size < wide_enough
                scores[owners[row]] = (size + 1) << 32 | max(score & LOW, ~(hashes[row] << unused_bits) >> 32)
        self.seen_keys, self.seen_peers = seen_keys, seen_peers

    def choose(self, Py_ssize_t widest, Py_ssize_t most):
        """Selects the `widest` keys, and then those with the lowest hashes until there are `most`. It works once.

        Returns their numbers; how many pairs each has; an entry for each of those pairs, in no order; the most pairs
        that another key has; and a rank below which no other key has a pair.
        """
        if self.scores is None or not 1 <= widest <= most or min(most, self.seen_keys) >> (63 - RANK_BITS):
            raise ValueError("the keys cannot be chosen")
        numbers = np.empty(self.seen_keys + 1, np.uint32)
        cdef uint32_t[::1] keys = numbers
        cdef uint64_t best_left = 0, widest_left = 0
        cdef Py_ssize_t i, pairs = 0, count
        with nogil:
            count = self.list_candidates(&keys[0], most)
        cdef uint64_t[::1] scratch = np.empty(2 * count, np.uint64)
        if count > most:
            with nogil:
                count = self.keep_best(&keys[0], count, &scratch[0], widest, most, &widest_left, &best_left)
        all_sizes = np.empty(count, np.int64)
        cdef int64_t[::1] sizes = all_sizes
        for i in range(count):
            sizes[i] = self.scores[keys[i]] >> 32
            self.scores[keys[i]] = CHOSEN | <uint64_t>i << RANK_BITS
            pairs += sizes[i]
        entries = np.empty(pairs + 1, np.uint64)
        cdef uint64_t[::1] out = entries
        with nogil:
            self.list_entries(&out[0], pairs)
        self.scores = None
        floor = (LOW - best_left) << 32 >> self.unused_bits >> (64 - RANK_BITS) if widest_left else 1ULL << RANK_BITS
        return numbers[:count], all_sizes, entries[:pairs], widest_left, floor

    cdef Py_ssize_t list_candidates(self, uint32_t* keys, Py_ssize_t most) noexcept nogil:
        """Lists the keys that have several pairs, and more than `most` of those with the lowest hashes."""
        cdef const uint64_t* scores = &self.scores[0]
        cdef Py_ssize_t key, count, lowest, key_count = self.scores.shape[0]
        cdef double share = (1.1 * most + 64) / max(self.seen_keys, 1)  # of all hashes; nearly always enough
        cdef uint64_t least
        while True:
            least = <uint64_t>(LOW * (1 - share)) + 1 if share < 1 else 0
            count = lowest = 0
            for key in range(key_count):
                keys[count] = <uint32_t>key
                count += scores[key] >= (1ULL << 32 | least)
            for key in range(count):
                lowest += (scores[keys[key]] & LOW) >= least
            if lowest > most or not least:
                return count
            share *= 2

    cdef Py_ssize_t keep_best(self, uint32_t* keys, Py_ssize_t count, uint64_t* scratch, Py_ssize_t widest,
                              Py_ssize_t most, uint64_t* widest_left, uint64_t* best_left) noexcept nogil:
        """Moves `most` keys to the front, and notes the highest of each half of the others' scores."""
        cdef const uint64_t* scores = &self.scores[0]
        cdef uint64_t narrowest, cut, left, width = 0, best = 0
        cdef Py_ssize_t i, kept = 0
        cdef uint32_t key
        cdef bint is_kept
        for i in range(count):
            scratch[i] = scores[keys[i]]
        narrowest = nth_largest(scratch, count, widest - 1)
        for i in range(count):
            scratch[i] = priority(scores[keys[i]], narrowest, keys[i])
        cut = nth_largest(scratch, count, most)
        for i in range(count):
            key = keys[i]
            keys[kept] = key
            is_kept = priority(scores[key], narrowest, key) > cut
            kept += is_kept
            left = scores[key] & (<uint64_t>is_kept - 1)
            width, best = max(width, left >> 32), max(best, left & LOW)
        widest_left[0], best_left[0] = width, best
        return kept

    cdef void list_entries(self, uint64_t* entries, Py_ssize_t room) noexcept nogil:
        cdef const uint32_t* listed = self.listed
        cdef const uint32_t* owners = &self.owners[0]
        cdef const uint64_t* hashes = &self.hashes[0]
        cdef const uint64_t* scores = &self.scores[0]
        cdef Py_ssize_t i = 0, row, count = 0, pairs = self.pairs
        cdef uint64_t score
        while i < pairs and count < room:
            row = i if listed == NULL else listed[i]
            score = scores[owners[row]]
            entries[count] = score ^ CHOSEN | hashes[row] >> (64 - RANK_BITS)
            count += score >> 63
            i += 1


cdef inline uint64_t priority(uint64_t score, uint64_t narrowest, uint32_t key) noexcept nogil:
    """The widest keys come first, and then the others by their lowest hash. No two keys tie."""
    cdef uint64_t group = <uint64_t>(score > narrowest) + <uint64_t>(score >= narrowest)
    return (group << 32 | score & LOW) << ROW_BITS | key
