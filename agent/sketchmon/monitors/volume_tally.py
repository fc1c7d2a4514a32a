"""Adds up an open window's volumes in plain arrays, and moves them into the sketches only now and then."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import SHORT_TABLE, Point, Points
from sketchmon.flows._networks import CLASSES, UNPLACED, tally
from sketchmon.flows.playout import Rates
from sketchmon.flows.site import Direction, Site
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.monitors.traffic import EXACT_SECONDS
from sketchmon.summing.window_points import WindowPoints
from streamsketch.core.memory import table
from streamsketch.core.weights import checked_total
from streamsketch.frequency.named_totals import MAX_NAME_LENGTH, NamedTotals
from streamsketch.frequency.peak_series import PeakSeries
from streamsketch.frequency.weight_columns import summed_by_key

MAX_INTERFACES, MAX_EXPORTERS, MAX_NETWORKS = 4096, 2048, 4096
SERIES = ("total", "inbound", "outbound", "unplaced")  # the last is all that a sensor without own addresses saw

_MAX_UNSETTLED = 2**62
_MAX_HELD_POINTS = 1 << 16  # a thousand routers have tens of thousands, and settling them is slow
_SETTLED_AT_ONCE = 4096  # points, since each then needs half a kilobyte
_MAX_HELD_RUNS = 1024
_OPEN_SECONDS = 64  # the latest, to which more packets may come
_CLASSES_OF_SERIES = range(CLASSES), [Direction.INBOUND], [Direction.OUTBOUND], [UNPLACED]
_IN_SERIES = np.array([[each in classes for each in range(CLASSES)] for classes in _CLASSES_OF_SERIES], np.int64)
_NOWHERE = Points([Point()])


class VolumeTables(NamedTuple):
    """The sketches that hold a window's exact volumes. Their columns are pairs of packets and bytes."""

    interfaces: NamedTotals  # a pair for each Direction, then UNPLACED; it holds all traffic, if need be under ""
    exporters: NamedTotals  # likewise, but only what routers exported
    networks: NamedTotals  # into it, out of it, within it, and all the traffic that was checked for it
    seconds: PeakSeries  # a pair for each of SERIES

    @classmethod
    def of(cls, store: SketchStore) -> Self:
        """Takes the sketches from a window's store."""
        return cls(
            store.sketch("volumes/interfaces", NamedTotals, capacity=MAX_INTERFACES, columns=2 * CLASSES),
            store.sketch("volumes/exporters", NamedTotals, capacity=MAX_EXPORTERS, columns=2 * CLASSES),
            store.sketch("volumes/networks", NamedTotals, capacity=MAX_NETWORKS, columns=8),
            store.sketch("volumes/seconds", PeakSeries, capacity=EXACT_SECONDS, columns=2 * len(SERIES)),
        )


