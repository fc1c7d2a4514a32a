"""What a sketch of heavy keys knows about one column of weights, and the questions that this answers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._key_index import find_rows
from streamsketch.core.figure import Figure, Key, KeyFigure
from streamsketch.core.keys import KeyBatch, KeyType, widened
from streamsketch.frequency._listing import Listing, estimates_between


class RankedKeys(NamedTuple):
    """The first keys of some order as columns, and a bound that covers all other keys."""

    words: NDArray[np.uint64]
    values: list[int]
    lower: list[int]
    upper: list[int]
    left_out: int

    def figures(self, key_type: KeyType) -> list[KeyFigure]:
        """A figure for each key."""
        return list(map(KeyFigure, key_type.decode(self.words), self.values, self.lower, self.upper))


class HeavyKeys(NamedTuple):
    """Listed keys with the bounds of their weights, and the most that any other key can weigh."""

    keys: KeyBatch
    lower: NDArray[np.int64]
    upper: NDArray[np.int64]
    unlisted: int

    def above(self, weight: float) -> "HeavyKeys":
        """Only the keys that certainly weigh more."""
        rows = (self.lower > weight).nonzero()[0]
        others = self.upper.copy()
        others[rows] = self.unlisted
        unlisted = int(np.maximum.reduce(others, initial=self.unlisted))
        return HeavyKeys(self.keys[rows], self.lower[rows], self.upper[rows], unlisted)

    def estimates(self) -> NDArray[np.int64]:
        """The best guess of each key's weight, between its bounds.

        The gap between the bounds is what the key may have had before it was listed. A key that has had far more
        since then probably did have it, and one that has had little was probably listed on the weight of others. So
        the guess takes as much of the gap as the square of lower / upper.
        """
        if self.lower is self.upper and not self.lower.flags.writeable:
            return self.lower
        return estimates_between(self.lower, self.upper)

    def top(self, count: int, values: NDArray[np.int64] | None = None) -> list[KeyFigure]:
        """The heaviest by their estimates, or by other `values`; ties go to the key whose bytes sort first."""
        return self.listed(count, values)[0]

    def left_out(self, count: int, values: NDArray[np.int64] | None = None) -> int:
        """The most that a key can weigh which `top` does not give for the same arguments."""
        return self.listed(count, values)[1]

    def listed(self, count: int, values: NDArray[np.int64] | None = None) -> tuple[list[KeyFigure], int]:
        """`top` and `left_out`, for the cost of one."""
        if not len(self.lower):
            return [], self.unlisted
        ranked = self.ranked(count, values)
        return ranked.figures(self.keys.type), ranked.left_out

    def ranked(self, count: int, values: NDArray[np.int64] | None = None) -> RankedKeys:
        """`listed`, without an object for each key."""
        return RankedKeys(*listing_of(self, values).heaviest(count))

    def estimate(self, key: Key) -> Figure:
        """A key that is not listed has the value 0."""
        row = int(self._rows_of(KeyBatch.single(key))[0])
        if row < 0:
            return Figure(0, 0, self.unlisted)
        return Figure(int(self.estimates()[row]), int(self.lower[row]), int(self.upper[row]))

    def _rows_of(self, keys: KeyBatch) -> NDArray[np.int64]:
        """Where each of any keys is listed, or -1."""
        self.keys.type.joined(keys.type)
        ours, theirs = widened(self.keys.words, keys.words.shape[1]), widened(keys.words, self.keys.words.shape[1])
        return find_rows(np.ascontiguousarray(ours), np.ascontiguousarray(theirs))

    def bounds(self, keys: KeyBatch) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Lower and upper bounds for any keys, listed or not."""
        rows = self._rows_of(keys)
        return np.concatenate((self.lower, (0,)))[rows], np.concatenate((self.upper, (self.unlisted,)))[rows]

    def spread(self, places: NDArray[np.intp], count: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Lower and upper bounds for `count` keys, among which the listed ones are at `places`."""
        lower, upper = np.zeros(count, np.int64), np.full(count, self.unlisted, np.int64)
        lower[places], upper[places] = self.lower, self.upper
        return lower, upper


def listing_of(heavy: HeavyKeys, values: NDArray[np.int64] | None = None) -> Listing:
    """The keys in the form that compiled loops rank them in, by their estimates or by other `values`."""
    values = np.ascontiguousarray(heavy.estimates() if values is None else values, np.int64)
    lower, upper = np.ascontiguousarray(heavy.lower, np.int64), np.ascontiguousarray(heavy.upper, np.int64)
    return Listing(np.ascontiguousarray(heavy.keys.words), lower, upper, heavy.unlisted, values)
