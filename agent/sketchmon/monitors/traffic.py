"""What kind of traffic is it: sizes, rates, protocols, TCP flags and fragments?"""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.monitors import TrafficSettings
from sketchmon.decode.columns import Fragment
from sketchmon.flows._traffic_mix import EXACT_SIZES, SIZE_STEPS, percentile_bins, protocol_volumes
from sketchmon.flows.playout import Rates
from sketchmon.flows.text import TCP_FLAG_NAMES, protocol_text
from sketchmon.flows.traffic_mix import MIX_BINS, NOT_IP, packets_by_fragment
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Json, Monitor, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import Gauge, ReportField, gauge, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import Figure
from streamsketch.frequency.weight_table import WeightTable

QUANTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
_SHARES = list(QUANTILES.values())
_PERCENTS = [round(share * 100) for share in _SHARES]
EXACT_SECONDS = 8192
_CAPACITIES = MIX_BINS | {"packet_rate": EXACT_SECONDS, "byte_rate": EXACT_SECONDS, "fragments": len(Fragment)}
_TABLES = [(name, f"traffic/{name}", capacity) for name, capacity in _CAPACITIES.items()]
_RATE_TABLES = {"packets_per_second": "packet_rate", "bytes_per_second": "byte_rate"}
_MAX_UNSETTLED = 2**62
_BINS = np.arange(max(MIX_BINS.values()))
_FLAG_BITS = np.arange(len(TCP_FLAG_NAMES))


