"""Counts, for each source, the hosts and ports that it has tried in vain, and those that answered it."""

from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.networks import Prefix
from sketchmon.monitors._scan_counts import CELL_BYTES, ProbeTable
from streamsketch.core.intervals import DEVIATIONS
from streamsketch.core.keys import KeyType

SCAN_KEY = np.dtype(
    [
        ("source", "V16"),  # an IPv6 source's /64, in which it can pick any address
        ("target", "V16"),  # a host, a block, or zero, by the scope
        ("scope", "u1"),
        ("protocol", "u1"),
        ("port", ">u2"),  # zero in the scopes PORTS and SERVICES
        ("sensor", "<u4"),  # zero, unless the row only says that this sensor saw the source
    ]
)
SCAN_KEY_TYPE = KeyType("bytes", SCAN_KEY.itemsize)
BLOCK_BITS = 16, 48  # also in _scan_counts.pyx
MAX_COUNTS = 1024  # of one batch, those with the most targets first
MEMORY_NS = 900 * SECOND_NS  # a target is remembered for one to two times as long


class Scope(IntEnum):
    """Which of a source's targets one tally covers. These numbers are stored in snapshots."""

    HOSTS = 0  # of one source and port, anywhere
    BLOCK = 1  # the same, within one /16 or IPv6 /48
    PORTS = 2  # of one source and one host
    SERVICES = 3  # any port of any host, of one source and one block


class ScanCounts(NamedTuple):
    """For each SCAN_KEY, how many targets failed to answer and how many answered.

    It has only targets that the source had not tried lately, so the counts of several batches or sensors add up.
    """

    keys: NDArray[np.uint64]  # the words of a SCAN_KEY in each row
    failed: NDArray[np.float64]
    answered: NDArray[np.float64]
    variance: NDArray[np.float64]  # of `failed`, where only a sample of the conversations was followed

    @classmethod
    def join(cls, batches: Sequence["ScanCounts"]) -> "ScanCounts":
        """The batches, end to end, so a key may have several rows."""
        return cls(*map(np.concatenate, zip(*batches, strict=True)))

    @property
    def least_failed(self) -> NDArray[np.float64]:
        """The lower bounds of `failed`."""
        return np.maximum(self.failed - DEVIATIONS * np.sqrt(self.variance), 0)


class ProbeCounter:
    """Remembers in two generations of hashed cells which targets have been counted, and which sources have failed.

    A target that shares its cell with another is left out, so a count can be a little low, and never high.
    """

    MEMORY_BYTES = CELL_BYTES

    def __init__(self, seed: int) -> None:
        self._table = ProbeTable(seed, MEMORY_NS, MAX_COUNTS)

    def count(self, judged: NDArray[Any], flooded: Collection[Prefix], sees_both: bool) -> ScanCounts | None:
        """Counts the new targets among CONVERSATION rows whose outcome is known. None if there are none.

        What is sent to the `flooded` hosts and prefixes is no probe, since a flood's sources are not scanning.
        """
        columns = self._table.count(judged.view(np.uint8), _with_masks(flooded) if flooded else None, sees_both)
        return columns and ScanCounts(*columns)


def _with_masks(prefixes: Collection[Prefix]) -> NDArray[np.uint64]:
    """For each prefix, the words of its address and of its mask, in the byte order of a flow key."""
    pairs = (prefix.address << 128 | (1 << 128) - (1 << 128 - prefix.bits) for prefix in prefixes)
    return np.frombuffer(b"".join(pair.to_bytes(32) for pair in pairs), np.uint64).reshape(-1, 4)
