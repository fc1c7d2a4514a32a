"""Sends an agent's windows, or a collector's merges, through a spool."""

import logging
import os
import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from sketchmon.config import Config
from sketchmon.config.fleet import FleetSettings
from sketchmon.errors import SnapshotError
from sketchmon.fleet.protocol import NotTaken
from sketchmon.fleet.spool import Spool
from sketchmon.fleet.transport import open_transport
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.net.backoff import Backoff
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import check_directory, read_bytes
from sketchmon.windows.window import Window

_RESCAN_S, _CLOSE_S = 30.0, 1.0

SPOOLED = Metric("sketchmon_spool_snapshots", "Snapshots that wait to be sent.")
SPOOLED_BYTES = Metric("sketchmon_spool_bytes", "Bytes of the snapshots that wait to be sent.")
SENT = Metric("sketchmon_spool_sent_total", "Snapshots that a collector or a broker took.")
FAILURES = Metric("sketchmon_spool_failures_total", "Attempts to send that failed, and will be repeated.")
LOST = Metric("sketchmon_spool_lost_total", "Snapshots that will not be sent: overflow, refused or unwritable.")

_log = logging.getLogger(__name__)


class Sender:
    """Sends to `fleet.url` from its creation until `close`, oldest first, beginning with what an earlier run left."""

    def __init__(self, config: Config, split: Callable[[snapshot.Header], bool] | None = None) -> None:
        """A collector gives `split`, which spools the pieces of a merge that was refused and says whether it could."""
        settings = config.fleet
        self._send = open_transport(settings, tell_clock=split is None)
        self.spool = Spool(_spool_folder(settings), settings.spool_size)
        self._split = split
        self._sent = self._failures = self._refused = self._unwritable = 0
        self._failure: str | None = None
        self._changed = threading.Condition()
        self._closing = self._hurry = False
        self._thread = threading.Thread(target=self._work, name="sketchmon-sender", daemon=True)
        self._thread.start()

    @staticmethod
    def check(config: Config) -> None:
        """Raises what making one would, but creates and starts nothing."""
        open_transport(config.fleet)
        check_directory(_spool_folder(config.fleet))

    def put(self, window: Window) -> None:
        """Returns once the window is in the spool, or raises SnapshotError."""
        try:
            self.put_bytes(snapshot.encode(window))
        except SnapshotError:
            self._unwritable += 1
            raise

    def put_bytes(self, data: bytes) -> None:
        self.spool.put(data)
        with self._changed:
            self._changed.notify_all()

    def samples(self) -> Iterator[Sample]:
        yield SPOOLED(len(self.spool))
        yield SPOOLED_BYTES(self.spool.bytes)
        yield SENT(self._sent)
        yield FAILURES(self._failures)
        yield LOST(self.spool.dropped, reason="overflow")
        yield LOST(self._refused, reason="refused")
        yield LOST(self._unwritable, reason="unwritable")

    def drain(self, timeout: float) -> bool:
        """Try again at once, and wait for the spool to empty. Returns whether it did."""
        with self._changed:
            self._hurry = True
            self._changed.notify_all()
            return self._changed.wait_for(lambda: not len(self.spool), timeout)

    def flush(self, patience: float) -> bool:
        """As `drain`, for as long as each `patience` brings progress. It logs what is left."""
        waiting = len(self.spool)
        while not self.drain(patience):
            if len(self.spool) >= waiting:
                _log.warning("fleet: %d snapshots stay in %s, for the next run", len(self.spool), self.spool.folder)
                return False
            waiting = len(self.spool)
        return True

    def close(self) -> None:
        """What has not been sent stays in the spool."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(_CLOSE_S)

    def _work(self) -> None:
        backoff = Backoff(jitter=True)
        while not self._closing:
            self._hurry = False
            path = self.spool.oldest()
            failure = self._attempt(path) if path else None
            if failure != self._failure:  # an outage takes two lines of the log, however long it is
                _log.log(logging.WARNING if failure else logging.INFO, "fleet: %s", failure or "sending again")
            self._failure = failure
            with self._changed:
                self._changed.notify_all()
                if failure:
                    self._failures += 1
                    self._changed.wait_for(lambda: self._closing or self._hurry, backoff.next_delay())
                elif not self._changed.wait_for(lambda: self._closing or len(self.spool), _RESCAN_S):
                    self.spool.scan()
            if not failure:
                backoff.reset()

    def _attempt(self, path: Path) -> str | None:
        """Returns why it must be tried again, if it must."""
        try:
            data = read_bytes(path)
            header = snapshot.read_header(data)
        except FileNotFoundError:  # dropped meanwhile, or sent by another process
            self.spool.remove(path)
            return None
        except SnapshotError as error:
            self._set_aside(path, str(error))
            return None
        except OSError as error:
            return f"{path}: {error.strerror}"
        try:
            self._send(data)
            self._sent += 1
        except NotTaken as refusal:
            if not refusal.is_final:
                return str(refusal)
            try:
                if not (refusal.result == "overlap" and self._split and self._split(header)):
                    self._set_aside(path, str(refusal))
            except SnapshotError as error:
                return str(error)
        self.spool.remove(path)
        return None

    def _set_aside(self, path: Path, reason: str) -> None:
        _log.error("fleet: %s is set aside: %s", path, reason)
        self._refused += 1
        self.spool.set_aside(path, reason)


def _spool_folder(settings: FleetSettings) -> Path:
    """By default each destination has its own, so that no snapshot goes where it was not meant to."""
    if settings.spool:
        return Path(settings.spool)
    name = re.sub(r"[^A-Za-z0-9.-]", "_", (settings.url or "").partition("://")[2])[:200]
    if state := os.environ.get("STATE_DIRECTORY"):  # from systemd
        return Path(state.split(":")[0], "spool", name)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "sketchmon", "spool", name)
