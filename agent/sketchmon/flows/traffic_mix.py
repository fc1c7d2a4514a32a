"""How a batch's packets divide by size, protocol, TCP flags and kind of fragment."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sketchmon.decode.columns import FRAGMENT_SHIFT, Fragment
from sketchmon.flows._traffic_mix import SIZE_BINS, tally

NOT_IP = 256  # among the protocols
MIX_BINS = {"sizes": SIZE_BINS, "protocols": 2 * (NOT_IP + 1), "tcp_flags": 256}
_zeros = partial(np.zeros, dtype=np.int64)


class TrafficMix(NamedTuple):
    """Histograms of a batch's packets. MIX_BINS has their lengths."""

    sizes: NDArray[np.int64]
    protocols: NDArray[np.int64]  # packets at twice the number, and bytes after them
    tcp_flags: NDArray[np.int64]

    @classmethod
    def of(cls, words: NDArray[np.uint64], packets: NDArray[np.int64], octets: NDArray[np.int64]) -> Self:
        """Counts a batch. The packets of a flow record are all taken to be of their mean size."""
        traffic_mix = cls._make(map(_zeros, MIX_BINS.values()))
        tally(words, packets, octets, *traffic_mix)
        return traffic_mix


def packets_by_fragment(fragments: NDArray[np.uint64], packets: NDArray[np.int64]) -> NDArray[np.int64]:
    """The packets of each kind of `Fragment`, at its number. Whole packets are left at zero."""
    rows = np.flatnonzero(fragments)
    kinds = (fragments[rows] >> FRAGMENT_SHIFT).astype(np.intp)
    counts = np.zeros(len(Fragment), np.int64)
    np.add.at(counts, kinds, packets[rows])  # `bincount` would add in floating point, and round large counts
    return counts
