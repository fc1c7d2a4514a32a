"""Ordinary traffic that resembles a flood or a scan. It must raise nothing, in every view that it is tried in."""

import numpy as np

from tests.scenes.addresses import address, hosts, is_inside
from tests.scenes.packets import ACK, ESP, FIN, GRE, PSH, RST, SYN, TCP, UDP, Packets
from tests.scenes.site import Register
from tests.scenes.views import INBOUND, SCALED

scene = Register()


def flows(site, sources, dst, protocol, dport=0, flags=0, size=60, sport=None):
    """One long conversation for each source, to be given to `Site.streams`."""
    if sport is None:
        sport = site.ports(sources) if protocol in (TCP, UDP) else 0
    return Packets(np.zeros(len(sources)), sources, dst, protocol, sport, dport, flags, size)


def both_ways(site, conversations, rate, rate_back, size_back):
    site.add(site.streams(conversations, rate))
    site.add(site.streams(conversations.reply(flags=conversations.flags, size=size_back), rate_back))


# Servers with many clients


@scene()
def name_server(site):
    times = site.times(3000, 4)
    site.ask(times, site.outside(len(times)), site.host, 53, 0.001, failing=0.02)


@scene(six=True)
def ipv6_name_server(site):
    times = site.times(2500, 4)
    site.ask(times, site.pick(site.outside(4000), times), site.host, 53, 0.001)


@scene()
def ntp_server(site):
    """A third of its clients ask from port 123, and it ignores those that ask too often."""
    times = site.times(3000, 4)
    sport = np.where(site.chance(0.33, times), 123, site.ports(times))
    questions = Packets(times, site.outside(len(times)), site.host, UDP, sport, 123, size=90)
    site.add(questions, questions[site.chance(0.92, times)].reply(size=90))


@scene(unless=INBOUND)
def big_resolver(site):
    """Without its questions, its answers are DNS reflection."""
    times = site.times(4000, 4)
    delays = site.random.uniform(0.005, 0.4, len(times))
    site.ask(times, site.host, site.pick(site.outside(5000), times), 53, delays, failing=0.08)


@scene()
def forwarding_resolver(site):
    """Two upstream servers seem to try thousands of its ports."""
    times = site.times(800, 4)
    site.ask(times, site.host, site.pick(site.outside(2), times), 53, failing=0.01)


def large_answers(site, questions):
    site.add(questions, questions.reply(0.02).fragmented(3200, site.ports(questions)))


@scene(unless=INBOUND)
def resolver_with_fragmented_answers(site):
    times = site.times(1000, 4)
    large_answers(site, Packets(times, site.host, site.pick(site.outside(800), times), UDP, site.ports(times), 53))


@scene(six=True)
def ipv6_name_server_with_fragmented_answers(site):
    times = site.times(1000, 4)
    large_answers(site, Packets(times, site.pick(site.outside(3), times), site.host, UDP, site.ports(times), 53))


@scene()
def flash_crowd(site):
    times = site.times(2200, 2.5)
    site.connect(times, site.outside(len(times)), site.server, 443, site.random.uniform(0.01, 0.3, len(times)))


@scene()
def load_test(site):
    times = site.times(2200, 2.5)
    site.connect(times, site.stranger(), site.server, 443, 0.004)


@scene()
def satellite_clients(site):
    times = site.times(1000, 4)
    site.connect(times, site.outside(len(times)), site.server, 443, site.random.uniform(0.6, 1.6, len(times)))


@scene()
def clients_that_close_with_resets(site):
    times = site.times(2000, 2.5)
    syn = Packets(times, site.outside(len(times)), site.server, TCP, site.ports(times), 443, SYN, 74)
    site.add(syn, syn.reply(0.001, SYN | ACK), syn.later(0.03, flags=PSH | ACK, size=400))
    site.add(syn.reply(0.032, PSH | ACK, 1200), syn.later(0.07, flags=RST | ACK))


