"""One second's traffic, for the rules that cannot wait for a window to close."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.handshakes import HandshakeTracker
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.playout import Playout
from sketchmon.flows.records import is_plain_packet, is_timed
from sketchmon.flows.sampling import Sampling
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.flood_signs import HANDSHAKE_NS
from sketchmon.monitors.monitor import EXACT_KEYS
from sketchmon.windows.conversation_watch import ConversationSummary
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.window import Window
from streamsketch import MisraGries

SAMPLE_SIZE = 512
# A packet from up to this many seconds before the open one counts in its own second, and does not turn the clock back.
# A stream that lags by five seconds, give or take some jitter, reaches into the sixth.
MAX_LAG_SECONDS = 6
_LATE_SECONDS = 5  # a clock that is set back by no more than this is waited for
_LEAST_BELIEVED = 3  # packets; a second with fewer is a stray if the clock then goes back
_MAX_SILENT_SECONDS = 60
_STRAGGLING_NS = SECOND_NS // 4
_LAGGING_SHARES = 4  # while a stream lags, the packets of one second may come in so many
_LEAST_BULK = 8  # runs of seconds in a batch, below which it is quicker to visit each
_LAG_REMEMBERED = 10  # seconds after a packet that lagged, in which more are expected


class Rate(NamedTuple):
    """Which packets a rule's rate is of: those of a protocol and direction, in all or for each key of a dimension."""

    dimension: Dimension | None
    protocol: int | None = None
    direction: str | None = None


class SummaryPlan(NamedTuple):
    """What the rules want of each second. One with fewer packets and bytes than they could fire on is passed over."""

    rates: frozenset[Rate] = frozenset()
    half_open: bool = False
    least_packets: float = np.inf
    least_bytes: float = np.inf
    inside: NetworkMap | None = None
    least_pressure: float = np.inf  # of unanswered packets, at which a flood rule could fire
    sampling_rate: int = 1  # of the capture


@dataclass
class SecondSummary:
    """The rates that the rules asked for in one second, with a sample of its traffic to explain an alert."""

    second: int
    totals: dict[Rate, tuple[int, int]] = field(default_factory=dict)  # bytes and packets
    keys: dict[Rate, MisraGries] = field(default_factory=dict)
    sample: list[FlowUpdates] = field(default_factory=list)  # evenly spaced updates, weighed up to all of them
    half_open: list[FlowUpdates] = field(default_factory=list)
    partial: bool = False  # some of the second's traffic is known to be missing, so a low figure means nothing
    # What came for earlier seconds while this one was open. Each holds only those packets, and adds to its own second.
    late: dict[int, "SecondSummary"] = field(default_factory=dict)
    is_lagging: bool = False  # some traffic has lately been well behind the rest, so more may come for this second
    sampling: Sampling | None = None

    @property
    def start_ns(self) -> int:
        return self.second * SECOND_NS

    @property
    def end_ns(self) -> int:
        return self.start_ns + SECOND_NS

    def add(self, updates: FlowUpdates, plan: SummaryPlan) -> None:
        """Counts updates of this second in each of the plan's rates. Deletions are left out."""
        if updates.has_deletions:
            updates = updates.additions()
        self._add_sampling(Sampling.of(updates, plan.sampling_rate))
        for rate in plan.rates:
            chosen = _selected(updates, rate, plan.inside)
            self._count({rate: (chosen.byte_weights.total, chosen.packet_weights.total)})
            if rate.dimension and len(chosen):
                if rate not in self.keys:
                    self.keys[rate] = MisraGries(EXACT_KEYS, columns=2, key_bytes=rate.dimension.key_bytes)
                projection = chosen.project(rate.dimension)
                self.keys[rate].update(projection.keys, (projection.bytes, projection.packets))
        self.sample.append(_thinned(updates))
        if len(self.sample) > 8:
            self.sample = [_thinned(FlowUpdates.join(self.sample))]

    def merge(self, other: "SecondSummary") -> None:
        """Take over the same second as another worker saw it."""
        self._count(other.totals)
        self._add_sampling(other.sampling)
        for rate, sketch in other.keys.items():
            self.keys[rate] = self.keys[rate].merge(sketch) if rate in self.keys else sketch
        self.sample += other.sample
        self.half_open += other.half_open
        self.partial |= other.partial
        self.is_lagging |= other.is_lagging
        for second, late in other.late.items():
            self.late.setdefault(second, SecondSummary(second)).merge(late)

    def _add_sampling(self, sampling: Sampling | None) -> None:
        if sampling:
            self.sampling = self.sampling + sampling if self.sampling else sampling

    def _count(self, totals: Mapping[Rate, tuple[int, int]]) -> None:
        for rate, (octets, packets) in totals.items():
            before = self.totals.get(rate, (0, 0))
            self.totals[rate] = before[0] + octets, before[1] + packets


