import numpy as np
import pytest

from streamsketch import BJKST, FormatError, HyperLogLog
from streamsketch.core import codec
from streamsketch.distinct._likelihood import likeliest_load
from streamsketch.distinct._registers import join_registers, raise_registers
from tests.sketches.contract import SketchContract


class TestBJKSTContract(SketchContract):
    family = BJKST

    def make(self, seed=0):
        return BJKST(64, seed=seed)

    def answer(self, sketch):
        return sketch.estimate()


class TestSparseHyperLogLogContract(TestBJKSTContract):
    family = HyperLogLog

    def make(self, seed=0):
        return HyperLogLog(seed=seed)

    def test_a_smaller_error_costs_more_memory(self):
        assert HyperLogLog.for_error(0.005).memory_bytes > HyperLogLog.for_error(0.02).memory_bytes


class TestDenseHyperLogLogContract(TestSparseHyperLogLogContract):
    def make(self, seed=0):
        return HyperLogLog(8, exact_keys=16, seed=seed)


@pytest.mark.parametrize("family", [BJKST, HyperLogLog])
class TestDistinctCount:
    def test_exact_up_to_1024_keys_and_weightless_keys_do_not_count(self, family):
        sketch = family()
        sketch.update(np.arange(5000) % 1024)
        sketch.update([9999], [0])
        assert sketch.estimate() == (1024, 1024, 1024)

    @pytest.mark.parametrize("count", [1100, 5000, 20_000, 100_000])
    def test_the_error_and_the_bounds_hold_99_times_in_100(self, family, count):
        figures = []
        for seed in range(300):
            sketch = family.for_error(0.05, seed=seed)
            sketch.update(np.arange(count))
            figures.append(sketch.estimate())
        value, lower, upper = np.array(figures).T
        assert ((lower > count) | (upper < count)).sum() <= 3
        assert (abs(value / count - 1) > 0.05).sum() <= 3
        assert abs(value.mean() / count - 1) < 0.004

    def test_overlapping_parts_merge_into_the_sketch_of_the_whole(self, family):
        whole, merged = family(), family()
        whole.update(np.arange(60_000))
        for start, end in ((0, 500), (300, 900), (800, 40_000), (59_990, 60_000), (30_000, 59_995)):
            part = family()
            part.update(np.arange(start, end))
            merged.merge(part)
        assert merged.to_bytes() == whole.to_bytes()


def register_of(ranks):
    highest = max(ranks, default=0)
    return highest << 2 | (highest - 1 in ranks) << 1 | (highest - 2 in ranks)


def loaded(registers):
    parameters = {"precision": 6, "exact_keys": 1, "seed": 0}
    return HyperLogLog.from_bytes(codec.encode("HyperLogLog", parameters, {"registers": np.array(registers, np.uint8)}))


class TestHyperLogLogRegisters:
    def test_they_hold_the_highest_rank_and_the_two_below_it_however_the_hashes_are_split(self):
        rng = np.random.default_rng(0)
        for highest in range(1, 60):
            ranks, places = rng.integers(max(highest - 5, 1), highest + 1, 200).tolist(), rng.integers(0, 64, 200)
            hashes = np.array([2 ** (64 - rank) & ~63 for rank in ranks], np.uint64) | places.astype(np.uint64)
            whole, first, second = np.zeros((3, 64), np.uint8)
            for registers, part in ((whole, hashes), (first, hashes[:90]), (second, hashes[90:])):
                raise_registers(registers, part)
            join_registers(first, second)
            expected = [register_of(np.compress(places == place, ranks).tolist()) for place in range(64)]
            assert whole.tolist() == first.tolist() == expected

    @pytest.mark.parametrize("precision", [6, 9])
    def test_the_deviation_and_the_bounds_hold_from_the_first_inexact_count_to_100_keys_a_register(self, precision):
        registers, trials = 1 << precision, 1000
        counts = np.array([17, registers // 2, 2 * registers, 10 * registers, 100 * registers])
        batches, figures = np.split(np.arange(counts[-1]), counts[:-1]), []
        for seed in range(trials):
            sketch = HyperLogLog(precision, exact_keys=16, seed=seed)
            for batch in batches:
                sketch.update(batch)
                figures.append(sketch.estimate())
        value, lower, upper = np.reshape(figures, (trials, -1, 3)).transpose(2, 0, 1)
        errors = (value / counts - 1) * registers**0.5
        assert ((lower > counts) | (upper < counts)).mean(axis=0).max() <= 0.01
        # These trials measure a deviation to within 0.017, and a mean to within 0.024.
        assert errors.std(axis=0).max() < 0.81
        assert errors[:, -1].std() > 0.71
        assert abs(errors[:, 1:].mean(axis=0)).max() < 0.08

    def test_any_bytes_that_load_give_a_figure_and_a_rank_that_no_hash_has_is_refused(self):
        for byte in range(240):
            for registers in ([byte] * 64, [byte] + [0] * 63, [byte] + [239] * 63, [byte, 239 - byte] * 32):
                value, lower, upper = loaded(registers).estimate()
                assert 2 <= lower <= value <= upper < 2**65
        with pytest.raises(FormatError, match="registers has values outside 0 to 239"):
            loaded([240] * 64)


def log_likelihood(registers, load):
    """Of registers that have each seen a Poisson number of keys."""
    last, total = 64 - (len(registers).bit_length() - 1), 0.0
    for byte in registers.tolist():
        highest = byte >> 2
        total -= load * 2.0**-highest if highest <= last else 0
        for rank, was_seen in ((highest, 1), (highest - 1, byte & 2), (highest - 2, byte & 1))[:highest]:
            mean = load * 2.0 ** -min(rank, last)
            total += np.log(-np.expm1(-mean)) if was_seen else -mean
    return total


@pytest.mark.parametrize("size", [64, 8192])
@pytest.mark.parametrize(("keys", "shift"), [(1, 0), (300, 0), (50_000, 0), (300, 50)])
def test_no_load_is_likelier_than_the_estimate(size, keys, shift):
    registers = np.zeros(size, np.uint8)
    raise_registers(registers, np.random.default_rng(keys).integers(0, 2**64, keys, np.uint64) >> np.uint64(shift))
    load = likeliest_load(registers)
    assert log_likelihood(registers, load) > max(log_likelihood(registers, load * step) for step in (0.9999, 1.0001))


def test_an_estimate_follows_updates_and_merges():
    sketch, other = HyperLogLog(exact_keys=10), HyperLogLog(exact_keys=10)
    values = [sketch.estimate().value]
    for start, end in ((0, 5), (5, 50), (50, 100)):
        sketch.update(np.arange(start, end))
        values.append(sketch.estimate().value)
    other.update(np.arange(200))
    assert [*values, sketch.merge(other).estimate().value] == pytest.approx([0, 5, 50, 100, 200], abs=2)
