"""Each key's count of peers and its bounds: after a merge, and as they are reported.

Counts come as four rows, those of PeerCounts in peer_lists.py. peer_entries.py describes entries, ranks and limits.
"""

from libc.math cimport ceil, expm1, floor, ldexp, log, log1p, rint, sqrt
from libc.stdint cimport int64_t, uint64_t

import numpy as np

from streamsketch.core import intervals

cdef uint64_t ALL_RANKS = 1ULL << 40
cdef double MOST = 2.0**48  # at which counts stop, so that floats hold them exactly
cdef double STEPS = 16  # for each peer: an estimate keeps a fraction, which adds up over many merges
cdef double COINCIDENCE = 0.354  # the chance that two ranks round alike, times 2^bits; from 1/3 to 3/8, by the limit
cdef double FALSE_FINDS = 0.05  # the chance that any key of some width seems by luck to have uncounted peers
cdef double DEVIATIONS = intervals.DEVIATIONS, SELECTED_DEVIATIONS = intervals.SELECTED_DEVIATIONS

MAX_PEERS, COUNT_STEPS = int(MOST), int(STEPS)


cdef struct Part:  # what one side of a merge knows of one key
    double counted, lower, upper, missed
    double size  # of its sample, under the limit of both
    double counted_at  # the rate of the sample that the count was taken from


cdef struct Sampling:  # of one key's peers
    double rate
    double coincidence  # the chance that two of its ranks round alike


cdef struct Bounds:
    double lower, upper


cdef inline double sampled_peers(double size, Sampling sampling) noexcept nogil:
    """How many peers it takes to leave so many different ranks."""
    if size <= 1 or sampling.rate == 1:
        return size
    return size / (1 - min((size - 1) * (sampling.coincidence / 2), 0.5))


cdef inline Bounds peer_bounds(double size, Sampling sampling, double among) noexcept nogil:
    """Bounds on all the peers of which `size` ranks were found, `among` so many other peers that may hide some.

    The margin is wide on both sides, since a bound that one merge finds is handed on to all later ones.
    """
    if sampling.rate == 1:
        return Bounds(size, size)
    cdef double peers = sampled_peers(size, sampling), rate = sampling.rate
    cdef double doubt = (peers - size) / 10 + 2 * sqrt(peers - size) if peers > size else 0
    # As in `population_bounds`, the square root of a count has a deviation that depends only on the rate.
    cdef double low = max(sqrt(max(peers - doubt, 0)) - SELECTED_DEVIATIONS / 2 * sqrt(1 - rate), 0)
    cdef double found = rate * max(1 - among * sampling.coincidence, 0.1)
    cdef double high = sqrt(peers + doubt + 1 - found) + SELECTED_DEVIATIONS / 2 * sqrt(1 - found)
    # At a high rate the few peers that are not found are far from normal, which the 2 allows for.
    return Bounds(max(floor(low * low / rate), size), ceil(high * high / found) + 2)


cdef inline Bounds unsplit_bounds(double sampled, double rate) noexcept nogil:
    """Those of `PeerCounts.of_sample`, for a rate below 1."""
    cdef double deviation = sqrt(1 - rate) / 2
    cdef double low = max(sqrt(sampled) - SELECTED_DEVIATIONS * deviation, 0)
    cdef double high = sqrt(sampled + (1 - rate)) + DEVIATIONS * deviation
    return Bounds(min(max(floor(low * low / rate), sampled), MOST), min(ceil(high * high / rate), MOST))


cdef inline bint is_no_smaller(Part first, Part second) noexcept nogil:
    """Ties go by whatever else differs, so that it does not matter which part is the first."""
    if first.counted != second.counted:
        return first.counted > second.counted
    if first.lower != second.lower:
        return first.lower > second.lower
    if first.upper != second.upper:
        return first.upper > second.upper
    if first.missed != second.missed:
        return first.missed > second.missed
    return first.size > second.size if first.size != second.size else first.counted_at >= second.counted_at


cdef inline Part joined(Part large, Part small, double size, Sampling sampling, bint is_whole) noexcept nogil:
    cdef Part both = large
    cdef double in_large = sampled_peers(large.size, sampling), new = sampled_peers(size, sampling) - in_large
    cdef double kept, chance
    both.missed = min(large.missed + small.missed, MOST)
    if sampling.rate == 1:
        both.counted = size
    else:
        if small.counted and new:
            # The smaller part may have no peer in the sample, and then adds nothing. Dividing by the chance makes up.
            kept = min(sampling.rate / small.counted_at, 1)
            chance = -expm1(log1p(-kept) * max(small.counted * small.counted_at, 1)) if kept < 1 else 1
            both.counted += small.counted * new / max(sampled_peers(small.size, sampling), 1) / chance
        both.counted = rint(both.counted * STEPS) / STEPS
    cdef Bounds unsplit, of_all = peer_bounds(size, sampling, 0)
    cdef Bounds of_new = peer_bounds(size - large.size, sampling, in_large)
    cdef double least = max(of_all.lower, large.lower + (0 if large.missed else of_new.lower))
    cdef double most = min(of_all.upper, large.upper + of_new.upper)
    if is_whole:  # it has kept the whole sample in which it was counted, so it is as if the stream was never split
        unsplit = unsplit_bounds(rint(both.counted * large.counted_at), large.counted_at)
        least, most = min(unsplit.lower, least), unsplit.upper
    both.counted = min(both.counted, MOST)
    both.lower = min(max(least, large.lower, small.lower), large.upper + small.upper + both.missed, MOST)
    both.upper = min(most, large.upper + small.upper, MOST)
    return both


