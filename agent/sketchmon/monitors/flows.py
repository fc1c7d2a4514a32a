"""Who talked to whom, on which service? Keeps a weighted sample of the flows, for any question afterwards."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import Point
from sketchmon.config.monitors import FlowSettings
from sketchmon.errors import SnapshotError
from sketchmon.flows.addresses import count_distinct
from sketchmon.flows.dimensions import FLOW, FLOW_WORDS
from sketchmon.flows.host_pairs import HOST_PAIR, host_pairs
from sketchmon.flows.services import service_text
from sketchmon.flows.site import Direction, Site
from sketchmon.flows.text import json_rows, key_figures
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.flow_rows import FlowLabel, FlowRows
from sketchmon.monitors.monitor import Json, Monitor, ReportScope
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.report_fields import WEIGHTS, ReportField, Weight, weight_gauges
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.whole_window import WholeWindow
from streamsketch import KeyBatch, KeyFigure, WeightedSample
from streamsketch.core.keys import KeyType
from streamsketch.sampling.row_table import ListedSums

_KEY_TYPE = KeyType("bytes", 8 * FLOW_WORDS)
_UNKNOWN_POINT = (Point(),)
_service_text = lru_cache(maxsize=1024)(service_text)  # one window after another lists the same


class _List(NamedTuple):
    """One of the report's lists."""

    keys_of: Callable[[FlowRows], NDArray[np.uint64]]  # the key of each flow, as a row of words
    texts_of: Callable[[NDArray[np.uint64]], list[str]]  # of such rows


_LISTS = {
    "conversations": _List(lambda flows: host_pairs(flows.keys), HOST_PAIR.texts),
    "services": _List(lambda flows: flows.services[:, None], lambda keys: [*map(_service_text, keys[:, 0].tolist())]),
}


class FlowMonitor(Monitor):
    """Keeps the sample of flows that queries filter and group, and lists the top conversations and services.

    A row of the sample is a five-tuple with its TCP flags, TTL, DSCP, ICMP type and VLAN, at one interface.
    """

    FIELDS = (
        ReportField(
            "flows",
            ("list", "weight"),
            "keys",
            weight_gauges("sketchmon_flow", "{Weight} of a heavy conversation or service in the last closed window."),
            heading="Conversations and services",
            caption="by {weight}",
        ),
    )

    def __init__(self, settings: FlowSettings, store: SketchStore, monitors: MonitorSet) -> None:
        self.sample: WeightedSample | None = None
        if settings.enabled:
            self.sample = store.sketch("flows/sample", WeightedSample, size=settings.rows, columns=len(WEIGHTS))
            if len(self.sample) and (self.sample.key_type, self.sample.key_words) != (_KEY_TYPE, FLOW_WORDS):
                raise SnapshotError("the sketch flows/sample does not fit the settings: its keys are of another kind")
        self._site: Site | None = None  # while the window is open
        self._occasion = ""  # with which the labels begin until then
        self._rows: tuple[object, FlowRows] | None = None  # kept, with their services, while the sample is the same
        self._compacted: object = None  # the sample's `_state` when it was last compacted
        self._labelled: tuple[Sequence[Point], tuple[str, ...]] = (), ()  # the latest points, which only grow

    def begin(self, site: Site, start_ns: int) -> None:
        # Labels steer the draws. With the sensor and the time in them, no two windows keep or miss the same flows.
        self._site, self._occasion = site, f"{site.sensor} {start_ns} "

    def update(self, updates: FlowUpdates) -> None:
        if self.sample is not None:
            keys, weights = KeyBatch(updates.words, _KEY_TYPE), (updates.byte_weights, updates.packet_weights)
            labels, numbers = self._labels_of(updates)
            self.sample.update(keys, weights, labels=labels, label_numbers=numbers)

    def add_whole(self, whole: WholeWindow) -> None:
        if (sample := self.sample) is None:
            return
        flows = whole.flows
        keys, weights = KeyBatch(flows.words, _KEY_TYPE), (flows.byte_weights, flows.packet_weights)
        rows = _rows_to_keep(sample, len(flows), lambda: len(whole.sums(FLOW).keys))
        if self._site and len(flows) <= rows:  # there is no draw, so the rows can have their final labels at once
            final, numbers = _final_labels(self._site, flows.keys, *_points_of(flows))
            sample.update_distinct(keys, weights, labels=final, label_numbers=numbers, rows=rows)
            self._site = None
        else:
            (labels, numbers), five_tuples = self._labels_of(flows), whole.groups(FLOW).numbers
            sample.update_distinct(keys, weights, labels=labels, label_numbers=numbers, rows=rows, groups=five_tuples)
        self._compacted = _state(sample)

    def settle(self) -> None:
        if self._site and self.sample is not None and len(self.sample):
            self.compact()  # first, since only the rows that stay need their labels
            flows = self.rows()
            points = [self._point_of(label) for label in flows.sample.labels]
            self.sample.relabel(*_final_labels(self._site, flows.keys, points, flows.sample.label_numbers))
        self._site, self._rows, self._labelled = None, None, ((), ())

    def compact(self) -> None:
        """Cuts the sample to its size, unless nothing has been added since it was."""
        if (sample := self.sample) is None or self._compacted == _state(sample):
            return
        sample.compact(
            _rows_to_keep(sample, len(sample), lambda: count_distinct(FLOW.keys(self.rows().words).hashes(0)))
        )
        self._compacted, self._rows = _state(sample), None

    def rows(self) -> FlowRows:
        """The sample as columns. Raises KeyError if the window has none."""
        if self.sample is None:
            raise KeyError("this window has no flow sample; see the setting monitors.flows")
        state = _state(self.sample)
        if self._rows is None or self._rows[0] != state or self._site:
            self._rows = state, FlowRows(self.sample.rows())
        return self._rows[1]

    def top(self, name: str, weight: Weight, count: int) -> list[KeyFigure]:
        """Returns the `count` heaviest "conversations" (pairs of hosts) or "services", by "bytes" or "packets".

        Each has an estimate and its bounds, and a key such as "192.0.2.9 <> 198.51.100.7" or "tcp/443". Raises
        ValueError for another weight, and KeyError for another name or if the window has no flow sample.
        """
        if weight not in WEIGHTS:
            raise ValueError(f'the weight is "bytes" or "packets", not {weight!r}')
        keys, figures, _ = _heaviest(_LISTS[name], self.rows(), count)[WEIGHTS.index(weight)]
        return key_figures(_LISTS[name].texts_of(keys), *figures)

    def report(self, scope: ReportScope) -> Json:
        if self.sample is None:
            return {"flows": {}}
        flows, seconds = self.rows(), scope.seconds
        lists: Json = {}
        unlisted: Json = {}
        for name, kind in _LISTS.items():
            lists[name], unlisted[name] = {}, {}
            for weight, (keys, figures, most) in zip(WEIGHTS, _heaviest(kind, flows, scope.top), strict=True):
                lists[name][weight], unlisted[name][weight] = json_rows(kind.texts_of(keys), *figures), most
            for row in lists[name]["bytes"]:
                row["bits_per_second"] = 8 * row["value"] / seconds
        return {"flows": lists, "unlisted": {"flows": unlisted}}

    def answers(self) -> Iterable[str]:
        return [] if self.sample is None else [f"flows.{name}" for name in _LISTS]

    def _labels_of(self, updates: FlowUpdates) -> tuple[tuple[str, ...], NDArray[np.uint32] | None]:
        """The labels that rows have while the window is open, one for each point, and the number of each update's."""
        points, numbers = _points_of(updates)
        labels = self._labelled[1] if self._labelled[0] is points else ()
        if new_points := points[len(labels) :]:
            labels = (*labels, *[f"{self._occasion}{point.exporter} {point.interface}" for point in new_points])
        self._labelled = points, labels
        return labels, numbers

    def _point_of(self, label: str) -> Point:
        exporter, _, interface = label.removeprefix(self._occasion).partition(" ")  # an exporter is an address
        return Point(interface, exporter)


