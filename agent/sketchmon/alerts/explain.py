"""What an alert says about itself: a sentence, and what is known of the traffic behind it."""

import struct
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.condition import Breach
from sketchmon.alerts.crowds import flow_words, seconds_of
from sketchmon.config.rules import RuleSettings
from sketchmon.flows.dimensions import DST_IP, FLOW, SRC_IP, Dimension
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import PacketGroups
from sketchmon.flows.text import address_text, protocol_text
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.readings import Reading
from sketchmon.windows.window import Window
from streamsketch import Figure, SketchError

LISTED = 3
_FLOW_FIELDS = struct.Struct(">16s16sHHBB10x")  # of a FLOW_KEY: addresses, ports, protocol, and whether it has ports


class Wording:
    """An alert's sentence, such as "to 192.0.2.1: 1,500 packets a second (threshold 200)", for any figure."""

    __slots__ = ("_ending", "_name", "_subject", "_unit")

    def __init__(self, rule: RuleSettings, breach: Breach) -> None:
        reading, self._name = breach.reading, rule.figure or ""
        towards = ""
        if bool(reading.source) != bool(reading.destination):
            towards = "from " if reading.source else "to "
        self._subject = towards + reading.key if reading.key else rule.dimension or "all traffic"
        if not reading.key and reading.destination:
            self._subject = f"new sources send to {reading.destination}"
        self._unit = "".join([f" {word}" for word in (rule.direction, rule.protocol, rule.kind.phrase) if word])
        coverage = f"; {reading.seen_by}" if reading.seen_by else ""
        self._ending = f"threshold {_number_text(breach.threshold, self._name)}{coverage}"

    def summary(self, figure: Figure) -> str:
        """The sentence, with this figure in place of the breach's."""
        value, lower, upper = figure
        bounds = ""
        if lower != upper:
            least, most = _number_text(lower, self._name), _number_text(upper, self._name)
            bounds = "" if least == most else f"{least} to {most}; "
        return f"{self._subject}: {_number_text(value, self._name)}{self._unit} ({bounds}{self._ending})"


def mean_rates(window: Window, host: Prefix) -> Json:
    """The mean rates at which a host received in a window, in the form of an alert's `peak`. Empty if unknown."""
    seconds = seconds_of(window)
    with suppress(KeyError, SketchError):
        packets, octets = (
            window.monitors.top.heavy_keys("dst_ip", weight).estimate(host.address.to_bytes(16)).value / seconds
            for weight in ("packets", "bytes")
        )
        return {"packets_per_second": round(packets), "bits_per_second": round(8 * octets)}
    return {}


def from_flows(flows: FlowUpdates, reading: Reading, dimension: Dimension | None = None) -> Json:
    """The commonest addresses, ports and protocols, with their shares, among the flows that belong to a reading."""
    flows = flows[(flows.keys["ip_version"] != 0) & _belong_to(reading, flows.words)]
    if dimension and len(flows) and dimension not in (SRC_IP, DST_IP):
        projection = flows.project(dimension)
        ours = [dimension.text(key) == reading.key for key in dimension.key_type.decode(projection.keys.words)]
        flows = (flows if projection.rows is None else flows[projection.rows])[np.array(ours, bool)]
    return _shares(flows.keys, flows.packets)


def shares_of(groups: PacketGroups) -> Json:
    """The commonest addresses, ports and protocols in a flood's sample, as `from_flows` gives them."""
    return _shares(groups.keys, np.ceil(groups.packets).astype(np.int64))


def _shares(keys: NDArray[np.void], packets: NDArray[np.int64]) -> Json:
    sums: list[defaultdict[Any, int]] = [defaultdict(int) for _ in range(5)]
    sources, destinations, src_ports, dst_ports, protocols = sums
    for (source, destination, src_port, dst_port, protocol, has_ports), count in zip(
        _FLOW_FIELDS.iter_unpack(keys.tobytes()), packets.tolist(), strict=True
    ):
        sources[source] += count
        destinations[destination] += count
        protocols[protocol] += count
        if has_ports:
            src_ports[src_port, protocol] += count
            dst_ports[dst_port, protocol] += count
    if (total := sum(protocols.values())) <= 0:
        return {}

    def commonest(counts: dict[Any, int], text: Callable[[Any], str]) -> dict[str, float]:
        """Of two that are as common, the lower comes first."""
        largest = sorted([(-count, value) for value, count in counts.items() if count > 0])[:LISTED]
        return {text(value): round(-count / total, 3) for count, value in largest}

    known = {
        "src_ip": commonest(sources, address_text),
        "dst_ip": commonest(destinations, address_text),
        "src_port": commonest(src_ports, _port_text),
        "dst_port": commonest(dst_ports, _port_text),
        "protocol": commonest(protocols, protocol_text),
    }
    return {"shares": known}


def _port_text(port_and_protocol: tuple[int, int]) -> str:
    port, protocol = port_and_protocol
    return f"{protocol_text(protocol)}/{port}"


class WindowTraffic:
    """Describes the readings of one window."""

    def __init__(self, window: Window) -> None:
        self._monitors = window.monitors

    def describe(self, reading: Reading) -> Json:
        """What each monitor that is on knows about the reading's addresses, or about all traffic if it has none."""
        known: Json = {}
        for side, place, spreader in (("src_ip", reading.source, "fanout"), ("dst_ip", reading.destination, "fanin")):
            if place is None or place.bits < 128:
                continue
            key = place.address.to_bytes(16)
            figures: dict[str, Figure] = {}
            with suppress(KeyError, SketchError):
                figures |= {
                    weight: self._monitors.top.heavy_keys(side, weight).estimate(key) for weight in ("packets", "bytes")
                }
            with suppress(KeyError, SketchError):
                figures[spreader] = self._monitors.spreaders.sketch(spreader).estimate(key)
            known[side] = {name: figure._asdict() for name, figure in figures.items()}
        with suppress(KeyError, SketchError):
            flows = self._monitors.top.heavy_keys(FLOW.name, "packets")
            words = flow_words(flows)
            rows = np.flatnonzero(_belong_to(reading, words))
            known |= _shares(FLOW.flow_keys(words[rows]), flows.lower[rows])
        return known


def _belong_to(reading: Reading, flows: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """Which flows, given by their keys' words, are from the reading's source and to its destination, if it has them."""
    belong = np.ones(len(flows), bool)
    for first, place in ((0, reading.source), (2, reading.destination)):
        if place:
            address, mask = (
                np.frombuffer(number.to_bytes(16), np.uint64)
                for number in (place.address, 2**128 - 2 ** (128 - place.bits))
            )
            for word in (0, 1):
                belong &= flows[:, first + word] & mask[word] == address[word]
    return belong


def _number_text(number: float, figure: str) -> str:
    if figure.endswith("_share"):
        return f"{number:.1%}"
    style = ",.2f" if number % 1 and abs(number) < 100 else ",.0f"
    return format(number, "+" + style if figure.endswith("_change") else style)
