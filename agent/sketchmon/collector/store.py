"""A collector's snapshots on disk. The files are the only truth, so a crash at any point needs no journal."""

import contextlib
import fcntl
import logging
import os
import shutil
import time
from pathlib import Path

import msgspec

from sketchmon.collector.period import LENGTHS_NS, LEVELS, NAME, Level, Period, token
from sketchmon.errors import SnapshotError
from sketchmon.fleet.protocol import NotTaken
from sketchmon.monitors.monitor import Json
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import (
    SUFFIX,
    name_prefix,
    naming,
    prepare_directory,
    read_bytes,
    read_snapshot,
    snapshot_name,
    sync_folder,
    write_atomically,
)
from sketchmon.snapshots.overlaps import ADVICE, first_overlap
from sketchmon.snapshots.runs import as_runs
from sketchmon.windows.counts import PARTIAL, Counts
from sketchmon.windows.parts import Holdings, precedence
from sketchmon.windows.window import Part, Window

MAX_WARM_WINDOWS = 2  # merged in memory as their snapshots arrive; others are merged from disk when they are needed
MAX_CACHED_PARTS = 100_000

_log = logging.getLogger(__name__)


class Contents:
    """The files of one period that count: those that are whole, and not inside another."""

    def __init__(self, files: dict[str, frozenset[Part]]) -> None:
        self.files: dict[str, frozenset[Part]] = {}
        self.held = Holdings()
        for name in sorted(files, key=lambda name: precedence(files[name])):
            if not any(map(self.held.sharer, files[name])):
                self.add(name, files[name])

    def add(self, name: str, parts: frozenset[Part]) -> None:
        self.files[name] = parts
        self.held.add(parts, name)

    @property
    def sensors(self) -> set[str]:
        return {part.sensor for part in self.held.holders}


