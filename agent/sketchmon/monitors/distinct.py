"""How many different keys are there?"""

from collections.abc import Iterable

from sketchmon.config.monitors import DistinctSettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.ceilings import Ceilings
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched
from sketchmon.monitors.report_fields import ReportField, gauge
from sketchmon.monitors.sizing import distinct_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import Figure


class DistinctMonitor(Monitor):
    """Counts the distinct keys of each dimension: exactly while they are few, and then with a sketch."""

    FIELDS = (
        ReportField(
            "distinct",
            ("dimension",),
            "figure",
            gauge("sketchmon_distinct_keys", "Distinct keys in the last closed window."),
        ),
    )

    def __init__(self, settings: DistinctSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = monitors.dimensions_of(settings)
        self.summed_dimensions = self.dimensions.values()
        self._ceilings = Ceilings(monitors)
        self._sketches = {
            name: distinct_sketch(store, f"distinct/{name}", settings.error, dimension)
            for name, dimension in self.dimensions.items()
        }

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._sketches[dimension.name].update(sums.keys, sums.packets)

    def distinct(self, dimension: str) -> Figure:
        """The number of distinct keys, with a 99% interval. Raises KeyError if the dimension is not watched."""
        figure = watched(self._sketches, dimension, "monitors.distinct").estimate()
        if figure.lower == figure.upper:
            return figure
        return self._ceilings.applied(figure, self._ceilings.keys(self.dimensions[dimension]))

    def report(self, scope: ReportScope) -> Json:
        figures = {name: sketch.estimate() for name, sketch in self._sketches.items()}
        if estimated := [name for name, figure in figures.items() if figure.lower != figure.upper]:
            ceilings = self._ceilings.keys_of([self.dimensions[name] for name in estimated])
            for name, ceiling in zip(estimated, ceilings, strict=True):
                figures[name] = self._ceilings.applied(figures[name], ceiling)
        return {"distinct": {name: figure._asdict() for name, figure in figures.items()}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        return [Reading("", self.distinct(wanted.dimension))]
