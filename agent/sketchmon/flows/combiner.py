"""Adds up the rows of the commonest keys across batches, so that the sketches see fewer rows, less often."""

from collections.abc import Iterator

import numpy as np

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._combine import SumCache
from sketchmon.flows.dimensions import FLOW_WORDS
from sketchmon.flows.updates import FlowUpdates
from sketchmon.flows.weighted_keys import WeightedKeys
from streamsketch import KeyBatch, Weights
from streamsketch.core.keys import KeyType

FLOW_ROWS, KEY_ROWS = 65536, 32768
MAX_KEY_BYTES = 16
_SLOT_BITS = 13
# If too many rows of a large batch miss the cache, as in a spoofed flood, the next few are passed on as they are.
_LARGE_BATCH, _MOST_MISSED, _PASSED_ON = 16384, 0.75, 15
_MAX_TOTAL = 2**62
_GROWTH = 3  # of the total, between two times that the cached sums are given


class KeyCombiner:
    """For keys of up to MAX_KEY_BYTES. What it gives is valid until it is used again."""

    def __init__(self, key_type: KeyType, rows: int = KEY_ROWS) -> None:
        self._key_type = key_type
        self._cache = SumCache(key_type.length // 8 or 1, _SLOT_BITS, rows)
        self._total = self._spilled = self._to_pass_on = 0

    def add(self, rows: WeightedKeys) -> Iterator[WeightedKeys]:
        """Gives what it has no room to hold."""
        count, total = len(rows.keys), max(rows.packets.total, rows.bytes.total)
        if rows.has_deletions or self._total + total >= _MAX_TOTAL:  # so that no key's sum can overflow
            yield from self.flush()
            yield rows
        elif count >= _LARGE_BATCH and self._to_pass_on:
            self._to_pass_on -= 1
            yield rows
        else:
            if self._total > _GROWTH * self._spilled and count:  # or the sketches would forget the heaviest keys
                self._cache.spill()
                self._spilled = self._total
            self._total += total
            done, missed = 0, -self._cache.size
            while (done := self._cache.add(rows.keys.words, rows.packets.values, rows.bytes.values, done)) < count:
                missed += self._cache.size
                yield self._buffered()
            if count >= _LARGE_BATCH and missed + self._cache.size > _MOST_MISSED * count:
                self._to_pass_on = _PASSED_ON

    def flush(self) -> Iterator[WeightedKeys]:
        self._cache.spill()
        self._total = self._spilled = 0
        if self._cache.size:
            yield self._buffered()

    def _buffered(self) -> WeightedKeys:
        size, self._cache.size = self._cache.size, 0
        packets, octets = self._cache.weights[:, :size]
        return WeightedKeys(KeyBatch(self._cache.keys[:size], self._key_type), Weights(packets), Weights(octets))


class FlowCombiner:
    """The same for whole updates. Those that it gives have meaningless times and statuses."""

    _KEY_TYPE = KeyType("bytes", 8 * FLOW_WORDS)

    def __init__(self) -> None:
        self._combiner = KeyCombiner(self._KEY_TYPE, FLOW_ROWS)

    def add(self, updates: FlowUpdates) -> Iterator[FlowUpdates]:
        given = WeightedKeys(KeyBatch(updates.words, self._KEY_TYPE), updates.packet_weights, updates.byte_weights)
        for rows in self._combiner.add(given):
            yield updates if rows is given else _updates(rows)

    def flush(self) -> Iterator[FlowUpdates]:
        return map(_updates, self._combiner.flush())


def _updates(rows: WeightedKeys) -> FlowUpdates:
    times, statuses = np.broadcast_to(np.int64(0), len(rows.keys)), np.zeros(len(rows.keys), np.uint8)
    return FlowUpdates(rows.keys.words.view(FLOW_KEY)[:, 0], rows.packets.values, rows.bytes.values, times, statuses)
