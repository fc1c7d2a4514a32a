"""The compiled selections and joins of heavy keys, against slow and obvious ones."""

from collections import Counter

import numpy as np
import pytest

from streamsketch import EntropySketch, KeyBatch, MisraGries, SketchError
from streamsketch.core.keys import KeyType, byte_order
from streamsketch.frequency._changes import largest_changes
from streamsketch.frequency.heavy_keys import HeavyKeys, listing_of
from streamsketch.frequency.misra_gries import ranked_listings
from tests.sketches.test_misra_gries import assert_guarantee


def wide_keys(numbers, width):
    """A distinct key for each number, which any one of its words may tell from another."""
    words = np.ones((len(numbers), width), np.uint64)
    words[np.arange(len(numbers)), numbers % width] = numbers + 2
    return KeyBatch(words, KeyType("bytes", 8 * width))


def names(keys):
    return [row.tobytes() for row in keys.words]


def by_key(heavy):
    columns = (heavy.estimates().tolist(), heavy.lower.tolist(), heavy.upper.tolist())
    return dict(zip(names(heavy.keys), zip(*columns, strict=True), strict=True))


def random_listing(rng, size, width, spread):
    lower = rng.zipf(1.4, size) % spread
    upper = lower + rng.integers(0, 3, size) * rng.integers(0, 4)
    return HeavyKeys(wide_keys(rng.permutation(2 * size)[:size], width), lower, upper, int(rng.integers(4)))


def ranked(figures, count, size):
    """The first `count` of those that have a size."""
    return sorted((row for row in figures if size(row)), key=lambda row: (-size(row), row[0]))[:count]


@pytest.mark.parametrize("width", [1, 2, 3, 5])
@pytest.mark.parametrize("count", [0, 1, 12, 13, 14, 200, 9000])
def test_keys_sort_as_their_bytes_do(width, count):
    rng = np.random.default_rng(count)
    for values, changing in ((256, 1.0), (2, 0.3), (256, 0.05), (1, 1.0)):
        octets = rng.integers(0, values, (count, 8 * width)) * (rng.random((count, 8 * width)) < changing)
        keys = KeyBatch.of(octets.astype(np.uint8))
        assert byte_order(keys.words).tolist() == sorted(range(count), key=names(keys).__getitem__)


@pytest.mark.parametrize("seed", range(40))
def test_lists_and_changes_are_those_of_a_full_sort(seed):
    rng = np.random.default_rng(seed)
    width, spread = rng.choice([1, 2, 3, 5]), rng.choice([3, 50, 2**62])
    old, new = (random_listing(rng, rng.choice([0, 1, 30, 400]), width, spread) for _ in range(2))
    before, after = by_key(old), by_key(new)
    changes = []
    for key in before | after:
        was, now = before.get(key, (0, 0, old.unlisted)), after.get(key, (0, 0, new.unlisted))
        changes.append((key, now[0] - was[0], now[1] - was[2], now[2] - was[1]))
    for count in (0, 1, 10, 2**70):
        top = ranked([(key, *figure) for key, figure in after.items()], count, lambda row: row[1])
        others = after.keys() - {row[0] for row in top}
        assert new.listed(count) == (top, max([new.unlisted, *(after[key][2] for key in others)]))
        top = ranked(changes, count, lambda row: abs(row[1]) * (row[2] > 0 or row[3] < 0))
        bounds = [max(-row[2], row[3]) for row in set(changes) - set(top)]
        for words, *columns, left_out in largest_changes((listing_of(old),) * 2, (listing_of(new),) * 2, count):
            assert list(zip(new.keys.type.decode(words), *columns, strict=True)) == top
            assert left_out == max([old.unlisted, new.unlisted, *bounds])
    expected = [after.get(key, (0, 0, new.unlisted))[1:] for key in names(old.keys)]
    assert list(zip(*new.bounds(old.keys), strict=True)) == expected


