"""Who is heavy?"""

import math
from collections.abc import Iterable

from sketchmon.config.monitors import TopSettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.heavy_sketches import add_distinct, listings_of, ranked_json, shared_keys
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched, keyed_readings
from sketchmon.monitors.report_fields import WEIGHTS, ReportField, Weight, weight_gauges
from sketchmon.monitors.sizing import heavy_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from sketchmon.summing.whole_window import WholeWindow
from streamsketch import KeyFigure
from streamsketch.frequency.heavy_keys import HeavyKeys


class TopMonitor(Monitor):
    """Finds the heavy hitters of each dimension, by bytes and by packets, with bounds that always hold."""

    FIELDS = (
        ReportField(
            "top",
            ("dimension", "weight"),
            "keys",
            weight_gauges("sketchmon_top", "{Weight} of a heavy key in the last closed window."),
            heading="Top keys",
            caption="by {weight}",
        ),
    )

    def __init__(self, settings: TopSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = monitors.dimensions_of(settings)
        self.summed_dimensions = self.dimensions.values()
        capacity = math.ceil(1 / settings.error)
        self.sketches = {name: heavy_sketch(store, f"top/{name}", capacity, by) for name, by in self.dimensions.items()}

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self.sketches[dimension.name].update(sums.keys, (sums.bytes, sums.packets))

    def add_whole(self, whole: WholeWindow) -> None:
        for name, dimension in self.dimensions.items():
            sums = whole.sums(dimension)
            add_distinct(self.sketches[name], sums.keys, (sums.bytes, sums.packets))

    def compact(self) -> None:
        for sketch in self.sketches.values():
            sketch.compact()

    def heavy_keys(self, dimension: str, weight: Weight) -> HeavyKeys:
        """Every key that the sketch holds, in read-only arrays. Raises KeyError if the dimension is not watched."""
        if weight not in WEIGHTS:
            raise ValueError(f'the weight is "bytes" or "packets", not {weight!r}')
        return shared_keys(watched(self.sketches, dimension, "monitors.top"), WEIGHTS.index(weight))

    def top(self, dimension: str, weight: Weight, count: int) -> list[KeyFigure]:
        """The `count` heaviest keys, as text."""
        figures = self.heavy_keys(dimension, weight).top(count)
        return self.dimensions[dimension].named(figures)

    def report(self, scope: ReportScope) -> Json:
        lists: Json = {}
        unlisted: Json = {}
        for name, dimension in self.dimensions.items():
            by_bytes, by_packets = listings_of(self.sketches[name])
            lists[name], unlisted[name] = ranked_json(
                dimension, by_bytes.heaviest(scope.top), by_packets.heaviest(scope.top)
            )
        return {"top": lists, "unlisted": {"top": unlisted}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        figures = self.heavy_keys(wanted.dimension, wanted.weight).above(wanted.least).top(scope.top)
        return keyed_readings(self.dimensions[wanted.dimension], figures, wanted.least)
