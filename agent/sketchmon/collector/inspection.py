"""Checks what a collector is sent, the cheap things first."""

import contextlib

from sketchmon.collector.store import Store
from sketchmon.config import Config
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.fleet.protocol import NotTaken
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import read_bytes
from sketchmon.snapshots.parts import RUN_ID
from sketchmon.windows.window import Window

MAX_HEADER_BYTES = 8 << 20
_UNLIMITED = snapshot.Limits(2**40, 2**40, 2**40)


class Inspector:
    """Each check raises NotTaken."""

    def __init__(self, config: Config) -> None:
        self.settings = SketchSettings.of(config)
        memory = sum(sketch.memory_bytes for sketch in MonitorSet(self.settings).sketches.values())
        limits = config.fleet.collector
        self._limits = snapshot.Limits(limits.max_body_size, MAX_HEADER_BYTES, limits.max_expanded_size, 2 * memory)

    def header(self, data: bytes) -> snapshot.Header:
        result = "corrupt"
        try:
            if snapshot.stored_length(data, _UNLIMITED) == len(data):
                result = "too_large"
                snapshot.stored_length(data, self._limits)
                result = "corrupt"
            header = snapshot.read_header(data, self._limits)
        except SnapshotError as error:
            raise NotTaken(result, str(error)) from None
        span = header.start_ns, header.end_ns
        # Parts are looked for in their own window, so one that came inside a longer window could count twice.
        if any((part.start_ns, part.end_ns) != span or part.id == RUN_ID for part in header.parts):
            raise NotTaken("not_one_window", "it joins windows over time; send the snapshots that it was made of")
        return header

    def mismatch(self, header: snapshot.Header) -> str | None:
        try:
            header.sketch_settings().check_same(self.settings)
        except SnapshotError as error:
            return f"it cannot be merged with this collector's windows: {error}"
        return None

    def window(self, data: bytes) -> Window:
        try:
            return snapshot.decode(data, self._limits)
        except (SnapshotError, ConfigError) as error:
            raise NotTaken("corrupt", str(error)) from None

    def check_store(self, store: Store) -> None:
        """Raises ConfigError if it was filled under other settings."""
        for path in (path for period in store.periods.values() for path in period.files()):
            with contextlib.suppress(OSError, SnapshotError):
                if cause := self.mismatch(snapshot.read_header(read_bytes(path))):
                    raise ConfigError(f"{path}: {cause}; use another store for other settings")
                return
