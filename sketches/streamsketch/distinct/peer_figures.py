"""Answers a spreader sketch's questions from the figures of its listed keys."""

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.keys import KeyBatch
from streamsketch.frequency.heavy_keys import HeavyKeys, RankedKeys

Counts = NDArray[np.int64]


class PeerFigures:
    """How many peers each of some keys has, with bounds, and the most that any other key has. It never changes."""

    __slots__ = ("_latest", "_latest_left_out", "keys", "lower", "unlisted", "upper", "value")

    def __init__(self, keys: KeyBatch, value: Counts, lower: Counts, upper: Counts, unlisted: int) -> None:
        self.keys, self.value, self.lower, self.upper, self.unlisted = keys, value, lower, upper, unlisted
        self._latest: tuple[int, RankedKeys] | None = None  # a count that was asked for, and the answer
        self._latest_left_out: tuple[int, int] | None = None  # likewise, of a count that `top` was not asked for

    def top(self, count: int, above: float) -> list[KeyFigure]:
        """The `count` widest of the keys that certainly have more than `above` peers."""
        if above < 1:
            return self._widest(count).figures(self.keys.type) if len(self.lower) else []
        if not len(self.lower) or self.lower.item(self.lower.argmax()) <= above:  # as for most rules, most times
            return []
        return self._ranked(count, self.value * (self.lower > above)).figures(self.keys.type)

    def left_out(self, count: int) -> int:
        """The most peers that a key has which is not among the `count` widest."""
        if not len(self.lower):
            return self.unlisted
        if (latest := self._latest) and latest[0] == count:
            return latest[1].left_out
        known = self._latest_left_out
        if known is None or known[0] != count:
            known = self._latest_left_out = count, self._most_beyond(max(count, 0))
        return known[1]

    def figure_of(self, key: KeyBatch) -> Figure | None:
        """None if the key is not listed."""
        row = self.keys.row_of(key)
        return None if row is None else Figure(self.value.item(row), self.lower.item(row), self.upper.item(row))

    def _most_beyond(self, count: int) -> int:
        if self.value is not self.upper:
            return self._ranked(count, self._certain_widths()).left_out
        # Among exact counts it does not matter which of those that tie are left out.
        return max(np.sort(self.value).item(-count - 1), self.unlisted) if count < len(self.value) else self.unlisted

    def _certain_widths(self) -> Counts:
        return self.value if self.value is self.lower else self.value * (self.lower > 0)

    def _widest(self, count: int) -> RankedKeys:
        latest = self._latest
        if latest is None or latest[0] != count:
            latest = self._latest = count, self._ranked(count, self._certain_widths())
        return latest[1]

    def _ranked(self, count: int, widths: Counts) -> RankedKeys:
        return HeavyKeys(self.keys, self.lower, self.upper, self.unlisted).ranked(max(count, 0), widths)
