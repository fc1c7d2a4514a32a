"""Narrowing a row of counters in which a hash h has the place h × width / 2^64, rounded down."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Counter = TypeVar("Counter", np.int64, np.uint64)


def can_fold(first_width: int, second_width: int) -> bool:
    """Whether each counter of the narrower row covers the hashes of a whole number of counters of the wider."""
    return max(first_width, second_width) % min(first_width, second_width) == 0


def folded(counters: NDArray[Counter], width: int, axis: int) -> NDArray[Counter]:
    """A new array with the counters that rows of `width` would have had: the sums of runs of neighbours."""
    runs = counters.reshape(*counters.shape[:axis], width, -1, *counters.shape[axis + 1 :])
    return np.asarray(runs.sum(axis=axis + 1), counters.dtype)
