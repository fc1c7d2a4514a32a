"""Which keys of a sample of pairs a SpreaderSketch keeps."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.keys import KeyBatch
from streamsketch.distinct._key_choice import PeerTally
from streamsketch.distinct.peer_entries import Entries
from streamsketch.distinct.peer_figures import PeerFigures
from streamsketch.distinct.peer_room import WIDE_ENOUGH, PeerRoom

KeysAt = Callable[[NDArray[np.uint32]], KeyBatch]  # gives a copy of the keys that have some numbers


class NumberedPairs(NamedTuple):
    """Distinct pairs whose keys have numbers."""

    owners: NDArray[np.uint32]  # for each row, the number of its key
    hashes: NDArray[np.uint64]  # for each row, the hash of its pair
    rows: NDArray[np.uint32] | None  # one for each pair; None if no pair has two rows
    key_count: int  # which is above every key's number


class KeyChoice(NamedTuple):
    """The widest keys of a sample of pairs and then those whose pairs rank lowest, with all their sampled pairs.

    Nothing here is sorted, so it costs far less than the PeerLists that can be made of it.
    """

    figures: PeerFigures  # of the sample, and so of the stream too if the sample has every pair
    entries: Entries
    floor: int  # the rank below which no other key has a pair
    seen_keys: int
    seen_peers: int

    @classmethod
    def of(cls, pairs: NumberedPairs, keys_at: KeysAt, limit: int, room: PeerRoom) -> Self:
        """From pairs whose hashes are at most `limit`."""
        tally = PeerTally(*pairs, limit, WIDE_ENOUGH)
        most_keys = room.keys(tally.seen_peers / tally.seen_keys) if tally.seen_keys else room.capacity
        numbers, sizes, entries, runner_up, floor = tally.choose(room.capacity, most_keys)
        figures = PeerFigures(keys_at(numbers), sizes, sizes, sizes, runner_up)
        return cls(figures, entries, floor, tally.seen_keys, tally.seen_peers)
