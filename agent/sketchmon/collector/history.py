"""Answers questions about a store's windows. Each window's report is saved, so that listing a day merges nothing."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import msgspec
import zstandard

from sketchmon.collector.bucket import Bucket, joined_alerts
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
    """The buckets of one window of an answer."""

    span: tuple[int, int] | None  # None for all
    buckets: list[Bucket]


class TooMuch(SketchmonError):
    """A question would take too long to answer."""


class StoreHistory:
    def __init__(self, store: Store, settings: SketchSettings, missing: Callable[[Bucket], frozenset[str]]) -> None:
        self._store, self._settings, self._missing = store, settings, missing

    def plan(self, question: Question) -> list[Group]:
        """Oldest first."""
        groups: dict[tuple[int, int] | None, list[Bucket]] = {}
        for top in self._store.tops():
            for bucket in self._choose(top, question):
                span = None if question.length_ns == "all" else _slot(bucket, question.length_ns) or bucket.span
                groups.setdefault(span, []).append(bucket)
        plan = [Group(span, groups[span]) for span in sorted(groups, key=lambda span: span or (0, 0))]
        plan = plan if question.last is None else plan[max(0, len(plan) - question.last) :]
        merges = sum(len(group.buckets) for group in plan if not _is_saved(group, question))
        for amount, limit, what in ((len(plan), MAX_WINDOWS, "windows"), (merges, MAX_MERGES, "stored snapshots")):
            if amount > limit:
                raise TooMuch(f"that takes {amount} {what}, and the limit is {limit}; ask for less time, or window=1h")
        return plan

    def answer(self, group: Group, question: Question) -> Json | None:
        """None if its buckets have expired since the plan was made."""
        buckets = [
            bucket for bucket in group.buckets if self._store.buckets.get((bucket.level, *bucket.span)) is bucket
        ]
        if not buckets:
            return None
        if _is_saved(group, question):
            report = shortened(self.report(buckets[0]), question.top)
        else:
            report = self._merged_report(Group(group.span, buckets), question)
        missing: set[str] = set()
        if question.sensor is None:  # the rules saw the fleet, and not one sensor
            report["alerts"], report["active_alerts"] = joined_alerts(buckets)
            missing = missing.union(*(self._missing(member) for bucket in buckets for member in bucket.family()))
        report["missing_sensors"] = sorted(missing)
        report["quality"]["partial"] |= bool(missing) or len(buckets) < len(group.buckets)
        return report

    def report(self, bucket: Bucket, total: Window | None = None) -> Json:
        """The saved report of a bucket, renewed if it or the one before it has changed."""
        path = bucket.state_path("report")
        with contextlib.suppress(OSError, ValueError, zstandard.ZstdError, msgspec.DecodeError):
            signatures, saved = msgspec.json.decode(
                zstandard.decompress(path.read_bytes()), type=tuple[list[int], Json]
            )
            if signatures == self._signatures(bucket):
                return saved
        report = self._report(total or self._store.total(bucket), bucket.span, bucket, SAVED_TOP)
        content = msgspec.json.encode([self._signatures(bucket), report])
        with contextlib.suppress(OSError):  # the checksum finds one that is cut short
            path.write_bytes(zstandard.ZstdCompressor(write_checksum=True).compress(content))
        return report

    def _signatures(self, bucket: Bucket) -> list[int]:
        return [member.signature for member in (bucket, self._store.neighbour(bucket, -1)) if member]

    def _report(self, window: Window | None, span: tuple[int, int], bucket: Bucket | None, top: int) -> Json:
        """With `bucket`, changes are measured against the one before it."""
        if window is None:
            return Window(*span, PARTIAL, MonitorSet(self._settings), frozenset()).report(top)
        shown = Window(*span, window.counts, window.monitors, window.parts)
        if bucket and (previous := self._store.neighbour(bucket, -1)) and (before := self._store.total(previous)):
            shown.before = before.monitors
        return shown.report(top)

    def _merged_report(self, group: Group, question: Question) -> Json:
        window = None
        for bucket in group.buckets:
            total = self._store.total(bucket) if question.sensor is None else self._of_sensor(bucket, question.sensor)
            window = joined(window, total)
        spans = [bucket.span for bucket in group.buckets]
        if window:
            window.monitors.compact()
            spans = [(part.start_ns, part.end_ns) for part in window.parts]
            if any(member.damaged for bucket in group.buckets for member in bucket.family()):
                window.counts += PARTIAL
        spans = [span for span in spans if span[1]] or spans  # a run without packets has no time of its own
        span = group.span or (min(start for start, _ in spans), max(end for _, end in spans))
        is_whole = question.sensor is None and [bucket.span for bucket in group.buckets] == [group.span]
        return self._report(window, span, group.buckets[0] if is_whole else None, question.top)

    def _of_sensor(self, bucket: Bucket, sensor: str) -> Window | None:
        merged = None
        for name in Contents(self._store.sources_of(bucket, sensor)).files:
            if window := self._store.read_source(bucket, name):
                merged = merged.merge(window) if merged else window
        return merged

    def _choose(self, bucket: Bucket, question: Question) -> Iterator[Bucket]:
        """The coarsest buckets that give the answer, so that a week takes seven merges."""
        if bucket.start_ns >= question.end_ns or max(bucket.end_ns, bucket.start_ns + 1) <= question.start_ns:
            return
        if question.sensor is not None:
            if self._store.sources_of(bucket, question.sensor):
                yield bucket
        elif bucket.source_count or (
            question.start_ns <= bucket.start_ns
            and bucket.end_ns <= question.end_ns
            and (question.length_ns == "all" or _slot(bucket, question.length_ns))
        ):
            yield bucket
            return
        for child in sorted(bucket.children, key=lambda child: child.span):
            yield from self._choose(child, question)


def _slot(bucket: Bucket, length_ns: int | None) -> tuple[int, int] | None:
    """The window of that length which the bucket fits in."""
    if length_ns is None:
        return None
    start_ns = bucket.start_ns - bucket.start_ns % length_ns
    return (start_ns, start_ns + length_ns) if bucket.end_ns <= start_ns + length_ns else None


def _is_saved(group: Group, question: Question) -> bool:
    return question.suits_saved_reports and [bucket.span for bucket in group.buckets] == [group.span]
