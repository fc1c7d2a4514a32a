"""The loops of rounding.py, over buckets and over sampled keys."""

from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from streamsketch.core._short_numbers cimport from_code, to_code

import numpy as np

cdef enum:
    SMALL = 1024  # loads whose class is in a table
    BUCKET_SHIFT = 24
    CODE_BITS = 12
    DIGIT_BITS = 9  # that one round of the sort orders


cdef struct NamedWeight:
    uint64_t name  # a bucket, above the code of the rest of the hash
    uint64_t weight


def classes_of(const int64_t[::1] loads, const int64_t[::1] tops):
    """For each load, the first class whose top it does not pass."""
    cdef uint16_t small[SMALL]
    cdef Py_ssize_t i, found = 0, count = tops.shape[0]
    if not 1 <= count <= 1 << 16:
        raise ValueError("there must be from 1 to 65,536 classes")
    classes = np.empty(loads.shape[0], np.uint16)
    cdef uint16_t[::1] out = classes
    with nogil:
        for i in range(SMALL):
            while found < count - 1 and tops[found] < i:
                found += 1
            small[i] = <uint16_t>found
        for i in range(loads.shape[0]):
            out[i] = small[loads[i]] if <uint64_t>loads[i] < SMALL else class_of(loads[i], &tops[0], count)
    return classes


