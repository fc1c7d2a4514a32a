"""The captures in pcaps/ hold what their README says, as read by other code than ours."""

import functools
import gzip
import ipaddress
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import dpkt
import pytest
from scapy.utils import RawPcapReader

PCAPS = Path(__file__).parent.parent / "pcaps"
DEMO, BRANCH = "demo.pcap.gz", "branch.pcapng.gz"
START = 1_767_225_600
RESERVED = ("10.0.0.0/8", "100.64.0.0/10", "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32")


class Seen(NamedTuple):
    second: int
    length: int
    source: str
    destination: str
    layer: dpkt.Packet


@functools.cache
def packets(name):
    seen = []
    with gzip.open(PCAPS / name) as file:
        for frame, record in RawPcapReader(file):
            second = record.sec if name == DEMO else (record.tshigh << 32 | record.tslow) // record.tsresol
            network = dpkt.ethernet.Ethernet(frame).data
            is_arp = isinstance(network, dpkt.arp.ARP)
            ends = (network.spa, network.tpa) if is_arp else (network.src, network.dst)
            addresses = (str(ipaddress.ip_address(end)) for end in ends)
            seen.append(Seen(second - START, record.wirelen, *addresses, network if is_arp else network.data))
    return seen


def syns(name, start, end):
    return [p for p in packets(name) if start <= p.second < end and getattr(p.layer, "flags", 0) == dpkt.tcp.TH_SYN]


@pytest.mark.parametrize("name", [DEMO, BRANCH])
def test_totals_match_the_readme(name):
    section = (PCAPS / "README.md").read_text().split(f"## {name}")[1].split("\n## ")[0]
    rows = re.findall(r"^\| 00:0(\d) \| (\d+) \| (\d+) \|", section.replace(",", ""), re.MULTILINE)
    assert Counter(p.second // 60 for p in packets(name)) == {int(minute): int(count) for minute, count, _ in rows}
    for minute, _, size in rows:
        assert sum(p.length for p in packets(name) if p.second // 60 == int(minute)) == int(size)
    assert (PCAPS / name).stat().st_size < 500_000


@pytest.mark.parametrize("name", [DEMO, BRANCH])
def test_no_address_is_a_real_one(name):
    networks = [ipaddress.ip_network(network) for network in RESERVED]
    for address in map(ipaddress.ip_address, {end for p in packets(name) for end in (p.source, p.destination)}):
        assert any(address in network for network in networks), address


@pytest.mark.parametrize("minute", [0, 4])
def test_quiet_minutes_have_a_mix_and_answer_every_syn(minute):
    quiet = [p for p in packets(DEMO) if p.second // 60 == minute]
    assert {type(p.layer).__name__ for p in quiet} == {"TCP", "UDP", "ICMP", "ARP"}
    assert {":" in p.source for p in quiet} == {True, False}
    flags = Counter(getattr(p.layer, "flags", 0) for p in quiet)
    assert flags[dpkt.tcp.TH_SYN] == flags[dpkt.tcp.TH_SYN | dpkt.tcp.TH_ACK] == 60


def test_the_download():
    download = [p for p in packets(DEMO) if (p.source, p.destination) == ("198.51.100.200", "10.0.1.23")]
    assert round(sum(p.length - 54 for p in download) / 1e6, 1) == 5.8
    assert (download[0].second, download[-1].second) == (70, 106)


def test_the_scans():
    head = {p.destination for p in syns(DEMO, 125, 155) if p.source == "203.0.113.66"}
    branch = {p.destination for p in syns(BRANCH, 155, 180) if p.source == "203.0.113.66"}
    assert (len(head), len(head | branch)) == (1500, 1750)
    probes = {(p.destination, p.layer.dport) for p in syns(DEMO, 160, 171) if p.source == "10.0.1.99"}
    assert probes == {("10.0.0.45", port) for port in range(1, 1001)}


def test_the_flood():
    flood = [p for p in syns(DEMO, 200, 210) if p.source.startswith("100.")]
    assert Counter((p.destination, p.layer.dport) for p in flood) == {("10.0.0.80", 443): 15_000}
    assert len({(p.source, p.layer.sport) for p in flood}) == 15_000
    assert len({p.source for p in flood}) == 5000


def test_the_name_server_is_busier_than_the_reflection_flood_beside_it():
    udp = [p for p in packets(DEMO) if isinstance(p.layer, dpkt.udp.UDP)]
    queries = [p for p in udp if p.destination == "10.0.0.54"]
    answered = {(p.destination, p.layer.dport) for p in udp if p.source == "10.0.0.54"}
    assert Counter(p.second for p in queries) == dict.fromkeys(range(220, 224), 1500)
    assert {(p.source, p.layer.sport) for p in queries} == answered
    flood = [p for p in udp if p.destination == "10.0.0.25"]
    assert Counter((p.second, p.layer.sport) for p in flood) == {(second, 53): 1200 for second in range(220, 224)}
    assert (len({p.source for p in queries}), len({p.source for p in flood})) == (250, 100)
    assert not [p for p in packets(DEMO) if p.source == "10.0.0.25"]
