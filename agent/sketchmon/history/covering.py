"""Finds the files for a range of time in a store or a snapshot folder that a daemon may be using."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import msgspec

from sketchmon.errors import SnapshotError
from sketchmon.history.choosing import Choice, choose_finest, choose_for_step, file_names, warnings_about
from sketchmon.history.index import StoreIndex
from sketchmon.history.period import LENGTHS_NS, LEVELS, NAME, Record, enclosing, snapshot_names, token
from sketchmon.history.places import history_places
from sketchmon.snapshots.distinct import SnapshotFile, without_repeats
from sketchmon.snapshots.files import PathLike, find_snapshots, naming
from sketchmon.web.questions import Question
from sketchmon.windows.parts import Holdings, precedence


def files_covering(
    folder: PathLike,
    start_ns: int | None = None,
    end_ns: int | None = None,
    on_warning: Callable[[str], object] = lambda _: None,
    read: Callable[[Path], SnapshotFile] = SnapshotFile.read,
) -> list[Path] | None:
    """Lists the files that hold each window in a range of time once, oldest first, with roll-ups where they fit.

    `folder` is a collector's store, or the snapshot folder of an agent that keeps a history; for any other the result
    is None. Some roll-ups have only the monitors that a FlowQuestion reads. `on_warning` hears if the files hold more
    than the range, because only a roll-up is left of it, or if they lack a sensor. `read` may remember the headers
    for the caller, to spare it reading them again.

    Nothing is written or locked, so a running daemon may replace a file before it is read: then ask again.
    """
    folder, times = Path(folder), Question(start_ns=start_ns, end_ns=end_ns)
    with naming(folder):
        if _is_store(folder):
            store = _StoreReader(folder, times)
            choices, _ = choose_for_step(store, times, None)
            for warning in _warnings(choices, times):
                on_warning(warning)
            return _paths(store, choices)
        places = [place for place in history_places(folder) if place.is_dir()]
        stores = [_StoreReader(root, times) for place in places for root in sorted(place.iterdir()) if _is_store(root)]
        return _files_of_agents(folder, stores, times, on_warning, read) if stores else None


def _is_store(folder: Path) -> bool:
    return all((folder / level).is_dir() for level in LEVELS)


def _warnings(choices: list[Choice], times: Question) -> list[str]:
    """What a collector would warn of. The sensors that a window lacks are in its record, which is read only now."""
    for period in {member for choice in choices for each in choice.periods for member in each.family()}:
        with contextlib.suppress(OSError, ValueError, msgspec.DecodeError):
            period.recall(msgspec.json.decode(period.state_path("json").read_bytes(), type=Record))
    return list(warnings_about(choices, times))


def _paths(store: StoreIndex, choices: list[Choice]) -> list[Path]:
    """The files of what was chosen. Damaged ones are among them, for the caller to report."""
    paths = []
    for period, merge, _ in choices:
        if merge:
            paths.append(merge)
        else:
            paths += [period.folder / name for name in (*file_names(store, period), *sorted(period.damaged))]
    return paths


def _files_of_agents(
    folder: Path,
    stores: list["_StoreReader"],
    times: Question,
    on_warning: Callable[[str], object],
    read: Callable[[Path], SnapshotFile],
) -> list[Path]:
    """The histories' files, and those in the folder that no history has, such as another sensor's."""
    paths, known = [], set()
    for store in stores:
        # Two histories of one folder may share windows, which only the finest files can tell apart.
        choices = choose_finest(store, times) if len(stores) > 1 else choose_for_step(store, times, None)[0]
        for warning in warnings_about(choices, times):
            on_warning(warning)
        paths += _paths(store, choices)
        known |= store.names()
    with contextlib.suppress(SnapshotError):  # the folder is empty
        paths += [path for path in find_snapshots([folder]) if path.name not in known]
    files, unreadable = [], []
    for path in paths:
        try:
            files.append(read(path))
        except SnapshotError:
            unreadable.append(path)
    in_range = sorted((file for file in files if times.overlaps(*file.span)), key=lambda file: precedence(file.parts))
    chosen = without_repeats(in_range, lambda file: file.path.name, Holdings())
    return [file.path for file in sorted(chosen, key=lambda file: file.span[0])] + unreadable


class _StoreReader(StoreIndex):
    """The hours of a store that overlap a range, as they were on disk a moment ago. It changes no file."""

    def __init__(self, root: Path, times: Question) -> None:
        super().__init__(root)
        hour_ns = LENGTHS_NS["hours"]
        # The finest come first, since a roll-up is written before its windows are deleted.
        for level in LEVELS:
            for start_ns, end_ns in self._spans_on_disk(level):
                hour_start_ns, hour_end_ns = enclosing(start_ns, hour_ns)
                if times.overlaps(hour_start_ns, max(end_ns, hour_end_ns)):
                    self._period(level, start_ns, end_ns).count_files()
            for name in snapshot_names(root / ".merged" / level):
                if (match := NAME.match(name)) and (period := self.periods.get((level, int(match[1]), int(match[2])))):
                    period.merged_signature = token(name)
        self.blocks = self._blocks_on_disk()
        self._tidy()

    def names(self) -> set[str]:
        """The names of all windows' snapshots, in the range or not."""
        windows = self.root / "windows"
        return {name for folder in windows.iterdir() for name in snapshot_names(folder)}
