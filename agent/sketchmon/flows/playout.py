"""Spreads flow records over the seconds, so that 60,000 packets in a minute are 1,000 a second.

A record arrives after its traffic, when those seconds have long been reported. So the traffic is played again a little
later, at its own pace: all records are delayed alike, by as long as the slowest of them take to arrive. Only the
differences between an exporter's own times are used, so its clock may be wrong.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows._arrivals import Arrivals
from sketchmon.flows.records import RECORD, RecordKind, share_before
from sketchmon.flows.site import Direction, Site
from sketchmon.flows.updates import FlowUpdates
from streamsketch import KeyBatch

MAX_DELAY_S = 120  # a record whose first packet is older does not hold the others back
MAX_SECONDS = 3600  # for which a record is played; a longer one keeps its rate
MAX_ROWS = 16_384  # records that are kept with their keys, for rules on keys; beyond that, a sample of them is kept
_MAX_HELD = 65_536  # records of one second that are placed together
_THINNING_REMEMBERED_S = 5
_RECOVERY = 0.01  # seconds by which the delay shrinks in a second; meanwhile, rates are too high by this share
_MAX_LAG_S = 6  # a clock that goes back by more has been set
_MAX_AMOUNT = 2.0**56  # in a second, so that the rounding cannot overflow


class Rates(NamedTuple):
    """The packets and bytes of some seconds, by direction."""

    seconds: NDArray[np.int64]  # since the epoch
    amounts: NDArray[np.int64]  # [second, Direction, 0 for packets or 1 for bytes]


class Playout:
    """Takes flow records as they arrive, and gives the traffic of each second: its totals and, if asked, its flows."""

    def __init__(self) -> None:
        self._span = 0.0
        self._second = 0  # the first that is not over, in which the held records arrived
        self._held = Arrivals(_MAX_HELD, -MAX_DELAY_S - 1, MAX_SECONDS)
        self._held_rows: list[FlowUpdates] = []
        self._delay = 0.0
        self._coming = np.zeros((0, len(Direction), 2))  # from `_second` on
        self._over: list[Rates] = []
        self._rows = _PlayingRows()

    @property
    def has_rows(self) -> bool:
        """Whether any record that was kept with its key has yet to be played to its end."""
        return bool(self._held_rows or len(self._rows))

    def add(self, updates: FlowUpdates, site: Site, *, keeps_rows: bool) -> None:
        """Takes a batch of updates that has `records`. `site` tells their directions.

        With `keeps_rows`, the records are also kept with their keys, for `rows_of`. Otherwise they count only in the
        totals.
        """
        assert updates.records is not None
        records, directions = updates.records.view(np.uint8), site.directions(updates.keys)
        columns = np.ascontiguousarray(updates.times_ns), records, updates.packets, updates.bytes, directions
        begins, seconds = (column.tolist() for column in updates.runs_of_seconds)
        for begin, end, second in zip(begins, [*begins[1:], len(updates)], seconds, strict=True):
            if second < self._second - _MAX_LAG_S:
                self._schedule()
                self._start_over(second)
            self.advance(second)
            while begin < end:
                reached = self._held.hold(*columns, begin, end, second * SECOND_NS)
                if keeps_rows:
                    chosen = self._held.choose(reached - begin, *self._rows.certain_rates(self._second))
                    self._held_rows.append(replace(updates, points=None)[begin + chosen])
                if self._held.size == _MAX_HELD:
                    self._schedule()
                begin = reached

    def advance(self, second: int) -> None:
        """Ends the seconds before this one, so that `take_rates` gives their totals."""
        if (passed := second - self._second) > 0:
            self._schedule()
            self._end_seconds(passed)
            self._second, self._delay = second, max(self._delay - _RECOVERY * passed, 0)

    def finish(self) -> None:
        """Ends all seconds for which traffic is scheduled, since no more records will come."""
        self._schedule()
        self._end_seconds(len(self._coming))
        self._delay = 0

    def take_rates(self, from_second: int) -> Rates | None:
        """Returns, once each, the totals of the ended seconds that had traffic, or None if there are none.

        Those before `from_second` are dropped.
        """
        over, self._over = self._over, []
        if not over:
            return None
        seconds, amounts = map(np.concatenate, zip(*over, strict=True))
        return Rates(seconds[seconds >= from_second], amounts[seconds >= from_second])

    def take_span_ns(self) -> int:
        """The longest time that the records of one second's arrival have covered, since the last call."""
        span, self._span = self._span, 0
        return round(span * SECOND_NS)

    def rows_of(self, second: int) -> FlowUpdates:
        """Returns each kept record's part of a second, which must be later than the last one asked for."""
        if second >= self._second:
            self._schedule()
        return self._rows.take_second(second)

    def drop_rows(self) -> None:
        """Forgets the records that were kept with their keys. The totals are not affected."""
        self._held_rows, self._rows = [], _PlayingRows()

    def _start_over(self, second: int) -> None:
        """The clock has been set back, so what was still to be played is dropped."""
        self._second, self._delay = second, 0
        self._coming, self._rows = self._coming[:0], _PlayingRows()

    def _schedule(self) -> None:
        """Gives the held records their delay, and adds them to the coming seconds.

        A second's arrivals are placed together, since a flush of an exporter's cache may come in any order.
        """
        held, rows, self._held_rows = self._held, self._held_rows, []
        if not held.size:
            return
        self._delay = max(self._delay, held.needed_delay)
        span, amounts = held.spread(self._delay)
        self._span = max(self._span, min(span, MAX_SECONDS))
        self._add_to_coming(amounts)
        if count := sum(map(len, rows)):  # after `drop_rows`, the kept rows are only the last of those chosen
            chosen = np.flatnonzero(held.rows["scale"])
            self._rows.add(rows, self._second, held.rows.take(chosen[-count:]))
        held.clear()

    def _add_to_coming(self, amounts: NDArray[np.float64]) -> None:
        shorter, self._coming = sorted((amounts, self._coming), key=len)
        self._coming[: len(shorter)] += shorter

    def _end_seconds(self, count: int) -> None:
        amounts = np.rint(self._coming[:count]).clip(-_MAX_AMOUNT, _MAX_AMOUNT).astype(np.int64)
        self._coming = self._coming[count:]
        if len(busy := np.flatnonzero(amounts.any(axis=(1, 2)))):
            self._over.append(Rates(self._second + busy, amounts[busy]))


