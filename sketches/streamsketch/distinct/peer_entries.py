"""Sampled peers as one sorted array. An entry is the index of a key, above the rank of one of its pairs.

A rank is the top of the pair's hash, and a key keeps the ranks below its limit. While that is all of them they have
40 bits, and the count is exact. Under a lower limit they are short floats, of which a few may coincide.
"""

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.short_floats import rounded_down
from streamsketch.distinct._peer_entries import join_entries

Entries = NDArray[np.uint64]
Floats = NDArray[np.float64]

RANK_BITS = 40  # enough to tell the peers of one key apart
ALL_RANKS = 1 << RANK_BITS
RANK_MASK = np.uint64(ALL_RANKS - 1)
LIMIT_BITS = 3  # that a limit keeps after its first set bit


def as_limits(ranks: NDArray[np.uint64] | Floats) -> NDArray[np.uint64]:
    """Rounded down so far that no short float straddles one, and that they take little room."""
    return rounded_down(ranks.astype(np.uint64), LIMIT_BITS)


def as_limit(rank: int) -> int:
    spare = max(rank.bit_length() - LIMIT_BITS - 1, 0)
    return rank >> spare << spare


def key_bases(keys: int) -> Entries:
    """The entry that rank 0 would be, for each key."""
    return np.arange(keys, dtype=np.uint64) << np.uint64(RANK_BITS)


def runs_of(sizes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where the entries of each key start, above how many they are."""
    return np.array([sizes.cumsum() - sizes, sizes])


def within_limits(
    entries: Entries, runs: NDArray[np.int64], limits: NDArray[np.uint64], bits: int
) -> tuple[Entries, NDArray[np.int64]]:
    """The entries of some runs that are below their limits, rounded to `bits`, and how many each run has left."""
    runs = np.ascontiguousarray(runs)
    kept, sizes = join_entries(entries, runs, entries[:0], np.zeros_like(runs), limits, bits)
    return kept, sizes[0]
