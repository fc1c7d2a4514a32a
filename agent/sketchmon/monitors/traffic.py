"""What kind of traffic is it: sizes, rates, protocols, TCP flags and fragments?"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.monitors import TrafficSettings
from sketchmon.decode.columns import Fragment
from sketchmon.flows._traffic_mix import EXACT_SIZES, SIZE_STEPS, percentile_bins
from sketchmon.flows.playout import Rates
from sketchmon.flows.text import TCP_FLAG_NAMES, protocol_text
from sketchmon.flows.traffic_mix import MIX_BINS, NOT_IP, packets_by_fragment
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Json, Monitor, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import Gauge, ReportField, gauge, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import Figure, Weights
from streamsketch.frequency.weight_table import WeightTable

QUANTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
EXACT_SECONDS = 8192
_CAPACITIES = MIX_BINS | {"packet_rate": EXACT_SECONDS, "byte_rate": EXACT_SECONDS, "fragments": len(Fragment)}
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
        self._tables = {
            name: store.sketch(f"traffic/{name}", WeightTable, capacity=capacity)
            for name, capacity in (_CAPACITIES if settings.enabled else {}).items()
            if f"traffic/{name}" not in self.DISPENSABLE or store.has(f"traffic/{name}")
        }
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
            self._tables[name].update(_BINS[: len(counts)], Weights(counts))
        if runs:
            seconds, packets, octets = np.concatenate(runs, axis=1)
            self._tables["packet_rate"].update(seconds, Weights(packets))
            self._tables["byte_rate"].update(seconds, Weights(octets))

    def protocols(self) -> dict[str, dict[str, int]]:
        """Packets and bytes of each IP protocol, and of what is not IP."""
        totals: dict[str, dict[str, int]] = {}
        for key, weight in self._items("protocols"):
            name = "non-ip" if key // 2 == NOT_IP else protocol_text(key // 2)
            totals.setdefault(name, {"packets": 0, "bytes": 0})["bytes" if key % 2 else "packets"] = weight
        return totals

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
        packets = dict(self._items("fragments"))
        first, tied, orphaned = (packets.get(kind, 0) for kind in (Fragment.FIRST, Fragment.LATER, Fragment.ORPHAN))
        return {"first": first, "later": tied + orphaned, "orphaned": orphaned}

    def quantiles(self) -> dict[str, dict[str, Figure]]:
        """Rates are over the seconds from the first packet to the last, silent ones included."""
        figures = {"packet_size": self._size_quantiles()}
        for name, table in self._rates().items():
            seconds = self._tables[table].keys
            span = int(seconds[-1]) - int(seconds[0]) + 1 if len(seconds) else 0
            figures[name] = self._tables[table].weight_quantiles(list(QUANTILES.values()), span)
        return {name: dict(zip(QUANTILES, values, strict=True)) for name, values in figures.items()}

    def report(self, scope: ReportScope) -> Json:
        if not self._tables:
            return {"protocols": {}, "tcp_flags": {}, "fragments": {}, "quantiles": {}}
        quantiles = {
            name: {quantile: figure._asdict() for quantile, figure in figures.items()}
            for name, figures in self.quantiles().items()
        }
        return {
            "protocols": self.protocols(),
            "tcp_flags": self.tcp_flags(),
            "fragments": self.fragments(),
            "quantiles": quantiles,
        }

    def answers(self) -> Iterable[str]:
        quantiles = (f"quantiles.{name}" for name in ("packet_size", *self._rates()))
        fragments = ["fragments"] if "fragments" in self._tables else []
        return ["protocols", "tcp_flags", *fragments, *quantiles] if self._tables else []

    def _rates(self) -> dict[str, str]:
        return {name: table for name, table in _RATE_TABLES.items() if table in self._tables}

    def _items(self, name: str) -> list[tuple[int, int]]:
        return list(zip(self._tables[name].keys.tolist(), self._tables[name].weights.tolist(), strict=True))

    def _size_quantiles(self) -> list[Figure]:
        table = self._tables["sizes"]
        percents = [round(share * 100) for share in QUANTILES.values()]
        return [_sizes_of(size_bin) for size_bin in percentile_bins(table.keys, table.weights, percents)]


def _sizes_of(size_bin: int) -> Figure:
    if size_bin < EXACT_SIZES:
        return Figure.exact(size_bin)
    doublings, step = divmod(size_bin - EXACT_SIZES, SIZE_STEPS)
    width = EXACT_SIZES // SIZE_STEPS << doublings
    lower = (SIZE_STEPS + step) * width
    return Figure(lower + width // 2, lower, lower + width - 1)
