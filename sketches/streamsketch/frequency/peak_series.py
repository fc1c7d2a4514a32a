import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure
from streamsketch.core.keys import KeysLike
from streamsketch.core.parameters import fraction, whole
from streamsketch.core.sketch import LinearSketch
from streamsketch.frequency._weight_rows import added_rows, column_peaks
from streamsketch.frequency.weight_columns import added_totals, integer_keys, run_starts, summed_by_key, weight_columns

# The lengths that slots can have: a second, a minute, an hour, a day, and so on until two slots hold every key.
_SLOT_SECONDS = (1, 60, 3600, *(86400 << 5 * step for step in range(9)), 2**63 - 1)
_LARGEST = 2**63 - 1


class _Stretches(NamedTuple):
    """Stretches of seconds, one in each row, and what is known of each column of weights in them."""

    first: NDArray[np.int64]
    last: NDArray[np.int64]
    sums: NDArray[np.int64]
    peak_lower: NDArray[np.int64]
    peak_upper: NDArray[np.int64]
    floor: NDArray[np.int64]  # no second has less; it is 0 unless there were negative weights

    @classmethod
    def of_seconds(cls, seconds: NDArray[np.int64], weights: NDArray[np.int64]) -> "_Stretches":
        peaks = np.maximum(weights, 0)
        return cls(seconds, seconds, weights, peaks, peaks, np.minimum(weights, 0))

    def negated(self) -> "_Stretches":
        return _Stretches(self.first, self.last, -self.sums, np.zeros_like(self.sums), -self.floor, -self.peak_upper)

    def in_slots(self, length: int) -> "_Stretches":
        """One stretch for each slot of this length that has any."""
        if not len(self.first):
            return self
        order = np.argsort(self.first, kind="stable")
        first, last, sums, lower, upper, floor = (column[order] for column in self)
        # Stretches that share a second are added up, in ignorance of whether their peaks coincide.
        starts = np.flatnonzero(np.concatenate([[True], first[1:] > np.maximum.accumulate(last)[:-1]]))
        first, last, sums = first[starts], np.maximum.reduceat(last, starts), np.add.reduceat(sums, starts)
        above_floor = np.maximum.reduceat(lower - floor, starts)
        upper, floor = np.add.reduceat(upper, starts), np.add.reduceat(floor, starts)
        mean = -(-sums // (last - first + 1)[:, None])
        lower = np.maximum(np.maximum(above_floor + floor, mean), 0)
        # Of stretches that follow one another, the highest has the peak.
        starts = run_starts(first // length)
        last, lower, upper = (np.maximum.reduceat(column, starts) for column in (last, lower, upper))
        sums, floor = np.add.reduceat(sums, starts), np.minimum.reduceat(floor, starts)
        return _Stretches(first[starts], last, sums, lower, upper, floor)


class PeakSeries(LinearSketch):
    """Weights by the second, and the highest that any second has. The keys are seconds, from 0 on.

    Model: general turnstile. Up to `capacity` seconds it keeps each, so the peak of a sum or a difference of series is
    exact. Beyond that it keeps only the sum and the peak of each minute, then of each hour, and so on. The peak stays
    exact as long as later seconds are appended. Where two such series cover the same time, nothing says whether their
    peaks fell in the same second, so the result has bounds. They always hold.
    """

    PARAMETERS = ("capacity", "columns")
    _CONVERTIBLE = ("capacity",)

    def __init__(self, capacity: int = 8192, columns: int = 1) -> None:
        self.capacity = whole("capacity", capacity, 2)
        self.columns = whole("columns", columns, 1)
        self._check_memory()
        self.totals = [0] * self.columns
        self._level = 0  # in _SLOT_SECONDS
        seconds, rows = np.empty(0, np.int64), np.empty((0, self.columns), np.int64)
        self._slots = _Stretches(seconds, seconds, rows, rows, rows, rows)

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """Its bounds are certain, and it uses no seed. This has room for 1 / `epsilon` seconds."""
        return cls(math.ceil(1 / fraction("epsilon", epsilon)) + 1)

    @property
    def memory_bytes(self) -> int:
        return self.capacity * (16 + 32 * self.columns)

    def update(self, keys: KeysLike, weights: Any = None) -> None:
        """With several columns, `weights` is a sequence of them, as in `(packets, octets)`."""
        keys, weights = plain_update(keys, weights, self.columns)
        seconds = integer_keys(keys)
        if seconds is None or (len(seconds) and seconds.view(np.uint64).max() >= _LARGEST):
            raise SketchError("PeakSeries takes seconds as its keys: integers from 0 to 2^63 - 2")
        self._add_seconds(seconds, *weight_columns(weights, len(seconds), self.columns))

    def by_second(self) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
        """The seconds that have any weight, and a row for each. None once single seconds are no longer kept."""
        return None if self._level else (self._slots.first, self._slots.sums)

    def peak(self, column: int = 0, *, unsure: int | None = None) -> Figure:
        """The highest weight of any second, and at least 0. Its value is the most that is certain.

        `unsure` is another column, of weight that may or may not belong in this one. It raises the upper bound.
        """
        lower = column_peaks(self._slots.peak_lower)[column]
        uppers = self._slots.peak_upper
        if unsure is None:
            upper = column_peaks(uppers)[column]
        else:
            [upper] = column_peaks(uppers[:, column] + uppers[:, unsure])
        return Figure(lower, lower, max(upper, lower))

    def _add_seconds(self, seconds: NDArray[np.int64], rows: NDArray[np.int64], totals: Iterable[int]) -> None:
        if self._level:
            self._add_stretches(_Stretches.of_seconds(*summed_by_key(seconds, rows)), 0, totals)
        else:
            self.totals = added_totals(self.totals, totals)
            self._keep(_Stretches.of_seconds(*added_rows(self._slots.first, self._slots.sums, seconds, rows)))

    def _add_stretches(self, added: _Stretches, level: int, totals: Iterable[int]) -> None:
        """For when either side no longer keeps single seconds."""
        self.totals = added_totals(self.totals, totals)
        self._level = max(self._level, level)
        slots = _Stretches(*map(np.concatenate, zip(self._slots, added, strict=True)))
        self._keep(slots.in_slots(_SLOT_SECONDS[self._level]))

    def _keep(self, slots: _Stretches) -> None:
        while len(slots.first) > self.capacity:
            self._level += 1
            slots = slots.in_slots(_SLOT_SECONDS[self._level])
        self._slots = _Stretches._make(map(np.ascontiguousarray, slots))

    def _add(self, other: Self, sign: int) -> None:
        totals = [sign * total for total in other.totals]
        if other._level:
            self._add_stretches(other._slots if sign > 0 else other._slots.negated(), other._level, totals)
        else:
            self._add_seconds(other._slots.first, sign * other._slots.sums, totals)

    def _state(self) -> State:
        state: State = {"level": self._level, "totals": np.array(self.totals, np.int64), "first": self._slots.first}
        if self._level:
            state["last"] = self._slots.last
        # Column by column, since that compresses better.
        names = _Stretches._fields[2:] if self._level else ("sums",)
        return state | {name: np.ascontiguousarray(getattr(self._slots, name).T) for name in names}

    def _restore(self, state: StateReader) -> None:
        level = state.integer("level", 0, len(_SLOT_SECONDS) - 1)
        first = state.array("first", np.int64, (range(self.capacity + 1),), 0, _LARGEST - 1)
        shape = self.columns, len(first)
        totals = state.array("totals", np.int64, (self.columns,)).tolist()
        if level:
            last = state.array("last", np.int64, first.shape, 0, _LARGEST - 1)
            if (last < first).any() or (last // _SLOT_SECONDS[level] != first // _SLOT_SECONDS[level]).any():
                raise state.fault("last", "is outside its slot")
            slots = _Stretches(first, last, *(state.array(name, np.int64, shape).T for name in _Stretches._fields[2:]))
            self._add_stretches(slots, level, totals)
        else:
            self._add_seconds(first, np.ascontiguousarray(state.array("sums", np.int64, shape).T), totals)
