"""Adds up the terms of the formula in estimator.py, over buckets, heavy keys and sampled keys."""

cimport cython
from libc.math cimport log2
from libc.stdint cimport int64_t, uint8_t, uint64_t

from streamsketch.core._hashing cimport leading_zeros, trailing_zeros
from streamsketch.core._short_numbers cimport rounded_down

import numpy as np

cdef enum:
    BUCKET_SHIFT = 24
    SMALL = 2048  # numbers whose logarithm is in a table

cdef double LOGARITHMS[SMALL]


cdef void fill_table() noexcept:
    cdef int number
    for number in range(1, SMALL):
        LOGARITHMS[number] = log2(number)


fill_table()


cdef struct SizeClass:  # the weights between two powers of two
    uint64_t count
    uint64_t total


cdef inline double bits_of(int64_t positive) noexcept nogil:
    return LOGARITHMS[positive] if <uint64_t>positive < SMALL else log2(<double>positive)


cdef inline void count_in_class(SizeClass* classes, int64_t positive, uint64_t times) noexcept nogil:
    classes += 63 - leading_zeros(positive | 1)
    classes.count += times
    classes.total += times * <uint64_t>positive


cdef inline double on_grid(double term) noexcept nogil:
    """Rounded to a multiple of 2^-44. Sums of those are exact, and so the same in whatever order the keys come."""
    return (term + 384.0) - 384.0


