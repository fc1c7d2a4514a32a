"""Answers questions about a store's windows. Each window's report is saved, so that listing a day merges nothing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import msgspec
import zstandard

from sketchmon.collector.period import Period, joined_alerts
from sketchmon.collector.store import Contents, Store, joined
from sketchmon.errors import SketchmonError
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.reports.lists import shortened
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.window import Window

SAVED_TOP = 20
MAX_WINDOWS, MAX_MERGES = 3000, 500  # for one question


class Question(NamedTuple):
    last: int | None = None
    start_ns: int = 0
    end_ns: int = 2**64
    sensor: str | None = None
    length_ns: int | Literal["all"] | None = None
    top: int = 10

    @property
    def suits_saved_reports(self) -> bool:
        return self.sensor is None and self.top <= SAVED_TOP


class Group(NamedTuple):
    """The periods of one window of an answer."""

    span: tuple[int, int] | None  # None for all
    periods: list[Period]


class TooMuch(SketchmonError):
    """A question would take too long to answer."""


class StoreHistory:
    def __init__(self, store: Store, settings: SketchSettings, missing: Callable[[Period], frozenset[str]]) -> None:
        self._store, self._settings, self._missing = store, settings, missing

    def plan(self, question: Question) -> list[Group]:
        """Oldest first."""
        groups: dict[tuple[int, int] | None, list[Period]] = {}
        for top in self._store.tops():
            for period in self._choose(top, question):
                span = None if question.length_ns == "all" else _slot(period, question.length_ns) or period.span
                groups.setdefault(span, []).append(period)
        plan = [Group(span, groups[span]) for span in sorted(groups, key=lambda span: span or (0, 0))]
        plan = plan if question.last is None else plan[max(0, len(plan) - question.last) :]
        merges = sum(len(group.periods) for group in plan if not _is_saved(group, question))
        for amount, limit, what in ((len(plan), MAX_WINDOWS, "windows"), (merges, MAX_MERGES, "stored snapshots")):
            if amount > limit:
                raise TooMuch(f"that takes {amount} {what}, and the limit is {limit}; ask for less time, or window=1h")
        return plan

    def answer(self, group: Group, question: Question) -> Json | None:
        """None if its periods have expired since the plan was made."""
        periods = [
            period for period in group.periods if self._store.periods.get((period.level, *period.span)) is period
        ]
        if not periods:
            return None
        if _is_saved(group, question):
            report = shortened(self.report(periods[0]), question.top)
        else:
            report = self._merged_report(Group(group.span, periods), question)
        missing: set[str] = set()
        if question.sensor is None:  # the rules saw the fleet, and not one sensor
            report["alerts"], report["active_alerts"] = joined_alerts(periods)
            missing = missing.union(*(self._missing(member) for period in periods for member in period.family()))
        report["missing_sensors"] = sorted(missing)
        report["quality"]["partial"] |= bool(missing) or len(periods) < len(group.periods)
        return report

    def report(self, period: Period, total: Window | None = None) -> Json:
        """The saved report of a period, renewed if it or the one before it has changed."""
        path = period.state_path("report")
        with contextlib.suppress(OSError, ValueError, zstandard.ZstdError, msgspec.DecodeError):
            signatures, saved = msgspec.json.decode(
                zstandard.decompress(path.read_bytes()), type=tuple[list[int], Json]
            )
            if signatures == self._signatures(period):
                return saved
        report = self._report(total or self._store.total(period), period.span, period, SAVED_TOP)
        content = msgspec.json.encode([self._signatures(period), report])
        with contextlib.suppress(OSError):  # the checksum finds one that is cut short
            path.write_bytes(zstandard.ZstdCompressor(write_checksum=True).compress(content))
        return report

    def _signatures(self, period: Period) -> list[int]:
        return [member.signature for member in (period, self._store.neighbour(period, -1)) if member]

    def _report(self, window: Window | None, span: tuple[int, int], period: Period | None, top: int) -> Json:
        """With `period`, changes are measured against the one before it."""
        if window is None:
            return Window(*span, PARTIAL, MonitorSet(self._settings), frozenset()).report(top)
        shown = Window(*span, window.counts, window.monitors, window.parts)
        if period and (previous := self._store.neighbour(period, -1)) and (before := self._store.total(previous)):
            shown.before = before.monitors
        return shown.report(top)

    def _merged_report(self, group: Group, question: Question) -> Json:
        window = None
        for period in group.periods:
            total = self._store.total(period) if question.sensor is None else self._of_sensor(period, question.sensor)
            window = joined(window, total)
        spans = [period.span for period in group.periods]
        if window:
            window.monitors.compact()
            spans = [(part.start_ns, part.end_ns) for part in window.parts]
            if any(member.damaged for period in group.periods for member in period.family()):
                window.counts += PARTIAL
        spans = [span for span in spans if span[1]] or spans  # a run without packets has no time of its own
        span = group.span or (min(start for start, _ in spans), max(end for _, end in spans))
        is_whole = question.sensor is None and [period.span for period in group.periods] == [group.span]
        return self._report(window, span, group.periods[0] if is_whole else None, question.top)

    def _of_sensor(self, period: Period, sensor: str) -> Window | None:
        merged = None
        for name in Contents(self._store.files_of(period, sensor)).files:
            if window := self._store.read_file(period, name):
                merged = merged.merge(window) if merged else window
        return merged

    def _choose(self, period: Period, question: Question) -> Iterator[Period]:
        """The coarsest periods that give the answer, so that a week takes seven merges."""
        if period.start_ns >= question.end_ns or max(period.end_ns, period.start_ns + 1) <= question.start_ns:
            return
        if question.sensor is not None:
            if self._store.files_of(period, question.sensor):
                yield period
        elif period.file_count or (
            question.start_ns <= period.start_ns
            and period.end_ns <= question.end_ns
            and (question.length_ns == "all" or _slot(period, question.length_ns))
        ):
            yield period
            return
        for child in sorted(period.children, key=lambda child: child.span):
            yield from self._choose(child, question)


def _slot(period: Period, length_ns: int | None) -> tuple[int, int] | None:
    """The window of that length which the period fits in."""
    if length_ns is None:
        return None
    start_ns = period.start_ns - period.start_ns % length_ns
    return (start_ns, start_ns + length_ns) if period.end_ns <= start_ns + length_ns else None


def _is_saved(group: Group, question: Question) -> bool:
    return question.suits_saved_reports and [period.span for period in group.periods] == [group.span]
