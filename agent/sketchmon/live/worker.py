"""One capture thread."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import LiveSource
from sketchmon.config import Config
from sketchmon.config.window import SECOND_NS
from sketchmon.decode.decoder import Decoder
from sketchmon.flows.updates import FlowUpdates
from sketchmon.live.losses import Losses
from sketchmon.windows.counts import Counts
from sketchmon.windows.rotation import Closed, Rotation
from sketchmon.windows.second_summaries import SummaryPlan
from sketchmon.windows.window import Window

TICK_S = 0.1
DELIVERY_NS = SECOND_NS // 4  # the longest that a frame waits in the kernel, with a margin
_FLUSH = FrameBlock.from_frames([], flush=True)

_log = logging.getLogger(__name__)


class Worker:
    """Reads a source into its own windows. It only ever waits for packets: `hand_over` and `tap` must not block."""

    def __init__(
        self,
        source: LiveSource,
        config: Config,
        plan: SummaryPlan,
        hand_over: Callable[[Closed], None],
        tap: Callable[[FrameBlock], None],
        from_ns: int,
    ) -> None:
        self.heartbeat = time.monotonic()
        self.failure: BaseException | None = None
        self._source, self._hand_over, self._tap = source, hand_over, tap
        self._config, self._plan = config, plan
        self._rotation = Rotation(config, plan)
        self._changes: deque[tuple[int, Config, SummaryPlan]] = deque()
        self._next_configs: dict[int, Config] = {}  # by the start of the first window that each is for
        self._step_ns = config.window.step_ns or 1
        self._losses = Losses(source, config.capture.sampling_rate, self._step_ns)
        self._from_ns, self._until_ns = from_ns, 2**63 - 1  # a successor takes over at an exact packet time
        self._thread = threading.Thread(target=self._run, name="sketchmon-capture", daemon=True)

    @property
    def totals(self) -> Counts:
        return self._rotation.totals + self._losses.totals

    def start(self) -> None:
        self._thread.start()

    def stop(self, until_ns: int) -> None:
        """Count the packets from before this time, and close the open window as partial."""
        self._until_ns = until_ns
        self._source.wake()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def reconfigure(self, config: Config, plan: SummaryPlan, from_ns: int) -> None:
        """The plan holds at once, and the settings for the windows that start at `from_ns` or later."""
        self._changes.append((from_ns, config, plan))

    def _run(self) -> None:
        try:
            settings = self._config.capture
            self._pass_on(self._rotation.advance(self._from_ns))
            self._rotation.mark_partial()
            for packets in Decoder(settings.tunnels).batches(self._blocks()):
                self._pass_on(self._rotation.feed(FlowUpdates.of_packets(packets, settings.sampling_rate)))
            self._pass_on(self._rotation.advance(self._until_ns))
            self._pass_on(self._rotation.finish(partial=True))
        except BaseException as error:
            self.failure = error
            _log.exception("capture has failed")
        finally:
            self._source.close()

    def _blocks(self) -> Iterator[FrameBlock]:
        """Once a tick, when all frames so far are counted, it also looks at the clock and the drops."""
        while True:
            began_ns, latest_ns = time.time_ns(), None
            for block in self._source.read(TICK_S):
                latest_ns = int(block.times_ns[-1])
                if latest_ns >= self._until_ns or block.times_ns[0] < self._from_ns:
                    block = block[(block.times_ns >= self._from_ns) & (block.times_ns < self._until_ns)]
                self._tap(block)
                yield block
            if time.monotonic() - self.heartbeat < TICK_S and time.time_ns() < self._until_ns:
                continue  # each batch costs a call to every sketch, so let it grow
            yield _FLUSH
            self.heartbeat = time.monotonic()
            self._losses.look()
            self._take_changes()
            # Behind a backlog, only the packets say how far time has come.
            safe_ns = (began_ns if latest_ns is None else min(began_ns, latest_ns)) - DELIVERY_NS
            if safe_ns >= self._until_ns:
                return
            if safe_ns > self._from_ns + DELIVERY_NS:
                self._from_ns = 0  # so that a clock which is set back loses nothing
            self._pass_on(self._rotation.advance(safe_ns))

    def _pass_on(self, closed: Iterable[Closed]) -> None:
        for item in closed:
            if isinstance(item, Window):
                self._losses.mark(item)
                self._take_changes(item.end_ns)
            self._hand_over(item)

    def _take_changes(self, next_start_ns: int = -1) -> None:
        """Settings change only between windows, so all workers have the same ones however reloads and packets fall."""
        before = self._config, self._plan
        while self._changes:
            from_ns, config, self._plan = self._changes.popleft()
            self._next_configs[-(-from_ns // self._step_ns) * self._step_ns] = config
        for start_ns in [start_ns for start_ns in self._next_configs if start_ns <= next_start_ns]:
            self._config = self._next_configs.pop(start_ns)
        if self._config is not before[0] or self._plan is not before[1]:
            self._rotation.reconfigure(self._config, self._plan)
