"""Reads the buckets of TurnstileHeavyHitters, each of which has a sum of all its keys and a sum for each bit."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

cdef uint64_t bit_masks[256][8]  # for a byte, each of its bits as a word of ones or of zeros


cdef void fill_masks() noexcept:
    cdef int byte, bit
    for byte in range(256):
        for bit in range(8):
            bit_masks[byte][bit] = -<uint64_t>(byte >> bit & 1)


fill_masks()


cdef check_homes(const int64_t[::1] homes, Py_ssize_t buckets):
    cdef Py_ssize_t i
    for i in range(homes.shape[0]):
        if not 0 <= homes[i] < buckets:
            raise ValueError("there is no such bucket")


def mean_bits(const int64_t[:, ::1] bits, const int64_t[::1] homes):
    """Each bit's mean over some buckets."""
    cdef Py_ssize_t i, bit, width = bits.shape[1]
    cdef const int64_t* counters
    check_homes(homes, bits.shape[0])
    result = np.zeros(width)
    cdef double[::1] sums = result
    with nogil:
        for i in range(homes.shape[0]):
            counters = &bits[homes[i], 0]
            for bit in range(width):
                sums[bit] += counters[bit]
    return result / homes.shape[0]


def votes(const int64_t[:, ::1] bits, const int64_t[:] buckets, const int64_t[::1] homes, const float[::1] usual):
    """Two codewords for each of some buckets: the bits that have over half its weight, and over `usual` more."""
    cdef Py_ssize_t i, word, bit, words = bits.shape[1] // 64
    cdef const int64_t* counters
    cdef uint64_t plain, corrected
    cdef float half, lead
    if buckets.shape[0] != bits.shape[0] or usual.shape[0] != bits.shape[1]:
        raise ValueError("the buckets and their bits do not match")
    check_homes(homes, bits.shape[0])
    result = np.empty((2, homes.shape[0], words), np.uint64)
    cdef uint64_t[:, :, ::1] codes = result
    with nogil:
        for i in range(homes.shape[0]):
            counters, half = &bits[homes[i], 0], <float>buckets[homes[i]] / 2
            for word in range(words):
                plain = corrected = 0
                for bit in range(64 * word + 63, 64 * word - 1, -1):
                    lead = <float>counters[bit] - half
                    plain = 2 * plain + (lead > 0)
                    corrected = 2 * corrected + (lead > usual[bit])
                codes[0, i, word], codes[1, i, word] = plain, corrected
    return result


def weights_against(
    const int64_t[:, ::1] bits, const int64_t[:] buckets, const int64_t[::1] homes, const uint64_t[:, ::1] codes,
):
    """For each codeword, the weight in its bucket that differs from it, summed over its bits.

    It is -1 if that weight is negative for any bit. The sum can pass 64 bits, so it is a float.
    """
    cdef Py_ssize_t i, byte, bit, length = 8 * codes.shape[1]
    cdef const uint64_t* counters
    cdef const uint64_t* masks
    cdef uint64_t bucket, against
    cdef uint64_t lows[8]
    cdef uint64_t highs[8]
    cdef uint64_t signs[8]
    if buckets.shape[0] != bits.shape[0] or bits.shape[1] != 8 * length or codes.shape[0] != homes.shape[0]:
        raise ValueError("the buckets, their bits and the codewords do not match")
    check_homes(homes, bits.shape[0])
    result = np.empty(homes.shape[0])
    cdef double[::1] sums = result
    with nogil:
        for i in range(homes.shape[0]):
            counters, bucket = <const uint64_t*>&bits[homes[i], 0], buckets[homes[i]]
            for bit in range(8):
                lows[bit] = highs[bit] = signs[bit] = 0
            for byte in range(length):
                masks = bit_masks[codes[i, byte >> 3] >> 8 * (byte & 7) & 255]
                for bit in range(8):  # the bucket less the counter where the bit is set, and else the counter
                    against = (counters[8 * byte + bit] ^ masks[bit]) + ((bucket + 1) & masks[bit])
                    lows[bit] += against & 0xFFFFFFFFULL
                    highs[bit] += against >> 32
                    signs[bit] |= against
            for bit in range(1, 8):
                lows[0] += lows[bit]
                highs[0] += highs[bit]
                signs[0] |= signs[bit]
            sums[i] = -1 if signs[0] >> 63 else highs[0] * 2.0 ** 32 + lows[0]
    return result