@scene()
def idle_connections(site):
    """They all began before the capture, and each now carries a rare keep-alive."""
    requests = site.streams(flows(site, site.outside(20_000), site.server, TCP, 443, PSH | ACK, 90), 3000, 6, -3)
    site.add(requests, requests.reply(0.04, ACK, 66))


@scene()
def uploads(site):
    both_ways(site, flows(site, site.outside(40), site.server, TCP, 443, ACK, 1514), 5000, 600, 66)


@scene()
def downloads(site):
    """The server receives thousands of bare ACKs a second."""
    both_ways(site, flows(site, site.outside(800), site.server, TCP, 443, ACK, 66), 2500, 5000, 1514)


@scene()
def quic_server(site):
    times = site.times(700, 4)
    hello = Packets(times, site.outside(len(times)), site.host, UDP, site.ports(times), 443, size=1292)
    site.add(hello, *(hello.later(0.04 * step, size=90) for step in range(1, 4)))
    site.add(*(hello.reply(0.001 + 0.02 * step, size=1292) for step in range(6)))


@scene()
def quic_download(site):
    both_ways(site, flows(site, site.outside(6), site.host, UDP, 51000 + np.arange(6), 0, 1392, 443), 5000, 200, 80)


@scene()
def game_server(site):
    both_ways(site, flows(site, site.outside(120), site.host, UDP, 27015, size=110, sport=27005), 4000, 2500, 400)


@scene()
def voice_trunk(site):
    calls = 2 * np.arange(150)
    trunk = flows(site, np.full(150, site.stranger()), site.host, UDP, 16384 + calls, size=214, sport=30000 + calls)
    both_ways(site, trunk, 3500, 3500, 214)


@scene()
def stun_server(site):
    site.ask(site.times(150, 4), site.stranger(), site.host, 3478, 0.001, sizes=(74, 110))


@scene()
def passive_ftp(site):
    site.connect(site.paced(300, 0.015), site.stranger(), site.host, site.random.permutation(300) + 40000)


@scene()
def mail_server(site):
    """Many of the hosts in its queue are gone, and many of its callers never speak."""
    sending, receiving = site.times(15, 20), site.times(30, 20)
    site.connect(sending, site.host, site.pick(site.outside(600), sending), 25, 0.1, failing=0.15)
    site.connect(receiving, site.outside(len(receiving)), site.host, 25, 0.1, failing=0.05)


@scene(unless=SCALED)
def server_restart(site):
    """It resets 1,500 connections, refuses its clients for two seconds, and then takes them all back."""
    clients = site.outside(1500)
    open_ones = flows(site, clients, site.server, TCP, 443, PSH | ACK, 200)
    requests = site.streams(open_ones, 800, 2, -2)
    site.add(requests, requests.reply(0.002, PSH | ACK, 700))
    site.add(open_ones.but(time=site.paced(1500, 0.0001)).reply(flags=RST | ACK))
    refused = site.streams(open_ones, 400, 2)
    refused = refused.but(sport=site.ports(refused), flags=SYN, size=74)
    site.add(refused, refused.reset())
    site.connect(site.paced(1500, 0.001, after=2), clients, site.server, 443)


# Tunnels


@scene()
def ipsec_concentrator(site):
    both_ways(site, flows(site, site.outside(150), site.host, ESP, size=1200), 3500, 2000, 300)


@scene()
def ipsec_through_nat(site):
    """Every peer has the same source port."""
    both_ways(site, flows(site, site.outside(200), site.host, UDP, 4500, size=900, sport=4500), 3000, 2500, 700)


@scene()
def gre_tunnel(site):
    both_ways(site, flows(site, site.outside(1), site.host, GRE, size=1400), 5000, 1000, 120)


@scene(six=True)
def wireguard_backup(site):
    both_ways(site, flows(site, site.outside(1), site.host, UDP, 51820, size=1494, sport=51820), 5000, 400, 142)


@scene()
def tunnel_that_fragments(site):
    packets = site.streams(flows(site, site.outside(3), site.host, UDP, 1194), 2000)
    site.add(packets.fragmented(1540, np.arange(len(packets)) % 65536), packets[::3].reply(size=130))


