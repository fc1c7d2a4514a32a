"""Floods. Each says in which views headers are enough to find it."""

import numpy as np

from tests.scenes.addresses import SUBNET, address, hosts
from tests.scenes.packets import ACK, ESP, FIN, GRE, ICMP, ICMP6, PSH, RST, SYN, TCP, UDP, XMAS, Packets
from tests.scenes.site import Register
from tests.scenes.views import COMPLETE, INBOUND, OUTBOUND, SAMPLED

scene = Register()

TWO_WAY = COMPLETE | SAMPLED  # it shows only in that the victim sends far less than it receives
BY_SIGNATURE = TWO_WAY | INBOUND  # no service receives such packets in bulk
ANY_TCP, ANY_UDP = (TCP, None), (UDP, None)


def reflected(site, rate, reflectors, port, size, seconds=5, after=0, victims=None):
    times = site.times(rate, seconds, after)
    sources, victims = site.pick(site.outside(reflectors), times), [site.server] if victims is None else victims
    return Packets(times, sources, site.pick(victims, times), UDP, port, site.between(1024, 65535, times), size=size)


def sent(site, rate, protocol, port=0, flags=0, size=60, *, bots=None, victims=None, seconds=5, after=0):
    """From random source ports. Without `bots`, every packet has a forged source; a `port` of None is random."""
    times = site.times(rate, seconds, after)
    sources = site.outside(len(times)) if bots is None else site.pick(bots, times)
    sport = site.between(1024, 65535, times) if protocol in (TCP, UDP) else 0
    dport = site.between(1, 65535, times) if port is None else port
    victims = site.pick([site.server] if victims is None else victims, times)
    return Packets(times, sources, victims, protocol, sport, dport, flags, size)


def accept(site, syns, share=1):
    """A listening port answers, and answers again when no ACK comes."""
    answers = syns[site.chance(share, syns)].reply(flags=SYN | ACK)
    site.add(answers, answers[::4].later(1))


# Reflection


@scene()
def weak_reflection(site):
    site.flood(reflected(site, 2200, 800, 19, 1066), BY_SIGNATURE, (UDP, 19))


@scene(six=True)
def ipv6_reflection(site):
    flood = site.flood(reflected(site, 3000, 1200, 123, 502), BY_SIGNATURE, (UDP, 123))
    site.add(flood[::100].unreachable())


@scene()
def few_reflectors(site):
    site.flood(reflected(site, 6000, 25, 11211, 1442, seconds=4), TWO_WAY, (UDP, 11211))


@scene()
def few_reflectors_to_one_port(site):
    site.flood(reflected(site, 5000, 40, 11211, 1442, after=1).but(dport=80), INBOUND | {"whole"}, (UDP, 11211))


@scene()
def reflection_to_one_port(site):
    """Each reflector is one long conversation, so few conversations are new after the first second."""
    flood = site.flood(reflected(site, 4000, 2500, 123, 482).but(dport=80), BY_SIGNATURE, (UDP, 123))
    site.add(flood[::100].unreachable())


@scene()
def reflection_to_one_filtered_port(site):
    site.flood(reflected(site, 4000, 3000, 1900, 340).but(dport=443), BY_SIGNATURE, (UDP, 1900))


@scene()
def reflection_from_four_ports(site):
    """No one vector is a flood by itself."""
    sizes = {53: 1400, 123: 482, 389: 1300, 3702: 900}
    parts = [reflected(site, 900, 900, port, size) for port, size in sizes.items()]
    site.flood(Packets.join(parts), BY_SIGNATURE, *((UDP, port) for port in sizes))


@scene()
def reflection_from_unlisted_port(site):
    port = int(site.random.integers(40000, 60000))
    site.flood(reflected(site, 3000, 2000, port, 620), BY_SIGNATURE, (UDP, port))


@scene()
def reflection_from_random_ports(site):
    """Many UPnP devices answer from an ephemeral port."""
    flood = reflected(site, 3000, 2000, 0, 350)
    site.flood(flood.but(sport=32768 + flood.src % 28000), TWO_WAY, ANY_UDP)


@scene()
def reflection_on_silent_host(site):
    site.flood(reflected(site, 2500, 1500, 5683, 700, victims=[site.host]), BY_SIGNATURE, (UDP, 5683))


@scene()
def fragmented_reflection(site):
    answers = reflected(site, 1000, 900, 389, 0)
    site.flood(answers.fragmented(3600, site.ports(answers)), BY_SIGNATURE, (UDP, 389))


