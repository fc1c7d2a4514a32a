"""The site in which every scene is set, and the record of what an operator should be told."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.scenes.addresses import SIX, SUBNET, address, hosts, is_inside, text
from tests.scenes.packets import ACK, FIN, ICMP, ICMP6, PSH, SYN, TCP, UDP, Packets
from tests.scenes.views import EVERY_VIEW


class Incident(NamedTuple):
    kind: str  # "flood" or "scan"
    key: str  # the victim or the scanner, as an address or a prefix
    packets: Packets
    views: frozenset[str]  # where it must be found; elsewhere it may be missed
    within: float  # seconds from its first packet to the alert
    vectors: tuple[tuple[int, int | None], ...] = ()  # the protocol, and the source port if the flood has one
    separable: bool = True  # whether headers tell the flood from the victim's own traffic


class Site:
    """198.18.0.0/16 and 2001:db8::/40, with a web server and some desktops.

    Branch offices are in 10.0.0.0/8, across the uplink. Everyone else is in 100.64.0.0/10 or 2001:db8:1000::/36.
    """

    def __init__(self, seed, scale=1, six=False):
        self.random = np.random.default_rng(seed)
        self.scale, self.six = scale, six
        self.opens = self.random.uniform(48, 55)  # so that most incidents cross the edge of a window
        self.begins = self.opens + self.random.uniform(3, 5)
        self.server = address("2001:db8::" if six else "198.18.0.0") + int(self.random.integers(2, 250))
        # This one has no part in the background.
        self.host = address("2001:db8:0:1::" if six else "198.18.1.0") + int(self.random.integers(2, 250))
        self.has_background = True
        self.captured = None  # given the ordinary packets, says which of them the capture holds
        self.incidents = []
        self.ordinary = None  # all that is not hostile, once the scene is finished
        self._parts = []

    def times(self, rate, seconds=5, after=0):
        """Random arrivals, in order, from `after` seconds into the scene."""
        count = self.random.poisson(rate * self.scale * seconds)
        return self.begins + after + np.sort(self.random.uniform(0, seconds, count))

    def paced(self, count, pause, after=0):
        """Regular times, which no view scales."""
        return self.begins + after + np.arange(count) * pause

    def outside(self, count, six=None):
        """Addresses scattered over the Internet, which seldom repeat."""
        if self.six if six is None else six:
            return address("2001:db8:1000::1") + self.random.integers(1 << 28, size=count) * SUBNET
        return address("100.64.0.0") + self.random.integers(1 << 22, size=count)

    def stranger(self):
        return int(self.outside(1)[0])

    def pick(self, choices, rows):
        """One of the choices for each of the rows."""
        return self.random.choice(choices, len(rows))

    def between(self, low, high, rows):
        return self.random.integers(low, high, len(rows), endpoint=True)

    def ports(self, rows):
        """Ephemeral ones."""
        return self.between(32768, 60999, rows)

    def chance(self, share, rows):
        return self.random.random(len(rows)) < share

    def pings(self, times, src, dst, size=98, ident=None):
        protocol, kind = (ICMP6, 128) if np.max(dst) >= SIX else (ICMP, 8)
        ident = self.ports(times) if ident is None else ident
        return Packets(times, src, dst, protocol, kind, size=size, ident=ident)

    def streams(self, flows, rate, seconds=5, after=0):
        """`rate` packets a second in all, each a copy of one of `flows` at another time."""
        times = self.times(rate, seconds, after)
        return flows[self.random.integers(len(flows), size=len(times))].but(time=times)

    def add(self, *parts):
        """Packets that are not hostile, which includes a victim's answers."""
        self._parts += parts

    def connect(self, times, client, server, port, round_trip=0.03, failing=0):
        """Short TCP connections. The share `failing` gets no answer, and sends its SYN three times."""
        syn = Packets(times, client, server, TCP, self.ports(times), port, SYN, 74)
        fails = self.chance(failing, syn)
        lost, syn, round_trip = syn[fails], syn[~fails], np.broadcast_to(round_trip, len(times))[~fails]
        # The sensor is beside the site's own end, so the far end's packets are the ones that take long.
        far_server = np.where(is_inside(syn.dst), 0.001, round_trip)
        ack = syn.later(round_trip + 0.002, flags=ACK, size=66)
        self.add(lost, lost.later(1), lost.later(3), syn, syn.reply(far_server, SYN | ACK, 74), ack)
        self.add(ack.later(0.001, flags=PSH | ACK, size=self.between(200, 700, ack)))
        self.add(ack.reply(far_server + 0.002, FIN | PSH | ACK, self.between(99, 1514, ack)))
        self.add(ack.later(round_trip + 0.004, flags=FIN | ACK))

    def ask(self, times, client, server, port, delay=0.02, failing=0, sizes=(110, 500)):
        """UDP questions, each from a new port. The share `failing` gets no answer."""
        questions = Packets(times, client, server, UDP, self.ports(times), port, size=self.between(80, 110, times))
        answers = questions.reply(delay, size=self.between(*sizes, times))
        self.add(questions, answers[~self.chance(failing, times)])

    def flood(self, packets, views, *vectors, prefix=None, separable=True):
        key, within = (prefix, 5) if prefix else (text(packets.dst[0]), 3)
        self.incidents.append(Incident("flood", key, packets, views, within, vectors, separable))
        return packets

    def scan(self, packets, views, within=10, prefix=None):
        self.incidents.append(Incident("scan", prefix or text(packets.src[0]), packets, views, within))
        return packets

    def finish(self):
        if self.has_background:
            parts = self._parts + [incident.packets for incident in self.incidents]
            self._add_background(max(part.time.max(initial=0) for part in parts) - self.opens + 2)
        self.ordinary = Packets.join(self._parts or [self.incidents[0].packets[:0]])
        if self.captured:
            self.ordinary = self.ordinary[self.captured(self.ordinary)]

    def _add_background(self, seconds):
        thin = min(1, 20 / seconds)  # keeps the long scenes small
        visits, lookups, browsing = (self.times(rate * thin, seconds, self.opens - self.begins) for rate in (40, 1, 30))
        self.connect(visits, self.pick(self.outside(500), visits), self.server, 443)
        self.ask(lookups, self.server, self.stranger(), self.pick([53, 123], lookups))
        desktops, websites = self.pick(hosts("198.18.2.2", 118), browsing), self.outside(300, six=False)
        self.ask(browsing, desktops, websites[0], 53)
        self.connect(browsing + 0.03, desktops, self.pick(websites, browsing), 443)


class Scene(NamedTuple):
    name: str
    play: Callable[[Site], None]
    views: frozenset[str]  # in which it is tried at all
    six: bool

    def build(self, seed, scale=1):
        site = Site([seed, zlib.crc32(self.name.encode())], scale, self.six)
        self.play(site)
        site.finish()
        return site


class Register:
    """A decorator that lists a module's scenes, under the names of their functions."""

    def __init__(self):
        self.registered = []

    def __call__(self, *, unless=frozenset(), six=False):
        """`unless` has the views in which not even silence can be asked for. With `six`, the servers use IPv6."""

        def register(play):
            self.registered.append(Scene(play.__name__.replace("_", "-"), play, EVERY_VIEW - unless, six))
            return play

        return register
