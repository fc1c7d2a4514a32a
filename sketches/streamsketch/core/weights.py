from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hashing import sum_weights
from streamsketch.core.errors import SketchError
from streamsketch.core.missing import masked_rows, refuse_missing

MAX_TOTAL = 2**63 - 1
_INT64 = np.dtype(np.int64)

WeightsLike: TypeAlias = "Weights | NDArray[Any] | Sequence[int] | int | None"


class Weights:
    """Checked 64-bit weights: give one batch to several sketches, and it is checked and summed once."""

    __slots__ = ("any_negative", "any_zero", "total", "values")

    def __init__(self, values: NDArray[np.int64]) -> None:
        self.values = values
        self.total, self.any_negative, self.any_zero = sum_weights(values)

    @classmethod
    def of(cls, weights: WeightsLike, count: int) -> "Weights":
        """Convert a weight for each of `count` keys, or one for all of them; None stands for ones.

        A masked weight counts as 0.
        """
        if type(weights) is np.ndarray and is_plain_column(weights, _INT64):
            weights = cls(weights)
        elif not isinstance(weights, Weights):
            values = _whole_numbers(weights if type(weights) is np.ndarray else _as_array(weights))
            weights = cls(np.full(count, values) if values.ndim == 0 else np.require(values, requirements=("C", "A")))
        if len(weights.values) != count:
            raise SketchError(f"there are {count} keys but {len(weights.values)} weights")
        return weights


def is_plain_column(array: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether the compiled loops can read it as it is, which is far quicker to ask than to make sure of."""
    return array.dtype == dtype and array.ndim == 1 and (flags := array.flags).c_contiguous and flags.aligned


def checked_total(total: int) -> int:
    if abs(total) > MAX_TOTAL:
        raise SketchError(f"a total weight of {total} would overflow the 64-bit counters")
    return total


def _as_array(weights: Any) -> NDArray[Any]:
    if weights is None:
        return np.asarray(1)
    if isinstance(weights, Mapping | Set):
        raise SketchError(
            f"weights must be in the order of the keys, not in a {type(weights).__name__}; "
            "a mapping from keys to weights goes in place of the keys"
        )
    if masked_rows(weights) is not None:
        return np.asarray(weights.filled(0))
    if isinstance(weights, Iterable) and not isinstance(weights, Sequence) and not hasattr(weights, "__array__"):
        weights = list(weights)
    try:
        return np.asarray(weights)
    except ValueError:
        raise SketchError("weights must be one column, not rows of different lengths") from None


def _whole_numbers(values: NDArray[Any]) -> NDArray[np.int64]:
    if values.ndim > 1:
        raise SketchError(f"weights must be one column, not an array of shape {values.shape}")
    if np.can_cast(values.dtype, np.int64):
        return values.astype(np.int64, copy=False)
    if values.dtype.kind in "uf" and np.all(np.abs(values) < 2**63) and np.all(values % 1 == 0):
        return values.astype(np.int64)
    refuse_missing(values.flat, "weight")
    for row, value in enumerate(values.flat):
        is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, np.timedelta64)
        if not is_number or not abs(value) < 2**63 or value % 1:
            found = value if is_number else f"of type {type(value).__name__}"
            raise SketchError(f"weights must be whole numbers that fit in 64 bits, but weight {row} is {found}")
    return values.astype(np.int64)
