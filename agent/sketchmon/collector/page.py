"""The store as the API and the web page see it. Unlike an agent's, its windows change and come in any order."""

import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import msgspec

from sketchmon.collector.history import Group, StoreHistory
from sketchmon.collector.period import Period
from sketchmon.monitors.monitor import Json
from sketchmon.web.history import MAX_BYTES, MAX_WINDOWS, Entry, History, gist
from sketchmon.web.questions import Question

_FOR_THE_PAGE = Question(last=MAX_WINDOWS)


class _Ready(NamedTuple):
    entry: Entry
    packed_gist: bytes

    @classmethod
    def of(cls, report: Json) -> "_Ready":
        return cls(Entry.of(0, report), zlib.compress(msgspec.json.encode(gist(report))))

    @property
    def size(self) -> int:
        return self.entry.size + len(self.packed_gist)


class StoreView:
    """A collector's WindowHistory, for any thread.

    The page's windows are packed once, and numbered when a page asks. No number is used twice, so a page drops the
    windows that have changed since it drew them.
    """

    def __init__(
        self, history: StoreHistory, lock: AbstractContextManager[object], named: Callable[[Json], Json]
    ) -> None:
        """`lock` guards the store. `named` adds the names of addresses to a report."""
        self.is_stale = True  # whether the store may have changed since it was last listed
        self.size = 0
        self._history, self._lock, self._named = history, lock, named
        self._shown = History()
        self._ready: dict[Hashable, _Ready] = {}
        self._versions: list[Hashable] = []  # of the windows that are shown
        self._preparing: Iterator[bool] | None = None
        self._numbering = threading.Lock()

    def __len__(self) -> int:
        return len(self._ready)

    def windows(self, question: Question) -> Iterator[bytes]:
        """The store is locked for one window at a time, so snapshots can arrive between any two."""
        with self._lock:
            plan = self._history.plan(question)
        for group in plan:
            if report := self._report(group, question):
                yield msgspec.json.encode(report)

    def find(self, number: int) -> Entry | None:
        return self._shown.find(number)

    @property
    def has_work(self) -> bool:
        """Not while a page is being answered, which does the same work."""
        return (self.is_stale or self._preparing is not None) and not self._numbering.locked()

    def prepare(self) -> None:
        """Packs one window that is new or has changed. For one thread, which never waits for a page here."""
        steps, self._preparing = self._preparing, None
        if steps is None:
            steps, self.is_stale = self._gather({}), False
        if next(steps, False):
            self._preparing = steps

    def timeline(self, first: int = 0) -> Json:
        with self._numbering:
            ready: dict[Hashable, _Ready] = {}
            list(self._gather(ready))
            versions, shown = list(reversed(ready)), self._shown
            known = versions.index(self._versions[-1]) + 1 if self._versions and self._versions[-1] in ready else 0
            has_only_grown = known > 0 and versions[:known] == self._versions[-known:]
            if not has_only_grown or (known < len(self._versions) and len(versions) < MAX_WINDOWS):
                shown, known = History(), 0
                shown.added = self._shown.added
            for entry, packed_gist in (ready[version] for version in versions[known:]):
                shown.add_entry(entry.numbered(shown.added), msgspec.json.decode(zlib.decompress(packed_gist)))
            self._shown, self._versions = shown, versions
            return shown.timeline(first)

    def _gather(self, ready: dict[Hashable, _Ready]) -> Iterator[bool]:
        """Fills `ready`, newest first, while there is room. Two threads at once may repeat work, but spoil none."""
        size = 0
        for version, group in reversed(self._listing()):
            if not (window := self._ready.get(version)):
                if not (report := self._report(group, _FOR_THE_PAGE)):
                    continue
                window = self._ready[version] = _Ready.of(report)
                yield True
            if ready and size + window.size > MAX_BYTES:
                break
            ready[version], size = window, size + window.size
        self._ready, self.size = dict(ready), size

    def _report(self, group: Group, question: Question) -> Json | None:
        with self._lock:
            report = self._history.answer(group, question)
            return report and self._named(report)

    def _listing(self) -> list[tuple[Hashable, Group]]:
        """The page's windows, oldest first, each with a value that changes when its report does."""
        listing: list[tuple[Hashable, Group]] = []
        with self._lock:
            for group in self._history.plan(_FOR_THE_PAGE):
                period = group.periods[0]
                if version := _version(period):
                    # A report also holds the changes since the window before it.
                    listing.append(((version, _version(self._history.previous(period))), group))
        return listing


def _version(period: Period | None) -> tuple[object, ...] | None:
    """Changes when a window closes again, or a roll-up grows. None until a window has closed."""
    if period is None or (period.closed is None and period.level == "windows"):
        return None
    return period.level, *period.span, period.closed or period.signature
