"""How much of a window's time its sensors were watching, so that a rate is not spread over time that nobody saw."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sketchmon.config.window import SECOND_NS
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch.frequency.weight_table import WeightTable

MAX_EDGES = 8192  # starts and stops in one window; beyond that, all of its time counts as seen
SKETCHES = ("volumes/clocked", "volumes/replayed", "volumes/capture_ends")
_START_AND_STOP = np.array([1, -1], np.int64)


class Watch(NamedTuple):
    """The time for which a sensor was watching, in one window."""

    from_ns: int
    until_ns: int
    by_clock: bool  # as in live capture; otherwise only the packets' times say anything, as in a capture file
    begins: bool = False  # the capture's first packet is at `from_ns`
    ends: bool = False


class TimeSeen:
    """The stretches of time in which a window's sensors were watching.

    Each table has +1 at the time where a stretch starts and -1 where it stops, so they merge and subtract. A sensor
    with a clock was not watching between its stretches. In capture files, all the time from the first packet to the
    last counts as seen, including the silent windows that a replay passes over.
    """

    def __init__(self, store: SketchStore) -> None:
        self._tables = [store.sketch(name, WeightTable, capacity=MAX_EDGES) for name in SKETCHES if store.has(name)]

    def add(self, watch: Watch) -> None:
        """Notes one sensor's stretch."""
        clocked, replayed, capture_ends = self._tables
        edges = np.array([watch.from_ns, watch.until_ns], np.int64)
        (clocked if watch.by_clock else replayed).update(edges, _START_AND_STOP)
        if not watch.by_clock and (watch.begins or watch.ends):
            capture_ends.update(edges, [int(watch.begins), -int(watch.ends)])

    def within(self, start_ns: int, end_ns: int) -> int | None:
        """The nanoseconds of this span that any sensor saw, or None if that is not known."""
        if len(self._tables) < len(SKETCHES):
            return None
        clocked, replayed, capture_ends = self._tables
        if min(clocked.rate, replayed.rate, capture_ends.rate) < 1 or not (len(clocked.keys) or len(replayed.keys)):
            return None
        end_ns = min(end_ns, 2**63 - 1)
        start_ns = min(start_ns, end_ns)
        edges = list(zip(clocked.keys.tolist(), clocked.weights.tolist(), strict=True))
        if times := replayed.keys.tolist():
            ends = capture_ends.keys.tolist()
            edges += (times[0] if times[0] in ends else start_ns, 1), (times[-1] if times[-1] in ends else end_ns, -1)
        return _covered_ns(sorted(edges), start_ns, end_ns)


def _covered_ns(edges: list[tuple[int, int]], start_ns: int, end_ns: int) -> int:
    """How much of a span lies in any stretch. `edges` are times in order, each with the stretches that start there."""
    covered_ns = watchers = 0
    for (from_ns, started), (until_ns, _) in pairwise(edges):
        watchers += started
        if watchers:
            covered_ns += max(min(until_ns, end_ns) - max(from_ns, start_ns), 0)
    return covered_ns


def seconds_for_rates(seen_ns: int | None, span_ns: int) -> float:
    """What to divide by for a rate, given how much of a window's span was seen. It is never zero.

    A glimpse counts as a second, or one packet in a millisecond would pass for a busy link.
    """
    if span_ns <= 0:
        return 1.0
    if seen_ns is None or seen_ns >= span_ns or span_ns <= SECOND_NS:
        return span_ns / SECOND_NS
    return max(round(seen_ns / SECOND_NS, 6), 1.0)