def _points_of(updates: FlowUpdates) -> tuple[Sequence[Point], NDArray[np.uint32] | None]:
    return (updates.points.table, updates.points.numbers) if updates.points else (_UNKNOWN_POINT, None)


def _final_labels(
    site: Site, keys: NDArray[np.void], points: Sequence[Point], point_numbers: NDArray[np.uint32] | None
) -> tuple[list[str], NDArray[np.uint32] | None]:
    """Returns the distinct FlowLabels of some flows as text, and the number of each flow's label.

    Directions and networks are worked out here, for the few rows that stay, and not for each packet.
    """
    if (point_numbers is None or len(points) == 1) and not (site.ours or site.networks):
        return [FlowLabel(site.sensor, points[0].exporter, points[0].interface).text()], None
    networks, is_ip = ["", *site.networks.names], keys["ip_version"] != 0
    columns: list[Any] = [0 if point_numbers is None else point_numbers, site.directions(keys)]
    columns += [site.networks.numbers(keys[end]) * is_ip for end in ("src_ip", "dst_ip")]
    shape = len(points), len(Direction), len(networks), len(networks)
    kinds, numbers = _distinct(np.ravel_multi_index(tuple(columns), shape))
    labels = []
    for place, direction, source, destination in np.transpose(np.unravel_index(kinds, shape)).tolist():
        interface, exporter = points[place]
        ends = networks[source], networks[destination]
        labels.append(FlowLabel(site.sensor, exporter, interface, Direction(direction), *ends).text())
    return labels, numbers


def _state(sample: WeightedSample) -> object:
    """Something that changes whenever rows are added to the sample or dropped from it."""
    return sample.totals, len(sample)


def _rows_to_keep(sample: WeightedSample, rows: int, count_five_tuples: Callable[[], int]) -> int:
    """How many of so many rows stay. A window of few five-tuples stays exact, however many flags and TTLs it has."""
    may_stay_exact = sample.is_exact and sample.size < rows <= sample.most_rows
    return rows if may_stay_exact and count_five_tuples() <= sample.size // 2 else sample.size


def _distinct(numbers: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.uint32]]:
    """The distinct numbers in order, and the place of each given one among them."""
    if numbers.max() > 16 * len(numbers):
        distinct, places = np.unique(numbers, return_inverse=True)
        return distinct, places.astype(np.uint32)
    occurs = np.bincount(numbers) > 0  # far quicker than sorting
    return np.flatnonzero(occurs), (occurs.cumsum(dtype=np.uint32) - 1).take(numbers)


def _heaviest(kind: _List, flows: FlowRows, count: int) -> list[ListedSums]:
    """The heaviest keys of one of the lists, for each of the WEIGHTS. Only IP flows count."""
    return flows.sample.heaviest(count, kind.keys_of(flows), flows.keys["ip_version"])