@cython.final
cdef class Terms:
    """The sums for `buckets`, whose loads `tally` counts. A load above `limit` stands out from the `median`.

    Give it the heavy keys, if any, and then the sample.
    """

    cdef readonly double total  # of the weights
    cdef readonly double guessed  # what the guesses take off all terms together
    cdef readonly Py_ssize_t known_keys
    cdef readonly double known, known_less, known_more  # the heavy keys' terms, and how far their bounds move them
    cdef readonly Py_ssize_t sampled_keys  # that are not known
    cdef readonly double sampled, sampled_squares
    cdef readonly double crowded_squares  # of those that share a bucket with weight that stands out
    cdef const int64_t[::1] buckets
    cdef const uint64_t[::1] sample_hashes
    cdef const int64_t[::1] sample_weights
    cdef uint8_t[::1] is_known
    cdef int64_t median
    cdef double limit, per_total
    cdef double net_bits[SMALL]  # of each small load that there is: its logarithm, less its guess
    cdef int bucket_bits, fraction_bits
    cdef bint is_rounded
    cdef SizeClass outlier_classes[64]
    cdef SizeClass sampled_classes[64]

    def __cinit__(self, const int64_t[::1] buckets not None, const int64_t[:, :] tally not None, int64_t median,
                  double limit, const uint64_t[::1] hashes not None, const int64_t[::1] weights not None,
                  fraction_bits):
        """The sample is in the order of buckets and then of hashes, which are short if there are `fraction_bits`."""
        cdef Py_ssize_t i, count = buckets.shape[0]
        if not count or count & (count - 1) or count >> 40 or tally.shape[0] != 2 or median < 0:
            raise ValueError("the buckets and their tally do not match")
        if hashes.shape[0] != weights.shape[0]:
            raise ValueError("the sample's hashes and weights do not match")
        self.buckets, self.bucket_bits, self.median, self.limit = buckets, trailing_zeros(count), median, limit
        self.sample_hashes, self.sample_weights = hashes, weights
        self.is_known = np.zeros(hashes.shape[0], np.uint8)
        self.is_rounded = fraction_bits is not None
        self.fraction_bits = min(max(fraction_bits, 0), 63) if self.is_rounded else 63
        for i in range(tally.shape[1]):
            self.total += <double>tally[0, i] * tally[1, i]
            if <uint64_t>tally[0, i] < SMALL:
                self.net_bits[tally[0, i]] = bits_of(tally[0, i]) - self.guess(tally[0, i])
            if self.stands_out(tally[0, i]):
                self.guessed += <double>tally[0, i] * tally[1, i] * self.guess(tally[0, i])
                count_in_class(self.outlier_classes, tally[0, i], tally[1, i])
        self.guessed, self.per_total = self.guessed / self.total, 1 / self.total

    def add_heavy(self, const uint64_t[::1] hashes, const int64_t[:] lower, const int64_t[:] upper, int64_t unlisted):
        """Takes the keys whose bounds are tight as known, and returns the most that any other key weighs."""
        cdef Py_ssize_t i
        cdef uint64_t highest = 0
        cdef int64_t load
        cdef double term, doubt
        if not hashes.shape[0] == lower.shape[0] == upper.shape[0]:
            raise ValueError("the heavy keys and their bounds do not match")
        with nogil:
            for i in range(self.sample_hashes.shape[0]):
                highest = max(highest, self.sample_hashes[i])
            for i in range(hashes.shape[0]):
                if not 0 < lower[i] <= upper[i] or upper[i] - lower[i] > lower[i] // 2:
                    unlisted = max(unlisted, upper[i])
                    continue
                load = self.load_of(hashes[i])
                term = on_grid(self.term(load, lower[i]))
                self.known_keys += 1
                self.known += term
                if upper[i] != lower[i]:
                    doubt = on_grid(self.term(load, upper[i])) - term
                    self.known_less += min(doubt, 0)
                    self.known_more += max(doubt, 0)
                if self.rest_of(hashes[i]) <= self.rest_of(highest):
                    self.mark_known(self.name_of(hashes[i], self.rest_of(hashes[i])))
        return unlisted

    def add_sample(self):
        cdef Py_ssize_t i, keys = 0
        cdef int64_t load, weight
        cdef double term, terms = 0, squares = 0, crowded = 0
        with nogil:
            for i in range(self.sample_hashes.shape[0]):
                load, weight = self.load_of(self.sample_hashes[i]), self.sample_weights[i]
                if self.is_known[i] or weight <= 0:
                    continue
                term = self.term(load, weight)
                keys += 1
                terms += term
                squares += term * term
                crowded += term * term * (<double>load - <double>weight > self.limit)
                count_in_class(self.sampled_classes, weight, 1)
        self.sampled_keys, self.sampled, self.sampled_squares, self.crowded_squares = keys, terms, squares, crowded

    cdef inline int64_t load_of(self, uint64_t key_hash) noexcept nogil:
        return self.buckets[key_hash >> BUCKET_SHIFT & (self.buckets.shape[0] - 1)]

    cdef inline bint stands_out(self, int64_t load) noexcept nogil:
        return (load > self.limit) & (load > self.median)

    cdef inline double guess(self, int64_t load) noexcept nogil:
        """log2(F / f) for a load that stands out, as if its excess were one key; zero for the others."""
        return bits_of(load) - bits_of(load - self.median) if self.stands_out(load) else 0

    cdef inline double term(self, int64_t load, int64_t weight) noexcept nogil:
        cdef double bits
        # A rounded load may be less than one of its keys, which the others of its class make up for.
        if <uint64_t>load < SMALL and (self.is_rounded or load >= weight):
            bits = self.net_bits[load]
        else:
            bits = bits_of(max(load, 1 if self.is_rounded else weight)) - self.guess(load)
        return weight * (bits - bits_of(weight)) * self.per_total

    cdef inline uint64_t rest_of(self, uint64_t key_hash) noexcept nogil:
        """What the sample keeps of a hash besides its bucket."""
        return rounded_down(key_hash >> (BUCKET_SHIFT + self.bucket_bits), self.fraction_bits)

    cdef inline uint64_t name_of(self, uint64_t key_hash, uint64_t rest) noexcept nogil:
        """A number that rises through the sample."""
        return key_hash >> BUCKET_SHIFT << 1 << (63 - self.bucket_bits) | rest

    cdef inline uint64_t sampled_name(self, Py_ssize_t row) noexcept nogil:
        return self.name_of(self.sample_hashes[row], self.sample_hashes[row] >> (BUCKET_SHIFT + self.bucket_bits))

    cdef inline void mark_known(self, uint64_t name) noexcept nogil:
        cdef Py_ssize_t half, first = 0, count = self.sample_hashes.shape[0]
        while count > 1:
            half = count // 2
            first += half * (self.sampled_name(first + half - 1) < name)
            count -= half
        while first < self.sample_hashes.shape[0] and self.sampled_name(first) == name:
            self.is_known[first] = True
            first += 1


def expected_squares(Terms terms not None):
    """What `crowded_squares` would be on average, over all the buckets that each sampled key might have had."""
    cdef double weight, load, bits, squares = 0
    cdef SizeClass own, other
    cdef int i, j
    for i in range(64):
        for j in range(64 if terms.sampled_classes[i].count else 0):
            own, other = terms.sampled_classes[i], terms.outlier_classes[j]
            if other.count:
                weight = <double>own.total / own.count
                load = weight + <double>other.total / other.count
                bits = log2((load - terms.median) / weight)  # log2(load / weight), less the guess for that load
                squares += <double>own.count * other.count * (weight * bits) * (weight * bits)
    return squares / terms.buckets.shape[0] / (terms.total * terms.total)