class Store:
    """For one thread at a time, and one process."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.periods: dict[tuple[Level, int, int], Period] = {}
        self.write_failures = 0
        self._contents: dict[Period, Contents] = {}  # the least recently used first
        self._warm: dict[Period, Window] = {}
        prepare_directory(root)
        with naming(root):
            self._lock = (root / ".lock").open("ab")
            try:
                self._open()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        self._lock.close()

    def tops(self) -> list[Period]:
        return sorted((period for period in self.periods.values() if not period.parent), key=lambda period: period.span)

    def neighbour(self, period: Period, step: int) -> Period | None:
        """The one of the same length just before (-1) or after (1)."""
        shift_ns = step * (period.end_ns - period.start_ns)
        return (
            self.periods.get((period.level, period.start_ns + shift_ns, period.end_ns + shift_ns)) if shift_ns else None
        )

    def contents(self, period: Period) -> Contents:
        contents = self._contents.pop(period, None)
        if contents is None:
            files = {}
            for path in period.files():
                try:
                    with naming(path):
                        if path.name not in period.damaged:
                            files[path.name] = frozenset(snapshot.read_header(read_bytes(path)).parts)
                except SnapshotError as error:
                    self._note_damage(period, path.name, error)
            contents = Contents(files)
            cached = sum(len(other.held.holders) + 10 for other in self._contents.values())
            while cached > MAX_CACHED_PARTS:
                cached -= len(self._contents.pop(next(iter(self._contents))).held.holders) + 10
        self._contents[period] = contents
        return contents

    def known_as(self, span: tuple[int, int], parts: frozenset[Part]) -> str | None:
        """The result, if nothing in a snapshot is new. Raises NotTaken if it cannot count once."""
        covered: set[Part] = set()
        for level in LENGTHS_NS:
            if (rolled := self.periods.get((level, *_enclosing(level, span[0])))) and rolled.file_count:
                covered.update(filter(self.contents(rolled).held.holder, parts))
        period = self.periods.get(("windows", *span))
        contents = self.contents(period) if period else Contents({})
        if all(part in covered or contents.held.holder(part) for part in parts):
            return "covered" if covered else "duplicate"
        # A merge may take the place of files that are wholly inside it, but no sketch can give up a part.
        offered = Holdings.of(parts)
        sharers = {part: name for part in parts if (name := contents.held.sharer(part))}
        lasting = {name for name in set(sharers.values()) if not all(map(offered.holder, contents.files[name]))}
        stuck = covered | {part for part, name in sharers.items() if name in lasting}
        if stuck:
            cause = f"{min(stuck)} is already here inside another merge; send the snapshots that this one was made of"
            raise NotTaken("overlap", cause)
        return None

    def new_counts(self, window: Window) -> Counts:
        """What adding a window would add, which is less than it holds if it takes the place of files."""
        period = self.periods.get(("windows", window.start_ns, window.end_ns))
        ours = msgspec.to_builtins(window.counts)
        for name in {self.contents(period).held.sharer(part) for part in window.parts} if period else ():
            if period and name:
                with contextlib.suppress(SnapshotError):
                    ours = _less(
                        ours, msgspec.to_builtins(snapshot.read_header(read_bytes(period.folder / name)).counts)
                    )
        return msgspec.convert(ours, Counts)

    def add(self, window: Window, data: bytes) -> Period:
        """Returns once it is on disk, or raises OSError. Ask `known_as` first. The window is the store's from now."""
        period, name = self._period("windows", window.start_ns, window.end_ns), snapshot_name(window)
        contents = self.contents(period)
        try:
            self.write_file(period, name, data)
        except OSError:
            self._forget(period)
            period.count_files()
            if not period.file_count:
                self.remove(period)
            raise
        if name in period.damaged:
            period.damaged.remove(name)
        else:
            period.count_file(name)
        period.touch(time.time())
        if any(map(contents.held.sharer, window.parts)):
            self._contents[period] = Contents(contents.files | {name: window.parts})
            self._warm.pop(period, None)
            return period
        sensors = set(window.sensors)
        known = [part for part in contents.held.holders if part.sensor in sensors]
        if known and not first_overlap(known) and (overlap := first_overlap([*known, *window.parts])):
            _log.warning("%s came twice, with different packets from the same time; %s", overlap[0], ADVICE)
        contents.add(name, window.parts)
        if warm := self._warm.pop(period, None):
            with contextlib.suppress(SnapshotError):  # `total` will meet it again, and report it
                self._warm[period] = warm.merge(window)
        elif len(contents.files) == 1 and len(self._warm) < MAX_WARM_WINDOWS:
            self._warm[period] = window
        return period

    def write_file(self, period: Period, name: str, data: bytes) -> None:
        if not period.file_count:
            period.folder.mkdir(exist_ok=True)
            sync_folder(period.folder.parent)
        write_atomically(period.folder / name, data)

    def total(self, period: Period) -> Window | None:
        """All that is in and below a period, for the caller to keep. None if all of that is damaged."""
        saved = self._saved(period) if period.merged_signature == period.signature else None
        if saved:
            return saved
        window = self._merge_files(period)
        for child in sorted(period.children, key=lambda child: child.span):
            window = joined(window, self.total(child))
        if window is None:
            return None
        window.compact()
        counts = window.counts + PARTIAL if any(member.damaged for member in period.family()) else window.counts
        parts = window.parts if period.level == "windows" else as_runs(window.parts)
        window = window.restated(period.span, counts, parts)
        if period.file_count > 1 or period.level != "windows":
            self.drop_merge(period)
            period.merged_signature = period.signature
            try:
                write_atomically(period.merged_path, snapshot.encode(window))
            except (OSError, SnapshotError):  # that costs only time
                period.merged_signature = None
                self.write_failures += 1
        return window

    def files_of(self, period: Period, sensor: str) -> dict[str, frozenset[Part]]:
        """Those that hold this sensor alone, even if a merge has taken their place."""
        found = {}
        for path in period.folder.glob(f"{name_prefix(period.start_ns, [sensor])}{'?' * 16}{SUFFIX}"):
            try:
                with naming(path):
                    parts = frozenset(snapshot.read_header(read_bytes(path)).parts)
            except SnapshotError as error:
                self._note_damage(period, path.name, error)
                continue
            if {part.sensor for part in parts} == {sensor}:  # names that differ may be spelt alike in a file's
                found[path.name] = parts
        return found

    def read_file(self, period: Period, name: str) -> Window | None:
        try:
            return read_snapshot(period.folder / name)
        except SnapshotError as error:
            self._note_damage(period, name, error)
            return None

    def keep_only(self, period: Period, name: str) -> None:
        """Removes all in and below a period but the file that holds the rest."""
        for child in list(period.children):
            self.remove(child, with_parents=False)
        for path in period.files():
            if path.name != name:
                path.unlink()
        os.utime(period.folder, (period.changed, period.changed))  # which is how a restart knows its age
        self._forget(period)
        period.count_files()

    def remove(self, period: Period, *, with_parents: bool = True) -> None:
        for child in list(period.children):
            self.remove(child, with_parents=False)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(period.folder)
        self.drop_merge(period)
        period.state_path("report").unlink(missing_ok=True)
        period.state_path("json").unlink(missing_ok=True)
        self._forget(period)
        del self.periods[period.level, *period.span]
        if parent := period.parent:
            parent.children.remove(period)
            if with_parents and not parent.children and not parent.file_count:
                self.remove(parent)

    def drop_merge(self, period: Period) -> None:
        with contextlib.suppress(OSError):
            period.merged_path.unlink()
        period.merged_signature = None

    def _open(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SnapshotError("another collector is using this store") from None
        for level in LEVELS:
            for area in ("", ".merged", ".state"):
                (self.root / area / level).mkdir(parents=True, exist_ok=True)
            for folder in (self.root / level).iterdir():
                if (match := NAME.fullmatch(folder.name)) and int(match[1]) <= int(match[2]) <= snapshot.MAX_TIME_NS:
                    self._recover(self._period(level, int(match[1]), int(match[2])))
        sync_folder(self.root)
        for level in LEVELS:
            for path in [*(self.root / ".merged" / level).iterdir(), *(self.root / ".state" / level).iterdir()]:
                match = NAME.match(path.name)
                period = self.periods.get((level, int(match[1]), int(match[2]))) if match else None
                if period is None:
                    path.unlink()
                elif path.suffix == SUFFIX:
                    self.drop_merge(period)
                    period.merged_signature = token(path.name)
        for rolled in [period for period in self.periods.values() if period.file_count and period.children]:
            self._finish_expiry(rolled)
        for top in self.tops():  # only now is it known which are empty
            for period in reversed(list(top.family())):
                if not period.file_count and not period.children:
                    self.remove(period, with_parents=False)

    def _recover(self, period: Period) -> None:
        with contextlib.suppress(FileNotFoundError):
            period.touch(period.folder.stat().st_mtime)
        for unfinished in period.folder.glob(".*.tmp"):
            unfinished.unlink()
        period.count_files()
        period.recall(period.read_record())

    def _finish_expiry(self, rolled: Period) -> None:
        """A crash may have left windows beside the file that took their place."""
        held = self.contents(rolled).held
        for child in reversed(list(rolled.family())[1:]):
            parts = self.contents(child).held.holders
            if not child.children and (parts or not child.file_count) and all(map(held.holder, parts)):
                self.remove(child, with_parents=False)

    def _period(self, level: Level, start_ns: int, end_ns: int) -> Period:
        if (level, start_ns, end_ns) not in self.periods:
            spans = ((above, _enclosing(above, start_ns)) for above in LEVELS[LEVELS.index(level) + 1 :])
            parent = next((self._period(above, *span) for above, span in spans if end_ns <= span[1]), None)
            period = self.periods[level, start_ns, end_ns] = Period(self.root, level, start_ns, end_ns, parent)
            if parent:
                parent.children.add(period)
        return self.periods[level, start_ns, end_ns]

    def _merge_files(self, period: Period) -> Window | None:
        while True:
            files, damaged = self.contents(period).files, len(period.damaged)
            merged = self._warm.pop(period, None) or self._earlier_merge(period)
            for name, parts in files.items():
                if not (merged and parts <= merged.parts) and (window := self.read_file(period, name)):
                    try:
                        merged = merged.merge(window) if merged else window
                    except SnapshotError as error:
                        self._note_damage(period, name, SnapshotError(f"{period.folder / name}: {error}"))
                        break
            if len(period.damaged) == damaged:  # or else the files inside the damaged one count again
                return merged

    def _earlier_merge(self, period: Period) -> Window | None:
        """The saved merge of a window, if only whole files have to be added to it."""
        saved = self._saved(period) if period.level == "windows" and period.merged_signature is not None else None
        if saved is None or saved.quality.partial:  # the damage that made it so may have been mended
            return None
        inside = sum(len(parts) for parts in self.contents(period).files.values() if parts <= saved.parts)
        return saved if inside == len(saved.parts) else None

    def _saved(self, period: Period) -> Window | None:
        try:
            return read_snapshot(period.merged_path)
        except SnapshotError as error:
            _log.warning("%s; it is merged anew", error)
            self.drop_merge(period)
            return None

    def _note_damage(self, period: Period, name: str, error: SnapshotError) -> None:
        """The file stays, so that `merge` reports it too, until the same snapshot is sent again or it expires."""
        _log.error("%s; its window is partial", error)
        period.damaged.add(name)
        self._forget(period)

    def _forget(self, period: Period) -> None:
        self._contents.pop(period, None)
        self._warm.pop(period, None)


def joined(ours: Window | None, theirs: Window | None) -> Window | None:
    """Of two windows from different periods, which share no part. It takes over both, and lists runs."""
    if ours is None or theirs is None:
        return ours or theirs
    ours.add_traffic(theirs)
    span = min(ours.start_ns, theirs.start_ns), max(ours.end_ns, theirs.end_ns)
    return ours.restated(span, parts=as_runs(ours.parts | theirs.parts))


def _enclosing(level: Level, time_ns: int) -> tuple[int, int]:
    start_ns = time_ns - time_ns % LENGTHS_NS[level]
    return start_ns, start_ns + LENGTHS_NS[level]


def _less(ours: Json, theirs: Json) -> Json:
    return {
        name: _less(value, theirs[name]) if isinstance(value, dict) else value - theirs[name]
        for name, value in ours.items()
        if not isinstance(value, bool)
    }