def joined_counts(const double[:, :, ::1] counts, const double[::1] counted_at, const int64_t[:, ::1] sizes,
                  const uint64_t[::1] limits, int bits, uint64_t whole_limit):
    """The larger count of each key, plus as much of the smaller as the samples show to be new.

    So the same peers in both parts leave a count as it was, and different peers add up, however small the sample is.
    `counts` and `counted_at` are those of each part. `sizes` has the entries of each key in the union, in the first
    part and in the second. A key with `whole_limit` still has all the peers that both parts counted.
    """
    cdef Py_ssize_t key, side, keys = limits.shape[0]
    if (counts.shape[0], counts.shape[1], counts.shape[2], counted_at.shape[0]) != (2, 4, keys, 2):
        raise ValueError("each key needs the counts of two parts")
    if (sizes.shape[0], sizes.shape[1]) != (3, keys):
        raise ValueError("each key needs three sizes")
    result = np.empty((4, keys))
    cdef double[:, ::1] out = result
    cdef Part parts[2]
    cdef Part both
    cdef Sampling sampling = Sampling(1, ldexp(COINCIDENCE, -bits))
    with nogil:
        for key in range(keys):
            for side in range(2):
                parts[side] = Part(
                    counts[side, 0, key], counts[side, 1, key], counts[side, 2, key], counts[side, 3, key],
                    sizes[1 + side, key], counted_at[side],
                )
            side, sampling.rate = is_no_smaller(parts[0], parts[1]), <double><int64_t>limits[key] / ALL_RANKS
            both = joined(parts[1 - side], parts[side], sizes[0, key], sampling, limits[key] == whole_limit)
            out[0, key], out[1, key], out[2, key], out[3, key] = both.counted, both.lower, both.upper, both.missed
    return result


def reported_counts(const double[:, ::1] counts, const uint64_t[::1] entries, const int64_t[::1] sizes,
                    const uint64_t[::1] limits, int bits, uint64_t uniform_below):
    """Three rows: each key's value, lower bound and upper bound. Ranks under `uniform_below` are a uniform sample.

    Where some parts did not list a key, only that sample speaks for all of them.
    """
    cdef Py_ssize_t key, size, start = 0, keys = limits.shape[0]
    if (counts.shape[0], counts.shape[1], sizes.shape[0]) != (4, keys, keys):
        raise ValueError("each key needs its counts and a size")
    result = np.empty((3, keys), np.int64)
    cdef int64_t[:, ::1] out = result
    cdef const double[::1] ordered = np.sort(counts[0]) if uniform_below else None
    cdef Sampling sampling = Sampling(1, ldexp(COINCIDENCE, -bits))
    cdef double value, lower, upper, peers
    cdef uint64_t limit
    cdef Bounds bounds
    with nogil:
        for key in range(keys):
            value, lower, upper = counts[0, key], counts[1, key], counts[2, key] + counts[3, key]
            if not 0 <= sizes[key] <= entries.shape[0] - start:
                raise ValueError("the sizes do not fit the entries")
            if uniform_below:
                limit, size = min(limits[key], uniform_below), 0
                while size < sizes[key] and entries[start + size] & (ALL_RANKS - 1) < limit:
                    size += 1
                sampling.rate = <double><int64_t>limit / ALL_RANKS
                bounds = peer_bounds(size, sampling, 0)
                if counts[3, key] > 0:
                    peers = sampled_peers(size, sampling)
                    if is_beyond_luck(peers, value, sampling.rate, &ordered[0], keys):
                        value = peers / sampling.rate
                    lower = max(lower, min(bounds.lower, upper))
                upper = min(upper, bounds.upper)
            upper = max(upper, lower)
            out[0, key] = <int64_t>min(max(rint(value), lower), upper)
            out[1, key], out[2, key] = <int64_t>lower, <int64_t>upper
            start += sizes[key]
    return result


cdef inline bint is_beyond_luck(double sampled, double counted, double rate, const double* ordered,
                                Py_ssize_t keys) noexcept nogil:
    """Whether a key has more pairs in the uniform sample than its counted peers explain. `ordered` has all counts.

    The more keys there are of its width, listed or not, the luckier the luckiest of them is.
    """
    cdef double expected = max(counted, 1) * rate
    if sampled <= max(expected, 1):  # one pair is never enough
        return False
    cdef Py_ssize_t half, narrower = 0, left = keys
    while left > 1:
        half = left // 2
        narrower += half * (ordered[narrower + half - 1] < counted)
        left -= half
    cdef double surprise = sampled * log(sampled / expected) - (sampled - expected)  # Chernoff's
    return surprise > log((keys - narrower) / -expm1(-expected) / FALSE_FINDS)
