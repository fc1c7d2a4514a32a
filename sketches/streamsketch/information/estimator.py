"""Shannon entropy from hashed buckets, a sample of the keys, and the heavy keys.

Hashing keys into buckets F loses exactly the entropy within each bucket, so for key weights f that sum to m,

    H = H(F) + sum over keys of f/m * log2(F[bucket(key)] / f).

H(F) is known. The heavy keys' terms are added as they are, and the others' are estimated from the sample. A key
of middling weight would have a large term that is seldom sampled, but it shows in F. So a guess at log2(F / f) is
taken off each term, and added back for the whole bucket, which leaves the sum as it was and its variance smaller.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.figure import Figure
from streamsketch.core.intervals import DEVIATIONS
from streamsketch.frequency.misra_gries import HeavyKeys
from streamsketch.information._terms import Terms, expected_squares
from streamsketch.information._weight_tally import tally_entropy, tally_place, tally_weights

HASH_BITS = 40  # of a key's hash, from the top: enough to tell keys apart, and smaller in a snapshot
BUCKET_SHIFT = 64 - HASH_BITS
_OUTLIER = 1.5  # deviations above the median bucket
# For evenly loaded buckets: the error that merging rounded loads may add, and what rounding may add to their entropy.
_ROUNDING_BITS, _EVENING_BITS = 0.008, 0.05


class KeySample(NamedTuple):
    """The hashes and exact weights of the keys that were sampled, each with probability `rate`."""

    hashes: NDArray[np.uint64]
    weights: NDArray[np.int64]
    rate: float
    fraction_bits: int | None = None  # that its hashes keep, if they are short and so in order; see rounding.py
    hidden: float = 0  # keys that were added to another with the same short hash, for each one that is listed


def exact_entropy(weights: NDArray[np.int64]) -> float:
    return tally_entropy(tally_weights(np.ascontiguousarray(weights, np.int64)))


def folded_buckets(buckets: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    """The loads that `count` buckets would have had. Both numbers are powers of two, so a hash only loses high bits."""
    return np.asarray(buckets.reshape(-1, count).sum(axis=0), np.int64)


def estimate_entropy(
    buckets: NDArray[np.int64], sample: KeySample, heavy: HeavyKeys | None, seed: int, distinct: Figure | None
) -> Figure:
    tally, is_rounded = tally_weights(buckets), sample.fraction_bits is not None
    heaviest_unknown = tally.item(0, -1)
    if not heaviest_unknown:
        return Figure.exact(0.0)
    median, limit = _usual_load(tally, len(buckets), is_rounded)
    terms = Terms(buckets, tally, median, limit, *_in_order(sample, len(buckets)), sample.fraction_bits)
    if heavy is not None:
        heaviest_unknown = terms.add_heavy(heavy.keys.hashes(seed), heavy.lower, heavy.upper, heavy.unlisted)
    terms.add_sample()
    total, (rest, variance) = terms.total, _scaled_sum(terms, sample, distinct)

    # The sample's own variance cannot show a large term that it happened to miss, so allow for one.
    variance_above = variance + (heaviest_unknown / total / sample.rate) ** 2 * (1 - sample.rate)
    # The largest terms are those of keys that share a bucket with a far heavier one. They are rare, so a sample
    # often has too few of them. The loads tell how many to expect.
    variance_above += max(expected_squares(terms) - terms.crowded_squares, 0) * (1 - sample.rate) / sample.rate**2
    # And a sample that came out low also understates its variance, as in Wilson's interval.
    skew = DEVIATIONS**2 * variance / max(rest, math.sqrt(variance)) if variance else 0
    certain = tally_entropy(tally)
    value = certain + terms.guessed + terms.known + rest
    least = value + terms.known_less - DEVIATIONS * math.sqrt(variance)
    most = value + terms.known_more + DEVIATIONS * math.sqrt(variance_above) + skew
    ceiling = max(math.log2(total), certain)
    if is_rounded:
        evenness = certain / math.log2(len(buckets))
        least, most = least - _ROUNDING_BITS * evenness, most + _ROUNDING_BITS * evenness
        certain, ceiling = certain - _EVENING_BITS * evenness, math.log2(total)
    return Figure(*(min(max(bound, certain), ceiling) for bound in (value, least, most)))


def _usual_load(tally: NDArray[np.int64], buckets: int, is_rounded: bool) -> tuple[int, float]:
    """The median load, and the load above which a bucket stands out."""
    low, median = tally_place(tally, buckets // 6), tally_place(tally, buckets // 2)
    deviation = max(median - low, 1)
    if is_rounded and deviation == 1:  # both are of one class, and the next class should not stand out
        deviation = max(median // 2, 1)
    return median, median + _OUTLIER * deviation


def _in_order(sample: KeySample, buckets: int) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """The hashes and weights, by bucket and then by hash."""
    if sample.fraction_bits is not None:
        return sample.hashes, sample.weights
    order = np.lexsort((sample.hashes, sample.hashes >> np.uint64(BUCKET_SHIFT) & np.uint64(buckets - 1)))
    return sample.hashes[order], sample.weights[order]


def _scaled_sum(terms: Terms, sample: KeySample, distinct: Figure | None) -> tuple[float, float]:
    """The sum over all keys that the sampled terms stand for, and its variance."""
    rate, count = sample.rate, terms.sampled_keys
    by_rate = terms.sampled / rate, terms.sampled_squares * (1 - rate) / rate**2
    if distinct is None or count < 30 or distinct.value <= terms.known_keys:
        return by_rate
    # Knowing the number of keys removes the luck in the size of the sample, which dominates in a flood.
    keys, mean = distinct.value - terms.known_keys, terms.sampled / count / (1 + sample.hidden)
    spread = max(terms.sampled_squares / count - (terms.sampled / count) ** 2, 0)
    count_deviation = (distinct.upper - distinct.lower) / (2 * DEVIATIONS)
    variance = keys**2 * spread / count * (1 - rate) + (mean * count_deviation) ** 2
    return (keys * mean, variance) if variance < by_rate[1] else by_rate
