"""For each source, the hosts and ports that it has tried in vain, and those that answered it.

_scan_counts.pyx counts them.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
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
