"""Levels of sparse-recovery tables, which give a uniform sample of the items whose weights are not zero."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.sparse.cells import CellFormat
from streamsketch.turnstile._levels import TABLE_ROWS, add_entries, peel
from streamsketch.turnstile.entries import Entries

SAMPLING_LEVELS = 24
_FULL_LEVELS = 5  # the later ones matter only to very large streams, and each is a quarter smaller
_SPARE_WIDTH = 256  # makes it unlikely that two items of a small table share all their cells


class Sample(NamedTuple):
    """All the items whose hash starts with at least `depth` zeros, with their exact weights."""

    entries: Entries
    depth: int

    @property
    def complete(self) -> bool:
        return self.depth == 0

    @property
    def rate(self) -> float:
        return 2.0**-self.depth


class Levels:
    """The shape of the tables; the cells are the caller's.

    An item is in the level of its hash's leading zeros. A level is an invertible Bloom lookup table (Goodrich and
    Mitzenmacher) of four rows, which peeling empties while it has at most `capacity` items.
    """

    def __init__(self, capacity: int, count: int, cell_format: CellFormat) -> None:
        self.count, self.format = count, cell_format
        smaller = [max(level + 1 - _FULL_LEVELS, 0) for level in range(count)]
        self._sizes = [TABLE_ROWS * (capacity * 3**steps // 4**steps // 3 + _SPARE_WIDTH) for steps in smaller]
        self.shape = sum(self._sizes), cell_format.words
        self._layout = cell_format.key_bytes, cell_format.columns, cell_format.seed

    def cells_before(self, depth: int) -> int:
        return sum(self._sizes[:depth])

    def add(self, cells: NDArray[np.uint64], entries: Entries) -> None:
        add_entries(cells, np.cumsum([0, *self._sizes]), entries.rows, *self._layout)

    def add_finer(
        self, cells: NDArray[np.uint64], finer: "Levels", their_cells: NDArray[np.uint64], depth: int
    ) -> None:
        """Add the first `depth` levels of tables that are at least as large, and too full to peel.

        Each of their cells goes to the one of ours that covers the start of its range of hashes. Unless our width
        divides theirs, that puts some items in a neighbour of their own cell. Peeling takes an item only out of its
        own cells, and a level counts only if it is left empty. So a misplaced item never gives a wrong sample: it
        keeps its level from being peeled, as it was before, even if deletions later empty the level.
        """
        for level in range(depth):
            ours, theirs = self._rows(cells, level), finer._rows(their_cells, level)
            width, their_width = ours.shape[1], theirs.shape[1]
            edges = -(-np.arange(width + 1) * their_width // width)  # cell i takes theirs from edge i to edge i + 1
            for step in range(int(np.diff(edges).max())):  # sums are modulo a prime, so NumPy cannot add up a run
                places = edges[:-1] + step
                addends = theirs.take(places, axis=1, mode="clip")
                addends[:, places >= edges[1:]] = 0
                self.format.add(ours, addends)

    def _rows(self, cells: NDArray[np.uint64], level: int) -> NDArray[np.uint64]:
        """A view of one level, as [row, place, word]."""
        start = self.cells_before(level)
        return cells[start : start + self._sizes[level]].reshape(TABLE_ROWS, -1, self.format.words)

    def sample(self, cells: NDArray[np.uint64]) -> Sample:
        """Peel the levels from the sparsest, until one is too full."""
        columns = self.format.columns
        found = [np.empty((0, 1 + columns + -(-self.format.key_bytes // 8)), np.uint64)]
        for level in reversed(np.split(cells, np.cumsum(self._sizes[:-1], dtype=np.int64))):
            # A table that can be peeled has a twentieth of its cells empty.
            if np.count_nonzero(level[:, columns]) > 0.985 * len(level):
                break
            left, rows = level.copy(), np.empty((len(level), found[0].shape[1]), np.uint64)
            count = peel(left, rows, *self._layout)
            if left.any():
                break
            found.append(rows[:count])
        return Sample(Entries(np.concatenate(found), columns), self.count + 1 - len(found))
