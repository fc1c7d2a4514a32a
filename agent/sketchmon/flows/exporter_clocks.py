"""Works out when flow records arrived, where a program gives them times by their exporters' clocks, which differ."""

from dataclasses import dataclass, replace

import numpy as np

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.updates import FlowUpdates

MAX_SKEW_NS = 3600 * SECOND_NS  # a time that goes back further is a new beginning
MAX_CLOCKS = 64  # that are behind; beyond these, the one heard least recently is measured anew when it returns
_LATE_NS = 5 * SECOND_NS  # records that are no further behind are only late, and keep their times
_SAME_CLOCK_NS = 30 * SECOND_NS  # times that are closer together are taken to be of one clock


@dataclass
class _Clock:
    latest_ns: int  # its own latest reading
    behind_ns: int


class ExporterClocks:
    """Follows the clock that is furthest ahead, and moves the records of the others up to it.

    Otherwise two exporters whose clocks differ would lead the windows back and forth. Nothing names a record's
    exporter, so a clock is recognised by times that go on from its last. Each keeps its own pace, so time also passes
    while the one that is ahead sends nothing.
    """

    def __init__(self) -> None:
        self._now_ns = 0
        self._behind: list[_Clock] = []

    def advance(self, now_ns: int) -> None:
        """Takes a reading of the program's own clock."""
        self._now_ns = max(self._now_ns, now_ns)

    def aligned(self, updates: FlowUpdates) -> FlowUpdates:
        """The batch with times of arrival. It must have `records`, be in order of time, and not be empty."""
        assert updates.records is not None
        if updates.times_ns[0] >= self._now_ns - _LATE_NS:
            self.advance(int(updates.times_ns[-1]))
            return updates
        times_ns, records = updates.times_ns.copy(), updates.records.copy()
        starts = [0, *(np.flatnonzero(np.diff(times_ns) > _SAME_CLOCK_NS) + 1).tolist()]
        for start, end in zip(starts, [*starts[1:], len(times_ns)], strict=True):
            run = times_ns[start:end]
            if run[0] < self._now_ns - MAX_SKEW_NS:
                self._now_ns, self._behind = 0, []
            elif run[0] < self._now_ns - _LATE_NS:
                run += self._behind_ns(int(run[0]), int(run[-1]))
                # Those that are still in the past arrive now. As older records, they keep their places in the rates.
                waited_ns = np.maximum(self._now_ns - run, 0)
                run += waited_ns
                records["age_ns"][start:end] += waited_ns
            self.advance(int(run[-1]))
        return replace(updates, times_ns=times_ns, records=records).in_time_order()

    def _behind_ns(self, first_ns: int, last_ns: int) -> int:
        """How far behind the clock is that has given these times."""
        clock = min(self._behind, key=lambda each: abs(each.latest_ns - first_ns), default=None)
        lag_ns = max(self._now_ns - last_ns, 0)
        if clock is None or abs(clock.latest_ns - first_ns) > _SAME_CLOCK_NS:
            clock = _Clock(last_ns, lag_ns)
        elif lag_ns > clock.behind_ns + _SAME_CLOCK_NS:  # another clock has moved further ahead
            clock.behind_ns = lag_ns
        clock.latest_ns = max(clock.latest_ns, last_ns)
        self._behind = [*(each for each in self._behind if each is not clock), clock][-MAX_CLOCKS:]
        return clock.behind_ns
