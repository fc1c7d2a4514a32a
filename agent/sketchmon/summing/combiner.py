"""Adds up the rows of the commonest keys across batches, so that the sketches see fewer rows, less often."""

from collections.abc import Iterator

from sketchmon.summing._combine import SumCache
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyBatch, Weights
from streamsketch.core.keys import KeyType

KEY_ROWS = 28672
MAX_KEY_BYTES = 16
_SLOT_BITS = 14
# If too many rows of a period miss the cache, as in a spoofed flood, those of the next few are passed on as they are.
_PERIOD, _MOST_MISSED, _PASSED_ON = 65536, 0.7, 15
_FEW_ROWS = 4096  # are gathered in the buffer even then
_MAX_TOTAL = 2**62
# The cached sums go ahead of the buffer's rows the first time, and whenever the stream has grown by this factor. The
# heaviest keys are then listed before their other rows come, and are not forgotten for want of news.
_GROWTH = 1.5


class KeyCombiner:
    """Sums the commonest keys in a cache, and gathers the rows of the others in a buffer of `rows`.

    Keys have up to MAX_KEY_BYTES. What it yields is valid until it is used again. The rows that
    it yields, and their order, do not depend on how those that it takes were cut into batches.
    """

    def __init__(self, key_type: KeyType, rows: int = KEY_ROWS) -> None:
        self._key_type, self._room = key_type, rows
        self._cache = SumCache(key_type.length // 8 or 1, _SLOT_BITS, rows)
        self._total = self._rows = self._spilled_rows = self._missed = 0
        self._is_passing_on, self._rows_left = False, _PERIOD

    @staticmethod
    def memory_bytes(key_bytes: int, rows: int = KEY_ROWS) -> int:
        """About how much memory a combiner for keys of this size takes when it is full."""
        return (key_bytes + 16) * (rows + (2 << _SLOT_BITS))

    def add(self, rows: WeightedKeys) -> Iterator[WeightedKeys]:
        """Takes a batch, and yields what it has no room to hold. A batch with deletions follows a flush, unsummed."""
        start, count, total = 0, len(rows.keys), max(rows.packets.total, rows.bytes.total)
        if rows.has_deletions or self._total + total >= _MAX_TOTAL:  # so that no key's sum can overflow
            yield from self.flush()
            yield rows
            return
        self._total += total
        while start < count:
            end = min(start + self._rows_left, count)
            yield from self._pass_on(rows, start, end) if self._is_passing_on else self._combine(rows, start, end)
            start, self._rows_left = end, self._rows_left - (end - start)
            if not self._rows_left:
                yield from self._end_period()

    def flush(self) -> Iterator[WeightedKeys]:
        """Yields all that it holds."""
        self._total = 0
        if self._is_passing_on:
            yield from self._buffered()
        self._cache.spill()
        yield from self._buffered()

    def _combine(self, rows: WeightedKeys, start: int, end: int) -> Iterator[WeightedKeys]:
        while True:
            self._missed -= self._cache.size
            done = self._cache.add(rows.keys.words, rows.packets.values, rows.bytes.values, start, end)
            self._missed += self._cache.size
            self._rows, start = self._rows + done - start, done
            if start == end:
                return
            self._spill_if_due()
            yield from self._buffered()

    def _pass_on(self, rows: WeightedKeys, start: int, end: int) -> Iterator[WeightedKeys]:
        self._rows += end - start
        if end - start >= _FEW_ROWS or self._cache.size + end - start > self._room:
            yield from self._buffered()
        if end - start >= _FEW_ROWS:
            yield rows if end - start == len(rows.keys) else rows.part(slice(start, end))
        else:
            cache = self._cache
            room = slice(cache.size, cache.size + end - start)
            cache.keys[room] = rows.keys.words[start:end]
            cache.weights[:, room] = rows.packets.values[start:end], rows.bytes.values[start:end]
            cache.size = room.stop

    def _end_period(self) -> Iterator[WeightedKeys]:
        was_passing_on = self._is_passing_on
        self._is_passing_on = self._missed > _MOST_MISSED * _PERIOD
        self._missed = 0
        self._rows_left = _PERIOD * (_PASSED_ON if self._is_passing_on else 1)
        if self._is_passing_on:
            self._spill_if_due()
        if was_passing_on or self._is_passing_on:
            yield from self._buffered()

    def _spill_if_due(self) -> None:
        if self._rows >= _GROWTH * self._spilled_rows:
            self._spilled_rows = self._rows
            self._cache.spill()

    def _buffered(self) -> Iterator[WeightedKeys]:
        size, self._cache.size = self._cache.size, 0
        if size:
            packets, octets = self._cache.weights[:, :size]
            yield WeightedKeys(KeyBatch(self._cache.keys[:size], self._key_type), Weights(packets), Weights(octets))
