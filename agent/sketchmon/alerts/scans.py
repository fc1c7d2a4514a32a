"""Adds up each source's failed probes over the last quarter to half of an hour, and says who is scanning."""

import struct
from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np

from sketchmon.alerts._tallies import Scan, TallyTable
from sketchmon.flows.addresses import IPV4_BITS
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.scan_counts import BLOCK_BITS, MEMORY_NS, ScanCounts, Scope

MAX_TALLIES = 4096  # in each of the two periods
# For each scope: the share of a source's targets that must have failed, and how many times the least threshold it
# takes. Successes are remembered only from a source's first failure. It takes more where the targets are
# scattered or of several ports, but only to begin: a slow scan's count dips whenever a period is forgotten, and must
# not end there.
_DEMANDS: dict[int, tuple[float, float]] = {
    Scope.HOSTS: (0.9, 2.5),
    Scope.BLOCK: (0.6, 1),
    Scope.PORTS: (0.6, 1),
    Scope.SERVICES: (0.9, 6),
}
_LAYOUT = struct.Struct(">16s16sBBH4x")  # of SCAN_KEY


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
        sightings: list[bytes] = []
        for counts in batches:
            sightings += self._current.add(*counts)
        found = self._current.take_scans(self._earlier, least, _DEMANDS, self._named, Probing)
        if sightings:
            seen_by = _sensors_by_source(sightings, sensors)
            for scan in found:
                scan.sensors = seen_by.get(scan.key[:16], ())
        if len(self._current) > MAX_TALLIES:
            self._make_room()
        return _without_single_hosts(found) if found and found[-1].probing.is_mixed else found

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


def _without_single_hosts(scans: list[Scan]) -> list[Scan]:
    """The ports of a single host are for PortScan alone, so that what it allows does not come back as a HostScan."""
    most_ports = {scan.probing.source: scan.failed.value for scan in reversed(scans) if scan.probing.kind == "ports"}
    return [
        scan
        for scan in scans
        if not scan.probing.is_mixed or 2 * most_ports.get(scan.probing.source, 0) <= scan.failed.value
    ]


def _prefix(address: bytes, ipv4_bits: int, ipv6_bits: int) -> Prefix:
    host = Prefix(int.from_bytes(address), 128)
    return host.shortened(IPV4_BITS + ipv4_bits if host.is_ipv4 else ipv6_bits)
