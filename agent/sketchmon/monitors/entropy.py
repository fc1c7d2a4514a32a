"""How evenly are the packets spread over the keys?"""

import math
from collections.abc import Iterable, Mapping

from sketchmon.config.monitors import EntropySettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.ceilings import Ceilings
from sketchmon.monitors.heavy_sketches import shared_keys
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched
from sketchmon.monitors.report_fields import WEIGHTS, ReportField, gauge
from sketchmon.monitors.sizing import entropy_sketch, heavy_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import EntropySketch, Figure, Sketch


class EntropyMonitor(Monitor):
    """Estimates each dimension's entropy, helped by the heavy keys and distinct counts that other monitors keep."""

    FIELDS = (
        ReportField(
            "entropy",
            ("dimension",),
            "figure",
            gauge("sketchmon_entropy", "Shannon entropy, in bits, of the packets in the last closed window."),
        ),
    )

    def __init__(self, settings: EntropySettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = monitors.dimensions_of(settings)
        self.summed_dimensions = self.dimensions.values()
        self._top, self._distinct = monitors.top, monitors.distinct
        self._ceilings = Ceilings(monitors)
        self._sketches = {
            name: entropy_sketch(store, f"entropy/{name}", settings.error, dimension)
            for name, dimension in self.dimensions.items()
        }
        self._own_heavy = {
            name: heavy_sketch(store, f"entropy/{name}/heavy", math.ceil(10 / settings.error), dimension)
            for name, dimension in self.dimensions.items()
            if name not in self._top.dimensions
        }
        self._latest: dict[str, tuple[object, Figure]] = {}  # an estimate, after a mark of what it was made from

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._sketches[dimension.name].update(sums.keys, sums.packets)
        if own := self._own_heavy.get(dimension.name):
            own.update(sums.keys, (sums.packets, sums.packets))

    def compact(self) -> None:
        for sketch in (*self._sketches.values(), *self._own_heavy.values()):
            sketch.compact()

    def entropy(self, dimension: str) -> Figure:
        """Shannon's entropy in bits, with a 99% interval. Raises KeyError if the dimension is not watched."""
        sketch = watched(self._sketches, dimension, "monitors.entropy")
        if sketch.is_exact:
            return sketch.estimate()
        own = self._own_heavy.get(dimension)
        heavy = shared_keys(own, WEIGHTS.index("packets")) if own else self._top.heavy_keys(dimension, "packets")
        # Without deletions, more traffic changes the total and compacting changes the heavy keys that are listed.
        mark = (sketch.total, len(heavy.keys), heavy.unlisted) if isinstance(sketch, EntropySketch) else None
        if mark and (latest := self._latest.get(dimension)) and latest[0] == mark:
            return latest[1]
        distinct = self._distinct.distinct(dimension) if dimension in self._distinct.dimensions else None
        most_bits = math.log2(max(self._ceilings.keys(self.dimensions[dimension]), 1))
        figure = self._ceilings.applied(sketch.estimate(heavy=heavy, distinct=distinct), most_bits)
        self._latest[dimension] = mark, figure
        return figure

    def report(self, scope: ReportScope) -> Json:
        return {"entropy": {name: _rounded(self.entropy(name)) for name in self.dimensions}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        return [Reading("", self.entropy(wanted.dimension))]

    def borrowed(self) -> Mapping[str, Sketch]:
        return {f"entropy/{name}/heavy": sketch for name, sketch in self._top.sketches.items()}


def _rounded(figure: Figure) -> Json:
    value = round(figure.value, 9)
    if figure.lower == figure.upper:  # rounding a float is slow
        return {"value": value, "lower": value, "upper": value}
    return {"value": value, "lower": round(figure.lower, 9), "upper": round(figure.upper, 9)}
