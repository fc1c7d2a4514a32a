"""Work that must not hold up whoever hands it over."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from sketchmon.errors import SketchmonError
from sketchmon.logs import logger
from sketchmon.metrics.metrics import Metric, Sample

T = TypeVar("T")

STUCK_S = 2.0
OUTPUT_DROPPED = Metric("sketchmon_output_dropped_total", "Items that an output lost to a full queue, or gave up on.")
OUTPUT_QUEUED = Metric("sketchmon_output_queued", "Items that wait in an output's queue.")
OUTPUT_FAILED = Metric("sketchmon_output_failures_total", "Attempts of an output that failed.")


class Outbox(Generic[T]):
    """A bounded queue with a thread that handles its items in order. The thread lives only while there are any."""

    def __init__(self, name: str, handle: Callable[[T], object], capacity: int) -> None:
        self.name = name
        self.dropped = self.failures = 0
        self.capacity, self._handle = capacity, handle
        self._items: deque[T] = deque()
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._busy_since = 0.0

    def put(self, item: T, *, wait: bool = False) -> None:
        """When full, the oldest item is dropped; with `wait`, only once the handler seems to be stuck."""
        with self._changed:
            if wait:
                self._wait_until(lambda: len(self._items) < self.capacity)
            while len(self._items) >= self.capacity:
                self._items.popleft()
                self.dropped += 1
            self._items.append(item)
            if self._thread is None:
                self._busy_since = time.monotonic()
                self._thread = threading.Thread(target=self._work, name=f"sketchmon-{self.name}", daemon=True)
                self._thread.start()

    def drain(self, stuck_s: float = STUCK_S, deadline: float = math.inf) -> bool:
        """Wait for all items to be handled, unless one takes longer than `stuck_s`. Returns whether they were."""
        with self._changed:
            return self._wait_until(lambda: self._thread is None, stuck_s, deadline)

    def __contains__(self, item: T) -> bool:
        with self._changed:
            return any(waiting is item for waiting in self._items)

    def samples(self) -> Iterator[Sample]:
        yield OUTPUT_DROPPED(self.dropped, output=self.name)
        yield OUTPUT_QUEUED(len(self._items), output=self.name)
        yield OUTPUT_FAILED(self.failures, output=self.name)

    def _wait_until(self, done: Callable[[], bool], stuck_s: float = STUCK_S, deadline: float = math.inf) -> bool:
        while not done() and self._thread is not threading.current_thread():
            if (patience := min(self._busy_since + stuck_s, deadline) - time.monotonic()) <= 0:
                break
            self._changed.wait(patience)
        return done()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.notify_all()
                if not self._items:
                    self._thread = None
                    return
                item, self._busy_since = self._items.popleft(), time.monotonic()
            try:
                self._handle(item)
            except BaseException as error:  # even SystemExit in a callback must not end the deliveries
                self.failures += 1
                logger(__name__).error("%s: %s", self.name, error, exc_info=not isinstance(error, SketchmonError))
