"""Scans. Sampling leaves too little of one, so none has to be found there."""

import numpy as np

from tests.scenes.addresses import SUBNET, address, hosts
from tests.scenes.floods import BY_SIGNATURE, reflected
from tests.scenes.packets import ACK, FIN, RST, SYN, TCP, UDP, XMAS, Packets
from tests.scenes.site import Register
from tests.scenes.views import COMPLETE, FLEET, INBOUND, OUTBOUND, SCALED

scene = Register()

BY_FLAGS = COMPLETE | INBOUND  # SYNs that no ACK follows, or flags that no connection has
COMMON_PORTS = (21, 22, 23, 25, 53, 80, 110, 111, 135, 139, 143, 443, 445, 993, 995, 1723, 3306, 3389, 5900, 8080)


def port_scan(site, count, pause, protocol=TCP, flags=SYN, target=None):
    ports = site.random.choice(np.arange(1, 10_000), count, replace=False)
    sport = site.random.integers(32768, 61000)
    return Packets(site.paced(count, pause), site.stranger(), target or site.server, protocol, sport, ports, flags)


def sweep(site, scanner, targets, pause, port, protocol=TCP):
    flags = SYN if protocol == TCP else 0
    return Packets(site.paced(len(targets), pause), scanner, targets, protocol, site.ports(targets), port, flags)


def answer(site, syns, share_open):
    """The other ports are closed. The scanner resets each connection that is offered to it."""
    is_open = site.chance(share_open, syns)
    site.add(syns[~is_open].reset(), syns[is_open].reply(flags=SYN | ACK), syns[is_open].later(0.03, flags=RST))


# Ports of one host


@scene()
def syn_scan_with_open_ports(site):
    answer(site, site.scan(port_scan(site, 120, 0.02), BY_FLAGS), 0.08)


@scene()
def hundred_filtered_ports(site):
    site.scan(port_scan(site, 100, 0.05), BY_FLAGS)


@scene()
def scan_with_retransmissions(site):
    probes = port_scan(site, 150, 0.02)
    site.scan(probes + probes.later(1.1, sport=probes.sport + 1), BY_FLAGS)


@scene()
def connect_scan(site):
    """It uses the system's sockets, so it completes the handshake with each open port."""
    probes = port_scan(site, 300, 0.005)
    probes = site.scan(probes.but(sport=site.ports(probes), size=74), BY_FLAGS)
    is_open = site.chance(0.04, probes)
    opened = probes[is_open]
    site.add(probes[~is_open].reset(), opened.reply(flags=SYN | ACK))
    site.add(opened.later(0.03, flags=ACK), opened.later(0.031, flags=RST | ACK))


@scene()
def thousand_ports_a_second(site):
    """Quick, but each port is tried once: a scan, and no flood."""
    answer(site, site.scan(port_scan(site, 4000, 0.001), BY_FLAGS), 0.002)


@scene()
def null_scan(site):
    site.add(site.scan(port_scan(site, 100, 0.02, flags=0), BY_FLAGS)[5:].reset())


@scene()
def xmas_scan(site):
    site.add(site.scan(port_scan(site, 200, 0.01, flags=XMAS), BY_FLAGS)[5:].reset())


@scene()
def filtered_fin_scan(site):
    site.scan(port_scan(site, 150, 0.03, flags=FIN), BY_FLAGS)


@scene()
def ack_scan(site):
    site.add(site.scan(port_scan(site, 200, 0.01, flags=ACK), COMPLETE).reset())


@scene()
def udp_scan(site):
    """The target limits its ICMP errors, and three of its ports answer."""
    probes = site.scan(port_scan(site, 200, 0.02, UDP, 0), COMPLETE)
    site.add(probes[:6].unreachable(), probes[50::50].unreachable(), probes[7:10].reply(size=120))


@scene(six=True)
def ipv6_port_scan(site):
    answer(site, site.scan(port_scan(site, 150, 0.02), BY_FLAGS), 0.03)


@scene(six=True)
def ipv6_udp_scan(site):
    site.add(site.scan(port_scan(site, 150, 0.02, UDP, 0), COMPLETE).unreachable())


# Many hosts


@scene()
def sweep_of_25(site):
    probes = site.scan(sweep(site, site.stranger(), hosts("198.18.5.128", 128), 0.05, 445), BY_FLAGS)
    answer(site, probes[::6], 0.3)


@scene()
def ping_sweep(site):
    probes = site.scan(site.pings(site.paced(254, 0.01), site.stranger(), hosts("198.18.5.1", 254), ident=9), COMPLETE)
    site.add(probes[site.chance(0.15, probes)].reply(size=98))


@scene()
def udp_sweep(site):
    probes = site.scan(sweep(site, site.stranger(), hosts("198.18.20.0", 512), 0.005, 161, UDP), COMPLETE)
    site.add(probes[::10].unreachable(), probes[3::100].reply(size=140))


@scene()
def common_ports_across_a_subnet(site):
    """Neither the 64 hosts nor the 20 ports are many. The 1,280 failures are."""
    targets = np.tile(hosts("198.18.5.64", 64), len(COMMON_PORTS))
    probes = site.scan(sweep(site, site.stranger(), targets, 0.003, np.repeat(COMMON_PORTS, 64)), BY_FLAGS)
    answer(site, probes[probes.dst % 3 == 0], 0.1)


@scene()
def many_ports_across_a_subnet(site):
    """It is both a sweep and a port scan of each host, and one incident."""
    targets, ports = np.tile(hosts("198.18.5.0", 16), 200), np.repeat(np.arange(1, 201), 16)
    answer(site, site.scan(sweep(site, site.stranger(), targets, 0.002, ports), BY_FLAGS), 0.02)


@scene()
def worm_on_a_desktop(site):
    """Its owner goes on browsing, so some of its connections succeed."""
    probes = sweep(site, address("198.18.2.40"), site.outside(400), 0.015, 23)
    site.scan(probes + probes.later(1), COMPLETE | OUTBOUND)
    answer(site, probes[::20], 0.2)


@scene(six=True)
def ipv6_sweep_from_rotating_addresses(site):
    sources = address("2001:db8:2bad:7::") + site.random.integers(1 << 16, SUBNET, 400)
    targets = address("2001:db8:3::1") + np.arange(400) * SUBNET
    site.scan(sweep(site, sources, targets, 0.01, 443), BY_FLAGS, prefix="2001:db8:2bad:7::/64")


@scene()
def two_scanners(site):
    answer(site, site.scan(port_scan(site, 200, 0.02), BY_FLAGS), 0.02)
    site.scan(sweep(site, site.stranger(), hosts("198.18.6.0", 256), 0.02, 3389), BY_FLAGS)


@scene()
def scan_during_a_flood(site):
    site.flood(reflected(site, 4000, 3000, 123, 482, seconds=7, after=-1), BY_SIGNATURE, (UDP, 123))
    answer(site, site.scan(port_scan(site, 200, 0.02, target=site.host), BY_FLAGS), 0.02)


# Slow ones. Their many windows take long to merge, so the larger fleet is left out.

SLOW = SCALED | (FLEET - {"4-sensors"})


@scene(unless=SLOW)
def slow_sweep(site):
    """Twenty hosts a minute."""
    targets = site.random.permutation(hosts("198.18.32.0", 2048))[:300]
    site.scan(sweep(site, site.stranger(), targets, 3, 3389), BY_FLAGS, within=900)


@scene(unless=SLOW)
def slow_port_scan(site):
    """Thirty ports a minute."""
    answer(site, site.scan(port_scan(site, 300, 2), BY_FLAGS, within=600), 0.02)
