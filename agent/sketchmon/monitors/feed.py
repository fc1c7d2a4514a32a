"""Leads a window's updates to its monitors, summed as far as each of them allows."""

from collections.abc import Iterable
from functools import cached_property

from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Monitor
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.summing.key_sums import LEAST_ROWS, KeySums
from sketchmon.summing.weighted_keys import WeightedKeys
from sketchmon.summing.whole_window import WholeWindow
from sketchmon.summing.window_points import WindowPoints


class Feed:
    """Gives each monitor of one window the traffic in the cheapest form that it can use.

    That is every update, or updates summed by flow, or the sums of one dimension's keys. Summing holds updates back, so
    the monitors are complete only after `finish`. A window whose flows are all still held back then is given whole.
    """

    def __init__(self, monitors: MonitorSet, flows: FlowCombiner | None = None) -> None:
        """`flows` is that of an earlier window, to be used again."""
        self.monitors = monitors
        self._by_update = [monitor for monitor in monitors if monitor.needs_each_update]
        self._by_flow = [monitor for monitor in monitors if not monitor.needs_each_update]
        self._flows, self._points = flows or FlowCombiner(), WindowPoints()
        self._flows.begin()
        self._has_many_records = False

    @cached_property
    def _by_key(self) -> dict[Dimension, list[Monitor]]:
        by_key: dict[Dimension, list[Monitor]] = {}
        for monitor in self.monitors:
            for dimension in monitor.summed_dimensions:
                by_key.setdefault(dimension, []).append(monitor)
        return by_key

    @cached_property
    def _sums(self) -> dict[Dimension, KeySums]:
        return {dimension: KeySums(dimension, self.monitors.settings.seed) for dimension in self._by_key}

    @property
    def memory_bytes(self) -> int:
        """The most memory that it needs, besides that of the monitors."""
        return FlowCombiner.MEMORY_BYTES + sum(sums.memory_bytes for sums in self._sums.values())

    def add(self, updates: FlowUpdates) -> None:
        """Takes a batch, whose memory the caller may reuse as soon as this returns."""
        for monitor in self._by_update:
            monitor.update(updates)
        # Routers have summed or thinned their records already, so the combiner pays only by gathering small batches.
        self._has_many_records |= updates.records is not None and len(updates) >= LEAST_ROWS
        if self._has_many_records and updates.records is not None and not self._flows.is_whole:
            self._add_flows([self._points.numbered(updates)])
        else:
            self._add_flows(map(self._points.unpacked, self._flows.add(self._points.packed(updates))))

    def finish(self) -> MonitorSet:
        """Gives the monitors all that was held back, lets them settle, and returns them."""
        is_whole = self._flows.is_whole
        held = map(self._points.unpacked, self._flows.flush())
        if is_whole:
            for whole in map(WholeWindow, held):
                for monitor in self._by_flow:
                    monitor.add_whole(whole)
        else:
            self._add_flows(held)
            for dimension, sums in self._sums.items():
                self._add_sums(dimension, sums.flush())
        for monitor in self.monitors:
            monitor.settle()
        return self.monitors

    def _add_flows(self, batches: Iterable[FlowUpdates]) -> None:
        for updates in batches:
            for dimension, sums in self._sums.items():
                self._add_sums(dimension, sums.add(updates))
            for monitor in self._by_flow:
                monitor.update(updates)

    def _add_sums(self, dimension: Dimension, batches: Iterable[WeightedKeys]) -> None:
        for sums in batches:
            for monitor in self._by_key[dimension]:
                monitor.add_sums(dimension, sums)
