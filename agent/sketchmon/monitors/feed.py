"""Leads a window's updates to its monitors, summed as far as each of them allows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Monitor
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.summing.key_sums import KeySums
from sketchmon.summing.weighted_keys import WeightedKeys
from sketchmon.summing.whole_window import WholeWindow
from sketchmon.summing.window_points import WindowPoints
from sketchmon.threads import TaskThread

MAX_THREADS = 2  # one for the monitors that take the sums of keys, and one for those that take only flows
_BATCHES_AHEAD = 2  # of each thread


class Feed:
    """Gives each monitor of one window the traffic in the cheapest form that it can use.

    That is every update, or updates summed by flow, or the sums of one dimension's keys. Summing holds updates back, so
    the monitors are complete only after `finish`. A window whose flows are all still held back then is given whole.
    """

    def __init__(
        self, monitors: MonitorSet, flows: FlowCombiner | None = None, threads: Sequence[TaskThread[None]] = ()
    ) -> None:
        """`flows` is that of an earlier window, to be used again. Any `threads` give the monitors the summed flows.

        Each monitor is fed by one thread, and gets the same batches as it would without them.
        """
        self.monitors = monitors
        self._by_update = [monitor for monitor in monitors if monitor.needs_each_update]
        self._by_flow = [monitor for monitor in monitors if not monitor.needs_each_update]
        self._flows, self._points = flows or FlowCombiner(), WindowPoints()
        self._flows.begin()
        self._threads = threads

    @property
    def memory_bytes(self) -> int:
        """The most memory that it needs without threads, besides that of the monitors."""
        return FlowCombiner.MEMORY_BYTES + sum(group.memory_bytes for group in self._groups)

    def add(self, updates: FlowUpdates) -> None:
        """Takes a batch, whose memory the caller may reuse as soon as this returns."""
        for monitor in self._by_update:
            monitor.update(updates)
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
            self._wait_for_threads(0)
            for group in self._groups:
                group.flush()
        for monitor in self.monitors:
            monitor.settle()
        return self.monitors

    @cached_property
    def _groups(self) -> list["_MonitorGroup"]:
        """One for each thread, if there are any."""
        seed = self.monitors.settings.seed
        if len(self._threads) < MAX_THREADS:
            return [_MonitorGroup(self._by_flow, seed)]
        by_key = [monitor for monitor in self._by_flow if monitor.summed_dimensions]
        others = [monitor for monitor in self._by_flow if not monitor.summed_dimensions]
        return [_MonitorGroup(by_key, seed), _MonitorGroup(others, seed)]

    def _add_flows(self, batches: Iterable[FlowUpdates]) -> None:
        for updates in batches:
            if not self._threads:
                self._groups[0].add(updates)
                continue
            self._wait_for_threads(_BATCHES_AHEAD - 1)
            kept = FlowUpdates.join([updates])
            for thread, group in zip(self._threads, self._groups, strict=True):
                thread.give(partial(group.add, replace(kept)))  # each thread works out its own keys and hashes

    def _wait_for_threads(self, batches_left: int) -> None:
        for thread in self._threads:
            while thread.untaken > batches_left:
                thread.take()


class _MonitorGroup:
    """Monitors of summed flows, with the caches that add up the keys of the dimensions that they watch."""

    def __init__(self, monitors: Sequence[Monitor], seed: int) -> None:
        self._monitors = monitors
        self._by_key: dict[Dimension, list[Monitor]] = {}
        for monitor in monitors:
            for dimension in monitor.summed_dimensions:
                self._by_key.setdefault(dimension, []).append(monitor)
        self._sums = {dimension: KeySums(dimension, seed) for dimension in self._by_key}

    @property
    def memory_bytes(self) -> int:
        return sum(sums.memory_bytes for sums in self._sums.values())

    def add(self, updates: FlowUpdates) -> None:
        for dimension, sums in self._sums.items():
            self._add_sums(dimension, sums.add(updates))
        for monitor in self._monitors:
            monitor.update(updates)

    def flush(self) -> None:
        for dimension, sums in self._sums.items():
            self._add_sums(dimension, sums.flush())

    def _add_sums(self, dimension: Dimension, batches: Iterable[WeightedKeys]) -> None:
        for sums in batches:
            for monitor in self._by_key[dimension]:
                monitor.add_sums(dimension, sums)