# Receivers that never answer


@scene()
def multicast_television(site):
    channels = flows(site, np.repeat(hosts("10.9.0.1", 2), 8), hosts("239.1.1.1", 16), UDP, 1234, size=1358)
    site.add(site.streams(channels, 6000, 4))


@scene()
def netflow_collector(site):
    site.add(site.streams(flows(site, hosts("10.0.0.1", 60), site.host, UDP, 2055, size=1506), 3000))


@scene()
def syslog_from_port_514(site):
    """Network devices send from the port that they send to."""
    messages = site.streams(flows(site, hosts("10.1.0.1", 300), site.host, UDP, 514, sport=514), 2500)
    site.add(messages.but(size=site.between(110, 400, messages)))


@scene()
def statsd_receiver(site):
    """Eight workers on each of 50 hosts, each with a socket that it keeps."""
    metrics = site.streams(flows(site, np.repeat(hosts("10.2.0.1", 50), 8), site.host, UDP, 8125), 4000)
    site.add(metrics.but(size=site.between(70, 200, metrics)))


@scene()
def cameras(site):
    ports = 50000 + 2 * np.arange(48)
    site.add(site.streams(flows(site, hosts("10.3.0.10", 48), site.host, UDP, ports, size=1442, sport=6970), 5000))


# Clients with many servers


@scene()
def nat_gateway(site):
    times, lookups = site.times(400, 6), site.times(200, 6)
    site.connect(times, site.host, site.pick(site.outside(3000), times), 443, failing=0.05)
    site.ask(
        lookups, site.host, site.pick(site.outside(100), lookups), site.pick([53, 123, 443], lookups), failing=0.05
    )


@scene()
def crawler(site):
    times = site.times(120, 12)
    site.connect(times, site.host, site.outside(len(times)), site.pick([80, 443], times), 0.15, failing=0.12)


@scene()
def peer_to_peer(site):
    """A third of the peers that it hears of are gone. Each has a port of its own."""
    calls, lookups = site.times(8, 25), site.times(15, 25)
    site.connect(calls, site.host, site.outside(len(calls)), site.between(1025, 65535, calls), 0.1, failing=0.35)
    peers, ports = site.outside(len(lookups)), site.between(1025, 65535, lookups)
    questions = Packets(lookups, site.host, peers, UDP, 6881, ports, size=145)
    site.add(questions, questions[site.chance(0.65, questions)].reply(0.15, size=330))


def polls(site, count, dead):
    """Three rounds over a branch office: the times, the targets, and which of those are alive."""
    times = np.concatenate([site.paced(count, 0.004, after=10 * number) for number in range(3)])
    return times, np.tile(hosts("10.4.0.1", count), 3), np.tile(~site.chance(dead, range(count)), 3)


@scene()
def ping_poller(site):
    times, targets, is_alive = polls(site, 1000, dead=0.12)
    pings = site.pings(times, site.host, targets, ident=4242)
    site.add(pings, pings[is_alive].reply(0.01, size=98), pings[~is_alive].later(0.5), pings[~is_alive].later(1.25))


@scene()
def snmp_poller(site):
    times, targets, is_alive = polls(site, 600, dead=0.1)
    questions = Packets(times, site.host, targets, UDP, site.ports(times), 161, size=90)
    site.add(questions, questions[is_alive].reply(0.01, size=400), questions[~is_alive].later(1))


@scene()
def metrics_scraper(site):
    times, targets, is_alive = polls(site, 500, dead=0.1)
    site.connect(times[is_alive], site.host, targets[is_alive], 9100, 0.01)
    refused = Packets(times, site.host, targets, TCP, site.ports(times), 9100, SYN, 74)[~is_alive]
    site.add(refused, refused.reset())


