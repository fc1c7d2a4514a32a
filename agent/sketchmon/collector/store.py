"""A collector's snapshots on disk. The files are the only truth, so a crash at any point needs no journal."""

import contextlib
import fcntl
import logging
import os
import shutil
import time
from pathlib import Path

import msgspec

from sketchmon.collector.bucket import LENGTHS_NS, LEVELS, NAME, Bucket, Level, token
from sketchmon.errors import SnapshotError
from sketchmon.fleet.verdicts import NotTaken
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
from sketchmon.snapshots.parts import Holdings, as_runs, precedence
from sketchmon.windows.counts import PARTIAL, Counts
from sketchmon.windows.window import Part, Window

MAX_WARM_WINDOWS = 2  # merged in memory as their snapshots arrive; others are merged from disk when they are needed
MAX_CACHED_PARTS = 100_000

_log = logging.getLogger(__name__)


class Contents:
    """The sources of one bucket that count: those that are whole, and not inside another."""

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
        self.buckets: dict[tuple[Level, int, int], Bucket] = {}
        self.write_failures = 0
        self._contents: dict[Bucket, Contents] = {}  # the least recently used first
        self._warm: dict[Bucket, Window] = {}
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

    def tops(self) -> list[Bucket]:
        return sorted((bucket for bucket in self.buckets.values() if not bucket.parent), key=lambda bucket: bucket.span)

    def neighbour(self, bucket: Bucket, step: int) -> Bucket | None:
        """The one of the same length just before (-1) or after (1)."""
        shift_ns = step * (bucket.end_ns - bucket.start_ns)
        return (
            self.buckets.get((bucket.level, bucket.start_ns + shift_ns, bucket.end_ns + shift_ns)) if shift_ns else None
        )

    def contents(self, bucket: Bucket) -> Contents:
        contents = self._contents.pop(bucket, None)
        if contents is None:
            files = {}
            for path in bucket.sources():
                try:
                    with naming(path):
                        if path.name not in bucket.damaged:
                            files[path.name] = frozenset(snapshot.read_header(read_bytes(path)).parts)
                except SnapshotError as error:
                    self._note_damage(bucket, path.name, error)
            contents = Contents(files)
            cached = sum(len(other.held.holders) + 10 for other in self._contents.values())
            while cached > MAX_CACHED_PARTS:
                cached -= len(self._contents.pop(next(iter(self._contents))).held.holders) + 10
        self._contents[bucket] = contents
        return contents

    def known_as(self, span: tuple[int, int], parts: frozenset[Part]) -> str | None:
        """The result, if nothing in a snapshot is new. Raises NotTaken if it cannot count once."""
        covered: set[Part] = set()
        for level in LENGTHS_NS:
            if (rolled := self.buckets.get((level, *_enclosing(level, span[0])))) and rolled.source_count:
                covered.update(filter(self.contents(rolled).held.holder, parts))
        bucket = self.buckets.get(("windows", *span))
        contents = self.contents(bucket) if bucket else Contents({})
        if all(part in covered or part in contents.held.holders for part in parts):
            return "covered" if covered else "duplicate"
        # A merge may take the place of sources that are wholly inside it, but no sketch can give up a part.
        holders = {holder for part in parts if (holder := contents.held.holder(part))}
        stuck = covered.union(*(contents.files[name] & parts for name in holders if not contents.files[name] <= parts))
        if stuck:
            cause = f"{min(stuck)} is already here inside another merge; send the snapshots that this one was made of"
            raise NotTaken("overlap", cause)
        return None

    def new_counts(self, window: Window) -> Counts:
        """What adding a window would add, which is less than it holds if it takes the place of sources."""
        bucket = self.buckets.get(("windows", window.start_ns, window.end_ns))
        ours = msgspec.to_builtins(window.counts)
        for name in {self.contents(bucket).held.holder(part) for part in window.parts} if bucket else ():
            if bucket and name:
                with contextlib.suppress(SnapshotError):
                    ours = _less(
                        ours, msgspec.to_builtins(snapshot.read_header(read_bytes(bucket.folder / name)).counts)
                    )
        return msgspec.convert(ours, Counts)

    def add(self, window: Window, data: bytes) -> Bucket:
        """Returns once it is on disk, or raises OSError. Ask `known_as` first. The window is the store's from now."""
        bucket, name = self._bucket("windows", window.start_ns, window.end_ns), snapshot_name(window)
        contents = self.contents(bucket)
        try:
            self.write_source(bucket, name, data)
        except OSError:
            self._forget(bucket)
            bucket.count_sources()
            if not bucket.source_count:
                self.remove(bucket)
            raise
        if name in bucket.damaged:
            bucket.damaged.remove(name)
        else:
            bucket.count_source(name)
        bucket.touch(time.time())
        if any(map(contents.held.holder, window.parts)):
            self._contents[bucket] = Contents(contents.files | {name: window.parts})
            self._warm.pop(bucket, None)
            return bucket
        contents.add(name, window.parts)
        if warm := self._warm.pop(bucket, None):
            with contextlib.suppress(SnapshotError):  # `total` will meet it again, and report it
                self._warm[bucket] = warm.merge(window)
        elif len(contents.files) == 1 and len(self._warm) < MAX_WARM_WINDOWS:
            self._warm[bucket] = window
        return bucket

    def write_source(self, bucket: Bucket, name: str, data: bytes) -> None:
        if not bucket.source_count:
            bucket.folder.mkdir(exist_ok=True)
            sync_folder(bucket.folder.parent)
        write_atomically(bucket.folder / name, data)

    def total(self, bucket: Bucket) -> Window | None:
        """All that is in and below a bucket, for the caller to keep. None if all of that is damaged."""
        saved = self._saved(bucket) if bucket.merged_signature == bucket.signature else None
        if saved:
            return saved
        window = self._merge_sources(bucket)
        for child in sorted(bucket.children, key=lambda child: child.span):
            window = joined(window, self.total(child))
        if window is None:
            return None
        window.monitors.compact()
        counts = window.counts + PARTIAL if any(member.damaged for member in bucket.family()) else window.counts
        parts = window.parts if bucket.level == "windows" else as_runs(window.parts)
        window = Window(bucket.start_ns, bucket.end_ns, counts, window.monitors, parts)
        if bucket.source_count > 1 or bucket.level != "windows":
            self.drop_merge(bucket)
            bucket.merged_signature = bucket.signature
            try:
                write_atomically(bucket.merged_path, snapshot.encode(window))
            except (OSError, SnapshotError):  # that costs only time
                bucket.merged_signature = None
                self.write_failures += 1
        return window

    def sources_of(self, bucket: Bucket, sensor: str) -> dict[str, frozenset[Part]]:
        """Those that hold this sensor alone, even if a merge has taken their place."""
        found = {}
        for path in bucket.folder.glob(f"{name_prefix(bucket.start_ns, [sensor])}{'?' * 16}{SUFFIX}"):
            try:
                with naming(path):
                    parts = frozenset(snapshot.read_header(read_bytes(path)).parts)
            except SnapshotError as error:
                self._note_damage(bucket, path.name, error)
                continue
            if {part.sensor for part in parts} == {sensor}:  # names that differ may be spelt alike in a file's
                found[path.name] = parts
        return found

    def read_source(self, bucket: Bucket, name: str) -> Window | None:
        try:
            return read_snapshot(bucket.folder / name)
        except SnapshotError as error:
            self._note_damage(bucket, name, error)
            return None

    def keep_only(self, bucket: Bucket, name: str) -> None:
        """Removes all in and below a bucket but the source that holds the rest."""
        for child in list(bucket.children):
            self.remove(child, with_parents=False)
        for path in bucket.sources():
            if path.name != name:
                path.unlink()
        os.utime(bucket.folder, (bucket.changed, bucket.changed))  # which is how a restart knows its age
        self._forget(bucket)
        bucket.count_sources()

    def remove(self, bucket: Bucket, *, with_parents: bool = True) -> None:
        for child in list(bucket.children):
            self.remove(child, with_parents=False)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(bucket.folder)
        self.drop_merge(bucket)
        bucket.state_path("report").unlink(missing_ok=True)
        bucket.state_path("json").unlink(missing_ok=True)
        self._forget(bucket)
        del self.buckets[bucket.level, *bucket.span]
        if parent := bucket.parent:
            parent.children.remove(bucket)
            if with_parents and not parent.children and not parent.source_count:
                self.remove(parent)

    def drop_merge(self, bucket: Bucket) -> None:
        with contextlib.suppress(OSError):
            bucket.merged_path.unlink()
        bucket.merged_signature = None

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
                    self._recover(self._bucket(level, int(match[1]), int(match[2])))
        sync_folder(self.root)
        for level in LEVELS:
            for path in [*(self.root / ".merged" / level).iterdir(), *(self.root / ".state" / level).iterdir()]:
                match = NAME.match(path.name)
                bucket = self.buckets.get((level, int(match[1]), int(match[2]))) if match else None
                if bucket is None:
                    path.unlink()
                elif path.suffix == SUFFIX:
                    self.drop_merge(bucket)
                    bucket.merged_signature = token(path.name)
        for rolled in [bucket for bucket in self.buckets.values() if bucket.source_count and bucket.children]:
            self._finish_expiry(rolled)
        for top in self.tops():  # only now is it known which are empty
            for bucket in reversed(list(top.family())):
                if not bucket.source_count and not bucket.children:
                    self.remove(bucket, with_parents=False)

    def _recover(self, bucket: Bucket) -> None:
        with contextlib.suppress(FileNotFoundError):
            bucket.touch(bucket.folder.stat().st_mtime)
        for unfinished in bucket.folder.glob(".*.tmp"):
            unfinished.unlink()
        bucket.count_sources()
        bucket.recall(bucket.read_record())

    def _finish_expiry(self, rolled: Bucket) -> None:
        """A crash may have left windows beside the source that took their place."""
        held = self.contents(rolled).held
        for child in reversed(list(rolled.family())[1:]):
            parts = self.contents(child).held.holders
            if not child.children and (parts or not child.source_count) and all(map(held.holder, parts)):
                self.remove(child, with_parents=False)

    def _bucket(self, level: Level, start_ns: int, end_ns: int) -> Bucket:
        if (level, start_ns, end_ns) not in self.buckets:
            spans = ((above, _enclosing(above, start_ns)) for above in LEVELS[LEVELS.index(level) + 1 :])
            parent = next((self._bucket(above, *span) for above, span in spans if end_ns <= span[1]), None)
            bucket = self.buckets[level, start_ns, end_ns] = Bucket(self.root, level, start_ns, end_ns, parent)
            if parent:
                parent.children.add(bucket)
        return self.buckets[level, start_ns, end_ns]

    def _merge_sources(self, bucket: Bucket) -> Window | None:
        while True:
            files, damaged = self.contents(bucket).files, len(bucket.damaged)
            merged = self._warm.pop(bucket, None) or self._earlier_merge(bucket)
            for name, parts in files.items():
                if not (merged and parts <= merged.parts) and (window := self.read_source(bucket, name)):
                    try:
                        merged = merged.merge(window) if merged else window
                    except SnapshotError as error:
                        self._note_damage(bucket, name, SnapshotError(f"{bucket.folder / name}: {error}"))
                        break
            if len(bucket.damaged) == damaged:  # or else the sources inside the damaged one count again
                return merged

    def _earlier_merge(self, bucket: Bucket) -> Window | None:
        """The saved merge of a window, if only whole sources have to be added to it."""
        saved = self._saved(bucket) if bucket.level == "windows" and bucket.merged_signature is not None else None
        if saved is None or saved.quality.partial:  # the damage that made it so may have been mended
            return None
        inside = sum(len(parts) for parts in self.contents(bucket).files.values() if parts <= saved.parts)
        return saved if inside == len(saved.parts) else None

    def _saved(self, bucket: Bucket) -> Window | None:
        try:
            return read_snapshot(bucket.merged_path)
        except SnapshotError as error:
            _log.warning("%s; it is merged anew", error)
            self.drop_merge(bucket)
            return None

    def _note_damage(self, bucket: Bucket, name: str, error: SnapshotError) -> None:
        """The file stays, so that `merge` reports it too, until the same snapshot is sent again or it expires."""
        _log.error("%s; its window is partial", error)
        bucket.damaged.add(name)
        self._forget(bucket)

    def _forget(self, bucket: Bucket) -> None:
        self._contents.pop(bucket, None)
        self._warm.pop(bucket, None)


def joined(ours: Window | None, theirs: Window | None) -> Window | None:
    """Of two windows from different buckets, which share no part. It takes over both, and lists runs."""
    if ours is None or theirs is None:
        return ours or theirs
    ours.monitors.merge(theirs.monitors)
    span = min(ours.start_ns, theirs.start_ns), max(ours.end_ns, theirs.end_ns)
    return Window(*span, ours.counts + theirs.counts, ours.monitors, as_runs(ours.parts | theirs.parts))


def _enclosing(level: Level, time_ns: int) -> tuple[int, int]:
    start_ns = time_ns - time_ns % LENGTHS_NS[level]
    return start_ns, start_ns + LENGTHS_NS[level]


def _less(ours: Json, theirs: Json) -> Json:
    return {
        name: _less(value, theirs[name]) if isinstance(value, dict) else value - theirs[name]
        for name, value in ours.items()
        if not isinstance(value, bool)
    }
