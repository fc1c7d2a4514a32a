"""Answers questions about a store's windows. Each window's report is saved, so that listing a day merges nothing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
import zstandard

from sketchmon.collector.period import Period, joined_alerts
from sketchmon.collector.store import Contents, Store, joined
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.reports.lists import shortened
from sketchmon.web.questions import BadQuestion, Question
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.window import Window

SAVED_TOP = 20
DEFAULT_LAST, DEFAULT_LAST_MERGED = 1440, 500
MAX_WINDOWS, MAX_MERGES, MAX_TOP = 3000, 500, 1000  # for one question
_REPORT_VERSION = 2  # a saved report of another version is made anew


class Group(NamedTuple):
    """The periods of one window of an answer."""

    span: tuple[int, int] | None  # None for all
    periods: list[Period]


class StoreHistory:
    def __init__(self, store: Store, settings: SketchSettings, missing: Callable[[Period], frozenset[str]]) -> None:
        self._store, self._settings, self._missing = store, settings, missing

    def plan(self, question: Question) -> list[Group]:
        """The windows of the answer, oldest first. Raises BadQuestion if it would take too long."""
        if question.top > MAX_TOP:
            raise BadQuestion(f"top: must be at most {MAX_TOP}, not {question.top}")
        question = question.with_default_last(DEFAULT_LAST if _suits_saved_reports(question) else DEFAULT_LAST_MERGED)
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
                raise BadQuestion(
                    f"that takes {amount} {what}, and the limit is {limit}; ask for less time, or window=1h"
                )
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
            missing = missing.union(*map(self.missing_from, periods))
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

    def missing_from(self, period: Period) -> frozenset[str]:
        """The sensors that any window in or below a period lacks."""
        return frozenset().union(*map(self._missing, period.family()))

    def previous(self, period: Period) -> Period | None:
        """The period that changes are measured against: the one just before, unless it lacks a sensor."""
        previous = self._store.neighbour(period, -1)
        return None if previous is None or self.missing_from(previous) else previous

    def _signatures(self, period: Period) -> list[int]:
        return [_REPORT_VERSION, *(member.signature for member in (period, self.previous(period)) if member)]

    def _report(self, window: Window | None, span: tuple[int, int], period: Period | None, top: int) -> Json:
        """With `period`, changes are measured against the one before it."""
        if window is None:
            return Window(*span, PARTIAL, MonitorSet(self._settings), frozenset()).report(top)
        shown = window.restated(span)
        previous = period and self.previous(period)
        before = self._store.total(previous) if previous else None
        # Against a window that lacks some of its traffic, everything would seem to have grown.
        if before and not before.quality.partial:
            shown.before = before.monitors
        return shown.report(top)

    def _merged_report(self, group: Group, question: Question) -> Json:
        window = None
        for period in group.periods:
            total = self._store.total(period) if question.sensor is None else self._of_sensor(period, question.sensor)
            window = joined(window, total)
        spans = [period.span for period in group.periods]
        if window:
            window.compact()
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
        if not question.overlaps(*period.span):
            return
        if question.sensor is not None:
            if self._store.files_of(period, question.sensor):
                yield period
        elif period.file_count or (
            question.contains(*period.span) and (question.length_ns == "all" or _slot(period, question.length_ns))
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
    return _suits_saved_reports(question) and [period.span for period in group.periods] == [group.span]


def _suits_saved_reports(question: Question) -> bool:
    return question.sensor is None and question.top <= SAVED_TOP
