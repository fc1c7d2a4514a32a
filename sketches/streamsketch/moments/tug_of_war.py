import math
from typing import Any, Self

import numpy as np

from streamsketch.core.codec import State, StateReader
from streamsketch.core.figure import Figure
from streamsketch.core.keys import KeysLike
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import LinearSketch
from streamsketch.core.weights import WeightsLike
from streamsketch.counting.boosting import median, median_of_means_error, median_of_means_shape
from streamsketch.frequency.count_sketch import CountSketch

_RELATIVE_VARIANCE = 2


class TugOfWar(LinearSketch):
    """Alon, Matias and Szegedy's sketch of F_2, the sum of the squares of the keys' weights, in its bucketed form.

    Model: general turnstile. The figure is the median, over `depth` rows, of the sum of a row's squared counters.
    A row is unbiased with variance at most 2·F_2²/`width`, and the bounds hold with probability 1 - `delta`.
    The counters are 64-bit integers, so merging and subtracting lose nothing.

    Departures: a key pulls on one counter in each row, not on all of them (Thorup and Zhang, "Tabulation based
    4-universal hashing with applications to second moment estimation"): the same variance for `depth` additions an
    update. The signs come from one seeded 64-bit hash, not from a family that is proven 4-universal.
    """

    PARAMETERS = ("width", "depth", "delta", "seed")
    _CONVERTIBLE = ("width", "depth", "delta")

    def __init__(self, width: int = 4096, depth: int = 5, *, delta: float = 0.01, seed: int = 0) -> None:
        self.width, self.depth = whole("width", width, 1, 2**128), whole("depth", depth, 1, 255)
        self.delta, self.seed = fraction("delta", delta), hash_seed(seed)
        self._check_memory()
        self._rows = CountSketch(self.width, self.depth, seed=self.seed)

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is a share of F_2; the error of the norm is about half of that."""
        return cls(*median_of_means_shape(_RELATIVE_VARIANCE, epsilon, delta), delta=delta, seed=seed)

    @property
    def memory_bytes(self) -> int:
        return 8 * self.width * self.depth

    @property
    def total(self) -> int:
        """The exact sum of the weights."""
        return self._rows.total

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        self._rows.update(keys, weights)

    def estimate(self) -> Figure:
        """F_2."""
        value = median(np.square(self._rows.counters, dtype=np.float64).sum(axis=1))
        error = median_of_means_error(_RELATIVE_VARIANCE, self.width, self.depth, self.delta)
        return Figure(value, value / (1 + error), value / (1 - error) if error < 1 else math.inf)

    def norm(self) -> Figure:
        """The ℓ2 norm of the keys' weights."""
        return Figure(*map(math.sqrt, self.estimate()))

    def distance(self, other: Self) -> Figure:
        """The ℓ2 distance between two streams. Neither sketch changes."""
        return self.copy().subtract(other).norm()

    def _add(self, other: Self, sign: int) -> None:
        self._rows._add(other._rows, sign)

    def _shared_parameters(self, other: Self) -> dict[str, Any]:
        return self._rows._shared_parameters(other._rows) | {"delta": min(self.delta, other.delta)}

    def _fill_from(self, finer: Self) -> None:
        self._rows._fill_from(finer._rows)

    def _state(self) -> State:
        return self._rows._state()

    def _restore(self, state: StateReader) -> None:
        self._rows._restore(state)
