"""Builds the sample captures that README.md describes. It only writes files, and the same bytes on every run.

Usage: python pcaps/build.py [FOLDER]
"""

import gzip
import ipaddress
import random
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from scapy.layers.dns import DNS, DNSQR, DNSRR
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Packet
from scapy.utils import RawPcapNgWriter, RawPcapWriter

START = 1_767_225_600  # 2026-01-01T00:00:00Z
MINUTES = 5
SNAPLEN = 96
ETHERNET = 1
MIN_FRAME = 60
SEGMENT = 1440

ROUTER_MAC, UPLINK_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
RESOLVER = "10.0.0.53"
WEB_SERVER = "10.0.0.80"
FILE_SERVER = "10.0.0.45"
MAIL_SERVER = "10.0.0.25"
NAME_SERVER = "10.0.0.54"
DOWNLOADER, MIRROR = "10.0.1.23", "198.51.100.200"
HOST_SCANNER = "203.0.113.66"
PORT_SCANNER = "10.0.1.99"
SPOOFED = ipaddress.ip_network("100.64.0.0/10")


class Frame(NamedTuple):
    microseconds: int
    captured: bytes
    wire_length: int


def ip(source: str, destination: str) -> Packet:
    return (IPv6 if ":" in source else IP)(src=source, dst=destination)


