"""The compiled loops that merge, trim and store a spreader sketch's lists, against plain NumPy."""

import numpy as np
import pytest

from streamsketch.core.intervals import SELECTED_DEVIATIONS
from streamsketch.core.short_floats import rounded_down, to_codes
from streamsketch.distinct._key_choice import mark_largest
from streamsketch.distinct._peer_counts import joined_counts, reported_counts
from streamsketch.distinct._peer_entries import joined_keys
from streamsketch.distinct._peer_room import quotas_within
from streamsketch.distinct._stored_peers import entries_of, gaps_of
from streamsketch.distinct.peer_entries import ALL_RANKS, as_limit
from streamsketch.distinct.peer_lists import PeerCounts

BITS, COINCIDENCE = 11, 0.354 / 2**11
LIMITS = np.array([ALL_RANKS, ALL_RANKS // 16 * 15, ALL_RANKS // 4, ALL_RANKS // 512, 1], np.uint64)


def sampled_peers(sizes, limits):
    return sizes / (1 - np.minimum(np.maximum(sizes - 1, 0) * COINCIDENCE / 2 * (limits < ALL_RANKS), 0.5))


def peer_bounds(sizes, limits, among=0):
    peers, rates, margin = sampled_peers(sizes, limits), limits / ALL_RANKS, SELECTED_DEVIATIONS / 2
    doubt, found = (peers - sizes) / 10 + 2 * np.sqrt(peers - sizes), rates * np.maximum(1 - among * COINCIDENCE, 0.1)
    lower = np.maximum(np.sqrt(np.maximum(peers - doubt, 0)) - margin * np.sqrt(1 - rates), 0) ** 2 / rates
    upper = (np.sqrt(peers + doubt + 1 - found) + margin * np.sqrt(1 - found)) ** 2 / found
    return np.maximum(np.floor(lower), sizes), np.where(rates < 1, np.ceil(upper) + 2, sizes)


def some_counts(rng, keys):
    counted = rng.zipf(1.4, keys) % 3000 * rng.choice([0, 1, 1, 1.0625], keys)
    lower = np.floor(counted * rng.choice([1, 0.5], keys))
    return np.array([counted, lower, np.ceil(counted) + rng.choice([0, 9], keys), rng.choice([0, 0, 30], keys)])


@pytest.mark.parametrize("rates", [(1, 1), (0.25, 0.25), (1, 0.3)])
def test_counts_are_joined(rates):
    rng, keys = np.random.default_rng(1), 3000
    counts, limits = np.array([some_counts(rng, keys), some_counts(rng, keys)]), rng.choice(LIMITS, keys)
    own = np.ceil(counts[:, 0] * rng.random((2, keys)) * (limits / ALL_RANKS)).astype(np.int64)
    sizes = np.vstack([own.max(axis=0) + rng.integers(0, own.min(axis=0) + 1), own])
    whole = as_limit(int(rates[0] * ALL_RANKS)) if rates[0] == rates[1] < 1 else 0

    first, second = (zip(*counts[side], own[side], [rates[side]] * keys, strict=True) for side in range(2))
    small, large = np.array([sorted(parts) for parts in zip(first, second, strict=True)]).transpose(1, 2, 0)
    in_either, in_large, in_small = (sampled_peers(size, limits) for size in (sizes[0], large[4], small[4]))
    with np.errstate(divide="ignore"):
        chance = -np.expm1(np.log1p(-np.minimum(limits / ALL_RANKS / small[5], 1)) * np.maximum(small[0] * small[5], 1))
    counted = large[0] + small[0] * (in_either - in_large) / np.maximum(in_small, 1) / chance
    counted = np.where(limits == ALL_RANKS, sizes[0], np.round(counted * 16) / 16)
    (least, most), new = peer_bounds(sizes[0], limits), peer_bounds(sizes[0] - large[4], limits, in_large)
    least, most = np.maximum(least, large[1] + new[0] * (large[3] == 0)), np.minimum(most, large[2] + new[1])
    unsplit = PeerCounts.of_sample(np.round(counted * rates[0]).astype(np.int64), rates[0])
    least = np.where(limits == whole, np.minimum(unsplit.lower, least), least)
    most = np.where(limits == whole, unsplit.upper, most)
    missed, both = large[3] + small[3], large[2] + small[2]
    lower = np.minimum(np.maximum.reduce([least, large[1], small[1]]), both + missed)

    found = joined_counts(counts, np.array(rates, float), sizes, limits, BITS, whole)
    np.testing.assert_allclose(found, [counted, lower, np.minimum(most, both), missed], rtol=1e-12)


def some_lists(rng, keys):
    limits = rng.choice(LIMITS, keys)
    ranks = [rng.integers(0, limit, rng.zipf(1.5) % 200, np.uint64) for limit in limits]
    ranks = [
        np.unique(rounded_down(own, BITS if limit < ALL_RANKS else 40))
        for own, limit in zip(ranks, limits, strict=True)
    ]
    entries = np.array([key << 40 | rank for key, own in enumerate(ranks) for rank in own.tolist()], np.uint64)
    return ranks, entries, np.array([len(own) for own in ranks], np.int64), limits


@pytest.mark.parametrize("floor", [0, ALL_RANKS // 64, ALL_RANKS])
def test_the_uniform_sample_speaks_for_keys_that_some_parts_did_not_list(floor):
    rng = np.random.default_rng(2)
    (ranks, entries, sizes, own_limits), counts = some_lists(rng, 800), some_counts(rng, 800)
    value, lower, upper = counts[0], counts[1], counts[2] + counts[3]
    if floor:
        limits = np.minimum(own_limits, floor)
        sampled = np.array([(own < limit).sum() for own, limit in zip(ranks, limits, strict=True)])
        peers, rates, (least, most) = sampled_peers(sampled, limits), limits / ALL_RANKS, peer_bounds(sampled, limits)
        expected, as_wide = np.maximum(value, 1) * rates, (value >= value[:, None]).sum(axis=1)
        surprise = peers * np.log(np.maximum(peers / expected, 1)) - np.maximum(peers - expected, 0)
        is_found = (counts[3] > 0) & (surprise > np.log(as_wide / -np.expm1(-expected) / 0.05))
        assert is_found.any()
        value = np.where(is_found, peers / rates, value)
        lower = np.where(counts[3] > 0, np.maximum(lower, np.minimum(least, upper)), lower)
        upper = np.maximum(np.minimum(upper, most), lower)
    found = reported_counts(counts, entries, sizes, own_limits, BITS, floor)
    assert np.array_equal(found, [np.round(value).clip(lower, upper), lower, upper])


@pytest.mark.parametrize("keys", [0, 1, 300])
def test_entries_become_gaps_and_come_back(keys):
    ranks, entries, sizes, limits = some_lists(np.random.default_rng(keys), keys)
    expected = [], []
    for own, limit in zip(ranks, limits, strict=True):
        steps = np.append(own, limit)
        expected[int(limit < ALL_RANKS)].extend(np.diff(to_codes(steps, BITS) if limit < ALL_RANKS else steps).tolist())
    gaps, short_gaps = gaps_of(entries, sizes, limits, BITS)
    assert (gaps.tolist(), short_gaps.tolist()) == expected
    assert np.array_equal(entries_of(gaps, short_gaps, sizes, limits, BITS), entries)
    if len(entries):
        assert entries_of(gaps + ALL_RANKS, short_gaps + ALL_RANKS, sizes, limits, BITS) is None
        with pytest.raises(ValueError, match="do not fit"):
            gaps_of(entries[1:], sizes, limits, BITS)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("lengths", [(0, 0), (0, 9), (9, 0), (200, 150)])
def test_sorted_keys_are_merged(width, lengths):
    rng = np.random.default_rng(3)
    lists = [sorted({key.tobytes() for key in rng.integers(0, 3, (n, width)) * 255 + 1}) for n in lengths]
    words, rows = joined_keys(*(np.frombuffer(b"".join(own), np.uint64).reshape(-1, width) for own in lists))
    both = sorted({*lists[0], *lists[1]})
    assert [key.tobytes() for key in words] == both
    assert rows.tolist() == [[own.index(key) if key in own else len(own) for key in both] for own in lists]


@pytest.mark.parametrize("count", [0, 1, 100, 399, 1000])
@pytest.mark.parametrize("spread", [1, 4, 2**48])
def test_the_largest_scores_are_marked(count, spread):
    rng = np.random.default_rng(4)
    scores, marks = rng.integers(0, spread, (2, 500)), (rng.random(500) < 0.2).astype(np.uint8)
    expected = marks.copy()
    expected[[row for row in np.lexsort(-scores[::-1]) if not marks[row]][:count]] = 1
    mark_largest(marks, scores, count)
    assert np.array_equal(marks, expected)


@pytest.mark.parametrize("budget", [60, 500, 4000, 10**6])
def test_quotas_nearly_fill_their_budget(budget):
    least, most, shares = np.full(100, 0.5), np.linspace(1, 99, 100), 1 / np.arange(1, 101)
    quotas = quotas_within(least, most, shares, 1e4, budget)
    assert min(budget, most.sum()) * 0.99 <= quotas.sum() <= budget
    scale = (quotas / shares)[quotas > least].max()
    np.testing.assert_allclose(quotas, (shares * scale).clip(least, most))
