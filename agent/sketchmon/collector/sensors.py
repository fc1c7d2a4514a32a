"""The sensors that a collector has heard from, and those that it expects."""

import contextlib
import logging
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import msgspec

from sketchmon.config.fleet import CollectorSettings
from sketchmon.config.window import SECOND_NS, nanoseconds
from sketchmon.fleet.protocol import NotTaken
from sketchmon.metrics.metrics import Metric, Sample
from sketchmon.snapshots.files import write_atomically
from sketchmon.windows.window import Part

SENSORS = Metric("sketchmon_collector_sensors", "Sensors that are listed, or were heard from lately.")
SILENCE = Metric("sketchmon_collector_sensor_silence_seconds", "Time since a snapshot of the sensor last came.")
SKEW = Metric("sketchmon_collector_sensor_clock_skew_seconds", "How far the sensor's clock is ahead of this one.")
MISMATCH = Metric("sketchmon_collector_sensor_mismatch", "1 if the sensor's last snapshot had other settings.")

_log = logging.getLogger(__name__)


class _Sensor(msgspec.Struct):
    heard: float
    span_ns: tuple[int, int] | None = None  # from its first window to its last
    skew: float = 0.0
    mismatch: bool = False
    length_ns: int = 0  # of its latest whole window
    stretch_ns: tuple[int, int] = (0, 0)  # that its windows have covered since they took that length
    has_two_lengths: bool = False


class Sensors:
    """One thread at a time changes it; any may read `samples`."""

    def __init__(self, settings: CollectorSettings, path: Path) -> None:
        self._settings, self._path = settings, path
        self.listed = frozenset(settings.sensors)
        self._known: dict[str, _Sensor] = {}
        self._is_saved = True
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):  # they are then learnt again
            self._known = msgspec.json.decode(path.read_bytes(), type=dict[str, _Sensor])
        for name in self.listed:
            self._known.setdefault(name, _Sensor(time.time()))

    def admit(self, names: Collection[str]) -> None:
        if len(self._known) + sum(name not in self._known for name in names) > self._settings.max_sensors:
            limit = f"fleet.collector.max_sensors, which is {self._settings.max_sensors}"
            if any(name not in self._known for name in names):
                raise NotTaken("over_limit", f"another sensor would be over {limit}")

    def hear(self, names: Collection[str], start_ns: int, skew: float | None, *, mismatch: bool) -> None:
        """Without the sender's word on its clock, only a window from the future shows a skew."""
        now = time.time()
        for name in names:
            sensor = self._known.setdefault(name, _Sensor(now))
            sensor.heard, sensor.mismatch = now, mismatch
            sensor.skew = max(0.0, start_ns / SECOND_NS - now) if skew is None else skew
        self._is_saved = False

    def count_on(self, names: Collection[str], span_ns: tuple[int, int]) -> None:
        for name in names:
            sensor = self._known.setdefault(name, _Sensor(time.time()))
            first_ns, last_ns = sensor.span_ns or span_ns
            sensor.span_ns = min(first_ns, span_ns[0]), max(last_ns, span_ns[1])
        self._is_saved = False

    def check_length(self, part: Part) -> None:
        """Warns, once for each sensor, of a capture that seems to have been sent again in another window length."""
        sensor, length_ns = self._known[part.sensor], part.end_ns - part.start_ns
        if not part.is_whole:
            return
        first_ns, last_ns = sensor.stretch_ns
        if length_ns != sensor.length_ns:
            if part.start_ns < last_ns and first_ns < part.end_ns and not sensor.has_two_lengths:
                sensor.has_two_lengths = True
                advice = "if the traffic is the same, it counts twice"
                _log.warning("%s overlaps its sensor's windows of %ds; %s", part, sensor.length_ns // SECOND_NS, advice)
            first_ns, last_ns = part.start_ns, part.end_ns
        sensor.length_ns, sensor.stretch_ns = length_ns, (min(first_ns, part.start_ns), max(last_ns, part.end_ns))
        self._is_saved = False

    def expected(self, start_ns: int) -> frozenset[str]:
        """Those that are listed; without a list, those that had begun by then and had not been silent for too long."""
        patience_ns = nanoseconds(self._settings.forget_after)
        return self.listed or frozenset(
            name
            for name, sensor in self._known.items()
            if sensor.span_ns and sensor.span_ns[0] <= start_ns < sensor.span_ns[1] + patience_ns
        )

    def forget_silent(self) -> None:
        oldest = time.time() - self._settings.forget_after
        kept = {name: sensor for name, sensor in self._known.items() if name in self.listed or sensor.heard > oldest}
        self._is_saved &= len(kept) == len(self._known)
        self._known = kept

    def save(self) -> None:
        if not self._is_saved:
            write_atomically(self._path, msgspec.json.encode(self._known))
            self._is_saved = True

    def samples(self) -> Iterator[Sample]:
        known, now = self._known.copy(), time.time()
        yield SENSORS(len(known))
        for name, sensor in known.items():
            yield SILENCE(max(0.0, now - sensor.heard), sensor=name)
            yield SKEW(sensor.skew, sensor=name)
            yield MISMATCH(sensor.mismatch, sensor=name)
