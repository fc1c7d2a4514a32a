"""A closed window."""

import builtins
from datetime import datetime
from typing import Annotated, NamedTuple, Self, TypeVar

import msgspec
from msgspec.structs import asdict, replace

from sketchmon.config.settings import MAX_SENSOR_LENGTH
from sketchmon.config.window import SECOND_NS
from sketchmon.errors import SnapshotError
from sketchmon.monitors.monitor import Json, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import Weight
from sketchmon.windows.alert import Alert
from sketchmon.windows.counts import Counts, Quality
from sketchmon.windows.fingerprint import fingerprint
from sketchmon.windows.times import time_text, to_datetime
from streamsketch import Figure, KeyFigure

Time = Annotated[int, msgspec.Meta(ge=0)]
C = TypeVar("C", Counts, Quality)


class Part(msgspec.Struct, frozen=True, order=True, array_like=True, omit_defaults=True):
    """One sensor's one window: the unit that counts once, however often and by whatever route it arrives."""

    start_ns: Time
    end_ns: Time
    sensor: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_SENSOR_LENGTH)]
    id: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{32}\Z")]
    partial: bool = False  # so that a window is whole again once its partial parts are subtracted

    @property
    def is_whole(self) -> bool:
        """Not a piece that `--window all` made, nor one that a reload cut, which may rightly overlap others."""
        length = self.end_ns - self.start_ns
        return not self.partial and length >= SECOND_NS and length % SECOND_NS == self.start_ns % length == 0

    def __str__(self) -> str:
        return f"the window from {time_text(self.start_ns)} of {self.sensor!r}"


class Origin(NamedTuple):
    """Where a window that was just closed comes from."""

    sensor: str
    marks: tuple[int, ...]  # what tells it from another window with the same times and the same traffic


