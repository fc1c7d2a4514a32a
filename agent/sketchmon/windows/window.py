"""A closed window."""

import builtins
import copy
from collections.abc import Iterable
from datetime import datetime
from itertools import combinations
from typing import Any, NamedTuple, Self, TypeVar

import msgspec
from msgspec.structs import asdict, replace

from sketchmon.errors import SnapshotError
from sketchmon.monitors.combining import combined, shared_monitors, subtracted
from sketchmon.monitors.monitor import Json, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import Weight
from sketchmon.windows.alert import Alert
from sketchmon.windows.counts import Counts, Quality
from sketchmon.windows.ethertypes import added_tallies
from sketchmon.windows.fingerprint import fingerprint
from sketchmon.windows.parts import Holdings
from sketchmon.windows.parts import Part as Part
from sketchmon.windows.sampling import allow_for_sampling, changes_between, sampling_of_both, total_of, with_sampling
from sketchmon.windows.subsets import Subset, joined_span, regrouped
from sketchmon.windows.tables import to_pandas, window_html
from sketchmon.windows.times import time_text, to_datetime
from sketchmon.windows.trail import Trail
from streamsketch import Figure, KeyFigure
from streamsketch.core.codec import checksum_of

C = TypeVar("C", Counts, Quality)


class Origin(NamedTuple):
    """Where a window that was just closed comes from."""

    sensor: str
    # What tells it from another window with the same times and the same traffic: how often the clock has gone back,
    # and the times of its earliest and latest packets.
    marks: tuple[int, ...]
    trail: Trail = Trail()
    length_ns: int = 0  # of the sensor's windows; 0 if the whole input is one

    def part(self, window: "Window", sections: Iterable[builtins.bytes]) -> Part:
        """`sections` are the bytes of the window's sketches. Their checksums stand for them in the part's digest."""
        heading = msgspec.json.encode([window.start_ns, window.end_ns, (self.sensor, self.marks), window.counts])
        identity = fingerprint(heading, *map(checksum_of, sections))
        part = Part(window.start_ns, window.end_ns, self.sensor, identity, window.quality.partial)
        if not self.trail.notes:
            return part
        steps_back, first_ns, last_ns = self.marks
        trail, ending = self.trail.digests((steps_back, self.length_ns), window.counts)
        return replace(part, trail=trail, ending=ending, packets=window.packets, first_ns=first_ns, last_ns=last_ns)


