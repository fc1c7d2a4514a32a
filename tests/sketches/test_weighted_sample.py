"""WeightedSample against exact sums."""

from functools import partial

import numpy as np
import pytest

from streamsketch import KeyBatch, MismatchError, SketchError, WeightedSample
from streamsketch.core.keys import KeyType
from streamsketch.sampling._thinning import chances_to_stay, draw, draw_order
from streamsketch.sampling._variances import bounded, spreads_of, variances_of
from tests.sketches.contract import SketchContract


class TestContract(SketchContract):
    family = WeightedSample

    def answer(self, sketch):
        return sketch.top(300), sketch.estimate(5), sketch.subset_sum(lambda key: key % 2)


def stream(seed, count=20_000):
    """Zipf keys, among which the odd ones have small packets."""
    rng = np.random.default_rng(seed)
    keys = rng.zipf(1.2, count) % 50_000
    return keys, np.where(keys % 2, 60, rng.integers(500, 1500, count))


def sampled(keys, sizes, seed, pieces=1, size=128):
    samples = [WeightedSample(size, columns=2, seed=seed) for _ in range(pieces)]
    for number, sample in enumerate(samples):
        sample.update(keys[number::pieces], (sizes[number::pieces], None), labels=[f"sensor {number}"])
        sample.compact()
    for sample in samples[1:]:
        samples[0].merge(WeightedSample.from_bytes(sample.to_bytes()))
    samples[0].compact()
    return samples[0]


def filled(keys, sizes, seed, size=128, is_grouped=False):
    distinct, numbers = np.unique(keys, return_inverse=True)
    sample = WeightedSample(size, columns=2, seed=seed)
    groups = np.arange(len(distinct), dtype=np.uint32) // 2 if is_grouped else None
    sample.update_distinct(distinct, (np.bincount(numbers, sizes), np.bincount(numbers)), groups=groups)
    return sample


@pytest.mark.parametrize(
    ("make", "trials"),
    [(sampled, 200), (partial(sampled, pieces=8), 100), (filled, 200), (partial(filled, is_grouped=True), 200)],
)
def test_sums_have_no_bias_and_their_bounds_hold(make, trials):
    keys, sizes = stream(0)
    subsets = [
        lambda k: k % 2 == 1,
        lambda k: k % 7 == 3,
        lambda k: k % 100 == 42,
        lambda k: k > 40_000,
        lambda k: k == 9,
    ]
    truths = np.array([[sizes[has(keys)].sum(), has(keys).sum()] for has in subsets])
    figures = []
    for seed in range(trials):
        rows = make(keys, sizes, seed).rows()
        figures.append([[rows.chosen(has(rows.keys.words[:, 0])).sum(column) for column in (0, 1)] for has in subsets])
    values, lower, upper = np.moveaxis(np.array(figures), -1, 0)
    assert (abs(values.mean(axis=0) - truths) <= 4 * values.std(axis=0) / np.sqrt(len(values))).all()
    assert ((lower <= truths) & (truths <= upper)).mean(axis=0).min() >= 0.98
    assert ((upper - lower)[:, 0, 1] < truths[0, 1]).all()  # or any width would pass


def test_it_is_exact_up_to_four_times_its_size_and_then_keeps_its_size():
    sample = WeightedSample(100)
    sample.update(np.arange(400).repeat(3), 7)
    assert sample.is_exact
    assert sample.estimate(5) == (21, 21, 21)
    assert sample.estimate(999) == (0, 0, 0)
    sample.update(np.arange(400, 100_000))
    assert len(sample) <= 400
    sample.compact()
    assert (len(sample), sample.is_exact, sample.totals) == (100, False, (108_000,))


def test_a_heavy_key_stays_exact_and_a_missed_one_gets_an_upper_bound():
    sample = WeightedSample(64)
    sample.update([0], [10**6])
    sample.update(np.arange(100_000) % 2 * np.arange(100_000), 10)
    sample.compact()
    assert sample.top(1)[0][:3] == (0, 1_500_000, 1_500_000)
    missed = next(key for key in range(1, 1000, 2) if not sample.estimate(key).value)
    assert 10 < sample.estimate(missed).upper < sample.totals[0] / 20


def test_batches_and_the_order_of_a_merge_change_nothing():
    keys, sizes = stream(1)
    whole, cut = WeightedSample(64), WeightedSample(64)
    whole.update(keys, sizes)
    for start in range(0, len(keys), 777):
        cut.update(keys[start : start + 777], sizes[start : start + 777])
    assert cut.to_bytes() == whole.to_bytes()
    other = WeightedSample(64)
    other.update(*stream(2))
    assert whole.copy().merge(other.copy()).to_bytes() == other.copy().merge(whole.copy()).to_bytes()


def test_equal_streams_with_other_labels_are_sampled_independently():
    kept = []
    for label in "ab":
        sample = WeightedSample(64)
        sample.update(np.arange(5000), labels=[label])
        sample.compact()
        kept.append({figure.key for figure in sample.top(64)})
    assert len(kept[0] & kept[1]) < 10


