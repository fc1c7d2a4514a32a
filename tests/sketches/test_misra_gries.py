from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsketch
from streamsketch import KeyBatch, MismatchError, MisraGries, SketchError
from tests.sketches.contract import SketchContract


class TestContract(SketchContract):
    family = MisraGries

    def answer(self, sketch):
        return sketch.top(500), sketch.estimate(7)


def assert_guarantee(sketch, exact, column=0):
    keys = list(exact)
    lower, upper = sketch.heavy_keys(column).bounds(KeyBatch.of(keys))
    truth = np.array([exact[key] for key in keys], np.int64)
    assert ((lower <= truth) & (truth <= upper)).all()
    assert ((upper - lower) * (sketch.capacity + 1) <= truth.sum()).all()


updates = st.lists(st.tuples(st.integers(0, 60), st.integers(0, 9), st.integers(0, 2000)), max_size=300)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(updates, min_size=1, max_size=4), st.integers(1, 6), st.booleans())
def test_bounds_always_hold_through_merges_and_compaction(parts, capacity, compact):
    merged, exact = MisraGries(capacity, columns=2), [Counter(), Counter()]
    for number, part in enumerate(parts):
        keys, packets, octets = np.array(part, np.int64).reshape(-1, 3).T
        sketch = merged if number % 2 else MisraGries(capacity, columns=2)
        sketch.update(keys, (packets, octets))
        if compact:
            sketch.compact()
        if sketch is not merged:
            merged.merge(streamsketch.from_bytes(sketch.to_bytes()))
        for key, *weights in part:
            for column, weight in enumerate(weights):
                exact[column][key] += weight
    for column in (0, 1):
        assert_guarantee(merged, exact[column], column)


@pytest.mark.parametrize("step", [1, 7, 1500])
@pytest.mark.parametrize("capacity", [8, 150, 400])
def test_how_the_stream_is_split_into_batches_does_not_matter(step, capacity):
    rng = np.random.default_rng(1)
    keys, weights = rng.zipf(1.1, 6000), rng.integers(1, 1500, 6000)
    whole, split = MisraGries(capacity, columns=2), MisraGries(capacity, columns=2)
    whole.update(keys, (None, weights))
    for start in range(0, len(keys), step):
        split.update(keys[start : start + step], (None, weights[start : start + step]))
    assert split.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("step", [1, 7, 1500])
def test_nor_does_it_matter_when_updates_have_no_weight(step):
    rng = np.random.default_rng(1)
    keys, weights = rng.zipf(1.1, 6000), rng.integers(0, 2, (2, 6000))
    whole, split = MisraGries(100, columns=2), MisraGries(100, columns=2)
    whole.update(keys, tuple(weights))
    for start in range(0, len(keys), step):
        split.update(keys[start : start + step], tuple(weights[:, start : start + step]))
    assert split.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("width", [8, 16, 24, 40, 56])
@pytest.mark.parametrize("capacity", [20, 300, 2500])
def test_bounds_hold_on_long_streams_that_follow_a_merge(width, capacity):
    rng = np.random.default_rng(capacity)
    numbers, weights = rng.zipf(1.1, 90_000) % 50_000, rng.integers(0, 1500, 90_000)
    words = np.ones((len(numbers), width // 8), np.uint64)
    words[np.arange(len(numbers)), numbers % words.shape[1]] = numbers + 2  # any one word may tell two keys apart
    keys, exact = words.view(f"V{width}")[:, 0], Counter()
    sketch, other = MisraGries(capacity), MisraGries(capacity)
    sketch.update(keys[:1001], weights[:1001])
    other.update(keys[1001:3000], weights[1001:3000])
    sketch.merge(other).update(keys[3000:], weights[3000:])
    for key, weight in zip(keys.tolist(), weights.tolist(), strict=True):
        exact[key] += weight
    assert_guarantee(sketch, exact)


def test_keys_with_equal_hashes_stay_apart():
    keys = np.random.default_rng(2).zipf(1.3, 50_000) % 5000
    batch = KeyBatch.of(keys)
    batch.hashes(0)[:] = 42
    sketch = MisraGries(50)
    sketch.update(batch)
    assert_guarantee(sketch, Counter(keys.tolist()))


def test_a_steady_heavy_key_stays_all_but_exact_in_a_flood():
    keys = np.random.default_rng(3).integers(10, 2**40, 2_000_000)
    keys[::1500] = 7
    sketch = MisraGries(2048)
    sketch.update(keys)
    key, value, lower, upper = sketch.top(1)[0]
    assert key == 7
    assert 1334 - 5 <= value == lower <= 1334 <= upper <= 1334 + 5


@pytest.mark.parametrize(
    "keys",
    [
        ["a", "naïve", "a", "a key that is longer than the others", ""],
        [b"\x0a\0\0\0", b"\x0a\0\0\1", b"\x0a\0\0\0"],
        [-5, 3, -5],
        [2**64 - 1, 0, 0],
    ],
)
def test_keys_come_back_as_they_were_given(keys):
    sketch = MisraGries()
    for key in keys:
        sketch.update([key])
    assert {row.key: row.value for row in streamsketch.from_bytes(sketch.to_bytes()).top()} == Counter(keys)


def test_fixed_width_arrays_and_bytes_are_the_same_keys():
    octets = np.array([[10, 0, 0, 0], [10, 0, 0, 0], [10, 0, 0, 1]], np.uint8)
    sketch = MisraGries()
    sketch.update(octets)
    sketch.update(octets.view("V4")[:, 0])
    assert sketch.top(1) == [(b"\x0a\0\0\0", 4, 4, 4)]
    assert sketch.estimate(b"\x0a\0\0\1").value == 2


@pytest.mark.parametrize(
    ("keys", "weights", "message"),
    [
        ([1.5], None, "all integers"),
        (np.ones(3), None, "float64"),
        ([1, "a"], None, "all integers"),
        ([2**64], None, "64 bits"),
        ([1, 2], [1], "2 keys but 1 weights"),
        ([1], [0.5], "whole numbers"),
        ([1, 2], [2**62, 2**62], "overflow"),
        ([b"x" * 1025], None, "limit of 1024"),
    ],
)
def test_a_bad_update_is_refused_and_changes_nothing(keys, weights, message):
    sketch = MisraGries()
    with pytest.raises(SketchError, match=message):
        sketch.update(keys, weights)
    assert sketch.to_bytes() == MisraGries().to_bytes()


def test_keys_of_two_kinds_do_not_mix():
    sketch = MisraGries()
    sketch.update([1])
    with pytest.raises(MismatchError, match="key type"):
        sketch.update(["1"])