class Window:
    """The counts and sketches of one span of time, from one sensor or merged from many.

    Windows come from an `Agent`, from `read_snapshot` or from `merge_snapshots`. A number comes as a `Figure` (`value`,
    `lower`, `upper`), and a list as `KeyFigure`s (`key` and the same three), largest first.

    A `dimension` is "src_ip", "dst_ip", "src_port", "dst_port", "flow" or the name of a custom one, and a `weight` is
    "bytes" or "packets". Asking for what the window does not keep raises KeyError, which names the setting.

    >>> for host in window.top("src_ip", count=3):  # doctest: +SKIP
    ...     print(host.key, host.value, host.lower, host.upper)

    `alerts` lists the alerts that began or ended in the window, and `active_alerts` those that were firing at its end.
    """

    def __init__(
        self, start_ns: int, end_ns: int, counts: Counts, monitors: MonitorSet, source: Origin | frozenset[Part]
    ) -> None:
        self.start_ns, self.end_ns = start_ns, end_ns
        self.counts = counts
        self.monitors = monitors  # of all its traffic
        self.subsets: tuple[Subset, ...] = ()  # where its parts' settings differ too much to merge in full
        self.before: MonitorSet | None = None  # the previous window's, which changes are measured against
        self.counts_before: Counts | None = None  # likewise, if they are known
        self.alerts: list[Alert] = []  # that began or ended in this window
        self.active_alerts: list[Alert] = []  # that were firing at its end
        self._source = source
        self._lacks_parts = False  # it took in a window that was partial though none of that one's parts was

    @property
    def start(self) -> datetime:
        """When it begins, in UTC. `start_ns` has the same in nanoseconds since the epoch."""
        return to_datetime(self.start_ns)

    @property
    def end(self) -> datetime:
        """When it ends, in UTC. `end_ns` has the same in nanoseconds since the epoch."""
        return to_datetime(self.end_ns)

    @property
    def seconds_seen(self) -> float:
        """What to divide by for a rate: the time in which any of its sensors was watching. It is never zero.

        That is less than `end - start` where live capture began or stopped, and in a capture's first and last windows.
        """
        return self.monitors.volumes.seconds_seen(self.start_ns, self.end_ns)

    @property
    def sensors(self) -> list[str]:
        """The names of the sensors whose traffic it holds, in order."""
        return [self._source.sensor] if isinstance(self._source, Origin) else sorted({p.sensor for p in self._source})

    @property
    def packets(self) -> int:
        """All its packets. The count is exact, or scaled up if they were sampled; see `total`."""
        return self.counts.packets

    @property
    def bytes(self) -> int:
        """All its bytes, as on the wire. The count is exact, or scaled up if the packets were sampled; see `total`."""
        return self.counts.bytes

    @property
    def ip_packets(self) -> int:
        """The packets that have IP addresses, which are those that the lists and estimates cover."""
        return self.counts.ip_packets

    @property
    def quality(self) -> Quality:
        """Why its figures may be incomplete: dropped, late and malformed packets, and whether it is `partial`."""
        return self.counts.quality

    def total(self, weight: Weight = "bytes") -> Figure:
        """All `bytes` or `packets`, with bounds that allow for sampling. They meet if nothing was sampled."""
        return total_of(self.counts, weight)

    def top(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """The `count` heaviest keys of a dimension. Unless the packets were sampled, their bounds always hold."""
        self._require("top", dimension)
        found = self.monitors.top.top(dimension, weight, count)
        return [allow_for_sampling(self.counts, figure, weight) for figure in found]

    def distinct(self, dimension: str) -> Figure:
        """How many different keys a dimension has, with a 99% interval."""
        self._require("distinct", dimension)
        return self.monitors.distinct.distinct(dimension)

    def entropy(self, dimension: str) -> Figure:
        """How evenly the packets are spread over a dimension's keys: Shannon's entropy in bits, at 99%."""
        self._require("entropy", dimension)
        return self.monitors.entropy.entropy(dimension)

    def spreaders(self, kind: str, count: int = 10) -> list[KeyFigure]:
        """The `count` keys with the most distinct peers.

        `kind` is "fanout" (destinations of a source), "fanin" (sources of a destination) or "portscan" (destination
        ports between two hosts).
        """
        self._require("spreaders", kind)
        return self.monitors.spreaders.widest(kind, count)

    def probes(self, kind: str, count: int = 10) -> list[KeyFigure]:
        """As `spreaders`, but counting only packets that try to begin a conversation, such as SYNs.

        `kind` is "hosts" (that a source probed), "callers" (of a destination) or "ports" (between two hosts).
        """
        self._require("probes", kind)
        return self.monitors.probes.widest(kind, count)

    def half_open(self, dimension: str = "dst_ip", count: int = 10) -> list[KeyFigure]:
        """The addresses with the most TCP handshakes that began in the window and were not complete at its end.

        `dimension` is "dst_ip" for the servers or "src_ip" for the clients.
        """
        self._require("half_open", dimension)
        return self.monitors.half_open.half_open(dimension, count, self.spans_edges)

    def conversations(self, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """The heaviest pairs of hosts, with both directions together."""
        return self._flow_list("conversations", weight, count)

    def services(self, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """The heaviest protocols and server ports, with both directions together."""
        return self._flow_list("services", weight, count)

    def _flow_list(self, name: str, weight: Weight, count: int) -> list[KeyFigure]:
        self._require("flows", name)
        return [allow_for_sampling(self.counts, each, weight) for each in self.monitors.flows.top(name, weight, count)]

    def prefixes(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """The heavy prefixes of "src_ip" or "dst_ip". Each figure leaves out the heavy hosts and prefixes inside it."""
        self._require("prefixes", dimension)
        found = self.monitors.prefixes.prefixes(dimension, weight, count)
        return [allow_for_sampling(self.counts, KeyFigure(each.network, *each.discounted), weight) for each in found]

    def changes(self, dimension: str, weight: Weight = "bytes", count: int = 10) -> list[KeyFigure]:
        """The keys that grew or shrank the most since the previous window, with signed figures. Empty in the first."""
        self._require("changes", dimension)
        sampling = sampling_of_both(self.counts, self.counts_before)
        found = changes_between(self.before, self.monitors, sampling, dimension, weight, count)
        return self.monitors.changes.dimensions[dimension].named(found)

    def distance(self, dimension: str, weight: Weight = "bytes") -> Figure | None:
        """How different the traffic is from the previous window's: the ℓ2 distance between the keys' weights.

        It is None in the first window, and needs the setting `monitors.distance`.
        """
        self._require("distance", dimension)
        if self.monitors.distance is None:
            raise KeyError("distances are not kept in this window; see the setting monitors.distance")
        return self.monitors.distance.distance(self.before.distance if self.before else None, dimension, weight)

    def _require(self, field: str, name: str) -> None:
        if reason := self.monitors.unanswered.get(f"{field}.{name}"):
            raise KeyError(f"this window has no {field}.{name}: {reason}")

    def report(self, top: int = 10) -> Json:
        """All figures, as `--format json` prints them, with up to `top` keys in each list."""
        scope = ReportScope(top, self.spans_edges, self.before, self.seconds_seen)
        subsets = [subset.report(self.monitors, scope) for subset in self.subsets]
        report = {
            "start": time_text(self.start_ns),
            "end": time_text(self.end_ns),
            "seconds_seen": self.seconds_seen,
            "sensors": self.sensors,
            **msgspec.to_builtins(self.counts),
            **self.monitors.report(scope),
            **({"subsets": subsets} if subsets else {}),
            "alerts": [alert.report() for alert in self.alerts],
            "active_alerts": [alert.report() for alert in self.active_alerts],
        }
        return with_sampling(report, self, top)

    @property
    def spans_edges(self) -> bool:
        """Whether it was merged from windows of different times."""
        return isinstance(self._source, frozenset) and len({part.start_ns for part in self._source}) > 1

    @property
    def origin(self) -> Origin | None:
        """Which sensor closed it, and how. None once it has been stored or merged; its `parts` then say that."""
        return self._source if isinstance(self._source, Origin) else None

    @property
    def parts(self) -> frozenset[Part]:
        """The sensors' own windows that it is made of. They let a merge count each only once."""
        return self._source if isinstance(self._source, frozenset) else self.serialised()[0]

    def serialised(self) -> tuple[frozenset[Part], dict[str, builtins.bytes]]:
        """The parts and the bytes of each sketch. They come together since a new part is named by its content.

        So a capture that is replayed twice gives the same part, while pieces of one window give different ones.
        """
        sections = {name: sketch.to_bytes() for name, sketch in self.monitors.sketches.items()}
        if isinstance(self._source, Origin):
            self._source = frozenset([self._source.part(self, sections.values())])
        return self._source, sections

    def copy(self) -> "Window":
        """A window with the same traffic and sketches of its own, to merge into. It has no alerts."""
        twin = self.restated()
        twin.monitors, twin._lacks_parts = self.monitors.copy(), self._lacks_parts
        return twin

    def restated(
        self, span: tuple[int, int] | None = None, counts: Counts | None = None, parts: frozenset[Part] | None = None
    ) -> "Window":
        """A window that shares this one's sketches, under other times, counts or parts. It has no alerts yet."""
        start_ns, end_ns = span or (self.start_ns, self.end_ns)
        twin = Window(start_ns, end_ns, counts or self.counts, self.monitors, self.parts if parts is None else parts)
        twin.subsets = self.subsets
        return twin

    def merge(self, other: "Window") -> Self:
        """Take in another window's traffic, and return this one. Traffic that both hold counts once.

        The settings of the two may differ. Totals always merge, and each monitor as far as both have it, at the
        coarser accuracy; the report then has the rest under `unanswered` and `subsets`. Raises SnapshotError, with
        nothing changed, if each holds only some of the other's parts, or a total would overflow.
        """
        ours, theirs = self.parts, other.parts
        sensors = {part.sensor for part in theirs}
        held_by_us, held_by_them = Holdings.of(part for part in ours if part.sensor in sensors), Holdings.of(theirs)
        if all(map(held_by_us.holder, theirs)):
            return self
        lacks_parts = self._is_partial_beyond_parts or other._is_partial_beyond_parts
        if all(map(held_by_them.holder, ours)):
            self.monitors, self.subsets, self.counts = other.monitors.copy(), other.subsets, other.counts
            parts = theirs
        elif shared := [*filter(held_by_us.sharer, theirs), *filter(held_by_them.sharer, held_by_us.holders)]:
            raise SnapshotError(f"both hold {min(shared)} among other parts, so it would count twice")
        else:
            parts = ours | theirs
            self.add_traffic(other)
        self.start_ns, self.end_ns = joined_span((window.start_ns, window.end_ns) for window in (self, other))
        self._source, self._lacks_parts = parts, lacks_parts
        return self

    def add_traffic(self, other: "Window") -> None:
        """Adds the other's counts and sketches, but not its times or parts. Most callers want `merge`."""
        if not (self.subsets or other.subsets) and self.monitors.matches(other.monitors):
            self.monitors.merge(other.monitors)
        else:
            whole = combined(self.monitors, other.monitors)
            answers = whole.answers().keys()
            loses_answers = any(side.monitors.answers().keys() != answers for side in (self, other))
            if self.subsets or other.subsets or loses_answers:
                self.subsets = regrouped([*self._as_subsets(), *other._as_subsets()])
            self.monitors = whole
        self.counts += other.counts

    def compact(self) -> None:
        """Free what only further updates and merges would need."""
        for monitors in (self.monitors, *(subset.monitors for subset in self.subsets)):
            monitors.compact()

    def _as_subsets(self) -> tuple[Subset, ...]:
        if self.subsets:
            return self.subsets
        return (Subset(frozenset(self.sensors), self.start_ns, self.end_ns, self.counts, self.monitors.copy()),)

    def subtract(self, other: "Window") -> Self:
        """Take away another window's traffic. Needs `model: turnstile`, or raises SnapshotError and changes nothing.

        If the other was merged into this one, what is left is the rest, exactly. Otherwise it is a difference, which
        can be negative, and its parts get new identities so that no merge takes it for the window that it came from.

        A monitor that only some of the parts have, such as one that an earlier release lacked, is left out and listed
        under `unanswered`. The monitors that they all have must have the same settings.
        """
        for window in (self, other):
            window._check_parts_alike()
        ours, theirs = self.parts, other.parts
        if theirs < ours:
            left = ours - theirs
            partial = self._is_partial_beyond_parts or any(part.partial for part in left)
            spans = [(part.start_ns, part.end_ns) for part in left]
        else:
            partial = self.quality.partial or other.quality.partial
            taken = "".join(sorted(part.id for part in theirs))
            left = frozenset(
                Part(part.start_ns, part.end_ns, part.sensor, fingerprint(f"{part.id}-{taken}".encode()), partial)
                for part in ours
            )
            spans = [(self.start_ns, self.end_ns)]
        self.monitors, self.subsets = subtracted(self.monitors, other.monitors), ()
        tally = added_tallies(self.quality.unknown_ethertypes, other.quality.unknown_ethertypes, sign=-1)
        quality = replace(_less(self.quality, other.quality), partial=partial, unknown_ethertypes=tally)
        self.counts = replace(_less(self.counts, other.counts), quality=quality)
        self.start_ns, self.end_ns = joined_span(spans)
        self._source = left
        return self

    def _check_parts_alike(self) -> None:
        """Its subsets may differ in which monitors they have, and in nothing else."""
        try:
            for first, second in combinations(self.subsets, 2):
                shared_monitors(first.monitors, second.monitors)
        except SnapshotError as error:
            raise SnapshotError(
                f"a window whose parts were made with different settings cannot subtract: {error}"
            ) from None

    @property
    def _is_partial_beyond_parts(self) -> bool:
        return self._lacks_parts or (self.quality.partial and not any(part.partial for part in self.parts))

    def to_pandas(self, figures: str | None = None, top: int = 10) -> Any:
        """A pandas DataFrame: of its totals, or of `figures` such as "top.src_ip.bytes". See `sketchmon.to_pandas`."""
        return to_pandas(self, figures, top)

    def _repr_html_(self) -> str:
        return window_html(self)

    def __copy__(self) -> Self:
        """As deep as `deepcopy`, since a merge into a copy that shared the sketches would change the original."""
        return copy.deepcopy(self)

    def __repr__(self) -> str:
        return f"<Window {time_text(self.start_ns)} to {time_text(self.end_ns)}: {self.packets} packets>"


def _less(ours: C, theirs: C) -> C:
    """Subtracts the fields that are counts."""
    counts = {name: count - getattr(theirs, name) for name, count in asdict(ours).items() if type(count) is int}
    return replace(ours, **counts)
