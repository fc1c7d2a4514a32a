"""Combines snapshot files into windows."""

import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from numbers import Real
from typing import Literal

from sketchmon.config.window import nanoseconds
from sketchmon.config.zones import WindowGrid
from sketchmon.errors import SnapshotError
from sketchmon.monitors.unanswered import summarised
from sketchmon.snapshots.distinct import SnapshotFile, distinct_snapshots, raise_error
from sketchmon.snapshots.files import PathLike, naming, read_snapshot
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.times import time_text
from sketchmon.windows.window import Window

_MAX_WARNINGS = 20  # of answers that are left out; each window's report has its own in full

_log = logging.getLogger(__name__)


def merge_snapshots(
    paths: PathLike | Iterable[PathLike],
    length: float | Literal["all"] | None = None,
    on_error: Callable[[SnapshotError], None] = raise_error,
    on_warning: Callable[[str], None] = _log.warning,
    *,
    on_part: Callable[[Window], None] | None = None,
    timezone: str = "UTC",
) -> Iterator[Window]:
    """Merges snapshots across sensors, and optionally over time. Yields the merged `Window`s, oldest first.

    It is `sketchmon merge` as a function. Each sensor's window counts once, however many of the files hold it, and
    snapshots made with different settings merge as in `Window.merge`. Files are loaded one at a time, so memory does
    not grow with their number. Nothing is read, and nothing raised, until the first window is asked for.

    Args:
        paths: Snapshot files, or folders that are searched with all below them. One path needs no list.
        length: None joins the snapshots that have the same start and end. A number of seconds joins all that lie in
            the same window of that length, and "all" joins everything into one window.
        on_error: Is given the SnapshotError of a file that is damaged, or that shares only some of its traffic with
            another. By default it is raised. If the function returns, the file is left out, and the windows that it
            may belong to are marked partial.
        on_warning: Is given a sentence about traffic that may count twice, or about answers that a merge had to leave
            out. By default it is logged.
        on_part: Is given each of the sensors' own windows, joined across sensors, before it goes into a longer one.
            A result that is made of only that window shares its sketches.
        timezone: Where windows of whole days begin at midnight, as in the setting `timezone`.

    Raises:
        SnapshotError: A path is missing, a folder has no snapshots, or a snapshot does not fit in one window of
            `length`. These do not go to `on_error`.
        ValueError: `length` is none of the above.

    Example:
        >>> for hour in merge_snapshots(["edge-a", "edge-b"], length=3600):  # doctest: +SKIP
        ...     print(hour.start, hour.sensors, hour.top("src_ip", count=3))
    """
    _check_length(length)
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files, left_out = distinct_snapshots(paths, on_error, on_warning)
    groups: dict[tuple[int, int] | None, list[SnapshotFile]] = defaultdict(list)
    for file in files:
        groups[_span(file, length, timezone)].append(file)
    incomplete = {_span(file, length, timezone) for file in left_out if file}
    has_unreadable_file = None in left_out  # which could belong to any of the windows

    warned_of: set[str] = set()
    for span in sorted(groups, key=lambda span: span or (0, 0)):
        if merged := _merge_group(groups[span], on_error, on_part):
            if span:
                merged.start_ns, merged.end_ns = span
            if has_unreadable_file or span in incomplete:
                merged.counts += PARTIAL
            _warn_of_lost_answers(merged, warned_of, on_warning)
            yield merged


def _check_length(length: object) -> None:
    if length is None or length == "all":
        return
    if not (isinstance(length, Real) and math.isfinite(length) and nanoseconds(float(length)) > 0):
        raise ValueError(f'length: expected a number of seconds above zero, "all" or None, not {length!r}')


def _warn_of_lost_answers(window: Window, warned_of: set[str], warn: Callable[[str], None]) -> None:
    """Warns once for each reason why a merge left answers out, and adds the reason to `warned_of`."""
    unanswered = summarised(window.monitors.unanswered, window.monitors.answers())
    for reason in window.monitors.unanswered.values():
        if reason in warned_of or len(warned_of) >= _MAX_WARNINGS:
            continue
        warned_of.add(reason)
        if fields := [field for field, why in unanswered.items() if why == reason]:
            warn(f"the window from {time_text(window.start_ns)} has no {', '.join(fields)}: {reason}")


def _span(file: SnapshotFile, length: float | Literal["all"] | None, timezone: str) -> tuple[int, int] | None:
    """The times of the merged window that a file belongs to. None if all files make one window."""
    if length is None:
        return file.span
    if length == "all":
        return None
    grid = WindowGrid.of(nanoseconds(length), timezone)
    start_ns, end_ns = grid.edge_ns(file.span[0], 0), grid.edge_ns(file.span[0], 1)
    if file.span[1] > end_ns:
        covers = " to ".join(map(time_text, file.span))
        zone = f" in the timezone {grid.timezone}" if grid.is_local else ""
        raise SnapshotError(f"{file.path}: covers {covers}, which does not fit in one window of {length:g}s{zone}")
    return start_ns, end_ns


def _merge_group(
    files: list[SnapshotFile], on_error: Callable[[SnapshotError], None], on_part: Callable[[Window], None] | None
) -> Window | None:
    """Merges the files of one resulting window. None if none of them can be read."""
    merged, is_complete = None, True

    def note(error: SnapshotError) -> None:
        nonlocal is_complete
        on_error(error)
        is_complete = False

    by_time = _by_time(files) if on_part else [files]
    for same_time in by_time:
        if part := _merge_files(same_time, note):
            if on_part:
                on_part(part)
            try:
                with naming(f"{same_time[0].path}: cannot be merged with {files[0].path}"):
                    if merged:
                        merged.merge(part)
                    elif on_part:  # which may keep what it was given
                        merged = part.copy() if len(by_time) > 1 else part.restated()
                    else:
                        merged = part
            except SnapshotError as error:
                note(error)
    return _finished(merged, len(by_time), is_complete)


def _by_time(files: list[SnapshotFile]) -> list[list[SnapshotFile]]:
    """Groups the files whose times overlap, oldest group first."""
    groups: list[list[SnapshotFile]] = []
    reached_ns = -1
    for file in sorted(files, key=lambda file: file.span):
        if file.span[0] >= reached_ns and not (groups and file.span == groups[-1][-1].span):
            groups.append([])
        groups[-1].append(file)
        reached_ns = max(reached_ns, file.span[1])
    return groups


def _merge_files(files: list[SnapshotFile], on_error: Callable[[SnapshotError], None]) -> Window | None:
    merged, first, is_complete = None, None, True
    for file in files:
        try:
            window = read_snapshot(file.path)
            with naming(f"{file.path}: cannot be merged with {first}"):
                if merged:
                    merged.merge(window)
                else:
                    merged, first = window, file.path
        except SnapshotError as error:
            on_error(error)
            is_complete = False
    return _finished(merged, len(files), is_complete)


def _finished(merged: Window | None, pieces: int, is_complete: bool) -> Window | None:
    if merged:
        if pieces > 1:
            merged.compact()
        if not is_complete:
            merged.counts += PARTIAL
    return merged
