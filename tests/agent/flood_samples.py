"""Floods of every kind on test host 2, as frames and as the samples from which vectors and filters are made."""

import ipaddress
import random
import struct
from collections import Counter
from typing import NamedTuple

import dpkt
import numpy as np

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import Fragment, PacketGroups
from sketchmon.flows.text import address_bytes

TCP, UDP, GRE, ESP = 6, 17, 47, 50
FIN, SYN, RST, PSH, ACK, URG = 1, 2, 4, 8, 16, 32
MACS = bytes.fromhex("020000000002020000000001")  # to test host 2, from test host 1


class Packet(NamedTuple):
    src: ipaddress.IPv4Address | ipaddress.IPv6Address
    dst: ipaddress.IPv4Address | ipaddress.IPv6Address
    protocol: int
    src_port: int
    dst_port: int
    size: int  # of the frame
    flags: int = 0
    icmp_type: int = 0
    fragment: Fragment = Fragment.WHOLE
    vlan: int = 0

    def frame(self):
        is_ipv4, is_later = self.src.version == 4, self.fragment >= Fragment.LATER
        link = MACS + (struct.pack(">HH", 0x8100, self.vlan) if self.vlan else b"")
        link += b"\x08\x00" if is_ipv4 else b"\x86\xdd"
        length = self.size - len(link) - (20 if is_ipv4 else 40)
        # A later fragment's payload reads like its first's header too, to catch a filter that looks for one there.
        if self.protocol == TCP:
            body = struct.pack(">HH8xBB", self.src_port, self.dst_port, 0x50, self.flags)
        elif self.protocol == UDP:
            body = struct.pack(">HHH", self.src_port, self.dst_port, length)
        else:
            body = bytes([self.icmp_type])
        offset, more = 185 * is_later, self.fragment == Fragment.FIRST
        addresses = self.src.packed + self.dst.packed
        if is_ipv4:
            header = struct.pack(">BxHHHBB", 0x45, length + 20, 7, more << 13 | offset, 64, self.protocol)
            header += struct.pack(">H", dpkt.in_cksum(header + addresses)) + addresses
        else:
            header = struct.pack(">IHBB", 6 << 28, length, 44 if self.fragment else self.protocol, 64) + addresses
            header += struct.pack(">BxHI", self.protocol, offset << 3 | more, 7) if self.fragment else b""
        return (link + header + body).ljust(self.size, b"\0")


def sample_of(packets, weight=7.3):
    """One row for each set of like headers, with only the fields that a sensor can know."""
    counts, sizes = Counter(), Counter()
    for packet in packets:
        counts[packet._replace(size=0)] += 1
        sizes[packet._replace(size=0)] += packet.size
    keys = np.zeros(len(counts), FLOW_KEY)
    for key, packet in zip(keys, counts, strict=True):
        key["src_ip"], key["dst_ip"] = address_bytes(packet.src), address_bytes(packet.dst)
        key["ip_version"], key["protocol"], key["vlan"] = packet.src.version, packet.protocol, packet.vlan
        if packet.protocol in (TCP, UDP) and packet.fragment != Fragment.ORPHAN:
            key["src_port"], key["dst_port"], key["has_ports"] = packet.src_port, packet.dst_port, 1
        if packet.fragment <= Fragment.FIRST:
            key["tcp_flags"], key["icmp_type"] = packet.flags, packet.icmp_type
    weights = (np.array(list(column.values()), float) * weight for column in (counts, sizes))
    return PacketGroups(keys, *weights, np.array([packet.fragment for packet in counts], np.uint8))