class Site:
    """The traffic at one tap. Times are seconds from START."""

    def __init__(self, number: int, desks: int) -> None:
        self.random = random.Random(number)
        self.number = number
        self.desks = desks
        self.frames: list[Frame] = []

    def add(self, time: float, packet: Packet, payload: int = 0) -> None:
        if Ether not in packet:
            packet = Ether(src=ROUTER_MAC, dst=UPLINK_MAC) / packet
        wire = bytes(packet / bytes(payload)).ljust(MIN_FRAME, b"\0")
        self.frames.append(Frame(round(time * 1e6), wire[:SNAPLEN], len(wire)))

    def port(self) -> int:
        return self.random.randrange(32768, 61000)

    def skewed(self, count: int) -> int:
        """An index below `count`, by Zipf's law."""
        return self.random.choices(range(count), [1 / (rank + 1) for rank in range(count)])[0]

    def connection(self, time: float, client: str, server: str, port: int, segments: int, gap: float = 0.004) -> None:
        """A handshake, a request, a reply of so many segments, and an orderly close."""
        ends, ports = (client, server), (self.port(), port)
        sequence = [self.random.getrandbits(16) << 15, self.random.getrandbits(16) << 15]
        steps = [(0, "S", 0), (1, "SA", 0), (0, "A", 0), (0, "PA", self.random.randrange(100, 600))]
        for segment in range(1, segments):
            steps += [(1, "A", SEGMENT), (0, "A", 0)] if segment % 8 == 0 else [(1, "A", SEGMENT)]
        steps += [(1, "PA", self.random.randrange(100, SEGMENT)), (0, "FA", 0), (1, "FA", 0), (0, "A", 0)]
        for step, (side, flags, payload) in enumerate(steps):
            acknowledged = sequence[1 - side] if "A" in flags else 0
            tcp = TCP(sport=ports[side], dport=ports[1 - side], flags=flags, seq=sequence[side], ack=acknowledged)
            tcp.window = 65535
            self.add(time + step * gap, ip(ends[side], ends[1 - side]) / tcp, payload)
            sequence[side] += payload + ("S" in flags or "F" in flags)

    def lookup(self, time: float, client: str, name: str, address: str) -> None:
        port, serial, kind = self.port(), self.random.getrandbits(16), "AAAA" if ":" in address else "A"
        question = DNSQR(qname=name, qtype=kind)
        answer = DNS(id=serial, qr=1, ra=1, qd=question, an=DNSRR(rrname=name, type=kind, ttl=60, rdata=address))
        self.add(time, ip(client, RESOLVER) / UDP(sport=port, dport=53) / DNS(id=serial, qd=question))
        self.add(time + 0.002, ip(RESOLVER, client) / UDP(sport=53, dport=port) / answer.compress())

    def ping(self, time: float, desk: int) -> None:
        """A desk finds its router, then pings the web server."""
        host, router, mac = f"10.0.{self.number}.{desk}", f"10.0.{self.number}.1", f"02:00:00:00:01:{desk:02x}"
        reply = ARP(op="is-at", hwsrc=ROUTER_MAC, psrc=router, hwdst=mac, pdst=host)
        self.add(time, Ether(src=mac, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=mac, psrc=host, pdst=router))
        self.add(time + 0.001, Ether(src=ROUTER_MAC, dst=mac) / reply)
        self.add(time + 0.002, ip(host, WEB_SERVER) / ICMP(type="echo-request"), 56)
        self.add(time + 0.003, ip(WEB_SERVER, host) / ICMP(type="echo-reply"), 56)

    def visit(self, time: float) -> None:
        desk, website = 10 + self.skewed(self.desks), 1 + self.skewed(30)
        client = f"10.0.{self.number}.{desk}"
        segments = min(int(2 * self.random.paretovariate(1.3)), 30)
        kind = self.random.choices(["ipv4", "ipv6", "files", "visitor"], [45, 30, 10, 15])[0]
        if kind == "files":
            self.connection(time, client, FILE_SERVER, 445, segments)
        elif kind == "visitor" and self.number == 1:
            self.connection(time, f"192.0.2.{self.random.randrange(1, 255)}", WEB_SERVER, 443, segments)
        else:
            server = f"2001:db8:ffff::{website}" if kind == "ipv6" else f"198.51.100.{website}"
            self.lookup(time, client, f"w{website}.example", server)
            source = f"2001:db8:{self.number}::{desk}" if kind == "ipv6" else client
            self.connection(time + 0.01, source, server, 80 if website % 7 == 0 else 443, segments)

    def office_work(self, visits_a_minute: int) -> None:
        for minute in range(MINUTES):
            for _ in range(visits_a_minute):
                self.visit(60 * minute + self.random.uniform(0, 59.5))
            for index in range(3):
                self.ping(60 * minute + 20 * index, 10 + self.random.randrange(self.desks))

    def host_scan(self, time: float, first_target: str, targets: int) -> None:
        for index in range(targets):
            target = str(ipaddress.ip_address(first_target) + index)
            self.add(time + index * 0.02, ip(HOST_SCANNER, target) / TCP(sport=54321, dport=22))

    def port_scan(self, time: float, ports: int) -> None:
        for port in range(1, ports + 1):
            sent = time + port * 0.01
            self.add(sent, ip(PORT_SCANNER, FILE_SERVER) / TCP(sport=40000, dport=port))
            if port in (22, 445):  # the server's firewall drops the rest
                answer = TCP(sport=port, dport=40000, flags="SA", ack=1)
                self.add(sent + 0.001, ip(FILE_SERVER, PORT_SCANNER) / answer)
                self.add(sent + 0.002, ip(PORT_SCANNER, FILE_SERVER) / TCP(sport=40000, dport=port, flags="R", seq=1))

    def syn_flood(self, time: float, syns: int, sources: int, seconds: float) -> None:
        """Every SYN opens another connection. The server is overwhelmed and answers none."""
        addresses = [str(SPOOFED[index]) for index in self.random.sample(range(SPOOFED.num_addresses), sources)]
        rounds = syns // sources
        for index in range(syns):
            syn = TCP(sport=1024 + index % rounds, dport=443)
            self.add(time + seconds * index / syns, ip(addresses[index // rounds], WEB_SERVER) / syn)

    def busy_name_server(self, time: float, rate: int, seconds: int, resolvers: int) -> None:
        """Resolvers on the Internet ask the site's own name server, each time from a new port, and all are answered."""
        question = DNSQR(qname="www.example")
        record = DNSRR(rrname="www.example", ttl=60, rdata=WEB_SERVER)
        query, answer = bytes(DNS(qd=question)), bytes(DNS(qr=1, aa=1, qd=question, an=record).compress())
        for index in range(rate * seconds):
            sent, resolver, port = time + index / rate, f"192.0.2.{1 + index % resolvers}", 40000 + index // resolvers
            # IPv4 lets UDP go without a checksum, which keeps the compressed file small.
            self.add(sent, ip(resolver, NAME_SERVER) / UDP(sport=port, dport=53, chksum=0) / query)
            self.add(sent + 0.0002, ip(NAME_SERVER, resolver) / UDP(sport=53, dport=port, chksum=0) / answer)

    def reflection_flood(self, time: float, rate: int, seconds: int, reflectors: int) -> None:
        """Open resolvers send large answers to questions that someone else asked in the mail server's name."""
        record = DNSRR(rrname="big.example", type="TXT", ttl=60, rdata=["x" * 230] * 5)
        answer = bytes(DNS(qr=1, ra=1, qd=DNSQR(qname="big.example", qtype="TXT"), an=record).compress())
        ports = [self.port() for _ in range(rate * seconds // reflectors)]
        for index in range(rate * seconds):
            reflector, port = f"203.0.113.{100 + index % reflectors}", ports[index // reflectors]
            self.add(time + index / rate, ip(reflector, MAIL_SERVER) / UDP(sport=53, dport=port, chksum=0) / answer)


def head_office() -> Site:
    site = Site(number=1, desks=30)
    site.office_work(visits_a_minute=60)
    site.connection(70, DOWNLOADER, MIRROR, 443, segments=4000, gap=0.008)
    site.host_scan(125, "10.0.8.1", targets=1500)
    site.port_scan(160, ports=1000)
    site.syn_flood(200, syns=15_000, sources=5000, seconds=10)
    site.busy_name_server(220, rate=1500, seconds=4, resolvers=250)
    site.reflection_flood(220, rate=1200, seconds=4, reflectors=100)
    return site


def branch_office() -> Site:
    site = Site(number=2, desks=8)
    site.office_work(visits_a_minute=15)
    site.host_scan(155, "10.0.16.1", targets=250)
    return site


def save(site: Site, path: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        plain = Path(scratch, path.stem)
        is_pcapng = plain.suffix == ".pcapng"
        writer = (
            RawPcapNgWriter(str(plain)) if is_pcapng else RawPcapWriter(str(plain), endianness="<", snaplen=SNAPLEN)
        )
        writer.linktype = ETHERNET
        with writer:
            writer.write_header(None)
            for frame in sorted(site.frames):
                seconds, microseconds = divmod(frame.microseconds, 10**6)
                time = (
                    {"sec": START + frame.microseconds / 1e6}
                    if is_pcapng
                    else {"sec": START + seconds, "usec": microseconds}
                )
                writer.write_packet(frame.captured, wirelen=frame.wire_length, **time)
        path.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    save(head_office(), folder / "demo.pcap.gz")
    save(branch_office(), folder / "branch.pcapng.gz")
