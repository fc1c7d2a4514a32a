"""The rows that a WeightedSample holds: as the compiled loop fills them, and as callers read them."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.figure import Figure
from streamsketch.core.intervals import DEVIATIONS, power_of_two_above
from streamsketch.core.keys import KeyBatch, widened
from streamsketch.sampling._heaviest_sums import heaviest_sums
from streamsketch.sampling._variances import bounded
from streamsketch.sampling._weighted_rows import admit, index_rows, insert, mark_rows

_SMALL_INDEX = 1 << 15  # slots; up to here an index stays in the cache, and a sparser one is quicker

# Some keys; their estimates, lower bounds and upper bounds; and the most that any other key can weigh.
ListedSums: TypeAlias = tuple[NDArray[np.uint64], tuple[list[int], list[int], list[int]], int]


class RowTable:
    """Room for distinct (key, label) rows, of which the first `size` are in use.

    Its index is made only when rows are added, since most tables are filled once and then only read.
    """

    def __init__(self, room: int, width: int, columns: int) -> None:
        self.size = 0
        self.words = np.empty((room, width), np.uint64)
        self.labels = np.empty(room, np.uint32)
        self.weights = np.empty((columns, room), np.int64)
        self.variances = np.empty((columns, room), np.float64)
        self.secret = 0
        self.slots: NDArray[np.uint32] | None = None  # they find a row by a hash with the secret
        self.marks: NDArray[np.uint8] | None = None  # a bit for each row's hash spares most keys the search

    def copy_in(
        self,
        words: NDArray[np.uint64],
        labels: NDArray[np.uint32],
        weights: Iterable[NDArray[np.int64]],
        variances: NDArray[np.float64] | None,
    ) -> None:
        """Fills a new table with rows that are known to be distinct. `variances` is None if all are 0."""
        size = self.size = len(words)
        self.words[:size] = widened(words, self.words.shape[1])
        self.labels[:size] = labels
        self.variances[:, :size] = 0 if variances is None else variances
        for column, values in enumerate(weights):
            self.weights[column, :size] = values

    def insert(self, rows: "SampledRows", labels: NDArray[np.uint32]) -> None:
        """Adds all the rows, for which there must be room. `labels` has a number for each row, or one for all."""
        self._index()
        self.marks = None
        weights = [np.ascontiguousarray(column) for column in rows.weights]
        variances = [np.ascontiguousarray(column) for column in rows.variances]
        insert(self, widened(rows.keys.words, self.words.shape[1]), labels, weights, variances)

    def admit(
        self,
        words: NDArray[np.uint64],
        labels: NDArray[np.uint32],
        weights: Sequence[NDArray[np.int64]],
        thresholds: Sequence[float],
        label_salts: NDArray[np.uint64],
        position: int,
        start: int,
    ) -> int:
        """Adds the rows from `start` on whose keys are held, and the others by their chance under the thresholds.

        Returns the first row for which there was no room. `position` counts the rows that came before these.
        """
        slots = self._index()
        if self.marks is None:
            self.marks = np.zeros(slots, np.uint8)
            mark_rows(self)
        scales = np.array([1 / each if each else 1.0 for each in thresholds])
        return admit(self, widened(words, self.words.shape[1]), labels, weights, scales, label_salts, position, start)

    def drop_index(self) -> None:
        """Frees it, or has it made anew because the rows' labels have changed."""
        self.slots = self.marks = None

    def _index(self) -> int:
        """Makes the slots if there are none, and returns how many there are."""
        if self.slots is None:
            self.secret = int.from_bytes(os.urandom(8))  # so that nobody can pick keys that share a slot
            self.slots = np.zeros(_slots_for(len(self.words)), np.uint32)
            if self.size:
                index_rows(self)
        return len(self.slots)

    @staticmethod
    def memory_bytes(room: int, width: int, columns: int) -> int:
        return room * (8 * width + 4 + 16 * columns) + 5 * _slots_for(room)


def _slots_for(room: int) -> int:
    return power_of_two_above(max(1.5 * room + 1, min(4 * room, _SMALL_INDEX)))


class SampledRows(NamedTuple):
    """A weighted sample as columns. The sum of `weights` over any choice of rows estimates that choice's true sum."""

    keys: KeyBatch
    weights: NDArray[np.int64]  # [column, row]; scaled up for the rows that were left out
    variances: NDArray[np.float64]  # the same shape; they add up as the weights do
    thresholds: tuple[float, ...]  # for each column, the weight from which a row was certain to stay; 0 if all did
    totals: tuple[int, ...]  # for each column, the most that any true sum can be
    labels: Sequence[str] = ("",)
    label_numbers: NDArray[np.uint32] | None = None  # each row's place in `labels`; None if all have the first

    def chosen(self, rows: NDArray[Any]) -> "SampledRows":
        """The rows that a mask or an array of row numbers selects."""
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        return self._replace(
            keys=self.keys[numbers],
            weights=self.weights.take(numbers, axis=1),
            variances=self.variances.take(numbers, axis=1),
            label_numbers=None if self.label_numbers is None else self.label_numbers.take(numbers),
        )

    def column(self, column: int) -> "SampledRows":
        """The same rows with only one of their weights."""
        one = slice(column, column + 1)
        return self._replace(
            weights=self.weights[one],
            variances=self.variances[one],
            thresholds=self.thresholds[one],
            totals=self.totals[one],
        )

    def by_key(self) -> "SampledRows":
        """One row for each distinct key, without labels. Nothing is dropped."""
        table = RowTable(len(self.keys), self.keys.words.shape[1], len(self.weights))
        table.insert(self, np.zeros(1, np.uint32))
        keys = KeyBatch(table.words[: table.size], self.keys.type)
        weights, variances = table.weights[:, : table.size], table.variances[:, : table.size]
        return SampledRows(keys, weights, variances, self.thresholds, self.totals)

    def heaviest(
        self, count: int, words: NDArray[np.uint64] | None = None, marks: NDArray[np.uint8] | None = None
    ) -> list[ListedSums]:
        """Adds up the rows by key, and lists the `count` heaviest keys of each column. Ties go by the keys' bytes.

        A column's list is the keys' words, their estimates with their lower and upper bounds, and the most that any
        other key can weigh. `words` gives each row another key, and a row whose mark is 0 does not count.
        """
        words = np.ascontiguousarray(self.keys.words if words is None else words)
        most = min(count, len(words))
        return heaviest_sums(words, marks, self.weights, self.variances, self.totals, self.thresholds, DEVIATIONS, most)

    def sum(self, column: int = 0) -> Figure:
        """Of all these rows, with its 99% interval. Without any row, it is what the sample may have missed."""
        value, variance = self.weights[column].sum(keepdims=True), self.variances[column].sum(keepdims=True)
        return Figure(*self._bounded(value, variance, column)[:, 0].tolist())

    def most_missed(self, column: int = 0) -> int:
        """The upper bound of any key or subset that has no row."""
        return int(self._bounded(np.zeros(1, np.int64), np.zeros(1), column)[2, 0]) if self.thresholds[column] else 0

    def figures(self, column: int = 0) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
        """The estimate, lower bound and upper bound of each row's key, for rows whose keys are distinct."""
        figures = self._bounded(self.weights[column], self.variances[column], column)
        return figures[0], figures[1], figures[2]

    def _bounded(self, values: NDArray[np.int64], variances: NDArray[np.float64], column: int) -> NDArray[np.int64]:
        return bounded(values, variances, self.totals[column], self.thresholds[column], DEVIATIONS)