class Window:
    """The counts and sketches of one span of time, from one sensor or merged from many."""

    def __init__(
        self, start_ns: int, end_ns: int, counts: Counts, monitors: MonitorSet, source: Origin | frozenset[Part]
    ) -> None:
        self.start_ns, self.end_ns = start_ns, end_ns
        self.counts = counts
        self.monitors = monitors
        self.before: MonitorSet | None = None  # the previous window's, which changes are measured against
        self.alerts: list[Alert] = []  # that began or ended in this window
        self.active_alerts: list[Alert] = []  # that were firing at its end
        self._source = source
        self._lacks_parts = False  # it took in a window that was partial though none of that one's parts was

    @property
    def start(self) -> datetime:
        return to_datetime(self.start_ns)

    @property
    def end(self) -> datetime:
        return to_datetime(self.end_ns)

    @property
    def sensors(self) -> list[str]:
        return [self._source.sensor] if isinstance(self._source, Origin) else sorted({p.sensor for p in self._source})

    @property
    def packets(self) -> int:
        return self.counts.packets

    @property
    def bytes(self) -> int:
        return self.counts.bytes

    @property
    def ip_packets(self) -> int:
        return self.counts.ip_packets

    @property
    def quality(self) -> Quality:
        return self.counts.quality

    def top(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        return self.monitors.top.top(dimension, weight, count)

    def distinct(self, dimension: str) -> Figure:
        return self.monitors.distinct.distinct(dimension)

    def entropy(self, dimension: str) -> Figure:
        return self.monitors.entropy.entropy(dimension)

    def spreaders(self, kind: str, count: int = 10) -> list[KeyFigure]:
        return self.monitors.spreaders.widest(kind, count)

    def probes(self, kind: str, count: int = 10) -> list[KeyFigure]:
        return self.monitors.probes.widest(kind, count)

    def half_open(self, dimension: str = "dst_ip", count: int = 10) -> list[KeyFigure]:
        return self.monitors.half_open.half_open(dimension, count, self.spans_edges)

    def prefixes(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """Each figure leaves out the heavy hosts and prefixes inside its own."""
        found = self.monitors.prefixes.prefixes(dimension, weight, count)
        return [KeyFigure(prefix.network, *prefix.discounted) for prefix in found]

    def changes(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """Against the previous window, up or down; none in the first."""
        return self.monitors.changes.changes(self.before.changes if self.before else None, dimension, weight, count)

    def distance(self, dimension: str, weight: Weight = "bytes") -> Figure | None:
        """The ℓ2 distance from the previous window; None in the first."""
        if self.monitors.distance is None:
            raise KeyError("distances are not kept in this window; see the setting monitors.distance")
        return self.monitors.distance.distance(self.before.distance if self.before else None, dimension, weight)

    def report(self, top: int = 10) -> Json:
        """All figures, as `--format json` prints them, with up to `top` keys in each list."""
        return {
            "start": time_text(self.start_ns),
            "end": time_text(self.end_ns),
            "sensors": self.sensors,
            **msgspec.to_builtins(self.counts),
            **self.monitors.report(ReportScope(top, self.spans_edges, self.before)),
            "alerts": [alert.report() for alert in self.alerts],
            "active_alerts": [alert.report() for alert in self.active_alerts],
        }

    @property
    def spans_edges(self) -> bool:
        """Whether it was merged from windows of different times."""
        return isinstance(self._source, frozenset) and len({part.start_ns for part in self._source}) > 1

    @property
    def origin(self) -> Origin | None:
        """Until the window is stored or merged, when its parts take over."""
        return self._source if isinstance(self._source, Origin) else None

    @property
    def parts(self) -> frozenset[Part]:
        return self._source if isinstance(self._source, frozenset) else self.serialised()[0]

    def serialised(self) -> tuple[frozenset[Part], dict[str, builtins.bytes]]:
        """The parts and the bytes of each sketch. They come together since a new part is named by its content.

        So a capture that is replayed twice gives the same part, while pieces of one window give different ones.
        """
        sections = {name: sketch.to_bytes() for name, sketch in self.monitors.sketches.items()}
        if isinstance(self._source, Origin):
            heading = msgspec.json.encode([self.start_ns, self.end_ns, self._source, self.counts])
            identity = fingerprint(heading, *sections.values())
            part = Part(self.start_ns, self.end_ns, self._source.sensor, identity, self.quality.partial)
            self._source = frozenset([part])
        return self._source, sections

    def copy(self) -> "Window":
        twin = Window(self.start_ns, self.end_ns, self.counts, self.monitors.copy(), self.parts)
        twin._lacks_parts = self._lacks_parts
        return twin

    def merge(self, other: "Window") -> Self:
        """Take in another window, unless it is already in this one. Raises SnapshotError if only some of it is."""
        ours, theirs = self.parts, other.parts
        if theirs <= ours:
            return self
        lacks_parts = self._is_partial_beyond_parts or other._is_partial_beyond_parts
        if ours < theirs:
            self.monitors.check_compatible(other.monitors)
            self.monitors, self.counts = other.monitors.copy(), other.counts
        elif shared := ours & theirs:
            raise SnapshotError(f"both hold {min(shared)} among other parts, so it would count twice")
        else:
            self.monitors.merge(other.monitors)
            self.counts += other.counts
        # A run without packets has no time of its own.
        spans = [(window.start_ns, window.end_ns) for window in (self, other) if window.end_ns] or [(0, 0)]
        self.start_ns, self.end_ns = min(start for start, _ in spans), max(end for _, end in spans)
        self._source, self._lacks_parts = ours | theirs, lacks_parts
        return self

    def subtract(self, other: "Window") -> Self:
        """Take away another window's traffic. Needs `model: turnstile`, or raises SnapshotError and changes nothing.

        If the other was merged into this one, what is left is the rest, exactly. Otherwise it is a difference, which
        can be negative, and its parts get new identities so that no merge takes it for the window that it came from.
        """
        ours, theirs = self.parts, other.parts
        if theirs < ours:
            left = ours - theirs
            partial = self._is_partial_beyond_parts or any(part.partial for part in left)
            spans = [(part.start_ns, part.end_ns) for part in left if part.end_ns] or [(0, 0)]
        else:
            partial = self.quality.partial or other.quality.partial
            taken = "".join(sorted(part.id for part in theirs))
            left = frozenset(
                replace(part, id=fingerprint(f"{part.id}-{taken}".encode()), partial=partial) for part in ours
            )
            spans = [(self.start_ns, self.end_ns)]
        self.monitors.subtract(other.monitors)
        quality = replace(_less(self.quality, other.quality), partial=partial)
        self.counts = replace(_less(self.counts, other.counts), quality=quality)
        self.start_ns, self.end_ns = min(start for start, _ in spans), max(end for _, end in spans)
        self._source = left
        return self

    @property
    def _is_partial_beyond_parts(self) -> bool:
        return self._lacks_parts or (self.quality.partial and not any(part.partial for part in self.parts))

    def __repr__(self) -> str:
        return f"<Window {time_text(self.start_ns)} to {time_text(self.end_ns)}: {self.packets} packets>"


def _less(ours: C, theirs: C) -> C:
    """Subtracts the fields that are counts."""
    counts = {name: count - getattr(theirs, name) for name, count in asdict(ours).items() if type(count) is int}
    return replace(ours, **counts)