@scene()
def health_checks(site):
    """A load balancer resets each connection as soon as it is accepted. Four of its 80 servers are down."""
    times = site.paced(1200, 1 / 80)
    syn = Packets(times, site.host, np.tile(hosts("10.5.0.1", 80), 15), TCP, site.ports(times), 8080, SYN, 74)
    is_up = syn.dst % 20 != 0
    site.add(syn, syn[is_up].reply(0.002, SYN | ACK), syn[is_up].later(0.003, flags=RST | ACK), syn[~is_up].reset())


@scene(unless=SCALED)
def client_retrying_a_dead_server(site):
    """Ten times as fast, it would be a small SYN flood."""
    site.connect(site.times(20, 20), site.host, address("10.6.0.5"), 5432, failing=1)


@scene()
def office_with_a_dead_name_server(site):
    times = site.times(40, 10)
    clients = site.pick(hosts("198.18.2.2", 118), times)
    site.ask(times, clients, address("10.6.0.53"), 53, failing=1)
    site.ask(times + 1, clients, address("10.6.1.53"), 53)


def trace(site, hops, answering, after):
    """Three probes for each hop, each to the next port. Returns those that get past the routers that answer."""
    number = np.arange(3 * hops)
    times, ttl = site.paced(len(number), 0.03, after), 1 + number // 3
    probes = Packets(times, site.host, site.stranger(), UDP, site.ports(times), 33434 + number, size=74, ttl=ttl)
    site.add(probes, probes[: 3 * answering].expired(np.repeat(site.outside(answering), 3), 0.02))
    return probes[3 * answering :]


@scene()
def traceroutes(site):
    site.add(trace(site, 18, 17, after=0).unreachable())
    trace(site, 30, 14, after=3)  # ends at a firewall


@scene(six=True)
def ipv6_traceroute(site):
    site.add(trace(site, 22, 21, after=0).unreachable())


# Captures that show only a part


def busy_link(site, seconds):
    visits, questions, lookups = site.times(700, seconds), site.times(2200, seconds), site.times(600, seconds)
    site.connect(visits, site.outside(len(visits)), site.server, 443, site.random.uniform(0.01, 0.4, len(visits)))
    site.ask(questions, site.outside(len(questions)), site.host, 53, 0.001)
    delays = site.random.uniform(0.01, 0.4, len(lookups))
    site.ask(lookups, site.host + 256, site.pick(site.outside(300), lookups), 53, delays)


@scene(unless=SCALED)
def second_cut_from_a_busy_link(site):
    """It begins with answers whose questions it lacks, and ends with questions whose answers it lacks."""
    busy_link(site, 2.2)
    site.captured = lambda packets: (packets.time > site.begins + 1) & (packets.time < site.begins + 2.2)


@scene(unless=INBOUND)
def moment_cut_from_a_big_resolver(site):
    """The capture is hardly longer than the round trip, so half of its packets have no partner in it."""
    times = site.times(15_000, 0.6)
    site.ask(times, site.host, site.pick(site.outside(5000), times), 53, site.random.uniform(0.1, 0.2, len(times)))
    site.captured = lambda packets: (packets.time > site.begins + 0.3) & (packets.time < site.begins + 0.6)


@scene(unless=SCALED)
def asymmetric_routing(site):
    """A quarter of the conversations are seen only coming in, and a quarter only going out."""

    def captured(packets):
        route = packets.conversations() >> 8 & 3
        return np.where(is_inside(packets.src), route != 0, route != 1)

    busy_link(site, 3)
    site.captured = captured


@scene()
def direct_server_return(site):
    """The sensor sees both directions of all else, but this server's answers leave by another path."""
    times = site.times(900, 4)
    site.connect(times, site.outside(len(times)), site.host, 443)
    site.captured = lambda packets: packets.src != site.host


@scene()
def connections_that_end_together(site):
    """A broadcast is over, and its 4,000 viewers leave within two seconds."""
    fin = flows(site, site.outside(4000), site.server, TCP, 443, FIN | ACK, 66).but(time=site.paced(4000, 0.0005))
    site.add(fin, fin.reply(0.001, FIN | ACK), fin.later(0.03, flags=ACK))
