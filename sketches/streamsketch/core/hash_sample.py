from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hash_sample import SampleTable
from streamsketch.core._repeats import all_differ
from streamsketch.core.codec import State, StateReader

ALL_HASHES = 2**64 - 1
MAX_SAMPLE_SIZE = 2**28
_FIRST_ROOM, _GROWTH = 256, 32  # so that a short stream does not pay for clearing the whole table
_SURELY_OVER = 1.03  # times the capacity: so many hashes are expected under a limit that is tried first


class HashSample:
    """A uniform sample of the distinct keys: all those whose hash is at most a limit.

    Whenever there are too many, the limit falls by a fixed factor. So the sample depends on the set of keys alone,
    not on their order or how they were split and merged. Only the top `bits` of a hash are kept.
    """

    def __init__(
        self,
        capacity: int,
        shrink: tuple[int, int],
        *,
        weighted: bool = False,
        key_words: int = 0,
        prefix: bytes = b"",
        bits: int = 64,
    ) -> None:
        """The factor is a numerator and a denominator. With each hash goes the sum of its weights, its key, or nothing.

        Keys of four words take less room if both their halves start with the 12 bytes of `prefix`. With a
        prefix, the others too take less if they are like one another.
        """
        self._weighted, self._key_words = weighted, key_words
        self._capacity, self._shrink = capacity, shrink
        self._dropped_bits = 64 - bits
        self._mask = ALL_HASHES >> self._dropped_bits << self._dropped_bits
        self._table = SampleTable(key_words or weighted, key_words > 0, prefix, ALL_HASHES)

    @staticmethod
    @lru_cache(maxsize=64)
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
        return self._table.column(0)

    @property
    def weights(self) -> NDArray[np.int64]:
        return self._table.column(1).view(np.int64)

    def keys(self, places: NDArray[np.integer[Any]], words: slice = slice(None)) -> NDArray[np.uint64]:
        """Some adjacent words of the keys at some places of `hashes`."""
        order = places.argsort()
        rising = self._table.keys(places.take(order).astype(np.intp), *words.indices(self._key_words)[:2])
        keys = np.empty_like(rising)
        keys[order] = rising
        return keys

    def key_hashes(self, words: slice, seed: int) -> NDArray[np.uint64]:
        """The hashes of those words, for all places."""
        return self._table.key_hashes(*words.indices(self._key_words)[:2], seed)

    def candidates(self, hashes: NDArray[np.uint64]) -> NDArray[np.uint32]:
        """The places of the hashes that are within the limit, for a caller that has more to ask of each."""
        return self._table.candidates(hashes, self._mask)

    def add(
        self,
        hashes: NDArray[np.uint64],
        weights: NDArray[np.int64] | None = None,
        keys: NDArray[np.uint64] | None = None,
        key_rows: NDArray[np.uint32] | None = None,
    ) -> None:
        """Add hashes, but none whose weight is zero. With `key_rows`, their keys are at those rows of `keys`."""
        if keys is None and not self._table.size and self._start(hashes, weights):
            return
        done = 0
        while (done := self._add(hashes, weights, keys, key_rows, done)) < len(hashes):
            self._table.lower_limit(self._shrunk(self.limit))

    def overfills(self, hashes: NDArray[np.uint64]) -> bool:
        """A quick test. If it is true, `fill` would not take all of these hashes."""
        too_many = self._capacity + 1
        return len(hashes) >= too_many and self.complete and all_differ(hashes[:too_many], self._mask)

    def fill(self, hashes: NDArray[np.uint64], weights: NDArray[np.int64] | None = None) -> int:
        """Add hashes for as long as that leaves the limit alone, and return how many were taken."""
        if not self._table.size and len(hashes) <= self._capacity and self._start(hashes, weights):
            return len(hashes)
        return self._add(hashes, weights, None, None, 0)

    def merge(self, other: "HashSample") -> None:
        """For samples whose payload is a weight, or nothing."""
        hashes, weights = other.hashes, other.weights if other._weighted else None
        self._table.lower_limit(other.limit)
        self.add(hashes, weights)

    def lower_limit(self, limit: int) -> None:
        """Forget the hashes above `limit`, and take no more of them."""
        self._table.lower_limit(limit)

    def compact(self) -> None:
        """Free what only adding needs, until the next time."""
        self._table.drop_index()

    def widen(self, key_words: int) -> None:
        """Make room for longer keys."""
        if key_words > self._key_words:
            self._key_words = key_words
            self._table.resize(self._table.room, key_words)

    def _shrunk(self, limit: int) -> int:
        return limit * self._shrink[0] // self._shrink[1]

    def _start(self, hashes: NDArray[np.uint64], weights: NDArray[np.int64] | None) -> bool:
        """Tries to fill an empty sample without an index, which works if the hashes that matter do not repeat."""
        limit = self._table.limit
        if len(hashes) <= self._capacity:
            return self._table.start(hashes, self._mask, weights, [limit], self._capacity)
        # Hashes that overfill the sample under some limit would under all higher ones, so those need not be tried.
        while len(hashes) * (self._shrunk(limit) / 2**64) > _SURELY_OVER * self._capacity:
            limit = self._shrunk(limit)
        limits = [limit, limit := self._shrunk(limit), limit := self._shrunk(limit), self._shrunk(limit)]
        return self._table.start(hashes, self._mask, weights, limits, self._capacity)

    def _add(
        self,
        hashes: NDArray[np.uint64],
        weights: NDArray[np.int64] | None,
        keys: NDArray[np.uint64] | None,
        key_rows: NDArray[np.uint32] | None,
        done: int,
    ) -> int:
        table = self._table
        while (done := table.add(hashes, self._mask, weights, keys, key_rows, done)) < len(hashes):
            if table.size == self._capacity:
                break
            room = max(_FIRST_ROOM, table.size * _GROWTH, table.size + len(hashes) - done)
            table.resize(min(room, self._capacity), self._key_words or self._weighted)
        return done

    def state(self) -> State:
        order = (hashes := self.hashes).argsort()
        gaps = hashes.take(order) >> np.uint64(self._dropped_bits)
        gaps[1:] -= gaps[:-1].copy()
        state: State = {"limit": self.limit, "gaps": gaps}
        if self._weighted:
            state["weights"] = self.weights.take(order)
        return state

    def restore(self, state: StateReader) -> None:
        self._table.lower_limit(state.integer("limit", 0, ALL_HASHES))
        gaps = state.array("gaps", np.uint64, (range(self._capacity + 1),))
        weights = state.array("weights", np.int64, gaps.shape, least=1) if self._weighted else None
        self.add(np.cumsum(gaps, dtype=np.uint64) << np.uint64(self._dropped_bits), weights)
        if len(self) != len(gaps):
            raise state.fault("gaps", "has hashes that repeat or are over the limit")
