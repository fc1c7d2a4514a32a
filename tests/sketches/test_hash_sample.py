"""The compiled sample, against a dictionary."""

from collections import Counter

import numpy as np
import pytest

from streamsketch import KeyBatch, SpreaderSketch
from streamsketch.core._repeats import all_differ
from streamsketch.core.hash_sample import ALL_HASHES, HashSample
from streamsketch.core.keys import KeyType

PREFIX = bytes(10) + b"\xff\xff"


def pairs_of_addresses(rng, count, hosts):
    """Most start with the prefix in both halves; the others miss it in one bit."""
    lanes = np.tile(np.frombuffer(PREFIX + bytes(4), np.uint32), (count, 2))
    lanes[:, 3], lanes[:, 7] = rng.zipf(1.3, (2, count)) % hosts
    odd = np.flatnonzero(rng.random(count) < 0.2)
    lanes[odd, rng.choice([0, 1, 2, 4, 5, 6], len(odd))] ^= 1
    return KeyBatch(lanes.view(np.uint64), KeyType("bytes", 32))


def limit_for(hashes, capacity):
    limit = ALL_HASHES
    while sum(value <= limit for value in hashes) > capacity:
        limit = limit * 2 // 3
    return limit


@pytest.mark.parametrize("capacity", [1, 4, 64, 300, 9000, 50_000])
@pytest.mark.parametrize("step", [777, 40_000])
class TestAgainstADictionary:
    def stream(self, step):
        rng = np.random.default_rng(step)
        keys, weights = pairs_of_addresses(rng, 40_000, 5000), rng.integers(0, 3, 40_000)
        return keys, weights, [slice(start, start + step) for start in range(0, len(keys), step)]

    def test_weights(self, capacity, step):
        (keys, weights, parts), exact = self.stream(step), Counter()
        sample = HashSample(capacity, (2, 3), weighted=True)
        for rows in parts:
            sample.add(keys.hashes(0)[rows], weights[rows])
            if rows.start % 2:
                sample.compact()
        for value, weight in zip(keys.hashes(0).tolist(), weights.tolist(), strict=True):
            exact[value] += weight
        assert sample.limit == limit_for(+exact, capacity)
        found = sorted(zip(sample.hashes.tolist(), sample.weights.tolist(), strict=True))
        assert found == sorted(item for item in (+exact).items() if item[0] <= sample.limit)

    @pytest.mark.parametrize("prefix", [b"", PREFIX])
    def test_keys(self, capacity, step, prefix):
        keys, weights, parts = self.stream(step)
        sample = HashSample(capacity, (2, 3), key_words=4, prefix=prefix)
        for rows in parts:
            sample.add(keys.hashes(0)[rows], weights[rows], keys.words[rows])
            if rows.start % 2:
                sample.compact()
        exact = dict(zip(keys.hashes(0)[weights > 0].tolist(), keys.words[weights > 0].tolist(), strict=True))
        assert sample.limit == limit_for(exact, capacity)
        stored = sample.keys(np.arange(len(sample)))
        found = sorted(zip(sample.hashes.tolist(), stored.tolist(), strict=True))
        assert found == sorted(item for item in exact.items() if item[0] <= sample.limit)
        places = np.arange(len(sample))[::-1]
        assert np.array_equal(sample.keys(places, slice(2, 4)), stored[places, 2:])
        assert np.array_equal(sample.key_hashes(slice(2, 4), 5), KeyBatch(stored[:, 2:], keys.type).hashes(5))
        assert np.array_equal(sample.candidates(keys.hashes(0)), np.flatnonzero(keys.hashes(0) <= sample.limit))


def test_a_sample_that_is_adopted_counts_as_updates_do_and_is_left_alone():
    pairs = pairs_of_addresses(np.random.default_rng(1), 60_000, 20_000)
    keys, peers = (KeyBatch(pairs.words[:, words], KeyType("bytes", 16)) for words in (slice(2, 4), slice(0, 2)))
    updated, adopting = SpreaderSketch(5000, capacity=100), SpreaderSketch(5000, capacity=100)
    updated.update((keys, peers))
    sample = adopting.new_sample(32, PREFIX)
    sample.add(keys.pair_hashes(peers, 0), keys=pairs.words)
    adopting.adopt_sample(sample, slice(2, 4), keys.type)
    assert adopting.to_bytes() == updated.to_bytes()

    before = sample.hashes
    updated.compact()
    for sketch in (updated, adopting):
        sketch.update((peers, keys))
    assert adopting.to_bytes() == updated.to_bytes()
    assert np.array_equal(sample.hashes, before)


@pytest.mark.parametrize("distinct", [50, 100, 101, 160, 1000, 20_000])
def test_a_first_batch_full_of_repeats_gets_the_limit_of_its_distinct_hashes(distinct):
    hashes = KeyBatch.of(np.arange(20_000) % distinct).hashes(0)
    sample = HashSample(100, (2, 3))
    sample.add(hashes)
    assert sample.limit == limit_for(set(hashes.tolist()), 100)
    assert sorted(sample.hashes.tolist()) == sorted(set(hashes[hashes <= sample.limit].tolist()))


@pytest.mark.parametrize("capacity", [1, 7, 50, 400])
def test_the_widest_keys_are_listed_and_the_next_one_bounds_the_rest(capacity):
    widths = np.random.default_rng(capacity).zipf(1.8, 400) % 200 + 1
    keys = np.repeat(np.arange(400), widths)
    sketch = SpreaderSketch(100_000, capacity=capacity)
    sketch.update((keys, np.arange(len(keys))))
    expected = [*sorted(widths.tolist(), reverse=True), 0]
    assert [figure.value for figure in sketch.top(500)] == expected[:capacity]
    assert all(figure.value == widths[figure.key] for figure in sketch.top(500))
    assert sketch.estimate(1000).upper == expected[capacity]


@pytest.mark.parametrize("alike", [0, 0.5, 1])
def test_keys_without_the_prefix_come_back_however_many_lanes_they_share(alike):
    rng = np.random.default_rng(3)
    words = (rng.integers(0, 2**32, (30_000, 8), np.uint32) * (rng.random((30_000, 8)) >= alike)).view(np.uint64)
    hashes, sample = KeyBatch.of(np.arange(30_000)).hashes(0), HashSample(9000, (2, 3), key_words=4, prefix=PREFIX)
    for rows in np.array_split(np.arange(30_000), [100, 5000, 5001, 20_000]):
        sample.add(hashes[rows], keys=words, key_rows=rows.astype(np.uint32))
    assert np.array_equal(sample.keys(np.arange(len(sample))), words[hashes <= sample.limit])


@pytest.mark.parametrize("count", [2, 9, 100, 20_000])
def test_one_repeated_hash_is_found_among_any_number(count):
    hashes, mask = KeyBatch.of(np.arange(count)).hashes(0), ALL_HASHES << 24 & ALL_HASHES
    assert all_differ(hashes, mask)
    assert all_differ(hashes[:0], mask)
    for row in range(1, count, count // 7 + 1):
        changed = hashes.copy()
        changed[row] = hashes[row // 2] ^ 1
        assert (all_differ(changed, mask), all_differ(changed, ALL_HASHES)) == (False, True)
    assert not all_differ(hashes * 0, mask)
