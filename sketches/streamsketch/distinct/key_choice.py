"""Which keys of a sample of pairs a SpreaderSketch keeps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.keys import KeyBatch
from streamsketch.distinct._key_choice import PeerTally
from streamsketch.distinct.peer_figures import PeerFigures
from streamsketch.distinct.peer_room import PeerRoom

KeysAt = Callable[[NDArray[np.uint32]], KeyBatch]  # gives a copy of the keys that have some numbers


class KeyChoice:
    """The widest keys of a sample of pairs and then those whose pairs rank lowest, with all their sampled pairs.

    Nothing here is sorted, so it costs far less than the PeerLists that can be made of it. Its `figures` are those of
    the sample, and so of the stream too if the sample has every pair. No other key has a pair ranked below `floor`.
    """

    __slots__ = ("entries", "figures", "floor", "seen_keys", "seen_peers")

    def __init__(self, tally: PeerTally, keys_at: KeysAt, room: PeerRoom) -> None:
        self.seen_keys, self.seen_peers = tally.seen_keys, tally.seen_peers
        most_keys = room.keys(self.seen_peers / self.seen_keys) if self.seen_keys else room.capacity
        numbers, sizes, self.entries, runner_up, self.floor = tally.choose(room.capacity, most_keys)
        self.figures = PeerFigures(keys_at(numbers), sizes, sizes, sizes, runner_up)
