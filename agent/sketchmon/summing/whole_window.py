"""All the traffic of a window that had few enough flows to sum each of them exactly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing._exact_sums import NO_GROUP as NO_GROUP
from sketchmon.summing._exact_sums import group_rows
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import Weights


class KeyGroups(NamedTuple):
    """A window's flows, grouped by the keys of one dimension. The keys are numbered in the order of their arrival."""

    sums: WeightedKeys  # each key once
    numbers: NDArray[np.uint32]  # for each flow, the row of its key in `sums`; NO_GROUP if it is not in the dimension
    firsts: NDArray[np.uint32]  # for each key, the first flow that has it


class WholeWindow:
    """A window's flows and, worked out once for all monitors, the exact sums of any dimension's keys.

    No weight is negative, but one may be zero. The next window overwrites the flows, and keys may be views of them, so
    a monitor must copy the keys that it keeps.
    """

    def __init__(self, flows: FlowUpdates) -> None:
        self.flows = flows  # each flow key once; their times and statuses mean nothing
        self._groups: dict[Dimension, KeyGroups] = {}

    def sums(self, dimension: Dimension) -> WeightedKeys:
        """Each key of the dimension once, with all of its packets and bytes."""
        return self.groups(dimension).sums

    def groups(self, dimension: Dimension) -> KeyGroups:
        """The sums, and which flows make up each."""
        if dimension not in self._groups:
            self._groups[dimension] = self._grouped(dimension)
        return self._groups[dimension]

    def _grouped(self, dimension: Dimension) -> KeyGroups:
        flows = self.flows
        keys, members = flows.keys_of(dimension), flows.members(dimension)
        places, sums = np.empty((2, len(flows)), np.uint32), np.empty((2, len(flows)), np.int64)
        flags = None if members is None else members.view(np.uint8)
        count = group_rows(keys.words, flags, flows.packets, flows.bytes, places, sums)
        numbers, firsts = places[0], places[1, :count]
        if count == len(flows):
            return KeyGroups(WeightedKeys(keys, flows.packet_weights, flows.byte_weights), numbers, firsts)
        return KeyGroups(
            WeightedKeys(keys[firsts], Weights(sums[0, :count]), Weights(sums[1, :count])), numbers, firsts
        )
