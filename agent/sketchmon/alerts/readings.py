"""The figures that rules watch, read from a window or from one second."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.crowds import crowd_readings
from sketchmon.config.alerts import missing_monitor
from sketchmon.config.monitors import MonitorSettings
from sketchmon.config.rules import CROWD_FIGURE, RuleSettings
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.dimensions import DST_PORT, PAIR, Dimension
from sketchmon.flows.sampling import Sampling
from sketchmon.flows.updates import FlowUpdates, Projection
from sketchmon.monitors.monitor import EXACT_KEYS, ReportScope
from sketchmon.monitors.readings import Reading as Reading
from sketchmon.monitors.readings import Watched, keyed_readings
from sketchmon.monitors.report_fields import WEIGHTS, Weight
from sketchmon.monitors.sampled_counts import SIDES, scaled
from sketchmon.windows.sampling import changes_between, sampling_of_both
from sketchmon.windows.second_summaries import Rate, SecondSummary
from sketchmon.windows.window import Window
from streamsketch import Figure, KeyFigure, MisraGries, SketchError
from streamsketch.core.keys import is_among

MAX_KEYS = 2000  # that one check of one rule looks at, heaviest first
SCAN_PORTS = 20  # in a second's half-open connections, a pair with this many ports is scanning, not flooding


def from_second(rule: RuleSettings, rate: Rate, summary: SecondSummary, least: float, seed: int) -> Iterator[Reading]:
    """Reads a rule's figure from one second. Of keys, it gives only those whose lower bound is above `least`."""
    if rule.figure == "half_open_per_second":
        dimension = SIDES[rule.dimension or ""]
        return keyed_readings(dimension, _half_open(summary.half_open, dimension, least, seed), least)
    column, scale = WEIGHTS.index(weight_of(rule)), 8 if rule.figure == "bits_per_second" else 1
    if rate.dimension is None:
        found: Iterable[Reading] = _total(summary.totals.get(rate, (0, 0))[column])
    else:
        sketch = summary.keys.get(rate)
        figures = [] if sketch is None else sketch.heavy_keys(column).above(least / scale).top(MAX_KEYS)
        found = keyed_readings(rate.dimension, figures, least / scale)
    return _scaled(_widened(found, summary.sampling, weight_of(rule)), scale)


class WindowFigure:
    """Reads one rule's figure from windows. Of keys, it may leave out those whose lower bound is not above `least`."""

    def __init__(self, rule: RuleSettings, least: float) -> None:
        self._rule, self._least, self._name, self._weight = rule, least, rule.figure or "", weight_of(rule)
        self.kind = kind = rule.kind
        self._last_monitors: MonitorSettings | None = None  # most windows have the settings of the one before
        self._has_monitors = False
        self._readings: Callable[[Window], Iterable[Reading]] = self._of_monitor
        if kind.monitor is None and kind.dimension == "none":
            self._readings = self._of_quality
        elif self._name == "prefix_flood":
            self._readings = self._of_prefix_floods
        elif self._name == CROWD_FIGURE:
            self._readings = partial(crowd_readings, least=least)
        elif kind.per_second or kind.monitor in (None, "top", "prefixes"):
            self._readings = self._of_volume

    def read(self, window: Window) -> list[Reading]:
        """It gives nothing if the window was not made with what the rule needs.

        If only some of its parts were, a count is read from those. The whole can only be higher, so such a reading is
        marked with `seen_by`, and says nothing of how low the figure is.
        """
        if self._can_answer(window):
            return self._read(window)
        highest: dict[str, Reading] = {}
        for subset in window.subsets if self.kind.grows_with_traffic else ():
            share = window.restated(counts=subset.counts)
            share.monitors = subset.monitors
            sensors = ", ".join(sorted(subset.sensors))
            if len(subset.sensors) > 3:
                sensors = f"{len(subset.sensors):,} sensors"
            seen_by = f"only in {subset.counts.packets:,} of {window.packets:,} packets, from {sensors}"
            for reading in self._read(share) if self._can_answer(share) else ():
                if reading.key not in highest or reading.figure.lower > highest[reading.key].figure.lower:
                    highest[reading.key] = reading._replace(seen_by=seen_by)
        return sorted(highest.values(), key=lambda reading: -reading.figure.value)[:MAX_KEYS]

    def _can_answer(self, window: Window) -> bool:
        rule, monitors = self._rule, window.monitors
        if self.kind.per_second and self.kind.monitor is None:  # a window has no rates by protocol or direction
            return not rule.protocol and (
                rule.dimension in monitors.top.dimensions if rule.dimension else not rule.direction
            )
        if (settings := monitors.settings.monitors) is not self._last_monitors:
            self._last_monitors, self._has_monitors = settings, not missing_monitor(rule, settings)
        return self._has_monitors and self._name not in monitors.unanswered

    def _read(self, window: Window) -> list[Reading]:
        try:
            return list(self._readings(window))
        except SketchError:  # the window's report says why
            return []

    def _of_quality(self, window: Window) -> list[Reading]:
        quality = window.quality
        if self._name == "dropped_share":
            return _total(quality.dropped / max(quality.dropped + window.packets, 1))
        if self._name == "undecoded":
            return _total(quality.truncated + quality.malformed + quality.unsupported)
        return _total(getattr(quality, self._name))

    def _of_prefix_floods(self, window: Window) -> Iterable[Reading]:
        """It takes several monitors."""
        from sketchmon.alerts.prefix_floods import flooded_prefixes
        from sketchmon.monitors.prefixes import prefix_readings

        return prefix_readings("dst_ip", flooded_prefixes(window, self._least))

    def _of_volume(self, window: Window) -> Iterable[Reading]:
        """A figure for each second is here the window's mean, which is no higher than its peak."""
        kind, weight = self.kind, self._weight
        scale = 8 if self._name == "bits_per_second" else 1.0
        if kind.per_second:
            scale *= SECOND_NS / max(window.end_ns - window.start_ns, SECOND_NS)
        if self._name.endswith("_share"):
            scale = 1 / max(getattr(window, weight), 1)
        if kind.dimension == "optional" and self._rule.dimension is None:
            return _scaled(_widened(_total(getattr(window, weight)), window.counts.sampled, weight), scale)
        sampled = window.counts.sampled if kind.monitor in (None, "top", "prefixes") else None
        return _scaled(_widened(self._of_monitor(window, scale), sampled, weight), scale)

    def _of_monitor(self, window: Window, scale: float = 1) -> Iterable[Reading]:
        """`scale` is that by which the caller will multiply the figures."""
        monitor, dimension, weight = self.kind.monitor or "top", self._rule.dimension or "", self._weight
        if monitor == "changes" and (sampling := sampling_of_both(window.counts, window.counts_before)):
            changes = changes_between(window.before, window.monitors, sampling, dimension, weight, MAX_KEYS)
            return keyed_readings(window.monitors.changes.dimensions[dimension], changes, self._least)
        wanted = Watched(self._name, dimension, weight, self._least / scale)
        return window.monitors[monitor].readings(wanted, ReportScope(MAX_KEYS, window.spans_edges, window.before))


