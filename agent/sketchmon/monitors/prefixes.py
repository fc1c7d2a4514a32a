"""Which networks are heavy, though none of their hosts is?"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.monitors import PrefixSettings
from sketchmon.flows.dimensions import DST_IP, SRC_IP, Dimension
from sketchmon.flows.networks import Prefix
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._scan import count_tcp
from sketchmon.monitors.heavy_sketches import listing_in
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.prefix_levels import PrefixLevels
from sketchmon.monitors.prefix_tree import IPV4, IPV6, FamilyPrefixes, HeavyNetwork, heavy_networks
from sketchmon.monitors.readings import Reading, Watched
from sketchmon.monitors.report_fields import WEIGHTS, ReportField, Weight, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from sketchmon.summing.whole_window import WholeWindow
from streamsketch import KeyBatch
from streamsketch.core.weights import MAX_TOTAL
from streamsketch.frequency.weight_table import WeightTable

_TCP_ROW_BITS = 11


class PrefixMonitor(Monitor):
    """Keeps the heavy keys at three prefix lengths, and sums them for the lengths between."""

    FIELDS = (
        ReportField(
            "prefixes",
            ("dimension", "weight"),
            "keys",
            weight_gauges(
                "sketchmon_prefix",
                "{Weight} of a heavy prefix in the last closed window, without the heavy keys inside it.",
            ),
            heading="Prefixes",
            caption="by {weight}, without heavy keys inside",
        ),
    )
    DISPENSABLE = KEYED_BY_SEED = ("prefixes/tcp",)

    def __init__(self, settings: PrefixSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions: dict[str, Dimension] = {
            side.name: side for side in (SRC_IP, DST_IP) if settings.enabled and side.name in settings.dimensions
        }
        self.summed_dimensions = self.dimensions.values()
        self._share, self._top = settings.share, monitors.top
        capacity = round(50 / settings.share)
        self._levels = {name: PrefixLevels(f"prefixes/{name}", capacity, store) for name in self.dimensions}
        self.extra_bytes = PrefixLevels.TABLE_BYTES * len(self._levels)
        # The SYNs and the ACKs to each /24 or /48, in hashed cells, which tell a flood from a network's conversations.
        has_tcp = "dst_ip" in self.dimensions and store.has("prefixes/tcp")
        self._tcp = store.sketch("prefixes/tcp", WeightTable, capacity=2 << _TCP_ROW_BITS) if has_tcp else None
        self._tcp_factor = _tcp_factor(store.seed)
        self._unsettled_tcp: NDArray[np.int64] | None = None

    def update(self, updates: FlowUpdates) -> None:
        if self._tcp:
            if self._unsettled_tcp is None:
                self._unsettled_tcp = np.zeros((1 << _TCP_ROW_BITS, 2), np.int64)
            count_tcp(updates.words, updates.packets, self._tcp_factor, self._unsettled_tcp)

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        self._levels[dimension.name].add(sums)

    def add_whole(self, whole: WholeWindow) -> None:
        for name, dimension in self.dimensions.items():
            self._levels[name].add_whole(whole.sums(dimension))
        self.update(whole.flows)

    def settle(self) -> None:
        for levels in self._levels.values():
            levels.settle()
        counts, self._unsettled_tcp = self._unsettled_tcp, None
        if self._tcp and counts is not None:
            cells = (counts != 0).ravel().nonzero()[0]
            self._tcp.update(cells, counts.take(cells))

    def compact(self) -> None:
        for levels in self._levels.values():
            for sketch in levels.sketches:
                sketch.compact()

    def trees(self, dimension: str, weight: Weight) -> list[FamilyPrefixes]:
        """What is known of the prefixes of IPv4, and of those of IPv6."""
        levels = watched(self._levels, dimension, "monitors.prefixes").heavy_keys(WEIGHTS.index(weight))
        return [FamilyPrefixes(IPV4, levels), FamilyPrefixes(IPV6, levels)]

    def prefixes(self, dimension: str, weight: Weight, count: int) -> list[HeavyNetwork]:
        """The `count` heaviest prefixes, by their weight without the heavy hosts and prefixes inside them."""
        return self._listed(dimension, weight, count)[0]

    def _listed(self, dimension: str, weight: Weight, count: int) -> tuple[list[HeavyNetwork], int]:
        """The heavy prefixes, and the most that any prefix outside them has."""
        column = WEIGHTS.index(weight)
        long, middle, short = watched(self._levels, dimension, "monitors.prefixes").sketches
        levels = listing_in(long, column), listing_in(middle, column), listing_in(short, column)
        hosts = listing_in(self._top.sketches[dimension], column) if dimension in self._top.sketches else None
        threshold = min(max(math.ceil(self._share * long.totals[column]), 1), MAX_TOTAL)
        return heavy_networks(levels, hosts, threshold, count)

    def tcp_packets(self, prefix: HeavyNetwork) -> tuple[int, int]:
        """At most how many SYNs, and how many packets with an ACK, went to a prefix."""
        step, bits = (1 << 8, 32) if prefix.number < IPV4.end else (1 << 16, 64)
        first = prefix.number - prefix.number % step
        keys = np.uint64(first) + np.arange(0, 1 << (bits - prefix.length), step, dtype=np.uint64)
        if self._tcp is None:
            raise KeyError("'dst_ip' is not watched in this window; see the setting monitors.prefixes")
        is_ours = np.zeros(1 << _TCP_ROW_BITS, bool)
        is_ours[keys * np.uint64(self._tcp_factor) >> np.uint64(64 - _TCP_ROW_BITS)] = True
        rows, acknowledges = np.divmod(self._tcp.keys, 2)
        counts = self._tcp.weights * is_ours.take(rows, mode="clip")
        return sum(counts[acknowledges == 0].tolist()), sum(counts[acknowledges == 1].tolist())

    def report(self, scope: ReportScope) -> Json:
        lists: Json = {name: {} for name in self.dimensions}
        unlisted: Json = {name: {} for name in self.dimensions}
        for name in self.dimensions:
            for weight in WEIGHTS:
                found, unlisted[name][weight] = self._listed(name, weight, scope.top)
                lists[name][weight] = list(map(_prefix_json, found))
        return {"prefixes": lists, "unlisted": {"prefixes": unlisted}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        return prefix_readings(wanted.dimension, self.prefixes(wanted.dimension, wanted.weight, scope.top))

    def answers(self) -> Iterable[str]:
        return [*super().answers(), *(["prefix_flood"] if self._tcp else [])]


def _prefix_json(prefix: HeavyNetwork) -> Json:
    (value, lower, upper), total = prefix.discounted, prefix.total
    totals = {"value": total.value, "lower": total.lower, "upper": total.upper}
    return {"key": prefix.network, "value": value, "lower": lower, "upper": upper, "total": totals}


@lru_cache(maxsize=16)
def _tcp_factor(seed: int) -> int:
    """The odd number by which a prefix's number is multiplied to find its row."""
    return int(KeyBatch.single(1).hashes(seed)[0]) | 1


def prefix_readings(dimension: str, prefixes: Iterable[HeavyNetwork]) -> Iterable[Reading]:
    """A rule's reading for each heavy prefix of "src_ip" or "dst_ip"."""
    for prefix in prefixes:
        place = Prefix.parse(prefix.network)
        source, destination = (place, None) if dimension == "src_ip" else (None, place)
        yield Reading(prefix.network, prefix.discounted, source, destination)
