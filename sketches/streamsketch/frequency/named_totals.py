import math
from bisect import bisect_left
from collections.abc import Iterable
from operator import sub
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.missing import refuse_missing
from streamsketch.core.parameters import fraction, whole
from streamsketch.core.sketch import LinearSketch
from streamsketch.frequency._weight_rows import added_rows, column_totals
from streamsketch.frequency.weight_columns import added_totals, weight_columns

MAX_NAME_LENGTH = 150
_BYTES_FOR_A_NAME = 100  # about, with Python's overhead


class NamedTotals(LinearSketch):
    """Exact sums under each of a few names, such as the packets and bytes of each interface.

    Model: general turnstile. Beyond `capacity` names, it keeps the shortest (among equals, the first in the alphabet)
    and adds all the rest up in `others`. Since that choice does not depend on the weights or their order, a name that
    is listed always has its whole sum, also after merging and subtracting.
    """

    PARAMETERS = ("capacity", "columns")
    _CONVERTIBLE = ("capacity",)

    def __init__(self, capacity: int = 4096, columns: int = 1) -> None:
        self.capacity = whole("capacity", capacity, 1)
        self.columns = whole("columns", columns, 1)
        self._check_memory()
        self.totals = [0] * self.columns
        self.names: list[str] = []  # in the order in which they are kept, and none whose sums are all zero
        self.weights = np.empty((0, self.columns), np.int64)  # a row for each name
        self._first_left_out: str | None = None

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """It makes no error and uses no seed. This has room for 1 / `epsilon` names."""
        return cls(math.ceil(1 / fraction("epsilon", epsilon)))

    @property
    def memory_bytes(self) -> int:
        return self.capacity * (8 * self.columns + _BYTES_FOR_A_NAME)

    @property
    def others(self) -> list[int]:
        """In each column, the sum over the names that found no room."""
        return list(map(sub, self.totals, column_totals(self.weights)))

    def update(self, keys: Iterable[str] | NDArray[np.str_], weights: Any = None) -> None:
        """With several columns, `weights` is a sequence of them, as in `(packets, octets)`."""
        keys, weights = plain_update(keys, weights, self.columns)
        names = np.asarray(keys).tolist() if hasattr(keys, "__array__") else list(keys)
        if isinstance(keys, str) or not all(isinstance(name, str) and len(name) <= MAX_NAME_LENGTH for name in names):
            refuse_missing(names, "name")
            raise SketchError(f"NamedTotals takes a list of texts of up to {MAX_NAME_LENGTH} characters")
        self._include(names, *weight_columns(weights, len(names), self.columns))

    def _include(self, names: list[str], weights: NDArray[np.int64], totals: Iterable[int]) -> None:
        self.totals = added_totals(self.totals, totals)
        if self._first_left_out is not None:  # those that can have no place need no sorting
            limit = _rank(self._first_left_out)
            hopeful = [row for row, name in enumerate(names) if _rank(name) < limit]
            names, weights = [names[row] for row in hopeful], weights[hopeful]
        if names == self.names or (len(names) == 1 and not self.names):  # as in most merges, and on most sensors
            ordered, new = names, np.arange(len(names))
            old = new[: len(self.names)]
        else:
            ordered = sorted({*self.names, *names}, key=_rank)
            places = {name: place for place, name in enumerate(ordered)}
            old, new = (np.array([places[name] for name in each], np.int64) for each in (self.names, names))
        rows, sums = added_rows(old, self.weights, new, weights)
        kept = [ordered[row] for row in rows.tolist()]
        if self._first_left_out is not None:
            del kept[bisect_left(kept, _rank(self._first_left_out), key=_rank) :]
        if len(kept) > self.capacity:
            self._first_left_out = kept[self.capacity]
            del kept[self.capacity :]
        self.names, self.weights = kept, sums if len(sums) == len(kept) else sums[: len(kept)].copy()

    def _add(self, other: Self, sign: int) -> None:
        limits = [name for name in (self._first_left_out, other._first_left_out) if name is not None]
        self._first_left_out = min(limits, key=_rank, default=None)
        self._include(other.names, sign * other.weights, [sign * total for total in other.totals])

    def _state(self) -> State:
        return {
            "names": np.frombuffer(msgspec.json.encode([self.names, self._first_left_out]), np.uint8),
            "weights": self.weights,
            "totals": np.array(self.totals, np.int64),
        }

    def _restore(self, state: StateReader) -> None:
        longest = (self.capacity + 2) * (6 * MAX_NAME_LENGTH + 3)  # JSON can take six bytes for a character
        text = state.array("names", np.uint8, (range(longest),)).tobytes()
        try:
            names, self._first_left_out = msgspec.json.decode(text, type=tuple[list[str], str | None])
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise state.fault("names", "is not a list of texts") from None
        if len(names) > self.capacity or max(map(len, [*names, self._first_left_out or ""])) > MAX_NAME_LENGTH:
            raise state.fault("names", "has too many texts, or one that is too long")
        weights = state.array("weights", np.int64, (len(names), self.columns))
        self._include(names, weights, state.array("totals", np.int64, (self.columns,)).tolist())


def _rank(name: str) -> tuple[int, str]:
    return len(name), name
