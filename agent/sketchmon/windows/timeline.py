"""Decides, from packet times alone, which window each packet counts in and when a window is over."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.config.zones import WindowGrid
from sketchmon.flows.updates import FlowUpdates

# Packets in a row that it takes to believe the clock; fewer, followed by a return to the open window, are strays.
# Going back takes more, since it may report a window for the second time.
FORWARD_RUN, ANY_RUN = 3, 256
MAX_EARLY = 65_536  # packets of the next window that are held while stragglers of the open one may still come
MAX_GRACE_NS = SECOND_NS // 2
MIN_LATENESS_NS = 5 * SECOND_NS
MAX_CLOCK_LAG_NS = 3600 * SECOND_NS  # packets that are further ahead of a running clock are taken to be wrong
_LAST_NS = 2**63 - 1
_SORTED_AT_ONCE = 8192  # updates; sorting out takes a dozen arrays


class Placed(NamedTuple):
    """Updates for the open window. `late` of their packets have a time outside it."""

    start_ns: int
    updates: FlowUpdates
    late: int = 0


class Edge(NamedTuple):
    """The open window is over."""

    start_ns: int


Event = Placed | Edge


class Timeline:
    """Every update leaves in exactly one piece, and how the stream is split into batches makes no difference.

    One window is open at a time. A packet from shortly before it is late, and counts in it. Packets from further
    away wait until those after them show whether the clock has moved. Windows without packets are passed over.
    """

    def __init__(self, length_ns: int, timezone: str = "UTC") -> None:
        self.grid = WindowGrid.of(length_ns, timezone)
        self._grace_ns = min(MAX_GRACE_NS, length_ns // 2)
        self._late_windows = -(-MIN_LATENESS_NS // length_ns)  # rounded up
        self._open: int | None = None  # the window's number since the epoch
        self._clock_ns: int | None = None  # the last reading that `advance` was given
        self._early: list[FlowUpdates] = []  # all in the window after the open one
        self._early_count = 0
        self._run = FlowUpdates.join([])  # the latest packets, if they are all outside the open window

    @property
    def is_holding(self) -> bool:
        """Whether any updates are waiting for later ones to show which window they belong to."""
        return bool(self._early_count or len(self._run))

    @property
    def held(self) -> tuple[FlowUpdates, ...]:
        """The updates that are in no piece yet."""
        return (*self._early, self._run) if self.is_holding else ()

    def route(self, updates: FlowUpdates) -> Iterator[Event]:
        """Takes a batch, and yields its pieces for the open window, with an `Edge` wherever that window ends."""
        if not len(updates):
            return
        earliest, latest = updates.time_range_ns
        if self.grid.number(earliest) == self.grid.number(latest) == self._open and not len(self._run):
            yield Placed(self._start_ns, updates)
            return
        if updates.is_in_time_order and self._open is not None and earliest >= self._start_ns and not len(self._run):
            updates = yield from self._cut_at_edges(updates)
        if len(updates) > _SORTED_AT_ONCE:
            half = len(updates) // 2
            yield from self.route(updates[:half])
            yield from self.route(updates[half:])
        elif len(updates):
            yield from self._sort_out(FlowUpdates.join([self._run, updates]) if len(self._run) else updates)

    def advance(self, now_ns: int) -> Iterator[Event]:
        """Follow a clock that can be trusted, which closes windows on a silent link too.

        A reading from before the open window leads back only if the clock itself went back. Otherwise the packets
        have merely overtaken it, as when a backlog is read just after a look at the clock.
        """
        target = self.grid.number(now_ns)
        last_ns, self._clock_ns = self._clock_ns, now_ns
        if last_ns is not None and last_ns <= now_ns < self._start_ns <= now_ns + MAX_CLOCK_LAG_NS:
            return
        if self._open is None:
            self._open = target
            yield from self._sort_out(self._run)
        while target > self._open or target < self._open - self._late_windows:
            waiting = self._windows(self._run)
            following = int(waiting[waiting > self._open].min(initial=target))
            yield from self._sort_out((yield from self._move(following, self._run)))

    def finish(self) -> Iterator[Event]:
        """The input has ended: place what is held, and close the last window."""
        if self._open is None and len(self._run):
            self._open = int(self._windows(self._run).min())
            yield from self._sort_out(self._run)
        while self._open is not None:
            waiting = self._windows(self._run)
            if len(waiting) < FORWARD_RUN and (waiting < self._open).any():
                yield self._piece(self._run[waiting < self._open])
                self._run = self._run[waiting > self._open]
            elif self.is_holding:
                yield from self._sort_out((yield from self._move(self._next_window(waiting), self._run)))
            else:
                yield Edge(self._start_ns)
                self._open = None

    @property
    def _start_ns(self) -> int:
        return self.grid.start_ns(self._open or 0)

    def _windows(self, updates: FlowUpdates) -> NDArray[np.int64]:
        return self.grid.numbers(updates.times_ns)

    def _piece(self, updates: FlowUpdates) -> Placed:
        return Placed(self._start_ns, updates, int(updates.packets[self._windows(updates) != self._open].sum()))

    def _cut_at_edges(self, updates: FlowUpdates) -> Generator[Event, None, FlowUpdates]:
        """Does what `_sort_out` would, for updates that are in order. It returns the last few, if they must wait."""
        times_ns, start = updates.times_ns, 0
        while True:
            edge_ns = self.grid.start_ns((self._open or 0) + 1)
            end = int(times_ns.searchsorted(min(edge_ns, _LAST_NS)))
            if end > start:
                yield Placed(self._start_ns, updates[start:end])
            if len(updates) - end < FORWARD_RUN or int(times_ns[-FORWARD_RUN]) < edge_ns + self._grace_ns:
                return updates[end:]
            yield from self._open_window(self.grid.number(int(times_ns[end])))
            start = end

    def _sort_out(self, queue: FlowUpdates) -> Iterator[Event]:
        self._run = queue[:0]  # the queue has it, and it must not count again if this is never run to its end
        if self._open is None and len(queue) >= FORWARD_RUN:
            first, *others = self._windows(queue[:FORWARD_RUN]).tolist()
            self._open = first if first <= max(others) else others[0]
        while self._open is not None and len(queue):
            windows = self._windows(queue)
            inside = (windows <= self._open) & (windows >= self._open - self._late_windows)
            in_grace = (windows > self._open) & (queue.times_ns < self.grid.start_ns(self._open + 1) + self._grace_ns)
            last_inside = np.maximum.accumulate(np.where(inside, np.arange(len(queue)), -1))
            convinced = (
                (_count_since(last_inside, (windows > self._open) & ~in_grace) >= FORWARD_RUN)
                | (_count_since(last_inside, ~inside & ~in_grace) >= ANY_RUN)
                | (np.cumsum(windows == self._open + 1) + self._early_count >= MAX_EARLY)
            )
            end = int(convinced.argmax()) if convinced.any() else len(queue) - 1
            settled = int(last_inside[end]) + 1
            settled += int(np.append(in_grace[settled : end + 1], False).argmin())  # these are early, whatever follows
            yield from self._settle(queue[:settled], windows[:settled] == self._open + 1)
            queue = queue[settled:]
            if not convinced[end]:
                break
            run = windows[settled : end + 1]
            queue = yield from self._move(self._next_window(run), queue, len(run))
        self._run = FlowUpdates.join([queue])

    def _settle(self, updates: FlowUpdates, early: NDArray[np.bool_]) -> Iterator[Event]:
        if early.any():
            self._early.append(updates[early])
            self._early_count += len(self._early[-1])
            updates = updates[~early]
        if len(updates):
            yield self._piece(updates)

    def _next_window(self, run: NDArray[np.int64]) -> int:
        current = self._open or 0
        if self._early_count:
            return current + 1
        stepped_back = run[0] < current and np.count_nonzero(run < current) >= FORWARD_RUN
        return int(run[0] if stepped_back else run[run > current].min())

    def _move(
        self, window: int, queue: FlowUpdates, run_length: int | None = None
    ) -> Generator[Event, None, FlowUpdates]:
        """Open another window with its packets among the first `run_length`, and return the rest of the queue."""
        yield from self._open_window(window)
        run = queue[:run_length]
        ours = self._windows(run) == self._open
        count = np.count_nonzero(ours)
        if ours[:count].all():  # in order, so nothing needs copying
            first, rest = run[:count], queue[count:]
        else:
            first, rest = run[ours], FlowUpdates.join([run[~ours], queue[len(run) :]])
        if len(first):
            yield Placed(self._start_ns, first)
        return rest

    def _open_window(self, window: int) -> Iterator[Event]:
        """Ends the open window. If packets of the next one have been held, that opens in place of `window`."""
        yield Edge(self._start_ns)
        self._open = (self._open or 0) + 1 if self._early_count else window
        held, self._early, self._early_count = self._early, [], 0
        for updates in held:
            yield Placed(self._start_ns, updates)


def _count_since(last: NDArray[np.int64], counted: NDArray[np.bool_]) -> NDArray[np.int64]:
    """For each row, how many rows after row `last` and up to it are counted."""
    totals = np.concatenate([[0], np.cumsum(counted)])
    return np.asarray(totals[1:] - totals[last + 1], np.int64)
