"""A capture thread on a simulated link and clock: stalls, drops, a suspend, and a clock that is set."""

from collections import deque
from functools import partial

import pytest

from sketchmon import Config
from sketchmon.alerts.engine import AlertEngine
from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import CaptureStatistics, InterfaceStatus, LiveSource
from sketchmon.live import losses, worker
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.window import Window
from tests.agent.test_stored_files import RAW_IP, packet
from tests.traffic import START, at

QUIET = {"Quiet": {"figure": "packets_per_second", "below": 1}}
FRAME = packet("192.0.2.2")
TICK_NS, READ_FRAMES = 100_000_000, 150


class Link(LiveSource):
    """A source and the clocks. A frame arrives each 100 ms, and `events` happen inside reads, each at its second."""

    def __init__(self, events, seconds, capacity):
        super().__init__()
        self.steady_ns, self.offset_ns = 0, int(at(0.05))
        self.status, self.dropped, self.coalesced, self.is_silent = InterfaceStatus(True), 0, 0, False
        self.worker, self.burst = None, 1
        self._events, self._ring, self._capacity = deque(events), deque(), capacity
        self._events.append((seconds, lambda link: link.worker.stop(link.time_ns())))

    def time_ns(self):
        return self.steady_ns + self.offset_ns

    def monotonic_ns(self):
        return self.steady_ns

    def monotonic(self):
        return self.steady_ns / 1e9 * 1.001  # so that rounding never makes a tick seem short

    def pass_time(self, seconds):
        for _ in range(round(seconds * 10)):
            if self.is_silent or not self.status.capturing:
                pass
            elif len(self._ring) < self._capacity:
                self._ring.extend([self.time_ns()] * self.burst)
            else:
                self.dropped += self.burst
            self.steady_ns += TICK_NS

    def read(self, timeout_s):
        while self._events and self._events[0][0] * 10**9 <= self.steady_ns:
            self._events.popleft()[1](self)
        self.pass_time(0.1)
        times = [self._ring.popleft() for _ in range(min(len(self._ring), READ_FRAMES))]
        self.backlog_ns = self._ring[0] if self._ring else None
        if times:
            yield FrameBlock.from_frames([FRAME] * len(times), times, RAW_IP)

    def statistics(self):
        return CaptureStatistics(self.dropped, self.coalesced, {"eth0": self.status})

    _descriptors = _ready_blocks = None

    def _stop(self):
        pass


def stall(seconds):
    return partial(Link.pass_time, seconds=seconds)


def jump(seconds):
    return lambda link: setattr(link, "offset_ns", link.offset_ns + seconds * 10**9)


def becomes(**values):
    return lambda link: vars(link).update(values)


