"""Snapshots that wait on disk to be sent."""

import contextlib
import logging
import threading
import time
from pathlib import Path

from sketchmon.errors import SnapshotError
from sketchmon.snapshots.files import SUFFIX, prepare_directory, write_atomically

MAX_FILES, MAX_REFUSED = 20_000, 100
REFUSED = "refused"
_ABANDONED_S = 600  # after which a temporary file cannot be another process's work in progress

_log = logging.getLogger(__name__)


class Spool:
    """First in, first out, for any thread. When it is full, the oldest go."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        prepare_directory(folder)
        self.folder, self._max_bytes = folder, max_bytes
        self.dropped = self.bytes = 0
        self._sizes: dict[str, int] = {}
        self._lock = threading.Lock()
        self._last_number = 0
        self.scan()

    def __len__(self) -> int:
        return len(self._sizes)

    def scan(self) -> None:
        """Finds what an earlier process left."""
        with self._lock:
            sizes = {}
            for path in sorted(self.folder.glob("*")):
                with contextlib.suppress(OSError):
                    if path.suffix == SUFFIX:
                        sizes[path.name] = path.stat().st_size
                    elif path.match(f".*{SUFFIX}.*.tmp") and path.stat().st_mtime < time.time() - _ABANDONED_S:
                        path.unlink()
            self._sizes, self.bytes = sizes, sum(sizes.values())

    def put(self, data: bytes) -> None:
        """Returns once it is on disk, or raises SnapshotError."""
        with self._lock:
            self._last_number = max(self._last_number + 1, time.time_ns())
            name = f"{self._last_number:020}{SUFFIX}"
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                write_atomically(self.folder / name, data)
            except OSError as error:
                raise SnapshotError(f"{self.folder}: cannot spool a snapshot: {error.strerror}") from None
            self._sizes[name] = len(data)
            self.bytes += len(data)
            while len(self._sizes) > 1 and (self.bytes > self._max_bytes or len(self._sizes) > MAX_FILES):
                _log.warning("%s: the spool is full, so its oldest snapshot is dropped", self.folder)
                self._remove(next(iter(self._sizes)))
                self.dropped += 1

    def oldest(self) -> Path | None:
        with self._lock:
            return self.folder / next(iter(self._sizes)) if self._sizes else None

    def remove(self, path: Path) -> None:
        with self._lock:
            self._remove(path.name)

    def set_aside(self, path: Path, reason: str) -> None:
        """Keeps the latest MAX_REFUSED, each beside a file with its reason."""
        refused = self.folder / REFUSED
        with contextlib.suppress(OSError):
            refused.mkdir(exist_ok=True)
            path.replace(refused / path.name).with_suffix(".reason").write_text(f"{reason}\n", errors="replace")
            for old in sorted(refused.glob(f"*{SUFFIX}"))[:-MAX_REFUSED]:
                old.unlink()
                old.with_suffix(".reason").unlink(missing_ok=True)
        self.remove(path)

    def _remove(self, name: str) -> None:
        self.bytes -= self._sizes.pop(name, 0)
        with contextlib.suppress(OSError):  # it is then sent again, and counts once
            (self.folder / name).unlink()
