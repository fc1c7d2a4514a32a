"""One alternative of a flood's filter, apart from any syntax, and which rows of a sample it matches."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.vectors import COMMON_PROTOCOLS
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import Fragment, PacketGroups


class PortTest(NamedTuple):
    """Matches the listed ports or, if `negated`, all others."""

    ports: tuple[int, ...]
    negated: bool = False


class Clause(NamedTuple):
    """Tests that a packet to the victim must all pass. One that is None or empty is not made."""

    protocol: int | None  # None: any but TCP, UDP and ICMP
    tcp_flags: tuple[int, int] | None = None  # the value, and the mask under which it is compared
    icmp_type: int | None = None
    src_ports: PortTest | None = None
    dst_ports: PortTest | None = None
    sources: tuple[Prefix, ...] = ()
    least_size: int | None = None  # of the frame, as the sensor sees it
    most_size: int | None = None
    later_fragments: bool = False  # it matches nothing else
    # Whether tests of the transport header also apply to first fragments. They always do in IPv4. In IPv6 that header
    # moves, so tcpdump needs the tests twice, which is worth it only if the flood has fragments.
    first_fragments: bool = True

    @property
    def reads_transport(self) -> bool:
        """Whether it tests the TCP, UDP or ICMP header, which later fragments lack."""
        return any(test is not None for test in (self.tcp_flags, self.icmp_type, self.src_ports, self.dst_ports))

    def matches(self, sample: PacketGroups) -> NDArray[np.bool_]:
        """Whether each row passes, taking all of its packets to have their mean size."""
        keys = sample.keys
        passed = _among(keys["protocol"], COMMON_PROTOCOLS if self.protocol is None else (self.protocol,))
        if self.protocol is None:
            passed = ~passed
        if self.later_fragments:
            passed &= sample.fragments >= Fragment.LATER
        if self.reads_transport:
            passed &= sample.fragments <= (Fragment.FIRST if self.first_fragments else Fragment.WHOLE)
        if self.tcp_flags is not None:
            value, mask = self.tcp_flags
            passed &= keys["tcp_flags"] & mask == value
        if self.icmp_type is not None:
            passed &= keys["icmp_type"] == self.icmp_type
        for field, test in (("src_port", self.src_ports), ("dst_port", self.dst_ports)):
            if test is not None:
                passed &= _among(keys[field], test.ports) != test.negated
        if self.sources:
            passed &= np.logical_or.reduce([source.holds(keys["src_ip"]) for source in self.sources])
        # Half a byte of slack, since the weights of a sample are not whole numbers.
        if self.least_size is not None:
            passed &= sample.bytes >= (self.least_size - 0.5) * sample.packets
        if self.most_size is not None:
            passed &= sample.bytes <= (self.most_size + 0.5) * sample.packets
        return passed


def _among(column: NDArray[Any], values: tuple[int, ...]) -> NDArray[np.bool_]:
    """For a few values, this is several times as fast as np.isin."""
    found: NDArray[np.bool_] = column == values[0]
    for value in values[1:]:
        found |= column == value
    return found
