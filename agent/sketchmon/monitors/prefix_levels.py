"""The heavy keys of one side's addresses at three prefix lengths."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.monitors._prefix_sums import sum_prefixes
from sketchmon.monitors._scan import number_prefixes, shorten_prefixes
from sketchmon.monitors.heavy_sketches import add_distinct, shared_keys
from sketchmon.monitors.prefix_tree import IPV4, IPV6
from sketchmon.monitors.sizing import heavy_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.cell_sums import CellSums
from sketchmon.summing.combiner import KeyCombiner
from sketchmon.summing.key_sums import LEAST_ROWS
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyBatch, Weights
from streamsketch.core.keys import KeyType
from streamsketch.frequency.heavy_keys import HeavyKeys

_NUMBERS = KeyType("int")
_IPV6_ROWS = 8192
_LENGTHS = tuple(zip(IPV4.lengths, IPV6.lengths, strict=True))


class Numbered(NamedTuple):
    """The prefixes of a batch of addresses, numbered as `prefix_tree.Family` describes."""

    numbers: KeyBatch  # of the addresses' prefixes at the longest level
    cells: NDArray[np.uint32]  # of the IPv4 /16s
    others: NDArray[np.int64]  # the rows that have none


class PrefixLevels:
    """The shorter prefixes repeat so much that they are summed first, and reach their sketches seldom."""

    TABLE_BYTES = (8 << IPV4.lengths[1]) + KeyCombiner.memory_bytes(8, _IPV6_ROWS)

    def __init__(self, name: str, capacity: int, store: SketchStore) -> None:
        self.sketches = [
            heavy_sketch(store, f"{name}/{level}", capacity, None) for level in ("long", "middle", "short")
        ]
        self._tables: tuple[CellSums, KeyCombiner] | None = None

    def add(self, sums: WeightedKeys) -> None:
        """Counts the weights of some addresses for their prefixes."""
        numbers, cells, others = numbered(sums.keys)
        longest = sums._replace(keys=numbers)
        self.sketches[0].update(numbers, (sums.bytes, sums.packets))
        if self._tables is None and len(numbers) >= LEAST_ROWS:
            self._tables = CellSums(1 << IPV4.lengths[1], _keys_of_cells), KeyCombiner(_NUMBERS, _IPV6_ROWS)
        if self._tables and CellSums.can_hold(sums.packets, sums.bytes):
            ipv4, ipv6 = self._tables
            self._add_shorter(ipv4.add(cells, sums.packets, sums.bytes))
            self._add_shorter(ipv6.add(_shortened(longest.part(others), 1)))
        else:
            if sums.has_deletions:
                self.settle()
            self._add_shorter([_shortened(longest, 1)])

    def add_whole(self, sums: WeightedKeys) -> None:
        """Counts all of a window's addresses. Each level is summed exactly from the one before, which is longer."""
        levels = sum_prefixes(sums.keys.words, sums.packets.values, sums.bytes.values, _LENGTHS[1:])
        for sketch, (numbers, packets, octets) in zip(self.sketches, levels, strict=False):
            add_distinct(sketch, KeyBatch(numbers, _NUMBERS), (Weights(octets), Weights(packets)))

    def heavy_keys(self, column: int) -> list[HeavyKeys]:
        """The listed prefixes of each length, longest first."""
        return [shared_keys(sketch, column) for sketch in self.sketches]

    def settle(self) -> None:
        """Puts the sums that were held back into the sketches."""
        tables, self._tables = self._tables or (), None
        for table in tables:
            self._add_shorter(table.flush())

    def _add_shorter(self, batches: Iterable[WeightedKeys]) -> None:
        for middle in batches:
            for sketch, sums in zip(self.sketches[1:], (middle, _shortened(middle, 2)), strict=True):
                sketch.update(sums.keys, (sums.bytes, sums.packets))


def numbered(addresses: KeyBatch) -> Numbered:
    """Finds each address's /24, or its /64 in IPv6."""
    count = len(addresses)
    numbers, cells, others = np.empty((count, 1), np.uint64), np.empty(count, np.uint32), np.empty(count, np.int64)
    found = number_prefixes(addresses.words, numbers[:, 0], cells, others) if count else 0
    return Numbered(KeyBatch(numbers, _NUMBERS), cells, others[:found])


def _shortened(sums: WeightedKeys, level: int) -> WeightedKeys:
    numbers = np.empty_like(sums.keys.words)
    shorten_prefixes(sums.keys.words[:, 0], *_LENGTHS[level], numbers[:, 0])
    return sums._replace(keys=KeyBatch(numbers, _NUMBERS))


def _keys_of_cells(cells: NDArray[np.uint64]) -> KeyBatch:
    return KeyBatch((IPV4.first + (cells << 16)).reshape(-1, 1), _NUMBERS)