def weight_of(rule: RuleSettings) -> Weight:
    """Whether a rule's figure is made of bytes or of packets."""
    return "bytes" if "byte" in (rule.figure or "") or rule.figure == "bits_per_second" else "packets"


def _total(value: float) -> list[Reading]:
    return [Reading("", Figure(value, value, value))]


def _widened(readings: Iterable[Reading], sampling: Sampling | None, weight: Weight) -> Iterator[Reading]:
    """A rule goes by the lower bound, so one lucky sample raises no alert."""
    for reading in readings:
        yield (
            reading._replace(figure=sampling.widened(reading.figure, weight, is_listed=False)) if sampling else reading
        )


def _scaled(readings: Iterable[Reading], scale: float) -> Iterator[Reading]:
    for reading in readings:
        yield reading if scale == 1 else reading._replace(figure=Figure(*(part * scale for part in reading.figure)))


def _half_open(batches: list[FlowUpdates], dimension: Dimension, least: float, seed: int) -> list[KeyFigure]:
    connections = batches[0] if len(batches) == 1 else FlowUpdates.join(batches)
    if connections.packet_weights.total <= least or _most_for_one_key(connections.project(dimension)) <= least:
        return []
    pairs, ports = (connections.project(part).keys.hashes(seed) for part in (PAIR, DST_PORT))
    if (scanning := _scanning(pairs, ports)).any():
        connections = connections[~scanning]
    sketch, projection = MisraGries(EXACT_KEYS, key_bytes=dimension.key_bytes), connections.project(dimension)
    sketch.update(projection.keys, projection.packets)
    stride = int(connections.packets.max(initial=1))
    return [scaled(figure, stride) for figure in sketch.heavy_keys().above(least).top(MAX_KEYS)]


def _most_for_one_key(connections: Projection) -> float:
    """An upper bound, from hashed cells, which is enough to pass over a calm second."""
    cells = (connections.keys.hashes(0) >> np.uint64(54)).view(np.int64)
    return float(np.bincount(cells, connections.packets.values).max(initial=0))


def _scanning(pairs: NDArray[np.uint64], ports: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which connections are of a pair that has SCAN_PORTS ports or more."""
    # Sorted, the distinct values with one pair's top half are together.
    halves = np.sort(pairs >> 32 << 32 | ports >> 32)
    owners = halves[np.concatenate([[True], halves[1:] != halves[:-1]])] >> 32
    scanners = owners[SCAN_PORTS - 1 :][owners[SCAN_PORTS - 1 :] == owners[: 1 - SCAN_PORTS]]
    return is_among(pairs >> np.uint64(32), scanners)
