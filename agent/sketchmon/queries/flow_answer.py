"""The answer to a question about flows, over any number of windows."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from sketchmon.errors import QueryError, SnapshotError
from sketchmon.flows.networks import NetworkMap
from sketchmon.flows.text import key_figures
from sketchmon.monitors.flow_rows import FlowRows
from sketchmon.monitors.monitor import Json, figures_json
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.queries.exact_rows import exact_rows
from sketchmon.queries.flow_columns import AddressLookup, FlowColumns
from sketchmon.queries.flow_question import FlowQuestion
from sketchmon.queries.group_sums import GroupSums
from sketchmon.queries.listed_bounds import Bounds, ListedAnswers
from sketchmon.queries.names_seen import NamesSeen
from sketchmon.windows.counts import Counts
from sketchmon.windows.sampling import allow_for_sampling
from sketchmon.windows.times import time_text
from sketchmon.windows.window import Window
from streamsketch import Figure, KeyFigure
from streamsketch.core.keys import distinct_rows, heaviest

_NO_SAMPLE = (
    "made by release 0.1.0, or with monitors.flows off, or under model: turnstile"  # why a window may lack the sample
)


class FlowAnswer:
    """Adds up the answer to one question: `add` each window, then `check`, then ask for the `report`.

    The figures come from a window's exact totals where those suffice, and otherwise from its flow sample. The top lists
    narrow them where they know better. It neither keeps nor changes the windows.
    """

    def __init__(
        self,
        question: FlowQuestion,
        networks: Mapping[str, Iterable[str]] | NetworkMap | None = None,
        lookup: AddressLookup | None = None,
    ) -> None:
        """`networks` serve for windows whose sensor had none. Raises QueryError if the question needs a `lookup`."""
        needing = sorted(field for field in question.fields if field.endswith(("asn", "country")))
        if needing and not lookup:
            raise QueryError(f"{needing[0]} needs a database of addresses; set names.databases in the configuration")
        self._question, self._lookup = question, lookup
        self._networks = networks if isinstance(networks, NetworkMap) else NetworkMap(networks or {})
        self._sums, self._listed = GroupSums(question), ListedAnswers(question)
        self._names = NamesSeen(question, self._networks)
        self._counts = Counts()
        self._seconds: dict[tuple[int, int], float] = {}  # that were seen of each span; sensors share a span
        self._windows = self._windows_lacking = self._windows_with_sample = 0
        self._unsampled = 0  # the weight of traffic that is in no sample, and so may belong to any group

    def add(self, window: Window) -> None:
        """Counts a window's traffic. The caller must see to it that no traffic is in two of the windows."""
        self._windows += 1
        self._counts += window.counts
        span = window.start_ns, window.end_ns
        self._seconds[span] = max(window.seconds_seen, self._seconds.get(span, 0))
        # Where only some of a window's parts have a sample, the subsets hold theirs.
        parts = [(window.monitors, window.counts, window.sensors)]
        if window.monitors.flows.sample is None and window.subsets:
            parts = [(subset.monitors, subset.counts, sorted(subset.sensors)) for subset in window.subsets]
        answered = [self._add_part(*part) for part in parts]
        unsampled = self._weight_of(window.counts) - sum(weight for weight in answered if weight is not None)
        self._unsampled += max(unsampled, 0)
        self._windows_lacking += unsampled > 0 or None in answered
        self._windows_with_sample += any(weight is not None for weight in answered)

    def check(self) -> None:
        """Raises if the answer would mislead: QueryError for a name that no window knows, else SnapshotError."""
        if self._windows and not self._windows_with_sample:
            raise SnapshotError(f"these windows lack the flow sample that a question needs: they were {_NO_SAMPLE}")
        # A name may be in just the windows that lack a sample, so then it is not called wrong.
        if not self._windows_lacking and (problem := next(self._names.problems(), None)):
            raise QueryError(problem)

    def total(self) -> Figure:
        """The weight of all the traffic that meets the conditions."""
        value, lower, upper = self._sums.total.sum()
        return self._widened(self._listed.narrowed_total(Figure(value, lower, upper + self._unsampled)))

    def report(self) -> Json:
        """What `sketchmon query --format json` prints."""
        total = self.total()
        rows, unlisted = self._rows() if self._question.by else ([], 0)
        rows = [self._within_total(row, total) for row in rows]
        if rows:  # the total cannot be less than one of its parts
            total = Figure(max(total.value, rows[0].value), max(total.lower, *(row.lower for row in rows)), total.upper)
        starts, ends = zip(*self._seconds, strict=True) if self._seconds else ((), ())
        return {
            "total": total._asdict(),
            "rows": figures_json(rows),
            "unlisted": min(self._widened(Figure(0, 0, unlisted)).upper, total.upper) if self._question.by else 0,
            "weight": self._question.weight,
            "start": time_text(min(starts)) if starts else None,
            "end": time_text(max(ends)) if ends else None,
            "seconds": self.seconds,
            "windows": self._windows,
            "warnings": list(self._warnings()),
        }

    @property
    def seconds(self) -> float:
        """The time that the sensors saw, which rates are over. Where windows overlap, it counts once."""
        seconds, reached_ns = 0.0, -1
        for (start_ns, end_ns), seen in sorted(self._seconds.items(), key=lambda item: (item[0][0], -item[0][1])):
            if end_ns > reached_ns:
                seconds += seen if start_ns >= reached_ns else min(seen, (end_ns - reached_ns) / 1e9)
                reached_ns = end_ns
        return seconds

    def _add_part(self, monitors: MonitorSet, counts: Counts, sensors: list[str]) -> int | None:
        """Counts a window or one of its subsets. Returns the weight of its traffic, or None if it cannot answer."""
        sampled: FlowRows | None = None if monitors.flows.sample is None else monitors.flows.rows()
        self._listed.add(monitors, sampled)
        if (flows := exact_rows(self._question.fields, monitors, counts, sensors) or sampled) is None:
            return None
        columns = FlowColumns(flows, self._networks, self._lookup)
        exact = exact_rows({each.field for each in self._question.conditions}, monitors, counts, sensors)
        self._sums.add(columns, FlowColumns(exact, self._networks, None) if exact else columns)
        self._names.add(columns, monitors, sensors)
        return self._weight_of(counts)

    def _rows(self) -> tuple[list[KeyFigure], int]:
        """The heaviest groups, and the most that any other can weigh."""
        groups = self._sums.groups
        absent = groups.most_missed() + self._unsampled
        candidates = self._listed.candidates(self._sums.groupings.width)
        held = groups.keys.words.reshape(len(groups.keys), self._sums.groupings.width)
        if len(candidates):  # keep one of each, and only those that the sample lacks
            _, firsts = np.unique(distinct_rows(np.concatenate([held, candidates]))[1], return_index=True)
            candidates = candidates[firsts[firsts >= len(held)] - len(held)]
        keys = np.concatenate([held, candidates])
        values, lower, upper = (np.pad(each, (0, len(candidates))) for each in groups.figures())
        upper = np.where(values > 0, upper + self._unsampled, absent)
        narrowed, absent = self._listed.narrowed_rows(keys, Bounds(values, lower, upper), absent)
        shown = heaviest(keys, narrowed[0], self._question.top)
        texts = [self._sums.groupings.text(key) for key in keys[shown]]
        rows = key_figures(texts, *(each[shown] for each in narrowed))
        return rows, int(np.delete(narrowed[2], shown).max(initial=absent))

    def _widened(self, figure: Figure) -> Figure:
        """Allows for the sampling of a router, or of `capture.sampling_rate`."""
        return allow_for_sampling(self._counts, figure, self._question.weight)

    def _within_total(self, row: KeyFigure, total: Figure) -> KeyFigure:
        """The row with its bounds widened for sampling, but to no more than the total can be."""
        figure = self._widened(Figure(row.value, row.lower, row.upper))
        return KeyFigure(row.key, *(min(part, total.upper) for part in figure))

    def _weight_of(self, counts: Counts) -> int:
        return counts.bytes if self._question.weight == "bytes" else counts.packets

    def _warnings(self) -> Iterator[str]:
        quality = self._counts.quality
        if not self._windows:
            yield "there is no window in that time"
        if self._windows_lacking:
            yield (
                f"{self._windows_lacking:,} of {self._windows:,} windows lack the flow sample, in whole or in part, "
                f"so their traffic is only in the upper bounds: they were {_NO_SAMPLE}"
            )
        elif self._windows:
            yield from self._names.problems()
        yield from self._names.warnings()
        if quality.partial:
            yield "some of the traffic is missing: a window is partial"
        if quality.dropped:
            yield f"{quality.dropped:,} packets were dropped before they could be counted"
