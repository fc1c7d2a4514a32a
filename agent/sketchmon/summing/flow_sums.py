"""Adds up the updates of each flow across batches, so that the monitors see fewer rows, less often."""

from collections.abc import Iterator

import numpy as np

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing._flow_table import FlowTable

FLOW_ROWS = 81920
# If too many of the updates that fill the table are of new flows, as in a spoofed flood, the next are not summed.
_MOST_NEW, _PASSED_ON = 0.7, 15 << 16
_FEW_ROWS = 24576  # are gathered in the table even then, since each batch makes every sketch load its tables anew
_MAX_TOTAL = 2**62
_NO_TIMES, _NO_STATUSES = np.broadcast_to(np.int64(0), FLOW_ROWS), np.frombuffer(bytes(FLOW_ROWS), np.uint8)


class FlowCombiner:
    """Sums flows exactly in a table, which it passes on and clears whenever FLOW_ROWS flows have filled it.

    What it yields is valid until it is used again, and its times and statuses mean nothing. The rows that it yields,
    and their order, do not depend on how those that it takes were cut into batches.
    """

    MEMORY_BYTES = FlowTable.memory_bytes(FLOW_ROWS)

    def __init__(self) -> None:
        self.is_whole = True  # it holds all that it has taken since it began
        self._table = FlowTable(FLOW_ROWS)
        self._keys = self._table.keys.view(FLOW_KEY)[:, 0]
        self._total = self._summed_rows = self._rows_to_pass_on = 0

    def begin(self) -> None:
        """Starts afresh for another window. That keeps the table's pages, which would cost more than a small window."""
        self.is_whole, self._total, self._rows_to_pass_on = True, 0, 0
        if self._table.size:
            self._emptied()

    def add(self, updates: FlowUpdates) -> Iterator[FlowUpdates]:
        """Takes a batch, and yields what it has no room to hold. A batch with deletions follows a flush, unsummed."""
        total = max(updates.packet_weights.total, updates.byte_weights.total)
        if updates.has_deletions or self._total + total >= _MAX_TOTAL:  # so that no flow's sum can overflow
            self.is_whole = False
            yield from self.flush()
            yield updates
            return
        start = 0
        while start < len(updates):
            if self._rows_to_pass_on:
                end = min(start + self._rows_to_pass_on, len(updates))
                yield from self._pass_on(updates if end - start == len(updates) else updates[start:end])
            else:
                end = self._table.add(updates.words, updates.packets, updates.bytes, start)
                self._summed_rows += end - start
                if self._table.size == FLOW_ROWS:
                    self._rows_to_pass_on = _PASSED_ON if _MOST_NEW * self._summed_rows < FLOW_ROWS else 0
                    yield from self.flush()
            start = end
        self._total += total

    def flush(self) -> Iterator[FlowUpdates]:
        """Yields all that it holds."""
        self._total = 0
        if self._table.size:
            self.is_whole = False
            yield self._emptied()

    def _pass_on(self, updates: FlowUpdates) -> Iterator[FlowUpdates]:
        self._rows_to_pass_on -= len(updates)
        if len(updates) >= _FEW_ROWS or self._table.size + len(updates) > FLOW_ROWS:
            yield from self.flush()
        if len(updates) >= _FEW_ROWS:
            yield updates
        else:
            self._table.append(updates.words, updates.packets, updates.bytes)
            if not self._rows_to_pass_on:
                yield from self.flush()

    def _emptied(self) -> FlowUpdates:
        table, size = self._table, self._table.size
        table.clear()
        self._summed_rows = 0
        packets, octets = table.weights[0, :size], table.weights[1, :size]
        return FlowUpdates(self._keys[:size], packets, octets, _NO_TIMES[:size], _NO_STATUSES[:size])