class TrafficMonitor(Monitor):
    """Rates are kept for each second of the clock, so that those of merged sensors add up."""

    FIELDS = (
        ReportField(
            "protocols",
            ("protocol", "weight"),
            "number",
            weight_gauges("sketchmon_protocol", "{Weight} of a protocol in the last closed window."),
        ),
        ReportField(
            "tcp_flags",
            ("flag",),
            "number",
            gauge("sketchmon_tcp_flag_packets", "Packets with a TCP flag in the last closed window."),
        ),
        ReportField(
            "fragments",
            ("kind",),
            "number",
            gauge("sketchmon_fragment_packets", "IP fragments in the last closed window; later includes orphaned."),
        ),
        ReportField(
            "quantiles",
            ("gauge", "percentile"),
            "figure",
            {
                "packet_size": Gauge("sketchmon_packet_size_bytes", "Packet sizes in the last closed window."),
                "packets_per_second": Gauge("sketchmon_packet_rate", "Packets a second in the last closed window."),
                "bytes_per_second": Gauge("sketchmon_byte_rate", "Bytes a second in the last closed window."),
            },
        ),
    )
    DISPENSABLE = (
        # Beyond EXACT_SECONDS the rates keep a sample of the seconds, which the seed chooses.
        "traffic/packet_rate",
        "traffic/byte_rate",
        # Snapshots from releases that did not count fragments lack this one.
        "traffic/fragments",
    )

    needs_each_update = True

    def __init__(self, settings: TrafficSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self._tables: dict[str, WeightTable] = {}
        for name, stored_name, capacity in _TABLES if settings.enabled else ():
            if stored_name not in self.DISPENSABLE or store.has(stored_name):
                self._tables[name] = store.sketch(stored_name, WeightTable, capacity=capacity)
        # What has been counted since `settle`, which is too slow to do for every batch.
        self._tallies: dict[str, NDArray[np.int64]] = {}
        self._runs: list[NDArray[np.int64]] = []  # each has three rows: seconds, packets and bytes
        self._run_count = self._total = 0

    def update(self, updates: FlowUpdates) -> None:
        if not self._tables or not len(updates):
            return
        total = max(abs(updates.packet_weights.total), abs(updates.byte_weights.total))
        if self._total + total >= _MAX_UNSETTLED or self._run_count > EXACT_SECONDS:
            self.settle()
        for name, counts in zip(MIX_BINS, updates.traffic_mix, strict=True):
            self._count(name, counts)
        if updates.fragments is not None and "fragments" in self._tables:
            self._count("fragments", packets_by_fragment(updates.fragments, updates.packets))
        self._total += total
        if updates.records is None:
            self._add_run(np.array((updates.runs_of_seconds[1], *updates.sums_of_runs), np.int64))

    def _count(self, name: str, counts: NDArray[np.int64]) -> None:
        self._tallies[name] = self._tallies[name] + counts if name in self._tallies else counts

    def _add_run(self, run: NDArray[np.int64]) -> None:
        self._runs.append(run)
        self._run_count += run.shape[1]

    def add_rates(self, rates: Rates) -> None:
        if self._tables:
            if self._run_count > EXACT_SECONDS:
                self.settle()
            self._add_run(np.array((rates.seconds, *rates.amounts.sum(axis=1).T), np.int64))

    def settle(self) -> None:
        tallies, runs = self._tallies, self._runs
        self._tallies, self._runs, self._run_count, self._total = {}, [], 0, 0
        for name, counts in tallies.items():
            self._tables[name].update(_BINS[: len(counts)], counts)
        if runs:
            seconds, packets, octets = np.concatenate(runs, axis=1)
            self._tables["packet_rate"].update(seconds, packets)
            self._tables["byte_rate"].update(seconds, octets)

    def protocols(self) -> dict[str, dict[str, int]]:
        """Packets and bytes of each IP protocol, and of what is not IP."""
        table = self._tables["protocols"]
        return protocol_volumes(table.keys, table.weights, _protocol_name)

    def tcp_flags(self) -> dict[str, int]:
        """Packets that have each flag."""
        table = self._tables["tcp_flags"]
        packets = table.weights @ (table.keys[:, None] >> _FLAG_BITS & 1)
        return dict(zip(TCP_FLAG_NAMES, packets.tolist(), strict=True))

    def fragments(self) -> dict[str, int]:
        """Packets that are `first` and `later` fragments, and how many of the later ones are `orphaned`.

        A fragment is orphaned if its first was not seen. The result is empty if any part of the window comes from a
        snapshot without these counts.
        """
        if "fragments" not in self._tables:
            return {}
        table = self._tables["fragments"]
        packets = dict(zip(table.keys.tolist(), table.weights.tolist(), strict=True))
        tied, orphaned = packets.get(Fragment.LATER, 0), packets.get(Fragment.ORPHAN, 0)
        return {"first": packets.get(Fragment.FIRST, 0), "later": tied + orphaned, "orphaned": orphaned}

    def quantiles(self) -> dict[str, dict[str, Figure]]:
        """Rates are over the seconds from the first packet to the last, silent ones included."""
        return {name: dict(zip(QUANTILES, figures, strict=True)) for name, figures in self._quantiles()}

    def report(self, scope: ReportScope) -> Json:
        if not self._tables:
            return {"protocols": {}, "tcp_flags": {}, "fragments": {}, "quantiles": {}}
        quantiles = {
            name: dict(zip(QUANTILES, map(Figure._asdict, figures), strict=True)) for name, figures in self._quantiles()
        }
        return {
            "protocols": self.protocols(),
            "tcp_flags": self.tcp_flags(),
            "fragments": self.fragments(),
            "quantiles": quantiles,
        }

    def answers(self) -> Iterable[str]:
        return _answers(*self._tables)

    def _quantiles(self) -> Iterator[tuple[str, Iterable[Figure]]]:
        sizes = self._tables["sizes"]
        yield "packet_size", map(_sizes_of, percentile_bins(sizes.keys, sizes.weights, _PERCENTS))
        for name, table_name in _RATE_TABLES.items():
            if table := self._tables.get(table_name):
                span = table.keys.item(-1) - table.keys.item(0) + 1 if len(table.keys) else 0
                yield name, table.weight_quantiles(_SHARES, span)


@cache
def _answers(*tables: str) -> tuple[str, ...]:
    """What a monitor with these tables can tell."""
    rates = [f"quantiles.{name}" for name, table in _RATE_TABLES.items() if table in tables]
    fragments = ["fragments"] if "fragments" in tables else []
    return ("protocols", "tcp_flags", *fragments, "quantiles.packet_size", *rates) if tables else ()


@lru_cache(maxsize=NOT_IP + 1)
def _protocol_name(number: int) -> str:
    return "non-ip" if number == NOT_IP else protocol_text(number)


@lru_cache(maxsize=EXACT_SIZES)
def _sizes_of(size_bin: int) -> Figure:
    if size_bin < EXACT_SIZES:
        return Figure.exact(size_bin)
    doublings, step = divmod(size_bin - EXACT_SIZES, SIZE_STEPS)
    width = EXACT_SIZES // SIZE_STEPS << doublings
    lower = (SIZE_STEPS + step) * width
    return Figure(lower + width // 2, lower, lower + width - 1)
