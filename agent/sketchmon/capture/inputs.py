"""The bytes of a file, a pipe or a file object, as they arrive."""

import io
import os
import select
import stat
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from sketchmon.capture.faults import DamageError
from sketchmon.errors import CaptureError

Source: TypeAlias = str | os.PathLike[str] | IO[bytes] | io.IOBase

PATIENCE_SECONDS = 0.05  # how long what a pipe has delivered may wait for more to fill a batch
_PIPE_BYTES = 1 << 20  # the most that Linux allows without privilege


class Input:
    """One source, opened for reading. Raises CaptureError if it cannot be.

    `size` is None for a pipe. A file object that the caller gave is not closed, since it is the caller's.
    """

    def __init__(self, source: Source) -> None:
        self.name = display_name(source)
        self.bytes_read = 0
        self._owned = isinstance(source, str | os.PathLike) and source != "-"
        self.path = os.fspath(source) if isinstance(source, str | os.PathLike) and self._owned else None
        self._file = self._open(source)
        self._descriptor = _descriptor(self._file)
        self.size = self._size()
        self.can_reopen = self._owned and self.size is not None
        self._deadline: float | None = None
        if self.size is None and self._descriptor is not None:
            _widen_pipe(self._descriptor)

    def read_into(self, room: memoryview) -> int | None:
        """Reads once, and returns the number of bytes; 0 is the end. A failure raises DamageError.

        None means that a pipe has been slow to deliver more. Pass on what has come, since the next call blocks.
        """
        try:
            if self.size is None and self._is_slow():
                return None
            count = self._read_into(room)
        except EOFError as error:  # from a file object that decompresses
            raise DamageError(str(error), corrupt=False) from error
        except OSError as error:
            raise DamageError(f"reading failed: {error.strerror or error}") from error
        self.bytes_read += count
        if self._deadline is None:
            self._deadline = time.monotonic() + PATIENCE_SECONDS
        return count

    def seek(self, offset: int) -> None:
        self._file.seek(offset)

    def close(self) -> None:
        if self._owned:
            self._file.close()

    def _open(self, source: Source) -> Any:
        if source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise CaptureError(f"{self.name}: no capture is piped in")
            # A thread that waits in the buffered reader holds its lock, and Python aborts if it exits meanwhile.
            return getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
        if isinstance(source, io.TextIOBase):
            raise CaptureError(f"{self.name}: opened as text; open it with mode 'rb'")
        if not isinstance(source, str | os.PathLike):
            return source
        try:
            return Path(source).open("rb", buffering=0)
        except OSError as error:
            raise CaptureError(f"{self.name}: {error.strerror}") from error
        except ValueError as error:
            raise CaptureError(f"{self.name}: {error}") from error

    def _size(self) -> int | None:
        if isinstance(self._file, io.BytesIO):
            return self._file.getbuffer().nbytes - self._file.tell()
        if self._descriptor is None or not stat.S_ISREG((status := os.fstat(self._descriptor)).st_mode):
            return None
        return status.st_size - int(self._file.tell())

    def _is_slow(self) -> bool:
        if self._deadline is None:
            return False
        patience = self._deadline - time.monotonic()
        if patience > 0 and self._wait(patience):
            return False
        self._deadline = None
        return True

    def _wait(self, seconds: float | None) -> bool:
        """Whether data is known to be ready within this time."""
        if self._descriptor is None:
            return False
        poller = select.poll()
        poller.register(self._descriptor, select.POLLIN)
        return bool(poller.poll(None if seconds is None else seconds * 1000))

    def _read_into(self, room: memoryview) -> int:
        if self.size is not None:
            return int(self._file.readinto(room))
        count = self._read_some(room)
        if not count and self._descriptor is not None and not os.get_blocking(self._descriptor):
            self._wait(None)  # an empty non-blocking pipe looks like its end
            count = self._read_some(room)
        return count

    def _read_some(self, room: memoryview) -> int:
        """Takes what has arrived, without waiting for the room to fill."""
        if isinstance(self._file, io.FileIO):
            return self._file.readinto(room) or 0
        data = getattr(self._file, "read1", self._file.read)(len(room)) or b""
        room[: len(data)] = data
        return len(data)


def display_name(source: Source) -> str:
    """What messages call a source. It is always printable."""
    if source == "-":
        return "standard input"
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    if not isinstance(name, str):
        return "file object"
    return name if name and name.isprintable() else repr(name)


def _descriptor(file: object) -> int | None:
    """The descriptor that yields this object's bytes. That of a wrapper such as GzipFile yields others."""
    raw = getattr(file, "raw", file)
    return raw.fileno() if isinstance(raw, io.FileIO) else None


def _widen_pipe(descriptor: int) -> None:
    """Lets the writer get further ahead. With Linux's 64 KiB, the two ends would spend their time waking each other."""
    import fcntl

    with suppress(AttributeError, OSError):  # another system, a socket, or a user at the limit for pipes
        if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < _PIPE_BYTES:
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
