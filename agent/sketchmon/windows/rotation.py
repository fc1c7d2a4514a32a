"""Fills one window after another."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS
from sketchmon.errors import SketchmonError
from sketchmon.flows.conversation_tracker import PATIENCE_NS
from sketchmon.flows.handshakes import HandshakeTracker
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.playout import Playout
from sketchmon.flows.site import Site
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.feed import Feed
from sketchmon.monitors.monitor_set import MonitorPlan, MonitorSet, SketchSettings
from sketchmon.monitors.unanswered_conversations import UnansweredMonitor
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.threads import TaskThread
from sketchmon.windows.conversation_watch import ConversationSummary, ConversationWatch
from sketchmon.windows.counts import PARTIAL, Counts, without_copies
from sketchmon.windows.held_totals import HeldTotals
from sketchmon.windows.second_summaries import Seconds, SecondSummary, SummaryPlan
from sketchmon.windows.timeline import Edge, Event, Placed, Timeline
from sketchmon.windows.trail import Trail
from sketchmon.windows.watch_log import WatchLog
from sketchmon.windows.window import Origin, Window
from streamsketch import SketchError

Closed = Window | SecondSummary | ConversationSummary
_SMALL_PIECE = 4096


class Rotation:
    """Takes updates and times, and gives closed windows and seconds. It reads no clock and does no I/O.

    Its generators must be run to their end. The windows are not compacted, so that another thread can do that. With
    `window.step` they are one step long.
    """

    def __init__(
        self, config: Config, plan: SummaryPlan | None = None, own_addresses: NetworkMap | None = None
    ) -> None:
        """`own_addresses` tell inbound from outbound while the settings have no `networks`."""
        self.totals = Counts()  # of all windows, the open one included
        self.threads: Sequence[TaskThread[None]] = ()  # for the feeds of the windows that open from now on
        self._config = config
        self._plan = MonitorPlan(SketchSettings.of(config))
        self._own_addresses = own_addresses
        self._site = Site.of(config, own_addresses)
        self._watch_log = WatchLog()
        self._next_config: tuple[Config, int] | None = None
        self._timeline = None if config.window.step_ns is None else Timeline(config.window.step_ns, config.zone_name)
        self._seconds = Seconds(plan or SummaryPlan(), self._add_handshakes)
        self._watch = self._new_watch()
        self._feed: Feed | None = None
        self._flow_sums = FlowCombiner()
        self._counts = Counts()
        self._trail = Trail()
        self._time_range_ns: tuple[int, int] | None = None
        self._latest_ns = 0  # of the last update that was fed
        self._damaged_ns: list[int] = []
        self._last_start_ns = -1
        self._steps_back = 0

    def reconfigure(self, config: Config, plan: SummaryPlan, from_ns: int = 0) -> None:
        """Applies new settings to the windows that open at `from_ns` or later, and the new `plan` at once.

        The windows' length cannot change. It may be called from another thread.
        """
        self._next_config = config, from_ns
        self._seconds.plan = plan
        if watch := self._watch:
            watch.least_pressure = plan.least_pressure

    def feed(self, updates: FlowUpdates) -> Iterator[Closed]:
        """Counts a batch, and yields the windows and seconds that close on the way.

        Raises SketchmonError for a negative update without `model: turnstile`, or if a total would overflow.
        """
        if updates.has_deletions and self._config.model != "turnstile":
            raise SketchmonError('a negative update needs the setting "model: turnstile"')
        if len(updates):
            self._latest_ns = int(updates.times_ns[-1])
            yield from self._follow(self._timeline.route(updates) if self._timeline else [Placed(0, updates)])

    def advance(self, now_ns: int) -> Iterator[Closed]:
        """Close the windows and seconds that ended by `now_ns`, with or without packets."""
        self._watch_log.read_clock(now_ns)
        yield from self._follow(self._timeline.advance(now_ns) if self._timeline else [])
        yield from self._seconds.advance(now_ns, silent_too=True)
        yield from self._watch.advance(now_ns, silent_too=True) if self._watch else ()

    def finish(self, *, partial: bool = False) -> Iterator[Closed]:
        """Ends the input: counts what was held back, and closes the last window, as `partial` if it was cut short."""
        events: list[Event] = list(self._timeline.finish()) if self._timeline else [Edge(0)]
        yield from self._follow(events[:-1])
        if partial and self._seconds.playout:  # the rules must not hear of seconds that are still to come
            self._seconds.playout.drop_rows()
        yield from self._seconds.finish()
        yield from self._watch.finish() if self._watch else ()
        if self._seconds.playout:
            self._seconds.playout.finish()
        if events:
            self._watch_log.finish()
            self._counts += PARTIAL if partial else Counts()
            yield self._close(events[-1].start_ns)

    def take_over(self, lead_in: Iterable[FlowUpdates], middle_ns: int, handshakes_ns: int, start_ns: int) -> None:
        """Begins at `start_ns` in a capture that is read in pieces, where another rotation calls `hand_over`.

        `lead_in` is the last of what that one counts. It is followed here, but not counted, to learn the connections
        that are under way. Conversations that begin from `middle_ns` on and handshakes that begin from `handshakes_ns`
        on are ours.
        """
        self._open_feed(start_ns)
        self._watch_log.take_over(start_ns)
        self._seconds.take_over(map(self._follow_lead_in, lead_in))
        if self._watch:
            self._watch.take_over(start_ns, max(middle_ns, start_ns - PATIENCE_NS))
        if self._seconds.tracker:
            self._seconds.tracker.disown(0, handshakes_ns)
        if self._timeline:
            list(self._timeline.advance(start_ns))

    def _follow_lead_in(self, updates: FlowUpdates) -> FlowUpdates:
        updates, _ = without_copies(updates, 1)
        if self._watch and len(updates):
            self._watch.follow_lead_in(updates)
        return updates

    def hand_over(
        self, middle_ns: int, handshakes_ns: int, end_ns: int, unfinished: list[SecondSummary]
    ) -> Iterator[Closed]:
        """Ends a piece of a capture at `end_ns`, like `finish`, where another rotation calls `take_over`.

        The times are as given to that call. Our share of the seconds that the other completes is added to `unfinished`.
        """
        events: list[Event] = list(self._timeline.finish()) if self._timeline else [Edge(0)]
        yield from self._follow(events[:-1])
        unfinished += self._seconds.hand_over(middle_ns)
        if self._watch:
            yield from self._watch.advance(end_ns)
            yield from self._watch.hand_over(max(middle_ns, end_ns - PATIENCE_NS))
        if self._seconds.tracker:
            self._seconds.tracker.disown(handshakes_ns)
        if events:
            self._watch_log.hand_over(end_ns)
            yield self._close(events[-1].start_ns)

    @property
    def is_open(self) -> bool:
        """Whether there are updates that no closed window holds yet."""
        return self._time_range_ns is not None or bool(self._timeline and self._timeline.is_holding)

    @property
    def held_totals(self) -> HeldTotals:
        """The totals so far, with the updates whose window is not known yet."""
        held = self._timeline.held if self._timeline else ()
        return HeldTotals(self.totals, held, self._config.capture.sampling_rate)

    def abandon(self) -> None:
        """Forget the open window."""
        self._timeline = self._timeline and Timeline(self._length_ns, self._timeline.grid.timezone)
        self._seconds = Seconds(self._seconds.plan, self._add_handshakes)
        self._watch = self._new_watch()
        self._feed, self._counts, self._time_range_ns, self._damaged_ns = None, Counts(), None, []
        self._trail, self._watch_log = Trail(), WatchLog()

    def count(self, counts: Counts) -> None:
        """Add to the open window what no update shows, such as drops."""
        self._counts += counts
        self.totals += counts

    def mark_partial(self) -> None:
        """Marks as partial the window of the last update, since traffic is missing after it."""
        if self._timeline and self._timeline.is_holding:
            self._damaged_ns.append(self._latest_ns)
        else:
            self._counts += PARTIAL

    def _follow(self, events: Iterable[Event]) -> Iterator[Closed]:
        for event in _joined(events):
            if isinstance(event, Placed):
                yield from self._add(event)
            else:
                yield from self._seconds.advance(self._end_ns(event.start_ns))
                yield from self._watch.advance(self._end_ns(event.start_ns)) if self._watch else ()
                yield self._close(event.start_ns)

    @property
    def _length_ns(self) -> int:
        return self._timeline.grid.length_ns if self._timeline else 0

    def _end_ns(self, start_ns: int) -> int:
        return self._timeline.grid.edge_ns(start_ns, 1) if self._timeline else start_ns

    def _open_feed(self, start_ns: int) -> Feed:
        if self._feed is None:
            if (change := self._next_config) and start_ns >= change[1] and change[0] is not self._config:
                self._config, self._site = change[0], Site.of(change[0], self._own_addresses)
                self._plan = MonitorPlan(SketchSettings.of(self._config))
            settings = self._plan.settings
            self._feed = Feed(MonitorSet(self._plan), self._flow_sums, self.threads)
            for monitor in self._feed.monitors:
                monitor.begin(self._site, start_ns)
            half_open, tracker = settings.monitors.half_open, self._seconds.tracker
            if not half_open.enabled:
                self._seconds.tracker = None
            elif tracker is None or tracker.capacity != half_open.connections:
                self._seconds.tracker = HandshakeTracker(half_open.connections, settings.seed)
            conversations = settings.monitors.unanswered_conversations
            if self._watch and conversations.enabled and self._watch.capacity == conversations.conversations:
                self._watch.config = self._config
            else:
                self._watch = self._new_watch()
        return self._feed

    def _new_watch(self) -> ConversationWatch | None:
        if not self._config.monitors.unanswered_conversations.enabled:
            return None
        watch = ConversationWatch(self._config, self._conversation_monitor)
        watch.least_pressure = self._seconds.plan.least_pressure
        return watch

    def _conversation_monitor(self) -> UnansweredMonitor | None:
        """A window that has had no packet yet may still have conversations of the one before to count."""
        start_ns = self._end_ns(self._last_start_ns)
        return self._open_feed(start_ns).monitors.unanswered_conversations

    def _add_handshakes(self, changes: FlowUpdates) -> None:
        if self._feed:
            self._feed.monitors.half_open.add(changes)

    def _add(self, piece: Placed) -> Iterator[Closed]:
        updates = piece.updates
        if reached := [time for time in self._damaged_ns if time in updates.times_ns]:
            self._damaged_ns = [time for time in self._damaged_ns if time not in reached]
            self._counts += PARTIAL
        updates, copies = without_copies(updates, self._config.capture.sampling_rate)
        if copies:
            self.count(copies)
            if not len(updates):
                return
        timed = updates
        if piece.late:
            timed = replace(updates, times_ns=updates.times_ns.clip(piece.start_ns, self._end_ns(piece.start_ns) - 1))
        with _as_our_error():
            self._open_feed(piece.start_ns).add(timed)
        counts = Counts.of(updates, piece.late, self._config.capture.sampling_rate)
        self._trail = self._trail.followed_by(updates, self._counts)
        self._counts += counts
        # To Prometheus a counter that falls has been reset, so the totals leave deletions out.
        self.totals += Counts.of(updates.additions()) if updates.has_deletions else counts
        times = (*timed.time_range_ns, *(self._time_range_ns or ()))
        self._time_range_ns = min(times), max(times)
        if updates.records is not None:
            self._add_records(timed, piece.start_ns)
        yield from self._seconds.feed(updates)
        yield from self._watch.feed(timed) if self._watch else ()

    def _add_records(self, updates: FlowUpdates, start_ns: int) -> None:
        self._seconds.playout = self._seconds.playout or Playout()
        self._seconds.playout.add(updates, self._site, keeps_rows=bool(self._seconds.plan.rates))
        self._add_rates(self._seconds.playout, start_ns)
        self._open_feed(start_ns).monitors.half_open.note_records(updates)

    def _add_rates(self, playout: Playout, start_ns: int) -> None:
        if rates := playout.take_rates(start_ns // SECOND_NS):
            with _as_our_error():
                for monitor in self._open_feed(start_ns).monitors:
                    monitor.add_rates(rates)

    def _traffic_times(self, start_ns: int, span_ns: int) -> tuple[int, int] | None:
        """The times of the open window's updates, stretched within it to the time that its flow records cover."""
        if self._time_range_ns is None or not span_ns:
            return self._time_range_ns
        earliest_ns, latest_ns = self._time_range_ns
        earliest_ns = max(earliest_ns - span_ns, start_ns)
        limit_ns = self._end_ns(start_ns) - 1 if self._timeline else earliest_ns + span_ns
        return earliest_ns, max(latest_ns, min(earliest_ns + span_ns, limit_ns))

    def _close(self, start_ns: int) -> Window:
        span_ns = 0
        if playout := self._seconds.playout:
            playout.advance(self._end_ns(start_ns) // SECOND_NS)
            self._add_rates(playout, start_ns)
            span_ns = playout.take_span_ns()
        with _as_our_error():
            monitors = self._open_feed(start_ns).finish()
        time_range = self._time_range_ns or (0, 0)
        traffic_times = self._traffic_times(start_ns, span_ns)
        if self._timeline:
            end_ns = self._end_ns(start_ns)
        else:  # the whole input is one window, which lasts as long as its traffic
            start_ns, end_ns = traffic_times or (0, 0)
        monitors.volumes.watched(self._watch_log.close(start_ns, end_ns, traffic_times))
        if self._watch:
            self._watch.end_window(end_ns)
        if self._seconds.tracker:
            self._add_handshakes(self._seconds.tracker.report(end_ns))
        self._steps_back += start_ns <= self._last_start_ns
        origin = Origin(self._config.sensor, (self._steps_back, *time_range), self._trail, self._length_ns)
        window = Window(start_ns, end_ns, self._counts, monitors, origin)
        self._feed, self._counts, self._time_range_ns, self._last_start_ns = None, Counts(), None, start_ns
        self._trail = Trail()
        return window


@contextmanager
def _as_our_error() -> Iterator[None]:
    try:
        yield
    except SketchError as error:
        raise SketchmonError(str(error)) from None


def _joined(events: Iterable[Event]) -> Iterator[Event]:
    """Small pieces in a row as one, since each piece costs a call to every sketch."""
    small: list[Placed] = []
    for event in chain(events, [None]):
        if isinstance(event, Placed) and len(event.updates) < _SMALL_PIECE:
            small.append(event)
            continue
        if small[1:]:
            updates = FlowUpdates.join([piece.updates for piece in small])
            small = [Placed(small[0].start_ns, updates, sum(piece.late for piece in small))]
        yield from small
        small = []
        if event:
            yield event
