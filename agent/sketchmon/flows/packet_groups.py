"""Traffic as a few rows, each of which stands for packets with like headers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.decode.columns import Fragment as Fragment

_PLAIN_KEY = np.dtype(f"V{FLOW_KEY.itemsize}")  # NumPy copies records field by field, but plain bytes at once


class PacketGroups(NamedTuple):
    """A weighted sample of some traffic, from which a flood's vectors and its filter are worked out."""

    keys: NDArray[np.void]  # FLOW_KEY; a LATER fragment has the ports of its first here
    packets: NDArray[np.float64]  # that the row stands for
    bytes: NDArray[np.float64]
    fragments: NDArray[np.uint8]  # Fragment

    @classmethod
    def join(cls, parts: Sequence["PacketGroups"]) -> "PacketGroups":
        """The parts, end to end."""
        empty = cls(np.zeros(0, FLOW_KEY), np.zeros(0), np.zeros(0), np.zeros(0, np.uint8))
        return cls(
            np.concatenate([part.keys.view(_PLAIN_KEY) for part in (empty, *parts)]).view(FLOW_KEY),
            np.concatenate([part.packets for part in (empty, *parts)]),
            np.concatenate([part.bytes for part in (empty, *parts)]),
            np.concatenate([part.fragments for part in (empty, *parts)]),
        )

    def take(self, rows: NDArray[Any]) -> "PacketGroups":
        """Some of the rows, chosen by their numbers or a mask."""
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        keys = self.keys.view(_PLAIN_KEY).take(numbers).view(FLOW_KEY)
        return PacketGroups(keys, self.packets[numbers], self.bytes[numbers], self.fragments[numbers])


def words_of(keys: NDArray[np.void]) -> NDArray[np.uint64]:
    """A contiguous array of FLOW_KEY, as compiled loops take it."""
    return keys.view(np.uint64).reshape(len(keys), FLOW_KEY.itemsize // 8)
