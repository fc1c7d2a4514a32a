"""Who is heavy?"""

import math
from collections.abc import Iterable
from typing import Literal

from sketchmon.config.monitors import TopSettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, SketchStore, figures_json, watched
from sketchmon.monitors.sizing import heavy_sketch
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyFigure
from streamsketch.frequency.misra_gries import HeavyKeys

Weight = Literal["bytes", "packets"]
WEIGHTS: tuple[Weight, ...] = ("bytes", "packets")  # in the order of the sketches' columns


class TopMonitor(Monitor):
    def __init__(self, settings: TopSettings, dimensions: Iterable[Dimension], store: SketchStore) -> None:
        self.dimensions = {dimension.name: dimension for dimension in dimensions}
        self.summed_dimensions = self.dimensions.values()
        self._sketches = {
            name: heavy_sketch(store, f"top/{name}", math.ceil(1 / settings.error), dimension)
            for name, dimension in self.dimensions.items()
        }

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._sketches[dimension.name].update(sums.keys, (sums.bytes, sums.packets))

    def compact(self) -> None:
        for sketch in self._sketches.values():
            sketch.compact()

    def heavy_keys(self, dimension: str, weight: Weight) -> HeavyKeys:
        if weight not in WEIGHTS:
            raise ValueError(f'the weight is "bytes" or "packets", not {weight!r}')
        return watched(self._sketches, dimension, "monitors.top").heavy_keys(WEIGHTS.index(weight))

    def top(self, dimension: str, weight: Weight, count: int) -> list[KeyFigure]:
        figures = self.heavy_keys(dimension, weight).top(count)
        return self.dimensions[dimension].named(figures)

    def report(self, scope: ReportScope) -> Json:
        return {
            "top": {
                name: {weight: figures_json(self.top(name, weight, scope.top)) for weight in WEIGHTS}
                for name in self.dimensions
            }
        }
