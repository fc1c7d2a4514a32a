"""Whose conversations go unanswered, and which of them look like a flood or a scan?"""

import zlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sketchmon.config.monitors import UnansweredSettings
from sketchmon.flows.conversations import CountChanges, Directions
from sketchmon.monitors._scan_counts import stored_rows
from sketchmon.monitors.flood_counts import FLOOD_KEY_BYTES, FloodCount, FloodKey
from sketchmon.monitors.monitor import EXACT_KEYS, Json, Monitor, ReportScope, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched, keyed_readings
from sketchmon.monitors.report_fields import ReportField, gauge
from sketchmon.monitors.sampled_counts import SIDES, SampledCounts
from sketchmon.monitors.scan_counts import SCAN_KEY, SCAN_KEY_TYPE, ScanCounts
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import KeyBatch, KeyFigure, MisraGries
from streamsketch.frequency.weight_table import WeightTable

NAME = "unanswered_conversations"
_DIRECTIONS = {"one": 1, "both": 2}  # these numbers are stored in snapshots
_FLOOD_KEYS, _SCAN_KEYS = 2 * EXACT_KEYS, EXACT_KEYS


def sensor_tag(sensor: str) -> int:
    """Stands for a sensor's name in the keys of sketches. It is never zero."""
    return zlib.crc32(sensor.encode(errors="replace")) | 1


class UnansweredMonitor(Monitor):
    """Counts a conversation once it has had its time to be answered, and takes it back if the answer comes later.

    It also keeps the sums behind the flood and scan rules, for whoever merges windows. Their sketches cannot subtract,
    so the turnstile model does without them.
    """

    FIELDS = (
        ReportField(
            NAME,
            ("dimension",),
            "keys",
            gauge("sketchmon_unanswered_conversations", "Conversations left unanswered in the last closed window."),
            heading="Unanswered conversations",
        ),
        ReportField(
            "directions",
            ("seen",),
            "number",
            gauge("sketchmon_directions", "1 for what the sensor saw in the last closed window: both, or one."),
        ),
    )
    DISPENSABLE = (f"{NAME}/floods", f"{NAME}/scans")

    def __init__(self, settings: UnansweredSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = SIDES if settings.enabled else {}
        # A turnstile sketch of half the capacity is still exact for EXACT_KEYS keys. With it, the fullest snapshot of
        # default settings stays within a collector's limit.
        capacity = EXACT_KEYS // 2 if store.is_linear else EXACT_KEYS
        self._counts = SampledCounts(store, NAME, capacity) if settings.enabled else None
        self._directions = store.sketch(f"{NAME}/directions", WeightTable, capacity=64) if settings.enabled else None
        self._floods: MisraGries | None = None
        self._scans: MisraGries | None = None
        if settings.enabled and not store.is_linear and all(map(store.has, self.DISPENSABLE)):
            floods, scans = self.DISPENSABLE
            self._floods = store.sketch(floods, MisraGries, capacity=_FLOOD_KEYS, columns=2, key_bytes=FLOOD_KEY_BYTES)
            self._scans = store.sketch(scans, MisraGries, capacity=_SCAN_KEYS, columns=2, key_bytes=SCAN_KEY.itemsize)

    @property
    def knows_attacks(self) -> bool:
        """Whether this window has the sums behind the flood and scan rules."""
        return self._floods is not None

    def add(self, changes: CountChanges) -> None:
        """Counts conversations as unanswered, or takes them back."""
        if self._counts:
            self._counts.add_addresses(changes.addresses, changes.counts)

    def add_directions(self, directions: Directions) -> None:
        """Records whether the sensor saw "both" directions or "one". "unknown" is not recorded."""
        if self._directions and directions in _DIRECTIONS:
            self._directions.update(np.array([_DIRECTIONS[directions]]), np.array([1]))

    def add_flood(self, counts: Iterable[FloodCount]) -> None:
        """Adds the bytes and packets of suspected floods. A count of under half a packet is left out."""
        if self._floods is not None and (rows := [count for count in counts if count[2] >= 0.5]):
            keys, octets, packets = zip(*rows, strict=True)
            # Forged records, scaled up by the tracker's sampling, must not overflow the counters.
            if max(self._floods.totals) + max(sum(octets), sum(packets)) < 2**61:
                self._floods.update([key.packed() for key in keys], (_whole(octets), _whole(packets)))

    def add_scans(self, counts: ScanCounts, sensor: int) -> None:
        """Adds sources' failed and answered probes. `sensor` is the `sensor_tag` of the sensor that saw them.

        Failures are counted by their lower bound, since the sketch has no room for a variance.
        """
        if self._scans is not None:
            words, failed, answered = stored_rows(*counts, sensor)
            self._scans.update(KeyBatch(words, SCAN_KEY_TYPE), (failed, answered))

    def flood_counts(self) -> list[FloodCount]:
        """The key, bytes and packets of each suspected flood in the window, by their lower bounds."""
        if self._floods is None or not len((packets := self._floods.heavy_keys(1)).keys):
            return []
        octets, _ = self._floods.heavy_keys(0).bounds(packets.keys)
        keys = (FloodKey.unpacked(words.tobytes()) for words in packets.keys.words)
        return [count for count in zip(keys, octets.tolist(), packets.lower.tolist(), strict=True) if count[2] > 0]

    def scan_counts(self) -> ScanCounts | None:
        """The window's probes, with failures by their lower bounds and answers by their upper. None without any."""
        if self._scans is None or not len((failed := self._scans.heavy_keys(0)).keys):
            return None
        _, answered = self._scans.heavy_keys(1).bounds(failed.keys)
        words = np.ascontiguousarray(failed.keys.words)
        return ScanCounts(words, failed.lower.astype(float), answered.astype(float), np.zeros(len(words)))

    def compact(self) -> None:
        for part in (self._counts, self._floods, self._scans):
            if part is not None:
                part.compact()

    def figures(self, dimension: str, count: int) -> list[KeyFigure]:
        """The `count` keys of a dimension that have the most unanswered conversations, with the keys as bytes."""
        watched(self.dimensions, dimension, f"monitors.{NAME}")
        return self._counts.top(dimension, count, is_net=True) if self._counts else []

    def report(self, scope: ReportScope) -> Json:
        lists, unlisted = self._counts.report(scope.top, is_net=True) if self._counts else ({}, {})
        return {NAME: lists, "directions": self.directions(), "unlisted": {NAME: unlisted}}

    def directions(self) -> dict[str, int]:
        """1 for each verdict, "one" or "both", that a sensor had as the window ended. Empty if the monitor is off."""
        seen = self._directions.keys.tolist() if self._directions else None
        return {} if seen is None else {name: int(number in seen) for name, number in _DIRECTIONS.items()}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        if wanted.figure != NAME:  # the flood rules read the other figure from `flood_counts`
            return ()
        return keyed_readings(SIDES[wanted.dimension], self.figures(wanted.dimension, scope.top), wanted.least)


def _whole(weights: ArrayLike) -> NDArray[np.int64]:
    return np.rint(weights).clip(0, 2**48).astype(np.int64)
