"""All the traffic of a window that had few enough flows to sum each of them exactly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.dimensions import DST_IP, FLOW, PAIR, SERVICE, SRC_IP, Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing._groups import NO_GROUP as NO_GROUP
from sketchmon.summing._groups import find_leaders, number_groups, sum_groups
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyBatch, Weights

# Two flows can share a key only if they share those of the coarser dimensions too, so few flows need looking up.
_COARSER: dict[Dimension, tuple[Dimension, ...]] = {PAIR: (SRC_IP, DST_IP), SERVICE: (PAIR,), FLOW: (PAIR,)}


class Numbering(NamedTuple):
    """Which flows have the same key in one dimension. The keys are numbered in the order of their arrival."""

    numbers: NDArray[np.uint32]  # for each flow; NO_GROUP if it is not in the dimension
    firsts: NDArray[np.uint32]  # for each key, the first flow that has it


class KeyGroups(NamedTuple):
    """The sums of one dimension's keys, with the `Numbering` that says which flows make up each."""

    sums: WeightedKeys
    numbers: NDArray[np.uint32]
    firsts: NDArray[np.uint32]


class WholeWindow:
    """A window's flows and, worked out once for all monitors, the exact sums of any dimension's keys.

    No weight is negative, but one may be zero. The next window overwrites the flows, and keys may be views of them, so
    a monitor must copy the keys that it keeps.
    """

    def __init__(self, flows: FlowUpdates) -> None:
        self.flows = flows  # each flow key once; their times and statuses mean nothing
        self._repeated: dict[Dimension, NDArray[np.bool_]] = {}  # whether another flow has the same key
        self._numberings: dict[Dimension, Numbering] = {}
        self._sums: dict[Dimension, WeightedKeys] = {}

    def sums(self, dimension: Dimension) -> WeightedKeys:
        """Each key of the dimension once, with all of its packets and bytes."""
        if dimension not in self._sums:
            flows, numbering = self.flows, self.numbering(dimension)
            keys = flows.keys_of(dimension)
            if len(numbering.firsts) == len(flows):
                self._sums[dimension] = WeightedKeys(keys, flows.packet_weights, flows.byte_weights)
            else:
                words, packets, octets = sum_groups(keys.words, flows.packets, flows.bytes, *numbering)
                self._sums[dimension] = WeightedKeys(KeyBatch(words, keys.type), Weights(packets), Weights(octets))
        return self._sums[dimension]

    def groups(self, dimension: Dimension) -> KeyGroups:
        """The sums together with the numbering."""
        return KeyGroups(self.sums(dimension), *self.numbering(dimension))

    def numbering(self, dimension: Dimension) -> Numbering:
        """Which flows share a key. It costs less than the sums."""
        if dimension not in self._numberings:
            members = self.flows.members(dimension)
            flags = None if members is None else members.view(np.uint8)
            numbers, firsts, self._repeated[dimension] = number_groups(self._leaders(dimension, members), flags)
            self._numberings[dimension] = Numbering(numbers, firsts)
        return self._numberings[dimension]

    def _leaders(self, dimension: Dimension, members: NDArray[np.bool_] | None) -> NDArray[np.uint32]:
        """For each flow, the first that has the same key. One that is not in the dimension is its own."""
        may_share = members
        for coarser in _COARSER.get(dimension, ()):
            self.numbering(coarser)
            may_share = self._repeated[coarser] if may_share is None else may_share & self._repeated[coarser]
        if may_share is None:
            return find_leaders(self.flows.keys_of(dimension).words)
        (rows,), leaders = may_share.nonzero(), np.arange(len(self.flows), dtype=np.uint32)
        leaders[rows] = rows.take(find_leaders(dimension.keys(self.flows.words.take(rows, axis=0)).words))
        return leaders
