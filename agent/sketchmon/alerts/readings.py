"""The figures that rules watch, read from a window or from one second."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.prefix_floods import flooded_prefixes
from sketchmon.config.fields import ADDRESS_FIELDS
from sketchmon.config.rules import RuleSettings
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.dimensions import DST_PORT, PAIR, Dimension
from sketchmon.flows.networks import Prefix
from sketchmon.flows.text import is_ipv4
from sketchmon.flows.updates import FlowUpdates, Projection
from sketchmon.monitors.half_open import SIDES, scaled
from sketchmon.monitors.monitor import EXACT_KEYS
from sketchmon.monitors.prefix_tree import HeavyNetwork
from sketchmon.monitors.probes import PROBES
from sketchmon.monitors.spreaders import SPREADERS
from sketchmon.monitors.top import WEIGHTS, Weight
from sketchmon.windows.second_summaries import Rate, SecondSummary
from sketchmon.windows.window import Window
from streamsketch import Figure, KeyFigure, MisraGries
from streamsketch.core.keys import is_among

MAX_KEYS = 2000  # that one check of one rule looks at, heaviest first
SERVER_CALLERS = 1 / 3  # for each host that it seems to probe, a server is itself probed by this many
SCAN_PORTS = 20  # in a second's half-open connections, a pair with this many ports is scanning, not flooding


class Reading(NamedTuple):
    key: str
    figure: Figure
    source: Prefix | None = None
    destination: Prefix | None = None


def from_second(rule: RuleSettings, rate: Rate, summary: SecondSummary, least: float, seed: int) -> Iterator[Reading]:
    """Of the keys, only those whose lower bound is above `least`."""
    if rule.figure == "half_open_per_second":
        dimension = SIDES[rule.dimension or ""]
        return _keyed(dimension, _half_open(summary.half_open, dimension, least, seed), 1, least)
    column, scale = WEIGHTS.index(weight_of(rule)), 8 if rule.figure == "bits_per_second" else 1
    if rate.dimension is None:
        return _total(summary.totals.get(rate, (0, 0))[column] * scale)
    figures = summary.keys[rate].heavy_keys(column).above(least / scale).top(MAX_KEYS) if rate in summary.keys else []
    return _keyed(rate.dimension, figures, scale, least)


def from_window(rule: RuleSettings, window: Window, least: float) -> Iterator[Reading]:
    """A figure for each second is here the window's mean, which is no higher than its peak."""
    monitors, figure, name, weight = window.monitors, rule.figure or "", rule.dimension or "", weight_of(rule)
    scale = 8 if figure == "bits_per_second" else 1.0
    if rule.kind.per_second:
        scale *= SECOND_NS / max(window.end_ns - window.start_ns, SECOND_NS)
    match rule.kind.monitor:
        case "distinct":
            return iter([Reading("", window.distinct(name))])
        case "entropy":
            return iter([Reading("", window.entropy(name))])
        case "distance":
            distance = window.distance(name, weight)
            return iter([Reading("", distance)] if distance else [])
        case "spreaders":
            return _keyed(SPREADERS[figure][0], monitors.spreaders.sketch(figure).top(MAX_KEYS, above=least), 1, least)
        case "probes" if figure == "probed_hosts":
            return _keyed(PROBES["hosts"][0], _scanners(window, least), 1, least)
        case "probes":
            return _keyed(PROBES["ports"][0], monitors.probes.sketch("ports").top(MAX_KEYS, above=least), 1, least)
        case "half_open":
            return _keyed(SIDES[name], monitors.half_open.figures(name, MAX_KEYS, window.spans_edges), scale, least)
        case "changes":
            figures = monitors.changes.figures(window.before.changes if window.before else None, name, weight, MAX_KEYS)
            return _keyed(monitors.changes.dimensions[name], figures, 1, least)
        case "prefixes" if figure == "prefix_flood":
            return _prefixes("dst_ip", flooded_prefixes(window, least))
        case "prefixes":
            return _prefixes(name, monitors.prefixes.prefixes(name, weight, MAX_KEYS))
    if rule.kind.dimension == "none":
        quality = window.quality
        totals = {
            "dropped": quality.dropped,
            "dropped_share": quality.dropped / max(quality.dropped + window.packets, 1),
            "late": quality.late,
            "undecoded": quality.truncated + quality.malformed + quality.unsupported,
        }
        return _total(totals[figure])
    if not name:
        return _total(getattr(window, weight) * scale)
    if figure.endswith("_share"):
        scale = 1 / max(getattr(window, weight), 1)
    figures = monitors.top.heavy_keys(name, weight).above(least / scale).top(MAX_KEYS)
    return _keyed(monitors.top.dimensions[name], figures, scale, least)


