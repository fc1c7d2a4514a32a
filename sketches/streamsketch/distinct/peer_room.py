"""Which keys a SpreaderSketch keeps, and how many peers of each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamsketch.distinct._peer_room import quotas_within
from streamsketch.distinct.peer_entries import ALL_RANKS, Floats, as_limits

WIDE_ENOUGH = 12  # a key counts for at most this many peers in the mean that decides the room for keys
_MOST_SAMPLED = 15 / 16  # the highest rate at which ranks are short
_FILL = 0.9  # of the room for entries, so that chance does not overfill it
# The very widest keys need less than q/r for a small error, and those past an eighth of the capacity are seldom shown.
_HEAD, _TAIL = 3, 8


class PeerRoom(NamedTuple):
    capacity: int  # the widest keys, which are always kept
    peers_per_key: int
    entries: int  # for the widest keys. The uniform sample has room of its own.
    rank_bits: int  # that a short rank keeps after its first set bit
    uniform: bool = True  # whether there is a uniform sample

    @classmethod
    def of(cls, capacity: int, peers_per_key: int, entries: int) -> "PeerRoom":
        """With ranks that are long enough for a key's peers seldom to coincide."""
        rank_bits = min(max((peers_per_key - 1).bit_length(), 11), 32)
        return cls(capacity, peers_per_key, max(entries, capacity, 2 * peers_per_key), rank_bits)

    def keys(self, mean_peers: float = WIDE_ENOUGH) -> int:
        """The widest keys and those of the uniform sample together.

        Where the usual key has many peers, a slow spreader is far from the widest in every part, and one stored key
        serves many sampled pairs. So that is where the sample gets the most room.
        """
        return math.ceil(self.capacity * (min(mean_peers, WIDE_ENOUGH) + 0.25)) if self.uniform else self.capacity

    def all_entries(self, mean_peers: float = WIDE_ENOUGH) -> int:
        return self.entries + 2 * self.keys(mean_peers)

    def limits(
        self, widths: Floats, sizes: NDArray[np.int64], limits: NDArray[np.uint64], floor: int, mean_peers: float
    ) -> NDArray[np.uint64]:
        """Limits under which keys with `widths` peers fit, or the same `limits` if their `sizes` fit as they are.

        Every key keeps its part of the uniform sample, the ranks below `floor`, as far as there is room. Beyond that
        the r-th widest gets about q/r entries, for the largest q that fits. Limits follow from the widths and not from
        the ranks themselves, so that the samples stay unbiased.
        """
        total, any_exact = int(sizes.sum()), bool((limits == ALL_RANKS).any())
        fits = total <= (self.entries if any_exact else self.all_entries(mean_peers))
        if fits and sizes.max(initial=0) <= self.peers_per_key:
            return limits
        widths = np.maximum(widths, 1)
        most = np.minimum(widths * np.minimum(limits / ALL_RANKS, _MOST_SAMPLED), _FILL * self.peers_per_key)
        if fits:
            return np.where(sizes > self.peers_per_key, _limits_for(most / widths), limits)
        room = _FILL * 2 * self.keys(mean_peers)
        uniform = quotas_within(np.zeros(len(widths)), most, widths, floor / ALL_RANKS, room)
        places, shares = np.arange(len(widths)), np.empty(len(widths))
        shares[np.argsort(-widths, kind="stable")] = 1 / ((places + _HEAD) * (1 + places * _TAIL / self.capacity))
        quotas = quotas_within(uniform, most, shares, (most / shares).max(), uniform.sum() + _FILL * self.entries)
        return np.minimum(_limits_for(quotas / widths), limits)


def _limits_for(rates: Floats) -> NDArray[np.uint64]:
    return as_limits(rates * ALL_RANKS + 1)  # the 1 also keeps a rate that was a limit from being rounded below it
