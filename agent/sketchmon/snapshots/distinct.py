"""Chooses snapshots, or windows, that between them hold each sensor's window exactly once."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol, Self, TypeVar

from sketchmon.errors import SnapshotError
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.files import PathLike, find_snapshots, naming, read_bytes
from sketchmon.snapshots.overlaps import ADVICE, first_overlap
from sketchmon.windows.parts import Holdings, Part, precedence

_log = logging.getLogger(__name__)


class SnapshotFile(NamedTuple):
    """What a snapshot's header says, which is enough to choose files before loading any sketch."""

    path: Path
    span: tuple[int, int]
    parts: frozenset[Part]
    sketches: int  # how many it holds

    @classmethod
    def read(cls, path: Path) -> Self:
        """Raises SnapshotError. The whole file's checksum is verified, so a damaged copy never displaces a good one."""
        with naming(path):
            header = snapshot.read_header(read_bytes(path))
        return cls(path, (header.start_ns, header.end_ns), frozenset(header.parts), len(header.sketches))

    @property
    def rank(self) -> tuple[object, ...]:
        """Orders files so that, of those that share traffic, the one to keep comes first.

        A merged snapshot comes before its own pieces, and of two readings of a capture, the one that tells more.
        """
        first = min(self.parts)
        return (
            precedence(self.parts),
            first.start_ns,
            first.end_ns,
            first.sensor,
            first.partial,
            -self.sketches,
            first,
            self.span,
        )


class _HasParts(Protocol):
    @property
    def parts(self) -> frozenset[Part]: ...


Candidate = TypeVar("Candidate", bound=_HasParts)


def without_repeats(
    candidates: Iterable[Candidate],
    name_of: Callable[[Candidate], str],
    held: Holdings,
    on_clash: Callable[[Candidate, Part], object] = lambda _candidate, _part: None,
) -> Iterator[Candidate]:
    """Yields the candidates whose traffic is all new to `held`, and adds them to it. Give them by `precedence`.

    One whose traffic is all held is passed over. If only some is, `on_clash` gets it and the first part it shares.
    """
    for candidate in candidates:
        shared = [part for part in candidate.parts if held.sharer(part)]
        if not shared:
            held.add(candidate.parts, name_of(candidate))
            yield candidate
        elif not all(map(held.holder, candidate.parts)):
            on_clash(candidate, min(shared))


def raise_error(error: SnapshotError) -> None:
    """The `on_error` that leaves no file out."""
    raise error


def distinct_snapshots(
    paths: Iterable[PathLike],
    on_error: Callable[[SnapshotError], None] = raise_error,
    on_warning: Callable[[str], None] = _log.warning,
    read: Callable[[Path], SnapshotFile] = SnapshotFile.read,
) -> tuple[list[SnapshotFile], list[SnapshotFile | None]]:
    """Chooses, by their headers, the snapshots that between them hold each sensor's window exactly once.

    Returns those, and the files that were left out with a call of `on_error`; None stands for one that cannot be read.
    A file whose traffic is all in the chosen ones is passed over silently. `read` may remember files that it has read.
    """
    files: list[SnapshotFile] = []
    left_out: list[SnapshotFile | None] = []
    for path in find_snapshots(paths):
        try:
            files.append(read(path))
        except SnapshotError as error:
            on_error(error)
            left_out.append(None)

    def leave_out(file: SnapshotFile, shared: Part) -> None:
        left_out.append(file)
        advice = "it would count twice, so merge the snapshots that they were made of"
        on_error(SnapshotError(f"{file.path}: shares {shared} with {held.sharer(shared)}; {advice}"))

    held = Holdings()
    files.sort(key=lambda file: file.rank)
    chosen = list(without_repeats(files, lambda file: str(file.path), held, leave_out))
    if overlap := first_overlap(held.holders):
        earlier, later = overlap
        on_warning(f"{held.holders[later]}: overlaps {earlier} in {held.holders[earlier]}; {ADVICE}")
    return chosen, left_out