_PLAYING = np.dtype(
    [
        ("second", "i8"),  # of its arrival
        ("start", "f8"),  # from then
        ("duration", "f8"),
        ("phase", "f8"),  # for rounding; without it, sparse records of one age would all send in the same seconds
        ("scale", "f8"),  # how many records it stands for
    ]
)


class _PlayingRows:
    """The records that have not been played to their end."""

    def __init__(self) -> None:
        self._updates = FlowUpdates.join([])
        self._places = np.zeros(0, _PLAYING)
        self._new: list[tuple[list[FlowUpdates], NDArray[Any]]] = []  # rows and their places, not yet among the others
        self._draws = 0
        self._thinned = 0, 0.0, 0.0  # when it last sampled, and the rates of packets and bytes that were sure to stay

    def __len__(self) -> int:
        return len(self._places) + sum(len(places) for _, places in self._new)

    def certain_rates(self, second: int) -> tuple[float, float]:
        """The packet and byte rates from which a new record must be given to `add`. Of slower ones, a sample will do.

        They are zero unless it has just had to sample, and then well below the rates that it kept for certain, so that
        few records are left out that could have stayed.
        """
        thinned_in, packet_rate, byte_rate = self._thinned
        seconds_ago = second - thinned_in
        share = 0.5 ** (1 + seconds_ago) if 0 <= seconds_ago < _THINNING_REMEMBERED_S else 0
        return share * packet_rate, share * byte_rate

    def add(self, parts: list[FlowUpdates], second: int, arrivals: NDArray[Any]) -> None:
        """Takes records that arrived in this second. `arrivals` has their rows of `Arrivals`, after the delay."""
        places = np.zeros(len(arrivals), _PLAYING)
        places["second"], places["phase"] = second, self._uniform(len(places))
        for name in ("start", "duration", "scale"):
            places[name] = arrivals[name]
        self._new.append((parts, places))
        if len(self) > 2 * MAX_ROWS:
            self._take_in(second)

    def _take_in(self, second: int) -> None:
        """Joins the new rows to the old. If they are too many, it samples before it copies any."""
        new, self._new = self._new, []
        parts = [self._updates, *(part for parts, _ in new for part in parts)]
        places = np.concatenate([self._places, *(places for _, places in new)])
        if len(places) > MAX_ROWS:
            is_kept, factors = self._sample(parts, places["scale"] / places["duration"].clip(1), second)
            places["scale"] *= factors
            masks = np.split(is_kept, np.cumsum([len(part) for part in parts[:-1]]))
            parts = [part[mask] for part, mask in zip(parts, masks, strict=True)]
            places = places.take(np.flatnonzero(is_kept))
        self._updates, self._places = FlowUpdates.join(parts), places

    def _uniform(self, count: int) -> NDArray[np.float64]:
        """Repeatable random numbers from 0 to just below 1. NumPy's generators would take megabytes to import."""
        first, self._draws = self._draws, self._draws + count
        return (KeyBatch.of(np.arange(first, self._draws)).hashes(0) >> np.uint64(11)) / 2.0**53

    def take_second(self, second: int) -> FlowUpdates:
        """Returns each record's packets and bytes in this second, and forgets the records that end in it."""
        if self._new:
            self._take_in(second)
        elapsed = (second - self._places["second"]) - self._places["start"]
        playing = np.flatnonzero(elapsed > -1)
        rows, places = self._updates[playing], self._places.take(playing)
        before = share_before(elapsed[playing], places["duration"])
        after = share_before(elapsed[playing] + 1, places["duration"])

        def sent_in_second(totals: NDArray[np.int64]) -> NDArray[np.float64]:
            """Rounding the running total, and not each second's part, keeps a record's sum exact."""
            scaled = totals * places["scale"]
            return np.asarray(np.floor(scaled * after + places["phase"]) - np.floor(scaled * before + places["phase"]))

        packets, octets = sent_in_second(rows.packets), sent_in_second(rows.bytes)
        records = np.zeros(len(rows), RECORD)
        records["kind"] = RecordKind.FLOW
        if rows.records is not None:  # it is None only if there are no rows
            # A long record's rate is the mean of all its samples, and so is better known than one second's would be.
            rates = rows.records["sampling_rate"] / np.maximum(places["duration"], 1)
            # A record that stands for others is a single draw, so all of its packets count as one sample.
            drawn = packets * (places["scale"] > 1)
            records["sampling_rate"] = np.ceil(np.maximum(rates, drawn)).clip(1, 2**31)

        is_done = np.zeros(len(self._places), bool)
        is_done[playing] = (after == 1) | (elapsed[playing] + 1 >= MAX_SECONDS)
        if is_done.any():
            self._updates, self._places = self._updates[~is_done], self._places.take(np.flatnonzero(~is_done))
        whole_packets, whole_bytes = (column.clip(0, _MAX_AMOUNT).astype(np.int64) for column in (packets, octets))
        times_ns = np.full(len(rows), second * SECOND_NS)
        played = FlowUpdates(rows.keys, whole_packets, whole_bytes, times_ns, rows.statuses, records=records)
        return played[(whole_packets > 0) | (whole_bytes > 0)]

    def _sample(
        self, parts: list[FlowUpdates], per_second: NDArray[np.float64], second: int
    ) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """Which rows stay, and by how much each must be scaled.

        It is priority sampling, by the larger of a record's shares of the packets and bytes: heavy ones all stay.
        """
        packets = np.abs(np.concatenate([part.packets for part in parts]) * per_second)
        octets = np.abs(np.concatenate([part.bytes for part in parts]) * per_second)
        all_packets, all_bytes = max(packets.sum(), 1), max(octets.sum(), 1)
        weights = np.maximum(packets / all_packets, octets / all_bytes) + 1e-30
        priorities = weights / (1 - self._uniform(len(weights)))
        threshold = np.partition(priorities, -MAX_ROWS - 1)[-MAX_ROWS - 1]
        self._thinned = second, float(threshold * all_packets), float(threshold * all_bytes)
        return priorities > threshold, np.maximum(threshold / weights, 1)