@scene(six=True)
def ipv6_fragmented_reflection(site):
    answers = reflected(site, 1100, 900, 53, 0)
    site.flood(answers.fragmented(4000, site.ports(answers)), BY_SIGNATURE, (UDP, 53))


@scene(unless=OUTBOUND)
def excerpt(site):
    """What an operator saves during an attack: a moment of inbound packets."""
    site.has_background = False
    site.flood(reflected(site, 80_000, 3000, 10074, 380, seconds=0.1), BY_SIGNATURE, (UDP, 10074))


@scene()
def synack_reflection(site):
    """The victim's firewall drops them, so each reflector tries again."""
    first = reflected(site, 1500, 4000, 443, 60, seconds=4).but(protocol=TCP, flags=SYN | ACK)
    site.flood(first + first.later(0.5) + first.later(1.5), BY_SIGNATURE, (TCP, 443))


# TCP


@scene()
def syn_flood(site):
    accept(site, site.flood(sent(site, 2200, TCP, 443, SYN), BY_SIGNATURE, ANY_TCP, separable=False))


@scene(six=True)
def ipv6_syn_flood(site):
    accept(site, site.flood(sent(site, 2500, TCP, 443, SYN), BY_SIGNATURE, ANY_TCP, separable=False), 0.3)


@scene()
def syn_on_closed_port(site):
    site.add(site.flood(sent(site, 2500, TCP, 3389, SYN), BY_SIGNATURE, ANY_TCP).reset())


@scene()
def syn_on_random_ports(site):
    flood = site.flood(sent(site, 3000, TCP, None, SYN), BY_SIGNATURE, ANY_TCP, separable=False)
    site.add(flood[::10].reset())


@scene()
def syn_from_few_bots(site):
    flood = sent(site, 3000, TCP, 443, SYN, 74, bots=site.outside(15))
    accept(site, site.flood(flood, BY_SIGNATURE, ANY_TCP, separable=False), 0.5)


@scene()
def syn_from_one_source(site):
    """Only a filter that names the source spares the visitors."""
    accept(site, site.flood(sent(site, 3000, TCP, 443, SYN, bots=site.outside(1)), BY_SIGNATURE, ANY_TCP), 0.5)


@scene()
def rst_flood(site):
    site.flood(sent(site, 3000, TCP, 443, RST), BY_SIGNATURE, ANY_TCP)


@scene()
def fin_flood(site):
    site.flood(sent(site, 2500, TCP, 443, FIN), BY_SIGNATURE, ANY_TCP)


@scene()
def xmas_flood(site):
    site.flood(sent(site, 2500, TCP, 443, XMAS), BY_SIGNATURE, ANY_TCP)


@scene(six=True)
def ipv6_null_flood(site):
    site.flood(sent(site, 2500, TCP, 443), BY_SIGNATURE, ANY_TCP)


@scene()
def ack_flood_without_resets(site):
    site.flood(sent(site, 3000, TCP, 443, ACK), TWO_WAY, ANY_TCP, separable=False)


@scene()
def push_ack_flood_from_bots(site):
    flood = sent(site, 3000, TCP, 443, PSH | ACK, 566, bots=site.outside(400))
    site.add(site.flood(flood, TWO_WAY, ANY_TCP, separable=False).reset())


# UDP, ICMP and the rest


@scene()
def forged_udp(site):
    site.flood(sent(site, 2500, UDP, 27015, size=67), TWO_WAY, ANY_UDP)


@scene()
def forged_udp_on_random_ports(site):
    flood = site.flood(sent(site, 3000, UDP, None, size=1066), BY_SIGNATURE, ANY_UDP)
    site.add(flood[::30].unreachable())


@scene()
def botnet_udp(site):
    flood = sent(site, 4000, UDP, None, bots=site.outside(300))
    site.flood(flood.but(size=site.between(500, 1400, flood)), TWO_WAY, ANY_UDP)


@scene()
def botnet_udp_on_closed_port(site):
    """Each bot keeps one socket, as a log sender would. Only the victim's ICMP errors tell them apart."""
    flood = sent(site, 4000, UDP, 80, size=1442, bots=site.outside(600))
    flood = site.flood(flood.but(sport=32768 + flood.src % 28000), COMPLETE, ANY_UDP)
    site.add(flood[::8].unreachable())


