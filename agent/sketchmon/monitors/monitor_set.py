"""All the monitors of one window."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self, cast

import msgspec

from sketchmon.config import Config
from sketchmon.config.monitors import DimensionMonitorSettings, MonitorSettings
from sketchmon.config.settings import Model, Seed
from sketchmon.config.values import Section
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.flows.dimensions import Dimension, find_dimension
from sketchmon.monitors.monitor import Json, Monitor, ReportScope
from sketchmon.monitors.registry import MONITORS, monitor_class
from sketchmon.monitors.sketch_store import Loader, SketchStore
from sketchmon.monitors.unanswered import capped, summarised
from streamsketch import LinearSketch, Sketch, SketchError
from streamsketch.core.parameters import format_size
from streamsketch.core.weights import checked_total

if TYPE_CHECKING:
    from sketchmon.monitors.certified import CertifiedMonitor
    from sketchmon.monitors.changes import ChangeMonitor
    from sketchmon.monitors.distance import DistanceMonitor
    from sketchmon.monitors.distinct import DistinctMonitor
    from sketchmon.monitors.entropy import EntropyMonitor
    from sketchmon.monitors.flows import FlowMonitor
    from sketchmon.monitors.half_open import HalfOpenMonitor
    from sketchmon.monitors.heavy_keys import HeavyKeyMonitor
    from sketchmon.monitors.loss import LossMonitor
    from sketchmon.monitors.prefixes import PrefixMonitor
    from sketchmon.monitors.probes import ProbeMonitor
    from sketchmon.monitors.spreaders import SpreaderMonitor
    from sketchmon.monitors.top import TopMonitor
    from sketchmon.monitors.traffic import TrafficMonitor
    from sketchmon.monitors.unanswered_conversations import UnansweredMonitor
    from sketchmon.monitors.volumes import VolumeMonitor

_OFF_BY_DEFAULT = tuple(name for name, section in MonitorSettings().sections().items() if not section.enabled)
# These store all their counters, so together they must fit in the largest snapshot that can be read.
OPTIONAL_MONITORS = ("changes", *_OFF_BY_DEFAULT)
_MAX_OPTIONAL_BYTES = 1 << 30
_MAX_BYTES = 3 << 30  # of all monitors, so that their snapshots are within the memory that a reader allows


class SketchSettings(Section, frozen=True, kw_only=True):
    """The part of the configuration that decides what a window's sketches hold."""

    seed: Seed = 0
    model: Model = "insertion"
    monitors: MonitorSettings = MonitorSettings()

    @classmethod
    def of(cls, config: Config) -> Self:
        """Takes them from a whole configuration."""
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
        """Raises SnapshotError, naming the first setting that differs in a way that changes a sketch."""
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


class UnusableMonitorError(SnapshotError):
    """The sketches that were loaded for a monitor do not fit its settings."""

    def __init__(self, monitor: str, cause: str) -> None:
        super().__init__(cause)
        self.monitor = monitor


class MonitorPlan:
    """What follows from some settings alone, so that it is worked out once for all the windows that have them."""

    def __init__(self, settings: SketchSettings) -> None:
        self.settings = settings
        sections = settings.monitors.sections()
        wanted = (name for name in MONITORS if sections[name].enabled or name not in _OFF_BY_DEFAULT)
        self.monitors = [(name, monitor_class(name), sections[name]) for name in wanted]
        self.dimensions: dict[DimensionMonitorSettings, dict[str, Dimension]] = {}
        self.fits_memory = False  # known once empty monitors have been made


