"""How much came in and went out, on which interface, for which network, and how much in the busiest second?"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.monitors import VolumeSettings
from sketchmon.flows._networks import CLASSES, UNPLACED
from sketchmon.flows.playout import Rates
from sketchmon.flows.site import Direction, Site
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors import time_seen
from sketchmon.monitors.monitor import Json, Monitor, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import Gauge, ReportField, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.monitors.volume_tally import SERIES, VolumeTables, VolumeTally
from streamsketch import Figure
from streamsketch.frequency.named_totals import NamedTotals

UNNAMED, OTHERS = "(unknown)", "(others)"

Volume = dict[str, int]  # packets and bytes
_KNOWN = Direction.INBOUND, Direction.OUTBOUND, Direction.INTERNAL, Direction.TRANSIT


class VolumeMonitor(Monitor):
    """Exact totals. A direction is decided where the packet was seen, by that sensor's own networks."""

    FIELDS = (
        ReportField(
            "direction_totals",
            ("direction", "weight"),
            "number",
            weight_gauges("sketchmon_window_direction", "{Weight} in a direction in the last closed window."),
        ),
        # There can be thousands of these, so they are only counters: see metrics/volume_counters.py.
        ReportField("interfaces", ("interface", "direction", "weight"), "number", {}),
        ReportField("exporters", ("exporter", "direction", "weight"), "number", {}),
        ReportField("networks", ("network", "direction", "weight"), "number", {}),
        ReportField(
            "peaks",
            ("direction", "weight"),
            "figure",
            {
                "bytes": Gauge("sketchmon_peak_byte_rate", "Bytes in the busiest second of the last closed window."),
                "packets": Gauge(
                    "sketchmon_peak_packet_rate", "Packets in the busiest second of the last closed window."
                ),
            },
        ),
    )
    DISPENSABLE = time_seen.SKETCHES  # beyond their capacity they keep a sample, which the seed chooses

    needs_each_update = True

    def __init__(self, settings: VolumeSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self._tables = VolumeTables.of(store) if settings.enabled else None
        self._time_seen = time_seen.TimeSeen(store) if settings.enabled else None
        self._tally = VolumeTally(self._tables) if self._tables else None

    def begin(self, site: Site, start_ns: int) -> None:
        if self._tally:
            self._tally.site = site

    def update(self, updates: FlowUpdates) -> None:
        if self._tally and len(updates):
            self._tally.add(updates)

    def add_rates(self, rates: Rates) -> None:
        if self._tally:
            self._tally.add_rates(rates)

    def settle(self) -> None:
        if self._tally:
            self._tally.settle()

    def watched(self, watch: time_seen.Watch) -> None:
        """The window closes, and this is the part of it that the sensor saw."""
        if self._time_seen:
            self._time_seen.add(watch)

    def seconds_seen(self, start_ns: int, end_ns: int) -> float:
        """See `Window.seconds_seen`."""
        seen_ns = self._time_seen.within(start_ns, end_ns) if self._time_seen else None
        return time_seen.seconds_for_rates(seen_ns, end_ns - start_ns)

    def direction_totals(self) -> dict[str, Volume]:
        """The packets and bytes in each direction, which add up to the window's. Empty if no direction is known."""
        if not self._tables or not _has_directions(totals := self._tables.interfaces.totals):
            return {}
        known = {direction.name.lower(): _volume(totals, direction) for direction in _KNOWN}
        return known | {"unknown": _volume(totals, Direction.UNKNOWN, UNPLACED)}

    def interfaces(self) -> dict[str, dict[str, Volume]]:
        """The packets and bytes of each interface, heaviest first. Empty if no packet's interface is known."""
        if not self._tables or (self._tables.interfaces.names == [""] and not any(self._tables.interfaces.others)):
            return {}
        return _point_volumes(self._tables.interfaces)

    def exporters(self) -> dict[str, dict[str, Volume]]:
        """The routers whose flow exports were counted, heaviest first."""
        return {} if not self._tables or _is_empty(self._tables.exporters) else _point_volumes(self._tables.exporters)

    def networks(self) -> dict[str, dict[str, Volume]]:
        """What went into each named network, out of it and within it, heaviest first.

        "unknown" is there only after a merge: it is the traffic of the sensors that had no network of that name.
        """
        if not self._tables or _is_empty(self._tables.networks):
            return {}
        everything = _volume(self._tables.interfaces.totals, *range(CLASSES))
        networks = {}
        # A row has four volumes: inbound, outbound, internal, and all traffic that was checked against the network.
        for name, sums in sorted(_rows(self._tables.networks), key=lambda row: -_volume(row[1], 0, 1, 2)["bytes"]):
            volumes = {side: _volume(sums, pair) for pair, side in enumerate(("inbound", "outbound", "internal"))}
            unchecked = {weight: everything[weight] - checked for weight, checked in _volume(sums, 3).items()}
            networks[name] = volumes | ({"unknown": unchecked} if any(unchecked.values()) and name != OTHERS else {})
        return networks

    def peaks(self) -> dict[str, dict[str, Figure]]:
        """The most packets, and the most bytes, in one second of the clock: in all, inbound and outbound.

        Traffic of a merged sensor that knows no directions may have gone either way, so it raises the upper bounds.
        """
        if not self._tables:
            return {}
        peaks: dict[str, dict[str, Figure]] = {}
        for name in _known_series(self._tables):
            for place, weight in enumerate(("packets", "bytes")):
                unsure = None if name == "total" else 2 * SERIES.index("unplaced") + place
                figure = self._tables.seconds.peak(2 * SERIES.index(name) + place, unsure=unsure)
                peaks.setdefault(name, {})[weight] = figure
        return peaks

    def by_second(self) -> tuple[NDArray[np.int64], dict[str, NDArray[np.int64]]] | None:
        """The seconds since the epoch that had traffic, and their rows of (packets, bytes) under the names of `peaks`.

        None if the monitor is off, or the window has too many such seconds to keep each.
        """
        if not self._tables or (found := self._tables.seconds.by_second()) is None:
            return None
        seconds, sums = found
        names = _known_series(self._tables)
        return seconds, {name: sums[:, 2 * place : 2 * place + 2] for place, name in enumerate(names)}

    def report(self, scope: ReportScope) -> Json:
        peaks = {
            name: {weight: figure._asdict() for weight, figure in figures.items()}
            for name, figures in self.peaks().items()
        }
        return self.totals() | {"peaks": peaks}

    def totals(self) -> Json:
        """The fields of the report that add up from one window to the next."""
        return {
            "direction_totals": self.direction_totals(),
            "interfaces": self.interfaces(),
            "exporters": self.exporters(),
            "networks": self.networks(),
        }

    def answers(self) -> Iterable[str]:
        return [field.name for field in self.FIELDS] if self._tables else []


def _volume(sums: list[int], *pairs: int) -> Volume:
    """Adds up some of the volumes in a row, which has packets and bytes in turn. `pairs` are their places."""
    return {"packets": sum(sums[2 * pair] for pair in pairs), "bytes": sum(sums[2 * pair + 1] for pair in pairs)}


def _is_empty(table: NamedTotals) -> bool:
    return not (table.names or any(table.totals))


def _has_directions(sums: list[int]) -> bool:
    return any(sums[: 2 * UNPLACED])


def _known_series(tables: VolumeTables) -> Sequence[str]:
    """The total and, if any packet's direction is known, inbound and outbound."""
    return SERIES[:3] if _has_directions(tables.interfaces.totals) else SERIES[:1]


def _rows(table: NamedTotals) -> Iterator[tuple[str, list[int]]]:
    yield from zip(table.names, table.weights.tolist(), strict=True)
    if any(others := table.others):
        yield OTHERS, others


def _point_volumes(table: NamedTotals) -> dict[str, dict[str, Volume]]:
    rows: dict[str, list[int]] = {}
    for name, sums in _rows(table):
        earlier = rows.get(name or UNNAMED)  # a file can call an interface anything, even "(others)"
        rows[name or UNNAMED] = [a + b for a, b in zip(earlier, sums, strict=True)] if earlier else sums
    points = {}
    for name, sums in sorted(rows.items(), key=lambda row: -sum(row[1][1::2])):
        points[name] = volumes = {"total": {"packets": sum(sums[::2]), "bytes": sum(sums[1::2])}}
        if _has_directions(sums):
            volumes["inbound"] = _volume(sums, Direction.INBOUND)
            volumes["outbound"] = _volume(sums, Direction.OUTBOUND)
            if any(sums[2 * UNPLACED :]):
                volumes["unknown"] = _volume(sums, Direction.UNKNOWN, UNPLACED)
    return points
