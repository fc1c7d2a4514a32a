"""How a rule asks a monitor for a figure, and what it gets back."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sketchmon.config.fields import ADDRESS_FIELDS
from sketchmon.flows.dimensions import DST_IP, SRC_IP, Dimension
from sketchmon.flows.networks import Prefix
from sketchmon.flows.text import address_text, is_ipv4
from sketchmon.monitors.report_fields import Weight
from streamsketch import Figure, KeyFigure


class Watched(NamedTuple):
    """What a rule watches."""

    figure: str  # one of the FIGURES of the monitor's settings
    dimension: str  # empty if the figure takes none
    weight: Weight
    least: float  # a key whose lower bound is not above this may be left out


class Reading(NamedTuple):
    """One figure for a rule to judge, with the addresses that its key holds."""

    key: str  # empty for a figure of all traffic
    figure: Figure
    source: Prefix | None = None
    destination: Prefix | None = None
    seen_by: str = ""  # says which traffic the figure covers, if that is not all of the window's


def keyed_readings(dimension: Dimension, figures: Iterable[KeyFigure], least: float) -> Iterator[Reading]:
    """A reading for each key whose lower bound is above `least`, with the addresses that the key holds."""
    if dimension is SRC_IP or dimension is DST_IP:  # most rules watch these, whose keys are just the address
        for key, value, lower, upper in figures:
            if lower > least:
                address = key.ljust(16, b"\0") if isinstance(key, bytes) else bytes(16)
                host = Prefix(int.from_bytes(address), 128)
                ends = (host, None) if dimension is SRC_IP else (None, host)
                yield Reading(address_text(address), Figure(value, lower, upper), *ends)
        return
    fields = {field.name: field for field in dimension.fields}
    for key, value, lower, upper in figures:
        if lower > least:
            flow = dimension.flow_key(key)
            places: list[Prefix | None] = []
            for side in ADDRESS_FIELDS:
                address, field = getattr(flow, side), fields.get(side)
                if field is None:
                    places.append(None)
                else:
                    bits = 96 + field.ipv4_bits if is_ipv4(address) else field.ipv6_bits
                    places.append(Prefix(int.from_bytes(address), bits))
            source, destination = places
            yield Reading(dimension.text(key), Figure(value, lower, upper), source, destination)
