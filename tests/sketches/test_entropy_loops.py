"""The compiled loops of the entropy estimator and its rounding, against plain Python."""

import math
from collections import Counter

import numpy as np
import pytest

from streamsketch import FormatError
from streamsketch.core.codec import StateReader
from streamsketch.information._terms import Terms, expected_squares
from streamsketch.information._weight_tally import tally_place, tally_weights
from streamsketch.information.estimator import exact_entropy
from streamsketch.information.rounding import LoadClasses, ShortSample

SCALES = [1, 40, 2**30]


def some_weights(count, scale, least=0):
    rng = np.random.default_rng([count, scale])
    return rng.zipf(1.5, count) % 5000 * scale - rng.integers(0, scale + 1, count) * (least == 0) + least


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("count", [0, 1, 3000])
def test_weights_are_tallied(count, scale):
    weights = some_weights(count, scale).clip(0)
    tally, total = tally_weights(weights), int(weights.sum())
    assert list(zip(*tally.tolist(), strict=True)) == sorted(Counter(weights.tolist()).items())
    assert [tally_place(tally, place) for place in range(0, count, 97)] == sorted(weights)[::97]
    assert exact_entropy(weights) == pytest.approx(sum(w / total * math.log2(total / w) for w in weights if w))


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("count", [1, 1024])
def test_loads_are_replaced_by_even_shares_of_their_class(count, scale):
    loads = some_weights(count, scale).clip(0)
    factor = np.float32(216 / max(sorted(loads)[count // 2], 1))
    steps, expected = np.ceil(np.cbrt(loads.astype(np.float32) * factor)), np.empty_like(loads)
    for step in set(steps):
        members = np.flatnonzero(steps == step)
        share, left_over = divmod(int(loads[members].sum()), len(members))
        expected[members] = share + (np.arange(len(members)) < left_over)
    classes, folded = LoadClasses.of(loads), np.ones(min(count, 64), np.int64)
    assert np.array_equal(classes.loads(), expected)
    classes.add_to(folded)
    assert np.array_equal(folded, 1 + expected.reshape(-1, len(folded)).sum(axis=0))


def short_name(key_hash, buckets):
    """The bucket, and the bits above it without all but their first six."""
    rest, bucket = divmod(key_hash >> 24, buckets)
    spare = max(rest.bit_length() - 6, 0)
    return bucket, rest >> spare << spare


@pytest.mark.parametrize("buckets", [1, 16, 2**15])
@pytest.mark.parametrize("limit", [2**64 - 2, 2**64 // 5, 2**41])
def test_a_short_sample_adds_up_the_keys_that_it_cannot_tell_apart(buckets, limit):
    hashes, weights = np.random.default_rng(4).integers(0, limit, 2000, np.uint64), some_weights(2000, 1, 1)
    expected = Counter()
    for key_hash, weight in zip(hashes.tolist(), weights.tolist(), strict=True):
        if (name := short_name(key_hash, buckets))[1] < short_name(limit, buckets)[1]:
            expected[name] += weight
    short = ShortSample.of(hashes, weights, limit, buckets)
    rows = [((rest * buckets + bucket) << 24, weight) for (bucket, rest), weight in sorted(expected.items())]
    assert list(zip(short.hashes.tolist(), short.weights.tolist(), strict=True)) == rows


def size_classes(weights):
    lengths = [int(weight).bit_length() for weight in weights]
    return [
        (np.mean([w for w, own in zip(weights, lengths, strict=True) if own == length]), lengths.count(length))
        for length in set(lengths)
    ]


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("is_rounded", [False, True])
def test_the_terms_are_those_of_the_formula(scale, is_rounded):
    hashes, weights = np.random.default_rng(5).integers(0, 2**64, 3000, np.uint64), some_weights(3000, scale, 1)
    loads = np.zeros(512, np.int64)
    np.add.at(loads, hashes >> 24 & 511, weights)
    sample = sorted((h, w) for h, w in zip(hashes.tolist(), weights.tolist(), strict=True) if h < 2**62)
    sample.sort(key=lambda key: key[0] >> 24 & 511)
    sample_hashes, sample_weights = np.array([h for h, _ in sample], np.uint64), np.array([w for _, w in sample])
    if is_rounded:
        loads = LoadClasses.of(loads).loads()
        sample_hashes, sample_weights, *_ = ShortSample.of(sample_hashes, sample_weights, 2**62, 512)
    total, median = int(loads.sum()), int(np.median(loads))
    limit, lower, upper = 1.7 * median, weights[:400] - scale // 2, weights[:400] + np.arange(400) % 3 * scale

    def guess(load):
        return math.log2(load / (load - median)) if load > limit else 0

    def term(key_hash, weight):
        load = loads[key_hash >> 24 & 511]
        return weight * (math.log2(max(load, 1 if is_rounded else weight) / weight) - guess(load)) / total

    def name(key_hash):
        return short_name(key_hash, 512) if is_rounded else key_hash >> 24

    heavy = list(zip(hashes[:400].tolist(), lower.tolist(), upper.tolist(), strict=True))
    known = [(h, low, high) for h, low, high in heavy if high - low <= low // 2]
    names, doubts = {name(h) for h, _, _ in known}, [term(h, high) - term(h, low) for h, low, high in known]
    others = [
        (h, w) for h, w in zip(sample_hashes.tolist(), sample_weights.tolist(), strict=True) if name(h) not in names
    ]
    expected = {
        "guessed": sum(load * guess(load) for load in loads) / total,
        "known_keys": len(known),
        "known": sum(term(h, low) for h, low, _ in known),
        "known_less": sum(min(doubt, 0) for doubt in doubts),
        "known_more": sum(max(doubt, 0) for doubt in doubts),
        "sampled_keys": len(others),
        "sampled": sum(term(*key) for key in others),
        "sampled_squares": sum(term(*key) ** 2 for key in others),
        "crowded_squares": sum(term(h, w) ** 2 for h, w in others if loads[h >> 24 & 511] - w > limit),
    }
    squares = sum(
        keys * places * (own * (math.log2((own + other) / own) - guess(own + other))) ** 2
        for own, keys in size_classes([w for _, w in others])
        for other, places in size_classes(loads[loads > limit])
    )

    terms = Terms(loads, tally_weights(loads), median, limit, sample_hashes, sample_weights, 5 if is_rounded else None)
    assert terms.add_heavy(hashes[:400], lower, upper, 1) == max(key[2] for key in heavy if key not in known)
    terms.add_sample()
    assert {field: getattr(terms, field) for field in expected} == pytest.approx(expected, rel=1e-7, abs=1e-11)
    assert expected_squares(terms) == pytest.approx(squares / 512 / total**2)


@pytest.mark.parametrize("buckets", [1, 2**15])
def test_a_short_sample_is_restored_unless_its_keys_are_out_of_order(buckets):
    hashes = np.random.default_rng(6).integers(0, 2**62, 500, np.uint64)
    short = ShortSample.of(hashes, some_weights(500, 1, 1), 2**62, buckets)
    state = short.state()
    assert state["bucket_gaps"].cumsum().tolist() == [short_name(h, buckets)[0] for h in short.hashes.tolist()]
    assert np.array_equal(ShortSample.restore(StateReader(state), 500, buckets).hashes, short.hashes)
    gaps = state["bucket_gaps"]
    for wrong in ({"bucket_gaps": gaps * 0 + buckets}, {"bucket_gaps": gaps * 0, "depths": gaps * 0 + 1}):
        with pytest.raises(FormatError, match="do not rise"):
            ShortSample.restore(StateReader(state | wrong), 500, buckets)
