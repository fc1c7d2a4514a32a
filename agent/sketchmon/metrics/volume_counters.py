"""Counters of the traffic in each direction, and of each interface, exporter and network."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sketchmon.config.window import SECOND_NS
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.report_fields import WEIGHTS
from sketchmon.monitors.volumes import OTHERS, UNNAMED, Volume
from sketchmon.windows.window import Window

MAX_NAMES = 2048  # of interfaces, of exporters and of networks; the traffic of any more is counted under OTHERS
IDLE_NS = 3600 * SECOND_NS  # while there is no room, a name that has been silent for so long makes way

DIRECTIONS = ("inbound", "outbound", "internal", "transit", "unknown")
COUNTERS: dict[str, dict[str, Metric]] = {
    label: {weight: Metric(f"sketchmon_{label}_{weight}_total", f"{weight.title()} {whose}.") for weight in WEIGHTS}
    for label, whose in (
        ("direction", "in a direction, up to the last closed window"),
        ("interface", "on an interface, up to the last closed window"),
        ("exporter", "that a router reported, up to the last closed window"),
        ("network", "into, out of or within a named network, up to the last closed window"),
    )
}


class Series(NamedTuple):
    """One counter: its metric and its labels."""

    label: str  # a key of COUNTERS
    name: str  # of the interface, exporter or network
    direction: str
    weight: str

    def sample(self, value: int) -> Sample:
        labels = {self.label: self.name, "direction": self.direction}  # one label, for the directions' own counters
        return Sample(COUNTERS[self.label][self.weight], labels, value)


_Row = tuple[str, str, str]  # the fields of a Series before its weight
_Sums = dict[_Row, tuple[int, int]]  # packets and bytes
_NO_TRAFFIC: _Sums = {("direction", "", side): (0, 0) for side in DIRECTIONS}


class VolumeCounters:
    """Adds up the exact totals of closed windows. One thread adds them, and any may read `samples`."""

    def __init__(self) -> None:
        self._last_heard_ns: dict[str, dict[str, int]] = {label: {} for label in COUNTERS}  # by label, then name
        self._values = _NO_TRAFFIC

    def add(self, window: Window, counted: Iterable[Window] = ()) -> None:
        """Adds a window's totals. `counted` are windows that were added before, and whose traffic it holds too."""
        values = dict(self._values)
        if max(map(len, self._last_heard_ns.values())) >= MAX_NAMES:
            self._make_way(values, window.end_ns)
        increases = self._increases(window)
        for earlier in counted:
            for row, (packets, octets) in self._increases(earlier).items():
                before = increases.get(row, (0, 0))
                increases[row] = before[0] - packets, before[1] - octets
        for row, (packets, octets) in increases.items():
            _add(values, row, packets, octets)
        self._values = values

    def increases(self, window: Window) -> dict[Series, int]:
        """What a window adds to each counter. A counter must not fall, so a negative total adds nothing."""
        return dict(_by_series(_NO_TRAFFIC | self._increases(window)))

    def samples(self) -> Iterator[Sample]:
        return (series.sample(value) for series, value in _by_series(self._values))

    def _increases(self, window: Window) -> _Sums:
        found: _Sums = {}
        for label, name, sides in _rows(window):
            heard = self._last_heard_ns[label]
            listed = name if name in heard or len(heard) < MAX_NAMES else OTHERS
            heard[listed] = window.end_ns
            for direction, volume in sides.items():
                _add(found, (label, listed, direction), volume["packets"], volume["bytes"])
        return found

    def _make_way(self, values: _Sums, now_ns: int) -> None:
        """Drops the names that have long been silent, from each table that is full."""
        for label, heard in self._last_heard_ns.items():
            if len(heard) >= MAX_NAMES:
                self._last_heard_ns[label] = {name: ns for name, ns in heard.items() if now_ns - ns < IDLE_NS}
        for label, name, direction in list(values):
            if label != "direction" and name not in self._last_heard_ns[label]:
                del values[label, name, direction]


def _add(sums: _Sums, row: _Row, packets: int, octets: int) -> None:
    """Adds to a row, except for what is negative."""
    before = sums.get(row, (0, 0))
    sums[row] = before[0] + max(packets, 0), before[1] + max(octets, 0)


def _by_series(sums: _Sums) -> Iterator[tuple[Series, int]]:
    for row, (packets, octets) in sums.items():
        yield Series(*row, "bytes"), octets
        yield Series(*row, "packets"), packets


def _rows(window: Window) -> Iterator[tuple[str, str, dict[str, Volume]]]:
    """Yields each label, name and its volumes by direction. Those do not overlap, so their sum is all its traffic."""
    volumes, everything = window.monitors.volumes, {"packets": window.packets, "bytes": window.bytes}
    directions = volumes.direction_totals()
    yield "direction", "", directions or {"unknown": everything}
    nameless = {UNNAMED: directions | {"total": everything}} if everything["packets"] else {}
    for label, points in (("interface", volumes.interfaces() or nameless), ("exporter", volumes.exporters())):
        for name, sides in points.items():
            yield label, name, _in_out_and_other(sides)
    for name, sides in volumes.networks().items():
        yield "network", name, {side: volume for side, volume in sides.items() if side != "unknown"}


def _in_out_and_other(sides: Json) -> dict[str, Volume]:
    if "inbound" not in sides:
        return {"other": sides["total"]}
    known = {side: sides[side] for side in ("inbound", "outbound")}
    rest = {weight: count - sum(each[weight] for each in known.values()) for weight, count in sides["total"].items()}
    return known | {"other": rest}
