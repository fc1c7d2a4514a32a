"""Deletes the files that an agent wrote long ago, and never any other."""

import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sketchmon.config.outputs import SnapshotSettings
from sketchmon.errors import SnapshotError
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import read_bytes

STALE_TEMPORARY_S = 3600


class StoredFile(NamedTuple):
    modified: float
    path: Path
    size: int


def newest_first(directory: str | Path, pattern: str) -> list[StoredFile]:
    """The plain files directly in a folder whose whole names match. Links are left out."""
    found = []
    with suppress(FileNotFoundError), os.scandir(directory) as entries:
        for entry in entries:
            if re.fullmatch(pattern, entry.name) and entry.is_file(follow_symlinks=False):
                with suppress(FileNotFoundError):
                    status = entry.stat(follow_symlinks=False)
                    found.append(StoredFile(status.st_mtime, Path(entry.path), status.st_size))
    return sorted(found, reverse=True)


def prune_snapshots(settings: SnapshotSettings, sensor: str, example_name: str) -> int:
    """Deletes this sensor's oldest, but never its newest, and returns how many. The example is one of its names."""
    label = example_name.partition("-")[2].rpartition("-")[0]
    name = rf"[0-9]{{8}}T[0-9]{{6}}Z-{re.escape(label)}-[0-9a-f]{{16}}\.snapshot"
    directory, now = settings.directory or "", time.time()
    deleted = total = 0
    try:
        for file in newest_first(directory, rf"\.{name}\.[0-9a-f]{{8}}\.tmp"):
            if now - file.modified > STALE_TEMPORARY_S:
                file.path.unlink(missing_ok=True)
        for rank, file in enumerate(newest_first(directory, name)):
            total += file.size
            too_old = settings.max_age is not None and now - file.modified > settings.max_age
            too_much = settings.max_size is not None and total > settings.max_size
            if rank and (too_old or too_much) and _is_one_window_of(sensor, file.path):
                file.path.unlink(missing_ok=True)
                deleted += 1
    except OSError as error:
        raise SnapshotError(f"{error.filename}: cannot delete old snapshots: {error.strerror}") from None
    return deleted


def _is_one_window_of(sensor: str, path: Path) -> bool:
    """A name does not tell: sensors' names are shortened in it, and a merge of one sensor's windows looks the same."""
    try:
        return [part.sensor for part in snapshot.read_header(read_bytes(path)).parts] == [sensor]
    except (OSError, SnapshotError):
        return False
