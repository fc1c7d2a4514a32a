"""Adds up each source's failed probes over the last quarter to half of an hour, and says who is scanning."""

import math
import struct
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Literal

import numpy as np

from sketchmon.alerts._tallies import TallyTable
from sketchmon.alerts.bounds import bounded
from sketchmon.flows.addresses import IPV4_BITS
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.scan_counts import BLOCK_BITS, MEMORY_NS, ScanCounts, Scope
from streamsketch import Figure

MAX_TALLIES = 4096  # in each of the two periods
# How many times the least threshold it takes, where the targets are scattered or of several ports.
_TIMES_THE_THRESHOLD: dict[int, float] = {Scope.HOSTS: 2.5, Scope.SERVICES: 6}
# The share of a source's targets that must have failed. Its successes are remembered only from its first failure.
_LEAST_FAILING: dict[int, float] = {Scope.HOSTS: 0.9, Scope.BLOCK: 0.6, Scope.PORTS: 0.6, Scope.SERVICES: 0.9}
_LAYOUT = struct.Struct(">16s16sBBH4x")  # of SCAN_KEY
_SCOPE_AT = 32
_FAILURES = attrgetter("failed.value")


class Probing:
    """What one tally's probes have in common. A ledger makes one for each tally that has been a scan."""

    __slots__ = ("is_mixed", "kind", "port", "protocol", "source", "target")

    def __init__(self, key: bytes) -> None:
        source, target, scope, protocol, port = _LAYOUT.unpack(key)
        self.kind: Literal["hosts", "ports"] = "ports" if scope == Scope.PORTS else "hosts"
        self.source = _prefix(source, 32, 64)
        # The host whose ports are tried, or the block whose hosts are.
        target_bits = (32, 128) if scope == Scope.PORTS else BLOCK_BITS
        self.target = None if scope == Scope.HOSTS else _prefix(target, *target_bits)
        # The figure counts each port of each host, so any other says better what the scan is.
        self.is_mixed: bool = scope == Scope.SERVICES
        self.protocol: int = protocol
        self.port: int = port  # zero if there are several, or the protocol has none


class Scan:
    """A source that has tried enough hosts or ports in vain to be a scanner."""

    __slots__ = ("failed", "probing", "sensors")

    def __init__(self, probing: Probing, failed: Figure, sensors: tuple[str, ...]) -> None:
        self.probing, self.failed, self.sensors = probing, failed, sensors


class ScanLedger:
    """Tallies each source's failed and answered probes in two periods: the current one, and the one before."""

    def __init__(self) -> None:
        self.overflow = 0  # tallies that were dropped for want of room
        self._current, self._earlier = TallyTable(), TallyTable()
        self._renewed_ns: int | None = None
        self._named: dict[bytes, Probing] = {}  # the tallies that have been scans

    def add(self, batches: Iterable[ScanCounts], now_ns: int, least: float, sensors: Mapping[int, str]) -> list[Scan]:
        """Adds batches of probes. Returns the scans that went on in them with over `least` failures, largest first."""
        if self._renewed_ns is None or abs(now_ns - self._renewed_ns) >= MEMORY_NS:
            self._age(now_ns)
        current, named = self._current, self._named
        sightings: list[bytes] = []
        for counts in batches:
            sightings += current.add(*counts)
        seen_by = _sensors_by_source(sightings, sensors) if sightings else None
        found, has_mixed = [], False
        for key, failed, answered, variance in current.take_going_on(self._earlier, least):
            scope = key[_SCOPE_AT]
            if failed < _LEAST_FAILING.get(scope, math.inf) * (failed + answered):
                continue
            figure, probing = bounded(failed, variance), named.get(key)
            # A slow scan's count dips whenever a period is forgotten, and must not end there to begin again.
            if figure.lower <= (least if probing else _TIMES_THE_THRESHOLD.get(scope, 1) * least):
                continue
            if not probing:
                probing = named[key] = Probing(key)
            has_mixed |= probing.is_mixed
            found.append(Scan(probing, figure, seen_by.get(key[:16], ()) if seen_by else ()))
        if len(current) > MAX_TALLIES:
            self._make_room()
        found.sort(key=_FAILURES, reverse=True)
        return _mixed_last(found) if has_mixed else found

    def forget(self, source: Prefix) -> None:
        """Drops a source's tallies, as when its packets turn out to be part of a flood."""
        for period in (self._current, self._earlier):
            period.forget(source.address.to_bytes(16))
        self._forget_names()

    def _age(self, now_ns: int) -> None:
        periods = 0 if self._renewed_ns is None else abs(now_ns - self._renewed_ns) // MEMORY_NS
        for _ in range(min(periods, 2)):
            self._current, self._earlier = TallyTable(), self._current
        self._renewed_ns = now_ns
        self._forget_names()

    def _make_room(self) -> None:
        """Keeps those with the most targets, so that a flood of single probes pushes out no slow scan."""
        targets = np.empty(len(self._current))
        self._current.count_targets(targets)
        kept = np.argsort(targets, kind="stable")[-MAX_TALLIES // 2 :]
        self.overflow += len(targets) - len(kept)
        self._current.keep(kept)
        self._forget_names()

    def _forget_names(self) -> None:
        """Of the tallies that are gone."""
        self._named = {key: each for key, each in self._named.items() if key in self._current or key in self._earlier}


def _sensors_by_source(sightings: list[bytes], sensors: Mapping[int, str]) -> dict[bytes, tuple[str, ...]]:
    """From the keys that say which sensor saw a source, and the names of the sensors by their tags."""
    names: dict[bytes, set[str]] = {}
    for key in sightings:
        if name := sensors.get(int.from_bytes(key[-4:], "little")):
            names.setdefault(key[:16], set()).add(name)
    return {source: tuple(sorted(seen_by)) for source, seen_by in names.items()}


def _mixed_last(scans: list[Scan]) -> list[Scan]:
    """The ports of a single host are for PortScan alone, so that what it allows does not come back as a HostScan."""
    most_ports = {scan.probing.source: scan.failed.value for scan in reversed(scans) if scan.probing.kind == "ports"}
    mixed = (scan for scan in scans if scan.probing.is_mixed)
    return [scan for scan in scans if not scan.probing.is_mixed] + [
        scan for scan in mixed if 2 * most_ports.get(scan.probing.source, 0) <= scan.failed.value
    ]


def _prefix(address: bytes, ipv4_bits: int, ipv6_bits: int) -> Prefix:
    host = Prefix(int.from_bytes(address), 128)
    return host.shortened(IPV4_BITS + ipv4_bits if host.is_ipv4 else ipv6_bits)
