from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hash_sample import SampleTable
from streamsketch.core.codec import State, StateReader

ALL_HASHES = 2**64 - 1
MAX_SAMPLE_SIZE = 2**28
_FIRST_ROOM, _GROWTH = 256, 32  # so that a short stream does not pay for clearing the whole table


class HashSample:
    """A uniform sample of the distinct keys: all those whose hash is at most a limit.

    Whenever there are too many, the limit falls by a fixed factor. So the sample depends on the set of keys alone,
    not on their order or how they were split and merged. Only the top `bits` of a hash are kept.
    """

    def __init__(
        self, capacity: int, shrink: Fraction, *, weighted: bool = False, key_words: int = 0, bits: int = 64
    ) -> None:
        """Each hash has as its payload the sum of its weights, or its key, or nothing."""
        self._capacity, self._shrink = capacity, shrink
        self._dropped_bits = 64 - bits
        self._mask = ALL_HASHES >> self._dropped_bits << self._dropped_bits
        self._table = SampleTable(min(capacity, _FIRST_ROOM), key_words or weighted, key_words > 0, ALL_HASHES)

    @staticmethod
    def memory_bytes(capacity: int, *, weighted: bool = False, key_words: int = 0) -> int:
        slots = 1 << (2 * capacity - 1).bit_length()
        return 8 * capacity * (1 + (key_words or weighted)) + slots * (4 if key_words else 8)

    def __len__(self) -> int:
        return self._table.size

    @property
    def complete(self) -> bool:
        """Whether every key is still in the sample."""
        return self._table.limit == ALL_HASHES

    @property
    def limit(self) -> int:
        return self._table.limit

    @property
    def rate(self) -> float:
        return (self._table.limit + 1) / 2**64

    @property
    def hashes(self) -> NDArray[np.uint64]:
        return self._table.rows[: len(self), 0]

    @property
    def payload(self) -> NDArray[np.uint64]:
        return self._table.rows[: len(self), 1:]

    @property
    def weights(self) -> NDArray[np.int64]:
        """The payload of a sample that was given weights."""
        return self.payload[:, 0].astype(np.int64)

    def candidates(self, hashes: NDArray[np.uint64]) -> NDArray[np.uint32]:
        """The places of the hashes that are within the limit, for a caller that has more to ask of each."""
        return self._table.candidates(hashes, self._mask)

    def add(
        self,
        hashes: NDArray[np.uint64],
        weights: NDArray[np.int64] | None = None,
        keys: NDArray[np.uint64] | None = None,
    ) -> None:
        """Add hashes, but none whose weight is zero."""
        done = 0
        while (done := self._add(hashes, weights, keys, done)) < len(hashes):
            self._table.lower_limit(int(self._table.limit * self._shrink))

    def fill(self, hashes: NDArray[np.uint64], weights: NDArray[np.int64] | None = None) -> int:
        """Add hashes for as long as that leaves the limit alone, and return how many were taken."""
        return self._add(hashes, weights, None, 0)

    def merge(self, other: "HashSample") -> None:
        """For samples whose payload is a weight, or nothing."""
        hashes, weights = other.hashes.copy(), other.weights if other.payload.shape[1] else None
        self._table.lower_limit(other.limit)
        self.add(hashes, weights)

    def widen(self, payload_words: int) -> None:
        """Make room for longer keys."""
        if payload_words > self.payload.shape[1]:
            self._rebuild(len(self._table.rows), payload_words)

    def _add(
        self, hashes: NDArray[np.uint64], weights: NDArray[np.int64] | None, keys: NDArray[np.uint64] | None, done: int
    ) -> int:
        while (done := self._table.add(hashes, self._mask, weights, keys, done)) < len(hashes):
            if len(self) == self._capacity:
                break
            self._rebuild(min(len(self) * _GROWTH, self._capacity), self.payload.shape[1])
        return done

    def _rebuild(self, room: int, payload_words: int) -> None:
        hashes, payload, holds_keys = self.hashes.copy(), self.payload, self._table.holds_keys
        weights = self.weights if payload_words and not holds_keys else None
        self._table = SampleTable(room, payload_words, holds_keys, self.limit)
        self._table.add(hashes, ALL_HASHES, weights, payload if holds_keys else None, 0)

    def state(self) -> State:
        order = np.argsort(self.hashes)
        gaps = np.diff(self.hashes[order] >> np.uint64(self._dropped_bits), prepend=np.uint64(0))
        state: State = {"limit": self.limit, "gaps": gaps}
        if self.payload.shape[1]:
            state["weights"] = self.weights[order]
        return state

    def restore(self, state: StateReader) -> None:
        self._table.lower_limit(state.integer("limit", 0, ALL_HASHES))
        gaps = state.array("gaps", np.uint64, (range(self._capacity + 1),))
        weights = state.array("weights", np.int64, gaps.shape, least=1) if self.payload.shape[1] else None
        self.add(np.cumsum(gaps, dtype=np.uint64) << np.uint64(self._dropped_bits), weights)
        if len(self) != len(gaps):
            raise state.fault("gaps", "has hashes that repeat or are over the limit")
