"""Who has TCP handshakes that were begun and not completed?"""

from collections.abc import Iterable
from operator import itemgetter

from sketchmon.config.monitors import HalfOpenSettings
from sketchmon.flows.records import is_plain_packet
from sketchmon.flows.text import PROTOCOL_NUMBERS
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.ceilings import Ceilings
from sketchmon.monitors.monitor import Json, Monitor, ReportScope, figures_json, watched
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, Watched, keyed_readings
from sketchmon.monitors.report_fields import ReportField, gauge
from sketchmon.monitors.sampled_counts import SIDES, SampledCounts
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import KeyFigure, SketchError

_upper_of = itemgetter("upper")


class HalfOpenMonitor(Monitor):
    """Counts the connections whose first SYN is in the window and that are still open at its end.

    It takes the signed updates of a HandshakeTracker. A negative one is for an earlier window's SYN, so it is kept
    apart, and subtracted only when windows are merged over time.
    """

    FIELDS = (
        ReportField(
            "half_open",
            ("dimension",),
            "keys",
            gauge("sketchmon_half_open_connections", "Handshakes that the last closed window left open."),
            heading="Half-open connections",
        ),
    )

    def __init__(self, settings: HalfOpenSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.dimensions = SIDES if settings.enabled else {}
        self._ceilings = Ceilings(monitors)
        self._counts = SampledCounts(store, "half_open") if settings.enabled else None

    def add(self, changes: FlowUpdates) -> None:
        """Takes the tracker's updates: positive for handshakes left open, negative for earlier ones now complete."""
        if self._counts:
            self._counts.add(changes)

    def note_records(self, updates: FlowUpdates) -> None:
        """Marks the window's lists as incomplete if a batch has TCP that is known only from flow records or samples."""
        if self._counts and updates.records is not None and not self._counts.has_unseen:
            is_tcp = updates.keys["protocol"] == PROTOCOL_NUMBERS["tcp"]
            if (is_tcp & ~is_plain_packet(updates.records)).any():
                self._counts.mark_unseen()

    def compact(self) -> None:
        if self._counts:
            self._counts.compact()

    def figures(self, dimension: str, count: int, spans_edges: bool) -> list[KeyFigure]:
        """The addresses with the most half-open connections, as bytes, even where the lists are incomplete."""
        return self._listed(dimension, count, spans_edges)[0]

    def _listed(self, dimension: str, count: int, spans_edges: bool) -> tuple[list[KeyFigure], float]:
        """The figures, and the most that any other key has. None can be above the window's number of SYNs."""
        watched(self.dimensions, dimension, "monitors.half_open")
        figures, unlisted = self._counts.listed(dimension, count, is_net=spans_edges) if self._counts else ([], 0)
        syns = self._ceilings.handshakes()
        return [self._ceilings.applied(figure, syns) for figure in figures], min(unlisted, max(syns, 0))

    @property
    def has_unseen(self) -> bool:
        """Whether some of the window's TCP is known only from flow records or samples, so that it has no lists."""
        return self._counts is not None and self._counts.has_unseen

    def _check_complete(self) -> None:
        if self.has_unseen:
            raise SketchError("flow records and samples do not show single handshakes")

    def half_open(self, dimension: str, count: int, spans_edges: bool) -> list[KeyFigure]:
        """The addresses with the most half-open connections, as text.

        `spans_edges` is the window's. Raises SketchError if some of its TCP is known only from flow records or samples.
        """
        figures = self.figures(dimension, count, spans_edges)
        self._check_complete()
        return SIDES[dimension].named(figures)

    def report(self, scope: ReportScope) -> Json:
        self._check_complete()
        lists, unlisted = self._counts.report(scope.top, is_net=scope.spans_edges) if self._counts else ({}, {})
        syns = self._ceilings.handshakes()
        for name, rows in lists.items():
            if max([unlisted[name], *map(_upper_of, rows)]) > syns:  # seldom, unless connections were sampled
                figures, unlisted[name] = self._listed(name, scope.top, scope.spans_edges)
                lists[name] = figures_json(SIDES[name].named(figures))
        return {"half_open": lists, "unlisted": {"half_open": unlisted}}

    def readings(self, wanted: Watched, scope: ReportScope) -> Iterable[Reading]:
        figures = self.figures(wanted.dimension, scope.top, scope.spans_edges)
        return keyed_readings(SIDES[wanted.dimension], figures, wanted.least)
