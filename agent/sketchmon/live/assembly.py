"""Joins what several workers saw of the same window or second."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.rotation import Closed
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.window import Window

MAX_WAITING = {Window: 3, SecondSummary: 10}  # after this many, a worker that has not delivered is not waited for


class Share(NamedTuple):
    worker: int
    closed: Closed
    follows_loss: bool = False  # the worker's share before this one was discarded


class Assembly:
    """For windows or for seconds. A worker passes over times without packets, so it need not have every share."""

    def __init__(self, kind: type[Closed], workers: int) -> None:
        self._max_waiting = MAX_WAITING[kind]
        self._reached = [-1] * workers  # the time of each worker's latest share
        self._waiting: dict[int, tuple[Closed, int]] = {}  # with the shares so far
        self._lost_until = self._given_until = -1

    def add(self, share: Share) -> Iterator[Closed]:
        """Gives what is now complete, in order."""
        closed = share.closed
        time = closed.second if isinstance(closed, SecondSummary) else closed.start_ns
        if time < self._reached[share.worker]:  # the clock was set back
            yield from self.finish()
            self._reached, self._lost_until, self._given_until = [-1] * len(self._reached), -1, -1
        self._reached[share.worker] = time
        if share.follows_loss:
            self._lost_until = max(self._lost_until, time)
        joined, shares = self._waiting.get(time, (closed, 0))
        if isinstance(joined, SecondSummary) and isinstance(closed, SecondSummary) and shares:
            joined.merge(closed)
        elif isinstance(joined, Window) and isinstance(closed, Window) and shares:
            joined.monitors.merge(closed.monitors)
            joined.counts += closed.counts
        self._waiting[time] = joined, shares + 1
        while self._waiting and (min(self._waiting) <= min(self._reached) or len(self._waiting) > self._max_waiting):
            yield self._oldest()

    def finish(self) -> Iterator[Closed]:
        while self._waiting:
            yield self._oldest()

    def _oldest(self) -> Closed:
        time = min(self._waiting)
        joined, shares = self._waiting.pop(time)
        accounted_for = max(self._lost_until, self._given_until + 1) <= time <= min(self._reached)
        if isinstance(joined, Window) and shares < len(self._reached) and not accounted_for:
            joined.counts += PARTIAL
        self._given_until = max(self._given_until, time)
        return joined
