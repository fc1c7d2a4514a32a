"""Who has TCP handshakes that were begun and not completed?"""

from collections.abc import Iterable

import numpy as np

from sketchmon.config.monitors import HalfOpenSettings
from sketchmon.flows.dimensions import DST_IP, SRC_IP
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import EXACT_KEYS, Json, Monitor, ReportScope, figures_json, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched, keyed_readings
from sketchmon.monitors.report_fields import ReportField, gauge
from sketchmon.monitors.sizing import heavy_sketch
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import KeyFigure
from streamsketch.core.intervals import SELECTED_DEVIATIONS, population_bounds
from streamsketch.frequency.misra_gries import HeavyKeys
from streamsketch.frequency.weight_table import WeightTable

SIDES = {dimension.name: dimension for dimension in (DST_IP, SRC_IP)}
_LEAST_SAMPLED = 3  # a key with fewer sampled connections may be any one of a flood's


class HalfOpenMonitor(Monitor):
    """Counts the connections whose first SYN is in the window and that are still open at its end.

    It takes the signed updates of a HandshakeTracker. A negative one is for an earlier window's SYN, so it is kept
    apart, and subtracted only when windows are merged over time.
    """

    FIELDS = (
        ReportField(
            "half_open",
            ("dimension",),
            "keys",
            gauge("sketchmon_half_open_connections", "Handshakes that the last closed window left open."),
            heading="Half-open connections",
        ),
    )

    def __init__(self, settings: HalfOpenSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = SIDES if settings.enabled else {}
        self._sketches = {
            name: heavy_sketch(store, f"half_open/{name}", EXACT_KEYS, SIDES[name]) for name in self.dimensions
        }
        # How many connections each sampled one stood for, which the bounds depend on.
        self._strides = store.sketch("half_open/strides", WeightTable, capacity=64) if settings.enabled else None

    def add(self, changes: FlowUpdates) -> None:
        if self._strides and len(changes):
            self._strides.update(*np.unique(abs(changes.packets), return_counts=True))
            weights = np.maximum(changes.packets, 0), np.maximum(-changes.packets, 0)
            for name, sketch in self._sketches.items():
                sketch.update(changes.project(SIDES[name]).keys, weights)

    def compact(self) -> None:
        for sketch in self._sketches.values():
            sketch.compact()

    def figures(self, dimension: str, count: int, spans_edges: bool) -> list[KeyFigure]:
        """With the keys as bytes."""
        sketch = watched(self._sketches, dimension, "monitors.half_open")
        if not self._strides or not len(self._strides.keys):
            return []
        opened, stride = sketch.heavy_keys(0), max(int(self._strides.keys[-1]), 1)
        if spans_edges:
            opened = HeavyKeys(opened.keys, opened.lower - sketch.heavy_keys(1).bounds(opened.keys)[1], *opened[2:])
        if stride == 1:
            return opened.top(count)
        return [scaled(figure, stride) for figure in opened.top(count) if figure.value >= _LEAST_SAMPLED * stride]

    def half_open(self, dimension: str, count: int, spans_edges: bool) -> list[KeyFigure]:
        figures = self.figures(dimension, count, spans_edges)
        return SIDES[dimension].named(figures)

    def report(self, scope: ReportScope) -> Json:
        lists = {name: self.half_open(name, scope.top, scope.spans_edges) for name in self.dimensions}
        return {"half_open": {name: figures_json(figures) for name, figures in lists.items()}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        figures = self.figures(wanted.dimension, scope.top, scope.spans_edges)
        return keyed_readings(SIDES[wanted.dimension], figures, wanted.least)


def scaled(figure: KeyFigure, stride: int) -> KeyFigure:
    """Widen the bounds of a sum over connections, of which as few as one in `stride` was followed."""
    lower, upper = population_bounds(np.array([figure.lower, figure.upper]) / stride, 1 / stride, SELECTED_DEVIATIONS)
    return figure._replace(lower=int(lower[0]), upper=int(upper[1]))
