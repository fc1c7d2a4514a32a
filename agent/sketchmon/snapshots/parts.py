"""Tells which parts have been counted, also once a roll-up has stopped listing them one by one.

A roll-up lists runs: parts with the id RUN_ID, each of which stands for all that one sensor saw in an unbroken stretch
of time. So its header grows with the sensors and their outages, and not with the windows.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from sketchmon.windows.window import Part

RUN_ID = "0" * 32


def as_runs(parts: Collection[Part]) -> frozenset[Part]:
    runs: list[Part] = []
    for part in sorted(parts, key=lambda part: (part.sensor, part.start_ns)):
        start_ns, end_ns = part.start_ns, part.end_ns
        if runs and runs[-1].sensor == part.sensor and start_ns <= runs[-1].end_ns:
            start_ns, end_ns = runs[-1].start_ns, max(end_ns, runs.pop().end_ns)
        runs.append(Part(start_ns, end_ns, part.sensor, RUN_ID))
    # The latest part stays, which shows `Window.spans_edges` that a run has more than one window.
    return frozenset(runs + sorted(part for part in parts if part.id != RUN_ID)[-1:])


def precedence(parts: Collection[Part]) -> tuple[int, int]:
    """Sorts a snapshot before any that it may hold."""
    return -sum(part.end_ns - part.start_ns + 1 for part in parts if part.id == RUN_ID), -len(parts)


class Holdings:
    """The parts of snapshots that share none, each with the name of its holder. Add them by `precedence`."""

    def __init__(self) -> None:
        self.holders: dict[Part, str] = {}
        self._runs: dict[str, list[Part]] = defaultdict(list)

    def add(self, parts: Iterable[Part], holder: str) -> None:
        for part in parts:
            self.holders[part] = holder
            if part.id == RUN_ID:
                self._runs[part.sensor].append(part)

    def holder(self, part: Part) -> str | None:
        """Who holds all of the part."""
        for run in self._runs.get(part.sensor, ()):
            if run.start_ns <= part.start_ns and part.end_ns <= run.end_ns:
                return self.holders[run]
        return self.holders.get(part)

    def sharer(self, part: Part) -> str | None:
        """Who holds any of the part."""
        for run in self._runs.get(part.sensor, ()) if part.id == RUN_ID else ():
            if run.start_ns < part.end_ns and part.start_ns < run.end_ns:
                return self.holders[run]
        return self.holder(part)