def mark_partial(closed: Window | SecondSummary | ConversationSummary) -> None:
    """Says that some of the traffic of a closed window or second is missing."""
    if isinstance(closed, Window):
        closed.counts += PARTIAL
    else:
        closed.partial = True


class Seconds:
    """Cuts the updates into summaries, and leads them through the handshake tracker in step."""

    def __init__(self, plan: SummaryPlan, on_handshakes: Callable[[FlowUpdates], None]) -> None:
        self.plan = plan
        self.tracker: HandshakeTracker | None = None
        self.playout: Playout | None = None  # has the flow records whose packets count in later seconds
        self._on_handshakes = on_handshakes
        self._summary: SecondSummary | None = None
        self._packets = self._bytes = self._packets_before = 0
        self._every_second = False
        self._clock_ns = 0  # the last reading of the caller's clock
        self._shared = 0  # coming summaries to which another reader adds, so that no count here can rule them out
        self._lags_until = -1  # the last second in which lagging packets are expected
        self._late_reach: dict[int, tuple[int, int]] = {}  # for each late second, its new packets and the latest time
        self._went_back = False  # to the open second, so most of its packets may come late, and add to these few
        self._followed = 0  # rows of the current batch that the tracker has seen
        self._handshaking: FlowUpdates | None = None  # that batch as the tracker is to see it

    def feed(self, updates: FlowUpdates) -> Iterator[SecondSummary]:
        """Follows a batch, and yields the summaries of the seconds that end in it with enough traffic for a rule."""
        self._followed = begin = 0
        self._handshaking = updates
        if updates.records is not None:
            is_plain = is_plain_packet(updates.records)
            self._handshaking = _only(updates, is_plain) if is_plain.any() else None
            if self.plan.rates:
                updates = _only(updates, ~is_timed(updates.records))
        if self.plan.rates or self.plan.half_open:
            for start, second, packets, octets in self._runs_to_visit(updates):
                moves = self._moves_to(second)
                if self._summary and 0 < self._summary.second - second <= MAX_LAG_SECONDS:
                    self._note_lag(self._summary, int(updates.times_ns[start]))
                if moves:
                    if self._is_wanted():
                        self._take(updates, begin, start)
                    yield from self._move(second)
                    begin = start
                self._packets += packets
                self._bytes += octets
        self._take(updates, begin, len(updates))
        self._handshaking = None

    def advance(self, now_ns: int, *, silent_too: bool = False) -> Iterator[SecondSummary]:
        """Close the second if it has ended. With `silent_too`, every later second gets a summary, however quiet."""
        second = now_ns // SECOND_NS
        self._every_second |= silent_too
        if silent_too and self._summary is None:
            self._summary = SecondSummary(second)
        if silent_too:
            was_set_back, self._clock_ns = now_ns < self._clock_ns, now_ns
            if was_set_back and self._summary and second < self._summary.second - _LATE_SECONDS:
                yield from self._move(second)
        if self._summary and second > self._summary.second:
            if silent_too:
                first_silent = max(self._summary.second + 1, second - _MAX_SILENT_SECONDS)
                for silent in range(first_silent, second):
                    yield from self._move(silent)
            yield from self._move(second)

    def finish(self) -> Iterator[SecondSummary]:
        """Ends the input, and yields the last summaries.

        The last handshakes had no time to complete, so they count only if they are most of the traffic.
        """
        while self._summary and self._is_playing:
            yield from self._step(self._summary.second + 1)
        if self._summary:
            end_ns = (self._summary.second + 1) * SECOND_NS
            young = self.tracker.still_open(end_ns - SECOND_NS, end_ns).packet_weights.total if self.tracker else 0
            yield from self._move(self._summary.second + (2 if 2 * young > self._packets else 1))
            self._summary, self._packets_before, self._lags_until = None, 0, -1

    def take_over(self, lead_in: Iterable[FlowUpdates]) -> None:
        """Follow the clock and the handshakes of updates that another reader counts."""
        plan, on_handshakes = self.plan, self._on_handshakes
        self.plan, self._on_handshakes = SummaryPlan(half_open=bool(plan.rates or plan.half_open)), lambda _: None
        for updates in lead_in:
            list(self.feed(updates))
        self.plan, self._on_handshakes, self._shared = plan, on_handshakes, 2

    def hand_over(self, until_ns: int) -> list[SecondSummary]:
        """Our share of the unfinished summaries, with the connections that were opened before a time."""
        summaries = [self._summary, SecondSummary(self._summary.second + 1)] if self._summary else []
        for summary in summaries:
            summary.is_lagging = self._is_lagging
        for summary in map(self._with_half_open, summaries):
            summary.half_open = [opened[opened.times_ns < until_ns] for opened in summary.half_open]
        self._summary = None
        return [summary for summary in summaries if summary.totals or summary.late or any(map(len, summary.half_open))]

    def _runs_to_visit(self, updates: FlowUpdates) -> Iterable[tuple[int, int, int, int]]:
        """The first row, the second, the packets and the bytes of a batch's runs, without the middle of quiet spells.

        A run is calm if it begins a later second than any so far, and no rule could want it. One with two calm runs on
        each side changes nothing: they cannot be wanted either, and no late packet comes among them.
        """
        starts, seconds = updates.runs_of_seconds
        packets, octets = updates.sums_of_runs
        runs = zip(starts.tolist(), seconds.tolist(), packets, octets, strict=True)
        if len(starts) < _LEAST_BULK or self._every_second or self._shared or self._is_playing or updates.has_deletions:
            return runs
        open_second = self._summary.second if self._summary else seconds[0]
        is_calm = seconds > np.maximum.accumulate(np.concatenate([[open_second], seconds[:-1]]))
        is_calm &= np.array(packets) < self.plan.least_packets / _LAGGING_SHARES / (2 if self.plan.half_open else 1)
        is_calm &= np.array(octets) < self.plan.least_bytes / _LAGGING_SHARES
        return compress(runs, (np.convolve(is_calm, np.ones(5, int), "same") < 5).tolist())

    def _moves_to(self, second: int) -> bool:
        if self._summary is None:
            return True
        behind = self._summary.second - second
        # Where a clock is followed, earlier seconds have been reported, and must not come again nearly empty.
        was_stray = 0 < self._packets < _LEAST_BELIEVED and not self._every_second
        # Packets that keep coming ahead of the others are no strays, but a stream that the others lag behind.
        return behind < 0 or behind > MAX_LAG_SECONDS or (behind > 0 and was_stray and not self._is_lagging)

    def _note_lag(self, summary: SecondSummary, time_ns: int) -> None:
        """Packets that only change places around a second's edge are no sign of a stream that lags."""
        if time_ns < summary.start_ns - _STRAGGLING_NS:
            self._lags_until = summary.second + _LAG_REMEMBERED

    @property
    def _is_lagging(self) -> bool:
        return self._summary is not None and 0 <= self._lags_until - self._summary.second <= 2 * _LAG_REMEMBERED

    def _is_wanted(self) -> bool:
        packets = self._packets + (self._packets_before if self.plan.half_open else 0)
        always = self._every_second or self._shared > 0 or self._went_back
        shares = _LAGGING_SHARES if self._is_lagging else 1
        return always or shares * packets >= self.plan.least_packets or shares * self._bytes >= self.plan.least_bytes

    def _take(self, updates: FlowUpdates, begin: int, end: int) -> None:
        if self.tracker and self._handshaking:
            for changes in self.tracker.follow(self._handshaking, self._followed, end):
                self._on_handshakes(changes)
            self._followed = end
        if self._summary and begin < end and (self.plan.rates or (self.plan.half_open and self._is_lagging)):
            part = updates if end - begin == len(updates) else updates[begin:end]
            # Interfaces hand over their frames at different moments. Those just too late must not lower the rate.
            from_ns = self._summary.start_ns - (_STRAGGLING_NS if self._every_second else 0)
            if not all(from_ns <= time_ns < self._summary.end_ns for time_ns in part.time_range_ns):
                self._take_late(self._summary, part[part.times_ns < from_ns])
                part = part[(part.times_ns >= from_ns) & (part.times_ns < self._summary.end_ns)]
            # Flow records that are played later weigh nothing here.
            if self.plan.rates and (part.records is None or part.packets.any() or part.bytes.any()):
                self._summary.add(part, self.plan)

    def _take_late(self, summary: SecondSummary, updates: FlowUpdates) -> None:
        """Counts packets in their own seconds. In the open one, a backlog that came at once would pass for a flood."""
        seconds = updates.times_ns // SECOND_NS
        for second in np.unique(seconds[seconds >= summary.second - MAX_LAG_SECONDS]).tolist():
            part = updates[seconds == second]
            if self.plan.rates:
                summary.late.setdefault(second, SecondSummary(second)).add(part, self.plan)
            packets, latest_ns = self._late_reach.get(second, (0, 0))
            self._late_reach[second] = packets + part.packet_weights.total, max(latest_ns, part.time_range_ns[1])

    @property
    def _is_playing(self) -> bool:
        return self.playout is not None and self.playout.has_rows

    def _move(self, second: int) -> Iterator[SecondSummary]:
        while self._summary and self._summary.second + 1 < second and self._is_playing:
            yield from self._step(self._summary.second + 1)
        yield from self._step(second)

    def _step(self, second: int) -> Iterator[SecondSummary]:
        closed, wanted = self._summary, self._is_wanted()
        if closed and self.playout and self._is_playing and len(played := self.playout.rows_of(closed.second)):
            closed.add(played, self.plan)
            wanted = True
        if closed and second < closed.second and self._packets < _LEAST_BELIEVED:
            wanted = False
        if closed and wanted:
            closed.is_lagging = self._is_lagging
            self._add_late_half_open(closed)
        self._late_reach = {}
        self._went_back = closed is not None and 0 < closed.second - second <= MAX_LAG_SECONDS
        adjacent = closed is not None and second == closed.second + 1
        self._summary, self._packets_before = SecondSummary(second), self._packets if adjacent else 0
        self._packets = self._bytes = 0
        self._shared = max(self._shared - (closed is not None), 0)
        if closed and wanted:
            yield self._with_half_open(closed)
            if second > closed.second + 1 and self.plan.half_open:  # the handshakes of its last half second
                yield self._with_half_open(SecondSummary(closed.second + 1))

    def _add_late_half_open(self, summary: SecondSummary) -> None:
        """The latest second's worth of connections that the heaviest lagging stream has had time to complete."""
        # Two readers that share a second would both count these.
        if self.tracker and self.plan.half_open and self._late_reach and self._is_lagging and not self._shared:
            second = max(self._late_reach, key=lambda second: self._late_reach[second])
            until_ns = self._late_reach[second][1] - HANDSHAKE_NS
            still_open = self.tracker.still_open(until_ns - SECOND_NS, until_ns)
            summary.late.setdefault(second, SecondSummary(second)).half_open.append(still_open)

    def _with_half_open(self, summary: SecondSummary) -> SecondSummary:
        if self.tracker and self.plan.half_open:
            start_ns = summary.second * SECOND_NS - HANDSHAKE_NS
            summary.half_open.append(self.tracker.still_open(start_ns, start_ns + SECOND_NS))
        return summary


def _only(updates: FlowUpdates, chosen: NDArray[np.bool_]) -> FlowUpdates:
    """The other rows keep their places and times, and weigh nothing."""
    return updates if chosen.all() else replace(updates, packets=updates.packets * chosen, bytes=updates.bytes * chosen)


def _selected(updates: FlowUpdates, rate: Rate, inside: NetworkMap | None) -> FlowUpdates:
    if rate.protocol is not None:
        updates = updates[updates.keys["protocol"] == rate.protocol]
    if rate.direction and inside:
        source, destination = (inside.holds(updates.keys[side]) for side in ("src_ip", "dst_ip"))
        updates = updates[destination & ~source if rate.direction == "inbound" else source & ~destination]
    return updates


def _thinned(updates: FlowUpdates) -> FlowUpdates:
    stride = len(updates) // SAMPLE_SIZE | 1  # odd, or it would see one direction of a strict exchange
    sample = updates[np.arange(0, len(updates), stride)]
    return FlowUpdates(sample.keys, sample.packets * stride, sample.bytes * stride, sample.times_ns, sample.statuses)