@scene()
def answered_ping_flood(site):
    times = site.times(4000)
    flood = site.flood(site.pings(times, site.pick(site.outside(500), times), site.server), BY_SIGNATURE, (ICMP, None))
    site.add(flood.reply(size=98))


@scene()
def large_pings_from_one_source(site):
    site.flood(site.pings(site.times(3000), site.stranger(), site.server, 1442, ident=7), BY_SIGNATURE, (ICMP, None))


@scene()
def echo_reply_flood(site):
    times = site.times(3000)
    forged = site.pings(times, site.server, site.pick(site.outside(2000), times))
    site.flood(forged.reply(size=1042), BY_SIGNATURE, (ICMP, None))


@scene()
def unreachable_flood(site):
    """The errors quote packets that the victim never sent."""
    site.flood(sent(site, 3000, UDP, None).reply().but(dport=53).unreachable(), BY_SIGNATURE, (ICMP, None))


@scene(six=True)
def ipv6_ping_flood(site):
    times = site.times(3000)
    flood = site.flood(site.pings(times, site.outside(len(times)), site.server, 118), BY_SIGNATURE, (ICMP6, None))
    site.add(flood[::3].reply(size=118))


def orphans(site, rate):
    datagrams = sent(site, rate / 2, UDP, bots=site.outside(1500))
    fragments = datagrams.fragmented(4200, site.ports(datagrams))
    return fragments[fragments.offset > 0]


@scene()
def orphan_fragments(site):
    """A filter upstream has dropped the first fragments, which alone have ports."""
    site.flood(orphans(site, 3000), BY_SIGNATURE, ANY_UDP)


@scene(six=True)
def ipv6_orphan_fragments(site):
    site.flood(orphans(site, 3000), BY_SIGNATURE, ANY_UDP)


@scene()
def gre_flood(site):
    site.flood(sent(site, 3000, GRE, size=578, bots=site.outside(3000)), TWO_WAY, (GRE, None))


@scene()
def esp_flood(site):
    site.flood(sent(site, 3000, ESP, size=1200), TWO_WAY, (ESP, None))


@scene()
def odd_protocol_flood(site):
    site.flood(sent(site, 2500, 201, size=800), BY_SIGNATURE, (201, None))


# From inside


@scene()
def outbound_syn_flood(site):
    flood = sent(site, 3000, TCP, 80, SYN, 74, bots=hosts("198.18.2.30", 12), victims=site.outside(1))
    site.flood(flood, TWO_WAY | OUTBOUND, ANY_TCP)


@scene()
def outbound_udp_flood(site):
    flood = sent(site, 4000, UDP, None, size=1066, bots=hosts("198.18.7.10", 40), victims=site.outside(1))
    site.flood(flood, TWO_WAY, ANY_UDP)


@scene(six=True)
def ipv6_outbound_flood_from_one_host(site):
    site.flood(sent(site, 3000, TCP, 443, SYN, bots=[site.host], victims=site.outside(1)), TWO_WAY | OUTBOUND, ANY_TCP)


# Spread over a prefix


@scene()
def carpet_on_24(site):
    flood = reflected(site, 4000, 2000, 123, 482, 6, victims=hosts("198.18.9.0", 256))
    site.flood(flood, BY_SIGNATURE, (UDP, 123), prefix="198.18.9.0/24")


@scene()
def carpet_on_20(site):
    flood = reflected(site, 6000, 3000, 389, 1400, 6, victims=hosts("198.18.48.0", 4096))
    site.flood(flood, BY_SIGNATURE, (UDP, 389), prefix="198.18.48.0/20")


@scene()
def carpet_on_27(site):
    flood = reflected(site, 4000, 2000, 1900, 350, 6, victims=hosts("198.18.9.96", 32))
    site.flood(flood, BY_SIGNATURE, (UDP, 1900), prefix="198.18.9.96/27")


@scene()
def carpet_on_busy_desktops(site):
    flood = reflected(site, 4000, 2000, 161, 900, 6, victims=hosts("198.18.2.0", 256))
    site.flood(flood, BY_SIGNATURE, (UDP, 161), prefix="198.18.2.0/24")


@scene()
def syn_carpet(site):
    flood = sent(site, 4000, TCP, 80, SYN, victims=hosts("198.18.12.0", 512), seconds=6)
    site.flood(flood, BY_SIGNATURE, ANY_TCP, prefix="198.18.12.0/23")
    site.add(flood[flood.dst % 8 == 0].reset())