def weight_of(rule: RuleSettings) -> Weight:
    return "bytes" if "byte" in (rule.figure or "") or rule.figure == "bits_per_second" else "packets"


def _total(value: float) -> Iterator[Reading]:
    yield Reading("", Figure.exact(value))


def _keyed(dimension: Dimension, figures: Iterable[KeyFigure], scale: float, least: float) -> Iterator[Reading]:
    fields = {field.name: field for field in dimension.fields}
    for key, *figure in figures:
        if figure[1] * scale > least:
            flow, places = dimension.flow_key(key), []
            for side in ADDRESS_FIELDS:
                address, field = getattr(flow, side), fields.get(side)
                bits = field and (96 + field.ipv4_bits if is_ipv4(address) else field.ipv6_bits)
                places.append(None if bits is None else Prefix(int.from_bytes(address), bits))
            scaled_figure = Figure(*(figure if scale == 1 else (part * scale for part in figure)))
            yield Reading(dimension.text(key), scaled_figure, *places)


def _prefixes(dimension: str, prefixes: Iterable[HeavyNetwork]) -> Iterator[Reading]:
    for prefix in prefixes:
        side = "source" if dimension == "src_ip" else "destination"
        yield Reading(prefix.network, prefix.discounted, **{side: Prefix.parse(prefix.network)})


def _scanners(window: Window, least: float) -> Iterator[KeyFigure]:
    """Without the servers whose answers look like probes, as they do between UDP's higher ports."""
    probes = window.monitors.probes
    for figure in probes.sketch("hosts").top(MAX_KEYS, above=least):
        if probes.sketch("callers").estimate(figure.key).value < SERVER_CALLERS * figure.value:
            yield figure


def _half_open(batches: list[FlowUpdates], dimension: Dimension, least: float, seed: int) -> list[KeyFigure]:
    connections = batches[0] if len(batches) == 1 else FlowUpdates.join(batches)
    if connections.packet_weights.total <= least or _most_for_one_key(connections.project(dimension)) <= least:
        return []
    pairs, ports = (connections.project(part).keys.hashes(seed) for part in (PAIR, DST_PORT))
    if (scanning := _scanning(pairs, ports)).any():
        connections = connections[~scanning]
    sketch, projection = MisraGries(EXACT_KEYS, key_bytes=dimension.key_bytes), connections.project(dimension)
    sketch.update(projection.keys, projection.packets)
    stride = int(connections.packets.max(initial=1))
    return [scaled(figure, stride) for figure in sketch.heavy_keys().above(least).top(MAX_KEYS)]


def _most_for_one_key(connections: Projection) -> float:
    """An upper bound, from hashed cells, which is enough to pass over a calm second."""
    cells = (connections.keys.hashes(0) >> np.uint64(54)).view(np.int64)
    return float(np.bincount(cells, connections.packets.values).max(initial=0))


def _scanning(pairs: NDArray[np.uint64], ports: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which connections are of a pair that has SCAN_PORTS ports or more."""
    # Sorted, the distinct values with one pair's top half are together.
    halves = np.sort(pairs >> 32 << 32 | ports >> 32)
    owners = halves[np.concatenate([[True], halves[1:] != halves[:-1]])] >> 32
    scanners = owners[SCAN_PORTS - 1 :][owners[SCAN_PORTS - 1 :] == owners[: 1 - SCAN_PORTS]]
    return is_among(pairs >> np.uint64(32), scanners)
