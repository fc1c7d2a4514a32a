"""Answers a spreader sketch's questions from the figures of its listed keys."""

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.keys import KeyBatch, heaviest

Counts = NDArray[np.int64]


class PeerFigures:
    """How many peers each of some keys has, with bounds, and the most that any other key has. It never changes."""

    __slots__ = ("_ranked", "keys", "lower", "unlisted", "upper", "value")

    def __init__(self, keys: KeyBatch, value: Counts, lower: Counts, upper: Counts, unlisted: int) -> None:
        self.keys, self.value, self.lower, self.upper, self.unlisted = keys, value, lower, upper, unlisted
        self._ranked: tuple[int, NDArray[np.intp]] | None = None  # a count, and the rows of so many widest keys

    def top(self, count: int, above: float) -> list[KeyFigure]:
        """The `count` widest of the keys that certainly have more than `above` peers."""
        rows = self._widest(count) if above < 1 else self._widest_above(count, above)
        if not len(rows):
            return []
        keys = self.keys.type.decode(self.keys.words.take(rows, axis=0))
        columns = (column.take(rows).tolist() for column in (self.value, self.lower, self.upper))
        return list(map(KeyFigure, keys, *columns))

    def left_out(self, count: int) -> int:
        """The most peers that a key has which is not among the `count` widest."""
        upper = self.upper.copy()
        upper[self._widest(count)] = 0
        return max(int(upper[upper.argmax()]), self.unlisted) if len(upper) else self.unlisted

    def figure_of(self, key: KeyBatch) -> Figure | None:
        """None if the key is not listed."""
        row = self.keys.row_of(key)
        return None if row is None else Figure(self.value.item(row), self.lower.item(row), self.upper.item(row))

    def _widest(self, count: int) -> NDArray[np.intp]:
        ranked = self._ranked
        if ranked is None or ranked[0] < count:
            ranked = self._ranked = count, self._widest_above(count, 0)
        return ranked[1][: max(count, 0)]

    def _widest_above(self, count: int, above: float) -> NDArray[np.intp]:
        if not len(self.lower) or not self.lower.item(self.lower.argmax()) > above:  # as for most rules, most times
            return np.empty(0, np.intp)
        is_exact = self.value is self.lower
        widths = self.value if is_exact and not above else self.value * (self.lower > above)
        return heaviest(self.keys.words, widths, count)