@scene()
def synack_carpet(site):
    """Each reflector reaches dozens of hosts that never asked, and is no scanner."""
    flood = reflected(site, 4000, 600, 80, 60, 6, victims=hosts("198.18.9.0", 256)).but(protocol=TCP, flags=SYN | ACK)
    site.flood(flood, BY_SIGNATURE, (TCP, 80), prefix="198.18.9.0/24")


@scene(six=True)
def ipv6_carpet_on_48(site):
    victims = address("2001:db8:7::1") + np.arange(1 << 16) * SUBNET
    flood = reflected(site, 4000, 2000, 53, 1200, 6, victims=victims)
    site.flood(flood, BY_SIGNATURE, (UDP, 53), prefix="2001:db8:7::/48")


@scene(six=True)
def ipv6_syn_carpet_on_64(site):
    victims = address("2001:db8:0:9::") + site.random.integers(1 << 16, SUBNET, 20_000)
    flood = sent(site, 4000, TCP, 443, SYN, victims=victims, seconds=6)
    site.flood(flood, BY_SIGNATURE, ANY_TCP, prefix="2001:db8:0:9::/64")


# Among other traffic, and over time


@scene()
def reflection_on_busy_name_server(site):
    """It answers as many packets as the flood has, and the filter must spare the questions."""
    times = site.times(2500, 7, -2)
    site.ask(times, site.pick(site.outside(5000), times), site.host, 53, 0.001)
    site.flood(reflected(site, 3000, 1500, 123, 482, victims=[site.host]), BY_SIGNATURE, (UDP, 123))


@scene()
def dns_reflection_on_busy_resolver(site):
    """The resolver's real answers come from the same port, and are no part of the peak."""
    times = site.times(1200, 7, -2)
    site.ask(times, site.host, site.pick(site.outside(2000), times), 53, 0.04, failing=0.03)
    site.flood(reflected(site, 3500, 1500, 53, 1400, victims=[site.host]), COMPLETE, (UDP, 53), separable=False)


@scene()
def syn_on_busy_web_server(site):
    times = site.times(500, 7, -2)
    site.connect(times, site.outside(len(times)), site.server, 443)
    accept(site, site.flood(sent(site, 4000, TCP, 443, SYN), BY_SIGNATURE, ANY_TCP, separable=False), 0.5)


@scene()
def udp_on_busy_web_server(site):
    times = site.times(700, 7, -2)
    site.connect(times, site.outside(len(times)), site.server, 443)
    site.flood(sent(site, 2500, UDP, 443, size=1292), COMPLETE, ANY_UDP)


@scene()
def two_vectors(site):
    flood = reflected(site, 2000, 1500, 161, 1100) + sent(site, 2000, TCP, 8080, SYN)
    site.flood(flood, BY_SIGNATURE, (UDP, 161), ANY_TCP)


@scene()
def changing_vectors(site):
    """The filter must still cover the vectors that have stopped, since they may come back."""
    flood = reflected(site, 3000, 1500, 123, 482, 3) + sent(site, 3000, TCP, 22, SYN, seconds=3, after=3)
    flood += reflected(site, 3000, 1500, 389, 1400, 3, after=6)
    site.flood(flood, BY_SIGNATURE, (UDP, 123), ANY_TCP, (UDP, 389))


@scene()
def rising_flood(site):
    """The peak comes long after the alert began."""
    flood = reflected(site, 2200, 2000, 111, 500, 7) + reflected(site, 6000, 2000, 111, 500, 2, after=4)
    site.flood(flood, BY_SIGNATURE, (UDP, 111))


@scene()
def bursts_50_seconds_apart(site):
    bursts = [reflected(site, 3000, 1500, 3283, 1074, 2.5, after=52.5 * number) for number in range(3)]
    site.flood(Packets.join(bursts), BY_SIGNATURE, (UDP, 3283))


@scene()
def two_victims(site):
    site.flood(reflected(site, 3000, 1500, 123, 482), BY_SIGNATURE, (UDP, 123))
    site.flood(sent(site, 2500, TCP, 25, SYN, victims=hosts("198.18.200.7", 1), after=1), BY_SIGNATURE, ANY_TCP)


@scene()
def flood_under_asymmetric_routing(site):
    site.captured = lambda packets: (packets.conversations() >> 8 & 1 == 0) | (packets.dst == site.server)
    site.flood(reflected(site, 3000, 2000, 389, 1400), BY_SIGNATURE, (UDP, 389))
