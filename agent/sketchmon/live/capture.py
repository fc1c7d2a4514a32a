"""A running live capture."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import open_sources
from sketchmon.config import Config
from sketchmon.live.assembly import Assembly, Share
from sketchmon.live.worker import Worker
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.windows.counts import Counts
from sketchmon.windows.rotation import Closed
from sketchmon.windows.second_summaries import SecondSummary, SummaryPlan
from sketchmon.windows.window import Window

STALLED_S = 5
STOP_TIMEOUT_S = 30
# For each worker; a window that is not yet compacted is as large as an open one.
MAX_QUEUED = {Window: 3, SecondSummary: 120}

HEALTHY = Metric("sketchmon_capture_healthy", "0 while live capture is stalled or has failed.")
INTERFACE_UP = Metric("sketchmon_interface_up", "1 while packets are being captured from an interface.")
INTERRUPTIONS = Metric("sketchmon_interface_interruptions_total", "Times that an interface went down or away.")

_log = logging.getLogger(__name__)


class LiveCapture:
    """Workers hand what they close to one more thread, so that merging, rules and outputs never hold up capture."""

    def __init__(self, config: Config, publish: Callable[[Closed], object], tap: Callable[[FrameBlock], None]) -> None:
        """Opens the interfaces, or raises. Packets wait in the kernel until `start`."""
        self.discarded = 0  # windows and seconds that the closer was too far behind to take
        self._config, self._publish, self._tap = config, publish, tap
        self._sources = open_sources(config.capture)
        self._workers: list[Worker] = []
        self._queue: queue.SimpleQueue[Share | None] = queue.SimpleQueue()
        self._lost: set[tuple[int, type[Closed]]] = set()  # whose last share was discarded
        self._room = {kind: threading.Semaphore(most * len(self._sources)) for kind, most in MAX_QUEUED.items()}
        self._closer = threading.Thread(target=self._close_windows, name="sketchmon-closer", daemon=True)
        self._closing_since: float | None = None

    def start(self, plan: SummaryPlan, from_ns: int) -> None:
        self._workers = [
            Worker(source, self._config, plan, partial(self._hand_over, number), self._tap, from_ns)
            for number, source in enumerate(self._sources)
        ]
        self._closer.start()
        for worker in self._workers:
            worker.start()

    def stop(self, until_ns: int) -> None:
        """Returns when the open window has been published, marked partial."""
        for worker in self._workers:
            worker.stop(until_ns)
        for worker in self._workers:
            worker.join(STOP_TIMEOUT_S)
        self._queue.put(None)
        self._closer.join(STOP_TIMEOUT_S)

    def reconfigure(self, config: Config, plan: SummaryPlan) -> None:
        # Workers run behind the clock, so none has opened a window that starts after now, and all change together.
        now_ns = time.time_ns()
        for worker in self._workers:
            worker.reconfigure(config, plan, now_ns)

    @property
    def totals(self) -> Counts:
        return reduce(Counts.__add__, (worker.totals for worker in self._workers), Counts())

    @property
    def has_begun(self) -> bool:
        statuses = self._sources[0].statistics().interfaces.values()
        return bool(self._workers) and any(status.capturing or status.interruptions for status in statuses)

    @property
    def has_failed(self) -> bool:
        return any(worker.failure for worker in self._workers)

    @property
    def problem(self) -> str | None:
        """Why the capture is not healthy."""
        now = time.monotonic()
        for worker in self._workers:
            if worker.failure:
                return f"capture has failed: {worker.failure}"
            if now - worker.heartbeat > STALLED_S:
                return f"capture has been stalled for {now - worker.heartbeat:.0f} s"
        if (since := self._closing_since) is not None and now - since > STOP_TIMEOUT_S:
            return f"closing a window has been stalled for {now - since:.0f} s"
        return None

    def samples(self) -> Iterator[Sample]:
        yield HEALTHY(self.problem is None)
        for name, status in self._sources[0].statistics().interfaces.items():
            yield INTERFACE_UP(status.capturing, interface=name)
            yield INTERRUPTIONS(status.interruptions, interface=name)

    def _hand_over(self, worker: int, closed: Closed) -> None:
        if self._room[type(closed)].acquire(blocking=False):
            self._queue.put(Share(worker, closed, (worker, type(closed)) in self._lost))
            self._lost.discard((worker, type(closed)))
        else:
            self._lost.add((worker, type(closed)))
            self.discarded += 1

    def _close_windows(self) -> None:
        assemblies = {kind: Assembly(kind, len(self._sources)) for kind in (SecondSummary, Window)}
        while (share := self._queue.get()) is not None:
            self._publish_all(assemblies[type(share.closed)].add(share))
            self._room[type(share.closed)].release()
            del share  # or a whole window would stay until the next arrives
        for assembly in assemblies.values():
            self._publish_all(assembly.finish())

    def _publish_all(self, assembled: Iterable[Closed]) -> None:
        self._closing_since = time.monotonic()
        try:
            for closed in assembled:
                self._publish(closed)
        except Exception:
            self.discarded += 1
            _log.exception("cannot close a window")
        self._closing_since = None
