"""Answers a spreader sketch's questions from the figures of its listed keys."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.keys import KeyBatch
from streamsketch.frequency._listing import Listing
from streamsketch.frequency.heavy_keys import RankedKeys

if TYPE_CHECKING:
    from streamsketch.frequency._listing import Ranked

Counts = NDArray[np.int64]


class PeerFigures:
    """How many peers each of some keys has, with bounds, and the most that any other key has. It never changes."""

    __slots__ = ("_latest_left_out", "keys", "lower", "unlisted", "upper", "value")

    def __init__(self, keys: KeyBatch, value: Counts, lower: Counts, upper: Counts, unlisted: int) -> None:
        self.keys, self.value, self.lower, self.upper, self.unlisted = keys, value, lower, upper, unlisted
        self._latest_left_out: tuple[int, int] | None = None  # a count that was asked for, and the answer

    def ranked(self, count: int, above: float = 0) -> "Ranked":
        """The columns of `top`, and the most peers that any other key has."""
        widths = self.value if self.value is self.lower and above < 1 else self.value * (self.lower > max(above, 0))
        listing = Listing(self.keys.words, self.lower, self.upper, self.unlisted, widths)
        return listing.heaviest(max(min(count, len(widths)), 0))

    def top(self, count: int, above: float) -> list[KeyFigure]:
        """The `count` widest of the keys that certainly have more than `above` peers."""
        if not len(self.lower) or self.lower.item(self.lower.argmax()) <= above:  # as for most rules, most times
            return []
        return RankedKeys(*self.ranked(count, above)).figures(self.keys.type)

    def left_out(self, count: int) -> int:
        """The most peers that a key has which is not among the `count` widest."""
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
            return self.ranked(count)[4]
        # Among exact counts it does not matter which of those that tie are left out.
        return max(np.sort(self.value).item(-count - 1), self.unlisted) if count < len(self.value) else self.unlisted
