"""Keeps the observation points of updates apart while a FlowCombiner adds them up."""

from array import array
from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import Point, Points
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing._window_points import looked_up, take_numbers, with_numbers

MAX_POINTS = 65535
OTHER_POINTS = Point("(others)", "(others)")  # stands for those beyond MAX_POINTS
_LONG_TABLE = 1024


class ChosenPoints(Sequence[Point]):
    """A table of some of the points of other tables. It refers to them by place, and so holds no object for each.

    Other threads may read it while one extends it: a point counts only once it has both its table and its place.
    """

    def __init__(self) -> None:
        self._sources: list[Sequence[Point]] = []  # each point's table
        self._places = array("I")

    def extend(self, source: Sequence[Point], places: list[int]) -> None:
        """Appends the points at these places of another table."""
        self._sources += [source] * len(places)
        self._places.extend(places)

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Point: ...
    @overload
    def __getitem__(self, index: slice) -> list[Point]: ...
    def __getitem__(self, index: int | slice) -> Point | list[Point]:
        if isinstance(index, slice):
            return [self._sources[number][self._places[number]] for number in range(len(self))[index]]
        number = range(len(self))[index]
        return self._sources[number][self._places[number]]


class WindowPoints:
    """Numbers a window's points, and carries a row's number through the combiner in the key's reserved bytes.

    The first point has the number 0, so the keys of a sensor with one interface are never touched.
    """

    def __init__(self, most: int = MAX_POINTS) -> None:
        self._most = most
        self._numbers: dict[Point, int] = {}
        self._indexed = 0  # how many of the table's first points are in `_numbers`
        self.table = ChosenPoints()
        # Our number for each place in the source's table that was seen last; -1 until a row is at that place.
        self._known: tuple[Sequence[Point], NDArray[np.int32]] = (), np.empty(0, np.int32)

    def numbers_of(self, points: Points) -> NDArray[np.int32]:
        """Each row's place in `table`, or one place for all rows. Only a point that is new costs any Python."""
        if points.numbers is None:
            return np.array([self._number(points.table, 0)], np.int32)
        return self._numbered(points.table, points.numbers)

    def packed(self, updates: FlowUpdates) -> FlowUpdates:
        """The updates for the combiner: a copy with each row's point in its key, unless there is only one point."""
        numbers = self.numbers_of(updates.points or Points([Point()]))
        if len(self.table) == 1:
            return updates
        return replace(updates, keys=with_numbers(updates.words, numbers).view(FLOW_KEY)[:, 0])

    def unpacked(self, updates: FlowUpdates) -> FlowUpdates:
        """Gives the combiner's updates their points back. It clears the reserved bytes in place, in our own copy."""
        if len(self.table) == 1:
            is_settled = updates.points or self.table[0] == Point()
            return updates if is_settled else replace(updates, points=Points(self.table))
        return replace(updates, points=Points(self.table, take_numbers(updates.words)))

    def _numbered(self, table: Sequence[Point], places: NDArray[np.uint32]) -> NDArray[np.int32]:
        known_table, ours = self._known
        if known_table is not table or len(ours) < len(table):
            if known_table is not table:
                self._index()
            kept = ours if known_table is table else ours[:0]
            ours = np.concatenate([kept, np.full(len(table) - len(kept), -1, np.int32)])
            self._known = table, ours
        numbers, are_known = looked_up(ours, np.ascontiguousarray(places))
        if not are_known:
            new = np.flatnonzero(numbers < 0)
            new_places, firsts = np.unique(places.take(new), return_index=True)
            new_places = new_places[np.argsort(firsts)]  # in the order of arrival, whatever the batches' cuts
            ours[new_places] = self._new_numbers(table, new_places.tolist())
            numbers = ours.take(places)
        return numbers

    def _new_numbers(self, table: Sequence[Point], places: list[int]) -> Sequence[int]:
        """The numbers of some places of a source's table, at which no row has been before.

        A thousand routers have tens of thousands of points in one table. An index of those would take megabytes, so it
        is made only if a point may repeat: if it can come by another way than its place in that table.
        """
        may_repeat, count = len(table) < _LONG_TABLE, len(self.table)
        if may_repeat or self._numbers or count + len(places) > self._most:
            return [self._number(table, place, may_repeat=may_repeat) for place in places]
        self.table.extend(table, places)
        return range(count, len(self.table))

    def _number(self, table: Sequence[Point], place: int, *, may_repeat: bool = True) -> int:
        """The number of the point at a place of a source's table. It is added to ours if it is new."""
        if may_repeat:
            self._index()
        if (point := table[place]) in self._numbers:
            return self._numbers[point]
        if len(self.table) >= self._most and point != OTHER_POINTS:
            return self._number([OTHER_POINTS], 0)
        self.table.extend(table, [place])
        return len(self.table) - 1

    def _index(self) -> None:
        for number in range(self._indexed, len(self.table)):
            self._numbers[self.table[number]] = number
        self._indexed = len(self.table)