class MonitorSet:
    """`monitors[name]` is any monitor. Those that other code asks by name are attributes too, for their types' sake.

    One that is on by default is there even when it is turned off, and reports empty fields.
    """

    top: "TopMonitor"
    flows: "FlowMonitor"
    distinct: "DistinctMonitor"
    entropy: "EntropyMonitor"
    spreaders: "SpreaderMonitor"
    probes: "ProbeMonitor"
    half_open: "HalfOpenMonitor"
    unanswered_conversations: "UnansweredMonitor"
    prefixes: "PrefixMonitor"
    changes: "ChangeMonitor"
    traffic: "TrafficMonitor"
    volumes: "VolumeMonitor"
    distance: "DistanceMonitor | None" = None
    loss: "LossMonitor | None" = None
    certified: "CertifiedMonitor | None" = None
    heavy_keys: "HeavyKeyMonitor | None" = None

    def __init__(self, settings: SketchSettings | MonitorPlan, load: Loader | None = None) -> None:
        """Empty monitors (or ConfigError), or those over the sketches that `load` gives (or SnapshotError)."""
        self._plan = plan = settings if isinstance(settings, MonitorPlan) else MonitorPlan(settings)
        self.settings = plan.settings
        self.unanswered: dict[str, str] = {}  # answers that a merge or a reader had to leave out, with the reason
        self._by_name: dict[str, Monitor] = {}
        store = SketchStore(self.settings.seed, self.settings.model == "turnstile", load)
        self.sketches = store.sketches
        for name, kind, section in plan.monitors:
            try:
                self._by_name[name] = monitor = kind(section, store, self)
            except (SketchError, ConfigError, SnapshotError) as error:
                cause = f"monitors: {error}" if isinstance(error, SketchError) else str(error)
                raise (UnusableMonitorError(name, cause) if load else ConfigError(cause)) from None
            setattr(self, name, monitor)
        if load or not plan.fits_memory:  # a loaded sketch keeps its own sizes
            try:
                self._check_memory()
            except ConfigError as error:
                raise (SnapshotError if load else ConfigError)(str(error)) from None
            plan.fits_memory |= load is None

    def __getitem__(self, name: str) -> Monitor:
        return self._by_name[name]

    def dimensions_of(self, settings: DimensionMonitorSettings) -> dict[str, Dimension]:
        """Those that a monitor with these settings watches, by name."""
        if (found := self._plan.dimensions.get(settings)) is None:
            chosen = self.settings.monitors
            found = {name: find_dimension(name, chosen.custom_dimensions) for name in chosen.dimensions_of(settings)}
            self._plan.dimensions[settings] = found
        return found.copy()

    def answers(self) -> dict[str, str]:
        """All that the monitors can tell, such as "top.src_ip", each with the name of its monitor."""
        return {answer: name for name, monitor in self._by_name.items() for answer in monitor.answers()}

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
        """Frees what only further updates would need."""
        for monitor in self:
            monitor.compact()

    def report(self, scope: ReportScope) -> Json:
        """The fields of all monitors. Each may add to `unlisted` the most that a key left out of its lists has."""
        report: Json = {}
        unlisted: Json = {}
        unanswered = summarised(self.unanswered, self.answers()) if self.unanswered else {}
        for name, monitor in self._by_name.items():
            try:
                report |= monitor.report(scope)
                unlisted |= report.pop("unlisted", {})
            except SketchError as error:  # such as a count that deletions have made negative
                report[name], unanswered[name] = {}, str(error)
        return report | {"unlisted": unlisted, "unanswered": unanswered}

    def copy(self) -> "MonitorSet":
        """The same monitors over sketches of their own."""
        twin = MonitorSet(self.settings, {name: sketch.copy() for name, sketch in self.sketches.items()}.get)
        twin.unanswered = self.unanswered
        return twin

    def __reduce__(self) -> tuple[object, ...]:
        """For pickle and `copy`. The sketches hold everything, and the monitors are made anew around them."""
        return _around, (self.settings, self.sketches), {"unanswered": self.unanswered}

    def matches(self, other: "MonitorSet") -> bool:
        """Whether the two have the same settings and sketches of the same sizes, as `merge` and `subtract` need."""
        try:
            self.check_compatible(other)
        except SnapshotError:
            return False
        return True

    def check_compatible(self, other: "MonitorSet") -> None:
        """Raises SnapshotError, naming the setting or the sketch, unless the two can merge as they are."""
        self.settings.check_same(other.settings)
        if unshared := self.sketches.keys() ^ other.sketches.keys():
            raise SnapshotError(f"only one of them has the sketch {min(unshared)}")
        for name, sketch in self.sketches.items():
            with naming_sketch(name):
                sketch.check_compatible(other.sketches[name])

    def merge(self, other: "MonitorSet") -> None:
        """Adds the other's traffic to these sketches.

        Raises SnapshotError, with nothing changed, if the two do not match or a total would overflow.
        `combining.combined` merges those that do not match.
        """
        self._prepare(other, 1)
        for name, sketch in self.sketches.items():
            with naming_sketch(name):
                sketch.merge(other.sketches[name])
        self.unanswered = capped(other.unanswered | self.unanswered)

    def subtract(self, other: "MonitorSet") -> None:
        """Takes the other's traffic away. Raises as `merge` does, and also unless every sketch is linear."""
        linear = {name: sketch for name, sketch in self.sketches.items() if isinstance(sketch, LinearSketch)}
        for name in self.sketches:
            if name not in linear:
                monitor = name.partition("/")[0]
                raise SnapshotError(f"monitors.{monitor} cannot subtract; windows made with model: turnstile can")
        self._prepare(other, -1)
        for name, sketch in linear.items():
            with naming_sketch(name):
                sketch.subtract(cast(LinearSketch, other.sketches[name]))

    def _prepare(self, other: "MonitorSet", sign: int) -> None:
        """Find what could go wrong before the first sketch changes."""
        self.check_compatible(other)
        for name, sketch in self.sketches.items():
            with naming_sketch(name):
                for ours, theirs in zip(totals_of(sketch), totals_of(other.sketches[name]), strict=True):
                    checked_total(ours + sign * theirs)
        self.changes.forget()


def _around(settings: SketchSettings, sketches: dict[str, Sketch]) -> MonitorSet:
    return MonitorSet(settings, sketches.get)


def totals_of(sketch: Sketch) -> list[int]:
    """The total weight in each of a sketch's columns; zero for a sketch that keeps none."""
    return [int(total) for total in getattr(sketch, "totals", [getattr(sketch, "total", 0)])]


@contextmanager
def naming_sketch(sketch: str) -> Iterator[None]:
    """Turns a SketchError into a SnapshotError that names the sketch."""
    try:
        yield
    except SketchError as error:
        raise SnapshotError(f"{sketch}: {error}") from None