class VolumeTally:
    """Adds up packets and bytes by interface, direction, network and second. `tables` has them only after `settle`.

    With one interface and no addresses of its own, it uses the sums that a batch has anyway, and reads no row.
    """

    _by_point: NDArray[np.int64]  # packets and bytes of each class, by the numbers in `_places`
    _by_network: NDArray[np.int64]  # into, out of and within, by the numbers of `site.ours`

    def __init__(self, tables: VolumeTables) -> None:
        self.site: Site | None = None
        self._tables = tables
        self._runs: list[tuple[NDArray[np.int64], NDArray[np.int64]]] = []  # seconds, and their sums by class
        self._run_count = 0
        self._forget_totals()

    def add(self, updates: FlowUpdates) -> None:
        """Counts a batch. Flow records count in the totals, but reach the seconds only through `add_rates`."""
        magnitude = checked_total(max(abs(updates.packet_weights.total), abs(updates.byte_weights.total)))
        if self._magnitude + magnitude >= _MAX_UNSETTLED:
            self.settle()
        if len(self._points.table) > _MAX_HELD_POINTS:
            self._settle_totals()
        if self._run_count > _MAX_HELD_RUNS:
            self._settle_seconds(_OPEN_SECONDS)
        self._magnitude += magnitude

        points = updates.points or _NOWHERE
        places = self._places_of(points)
        starts, seconds = updates.runs_of_seconds
        by_run = np.zeros((len(starts), CLASSES, 2), np.int64)
        ranges = self.site.ours.ranges if self.site and self.site.ours else None
        if ranges is None and points.numbers is None:
            by_run[:, UNPLACED, 0], by_run[:, UNPLACED, 1] = updates.sums_of_runs
        else:
            if self.site and len(self._by_network) <= len(self.site.ours.names):
                missing = len(self.site.ours.names) + 1 - len(self._by_network)
                self._by_network = np.concatenate([self._by_network, np.zeros((missing, 3, 2), np.int64)])
            rows = None if points.numbers is None else places
            weights = updates.packets, updates.bytes
            tally(ranges, updates.words, *weights, starts, rows, by_run, self._by_point, self._by_network)
        if points.numbers is None:
            self._by_point[:, places[0]] += by_run.sum(axis=0)
        if updates.records is None:
            self._runs.append((seconds, by_run))
            self._run_count += len(seconds)

    def add_rates(self, rates: Rates) -> None:
        """Counts in the seconds the traffic of flow records, which a Playout has spread over their durations."""
        by_class = np.zeros((len(rates.seconds), CLASSES, 2), np.int64)
        by_class[:, : len(Direction)] = rates.amounts
        if not (self.site and self.site.ours):
            by_class[:, [Direction.UNKNOWN, UNPLACED]] = by_class[:, [UNPLACED, Direction.UNKNOWN]]
        self._runs.append((rates.seconds, by_class))
        self._run_count += len(rates.seconds)

    def settle(self) -> None:
        """Moves all that it has counted into the tables."""
        self._settle_totals()
        self._settle_seconds(0)

    def _places_of(self, points: Points) -> NDArray[np.uint32]:
        """The place in `_by_point` of each update, or one for all."""
        if points.numbers is not None and len(points.table) <= SHORT_TABLE:  # a capture makes a new one each batch
            whole = Points(points.table, np.arange(len(points.table), dtype=np.uint32))
            places = self._points.numbers_of(whole).take(points.numbers)
        else:
            places = self._points.numbers_of(points)
        if (count := len(self._points.table)) > (room := self._by_point.shape[1]):
            before, self._by_point = self._by_point, table((CLASSES, 2 * count, 2), np.int64)
            for used in np.flatnonzero(before.any(axis=(1, 2))):  # the others' pages stay untouched
                self._by_point[used, :room] = before[used]
        return places.view(np.uint32)

    def _forget_totals(self) -> None:
        self._magnitude = 0
        self._points = WindowPoints(most=2**31)  # `add` settles them long before
        self._by_point = np.zeros((CLASSES, 1, 2), np.int64)
        self._by_network = np.zeros((0, 3, 2), np.int64)

    def _settle_totals(self) -> None:
        points, by_network = self._points.table, self._by_network
        by_point = self._by_point[:, : len(points)]
        self._forget_totals()
        if not points:
            return
        for start in range(0, len(points), _SETTLED_AT_ONCE):
            part = slice(start, start + _SETTLED_AT_ONCE)
            self._settle_points(points[part], by_point[:, part].transpose(1, 0, 2).reshape(-1, 2 * CLASSES))
        if self.site and self.site.networks:  # they are `ours` then
            names = self.site.networks.names
            checked = np.tile(by_point.sum(axis=(0, 1)), (len(names), 1))
            self._tables.networks.update(names, np.hstack([by_network[1:].reshape(len(names), 6), checked]).T)

    def _settle_points(self, points: list[Point], sums: NDArray[np.int64]) -> None:
        self._tables.interfaces.update([point.name[:MAX_NAME_LENGTH] for point in points], sums.T)
        if exported := [row for row, point in enumerate(points) if point.exporter]:
            self._tables.exporters.update([points[row].exporter for row in exported], sums[exported].T)

    def _settle_seconds(self, held_back: int) -> None:
        """Moves all but the latest `held_back` seconds into the series.

        A series that has outgrown single seconds keeps exact peaks only if each second reaches it whole.
        """
        runs, self._runs, self._run_count = self._runs, [], 0
        if not runs:
            return
        seconds, by_class = runs[0] if len(runs) == 1 else map(np.concatenate, zip(*runs, strict=True))
        if held_back:
            seconds, by_class = summed_by_key(seconds, by_class)
            count = max(len(seconds) - held_back, 0)
            self._runs, self._run_count = [(seconds[count:], by_class[count:])], len(seconds) - count
            seconds, by_class = seconds[:count], by_class[:count]
        self._tables.seconds.update(seconds, (_IN_SERIES @ by_class).reshape(-1, 2 * len(SERIES)).T)