cdef inline uint16_t class_of(int64_t load, const int64_t* tops, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t half, first = 0
    while count > 1:
        half = count // 2
        first += half * (tops[first + half - 1] < load)
        count -= half
    return <uint16_t>first


def class_sizes(const uint16_t[::1] classes, Py_ssize_t count):
    """How many buckets each of `count` classes has."""
    cdef Py_ssize_t i
    lanes = np.zeros((4, count), np.int64)  # so that a count seldom waits for the one before
    cdef int64_t[:, ::1] sizes = lanes
    with nogil:
        for i in range(classes.shape[0]):
            if classes[i] >= count:
                raise ValueError("a bucket has no class")
            sizes[i & 3, classes[i]] += 1
        for i in range(count):
            sizes[0, i] += sizes[1, i] + sizes[2, i] + sizes[3, i]
    return lanes[0]


def add_shares(int64_t[::1] loads, const uint16_t[::1] classes, const int64_t[::1] sums, const int64_t[::1] sizes):
    """Adds to each bucket an even share of its class's sum; the first ones take what does not divide.

    If there are fewer loads than buckets, both being powers of two, a bucket's number loses its high bits.
    """
    cdef Py_ssize_t i, count = sums.shape[0]
    cdef uint64_t mask = loads.shape[0] - 1
    if not loads.shape[0] or loads.shape[0] & mask or sizes.shape[0] != count:
        raise ValueError("the loads and the classes do not match")
    cdef int64_t[:, ::1] shares = np.empty((count, 2), np.int64)  # and how many buckets still get one more
    cdef uint64_t* cells = <uint64_t*>&loads[0]  # unsigned, so that wrapping round is defined
    cdef int64_t* share
    with nogil:
        for i in range(count):
            shares[i, 0], shares[i, 1] = sums[i] // max(sizes[i], 1), sums[i] % max(sizes[i], 1)
        for i in range(classes.shape[0]):
            if classes[i] >= count:
                raise ValueError("a bucket has no class")
            share = &shares[classes[i], 0]
            cells[i & mask] += <uint64_t>share[0] + (share[1] > 0)
            share[1] -= 1


def shortened_sample(const uint64_t[::1] hashes, const int64_t[::1] weights, int bucket_bits, int fraction_bits,
                     uint64_t end_code):
    """The hashes with codes below `end_code`, shortened and sorted by bucket and code, and their summed weights."""
    cdef Py_ssize_t i, kept = 0, distinct = 0, count = hashes.shape[0]
    check_bits(bucket_bits, fraction_bits)
    if weights.shape[0] != count or count >> 32:
        raise ValueError("the hashes and weights do not match")
    cdef uint64_t[:, ::1] scratch = np.empty((2, 2 * count), np.uint64)
    cdef NamedWeight* keys = <NamedWeight*>&scratch[0, 0]
    cdef uint64_t code, rest, name, previous = ~0ULL, total = 0, bucket_mask = (1ULL << bucket_bits) - 1
    cdef int above_bucket = BUCKET_SHIFT + bucket_bits
    short_hashes, sums = np.empty(count, np.uint64), np.empty(count, np.int64)
    cdef uint64_t[::1] out_hashes = short_hashes
    cdef int64_t[::1] out_sums = sums
    with nogil:
        for i in range(count):
            code = to_code(hashes[i] >> above_bucket, fraction_bits)
            keys[kept] = NamedWeight((hashes[i] >> BUCKET_SHIFT & bucket_mask) << CODE_BITS | code, weights[i])
            kept += code < end_code
        keys = sorted_by_name(keys, <NamedWeight*>&scratch[1, 0], kept, bucket_bits + CODE_BITS)
        for i in range(kept):
            name = keys[i].name
            total = keys[i].weight + (total if name == previous else 0)
            distinct += name != previous
            rest, previous = from_code(name & ((1 << CODE_BITS) - 1), fraction_bits), name
            out_hashes[distinct - 1] = rest << above_bucket | name >> CODE_BITS << BUCKET_SHIFT
            out_sums[distinct - 1] = <int64_t>total
    return short_hashes[:distinct], sums[:distinct]


cdef NamedWeight* sorted_by_name(NamedWeight* keys, NamedWeight* spare, Py_ssize_t count, int bits) noexcept nogil:
    """A radix sort, which ends in either array."""
    cdef uint32_t starts[1 << DIGIT_BITS]
    cdef uint32_t start
    cdef uint64_t digit, mask = (1 << DIGIT_BITS) - 1
    cdef Py_ssize_t i
    cdef int shift = 0
    while shift < bits:
        memset(starts, 0, sizeof(starts))
        for i in range(count):
            starts[keys[i].name >> shift & mask] += 1
        start = 0
        for i in range(1 << DIGIT_BITS):
            starts[i], start = start, start + starts[i]
        for i in range(count):
            digit = keys[i].name >> shift & mask
            spare[starts[digit]] = keys[i]
            starts[digit] += 1
        keys, spare, shift = spare, keys, shift + DIGIT_BITS
    return keys


def stored_hashes(const uint64_t[::1] hashes, int bucket_bits, int fraction_bits, uint64_t end_code):
    """For short hashes in order: the steps from bucket to bucket, and how far each code is below `end_code`."""
    cdef Py_ssize_t i
    cdef uint64_t bucket, previous = 0
    check_bits(bucket_bits, fraction_bits)
    columns = np.empty((2, hashes.shape[0]), np.uint64)
    cdef uint64_t[:, ::1] out = columns
    for i in range(hashes.shape[0]):
        bucket = hashes[i] >> BUCKET_SHIFT & ((1ULL << bucket_bits) - 1)
        out[0, i], previous = bucket - previous, bucket
        out[1, i] = end_code - to_code(hashes[i] >> (BUCKET_SHIFT + bucket_bits), fraction_bits)
    return columns[0], columns[1]


def restored_hashes(const uint64_t[::1] gaps, const uint64_t[::1] depths, int bucket_bits, int fraction_bits,
                    uint64_t end_code):
    """Undoes `stored_hashes`. Gives None if the keys pass the last bucket, or do not rise."""
    cdef Py_ssize_t i
    cdef uint64_t rest, bucket = 0
    cdef bint rises = True
    check_bits(bucket_bits, fraction_bits)
    if depths.shape[0] != gaps.shape[0] or end_code > to_code(~0ULL >> BUCKET_SHIFT, fraction_bits):
        raise ValueError("the gaps, depths and sizes do not match")
    hashes = np.empty(gaps.shape[0], np.uint64)
    cdef uint64_t[::1] out = hashes
    for i in range(gaps.shape[0]):
        bucket += gaps[i]
        rises &= (bucket | gaps[i]) >> bucket_bits == 0
        rises &= (i == 0) | (gaps[i] > 0) | (depths[i] < depths[max(i - 1, 0)])
        rest = from_code(end_code - min(depths[i], end_code), fraction_bits)
        out[i] = rest << (BUCKET_SHIFT + bucket_bits) | bucket << BUCKET_SHIFT
    return hashes if rises else None


cdef check_bits(int bucket_bits, int fraction_bits):
    if not (0 <= bucket_bits < 40 and 0 <= fraction_bits <= 6):
        raise ValueError("a short hash cannot have so many bits")
