"""How a batch's packets divide by size, protocol and TCP flags."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows._traffic_mix import SIZE_BINS, tally

NOT_IP = 256  # among the protocols
MIX_BINS = {"sizes": SIZE_BINS, "protocols": 2 * (NOT_IP + 1), "tcp_flags": 256}


class TrafficMix(NamedTuple):
    sizes: NDArray[np.int64]
    protocols: NDArray[np.int64]  # packets at twice the number, and bytes after them
    tcp_flags: NDArray[np.int64]

    @classmethod
    def of(cls, words: NDArray[np.uint64], packets: NDArray[np.int64], octets: NDArray[np.int64]) -> Self:
        traffic_mix = cls(*(np.zeros(bins, np.int64) for bins in MIX_BINS.values()))
        tally(words, packets, octets, *traffic_mix)
        return traffic_mix
