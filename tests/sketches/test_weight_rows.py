"""The compiled loops of the exact tables, beside plain Python."""

import numpy as np
import pytest

from streamsketch.frequency._weight_rows import (
    added_rows,
    are_plain_columns,
    column_peaks,
    column_totals,
    ranked_weights,
)


def plain_sum(*tables):
    sums = {}
    for keys, rows in tables:
        for key, row in zip(keys.tolist(), rows, strict=True):
            sums[key] = sums.get(key, 0) + row
    return [(key, row.tolist()) for key, row in sorted(sums.items()) if row.any()]


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_rows_add_up_by_key_and_those_that_cancel_go(columns, is_sorted):
    random = np.random.default_rng(columns)
    extremes = np.array([-(2**63), 2**63 - 1])
    table = np.empty(0, np.int64), np.empty((0, columns), np.int64)
    for count in [0, 1, *random.integers(0, 40, 200)]:
        keys = random.choice(np.append(np.arange(-8, 8), extremes), count)
        new = np.sort(keys) if is_sorted else keys, random.integers(-1, 2, (count, columns))
        wanted, table = plain_sum(table, new), added_rows(*table, *new)
        assert list(zip(*(part.tolist() for part in table), strict=True)) == wanted


def test_rows_that_do_not_match_their_keys_are_refused():
    keys, rows = np.arange(3), np.ones((3, 2), np.int64)
    for wrong in (rows[:2], np.ones((3, 1), np.int64)):
        with pytest.raises(ValueError, match="do not match"):
            added_rows(keys, rows, keys, wrong)


def test_only_contiguous_native_integers_are_plain():
    column = np.arange(4)
    assert are_plain_columns(column, column)
    unaligned = np.zeros(33, np.uint8)[1:].view(np.int64)
    others = column[:3], np.arange(8)[::2], column[:, None], column.tolist(), np.ma.array(column), unaligned
    for other in (*others, *map(column.astype, (">i8", "u8", "i4", "f8", "m8[s]", object))):
        assert not are_plain_columns(column, other)


@pytest.mark.parametrize("weights", [[], [5], [3, -2, 9, -7, 3]])
@pytest.mark.parametrize("zeros", [0, 3])
def test_ranks_count_the_zeros_in_their_place(weights, zeros):
    ordered = sorted(weights + [0] * zeros) or [0]
    ranks = [-1, *np.arange(len(ordered)) + 0.5, len(ordered), 100]
    assert ranked_weights(np.array(weights, np.int64), zeros, ranks) == [ordered[0], *ordered, *ordered[-1:] * 2]


def test_peaks_are_at_least_zero():
    assert column_peaks(np.array([[1, -4], [7, -2], [3, -9]])) == [7, 0]


def test_totals_are_exact_beyond_64_bits():
    rows = np.array([[2**63 - 1, -(2**63), 5, -1]] * 3)
    assert column_totals(rows) == [3 * (2**63 - 1), -3 * 2**63, 15, -3]
    assert column_totals(rows[:0]) == [0] * 4
