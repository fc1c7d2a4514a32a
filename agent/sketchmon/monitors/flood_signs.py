"""Which of the conversations to one host or prefix look like a flood, whatever their number.

Rates and sizes do not tell a flood from a busy service. What does is that nobody wanted the packets. Where the sensor
sees both directions, that shows as conversations which are never answered. Where it sees one, or only a sample of the
packets, a missing answer proves nothing, and only what holds without it counts. docs/attacks.md has the table.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.conversations import ANSWERED, FRAGMENTED, REFUSED, REPLIED, WENT_ON, Conversations, Kind
from sketchmon.flows.dimensions import FLOW_WORDS
from sketchmon.monitors._conversation_rows import Rows
from sketchmon.monitors._scan import mark_answers
from sketchmon.monitors.conversation_rows import Amount, Trait, numbers_of

Mask = NDArray[np.bool_]

SINGLE_BURST_NS = SECOND_NS // 10  # a forged conversation is one packet, or one answer in a few fragments
HANDSHAKE_NS = SECOND_NS // 2  # a TCP handshake is given this long to complete
MOSTLY = 0.8
LEAST_FAILING = 0.25  # unanswered packets for each answered conversation; any busy service loses a few
STARTING_NS = 3 * SECOND_NS  # as a capture begins, every long-lived conversation seems to be new
PROBE_BYTES = 128  # a scanner has no reason to send more
_ACKNOWLEDGED = 50  # even a download has one packet going back for so many
FEW_SOURCES, SOME_SOURCES, MANY_SOURCES = 3, 20, 200
FEW_PINGS = 10  # in a second
LARGE_BYTES = 400  # more than log lines and telemetry have
AMPLIFIED_BYTES = 600  # more than ordinary answers to one question have


class SensorView(NamedTuple):
    """What the sensor could see, and when."""

    sees_both: bool
    started_ns: int  # when it began to follow conversations
    new_ns: int  # conversations that began before this are old ones that go on
    ripe_ns: int  # those that began before this have had time to be answered
    of_records: bool = False  # the seconds are past ones, put together from flow records


def looks_like_an_answer(keys: NDArray[np.void]) -> Mask:
    """Which FLOW_KEY records go from a well-known port to a higher one, or from a registered to an ephemeral one."""
    words = np.ascontiguousarray(keys).view(np.uint64).reshape(len(keys), FLOW_WORDS)
    marks = np.empty(len(keys), np.uint8)
    mark_answers(words, marks)
    return marks.view(np.bool_)


class VictimTraffic:
    """The conversations that others began with a host or a prefix, and those that it began itself.

    `inbound` and `outbound` are rows of the `sample`.
    """

    def __init__(self, sample: Conversations, inbound: Rows, outbound: Rows, view: SensorView, is_prefix: bool) -> None:
        self._sample, self.inbound, self.outbound = sample, inbound, outbound
        self._view, self._is_prefix = view, is_prefix
        self._nothing = inbound.only_if(False)
        self._is_sampled = bool(inbound.above(Amount.SAMPLING_RATE, 1))
        self._sees_both = view.sees_both and not self._is_sampled and not self._is_routed_one_way()
        # They may take another path. And a router exports a reset at once, but its SYN only after a timeout.
        self._may_lack_questions = not self._sees_both or view.of_records

    def hostile(self) -> Rows:
        """Those of the inbound conversations that look like a flood."""
        inbound, found = self.inbound, self._nothing
        still_open = inbound.lacking(ANSWERED) | inbound.of_kind(Kind.PING)
        for kind in still_open.kinds():
            rows = self._hostile_of(kind, still_open.of_kind(kind))
            if rows and not self._is_scan(kind, rows):
                found |= rows
        if found.having(FRAGMENTED):  # then fragments that lost their first are of the flood too
            found |= inbound.of_kind(Kind.FRAGMENT)
        return found

    def _hostile_of(self, kind: int, rows: Rows) -> Rows:
        match kind:
            case Kind.UDP:
                return self._udp(rows)
            case Kind.PING:  # a host may well answer a flood of these, but a few are someone checking on it
                return rows.only_if(max(rows.by_second()) > FEW_PINGS)
            case Kind.ICMP:
                return rows.only_if(self._is_unprovoked_icmp(rows))
            case Kind.FRAGMENT:
                return self._lone_fragments(rows)
            case Kind.ACK:
                return self._acks(rows)
            case Kind.OTHER:  # a tunnel is one long conversation
                return self._other_protocols(rows)
            case Kind.SYN if self._are_returning_clients(rows):
                return self._nothing
            case Kind.SYN_ACK | Kind.RST if self._may_lack_questions and _count_sources(rows) < SOME_SOURCES:
                return self._nothing  # one server's answers
        if kind == Kind.ODD_FLAGS:  # a flow record of many packets may just lack its flags
            rows -= rows.where(Trait.TCP_FLAGS, 0) - rows.below(Amount.SIZE, PROBE_BYTES)
        return rows.only_if(self._outweighs_connections(kind, rows) if self._is_sampled else self._is_failing(rows))

    def _other_protocols(self, rows: Rows) -> Rows:
        if self._sees_both and _count_sources(rows) >= MANY_SOURCES and self._is_failing(rows, any_age=True):
            return rows
        single = self._single_bursts(rows)
        if not self._is_sampled:
            return single
        rare = rows - rows.above(Amount.SEEN_PACKETS, 4)  # some senders are sampled again
        # A record lasts long enough for many to be. But the ends of tunnels would get something back.
        is_crowd = self._view.of_records and _count_sources(rare) >= MANY_SOURCES
        is_ignored = self._sent(*Kind) > 0 and _ACKNOWLEDGED * self._sent(Kind.OTHER) < _packets(rows)
        return rare.only_if(bool(single) or (is_crowd and is_ignored and _weight(rare) >= MOSTLY * _weight(rows)))

    def _acks(self, rows: Rows) -> Rows:
        if self._is_sampled:  # the host is seen to send, but far less than any real connections would need
            replies = self._sent(Kind.ACK, Kind.SYN_ACK)
            is_seen = replies + self._sent(Kind.RST) > 0
            return rows.only_if(is_seen and 10 * replies < _packets(rows) and _never_recur(rows))
        if not self._sees_both or self._has_answers_without_questions(Kind.ACK, rows):
            return self._nothing
        rows = rows.having(REFUSED) | self._single_bursts(rows)
        return rows.only_if(self._is_failing(rows))

    def _udp(self, rows: Rows) -> Rows:
        if self._is_sampled:
            if _ACKNOWLEDGED * self._sent(Kind.UDP) > _packets(self.inbound.of_kind(Kind.UDP)):
                return self._udp_signatures(self._from_unasked_ports(rows))
            if self._sent(*Kind) > 0 and _never_recur(rows):
                return rows
        elif self._sees_both and not self._has_answers_without_questions(Kind.UDP, rows):
            rows -= self._from_wanted_services(rows)
            found = self._single_bursts(rows) | self._sudden_streams(rows) | self._refused_streams(rows)
            return found.only_if(self._is_failing(found)) | self._reflected_streams(rows)
        return self._udp_signatures(rows)

    def _from_wanted_services(self, rows: Rows) -> Rows:
        """Nobody replies to a reflector. If the hosts reply to many packets from a service's port, they use it."""
        found = self._nothing
        taken_up = self._new(self.inbound.of_kind(Kind.UDP).having(ANSWERED)).where(Trait.FROM_SERVICE, True)
        for port_rows in _shared_source_ports(rows.where(Trait.FROM_SERVICE, True)) if taken_up else ():
            replied = _weight(taken_up.where(Trait.SRC_PORT, port_rows.first(Trait.SRC_PORT)))
            if replied > 0.2 * _weight(self._new(port_rows)):
                found |= port_rows
        return found

    def _udp_signatures(self, rows: Rows) -> Rows:
        """What no ordinary service sends, even if its answers cannot be seen."""
        found = self._nothing
        if len(rows) < SOME_SOURCES:  # each signature takes as many sources
            return found
        for port_rows in _shared_source_ports(rows):
            if _count_sources(port_rows) >= SOME_SOURCES:
                mean, is_uniform = _sizes(port_rows)
                if mean >= AMPLIFIED_BYTES or (is_uniform and mean >= PROBE_BYTES):
                    found |= self._single_bursts(port_rows) | self._reflected_streams(port_rows, needs_one_port=True)
        if _count_sources(single := self._single_bursts(rows - found)) >= SOME_SOURCES:
            mean, is_uniform = _sizes(single)
            # No network runs the same service on all of its addresses.
            is_blanket = self._is_prefix and not single.where(Trait.FROM_SERVICE, True)
            if (is_uniform and mean >= LARGE_BYTES) or (is_blanket and _has_one_port(single)):
                found |= single
        return found

    def _new(self, rows: Rows) -> Rows:
        """Those that began lately, but have had time to be answered."""
        return rows.opened(self._view.new_ns, self._view.ripe_ns)

    def _single_bursts(self, rows: Rows) -> Rows:
        """Those that never went on, if that is the rule. Devices that log now and then do go on."""
        single = _single(rows)
        return single.only_if(_weight(self._new(single)) >= MOSTLY * _weight(self._new(rows)) > 0)

    def _sudden_streams(self, rows: Rows) -> Rows:
        """A crowd of senders that begin at once, each on one pair of ports, as a botnet's do."""
        streams = (rows - _single(rows)).opened(self._view.started_ns + STARTING_NS)
        streams -= streams.below(Amount.PACKET_RATE, 5)
        return streams.only_if(_weight(streams) >= 5 * MANY_SOURCES)

    def _refused_streams(self, rows: Rows) -> Rows:
        """A crowd that goes on sending large packets to a port of which the host says that it is closed."""
        if len(errors := self.outbound.of_kind(Kind.ICMP)) < SOME_SOURCES:
            return self._nothing
        streams = rows - rows.below(Amount.SIZE, LARGE_BYTES)
        return streams.only_if(_count_sources(streams.with_source_among(errors, Trait.DESTINATION)) >= SOME_SOURCES)

    def _are_returning_clients(self, rows: Rows) -> bool:
        """After a server's restart, those who were connected a moment ago try again, a few times each."""
        ongoing = self.inbound.of_kind(Kind.ACK)
        connected = self.inbound.having(WENT_ON) | (ongoing.having(ANSWERED) if self._sees_both else ongoing)
        are_known = 4 * len(rows.with_source_among(connected, Trait.SOURCE)) >= len(rows)
        return are_known and rows.total(Amount.SEEN_PACKETS) <= 3 * _count_sources(rows)

    def _reflected_streams(self, rows: Rows, needs_one_port: bool = False) -> Rows:
        """Reflectors that all aim at one port keep their conversations going, but still share a source port."""
        found = self._nothing
        for port_rows in _shared_source_ports(rows.where(Trait.TO_SAME_PORT, False)):
            sources, is_well_known = _count_sources(port_rows), port_rows.first(Trait.SRC_PORT) < 1024
            is_crowd = sources >= MANY_SOURCES or (
                sources >= SOME_SOURCES and (is_well_known or self._is_salvo(port_rows))
            )
            if (
                is_crowd
                and self._is_failing(port_rows, any_age=True)
                and (not needs_one_port or _has_one_port(port_rows))
            ):
                found |= port_rows
        return found

    def _is_salvo(self, rows: Rows) -> bool:
        """Large packets to one port, from senders that all began at once. Cameras each have a port of their own."""
        if _sizes(rows)[0] < AMPLIFIED_BYTES or not _has_one_port(rows):
            return False
        median_ns = int(np.sort(self._sample.opened_ns[numbers_of(rows)])[len(rows) // 2])
        since_ns = max(median_ns - SECOND_NS + 1, self._view.started_ns + STARTING_NS)
        return len(rows.opened(since_ns, median_ns + SECOND_NS)) / len(rows) >= MOSTLY

    def _lone_fragments(self, rows: Rows) -> Rows:
        """Fragments also lack their first when they come out of order, or reach another worker."""
        with_first = self.inbound.having(FRAGMENTED) - self.inbound.of_kind(Kind.FRAGMENT)
        rows -= rows.with_source_among(with_first, Trait.SOURCE)
        return rows.only_if(_packets(rows) > 4 * (_packets(with_first) + self.outbound.total(Amount.ALL_REPLIES)))

    def _is_unprovoked_icmp(self, rows: Rows) -> bool:
        """Errors and echo replies are to be expected by a host that sends as much."""
        if self._sees_both or self.outbound:
            return _packets(rows) > 2 * _packets(self.outbound)
        echo_replies = len(rows.where(Trait.ICMP_TYPE, 0)) + len(rows.where(Trait.ICMP_TYPE, 129))
        return 2 * echo_replies < len(rows) or _sizes(rows)[0] > 2 * PROBE_BYTES

    def _is_failing(self, rows: Rows, any_age: bool = False) -> bool:
        """Whether these are many beside the host's answered conversations of the same protocol."""
        if not rows:
            return False
        protocol, answered = rows.first(Trait.PROTOCOL), 0.0
        since_ns, ripe_ns = None if any_age else self._view.new_ns, self._view.ripe_ns
        for side in (self.inbound, self.outbound):
            answered += _weight(side.having(ANSWERED).where(Trait.PROTOCOL, protocol).opened(since_ns, ripe_ns))
        ripe = rows.opened(None, ripe_ns) | rows.of_kind(Kind.SYN).opened(ripe_ns, ripe_ns + HANDSHAKE_NS)
        return _packets(ripe) > LEAST_FAILING * answered

    def _outweighs_connections(self, kind: int, rows: Rows) -> bool:
        """In a sample of the packets: a real connection has several plain ACKs for each SYN or reset."""
        plain = _packets(self.inbound.of_kind(Kind.ACK) | self.inbound.having(WENT_ON))
        provoking = self._sent(Kind.SYN) if kind == Kind.SYN_ACK else 0
        return _packets(rows) > 2 * max(plain, provoking)

    def _sent(self, *kinds: Kind) -> float:
        """The packets of these kinds that the host sent, with its replies in such conversations."""
        replies = self.inbound.of_kind(*kinds).having(REPLIED).total(Amount.ALL_REPLIES)
        return _packets(self.outbound.of_kind(*kinds)) + replies

    def _is_routed_one_way(self) -> bool:
        """Whether the host's replies take another path, as behind a load balancer, though others' do not."""
        completed = self.inbound.having(WENT_ON)
        return _weight(completed.lacking(REPLIED)) > 0.25 * _weight(completed.having(REPLIED)) + 2

    def _has_answers_without_questions(self, kind: Kind, rows: Rows) -> bool:
        """If as many of the host's own go unanswered, each conversation is seen in one direction only."""
        return _weight(self.outbound.of_kind(kind).lacking(ANSWERED)) > 0.25 * _weight(rows)

    def _is_scan(self, kind: int, rows: Rows) -> bool:
        """A few sources that try port after port, or host after host, with small packets."""
        if kind in (Kind.SYN_ACK, Kind.RST, Kind.ICMP, Kind.FRAGMENT) or _sizes(rows)[0] >= PROBE_BYTES:
            return False
        scanners, weight = FEW_SOURCES, _weight(rows)
        if self._is_prefix and weight < 2000 * max(rows.opening_span_ns() / SECOND_NS, 1):
            scanners = SOME_SOURCES  # several at once are usual on a large network
        if sum(total for total, _ in rows.heaviest(Trait.SENDER, Amount.WEIGHT, most=scanners)) < 0.9 * weight:
            return False
        return rows.count_distinct(Trait.TARGET) >= max(SOME_SOURCES, len(rows) / (3 * scanners))

    def _from_unasked_ports(self, rows: Rows) -> Rows:
        """Those from the source ports to which the host sends next to nothing."""
        found = self._nothing
        for port_rows in _shared_source_ports(rows):
            port = port_rows.first(Trait.SRC_PORT)
            asked = _packets(self.outbound.of_kind(Kind.UDP).where(Trait.DST_PORT, port))
            replied = self.inbound.where(Trait.SRC_PORT, port).total(Amount.ALL_REPLIES)
            if _ACKNOWLEDGED * (asked + replied) <= _packets(port_rows):
                found |= port_rows
        return found


def _weight(rows: Rows) -> float:
    """How many conversations the rows stand for."""
    return rows.total(Amount.WEIGHT)


def _packets(rows: Rows) -> float:
    return rows.total(Amount.ALL_PACKETS)


def _count_sources(rows: Rows) -> int:
    return rows.count_distinct(Trait.SOURCE)


def _single(rows: Rows) -> Rows:
    return rows.below(Amount.LASTED_NS, SINGLE_BURST_NS)


def _shared_source_ports(rows: Rows) -> list[Rows]:
    """The rows of each of the commonest source ports."""
    return [port_rows for _, port_rows in rows.heaviest(Trait.SRC_PORT, Amount.WEIGHT, 0.03 * _weight(rows), most=8)]


def _never_recur(rows: Rows) -> bool:
    """Whether a sample of the packets has so few conversations twice that there must be thousands."""
    return len(rows) >= 2 * SOME_SOURCES and len(_single(rows)) / len(rows) >= 0.97


def _has_one_port(rows: Rows) -> bool:
    return bool(rows.heaviest(Trait.DST_PORT, Amount.WEIGHT, 0.9 * _weight(rows), most=1))


def _sizes(rows: Rows) -> tuple[float, bool]:
    """The mean size of the conversations' packets, and whether it is much the same in all."""
    mean, deviation = rows.mean_and_deviation(Amount.SIZE)
    return mean, deviation < 0.2 * mean
