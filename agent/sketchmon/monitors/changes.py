"""Who has grown or shrunk the most since the previous window?"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import streamsketch
from sketchmon.config.monitors import ChangeSettings
from sketchmon.errors import ConfigError
from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.heavy_sketches import listings_of, ranked_json
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, figures_json, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched, keyed_readings
from sketchmon.monitors.report_fields import WEIGHTS, ReportField, Weight, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import KeyBatch, KeyFigure
from streamsketch.frequency._changes import largest_changes
from streamsketch.frequency.heavy_keys import HeavyKeys, listing_of

if TYPE_CHECKING:
    from sketchmon.monitors.decoders import Decoders


class ChangeMonitor(Monitor):
    """Compares the heavy hitters' bounds in two windows, which takes no sketch of its own.

    The other methods also decode keys from the difference of two linear sketches, and so find those that are heavy in
    neither window.
    """

    FIELDS = (
        ReportField(
            "changes",
            ("dimension", "weight"),
            "keys",
            weight_gauges(
                "sketchmon_change", "{Weight} of a key in the last closed window, less those in the window before."
            ),
            heading="Changes since the window before",
            caption="in {weight}",
            is_signed=True,
        ),
    )

    def __init__(self, settings: ChangeSettings, store: SketchStore, monitors: MonitorSet) -> None:
        decodes = settings.decode if settings.method != "bounds" else ()
        self._top = monitors.top
        usable = (*self._top.dimensions, *decodes)
        self.dimensions = {name: each for name, each in monitors.dimensions_of(settings).items() if name in usable}
        self._decoders: Decoders | None = None
        if decoded := [dimension for name, dimension in self.dimensions.items() if name in decodes]:
            from sketchmon.monitors import decoders

            family = (
                streamsketch.ExpanderSketch if settings.method == "expander" else streamsketch.HierarchicalCountSketch
            )
            self._decoders = decoders.Decoders("changes", family, settings.epsilon, decoded, settings.weights, store)
        elif settings.enabled and settings.method != "bounds":
            raise ConfigError("monitors.changes.decode: has none of the dimensions that the monitor watches")

    def update(self, updates: FlowUpdates) -> None:
        if self._decoders:
            self._decoders.update(updates)

    def forget(self) -> None:
        """Drops the changes that were decoded and kept. Call it before the sketches change."""
        if self._decoders:
            self._decoders.forget()

    def figures(self, before: "ChangeMonitor | None", dimension: str, weight: Weight, count: int) -> list[KeyFigure]:
        """Signed changes whose bounds leave out zero, largest first, with the keys as bytes."""
        watched(self.dimensions, dimension, "monitors.changes")
        if before is None or not self._shares(before, dimension):
            return []
        sides = self._sides(before, dimension, weight)
        figures = _largest(self.dimensions[dimension], sides[0], sides[1], count) if sides else []
        if self._decoders is None or before._decoders is None or (sides and all(map(_is_exact, sides))):
            return figures
        decoded = self._decoders.changes(before._decoders, dimension, weight)
        if sides and decoded:
            decoded = _narrowed(decoded, *sides)
        by_key = {figure.key: figure for figure in (*figures, *decoded) if figure.lower > 0 or figure.upper < 0}
        return sorted(by_key.values(), key=lambda figure: (-abs(figure.value), figure.key))[:count]

    def changes(self, before: "ChangeMonitor | None", dimension: str, weight: Weight, count: int) -> list[KeyFigure]:
        """As `figures`, with the keys as text."""
        figures = self.figures(before, dimension, weight, count)
        return self.dimensions[dimension].named(figures)

    def compared(self, before: "ChangeMonitor | None", count: int) -> Json:
        """The fields of the JSON, for the dimensions that both windows have."""
        return {
            "changes": {
                name: {weight: figures_json(self.changes(before, name, weight, count)) for weight in WEIGHTS}
                for name in self.dimensions
                if before is None or self._shares(before, name)
            }
        }

    def report(self, scope: ReportScope) -> Json:
        before = scope.before.changes if scope.before else None
        if before is None or (self._decoders and before._decoders):
            # With decoded keys in the lists, only the largest change of all is a safe bound on the others.
            return self.compared(before, scope.top) | {"unlisted": {"changes": self._from_bounds(before, 0)[1]}}
        lists, unlisted = self._from_bounds(before, scope.top)
        return {"changes": lists, "unlisted": {"changes": unlisted}}

    def _from_bounds(self, before: "ChangeMonitor | None", count: int) -> tuple[Json, Json]:
        """The lists that the heavy hitters give, and the most that any other key has changed by."""
        lists: Json = {}
        unlisted: Json = {}
        for name, dimension in self.dimensions.items():
            if before is None or not self._shares(before, name):
                continue
            if name in before._top.sketches and name in self._top.sketches:
                old, new = listings_of(before._top.sketches[name]), listings_of(self._top.sketches[name])
                lists[name], unlisted[name] = ranked_json(dimension, *largest_changes(old, new, count))
            else:
                lists[name] = {weight: [] for weight in WEIGHTS}
        return lists, unlisted

    def _sides(self, before: "ChangeMonitor", dimension: str, weight: Weight) -> list[HeavyKeys]:
        """The heavy keys before and now, or nothing unless both windows have them."""
        known = dimension in before._top.dimensions and dimension in self._top.dimensions
        return [before._top.heavy_keys(dimension, weight), self._top.heavy_keys(dimension, weight)] if known else []

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        before = scope.before.changes if scope.before else None
        figures = self.figures(before, wanted.dimension, wanted.weight, scope.top)
        return keyed_readings(self.dimensions[wanted.dimension], figures, wanted.least)

    def answers(self) -> Iterable[str]:
        return [*super().answers(), *(["changes.decode"] if self._decoders else [])]

    def _shares(self, other: "ChangeMonitor", dimension: str) -> bool:
        """Whether the other has the dimension too, made of the same fields."""
        theirs = other.dimensions.get(dimension)
        return theirs is not None and theirs.fields == self.dimensions[dimension].fields


def _is_exact(heavy: HeavyKeys) -> bool:
    return not heavy.unlisted and bool((heavy.lower == heavy.upper).all())


def _largest(dimension: Dimension, old: HeavyKeys, new: HeavyKeys, count: int) -> list[KeyFigure]:
    """The largest changes whose bounds leave out zero."""
    ((words, values, lower, upper, _),) = largest_changes((listing_of(old),), (listing_of(new),), count)
    return list(map(KeyFigure, dimension.key_type.decode(words), values, lower, upper))


def _narrowed(decoded: list[KeyFigure], *sides: HeavyKeys) -> list[KeyFigure]:
    """Within the heavy hitters' bounds too. Those always hold, so they win where the two disagree."""
    keys = KeyBatch.of([figure.key for figure in decoded])
    (old_lower, old_upper), (new_lower, new_upper) = (side.bounds(keys) for side in sides)
    limits = zip((new_lower - old_upper).tolist(), (new_upper - old_lower).tolist(), strict=True)
    figures = []
    for figure, (least, most) in zip(decoded, limits, strict=True):
        lower, upper = max(figure.lower, least), min(figure.upper, most)
        if lower > upper:
            lower, upper = least, most
        figures.append(KeyFigure(figure.key, min(max(figure.value, lower), upper), lower, upper))
    return figures