def test_labels_keep_rows_apart_and_survive_merging():
    first, second = WeightedSample(), WeightedSample()
    first.update(["x", "x", "y"], [1, 2, 4], labels=["one", "unused", "two"], label_numbers=np.array([0, 2, 2]))
    second.update(["x"], [8], labels=["two"])
    rows = WeightedSample.from_bytes(first.merge(second).to_bytes()).rows()
    assert rows.labels == ["one", "two"]
    assert [rows.chosen(rows.label_numbers == number).sum().value for number in (0, 1)] == [1, 14]
    assert first.top() == [("x", 11, 11, 11), ("y", 4, 4, 4)]


def test_wrong_arguments_change_nothing():
    sample = WeightedSample(8, columns=2)
    sample.update([1], ([2**62], [1]))
    before = sample.to_bytes()
    with pytest.raises(SketchError, match="tuple of 2"):
        sample.update([1], [1])
    with pytest.raises(SketchError, match="label_numbers"):
        sample.update([1], labels=["a"], label_numbers=np.array([1]))
    with pytest.raises(SketchError, match="overflow"):
        sample.update([2], ([2**62], [1]))
    with pytest.raises(MismatchError, match="key type"):
        sample.update(["text"])
    assert sample.to_bytes() == before


def test_the_draw_gives_each_row_its_chance_and_a_fixed_number():
    chances = np.array([0.1, 1, 0.9, 0.5, 0.25, 0.75, 0.3, 0.2])
    draws, order = np.zeros((20_000, len(chances)), np.uint8), np.array([2, 0, 1, 7, 3, 4, 6, 5], np.uint64)
    for salt, chosen in enumerate(draws):
        chosen[order[draw(chances, order, salt)]] = 1
    assert set(draws.sum(axis=1)) == {4}
    assert draws.mean(axis=0) == pytest.approx(chances, abs=0.015)


@pytest.mark.parametrize("count", [0, 1, 100, 101, 400])
def test_distinct_keys_give_what_updating_and_compacting_do_while_the_table_would_not_overflow(count):
    rng = np.random.default_rng(count)
    keys, weights = rng.permutation(count) // 2, (rng.integers(0, 1500, count), rng.integers(0, 3, count))
    weights[0][:5] = weights[1][:5] = 0
    numbers = np.zeros(count, np.uint32)
    numbers[np.unique(keys, return_index=True)[1]] = 2  # so each key comes once with each of two labels
    at_once, updated = WeightedSample(100, columns=2), WeightedSample(100, columns=2)
    at_once.update_distinct(keys, weights, labels=["a", "unused", "b"], label_numbers=numbers)
    updated.update(keys, weights, labels=["a", "unused", "b"], label_numbers=numbers)
    updated.compact()
    assert at_once.to_bytes() == updated.to_bytes()
    for sample in (at_once, updated):
        sample.update(np.arange(50), labels=["b"])
    assert at_once.to_bytes() == updated.to_bytes()


def test_distinct_keys_leave_no_more_rows_than_can_be_loaded_and_join_those_held():
    sample = WeightedSample(10)
    sample.update_distinct(np.arange(1000), rows=500)
    assert len(WeightedSample.from_bytes(sample.to_bytes())) == sample.most_rows == 40
    for _ in range(2):
        sample.update_distinct([5000], [10**6])
    assert (len(sample), sample.estimate(5000).value, sample.totals) == (10, 2 * 10**6, (2_001_000,))


def test_updates_find_their_rows_after_merging_compacting_and_relabelling():
    sample, other = WeightedSample(), WeightedSample()
    sample.update([1, 2], labels=["a"])
    sample.relabel(["b", "c"], np.array([0, 1], np.uint32))
    other.update([3], labels=["b"])
    sample.merge(other).update([1, 3], labels=["b"])
    sample.compact()
    sample.update([2], labels=["c"])
    assert sample.rows().weights.tolist() == [[2, 2, 2]]
    sample.update([2], labels=["b"])
    sample.relabel(["d"])
    assert sample.rows().weights.tolist() == [[2, 3, 2]]


@pytest.mark.parametrize("columns", [1, 2, 4])
@pytest.mark.parametrize("wanted", [1, 30, 999])
def test_chances_follow_the_largest_share_and_add_up(columns, wanted):
    weights = np.minimum(np.random.default_rng(wanted).zipf(1.5, (columns, 1000)), 10**9)
    shares = (weights / weights.sum(axis=1, keepdims=True)).max(axis=0)
    ordered = np.sort(shares)[::-1]
    threshold = min(ordered[certain:].sum() / (wanted - certain) for certain in range(wanted))
    chances, found, sums = chances_to_stay(list(weights), wanted)
    assert chances == pytest.approx(np.minimum(shares / threshold, 1), rel=1e-6)
    assert chances.sum() == pytest.approx(wanted)
    assert (found, sums) == (pytest.approx(threshold, rel=1e-6), weights.sum(axis=1).tolist())


