import math
from collections.abc import Sequence
from operator import add, sub
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure
from streamsketch.core.intervals import DEVIATIONS, deviations_for
from streamsketch.core.keys import KeyBatch, KeysLike, KeyType
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import LinearSketch
from streamsketch.core.weights import Weights, WeightsLike, checked_total
from streamsketch.frequency._weight_rows import added_rows, are_plain_columns, column_totals, ranked_weights
from streamsketch.frequency.weight_columns import integer_keys

_EMPTY = np.empty(0, np.int64)


class WeightTable(LinearSketch):
    """The exact weight of each integer key, for the few keys of a histogram or a time series.

    Model: general turnstile. Beyond `capacity` keys it keeps a uniform sample of them, chosen by hash, still with
    exact weights. Merging loses nothing; subtracting loses nothing but cannot bring back keys that sampling left out.
    """

    PARAMETERS = ("capacity", "seed")
    _CONVERTIBLE = ("capacity", "seed")

    # Those of an empty table. The arrays are replaced, and never changed.
    total = 0
    keys = _EMPTY  # ascending, and none with a weight of zero
    weights = _EMPTY
    _halvings = 0

    def __init__(self, capacity: int = 65536, *, seed: int = 0) -> None:
        self.capacity = whole("capacity", capacity, 2)
        self.seed = hash_seed(seed)
        self._check_memory()

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is the error in the rank of a quantile, as a share of the keys."""
        return cls(math.ceil((deviations_for(delta) / fraction("epsilon", epsilon)) ** 2 / 2) + 2, seed=seed)

    @property
    def memory_bytes(self) -> int:
        return 16 * self.capacity

    @property
    def rate(self) -> float:
        """The share of the keys that is kept."""
        return 2.0**-self._halvings

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        if are_plain_columns(keys, weights):
            return self._add_columns(keys, weights)  # type: ignore[arg-type]
        keys, weights = plain_update(keys, weights)
        column = integer_keys(keys)
        if column is None:
            raise SketchError(f"WeightTable takes integer keys, not {KeyBatch.of(keys).type.kind}")
        return self._add_columns(column, Weights.of(weights, len(column)).values)

    def _add_columns(self, keys: NDArray[np.int64], weights: NDArray[np.int64]) -> None:
        self.total = checked_total(self.total + column_totals(weights)[0])
        self._include(keys, weights)

    def weight_quantiles(self, shares: Sequence[float], keys: int = 0) -> list[Figure]:
        """Quantiles of the keys' weights, padded with zeros to `keys` keys. Sampled bounds have 99% confidence."""
        zeros = max(round(keys * self.rate) - len(self.keys), 0)
        count = len(self.keys) + zeros
        ranks = [share * count for share in shares]
        values = lowers = uppers = ranked_weights(self.weights, zeros, ranks)
        if self._halvings:
            margins = [DEVIATIONS * math.sqrt(count * share * (1 - share)) + 1 for share in shares]
            lowers, uppers = (ranked_weights(self.weights, zeros, map(side, ranks, margins)) for side in (sub, add))
        return list(map(Figure, values, lowers, uppers))

    def _include(self, keys: NDArray[np.int64], weights: NDArray[np.int64]) -> None:
        keys, weights = added_rows(self.keys, self.weights, keys, weights)
        if self._halvings or len(keys) > self.capacity:
            hashes = KeyBatch(keys.view(np.uint64).reshape(-1, 1), KeyType("int")).hashes(self.seed)
            while np.count_nonzero(kept := hashes <= (2**64 - 1) >> self._halvings) > self.capacity:
                self._halvings += 1
            keys, weights = keys[kept], weights[kept]
        self.keys, self.weights = keys, weights

    def _add(self, other: Self, sign: int) -> None:
        self.total = checked_total(self.total + sign * other.total)
        self._halvings = max(self._halvings, other._halvings)
        self._include(other.keys, sign * other.weights)

    def _shared_parameters(self, other: Self) -> dict[str, Any]:
        if self._halvings or other._halvings:  # the seed chose which keys were kept
            self._check_equal(other, "seed")
        return super()._shared_parameters(other)

    def _state(self) -> State:
        return {"total": self.total, "halvings": self._halvings, "keys": self.keys, "weights": self.weights}

    def _restore(self, state: StateReader) -> None:
        self.total, self._halvings = state.integer("total"), state.integer("halvings", 0, 64)
        keys = state.array("keys", np.int64, (range(self.capacity + 1),))
        self._include(keys, state.array("weights", np.int64, keys.shape))
