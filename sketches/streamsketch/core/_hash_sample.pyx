"""A set of the hashes up to a limit, each with a row of payload."""

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._cache cimport warm
from streamsketch.core._hashing cimport leading_zeros, multiply_fold, multiply_high, prefetch, trailing_zeros
from streamsketch.core._vectors cimport match_eight, select_at_most

import os

import numpy as np

cdef enum:
    CHUNK = 2048
    SHORT_CHUNK = 256
    GROUP = 8  # slots that are searched at once
    AHEAD = 16


cdef struct Place:
    uint32_t slot  # the first of a group
    uint32_t tag  # never 0, which marks a free slot


cdef struct Index:
    uint32_t* tags
    uint32_t last_slot
    uint64_t secret  # so that nobody can pick hashes that share a group


cdef struct Keys:
    const char* rows
    Py_ssize_t stride
    Py_ssize_t width


cdef inline Place place_of(Index index, uint64_t key_hash) noexcept nogil:
    cdef uint64_t mixed = multiply_fold(key_hash ^ index.secret, 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL
    cdef uint64_t group = (mixed >> 32) * (index.last_slot // GROUP + 1) >> 32
    return Place(<uint32_t>group * GROUP, max(<uint32_t>mixed, 1U))


cdef inline uint32_t claim_slot(Index index, Place place) noexcept nogil:
    cdef uint32_t free
    while True:
        free = match_eight(index.tags + place.slot, 0)
        if free:
            index.tags[place.slot + trailing_zeros(free)] = place.tag
            return place.slot + trailing_zeros(free)
        place.slot = (place.slot + GROUP) & index.last_slot


cdef inline bint claim_tag(Index index, Place place) noexcept nogil:
    """Whether the tag is new. Only a full group costs a branch."""
    cdef uint32_t same, usable
    while True:
        same = match_eight(index.tags + place.slot, place.tag)
        usable = same | match_eight(index.tags + place.slot, 0)  # the free slots come last
        if usable:
            index.tags[place.slot + trailing_zeros(usable)] = place.tag
            return same == 0
        place.slot = (place.slot + GROUP) & index.last_slot


cdef inline void copy_words(uint64_t* target, const uint64_t* source, Py_ssize_t count) noexcept nogil:
    cdef uint64_t four[4]
    cdef Py_ssize_t word
    if count == 4:
        memcpy(four, source, 32)
        memcpy(target, four, 32)
    else:
        for word in range(count):
            target[word] = source[word]


cdef inline Py_ssize_t keep_weighted(uint32_t* rows, Py_ssize_t count, const int64_t* weights) noexcept nogil:
    cdef Py_ssize_t i, kept = 0
    cdef uint32_t row
    for i in range(count):
        row = rows[i]
        rows[kept] = row
        kept += weights[row] != 0
    return kept


@cython.final
cdef class SampleTable:
    """Rows of (hash, payload...) in order of arrival, behind groups of 32-bit tags.

    The payload is the sum of the weights, nothing, or with `holds_keys` the first key. Rows of keys are large, and
    never visited again: a hash whose group has its tag is taken to be there, which is wrong once in a billion.
    """

    cdef readonly object rows
    cdef readonly Py_ssize_t size
    cdef readonly uint64_t limit
    cdef readonly bint holds_keys
    cdef uint64_t[:, ::1] cells
    cdef uint32_t[::1] tags, row_numbers
    cdef Index index

    def __cinit__(self, Py_ssize_t capacity, Py_ssize_t payload_words, bint holds_keys, uint64_t limit):
        if not 1 <= capacity < 1 << 30 or payload_words < 0 or (payload_words > 1 and not holds_keys):
            raise ValueError("impossible table size")
        slots = max(1 << (2 * int(capacity) - 1).bit_length(), GROUP)
        self.rows = np.empty((capacity, 1 + payload_words), np.uint64)
        self.cells, self.tags = self.rows, np.zeros(slots + GROUP, np.uint32)
        self.row_numbers = np.empty(0 if holds_keys else slots, np.uint32)
        aligned = -(<size_t>&self.tags[0] // 4) % GROUP
        self.index = Index(&self.tags[aligned], slots - 1, int.from_bytes(os.urandom(8), "little"))
        self.holds_keys, self.limit = holds_keys, limit

    def candidates(self, const uint64_t[::1] hashes, uint64_t mask):
        """The places of the hashes that `add` would take, as things stand."""
        if hashes.shape[0] >> 32:
            raise ValueError("a batch holds fewer than 2^32 updates")
        places = np.empty(hashes.shape[0], np.uint32)
        cdef uint32_t[::1] out = places
        cdef size_t found
        with nogil:
            found = select_at_most(&hashes[0], hashes.shape[0], self.limit | ~mask, &out[0])
        return places[:found]

    def add(self, const uint64_t[::1] hashes, uint64_t mask, const int64_t[::1] weights,
            const uint64_t[:, :] keys, Py_ssize_t start):
        """Add the masked hashes from `start` on, and return where the table ran out of room, or the end.

        One whose weight is zero is left out.
        """
        cdef Py_ssize_t count = hashes.shape[0], length, found, done, j
        cdef bint weighted = weights is not None
        if start < 0 or (weighted and weights.shape[0] != count) or self.holds_keys == (keys is None):
            raise ValueError("the hashes and their payload do not match")
        if start >= count:
            return count
        cdef Keys given
        if self.holds_keys:
            given = Keys(<const char*>&keys[0, 0], keys.strides[0], keys.shape[1])
            if keys.shape[0] != count or given.width >= self.cells.shape[1] or (given.width > 1 and keys.strides[1] != 8):
                raise ValueError("the keys do not fit the table")
        cdef uint32_t chosen[CHUNK]
        cdef Place places[CHUNK]
        cdef Index index = self.index
        cdef const uint64_t* chunk
        with nogil:
            warm(index.tags, 4 * (<size_t>index.last_slot + 1), multiply_high(count - start, self.limit))
            while start < count:
                length, chunk = min(<Py_ssize_t>CHUNK, count - start), &hashes[start]
                found = select_at_most(chunk, length, self.limit | ~mask, chosen)
                if weighted:
                    found = keep_weighted(chosen, found, &weights[start])
                for j in range(found):
                    places[j] = place_of(index, chunk[chosen[j]] & mask)
                    prefetch(index.tags + places[j].slot)
                if self.holds_keys:
                    done = self.add_keys(
                        chunk, mask, Keys(given.rows + start * given.stride, given.stride, given.width),
                        chosen, places, found,
                    )
                else:
                    done = self.add_weights(chunk, mask, &weights[start] if weighted else NULL, chosen, places, found)
                if done < found:
                    count = start + chosen[done]
                start += length
        return count

    cdef inline Py_ssize_t add_keys(self, const uint64_t* hashes, uint64_t mask, Keys keys, const uint32_t* chosen,
                                    const Place* places, Py_ssize_t count) noexcept nogil:
        """Returns how many were taken."""
        cdef uint32_t new[CHUNK]
        cdef Index index = self.index
        cdef Py_ssize_t j, word, done = 0, added = 0, stride = self.cells.shape[1], room = self.cells.shape[0] - self.size
        cdef uint64_t* row = &self.cells[0, 0] + self.size * stride
        while done < count and added < room:
            new[added] = chosen[done]
            added += claim_tag(index, places[done])
            done += 1
        while done < count and self.has_tag(places[done]):
            done += 1
        for j in range(added):
            prefetch(keys.rows + new[min(j + AHEAD, added - 1)] * keys.stride)
            prefetch(row + AHEAD * stride)
            row[0] = hashes[new[j]] & mask
            copy_words(row + 1, <const uint64_t*>(keys.rows + new[j] * keys.stride), keys.width)
            for word in range(1 + keys.width, stride):
                row[word] = 0
            row += stride
        self.size += added
        return done

    cdef inline bint has_tag(self, Place place) noexcept nogil:
        while not match_eight(self.index.tags + place.slot, place.tag):
            if match_eight(self.index.tags + place.slot, 0):
                return False
            place.slot = (place.slot + GROUP) & self.index.last_slot
        return True

    cdef inline Py_ssize_t add_weights(self, const uint64_t* hashes, uint64_t mask, const int64_t* weights,
                                       const uint32_t* chosen, const Place* places, Py_ssize_t count) noexcept nogil:
        """Returns how many were taken."""
        cdef Py_ssize_t j, stride = self.cells.shape[1]
        cdef uint64_t* row
        for j in range(count):
            row = self.find(hashes[chosen[j]] & mask, places[j])
            if row == NULL:
                if self.size == self.cells.shape[0]:
                    return j
                self.row_numbers[claim_slot(self.index, places[j])] = <uint32_t>self.size
                row = &self.cells[self.size, 0]
                row[stride - 1] = 0
                row[0] = hashes[chosen[j]] & mask
                self.size += 1
            if stride > 1 and weights != NULL:
                row[1] += <uint64_t>weights[chosen[j]]
        return count

    cdef inline uint64_t* find(self, uint64_t key_hash, Place place) noexcept nogil:
        cdef uint32_t same
        cdef uint64_t* row
        while True:
            same = match_eight(self.index.tags + place.slot, place.tag)
            while same:
                row = &self.cells[self.row_numbers[place.slot + trailing_zeros(same)], 0]
                if row[0] == key_hash:
                    return row
                same &= same - 1
            if match_eight(self.index.tags + place.slot, 0):
                return NULL
            place.slot = (place.slot + GROUP) & self.index.last_slot

    def lower_limit(self, uint64_t limit):
        """Forget the hashes above `limit`."""
        if limit >= self.limit:
            return
        cdef Py_ssize_t i, j, length, start = 0, kept = 0, stride = self.cells.shape[1]
        cdef uint64_t* cells = &self.cells[0, 0]
        cdef Index index = self.index
        cdef Place places[SHORT_CHUNK]
        cdef uint64_t key_hash
        cdef uint32_t slot
        with nogil:
            memset(index.tags, 0, 4 * (<size_t>index.last_slot + 1))
            while start < self.size:
                length = 0
                for i in range(start, min(start + SHORT_CHUNK, self.size)):
                    key_hash = cells[(kept + length) * stride] = cells[i * stride]
                    copy_words(cells + (kept + length) * stride + 1, cells + i * stride + 1, stride - 1)
                    length += key_hash <= limit
                for j in range(length):
                    places[j] = place_of(index, cells[(kept + j) * stride])
                    prefetch(index.tags + places[j].slot)
                for j in range(length):
                    slot = claim_slot(index, places[j])
                    if not self.holds_keys:
                        self.row_numbers[slot] = <uint32_t>(kept + j)
                start, kept = start + SHORT_CHUNK, kept + length
        self.size, self.limit = kept, limit
