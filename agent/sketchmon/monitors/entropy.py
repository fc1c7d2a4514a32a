"""How evenly are the packets spread over the keys?"""

import math
from collections.abc import Iterable

from sketchmon.config.monitors import EntropySettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.distinct import DistinctMonitor
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, SketchStore, watched
from sketchmon.monitors.sizing import entropy_sketch, heavy_sketch
from sketchmon.monitors.top import TopMonitor
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import Figure


class EntropyMonitor(Monitor):
    """Borrows the heavy keys and the distinct count of a dimension, where other monitors keep them."""

    def __init__(
        self,
        settings: EntropySettings,
        dimensions: Iterable[Dimension],
        store: SketchStore,
        top: TopMonitor,
        distinct: DistinctMonitor,
    ) -> None:
        self.dimensions = {dimension.name: dimension for dimension in dimensions}
        self.summed_dimensions = self.dimensions.values()
        self._top, self._distinct = top, distinct
        self._sketches = {
            name: entropy_sketch(store, f"entropy/{name}", settings.error, dimension)
            for name, dimension in self.dimensions.items()
        }
        self._own_heavy = {
            name: heavy_sketch(store, f"entropy/{name}/heavy", math.ceil(10 / settings.error), dimension)
            for name, dimension in self.dimensions.items()
            if name not in top.dimensions
        }

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._sketches[dimension.name].update(sums.keys, sums.packets)
        if own := self._own_heavy.get(dimension.name):
            own.update(sums.keys, (sums.packets, sums.packets))

    def compact(self) -> None:
        for sketch in (*self._sketches.values(), *self._own_heavy.values()):
            sketch.compact()

    def entropy(self, dimension: str) -> Figure:
        sketch = watched(self._sketches, dimension, "monitors.entropy")
        if sketch.is_exact:
            return sketch.estimate()
        own = self._own_heavy.get(dimension)
        return sketch.estimate(
            heavy=own.heavy_keys() if own else self._top.heavy_keys(dimension, "packets"),
            distinct=self._distinct.distinct(dimension) if dimension in self._distinct.dimensions else None,
        )

    def report(self, scope: ReportScope) -> Json:
        rounded = {name: Figure(*(round(bits, 9) for bits in self.entropy(name))) for name in self.dimensions}
        return {"entropy": {name: figure._asdict() for name, figure in rounded.items()}}
