"""How many packets a second a host gets from a crowd of sources, as opposed to a few transfers.

A download or a backup can multiply a host's packets just as a flood does, but it comes from one source or a handful.
So each host's heaviest senders are taken out of its figure, and what remains is what the crowd sent.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts._averages import OTHER_KEYS
from sketchmon.alerts._senders import heaviest_senders
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.dimensions import DST_IP, FLOW, SRC_IP
from sketchmon.flows.packet_groups import words_of
from sketchmon.monitors.monitor_set import MonitorSet
from sketchmon.monitors.readings import Reading, keyed_readings
from sketchmon.windows.window import Window
from streamsketch import Figure, KeyFigure, SketchError
from streamsketch.core._key_index import find_rows
from streamsketch.frequency.heavy_keys import HeavyKeys

HEAVY_SENDERS = 8  # that are taken out of each host's figure
MAX_HOSTS = 199  # with the reading for all other hosts, as many as a baseline learns from one check
_SOURCES_EXAMINED = 16
_FEW_DESTINATIONS = 8


def crowd_readings(window: Window, least: float) -> list[Reading]:
    """The window's mean for each of the heaviest destinations that get more than `least` packets a second in all.

    The first reading is for all the other destinations: none of them got more. Its lower bound is zero, so it can
    never break a rule.
    """
    seconds = seconds_of(window)
    destinations, fewest = window.monitors.top.heavy_keys(DST_IP.name, "packets"), max(least, 0) * seconds
    if (most := float(np.maximum.reduce(destinations.upper, initial=destinations.unlisted))) <= fewest:
        return [_of_others(most / seconds)]
    destinations = destinations.above(fewest)
    hosts = destinations.top(MAX_HOSTS + 1)
    most = max([destinations.unlisted, *(host.upper for host in hosts[MAX_HOSTS:])])
    figures = []
    for host, at_least, at_most in _from_heavy_senders(window.monitors, hosts[:MAX_HOSTS]) if hosts else ():
        lower, upper = max(host.lower - at_most, 0) / seconds, max(host.upper - at_least, 0) / seconds
        figures.append(KeyFigure(host.key, lower, lower, upper))
    figures.sort(key=lambda figure: -figure.value)
    return [_of_others(most / seconds), *keyed_readings(DST_IP, figures, -1)]


def _of_others(most: float) -> Reading:
    return Reading(OTHER_KEYS, Figure(most, 0, most))


def seconds_of(window: Window) -> float:
    """What to divide a window's counts by for a mean rate.

    A window that was cut to an instant counts as a second, or as its full length if that is less, so that a few packets
    do not make a huge rate.
    """
    shortest_ns = min(window.origin.length_ns or SECOND_NS, SECOND_NS) if window.origin else 1
    return max(window.end_ns - window.start_ns, shortest_ns) / SECOND_NS


def flow_words(flows: HeavyKeys) -> NDArray[np.uint64]:
    """The words of heavy flows' keys, of which the first four are the source and the destination."""
    words = flows.keys.words
    return np.ascontiguousarray(words) if words.shape[1] >= 4 else words_of(FLOW.flow_keys(words))


def _from_heavy_senders(monitors: MonitorSet, hosts: list[KeyFigure]) -> Iterator[tuple[KeyFigure, float, float]]:
    """Each host, with at least and at most how many packets it got from its HEAVY_SENDERS heaviest senders."""
    flows = monitors.top.heavy_keys(FLOW.name, "packets")
    words = flow_words(flows)
    upper = np.where(flows.lower > 0, flows.upper, 0.0)
    # A transfer may use thousands of connections, each too small to be listed. Its source is heavy all the same,
    # and talks to few hosts, so its unlisted packets are taken to go where its listed ones do.
    heavy = monitors.top.heavy_keys(SRC_IP.name, "packets").top(_SOURCES_EXAMINED)
    sources = [source for source in heavy if _destinations_of(monitors, source) <= _FEW_DESTINATIONS]
    unplaced = []  # heavy sources that have no listed flow
    if sources:
        places = find_rows(_addresses(sources), np.ascontiguousarray(words[:, :2])) + 1  # zero for any other source
        listed = list(zip(sources, np.bincount(places, upper, len(sources) + 1).tolist()[1:], strict=True))
        factors = [max(source.upper / packets, 1) if packets else 1 for source, packets in listed]
        upper *= np.array([1.0, *factors])[places]
        unplaced = [source for source, packets in listed if not packets]
    heaviest = np.empty((len(hosts), 2, HEAVY_SENDERS))
    heaviest_senders(words, flows.lower, upper, _addresses(hosts), heaviest)
    for host, (at_least, at_most) in zip(hosts, heaviest.tolist(), strict=True):
        at_most += [source.upper for source in unplaced if source.key != host.key and source.upper < 2 * host.upper]
        yield host, sum(at_least), sum(sorted(at_most)[-HEAVY_SENDERS:])


def _destinations_of(monitors: MonitorSet, source: KeyFigure) -> float:
    """Zero if there are too few to be listed, or fan-out is not counted."""
    with suppress(KeyError, SketchError):
        return monitors.spreaders.sketch("fanout").estimate(source.key).value
    return 0


def _addresses(figures: list[KeyFigure]) -> NDArray[np.uint64]:
    return np.array([figure.key for figure in figures], "S16").view(np.uint64).reshape(-1, 2)
