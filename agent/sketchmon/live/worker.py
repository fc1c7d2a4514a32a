"""One capture thread."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import LiveSource
from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS
from sketchmon.config.zones import WindowGrid
from sketchmon.decode.decoder import Decoder
from sketchmon.flows.updates import FlowUpdates
from sketchmon.live.address_watch import AddressWatch
from sketchmon.live.losses import Losses
from sketchmon.replay import inner_filter
from sketchmon.windows.counts import Counts
from sketchmon.windows.rotation import Closed, Rotation
from sketchmon.windows.second_summaries import SummaryPlan, mark_partial
from sketchmon.windows.window import Window

TICK_S = 0.1
DELIVERY_NS = SECOND_NS // 4  # the longest that a frame waits in the kernel, with a margin
MAX_CAUGHT_UP = 1000  # windows, or seconds, that are reported for one gap without packets; a longer is passed over
_TICK_NS = round(TICK_S * SECOND_NS)
_FLUSH = FrameBlock.from_frames([], flush=True)

_log = logging.getLogger(__name__)


class Worker:
    """Reads a source into its own windows. Packets wait in the kernel while `hand_over` or `tap` is running.

    Its own clock stays just behind the packets that it has counted. So after a stall it goes through the backlog
    window by window, as it would have at the time.
    """

    def __init__(
        self,
        source: LiveSource,
        config: Config,
        plan: SummaryPlan,
        hand_over: Callable[[Closed], None],
        tap: Callable[[FrameBlock], object],
        from_ns: int,
        host: AddressWatch | None = None,
    ) -> None:
        self.heartbeat = time.monotonic()
        self.failure: BaseException | None = None
        self._source, self._hand_over, self._tap = source, hand_over, tap
        self._config, self._plan = config, plan
        self._rotation = Rotation(config, plan, host.addresses if host else None)
        self._host = host
        self._changes: deque[tuple[int, Config, SummaryPlan]] = deque()
        self._next_configs: dict[int, Config] = {}  # by the start of the first window that each is for
        self._step_ns = config.window.step_ns or 1
        self._grid = WindowGrid.of(self._step_ns, config.zone_name)
        self._losses = Losses(source, config.capture.sampling_rate, self._step_ns)
        self._from_ns, self._until_ns = from_ns, 2**63 - 1  # a successor takes over at an exact packet time
        self._started_ns = self._clock_ns = from_ns
        self._set_back_at: float | None = None  # when it noticed that the system's clock is behind its own
        # Windows that are shorter than a tick are reported only if they have packets, or a tick falls in them.
        windows_in_a_tick = -(-_TICK_NS // self._step_ns)  # rounded up
        self._strides_ns = windows_in_a_tick * self._step_ns, SECOND_NS
        self._thread = threading.Thread(target=self._run, name="sketchmon-capture", daemon=True)

    @property
    def totals(self) -> Counts:
        """What it has counted and lost since it started."""
        return self._rotation.totals + self._losses.totals

    @property
    def _disorder_ns(self) -> int:
        """By how much a packet may be older than one that was read before it."""
        return DELIVERY_NS

    def start(self) -> None:
        self._thread.start()

    def stop(self, until_ns: int) -> None:
        """Asks it to count the packets from before this time, close the open window as partial, and end. See `join`."""
        self._until_ns = until_ns
        self._source.wake()

    def join(self, timeout_s: float) -> None:
        """Waits for the thread to end, but no longer than this."""
        self._thread.join(timeout_s)

    def reconfigure(self, config: Config, plan: SummaryPlan, from_ns: int) -> None:
        """Gives it a plan that holds at once, and settings for the windows that start at `from_ns` or later."""
        self._changes.append((from_ns, config, plan))

    def _run(self) -> None:
        try:
            settings = self._config.capture
            self._pass_on(self._rotation.advance(self._from_ns))
            self._rotation.mark_partial()
            for packets in Decoder(settings.tunnels, deduplicate=settings.deduplicate).batches(self._blocks()):
                if self._host and not self._config.networks:
                    self._host.refresh()
                self._count(FlowUpdates.of_packets(packets, settings.sampling_rate))
            self._advance(self._until_ns)
            self._pass_on(self._rotation.finish(partial=True))
        except BaseException as error:
            self.failure = error
            _log.exception("capture has failed")
        finally:
            self._source.close()

    def _blocks(self) -> Iterator[FrameBlock]:
        """Yields the source's frames. Once a tick it looks at the drops, and has the frames counted if that is due."""
        ticked, matching, waiting = time.monotonic(), inner_filter(self._config.capture), 0
        while True:
            began_ns = time.time_ns()
            for block in self._source.read(TICK_S):
                if block.times_ns[-1] >= self._until_ns or block.times_ns[0] < self._from_ns:
                    block = block[(block.times_ns >= self._from_ns) & (block.times_ns < self._until_ns)]
                block = matching(block)
                self._tap(block)
                waiting += len(block)
                yield block
            if time.monotonic() - ticked < TICK_S and time.time_ns() < self._until_ns:
                continue
            safe_ns = min(began_ns, self._source.backlog_ns or began_ns) - DELIVERY_NS
            if is_due := waiting > 0 or self._must_catch_up(safe_ns):
                yield _FLUSH
                waiting = 0
            ticked = self.heartbeat = time.monotonic()
            self._losses.look()
            if safe_ns > self._from_ns + DELIVERY_NS:
                self._from_ns = 0  # so that a clock which is set back loses nothing
            if not is_due:
                continue
            self._take_changes()
            if safe_ns >= self._until_ns:
                return
            self._advance(safe_ns)
            self._follow_a_step_back()

    def _must_catch_up(self, safe_ns: int) -> bool:
        """Whether a second or a window has ended by this time, or it is to stop, change, or follow a clock set back."""
        due_ns = min(self._until_ns, *map(self._next_edge_ns, self._strides_ns))
        return not self._clock_ns <= safe_ns < due_ns or bool(self._changes)

    def _count(self, updates: FlowUpdates) -> None:
        """Feeds the updates, and lets the clock pass wherever their times show that a window or second has ended."""
        # With more than a window's lag, the packets would lead the timeline past windows that have none.
        lag_ns = min(self._disorder_ns, *self._strides_ns)
        while updates.time_range_ns[1] >= (due_ns := min(map(self._next_edge_ns, self._strides_ns)) + lag_ns):
            cut = int(np.argmax(updates.times_ns >= due_ns))
            self._pass_on(self._rotation.feed(updates[:cut]))
            updates = updates[cut:]
            self._advance(int(updates.times_ns[0]) - lag_ns)
        self._pass_on(self._rotation.feed(updates))

    def _next_edge_ns(self, stride_ns: int) -> int:
        return (self._clock_ns // stride_ns + 1) * stride_ns

    def _advance(self, now_ns: int) -> None:
        """Closes every window up to this time, since one without packets may have lost them all and must say so."""
        if now_ns <= self._clock_ns:
            return  # packets have overtaken this reading of the clock
        edges = [range(self._next_edge_ns(stride_ns), now_ns, stride_ns) for stride_ns in self._strides_ns]
        caught_up = [each for each in edges if len(each) <= MAX_CAUGHT_UP]
        for time_ns in sorted({now_ns}.union(*caught_up)):
            self._pass_on(self._rotation.advance(time_ns))
        self._clock_ns = now_ns

    def _follow_a_step_back(self) -> None:
        """If the system's clock was set back, so is ours, once the frames with the old times have all come."""
        now_ns = time.time_ns()
        if now_ns >= self._clock_ns:
            self._set_back_at = None
        elif self._set_back_at is None:
            self._set_back_at, self._from_ns = time.monotonic(), 0
        elif time.monotonic() - self._set_back_at > DELIVERY_NS / SECOND_NS:
            self._clock_ns = min(now_ns, self._source.backlog_ns or now_ns) - DELIVERY_NS
            self._pass_on(self._rotation.advance(self._clock_ns))

    def _pass_on(self, closed: Iterable[Closed]) -> None:
        for item in closed:
            self._losses.mark(item)
            if isinstance(item, Window):
                self._take_changes(item.end_ns)
            elif item.start_ns < self._started_ns < item.end_ns or item.end_ns > self._until_ns:
                mark_partial(item)
            self._hand_over(item)
            self.heartbeat = time.monotonic()

    def _take_changes(self, next_start_ns: int = -1) -> None:
        """Settings change only between windows, so all workers have the same ones however reloads and packets fall."""
        before = self._config, self._plan
        while self._changes:
            from_ns, config, self._plan = self._changes.popleft()
            self._next_configs[self._grid.edge_ns(from_ns - 1, 1)] = config
        for start_ns in [start_ns for start_ns in self._next_configs if start_ns <= next_start_ns]:
            self._config = self._next_configs.pop(start_ns)
        if self._config is not before[0] or self._plan is not before[1]:
            self._rotation.reconfigure(self._config, self._plan)
