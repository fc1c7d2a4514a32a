"""The most that an estimate can be, going by what the window counted exactly."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.report_fields import WEIGHTS
from streamsketch import Figure, KeyFigure

if TYPE_CHECKING:
    from sketchmon.monitors.monitor_set import MonitorSet

Bounded = TypeVar("Bounded", Figure, KeyFigure)
_PORT_PROTOCOLS = ("tcp", "udp", "sctp")


class Ceilings:
    """Upper limits for a window's estimates. Each is infinite if the monitors that would know it are off."""

    def __init__(self, monitors: "MonitorSet") -> None:
        self._top, self._is_signed = monitors.top, monitors.settings.model == "turnstile"
        self._traffic = monitors.traffic

    def keys(self, dimension: Dimension) -> float:
        """The most distinct keys that there can be: one for each packet, and 65,536 ports for each protocol."""
        return self.keys_of([dimension])[0]

    def keys_of(self, dimensions: Iterable[Dimension]) -> list[float]:
        """`keys` for each dimension, for little more than the cost of one."""
        protocols = self._protocols()
        ip_packets = sum([totals["packets"] for name, totals in protocols.items() if name != "non-ip"])
        port_packets = [protocols[name]["packets"] for name in _PORT_PROTOCOLS if name in protocols]
        ceilings = []
        for dimension in dimensions:
            if not protocols:
                ceiling = math.inf
            elif not dimension.needs_ports:
                ceiling = ip_packets
            elif len(dimension.fields) == 1:
                ceiling = sum([min(packets, 1 << 16) for packets in port_packets])
            else:
                ceiling = sum(port_packets)
            sketch = self._top.sketches.get(dimension.name)
            ceilings.append(min(ceiling, sketch.totals[WEIGHTS.index("packets")]) if sketch else ceiling)
        return ceilings

    def handshakes(self) -> float:
        """The most handshakes that there can be, which is the number of SYNs."""
        return self._traffic.tcp_flags()["syn"] if self._protocols() else math.inf

    def _protocols(self) -> dict[str, dict[str, int]]:
        return self._traffic.protocols() if "protocols" in self._traffic.answers() else {}

    def applied(self, figure: Bounded, ceiling: float) -> Bounded:
        """The figure, cut down to the ceiling.

        In a difference of two windows the totals are net, so a figure that is wholly above the ceiling stays there.
        """
        if figure.upper <= ceiling or (self._is_signed and figure.lower > ceiling):
            return figure
        return figure._replace(value=min(figure.value, ceiling), lower=min(figure.lower, ceiling), upper=ceiling)
