"""What a window keeps of traffic that looked like a flood, so that a collector can add up several sensors' shares."""

import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.conversation_packets import packets_sent
from sketchmon.flows.conversations import Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import PacketGroups, words_of
from sketchmon.monitors._flood_counts import HeaderSums, sum_and_variance

RIPE = -2  # the column of `Conversations.recent` whose packets have all had a second to be answered
_LAYOUT = struct.Struct(">16s7BxQ")
FLOOD_KEY_BYTES = _LAYOUT.size
_MOST_HEADERS, _MOST_PORTS, _LEAST_PORT_SHARE = 8, 16, 0.01
_LEAST_LONE_SHARE = 0.5  # a port that only one of many rows has may be a random one, and would use up the sketch


class FloodPart(IntEnum):
    """Which of a victim's hostile packets a key counts. These numbers are stored in snapshots."""

    SECOND = 0  # those of one second, other than SYNs
    SYN_SECOND = 1
    HEADERS = 2  # those with one protocol, TCP flags, ICMP type and kind of fragment
    SRC_PORT = 3  # the same, with one source port
    DST_PORT = 4
    SENSOR = 5  # those that one sensor saw


class FloodKey(NamedTuple):
    """Says which of a victim's hostile packets a count is of. It is the key in the window's sketch of floods."""

    victim: Prefix
    part: int
    number: int = 0  # the second, the port, or the sensor's tag
    level: int = 0  # the variance of a second's count is at most 2^level - 1 times the count
    headers: tuple[int, int, int, int] = (0, 0, 0, 0)

    def packed(self) -> bytes:
        """The FLOOD_KEY_BYTES that the sketch stores."""
        address = self.victim.address.to_bytes(16)
        return _LAYOUT.pack(address, self.victim.bits, self.part, self.level, *self.headers, self.number)

    @classmethod
    def unpacked(cls, key: bytes) -> "FloodKey":
        """Reads a stored key. Numbers that are out of range, as in a forged snapshot, are brought into it."""
        address, bits, part, level, protocol, flags, icmp_type, fragment, number = _LAYOUT.unpack(key)
        victim = Prefix(int.from_bytes(address), 128).shortened(min(bits, 128))
        return cls(victim, part, number, min(level, 62), (protocol, flags, icmp_type, fragment & 3))


FloodCount = tuple[FloodKey, float, float]  # with its bytes and packets


def sampled_sum(sample: Conversations, packets: NDArray[np.float64]) -> tuple[float, float]:
    """The packets of all conversations, from those of a sample, and the variance of that estimate."""
    return sum_and_variance(sample.weights, sample.sampling_rates, packets)


def flood_counts(victim: Prefix, hostile: Conversations, second: int, sensor: int) -> Iterator[FloodCount]:
    """What a window keeps of a flood in the second before `second`, whose packets have had time to be answered.

    `sensor` is the tag of the sensor that saw it.
    """
    packets = hostile.recent[:, RIPE].astype(np.float64)
    is_syn = hostile.kinds == Kind.SYN.value
    for part, rows in ((FloodPart.SECOND, ~is_syn), (FloodPart.SYN_SECOND, is_syn)):
        total, variance = sampled_sum(hostile, packets * rows)
        if total:
            octets = float((hostile.weights * packets * rows) @ hostile.sizes)
            yield FloodKey(victim, part, max(second - 1, 0), math.ceil(math.log2(1 + variance / total))), octets, total
    groups = packets_sent(hostile, hostile.weights * packets)
    yield FloodKey(victim, FloodPart.SENSOR, sensor), groups.bytes.sum(), groups.packets.sum()
    yield from _signatures(victim, groups)


def _signatures(victim: Prefix, groups: PacketGroups) -> Iterator[FloodCount]:
    sums = HeaderSums(words_of(groups.keys), groups.packets, groups.bytes, groups.fragments)
    for headers, total, octets in sorted(sums.by_headers(), key=_heaviest_first)[:_MOST_HEADERS]:
        protocol, flags, icmp_type, fragment = headers.to_bytes(4, "little")
        key, size = FloodKey(victim, FloodPart.HEADERS, headers=(protocol, flags, icmp_type, fragment)), octets / total
        yield key, size * total, total
        for part in (FloodPart.SRC_PORT, FloodPart.DST_PORT):
            ports = sums.by_port(headers, part == FloodPart.SRC_PORT, _LEAST_PORT_SHARE, _LEAST_LONE_SHARE)
            for port, packets in sorted(ports, key=_heaviest_first)[:_MOST_PORTS]:
                yield key._replace(part=part, number=port), size * packets, packets


def _heaviest_first(value_and_packets: tuple[float, ...]) -> tuple[float, float]:
    return -value_and_packets[1], value_and_packets[0]