@pytest.fixture
def capture(monkeypatch):
    """Gives the windows and the seconds, each as (start, packets, partial), and the worker's totals."""

    def run(*events, seconds, window="2s", capacity=10**6, **settings):
        config = Config().replace(window={"length": window}, alerts={"default_rules": False, "rules": QUIET})
        link, closed = Link(events, seconds, capacity), []
        for module in (worker, losses):
            monkeypatch.setattr(module, "time", link)
        plan = AlertEngine(config).summary_plan()

        def keep(item):
            closed.append(item)
            item.monitors = None

        config = config.replace(capture=settings)
        link.worker = worker.Worker(link, config, plan, keep, lambda _: None, link.time_ns())
        link.worker.start()
        link.worker.join(60)
        assert link.worker.failure is None
        windows = [item for item in closed if isinstance(item, Window)]
        assert sum(window.packets for window in windows) == link.worker.totals.packets
        assert sum(window.quality.dropped for window in windows) == link.worker.totals.quality.dropped
        return (
            [(w.start_ns // 10**9 - START, w.packets, w.quality.partial) for w in windows],
            [
                (item.second - START, sum(packets for _, packets in item.totals.values()), item.partial)
                for item in closed
                if isinstance(item, SecondSummary)
            ],
            link.worker.totals,
        )

    return run


def partial_starts(periods):
    return [start for start, _, is_partial in periods if is_partial]


@pytest.mark.parametrize("stalled_s", [0, 12, 120])
def test_after_a_stall_each_window_and_second_comes_once_with_its_packets(capture, stalled_s):
    end = stalled_s + 8
    windows, seconds, _ = capture((3, stall(stalled_s)), seconds=end + 0.5)
    assert windows == [(0, 20, True), *((start, 20, False) for start in range(2, end, 2)), (end, 5, True)]
    assert seconds == [(0, 10, True), *((start, 10, False) for start in range(1, end)), (end, 5, True)]


@pytest.mark.parametrize("is_partial", [False, True])
def test_a_low_rate_raises_no_alert_in_a_partial_second(is_partial):
    engine = AlertEngine(Config().replace(alerts={"default_rules": False, "rules": QUIET}))
    assert len(engine.check_second(SecondSummary(START, partial=is_partial))) == (0 if is_partial else 1)


def test_a_stop_during_a_stall_counts_the_backlog_first(capture):
    windows, _, _ = capture((3, stall(40)), seconds=4)
    assert windows == [(0, 20, True), *((start, 20, False) for start in range(2, 42, 2)), (42, 10, True)]


def test_windows_that_were_silent_during_a_stall_come_too_and_are_whole(capture):
    events = becomes(is_silent=True), stall(8), becomes(is_silent=False), stall(4)
    windows, _, _ = capture(*((4, event) for event in events), seconds=18.5)
    assert windows[1:-1] == [(start, 0 if 4 <= start < 12 else 20, False) for start in range(2, 18, 2)]


def test_a_buffer_that_overflows_in_a_stall_leaves_no_short_window_or_second_unmarked(capture):
    windows, seconds, totals = capture((5, stall(20)), seconds=30.5, capacity=50, sampling_rate=2)
    assert totals.packets + totals.quality.dropped == 2 * 305
    assert [start for start, _, _ in windows] == list(range(0, 32, 2))
    assert partial_starts(windows) == [0, *range(4, 26, 2), 30]
    assert [start for start, _, _ in seconds] == list(range(31))
    assert partial_starts(seconds) == [0, *range(5, 26), 30]


def test_short_windows_that_lost_all_their_packets_come_too(capture):
    windows, _, _ = capture((0, becomes(burst=5)), (1, stall(3)), seconds=5, capacity=15, window="100ms")
    assert len(windows) == 51  # from 0.0 s to 5.0 s
    assert all(packets == 5 or is_partial for _, packets, is_partial in windows)


def test_drops_mark_only_their_own_seconds_of_a_long_window(capture):
    windows, seconds, totals = capture(
        (3.5, becomes(dropped=1)), (7.5, becomes(dropped=3)), (30.5, becomes(dropped=4)), seconds=45.5, window="20s"
    )
    assert (partial_starts(windows), totals.quality.dropped) == ([0, 20, 40], 4)
    assert partial_starts(seconds) == [0, 3, 7, 30, 45]


def test_the_windows_of_a_suspend_are_partial(capture):
    windows, seconds, _ = capture((5, jump(10)), seconds=10.5)
    assert [start for start, _, _ in windows] == list(range(0, 22, 2))
    assert partial_starts(windows) == [0, *range(4, 16, 2), 20]
    assert partial_starts(seconds) == [0, *range(5, 16), 20]


def test_a_jump_of_years_is_passed_over_between_two_partial_windows(capture):
    windows, seconds, _ = capture((5, jump(10**8)), seconds=10.5)
    later = [(10**8 + 4, 10, True), (10**8 + 6, 20, False), (10**8 + 8, 20, False), (10**8 + 10, 5, True)]
    assert windows == [(0, 20, True), (2, 20, False), (4, 10, True), *later]
    assert all(is_partial for _, packets, is_partial in seconds if packets < 10)


@pytest.mark.parametrize("is_silent", [False, True])
@pytest.mark.parametrize("back", [20, 7200])
def test_windows_and_seconds_follow_a_clock_that_is_set_back(capture, back, is_silent):
    windows, seconds, _ = capture((0, becomes(is_silent=is_silent)), (5, jump(-back)), seconds=10.5)
    expected = (0, 20, True), (2, 20, False), (4, 10, True), (4 - back, 10, True), (6 - back, 20, False)
    assert windows[:5] == [(start, 0 if is_silent else packets, partial) for start, packets, partial in expected]
    assert [start for start, _, _ in windows[5:]] == [8 - back, 10 - back]
    assert [start for start, _, _ in seconds[-5:]] == list(range(6 - back, 11 - back))
    assert is_silent or all(is_partial for _, packets, is_partial in seconds if packets < 10)


def test_a_loss_before_the_clock_was_set_back_does_not_mark_that_time_again(capture):
    _, seconds, _ = capture((0, becomes(is_silent=True)), (5, jump(-10)), seconds=18.5)
    assert [second for second in seconds if second[0] in (5, 6)][-2:] == [(5, 0, False), (6, 0, False)]


def test_an_interface_that_is_down_marks_every_window_until_it_is_back(capture):
    down, up = becomes(status=InterfaceStatus(False, 1)), becomes(status=InterfaceStatus(True, 1))
    windows, seconds, _ = capture((5.5, down), (9.5, up), seconds=12.5)
    assert partial_starts(windows) == [0, 4, 6, 8, 12]
    assert partial_starts(seconds) == [0, 5, 6, 7, 8, 9, 12]


def test_a_break_that_is_noticed_just_after_an_edge_marks_the_window_before_it_too(capture):
    windows, _, _ = capture((6, becomes(status=InterfaceStatus(True, 1))), seconds=10.5)
    assert partial_starts(windows) == [0, 4, 6, 10]


def test_coalesced_frames_are_counted_and_leave_the_window_whole(capture):
    windows, _, totals = capture((3, becomes(coalesced=7)), seconds=6.5, sampling_rate=3)
    assert (partial_starts(windows), totals.quality.coalesced) == ([0, 6], 21)


def test_light_traffic_is_counted_at_each_tick_so_that_no_alert_waits(capture, monkeypatch):
    batches, count = [], worker.Worker._count
    monkeypatch.setattr(worker.Worker, "_count", lambda self, updates: batches.append(count(self, updates)))
    _, _, totals = capture((0, becomes(burst=1)), seconds=10.5)
    assert totals.packets == 105
    assert len(batches) > 50