@pytest.mark.parametrize(("count", "beginnings"), [(1, 1), (1000, 3), (1000, 20), (70_000, 100)])
@pytest.mark.parametrize("width", [1, 3, 6])
def test_rows_meet_in_the_order_of_their_hashes_with_like_keys_side_by_side(count, beginnings, width):
    rng, salts = np.random.default_rng(0), np.array([5 << 50, 9 << 55], np.uint64)
    keys = rng.integers(0, [*(beginnings, beginnings, 1, 1, 1)[: width - 1], 2**60], (count, width), np.uint64)
    labels = rng.integers(0, 2, count, np.uint32)
    hashes = KeyBatch(keys, KeyType()).hashes(7) + salts[labels]
    ranks = KeyBatch(keys[:, : max(width - 1, 1)], KeyType()).hashes(7) << 24 | hashes >> 40
    order, salt = draw_order(keys, labels, salts, 7)
    assert np.array_equal(np.sort(order), np.arange(count))
    assert np.array_equal(ranks[order], np.sort(ranks))
    assert salt == hashes.sum()


@pytest.mark.parametrize("threshold", [0, 1234.5, 2.0**62])
def test_bounds_and_stored_variances_follow_their_formulas(threshold):
    rng, total = np.random.default_rng(1), 2**61
    weights = rng.integers(0, 2**62, (2, 500)) >> rng.integers(0, 63, (2, 500))
    variances = np.square(weights * rng.choice([0, 1e-4, 0.3, 2], weights.shape) * rng.random(weights.shape))
    spreads = np.rint(255 * np.sqrt(np.minimum(np.sqrt(variances) / np.maximum(weights, 1), 1))).astype(np.uint8)
    assert np.array_equal(spreads_of(weights, variances), spreads)
    assert np.array_equal(variances_of(weights, spreads), np.square(np.square(spreads / 255) * weights))
    values, missed = np.minimum(weights[0], total), 9 * threshold / 2
    below = np.minimum(np.ceil(3 * np.sqrt(variances[0])), 2.0**62).astype(np.int64)
    above = np.minimum(np.ceil(missed + np.sqrt(9 * variances[0] + missed**2)), 2.0**62).astype(np.int64)
    wanted = values, np.maximum(values - below, values > 0), values + np.minimum(above, total - values)
    assert np.allclose(bounded(weights[0], variances[0], total, threshold, 3), wanted, rtol=1e-15, atol=0)


def test_the_draw_keeps_the_sum_of_each_given_group_close():
    groups = np.random.default_rng(0).permutation(10_000).astype(np.uint32) // 500
    groups[groups == 19] = 2**32 - 1
    sample = WeightedSample(200)
    with pytest.raises(SketchError, match="groups must be an array of 10000"):
        sample.update_distinct(np.arange(10_000), groups=groups[1:])
    sample.update_distinct(np.arange(10_000), groups=groups)
    _, counts = np.unique(groups[sample.rows().keys.words[:, 0]], return_counts=True)
    assert (len(counts), len(sample), sample.totals) == (20, 200, (10_000,))
    assert set(counts) <= {9, 10, 11}


@pytest.mark.parametrize(("count", "size"), [(0, 8), (1, 8), (3000, 4000), (3000, 500)])
@pytest.mark.parametrize("width", [1, 3, 4])
def test_the_heaviest_sums_are_those_of_grouping_and_sorting(count, size, width):
    rng, sample = np.random.default_rng(count), WeightedSample(size, columns=2)
    sample.update(np.arange(count), (rng.zipf(1.5, count) % 10**6, rng.integers(0, 2, count)))
    sample.compact()
    rows = sample.rows()
    words = rng.integers(0, 5, (len(sample), width), np.uint64) * 255
    marks = rng.integers(0, 4, len(sample), np.uint8)
    groups = rows._replace(keys=KeyBatch(words, KeyType("bytes"))).chosen(marks > 0).by_key()
    for most in (0, 3, 10**30):
        for column, (keys, figures, unlisted) in enumerate(rows.heaviest(most, words, marks)):
            values, lower, upper = groups.figures(column)
            order = sorted(np.flatnonzero(values), key=lambda row: (-values[row], groups.keys.words[row].tobytes()))
            shown = np.array(order[:most], np.intp)
            assert np.array_equal(keys, groups.keys.words[shown])
            assert figures == (values[shown].tolist(), lower[shown].tolist(), upper[shown].tolist())
            assert unlisted == np.delete(upper, shown).max(initial=groups.most_missed(column))


def test_the_bounds_of_the_heaviest_sums_do_not_depend_on_the_order_of_the_rows():
    """Storing a sample reorders its rows. With such weights, the last bit of a sum of variances moves a bound."""
    rng, sample = np.random.default_rng(0), WeightedSample(512)
    sample.update_distinct(np.arange(5000), rng.integers(0, 2**49, 5000))
    loaded = WeightedSample.from_bytes(sample.to_bytes())
    lists = [rows.heaviest(20, rows.keys.words % np.uint64(20))[0] for rows in (sample.rows(), loaded.rows())]
    assert lists[0][1:] == lists[1][1:]
