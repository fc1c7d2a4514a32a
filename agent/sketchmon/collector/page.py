"""The web page's history at a collector, which follows the store, since windows there change and come in any order."""

import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import msgspec

from sketchmon.monitors.monitor import Json
from sketchmon.web.history import MAX_BYTES, MAX_WINDOWS, Entry, History, gist

# For each of the last windows, oldest first: a value that changes when its report does, and what makes that report.
Listing = list[tuple[Hashable, Callable[[], Json | None]]]


class _Ready(NamedTuple):
    entry: Entry
    packed_gist: bytes

    @classmethod
    def of(cls, report: Json) -> "_Ready":
        return cls(Entry.of(0, report), zlib.compress(msgspec.json.encode(gist(report))))

    @property
    def size(self) -> int:
        return self.entry.size + len(self.packed_gist)


class PageHistory(History):
    """Windows are packed once, and numbered when a page asks. No number is used again, so a page drops stale ones."""

    def __init__(self, listing: Callable[[int], Listing]) -> None:
        super().__init__()
        self.is_stale = True  # whether the store may have changed since it was last listed
        self._listing, self._shown = listing, History()
        self._ready: dict[Hashable, _Ready] = {}
        self._versions: list[Hashable] = []  # of the windows that are shown
        self._preparing: Iterator[bool] | None = None
        self._numbering = threading.Lock()

    def __len__(self) -> int:
        return len(self._ready)

    def add(self, report: Json) -> None:
        self.added += 1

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
        for version, make_report in reversed(self._listing(MAX_WINDOWS)):
            if not (window := self._ready.get(version)):
                if not (report := make_report()):
                    continue
                window = self._ready[version] = _Ready.of(report)
                yield True
            if ready and size + window.size > MAX_BYTES:
                break
            ready[version], size = window, size + window.size
        self._ready, self.size = dict(ready), size