class Target:
    """Makes packets to a web and name server. An argument that is left out is random, and a list is chosen from."""

    def __init__(self, version, seed=1):
        self.random = random.Random(seed)
        self.version = version
        self.address = ipaddress.ip_address("192.0.2.2" if version == 4 else "2001:db8::2")
        self.prefix = Prefix.parse(str(self.address))
        self.icmp, self.ping = (1, 8) if version == 4 else (58, 128)

    def sender(self, network, host=1):
        """An address in one of 512 ranges: a /24, or a /48."""
        if self.version == 4:
            return ipaddress.ip_address("198.18.0.0") + (network << 8) + host
        return ipaddress.ip_address("2001:db8:1000::") + (network << 80) + host

    def packets(self, count, protocol, src_port=None, dst_port=None, *, src=None, size=100, **others):
        def one():
            chosen = {
                "src": src or self.sender(self.random.randrange(1, 512), self.random.randrange(1, 255)),
                "src_port": self.random.randrange(32768, 61000) if src_port is None else src_port,
                "dst_port": self.random.randrange(32768, 61000) if dst_port is None else dst_port,
                "protocol": protocol,
                "size": size,
                "dst": self.address,
                **others,
            }
            return Packet(**{name: self._pick(value) for name, value in chosen.items()})

        return [one() for _ in range(count)]

    def _pick(self, value):
        return self.random.choice(value) if isinstance(value, list | range) else value

    def fragmented(self, count, *arguments, later=Fragment.LATER, **options):
        firsts = self.packets(count // 3, *arguments, size=1294, fragment=Fragment.FIRST, **options)
        return firsts + [first._replace(fragment=later, size=size) for first in firsts for size in (1294, 702)]

    def own_traffic(self):
        resolver = self.sender(0)
        return [
            *self.packets(12, TCP, None, 443, flags=SYN),
            *self.packets(150, TCP, None, 443, flags=ACK),
            *self.packets(100, TCP, None, 443, flags=PSH | ACK, size=range(200, 1500)),
            *self.packets(12, TCP, None, 443, flags=FIN | ACK),
            *self.packets(100, UDP, None, 53, size=range(90, 130)),
            *self.packets(12, UDP, 53, src=resolver, size=range(100, 400)),
            *self.packets(3, self.icmp, icmp_type=self.ping),
            *self.packets(3, self.icmp, icmp_type=3),
            *self.fragmented(3, UDP, 4500, 4500),
        ]


class FloodKind(NamedTuple):
    make: object  # gives the packets, from a Target and a count
    vectors: list  # the name, source port and destination port of each, in any order
    separable: bool = True


def _one(name, protocol, src_port=None, dst_port=None, separable=True, **options):
    def make(target, count):
        return target.packets(count, protocol, src_port, dst_port, **options)

    fixed = [port if isinstance(port, int) else None for port in (src_port, dst_port)]
    return FloodKind(make, [(name, *fixed)], separable)


def _mix(*names):
    kinds = [FLOODS[name] for name in names]
    return FloodKind(
        lambda target, count: [packet for kind in kinds for packet in kind.make(target, count // len(kinds))],
        list({vector: None for kind in kinds for vector in kind.vectors}),
    )


_SERVICES = {19: "CharGEN", 111: "Portmap", 123: "NTP", 161: "SNMP", 389: "CLDAP", 1900: "SSDP", 3702: "WS-Discovery"}
FLOODS = {
    "ntp": _one("NTP reflection", UDP, 123, size=482),
    "large dns": _one("DNS reflection", UDP, 53, size=range(900, 1400)),
    "unlisted port": _one("UDP reflection", UDP, 37810),
    "reflection at one port": _one("memcached reflection", UDP, 11211, 80, size=1442),
    "syn at a closed port": _one("SYN flood", TCP, None, 22, flags=[SYN, SYN | 0xC0]),
    "syn at an open port": _one("SYN flood", TCP, None, 443, separable=False, flags=SYN),
    "short syn at an open port": _one("SYN flood", TCP, None, 443, flags=SYN, size=74),
    "syn from one port": _one("SYN flood", TCP, 1234, 443, flags=SYN),
    "syn at all ports": _one("SYN flood", TCP, flags=SYN),
    "syn at three ports": _one("SYN flood", TCP, None, [21, 22, 23], flags=SYN),
    "syn-ack reflection": _one("SYN-ACK reflection", TCP, 80, flags=SYN | ACK),
    "syn-ack": _one("SYN-ACK flood", TCP, None, 443, flags=SYN | ACK),
    "ack": _one("ACK flood", TCP, None, 443, separable=False, flags=ACK),
    "rst": _one("RST flood", TCP, None, 443, flags=[RST, RST | ACK]),
    "xmas": _one("FIN flood", TCP, None, 80, flags=FIN | PSH | URG),
    "no flags": _one("TCP flood", TCP, None, 443),
    "random flags": _one("TCP flood", TCP, None, 80, flags=range(64)),
    "udp at one port": _one("UDP flood", UDP, None, 80),
    "udp at all ports": _one("UDP flood", UDP, size=range(80, 1400)),
    "udp at the name server": _one("UDP flood", UDP, None, 53, separable=False, size=range(90, 130)),
    "gre": _one("GRE flood", GRE),
    "esp": _one("ESP flood", ESP),
    "unknown protocol": _one("IP flood", 253),
    "random protocols": _one("IP flood", range(143, 253)),
    "udp fragments": _one("UDP fragments", UDP, fragment=Fragment.ORPHAN, size=1294),
    "tcp fragments": _one("TCP fragments", TCP, fragment=Fragment.ORPHAN, size=1294),
    "tagged": _one("NTP reflection", UDP, 123, vlan=[0, 7, 7]),
    "one socket": FloodKind(
        lambda t, n: t.packets(n, UDP, 40000, 53, src=t.sender(5), size=range(90, 130)), [("UDP flood", 40000, 53)]
    ),
    "four sockets": FloodKind(
        lambda t, n: [p for bot in range(4) for p in t.packets(n // 4, UDP, 40000 + bot, 53, src=t.sender(5 + bot))],
        [("UDP flood", None, 53)],
    ),
    "one network": FloodKind(
        lambda t, n: t.packets(n, TCP, None, 443, flags=SYN, src=[t.sender(0, host) for host in range(2, 250)]),
        [("SYN flood", None, 443)],
    ),
    "ping": FloodKind(lambda t, n: t.packets(n, t.icmp, icmp_type=t.ping), [("ping flood", None, None)]),
    "ping replies": FloodKind(
        lambda t, n: t.packets(n, t.icmp, icmp_type=0 if t.version == 4 else 129), [("ICMP flood", None, None)]
    ),
    "random icmp": FloodKind(lambda t, n: t.packets(n, t.icmp, icmp_type=range(256)), [("ICMP flood", None, None)]),
    "the other family's icmp": FloodKind(
        lambda t, n: t.packets(n, 59 - t.icmp, icmp_type=77), [("ICMP flood", None, None)]
    ),
    "fragmented ping": FloodKind(lambda t, n: t.fragmented(n, t.icmp, icmp_type=t.ping), [("ping flood", None, None)]),
    "fragmented syn": FloodKind(lambda t, n: t.fragmented(n, TCP, None, 22, flags=SYN), [("SYN flood", None, 22)]),
    "fragmented udp": FloodKind(lambda t, n: t.fragmented(n, UDP), [("UDP flood", None, None)]),
    "fragmented dns": FloodKind(lambda t, n: t.fragmented(n, UDP, 53), [("DNS reflection", 53, None)]),
    "cldap with orphans": FloodKind(
        lambda t, n: t.fragmented(n, UDP, 389, later=Fragment.ORPHAN), [("CLDAP reflection", 389, None)]
    ),
    "seven services": FloodKind(
        lambda t, n: t.packets(n, UDP, list(_SERVICES)),
        [(f"{name} reflection", port, None) for port, name in _SERVICES.items()],
    ),
}
FLOODS |= {
    "reflection and syn": _mix("ntp", "syn at a closed port"),
    "reflection and udp": _mix("ntp", "unlisted port", "udp at one port", "udp at one port"),
    "reflection and fragments": _mix("ntp", "udp fragments"),
    "six at once": _mix("ntp", "cldap with orphans", "syn at three ports", "rst", "ping", "gre"),
}
