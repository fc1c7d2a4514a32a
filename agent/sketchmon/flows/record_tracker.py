"""Follows conversations through flow records, which come late, out of order, and one direction at a time.

A row holds a record of the end that began, with its own times, and what is known of the other end's. It waits some
seconds after its arrival for that other record, and is then judged. It stays a while longer, so that a second of the
past can be put together from all the records that cover it.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._record_pairs import SKEW_SECONDS, PairTable
from sketchmon.flows.conversations import (
    ANSWERED,
    CONTINUED,
    CONVERSATION,
    FLAGLESS,
    RECENT_SECONDS,
    WENT_ON,
    Conversations,
    CountChanges,
    Kind,
    taken,
)
from sketchmon.flows.records import share_before
from sketchmon.flows.sample_levels import drop_unsampled, levels_that_fit, slots_for
from sketchmon.flows.updates import FlowUpdates

PAIR = np.dtype(
    [
        ("key", f"V{FLOW_KEY.itemsize}"),
        ("hash", "u8"),
        ("arrived_ns", "i8"),  # the second in which its first record did
        ("opened_ns", "i8"),  # the start of the conversation's earliest record
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("packets", "f4"),
        ("bytes", "f4"),
        ("replies", "f4"),
        ("reply_bytes", "f4"),
        ("sampling_rate", "u4"),
        ("level", "u1"),  # it stands for 2^level conversations
        ("group", "u1"),
        ("kind", "u1"),
        ("state", "u1"),
        ("counted", "?"),  # as unanswered, so a late answer must take that back
    ],
    align=True,
)
LEAST_PATIENCE_S, CAUTIOUS_PATIENCE_S = 5, 20
MEMORY_NS = 120 * SECOND_NS  # for which a judged row is kept, beyond its own duration
CROWDED_MEMORY_NS = 5 * SECOND_NS  # the same, once the table is full
_PAIRED_IN_TIME = 0.98  # the share of pairs for which the patience is long enough
_SKEW_HALF_LIFE_S = 300
_MANY_WAITING, _MANY_SAMPLED = 100, 16  # rows; fewer are no flood
_SYN = 0x02


class RecordGroup(IntEnum):
    """Records that are sampled at one rate when the table is full. A busy link then does not thin out a scan."""

    PROBES = 0  # TCP without any ACK
    OTHER_TCP = 1
    DATAGRAMS = 2
    OTHERS = 3


class RecordTracker:
    """Pairs the flow records of each conversation's two directions, in a table of `capacity` rows.

    With more conversations than it holds, it follows a sample of them, as sample_levels.py explains.
    """

    def __init__(self, capacity: int, seed: int) -> None:
        self._memory = np.empty(capacity, PAIR)
        self._skews = np.zeros(SKEW_SECONDS)  # counts pairs by the seconds between the arrivals of their two records
        slots = slots_for(capacity)
        self.memory_bytes = self._memory.nbytes + slots.nbytes
        self.table = PairTable(self._memory.view(np.uint8), slots, self._skews, seed)
        self.judged = 0  # rows at the front that `judge` has given
        self._reported = 0  # of those, the ones that `count_changes` has been through
        self._levels = np.zeros(len(RecordGroup), np.uint8)
        self._patience_ns = LEAST_PATIENCE_S * SECOND_NS
        self._swept_ns = 0

    @property
    def rows(self) -> NDArray[Any]:
        """The PAIR rows in use, in the order of their arrival. It is a view, which `sweep` rearranges."""
        return self._memory[: self.table.size]

    @property
    def is_waiting(self) -> bool:
        """Whether any row has yet to be returned by `judge`."""
        return self.judged < self.table.size

    def follow(self, updates: FlowUpdates, start: int, end: int, second: int) -> Iterator[None]:
        """Takes in the flow records among the rows from `start` to `end` of a batch, as arrivals of one second.

        It yields whenever the table is full, and the caller must then call `sweep` before going on.
        """
        assert updates.records is not None
        columns = updates.words, updates.packets, updates.bytes, updates.times_ns, updates.records.view(np.uint8)
        while (start := self.table.follow(*columns, start, end, second)) < end:
            yield

    def ripe_ns(self, second: int) -> int:
        """Returns the time before which a record must have arrived to be judged at the end of this second.

        A record waits for its other direction as long as nearly all recent pairs have needed, and at least
        LEAST_PATIENCE_S. Call it once for each second, since each call also ages those measurements.
        """
        patience_s, waiting = LEAST_PATIENCE_S, self.rows[self.judged :]
        if pairs := self._skews.sum():
            usual_skew_s = int(np.searchsorted(self._skews.cumsum(), _PAIRED_IN_TIME * pairs))
            patience_s = max(patience_s, usual_skew_s + 2)
            self._skews *= 0.5 ** (1 / _SKEW_HALF_LIFE_S)
        if self._needs_caution(waiting, knows_skews=bool(pairs)):
            # The time from a flow's end to its record's arrival shows the exporter's idle timeout.
            ages = (waiting["arrived_ns"] - waiting["end_ns"]) // SECOND_NS
            timeout_s = int(np.max(ages, where=ages < SKEW_SECONDS, initial=0))
            patience_s = max(patience_s, CAUTIOUS_PATIENCE_S, timeout_s + LEAST_PATIENCE_S)
        self._patience_ns = patience_s * SECOND_NS
        return (second + 1) * SECOND_NS - self._patience_ns

    def _needs_caution(self, waiting: NDArray[Any], *, knows_skews: bool) -> bool:
        """Whether so many waiting records may still lack their other direction that they could pass for a flood.

        An exporter sends a flow that ends with a reset at once, and the others only after a timeout. Records without
        flags hide which is which, and under sampling the early resets would seem to outweigh the connections.
        """
        is_sampled_reset = (waiting["kind"] == Kind.RST.value) & (waiting["sampling_rate"] > 1)
        doubtful = np.count_nonzero(is_sampled_reset) * _MANY_WAITING / _MANY_SAMPLED
        if self.table.has_pairs:
            doubtful += np.count_nonzero(waiting["state"] == FLAGLESS)
            if not knows_skews:
                doubtful += np.count_nonzero(waiting["kind"] == Kind.UDP.value)
        return bool(doubtful >= _MANY_WAITING)

    def judge(self, until_ns: int) -> NDArray[Any]:
        """Returns the conversations whose first record arrived before a time, and that it has not returned before.

        They are CONVERSATION rows with what the vote and the count of probes read. Their `opened_ns` is the time of
        that arrival, so that they are in order whatever the exporters' clocks say.
        """
        waiting = self.rows[self.judged :]
        rows = waiting[: np.searchsorted(waiting["arrived_ns"], until_ns)]
        self.judged += len(rows)
        is_first = rows["state"] & CONTINUED == 0
        rows["counted"] = is_first & (rows["state"] & ANSWERED == 0)
        firsts = taken(rows, np.flatnonzero(is_first))
        judged = np.zeros(len(firsts), CONVERSATION)
        for name in ("key", "packets", "bytes", "sampling_rate", "level", "kind", "state"):
            judged[name] = firsts[name]
        judged["opened_ns"] = firsts["arrived_ns"]
        return judged

    def count_changes(self) -> Iterator[CountChanges]:
        """Yields, once each, the conversations that `judge` found unanswered, and then those answered since."""
        rows = self.rows[: self.judged]
        unanswered = self._reported + np.flatnonzero(rows["counted"][self._reported :])
        answered = np.flatnonzero(rows["counted"] & (rows["state"] & ANSWERED != 0))
        rows["counted"][answered], self._reported = False, self.judged
        for numbers, sign in ((unanswered, 1), (answered, -1)):
            # In a sample of the packets, hardly any answer is seen.
            if len(numbers := numbers[rows["sampling_rate"][numbers] <= 1]):
                words = rows["key"][numbers].view(np.uint64).reshape(len(numbers), -1)
                yield CountChanges(words[:, :4], sign * (1 << rows["level"][numbers].astype(np.int64)))

    def needs_sweep(self, now_ns: int) -> bool:
        """Whether it is time to call `sweep`. That is more often while the table samples, so that it can stop."""
        return now_ns - self._swept_ns >= (CROWDED_MEMORY_NS if self._levels.any() else MEMORY_NS // 2)

    def sweep(self, now_ns: int) -> None:
        """Makes room: forgets old rows, and adjusts the sampling to the load. Call `count_changes` first."""
        rows, room = self.rows, len(self._memory) * 2 // 3
        # The next record of a long flow comes after as long again, and so do those of the flows beside it.
        durations_ns = np.minimum(rows["end_ns"] - rows["start_ns"], 15 * MEMORY_NS)
        idle_ns = now_ns - rows["arrived_ns"] - self._patience_ns - durations_ns
        idle_ns[self.judged :] = 0
        kept = idle_ns < MEMORY_NS
        if self._levels.any() or np.count_nonzero(kept) > room:
            kept = idle_ns < CROWDED_MEMORY_NS
            self._choose_levels(rows, kept, room)
        self.judged = self._reported = int(np.count_nonzero(kept[: self.judged]))
        self.table.keep(kept.view(np.uint8))
        self._swept_ns = now_ns

    def _choose_levels(self, rows: NDArray[Any], kept: NDArray[np.bool_], room: int) -> None:
        """Sets the levels at which the `kept` rows fit the room, and takes out of `kept` those that are not sampled."""
        levels, groups = rows["level"].copy(), rows["group"].copy()
        population = np.bincount(groups, np.ldexp(kept, levels, dtype=np.float64), len(RecordGroup))
        wanted = levels_that_fit(
            population, self._levels, room, openers=RecordGroup.PROBES, followers=RecordGroup.OTHER_TCP
        )
        drop_unsampled(kept, rows["hash"], wanted[groups], len(self._memory), room)
        rows["level"], self._levels = np.maximum(levels, wanted[groups]), wanted
        self.table.set_levels(wanted)


def conversations_of(rows: NDArray[Any], second: int) -> Conversations:
    """Turns PAIR rows into conversations, whose `recent` has their packets in the seconds up to one of the past."""
    keys, packets = rows["key"].copy().view(FLOW_KEY), rows["packets"].astype(np.float64)
    keys["tcp_flags"][(rows["kind"] == Kind.SYN) & (rows["state"] & WENT_ON != 0)] = _SYN  # of its first packet
    sizes = rows["bytes"] / np.maximum(packets, 1)
    edges_ns = np.arange(second + 1 - RECENT_SECONDS, second + 2) * SECOND_NS
    durations = (rows["end_ns"] - rows["start_ns"]) / SECOND_NS
    shares = share_before((edges_ns - rows["start_ns"][:, None]) / SECOND_NS, durations[:, None])
    return Conversations(
        keys=keys,
        hashes=rows["hash"].copy(),
        weights=np.ldexp(1.0, rows["level"]),
        kinds=rows["kind"].copy(),
        states=rows["state"].copy(),
        opened_ns=rows["opened_ns"].copy(),
        lasted_ns=rows["end_ns"] - rows["opened_ns"],
        packets=packets,
        sizes=sizes,
        replies=rows["replies"].astype(np.float64),
        reply_sizes=rows["reply_bytes"] / np.maximum(rows["replies"], 1),
        first_sizes=sizes.astype(np.float32),
        recent=(np.diff(shares) * packets[:, None]).astype(np.float32),
        sampling_rates=rows["sampling_rate"].astype(np.float64),
    )
