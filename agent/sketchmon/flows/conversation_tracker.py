"""Follows conversations, to tell those that are answered from those that are not.

A conversation is the packets between two addresses with one protocol and, where that has them, two ports. Its first
packet adds one to the count of unanswered conversations, and its answer takes that away. A reset or an ICMP error is no
answer, and a TCP handshake is answered only once the client has gone on with it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows._conversations import ConversationTable, PacketRows
from sketchmon.flows.conversations import CONVERSATION, RECENT_SECONDS, Conversations, CountChanges, Kind
from sketchmon.flows.sample_levels import levels_that_fit, slots_for
from sketchmon.flows.updates import FlowUpdates
from streamsketch.core import memory

PATIENCE_NS = 3 * SECOND_NS // 2  # a conversation is given this long to be answered before it is counted
MEMORY_NS = 60 * SECOND_NS  # how long a silent conversation is remembered
CROWDED_MEMORY_NS = 5 * SECOND_NS  # the same, once the table is full
MAX_RECENT_UNANSWERED, MAX_RECENT_ANSWERED = 4096, 1024
_MOST_CHANGES = 8192  # that are copied at once, so that they stay in the cache
# Kinds that are sampled at one rate. So a flood of one kind, or a busy link, does not thin out the scans of another.
_CLASSES = (
    (Kind.SYN, Kind.SYN_ACK, Kind.ODD_FLAGS),
    (Kind.ACK,),
    (Kind.UDP,),
    (Kind.RST,),
    (Kind.PING, Kind.ICMP, Kind.FRAGMENT, Kind.OTHER),
)
_CLASS_OF_KIND = np.array([next(n for n, kinds in enumerate(_CLASSES) if kind in kinds) for kind in Kind])


class ConversationTracker:
    """Follows the conversations of captured or sampled packets, in a table of `capacity` rows.

    When more are under way than it holds, it follows a sample of them, as sample_levels.py explains. Evicting would not
    do: an answer whose question was evicted would look like an attack.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self.capacity = capacity
        self.rows = memory.table((capacity,), CONVERSATION, dense=True)
        self.table = ConversationTable(self.rows.view(np.uint8), slots_for(capacity), seed)
        self.sweep_ns = MEMORY_NS  # from when `sweep` is due
        self._levels = np.zeros(len(_CLASSES), np.uint8)

    def follow(self, packets: PacketRows, start: int, end: int, second: int) -> Iterator[None]:
        """Takes in the rows from `start` to `end` of a batch, as packets of one second.

        It yields whenever the table is full, and the caller must then call `sweep` before going on.
        """
        while (start := self.table.follow(packets, start, end, second)) < end:
            if not self.table.drop_forgotten():
                yield

    def count_changes(self) -> Iterator[CountChanges]:
        """Yields, once each, the conversations that were judged to be unanswered, and then those answered since."""
        while columns := self.table.take_counts(_MOST_CHANGES):
            yield CountChanges(*columns)

    def recent(self, second: int) -> Conversations:
        """A weighted sample of the conversations that had packets in the RECENT_SECONDS up to this one.

        Unanswered conversations and pings get most of the sample's rows, since floods are made of those.
        """
        open_rows, calm_rows = self.table.active((second + 1 - RECENT_SECONDS) * SECOND_NS)
        parts = self._thinned(*open_rows, MAX_RECENT_UNANSWERED), self._thinned(*calm_rows, MAX_RECENT_ANSWERED)
        numbers, factors = (np.concatenate(columns) for columns in zip(*parts, strict=True))
        sample = Conversations.of_rows(self.rows, numbers, second)
        np.multiply(sample.weights, factors, out=sample.weights)
        return sample

    def sweep(self, now_ns: int) -> None:
        """Makes room: forgets silent conversations, and adjusts the sampling to the load.

        Judge what is due and call `count_changes` first, or those conversations may never be counted.
        """
        since_ns, room = now_ns - MEMORY_NS + 1, self.capacity * 2 // 3
        if any(self._levels) or self.table.has_seen_more(room, since_ns):
            self._thin_out(now_ns - CROWDED_MEMORY_NS + 1, room)
        else:
            self.table.forget(since_ns)
        # Sweeps are more frequent while the table samples, so that it can stop. They fall on multiples of their period,
        # so that the pieces of a parallel replay forget a conversation at the same time.
        period_ns = CROWDED_MEMORY_NS if any(self._levels) else MEMORY_NS
        self.sweep_ns = (now_ns // period_ns + 1) * period_ns

    def _thin_out(self, since_ns: int, room: int) -> None:
        """Keeps a sample that fits the room of the conversations that have had a packet since this time."""
        population = np.bincount(_CLASS_OF_KIND, self.table.population(since_ns))
        syn_class, ack_class = _CLASS_OF_KIND[[Kind.SYN, Kind.ACK]]
        self._levels = levels_that_fit(population, self._levels, room, openers=syn_class, followers=ack_class)
        levels = self._levels[_CLASS_OF_KIND]
        # A reset answers a SYN or an ACK, and must not seem to begin a conversation when that one was not sampled.
        opening = levels.copy()
        opening[Kind.RST] = max(levels[Kind.RST], levels[Kind.SYN], levels[Kind.ACK])
        self.table.thin_out(since_ns, levels, opening, self.capacity * 7 // 8, room)

    def _thinned(
        self, numbers: NDArray[np.intp], packets: NDArray[np.float64], most: int
    ) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        if len(numbers) <= 2 * most:
            return numbers, np.ones(len(numbers))
        stays, factors = thinned(self.rows["hash"][numbers], packets, most)
        return numbers[stays], factors


def packet_rows(updates: FlowUpdates, sampling_rate: int) -> PacketRows:
    """A batch as the table takes it. `sampling_rate` is that of our own capture, for a batch without `records`.

    Flow records are passed over: a RecordTracker follows those.
    """
    records = None if updates.records is None else updates.records.view(np.uint8)
    columns = updates.words, updates.packets, updates.bytes, updates.times_ns, updates.fragments
    return PacketRows(*columns, records, sampling_rate)


def thinned(
    hashes: NDArray[np.uint64], packets: NDArray[np.float64], most: int
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Draws about `most` of some rows. Returns their numbers, and the factor by which each one's weight must grow.

    A row with many packets is likelier to stay. The draws come from the rows' hashes, so they are repeatable.
    """
    if len(hashes) <= 2 * most:  # so slight a thinning would save little, and make an exact count an estimate
        return np.arange(len(hashes)), np.ones(len(hashes))
    chances = np.minimum(most * (0.75 / len(hashes) + 0.25 * packets / max(packets.sum(), 1)), 1)
    draws = (hashes & np.uint64(0xFFFFFF)) / 2**24  # the table's sample uses the upper bits
    stays = np.flatnonzero(draws < chances)[: 2 * most]
    return stays, 1 / chances[stays]
