"""For the exact tables that keep several weights under each key."""

from collections.abc import Iterable, Sequence
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.errors import SketchError
from streamsketch.core.keys import KeyBatch, KeysLike
from streamsketch.core.weights import Weights, checked_total
from streamsketch.frequency._weight_rows import column_totals


def integer_keys(keys: KeysLike) -> NDArray[np.int64] | None:
    """The keys of an update as one contiguous column, or None if they are not integers."""
    if type(keys) is np.ndarray and keys.ndim == 1 and keys.dtype == np.int64 and keys.flags.carray:
        return keys
    batch = KeyBatch.of(keys)
    return np.ascontiguousarray(batch.words[:, 0]).view(np.int64) if batch.type.kind in ("int", "none") else None


def weight_columns(weights: Any, rows: int, columns: int) -> tuple[NDArray[np.int64], list[int]]:
    """The checked weights of an update, with a row for each key, and each column's total."""
    if columns > 1 and type(weights) is np.ndarray and weights.shape == (columns, rows) and weights.dtype == np.int64:
        by_key = np.ascontiguousarray(weights.T)
        return by_key, column_totals(by_key)
    if columns == 1 or weights is None:
        checked = [Weights.of(weights, rows)] * columns
    elif isinstance(weights, Sequence | np.ndarray) and len(weights) == columns:
        checked = [Weights.of(column, rows) for column in weights]
    else:
        raise SketchError(f"expected {columns} columns of weights")
    return np.stack([column.values for column in checked], axis=1), [column.total for column in checked]


def added_totals(totals: list[int], more: Iterable[int]) -> list[int]:
    """The sums of two lists of column totals. Raises SketchError if any would overflow."""
    sums = list(map(add, totals, more))
    checked_total(max(sums, key=abs))
    return sums


def summed_by_key(keys: NDArray[np.int64], weights: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The distinct keys in ascending order, and the sum of the rows of each."""
    if (keys[1:] > keys[:-1]).all():
        return keys, weights
    order = np.argsort(keys, kind="stable")
    starts = run_starts(keys[order])
    return keys[order[starts]], np.add.reduceat(weights[order], starts)


def run_starts(keys: NDArray[np.int64]) -> NDArray[np.intp]:
    """Where each run of equal keys begins, in an array that is not empty."""
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