def test_changes_need_keys_of_one_width_unless_a_side_has_none():
    empty, short, long = MisraGries(), MisraGries(), MisraGries()
    short.update({"a": 5})
    long.update({"a key of several words": 7})
    ((words, *rest),) = largest_changes(ranked_listings(long), ranked_listings(empty), 2)
    assert (KeyType("str").decode(words), *rest) == (["a key of several words"], [-7], [-7], [-7], 0)
    with pytest.raises(ValueError, match="do not match"):
        largest_changes(ranked_listings(long), ranked_listings(short), 2)


def test_short_distinct_keys_join_longer_ones():
    sketch = MisraGries(key_bytes=16)
    sketch.update_distinct({"a": 5})
    sketch.update({"a": 1, "a key of several words": 7})
    sketch.update_distinct({"a": 2})
    assert sketch.top() == [("a", 8, 8, 8), ("a key of several words", 7, 7, 7)]


@pytest.mark.parametrize("capacity", [[1], True, 1.0])
def test_a_capacity_that_is_no_whole_number_is_refused_after_one_that_is(capacity):
    MisraGries(1)
    with pytest.raises(SketchError, match="capacity must be a whole number"):
        MisraGries(capacity)


@pytest.mark.parametrize("capacity", [1, 40, 1500])
@pytest.mark.parametrize("count", [0, 40, 41, 7000])
@pytest.mark.parametrize("order", ["random", "ascending", "same hashes"])
def test_distinct_keys_are_trimmed_to_the_heaviest_of_each_column(capacity, count, order):
    rng = np.random.default_rng(count)
    keys, weights = wide_keys(np.arange(count), 2), (rng.zipf(1.3, count) % 10**9, rng.integers(1, 4, count))
    if order == "ascending":
        weights[0].sort()
    if order == "same hashes":
        keys.hashes(0)[:] = 42
    sketch, kept = MisraGries(capacity, columns=2), set()
    sketch.update_distinct(keys, weights)
    for column in weights:
        kept.update(np.lexsort((keys.hashes(0), keys.hashes(0) % 2**24, -column))[:capacity].tolist())
    for number, column in enumerate(weights):
        heavy = sketch.heavy_keys(number)
        assert by_key(heavy) == {name: (column[row],) * 3 for row, name in enumerate(names(keys)) if row in kept}
        assert heavy.unlisted == np.delete(column, list(kept)).max(initial=0)


def test_distinct_keys_give_the_sketch_that_updates_give_while_those_are_exact():
    rng = np.random.default_rng(0)
    keys, weights = rng.permutation(250), (rng.integers(0, 5, 250), rng.integers(0, 5, 250))
    direct, streamed = MisraGries(100, columns=2), MisraGries(100, columns=2)
    direct.update_distinct(keys, weights)
    streamed.update(keys, weights)
    streamed.compact()
    assert direct.to_bytes() == streamed.to_bytes()


def test_bounds_hold_when_distinct_batches_and_updates_take_turns():
    rng, sketch, exact = np.random.default_rng(1), MisraGries(30), Counter()
    for turn in range(12):
        counts = Counter((rng.zipf(1.2, 900) % 500).tolist())
        (sketch.update if turn % 3 == 1 else sketch.update_distinct)(counts)
        exact += counts
        assert_guarantee(sketch, exact)
    with pytest.raises(SketchError, match="negative"):
        sketch.update_distinct([1], [-1])


def test_no_answer_can_change_the_sketch():
    sketch = MisraGries()
    sketch.update_distinct({1: 5})
    sketch.heavy_keys().lower[0] = 0
    with pytest.raises(ValueError, match="read-only"):
        sketch.heavy_keys(copy=False).lower[0] = 0
    assert sketch.estimate(1) == (5, 5, 5)


@pytest.mark.parametrize("seed", range(5))
def test_the_keys_that_win_ties_do_not_bias_the_entropy_that_they_help_with(seed):
    keys = np.arange(40_000)
    heavy, sketch = MisraGries(2000, seed=seed), EntropySketch(4096, 8192, heavy_keys=0, seed=seed)
    heavy.update_distinct(keys)
    sketch.update(keys)
    figure = sketch.estimate(heavy=heavy.heavy_keys())
    assert figure.lower <= np.log2(len(keys)) <= figure.upper
    assert figure.value == pytest.approx(np.log2(len(keys)), rel=0.01)
