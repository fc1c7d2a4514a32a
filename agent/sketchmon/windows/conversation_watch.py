"""Feeds packets to the conversation tracker, and at the end of each second tells the rules of floods and probes.

The compiled clock in _watch_clock.pyx follows a batch across its seconds, and counts their probes. It comes back here
to have the table swept, or searched for floods. Flow records go to a RecordWatch, and what that finds is told in the
same summaries.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS
from sketchmon.flows._conversations import PacketRows
from sketchmon.flows._directions import DirectionVote
from sketchmon.flows.conversation_tracker import PATIENCE_NS, ConversationTracker, packet_rows
from sketchmon.flows.conversations import ANSWERED, RECENT_SECONDS, REPLIED, Directions, Kind, taken
from sketchmon.flows.networks import Prefix
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._scan_counts import ProbeCounter
from sketchmon.monitors.flood_counts import RIPE, flood_counts
from sketchmon.monitors.flood_signs import SensorView
from sketchmon.monitors.scan_counts import ScanCounts
from sketchmon.monitors.suspects import Suspect, SuspectFinder, pressure_of
from sketchmon.monitors.unanswered_conversations import UnansweredMonitor, sensor_tag
from sketchmon.windows._watch_clock import STEP_SECONDS, RunsOfSeconds, WatchClock
from sketchmon.windows.record_watch import RecordWatch

LEAST_KEPT = 40  # unanswered packets a second, or a fifth as many SYNs, that a window keeps for a collector
_FLOODING = 500  # from this pressure on, a victim's conversations are not taken for probes
_FLOOD_REMEMBERED = 8  # seconds, by when all of its conversations have been counted


@dataclass
class ConversationSummary:
    """What the flood and scan rules need at the end of one second. Most seconds have nothing to tell."""

    second: int
    suspects: list[Suspect] = field(default_factory=list)  # those that may be enough for a rule
    scans: list[ScanCounts] = field(default_factory=list)
    partial: bool = False

    @property
    def start_ns(self) -> int:
        return self.second * SECOND_NS

    @property
    def end_ns(self) -> int:
        return self.start_ns + SECOND_NS

    def merge(self, other: "ConversationSummary") -> None:
        """Take over the same second as another worker saw it."""
        for theirs in other.suspects:
            ours = next((n for n, suspect in enumerate(self.suspects) if suspect.is_same_flood(theirs)), None)
            if ours is None:
                self.suspects.append(theirs)
            else:
                self.suspects[ours] = self.suspects[ours].joined(theirs)
        self.scans += other.scans
        self.partial |= other.partial


class ConversationWatch:
    """Follows a sensor's conversations from window to window, and yields a summary for each second of interest.

    It has a clock of its own. Packets that lag count in the second that is open, which keeps their rate right.
    """

    def __init__(self, config: Config, monitor: Callable[[], UnansweredMonitor | None]) -> None:
        """`monitor` gives that of the open window."""
        self.config = config
        self.least_pressure = np.inf  # at which the rules want to see a suspect
        self.capacity = config.monitors.unanswered_conversations.conversations
        self._monitor = monitor
        self._vote, self._probes = DirectionVote(), ProbeCounter(config.seed)
        self._every_second = self._is_lead_in = False
        self._scans: list[ScanCounts] = []  # for the next summary
        self._restart()

    def _restart(self) -> None:
        self._tracker = ConversationTracker(self.capacity, self.config.seed)
        self._clock, self._finder = WatchClock(self._tracker.table, self._vote, self._probes), SuspectFinder()
        self._records: RecordWatch | None = None  # from the first flow record on
        self._is_sampled = False  # the latest packets all were, so they cannot show which directions are seen
        self._flooded: dict[Prefix, int] = {}  # with the last second of each
        self._started_ns = -1

    @property
    def memory_bytes(self) -> int:
        """The size of its tables for packets. Flow records take more, from the first one on."""
        return self._tracker.table.memory_bytes + self._probes.memory_bytes

    def feed(self, updates: FlowUpdates) -> Iterator[ConversationSummary]:
        """Follows a batch, and yields the summaries of the seconds that end within it."""
        sampling_rate = self.config.capture.sampling_rate
        runs = RunsOfSeconds(packet_rows(updates, sampling_rate), *updates.runs_of_seconds)
        while True:
            if updates.records is None and not self._records:
                self._is_sampled = sampling_rate > 1
                self._tell_clock()
                self._clock.follow_quietly(runs, self._tracker.sweep_ns // SECOND_NS)
                yield from self._passed_seconds()
            begin, end, next_second = self._clock.next_step(runs)
            if begin < end and (second := self._clock.second) is not None:
                self._follow(updates, runs.packets, begin, end, second)
            if next_second is None:
                return
            yield from self._move(next_second)

    def advance(self, now_ns: int, *, silent_too: bool = False) -> Iterator[ConversationSummary]:
        """Closes the seconds that have ended. With `silent_too`, each gets a summary, however quiet."""
        self._every_second |= silent_too
        second = self._clock.second
        ahead = int(silent_too) if second is None else now_ns // SECOND_NS - second
        if ahead > 0 or (silent_too and ahead < -STEP_SECONDS):
            yield from self._move(now_ns // SECOND_NS)

    def end_window(self, end_ns: int) -> None:
        """Gives the closing window's monitor the conversations that have had their time to be answered."""
        self._vote.follow_setting(self.config.capture.directions)
        if not self._is_lead_in:
            self._count(min(end_ns, self._now_ns) - PATIENCE_NS)
        self._store_counts()
        self._store_scans()
        if monitor := self._monitor():
            monitor.add_directions(self._vote.verdict)
            if self._records:
                monitor.add_directions(self._directions_of(self._records))

    def finish(self) -> Iterator[ConversationSummary]:
        """Ends the input. No answer will come any more, so the last conversations are judged as they are."""
        if self._clock.second is not None:
            self._tell_clock()
            yield self._end_second()  # the rules hear of the last second even if calm, since an alert may end with it
            self._tell_clock()
            if self._is_worth_telling(summary := self._end_second(is_last=True)):
                yield summary
            self._clock.stop()

    def follow_lead_in(self, updates: FlowUpdates) -> None:
        """Learns the conversations of updates that another reader counts."""
        self._is_lead_in = True
        list(self.feed(updates))

    def take_over(self, start_ns: int, from_ns: int) -> None:
        """Ends the lead-in. Conversations that began at `from_ns` or later are ours to count."""
        list(self.advance(start_ns))
        self._count(from_ns)
        self._store_counts()
        self._store_scans()
        self._is_lead_in, self._scans = False, []

    def hand_over(self, until_ns: int) -> Iterator[ConversationSummary]:
        """Stops at `until_ns`. Another reader counts the conversations from then on, and ends the open second."""
        self._count(until_ns)
        if (second := self._clock.second) is not None and self._scans:
            yield ConversationSummary(second, scans=self._scans)
        self._clock.stop()
        self._scans = []

    @property
    def _now_ns(self) -> int:
        second = self._clock.second
        return 0 if second is None else max(self._tracker.table.clock_ns, second * SECOND_NS)

    @property
    def _latest_second(self) -> int:
        records_ns = self._records.tracker.table.clock_ns if self._records else 0
        return max(self._tracker.table.clock_ns, records_ns) // SECOND_NS

    @property
    def _least_searched(self) -> float:
        return min(LEAST_KEPT, self.least_pressure)

    def _tell_clock(self) -> None:
        self._vote.follow_setting(self.config.capture.directions)
        wants_all = self._every_second or bool(self._scans or self._flooded)
        awaits_records = self._records is not None and self._records.is_busy
        self._clock.expect(self._least_searched, self._is_sampled, wants_all, awaits_records)

    def _passed_seconds(self) -> list[ConversationSummary]:
        """The summaries of the seconds that the clock has ended by itself."""
        return [ConversationSummary(second, [], [counts]) for second, counts in self._clock.take_probes()]

    def _follow(self, updates: FlowUpdates, packets: PacketRows, begin: int, end: int, second: int) -> None:
        has_records, lowest_rate = packets.survey(begin, end)
        if has_records:
            self._records = self._records or RecordWatch(self.capacity, self.config.seed, second)
            for _ in self._records.tracker.follow(updates, begin, end, second):
                self._sweep_records(self._records)
        if lowest_rate:
            self._is_sampled = lowest_rate > 1
            for _ in self._tracker.follow(packets, begin, end, second):
                self._sweep(self._now_ns)

    def _move(self, second: int) -> Iterator[ConversationSummary]:
        if (open_second := self._clock.second) is not None:
            yield from self.finish() if second < open_second else self._end_seconds_before(second)
        if second < (latest := self._latest_second) - STEP_SECONDS:
            self._store_counts()
            self._restart()
            latest = 0
        self._clock.open(max(second, latest))
        if self._started_ns < 0:
            self._started_ns = self._clock.judged_ns = max(second, 0) * SECOND_NS
        if (now_ns := self._now_ns) >= self._tracker.sweep_ns:
            self._sweep(now_ns)
        if self._records and self._records.tracker.needs_sweep(now_ns):
            self._sweep_records(self._records)

    def _end_seconds_before(self, second: int) -> Iterator[ConversationSummary]:
        while True:
            self._tell_clock()
            has_stopped = self._clock.stops_before(second)
            yield from self._passed_seconds()
            if not has_stopped:
                return
            if self._is_worth_telling(summary := self._end_second()):
                yield summary

    def _is_worth_telling(self, summary: ConversationSummary) -> bool:
        return bool(summary.suspects or summary.scans or self._every_second)

    def _end_second(self, *, is_last: bool = False) -> ConversationSummary:
        second, until_ns, wants_search = self._clock.end_second(is_last)
        judged = None if until_ns is None else self._judge(until_ns)
        summary = ConversationSummary(second)
        if self._flooded:
            self._flooded = {each: last for each, last in self._flooded.items() if second - last < _FLOOD_REMEMBERED}
        if wants_search:
            self._search(summary)
        if judged is not None:
            self._count_probes(self._without_cut_off(judged) if is_last else judged, self._vote.verdict)
        if self._records and self._records.is_busy:
            self._judge_records(self._records, summary, is_last)
        summary.scans, self._scans = self._scans, []
        return summary

    def _search(self, summary: ConversationSummary) -> None:
        new_ns = summary.end_ns - RECENT_SECONDS * SECOND_NS
        view = SensorView(self._vote.verdict == "both", self._started_ns, new_ns, summary.start_ns)
        self._keep_floods(self._finder.find(self._tracker.recent(summary.second), self._least_searched, view), summary)

    def _without_cut_off(self, judged: NDArray[Any]) -> NDArray[Any]:
        """At the end of the input, a client that has only just had its SYN-ACK was given no time to go on."""
        is_cut_off = (judged["kind"] == Kind.SYN) & (judged["state"] & (REPLIED | ANSWERED) == REPLIED)
        is_cut_off &= judged["opened_ns"] >= self._tracker.table.clock_ns - SECOND_NS // 2
        judged["counted"][is_cut_off] = False
        return taken(judged, np.flatnonzero(~is_cut_off))

    def _directions_of(self, records: RecordWatch) -> Directions:
        """Flow records have a vote of their own."""
        records.vote.follow_setting(self.config.capture.directions)
        return records.vote.verdict

    def _judge_records(self, records: RecordWatch, summary: ConversationSummary, is_last: bool) -> None:
        judged = records.judge(summary.second, is_last=is_last)
        directions = self._directions_of(records)
        self._keep_floods(records.search(self._least_searched, directions == "both", is_last=is_last), summary)
        if judged is not None:
            self._count_probes(judged, directions)

    def _keep_floods(self, suspects: list[Suspect], summary: ConversationSummary) -> None:
        for suspect in suspects:
            self._clock.keep_searching(summary.second)
            hostile = suspect.hostile
            if (pressure := pressure_of(hostile).sum()) >= _FLOODING:
                self._flooded[suspect.victim] = summary.second
            if pressure >= self.least_pressure:
                summary.suspects.append(suspect)
            if (monitor := self._open_monitor()) and monitor.knows_attacks and hostile.recent[:, RIPE].any():
                tag = sensor_tag(self.config.sensor)
                monitor.add_flood(flood_counts(suspect.victim, hostile, summary.second, tag))

    def _open_monitor(self) -> UnansweredMonitor | None:
        return None if self._is_lead_in else self._monitor()

    def _judge(self, until_ns: int) -> NDArray[Any] | None:
        """The table's rows that began before a time and were not judged yet. None if there are none."""
        first, end = self._clock.judge(until_ns)
        return self._tracker.rows[first:end] if first < end else None

    def _count_probes(self, judged: NDArray[Any], directions: Directions) -> None:
        if self._probes.is_full:
            self._store_scans()
        if counts := self._probes.count(judged.view(np.uint8), self._flooded, directions == "both"):
            self._scans.append(counts)

    def _count(self, until_ns: int) -> None:
        if (judged := self._judge(until_ns)) is not None:
            self._count_probes(judged, self._vote.verdict)

    def _store_counts(self) -> None:
        """Gives the window what has been judged, and answered late. It waits in the tables until they are swept."""
        for tracker in (self._tracker, self._records.tracker) if self._records else (self._tracker,):
            for changes in tracker.count_changes():
                if monitor := self._open_monitor():
                    monitor.add(changes)

    def _store_scans(self) -> None:
        if (counts := self._probes.take_log()) and (monitor := self._open_monitor()):
            monitor.add_scans(counts, sensor_tag(self.config.sensor))

    def _sweep_records(self, records: RecordWatch) -> None:
        self._store_counts()
        records.tracker.sweep(self._now_ns)

    def _sweep(self, now_ns: int) -> None:
        self._count(now_ns - PATIENCE_NS)
        self._store_counts()
        self._tracker.sweep(now_ns)
