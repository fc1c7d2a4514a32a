"""The page as one file, of bounded size however many windows it is given."""

import base64
import os
import secrets
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import msgspec

from sketchmon.errors import ConfigError, SketchmonError
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.registry import report_fields
from sketchmon.reports.lists import changed_lists
from sketchmon.reports.shortfalls import shortfalls
from sketchmon.web.history import NAMED_SENSORS, Entry, Episodes, SensorNames
from sketchmon.web.page import page_html

MAX_FILE_BYTES = 4_900_000
MAX_WINDOWS, MAX_KEPT_BYTES = 2048, 32 << 20
MAX_TOP = 100
CHUNK_WINDOWS = 8  # compressed together, and unpacked by the page only when one of them is chosen
_SHORTER_LISTS = (50, 20, 10, 7, 5, 4, 3, 2, 1, 0)
_SAMPLED_CHUNKS = 12
_NAMED_INPUTS = 3


class _Group(NamedTuple):
    """Neighbouring windows, of which only the most notable is kept."""

    entry: Entry
    rank: tuple[bool, bool, int]  # whether an alert began, whether one was firing, and its packets
    first: int
    start: str
    end: str
    incomplete: int

    def joined(self, later: "_Group") -> "_Group":
        kept = later if later.rank > self.rank else self
        return _Group(kept.entry, kept.rank, self.first, self.start, later.end, self.incomplete + later.incomplete)


class ReportFile:
    """The file appears, or replaces another, only when it is whole."""

    def __init__(self, path: str, inputs: Sequence[str], top: int) -> None:
        self.top = min(top, MAX_TOP)
        self._path, self._inputs = Path(path), inputs
        self._groups: list[_Group] = []
        self._count, self._size, self._stride = 0, 0, 1
        self._episodes, self._sensors = Episodes(), SensorNames()
        if self._path.suffix.lower() not in (".html", ".htm"):  # or `--report *.pcap` would overwrite a capture
            raise ConfigError(f"--report: the name must end in .html, which {path!r} does not")
        if self._path.is_dir():
            raise SketchmonError(f"{path}: Is a directory")
        self._draft = self._path.with_name(f".sketchmon-{secrets.token_hex(8)}.tmp")
        with self._file_errors():
            self._draft.touch(exist_ok=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draft.unlink(missing_ok=True)

    def add(self, report: Json) -> None:
        self._episodes.add(self._count, report)
        self._sensors.add(report)
        began = any(alert["state"] == "firing" for alert in report["alerts"])
        rank = began, bool(report["active_alerts"]), report["packets"]
        entry = Entry.of(self._count, report | {"alerts": [], "active_alerts": []})
        self._append(_Group(entry, rank, self._count, report["start"], report["end"], int(bool(shortfalls(report)))))
        self._count += 1
        while len(self._groups) > MAX_WINDOWS or (self._size > MAX_KEPT_BYTES and self._groups[1:]):
            self._thin()

    def write(self) -> list[str]:
        """Returns what had to be left out, which the page says too."""
        while (page := self._fitting_page()) is None:
            self._thin()
        with self._file_errors():
            self._draft.write_bytes(page[0])
            self._draft.replace(self._path)
        return page[1]

    def _append(self, group: _Group) -> None:
        if group.first % self._stride:
            earlier = self._groups.pop()
            self._size -= earlier.entry.size
            group = earlier.joined(group)
        self._groups.append(group)
        self._size += group.entry.size

    def _thin(self) -> None:
        groups, self._groups, self._size = self._groups, [], 0
        self._stride *= 2
        for group in groups:
            self._append(group)

    def _fitting_page(self) -> tuple[bytes, list[str]] | None:
        """Shortens the lists of quiet windows down to one key before those of windows where an alert began."""
        chunks = [self._groups[at : at + CHUNK_WINDOWS] for at in range(0, len(self._groups), CHUNK_WINDOWS)]
        sample = chunks[:: max(len(chunks) // _SAMPLED_CHUNKS, 1)]
        tops = [self.top, *(top for top in _SHORTER_LISTS if top < self.top)]
        plans = [(top, self.top) for top in tops if top >= min(1, self.top)]
        plans += [(min(top, 1), top) for top in tops[1:]]
        for plan in plans:
            is_last = plan == plans[-1]
            sampled = sum(len(_pack(chunk, *plan)) for chunk in sample)  # spares packing everything for each plan
            if sampled * len(chunks) > MAX_FILE_BYTES * len(sample) and not is_last:
                continue
            notes = list(self._notes(*plan))
            html = page_html(self._data(notes) | {"chunks": [_pack(chunk, *plan) for chunk in chunks]})
            if len(html) <= MAX_FILE_BYTES or (is_last and len(self._groups) <= 1):
                return html, notes
        return None

    def _notes(self, quiet_top: int, alerted_top: int) -> Iterator[str]:
        if self._stride > 1:
            yield (
                f"of {self._count:,} windows, one in {self._stride:,} is shown: one with an alert, or else the one with"
                " the most packets; a longer --window leaves none out"
            )
        if quiet_top < self.top:
            longer = f", or {alerted_top} where an alert began" if alerted_top > quiet_top else ""
            yield f"to stay under 5 MB, lists are cut to their first {quiet_top}{longer}"

    def _data(self, notes: list[str]) -> Json:
        names = [os.fsencode(Path(name).name or name).decode(errors="replace") for name in self._inputs[:_NAMED_INPUTS]]
        more = len(self._inputs) - len(names)
        timeline = {
            "title": ", ".join(names) + (f" and {more:,} more" if more else ""),
            "notes": notes,
            "sensors": self._sensors.names,
            "windows": [msgspec.Raw(group.entry.outline) for group in self._groups],
            "groups": [group[2:] for group in self._groups] if self._stride > 1 else None,
            "count": self._count,
            "alerts": self._episodes.since(0),
            "alerts_omitted": self._episodes.omitted,
        }
        return {"timeline": _compressed(timeline), "chunk_windows": CHUNK_WINDOWS}

    @contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SketchmonError(f"{self._path}: {error.strerror or error}") from None


def _pack(groups: list[_Group], quiet_top: int, alerted_top: int) -> str:
    return _compressed([_details(each.entry.report(), alerted_top if each.rank[0] else quiet_top) for each in groups])


def _details(report: Json, top: int) -> Json:
    figures = [field.name for field in report_fields() if field.heading and field.holds != "keys"]
    kept = {
        name: report[name]
        for name in ("quality", "protocols", "missing_sensors", "unanswered", "directions", *figures)
        if name in report
    }
    sensors = {"sensors": report["sensors"][:NAMED_SENSORS], "sensor_count": len(report["sensors"])}
    return kept | sensors | changed_lists(report, lambda keys: [_row(figure) for figure in keys[:top]])


def _row(figure: Json) -> list[object]:
    """The key and value, then any distances to the bounds, which repeat more than the bounds do, and any names."""
    value = figure["value"]
    rest = [value - figure["lower"], figure["upper"] - value, figure.get("names")]
    while rest and not rest[-1]:
        rest.pop()
    return [figure["key"], value, *rest]


def _compressed(value: object) -> str:
    return base64.b64encode(zlib.compress(msgspec.json.encode(value))).decode()
