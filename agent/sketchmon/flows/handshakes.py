"""Turns TCP handshakes into signed updates: a SYN adds one, and its ACK or a reset takes it away."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._handshakes import ConnectionTable
from sketchmon.flows.sample_levels import MAX_LEVEL
from sketchmon.flows.updates import FlowUpdates

MEMORY_NS = 120 * SECOND_NS  # how long a silent connection is remembered; TCP repeats a SYN after 64 s at most
CROWDED_MEMORY_NS = 10 * SECOND_NS  # the same, once the table is full
_NEVER = 2**63 - 1


class HandshakeTracker:
    """Remembers open handshakes across windows, so that a SYN counts once and only its own ACK subtracts.

    A handshake that completes before it is reported cancels in the table. When more are open than the table holds,
    it follows a sample of the connections, chosen by hash, and weighs them up: evicting would leave ACKs unmatched.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self.capacity = capacity
        self._table = ConnectionTable(capacity, seed)
        self.memory_bytes = self._table.memory_bytes
        self._level = 0
        self._sweep_ns = _NEVER

    def follow(self, updates: FlowUpdates, start: int, end: int) -> Iterator[FlowUpdates]:
        """Takes in the rows from `start` to `end` of a batch. Yields the changes that the table has no room to hold."""
        columns = updates.words, updates.packets, updates.times_ns
        while (start := self._table.follow(*columns, start, end, self._level, self._sweep_ns)) < end:
            yield self._sweep(int(updates.times_ns[start]), report_all=False)

    def report(self, now_ns: int) -> FlowUpdates:
        """Returns the changes since the last report: plus for new open handshakes, and minus for those now closed."""
        return self._sweep(now_ns, report_all=True)

    def still_open(self, after_ns: int, until_ns: int) -> FlowUpdates:
        """The connections that were opened between two times and are not complete."""
        return _updates(*self._table.still_open(_clamped(after_ns), _clamped(until_ns)))

    def disown(self, after_ns: int, until_ns: int = _NEVER) -> None:
        """Marks the open handshakes that began between two times as reported, because another tracker reports them."""
        self._table.disown(_clamped(after_ns), _clamped(until_ns))

    def _sweep(self, now_ns: int, report_all: bool) -> FlowUpdates:
        """Drops closed and silent rows, and adjusts the sampling. Returns the changes that must be counted now."""
        table, most = self._table, self.capacity * 3 // 4
        crowded = self._level > 0 or table.open > most
        changes = table.expire(_clamped(now_ns), CROWDED_MEMORY_NS if crowded else MEMORY_NS, report_all)
        while table.size > most:
            self._level = min(self._level + 1, MAX_LEVEL)
            table.thin(self._level, self._level < MAX_LEVEL)  # if even that level is too full, the hashes were chosen
        while self._level and table.population >> (self._level - 1) < self.capacity // 3:
            self._level -= 1
        self._sweep_ns = _clamped(now_ns + CROWDED_MEMORY_NS // 2) if self._level else _NEVER
        return _updates(*changes)


def _clamped(time_ns: int) -> int:
    """A window or a second can end after the last time that 64 bits hold."""
    return max(-_NEVER, min(time_ns, _NEVER))


def _updates(words: NDArray[np.uint64], weights: NDArray[np.int64], opened_ns: NDArray[np.int64]) -> FlowUpdates:
    count = len(weights)
    return FlowUpdates(words.view(FLOW_KEY), weights, np.zeros(count, np.int64), opened_ns, np.zeros(count, np.uint8))
