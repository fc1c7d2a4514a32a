"""Combines snapshot files into windows."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from sketchmon.config.window import nanoseconds
from sketchmon.errors import SnapshotError
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import PathLike, find_snapshots, naming, read_bytes, read_snapshot
from sketchmon.snapshots.parts import Holdings, precedence
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.times import time_text
from sketchmon.windows.window import Part, Window

_log = logging.getLogger(__name__)


class _File(NamedTuple):
    path: Path
    span: tuple[int, int]
    parts: frozenset[Part]


class _Lengths:
    """Finds a capture that was replayed twice under one name, with two window lengths."""

    def __init__(self) -> None:
        self._parts: dict[str, dict[int, dict[int, Part]]] = defaultdict(lambda: defaultdict(dict))  # length, start

    def add(self, parts: Iterable[Part]) -> None:
        for part in (part for part in parts if part.is_whole):
            self._parts[part.sensor][part.end_ns - part.start_ns][part.start_ns] = part

    def rival(self, parts: Iterable[Part]) -> Part | None:
        for part in (part for part in parts if part.is_whole):
            for length, others in self._parts[part.sensor].items():
                if length != part.end_ns - part.start_ns:
                    starts = range(part.start_ns // length * length, part.end_ns, length)
                    for start in filter(starts.__contains__, others) if len(starts) > len(others) else starts:
                        if start in others:
                            return others[start]
        return None


def _raise(error: SnapshotError) -> None:
    raise error


def merge_snapshots(
    paths: Iterable[PathLike],
    length: float | Literal["all"] | None = None,
    on_error: Callable[[SnapshotError], None] = _raise,
    on_warning: Callable[[str], None] = _log.warning,
) -> Iterator[Window]:
    """The merged windows of files and folders, oldest first, with two windows in memory at a time.

    Snapshots of the same window are joined; with a `length` in seconds, those within the same window of that length.
    A part counts once, however many snapshots hold it. If `on_error` returns, the file at fault is left out, and the
    windows that it may belong to are marked partial.
    """
    files, unplaced = [], False
    for path in find_snapshots(paths):
        try:
            with naming(path):
                header = snapshot.read_header(read_bytes(path))
            files.append(_File(path, (header.start_ns, header.end_ns), frozenset(header.parts)))
        except SnapshotError as error:
            on_error(error)
            unplaced = True

    groups: dict[tuple[int, int] | None, list[_File]] = defaultdict(list)
    incomplete = set()
    held, lengths, warned = Holdings(), _Lengths(), False
    # The largest first, so that a merged snapshot wins over its own pieces.
    for file in sorted(files, key=lambda file: (precedence(file.parts), min(file.parts), file.span)):
        span = _span(file, length)
        shared = sorted(part for part in file.parts if held.sharer(part))
        if not shared:
            if not warned and (rival := lengths.rival(file.parts)):
                warned = True
                on_warning(
                    f"{file.path}: overlaps {rival}, of another length; if the traffic is the same, it counts twice"
                )
            lengths.add(file.parts)
            held.add(file.parts, str(file.path))
            groups[span].append(file)
        elif not all(map(held.holder, file.parts)):
            incomplete.add(span)
            advice = "it would count twice, so merge the snapshots that they were made of"
            on_error(SnapshotError(f"{file.path}: shares {shared[0]} with {held.sharer(shared[0])}; {advice}"))

    for span in sorted(groups, key=lambda span: span or (0, 0)):
        if merged := _merge_group(groups[span], on_error):
            if span:
                merged.start_ns, merged.end_ns = span
            if unplaced or span in incomplete:
                merged.counts += PARTIAL
            yield merged


def _span(file: _File, length: float | Literal["all"] | None) -> tuple[int, int] | None:
    if length is None or length == "all":
        return None if length else file.span
    length_ns = nanoseconds(length)
    start_ns = file.span[0] // length_ns * length_ns
    if file.span[1] > start_ns + length_ns:
        covers = " to ".join(map(time_text, file.span))
        raise SnapshotError(f"{file.path}: covers {covers}, which does not fit in one window of {length:g}s")
    return start_ns, start_ns + length_ns


def _merge_group(files: list[_File], on_error: Callable[[SnapshotError], None]) -> Window | None:
    merged, first, complete = None, None, True
    for file in files:
        try:
            window = read_snapshot(file.path)
            with naming(f"{file.path}: cannot be merged with {first}"):
                merged, first = (merged.merge(window), first) if merged else (window, file.path)
        except SnapshotError as error:
            on_error(error)
            complete = False
    if merged:
        merged.monitors.compact()
        if not complete:
            merged.counts += PARTIAL
    return merged
