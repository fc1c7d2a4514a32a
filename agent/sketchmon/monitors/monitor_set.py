"""All the monitors of one window."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Self, cast

import msgspec

from sketchmon.config import Config
from sketchmon.config.monitors import DimensionMonitorSettings, MonitorSettings
from sketchmon.config.settings import Model, Seed
from sketchmon.config.values import Section
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.flows.dimensions import Dimension, find_dimension
from sketchmon.monitors.changes import ChangeMonitor
from sketchmon.monitors.distinct import DistinctMonitor
from sketchmon.monitors.entropy import EntropyMonitor
from sketchmon.monitors.half_open import HalfOpenMonitor
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, SketchStore
from sketchmon.monitors.prefixes import PrefixMonitor
from sketchmon.monitors.probes import ProbeMonitor
from sketchmon.monitors.spreaders import SpreaderMonitor
from sketchmon.monitors.top import TopMonitor
from sketchmon.monitors.traffic import TrafficMonitor
from streamsketch import LinearSketch, Sketch, SketchError
from streamsketch.core.parameters import format_size
from streamsketch.core.weights import checked_total

if TYPE_CHECKING:
    from sketchmon.monitors.certified import CertifiedMonitor
    from sketchmon.monitors.distance import DistanceMonitor
    from sketchmon.monitors.heavy_keys import HeavyKeyMonitor
    from sketchmon.monitors.loss import LossMonitor

# These store all their counters, so together they must fit in the largest snapshot that can be read.
OPTIONAL_MONITORS = ("changes", "distance", "loss", "certified", "heavy_keys")
_MAX_OPTIONAL_BYTES = 1 << 30
_MAX_BYTES = 3 << 30  # of all monitors, so that their snapshots are within the memory that a reader allows


class SketchSettings(Section, frozen=True, kw_only=True):
    """The part of the configuration that two windows must share to be merged."""

    seed: Seed = 0
    model: Model = "insertion"
    monitors: MonitorSettings = MonitorSettings()

    @classmethod
    def of(cls, config: Config) -> Self:
        return cls(seed=config.seed, model=config.model, monitors=config.monitors_in_effect)

    def differences(self, other: "SketchSettings") -> dict[str, str]:
        """A sentence for each setting that differs, by its key."""
        found = _differences("", self._effective(), other._effective()) if self != other else ()
        return {
            # A seed may be a secret.
            key: f"the setting {key} differs"
            + ("" if key == "seed" else f": {ours} and {theirs}")
            + (" (capture.sampling_rate turns it off)" if key == "monitors.half_open.enabled" else "")
            for key, ours, theirs in found
        }

    def check_same(self, other: "SketchSettings") -> None:
        for sentence in self.differences(other).values():
            raise SnapshotError(sentence)

    def _effective(self) -> Json:
        """Without the differences that change no sketch, such as the order of a list."""
        settings: Json = msgspec.to_builtins(self)
        monitors = settings["monitors"]
        del monitors["dimensions"]
        for key, values in monitors.items():
            monitor = getattr(self.monitors, key)
            if isinstance(monitor, DimensionMonitorSettings):
                values["dimensions"] = self.monitors.dimensions_of(monitor)
            if isinstance(monitor, Section):
                ordered = {
                    name: sorted(set(item)) if isinstance(item, tuple) else item for name, item in values.items()
                }
                monitors[key] = ordered if values["enabled"] else {"enabled": False}
        if self.monitors.changes.method == "bounds":
            for unused in ("epsilon", "decode", "weights"):
                monitors["changes"].pop(unused, None)
        return settings


def _differences(key: str, ours: object, theirs: object) -> Iterator[tuple[str, object, object]]:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        for name in ours | theirs:
            yield from _differences(f"{key}.{name}".lstrip("."), ours.get(name), theirs.get(name))
    elif ours != theirs:
        yield key, *(msgspec.json.encode(value).decode() for value in (ours, theirs))  # type: ignore[misc]


class MonitorSet:
    distance: "DistanceMonitor | None" = None
    loss: "LossMonitor | None" = None
    certified: "CertifiedMonitor | None" = None
    heavy_keys: "HeavyKeyMonitor | None" = None

    def __init__(self, settings: SketchSettings, loaded: Mapping[str, Sketch] | None = None) -> None:
        """Empty monitors, or those over the sketches that a snapshot held."""
        self.settings = settings
        chosen = settings.monitors
        store = SketchStore(settings.seed, settings.model == "turnstile", loaded)

        def dimensions(monitor: DimensionMonitorSettings) -> list[Dimension]:
            return [find_dimension(name, chosen.custom_dimensions) for name in chosen.dimensions_of(monitor)]

        try:
            self.top = TopMonitor(chosen.top, dimensions(chosen.top), store)
            self.distinct = DistinctMonitor(chosen.distinct, dimensions(chosen.distinct), store)
            self.entropy = EntropyMonitor(chosen.entropy, dimensions(chosen.entropy), store, self.top, self.distinct)
            self.spreaders = SpreaderMonitor(chosen.spreaders, store)
            self.probes = ProbeMonitor(chosen.probes, store)
            self.half_open = HalfOpenMonitor(chosen.half_open, store)
            self.prefixes = PrefixMonitor(chosen.prefixes, store, self.top)
            self.changes = ChangeMonitor(chosen.changes, dimensions(chosen.changes), store, self.top)
            self.traffic = TrafficMonitor(chosen.traffic, store)
            self._add_optional(chosen, dimensions(chosen.distance), store)
            self.sketches = store.sketches
            self._by_name = {name: monitor for name, monitor in vars(self).items() if isinstance(monitor, Monitor)}
            self._check_memory()
        except (SketchError, ConfigError) as error:
            cause = str(error) if isinstance(error, ConfigError) else f"monitors: {error}"
            raise (ConfigError if loaded is None else SnapshotError)(cause) from None
        store.check_nothing_left()

    def _add_optional(self, chosen: MonitorSettings, distances: list[Dimension], store: SketchStore) -> None:
        """One that is off is not even imported."""
        if chosen.distance.enabled:
            from sketchmon.monitors.distance import DistanceMonitor

            self.distance = DistanceMonitor(chosen.distance, distances, store)
        if chosen.loss.enabled:
            from sketchmon.monitors.loss import LossMonitor

            self.loss = LossMonitor(chosen.loss, store)
        if chosen.certified.enabled:
            from sketchmon.monitors.certified import CertifiedMonitor

            self.certified = CertifiedMonitor(chosen.certified, store)
        if chosen.heavy_keys.enabled:
            from sketchmon.monitors.heavy_keys import HeavyKeyMonitor

            decoded = [
                find_dimension(name, chosen.custom_dimensions) for name in sorted({*chosen.heavy_keys.dimensions})
            ]
            self.heavy_keys = HeavyKeyMonitor(chosen.heavy_keys, decoded, store)

    def memory_by_monitor(self) -> Counter[str]:
        """The most that each needs while the window is open."""
        sizes: Counter[str] = Counter()
        for name, sketch in self.sketches.items():
            sizes[name.partition("/")[0]] += sketch.memory_bytes
        return Counter({name: size + self._by_name[name].extra_bytes for name, size in sizes.items()})

    def _check_memory(self) -> None:
        sizes = self.memory_by_monitor()
        optional = Counter({name: size for name, size in sizes.items() if name in OPTIONAL_MONITORS})
        for chosen, what, most in (
            (optional, "optional monitors", _MAX_OPTIONAL_BYTES),
            (sizes, "monitors", _MAX_BYTES),
        ):
            if chosen.total() > most:
                largest = [(name, size) for name, size in chosen.most_common() if size >= chosen.total() // 100]
                needs = " and ".join(f"monitors.{name} would need {format_size(size)}" for name, size in largest)
                raise ConfigError(f"{needs}; the limit for {what} is {format_size(most)} in all")

    def __iter__(self) -> Iterator[Monitor]:
        return iter(self._by_name.values())

    def compact(self) -> None:
        for monitor in self:
            monitor.compact()

    def report(self, scope: ReportScope, before: "MonitorSet | None") -> Json:
        """`before` are the monitors of the previous window, if there is one to compare with."""
        report: Json = {}
        unanswered: dict[str, str] = {}

        def add(field: str, answer: Callable[[], Json]) -> None:
            try:
                report.update(answer())
            except SketchError as error:  # such as a count that deletions have made negative
                report[field], unanswered[field] = {}, str(error)

        for name, monitor in self._by_name.items():
            add(name, partial(monitor.report, scope))
        if self.distance:
            add("distance", partial(self.distance.compared, before.distance if before else None))
        add("changes", partial(self.changes.compared, before.changes if before else None, scope.top))
        return report | {"unanswered": unanswered}

    def copy(self) -> "MonitorSet":
        return MonitorSet(self.settings, {name: sketch.copy() for name, sketch in self.sketches.items()})

    def check_compatible(self, other: "MonitorSet") -> None:
        self.settings.check_same(other.settings)
        for name, sketch in self.sketches.items():
            with _naming(name):
                sketch.check_compatible(other.sketches[name])

    def merge(self, other: "MonitorSet") -> None:
        """Raises SnapshotError, with nothing changed, if the two do not match or a total would overflow."""
        self._prepare(other, 1)
        for name, sketch in self.sketches.items():
            with _naming(name):
                sketch.merge(other.sketches[name])

    def subtract(self, other: "MonitorSet") -> None:
        """Like `merge`, and only if every sketch is linear."""
        linear = {name: sketch for name, sketch in self.sketches.items() if isinstance(sketch, LinearSketch)}
        for name in self.sketches:
            if name not in linear:
                monitor = name.partition("/")[0]
                raise SnapshotError(f"monitors.{monitor} cannot subtract; windows made with model: turnstile can")
        self._prepare(other, -1)
        for name, sketch in linear.items():
            with _naming(name):
                sketch.subtract(cast(LinearSketch, other.sketches[name]))

    def _prepare(self, other: "MonitorSet", sign: int) -> None:
        """Find what could go wrong before the first sketch changes."""
        self.check_compatible(other)
        for name, sketch in self.sketches.items():
            with _naming(name):
                for ours, theirs in zip(_totals(sketch), _totals(other.sketches[name]), strict=True):
                    checked_total(ours + sign * theirs)
        self.changes.forget()


def _totals(sketch: Sketch) -> list[int]:
    return [int(total) for total in getattr(sketch, "totals", [getattr(sketch, "total", 0)])]


@contextmanager
def _naming(sketch: str) -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        raise SnapshotError(f"{sketch}: {error}") from None
