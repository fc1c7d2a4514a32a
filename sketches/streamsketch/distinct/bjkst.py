import math
from typing import Self

from streamsketch.core.codec import State, StateReader
from streamsketch.core.figure import Figure
from streamsketch.core.hash_sample import MAX_SAMPLE_SIZE, HashSample
from streamsketch.core.intervals import deviations_for, population_bounds
from streamsketch.core.keys import KeyBatch, KeysLike
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import WeightsLike


class BJKST(Sketch):
    """Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan's count of distinct keys (their third algorithm).

    It keeps the hashes with at least z zeros, raises z when they outgrow `capacity`, and answers their number
    times 2^z. Model: insertions. Exact up to `capacity` keys; beyond, the bounds hold with 99% confidence.
    Merging loses nothing. Departures: zeros are counted from the top of the hash, the 64-bit hash also serves as
    the fingerprint, and confidence comes from the size of one bucket, not from a median of several.
    """

    PARAMETERS = ("capacity", "seed")
    _CONVERTIBLE = ("capacity",)

    def __init__(self, capacity: int = 8192, *, seed: int = 0) -> None:
        self.capacity = whole("capacity", capacity, 2)
        self.seed = hash_seed(seed)
        self._check_memory()
        self._bucket = HashSample(whole("capacity", capacity, 2, MAX_SAMPLE_SIZE), (1, 2))

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is relative to the count."""
        return cls(math.ceil(2 * (deviations_for(delta) / fraction("epsilon", epsilon)) ** 2) + 2, seed=seed)

    @property
    def memory_bytes(self) -> int:
        return HashSample.memory_bytes(self.capacity)

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        batch = KeyBatch.of(keys)
        self._bucket.add(batch.hashes(self.seed)[self._present(weights, len(batch))])

    def estimate(self) -> Figure:
        lower, upper = population_bounds(len(self._bucket), self._bucket.rate)
        return Figure(round(len(self._bucket) / self._bucket.rate), int(lower), int(upper))

    def _merge(self, other: Self) -> None:
        self._bucket.merge(other._bucket)

    def _state(self) -> State:
        return self._bucket.state()

    def _restore(self, state: StateReader) -> None:
        self._bucket.restore(state)
