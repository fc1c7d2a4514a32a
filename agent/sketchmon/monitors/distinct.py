"""How many different keys are there?"""

from collections.abc import Iterable

from sketchmon.config.monitors import DistinctSettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, SketchStore, watched
from sketchmon.monitors.sizing import distinct_sketch
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import Figure


class DistinctMonitor(Monitor):
    def __init__(self, settings: DistinctSettings, dimensions: Iterable[Dimension], store: SketchStore) -> None:
        self.dimensions = {dimension.name: dimension for dimension in dimensions}
        self.summed_dimensions = self.dimensions.values()
        self._sketches = {
            name: distinct_sketch(store, f"distinct/{name}", settings.error, dimension)
            for name, dimension in self.dimensions.items()
        }

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._sketches[dimension.name].update(sums.keys, sums.packets)

    def distinct(self, dimension: str) -> Figure:
        return watched(self._sketches, dimension, "monitors.distinct").estimate()

    def report(self, scope: ReportScope) -> Json:
        return {"distinct": {name: self.distinct(name)._asdict() for name in self.dimensions}}
