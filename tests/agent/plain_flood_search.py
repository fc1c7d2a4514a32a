"""The search for floods with a NumPy mask for each step: slow and plain, to compare the compiled sets of rows with."""

from itertools import islice

import numpy as np

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.addresses import count_distinct, sums_by
from sketchmon.flows.conversations import ANSWERED, FRAGMENTED, REFUSED, REPLIED, WENT_ON, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.flood_signs import (
    _ACKNOWLEDGED,
    AMPLIFIED_BYTES,
    FEW_PINGS,
    FEW_SOURCES,
    HANDSHAKE_NS,
    LARGE_BYTES,
    LEAST_FAILING,
    MANY_SOURCES,
    MOSTLY,
    PROBE_BYTES,
    SINGLE_BURST_NS,
    SOME_SOURCES,
    STARTING_NS,
)
from sketchmon.monitors.suspects import (
    _COVERED,
    _STANDS_OUT,
    GROWTH,
    LEAST_ADDRESSES,
    LEAST_CLUES,
    MAX_VICTIMS,
    NETWORK_BITS,
    PAUSE_SECONDS,
    Suspect,
    network_of,
    pressure_of,
)


def looks_like_an_answer(keys):
    source, destination = (keys["src_port"], keys["dst_port"])
    return (source < 1024) & (destination >= 1024) | (source < 32768) & (destination >= 32768)


def is_group(addresses):
    is_ipv4_group = (addresses.low >> 28 & 15 == 14) | (addresses.low & 4294967295 == 4294967295)
    return np.where(addresses.is_ipv4(), is_ipv4_group, addresses.high >> 56 == 255)


class PlainFinder:
    def __init__(self):
        self._cleared = {}

    def find(self, sample, least, view):
        self._cleared = {network: entry for network, entry in self._cleared.items() if view.ripe_ns < entry[1]}
        pressure = pressure_of(sample)
        is_open = ~sample.has(ANSWERED) | (sample.kinds == Kind.PING)
        if not view.sees_both:
            is_open &= (sample.kinds != Kind.ACK) | sample.has(REFUSED) | sample.is_sampled
        numbers = np.flatnonzero(is_open & (pressure > 0))
        numbers = numbers[~is_group(sample.destinations.take(numbers))]
        networks = sample.destinations.take(numbers).shortened(*NETWORK_BITS).ids()
        examples, sums = sums_by(networks, pressure[numbers])
        clues = _clues(sample)
        clue_examples, clue_sums = sums_by(networks, clues[numbers])
        is_worth_a_look = (sums >= least) & np.isin(
            networks[examples], networks[clue_examples[clue_sums >= LEAST_CLUES]]
        )
        found = []
        looks = MAX_VICTIMS
        busiest = networks[examples[is_worth_a_look]].tolist()
        for network, total in zip(busiest, sums[is_worth_a_look].tolist(), strict=True):
            if looks <= 0:
                break
            if total < GROWTH * self._cleared.get(network, (0, 0))[0]:
                continue
            rows, known = (numbers[networks == np.uint64(network)], len(found))
            destinations = sample.destinations.take(rows)
            for victim in islice(_candidates(destinations, pressure[rows], least), looks):
                is_named = any(suspect.victim.contains(victim) for suspect in found[known:])
                if not is_named and clues[rows][destinations.within(victim)].sum() >= LEAST_CLUES:
                    looks -= 1
                    found += filter(None, [_examined(victim, sample, view)])
            self._cleared.pop(network, None)
            if len(found) == known and looks > 0 and (view.new_ns > view.started_ns):
                by_second = sample.weights[rows] @ sample.recent[rows]
                self._cleared[network] = (
                    total * by_second[0] / by_second.max(),
                    view.ripe_ns + PAUSE_SECONDS * SECOND_NS,
                )
        return found


def _clues(sample):
    is_stream = (
        (sample.kinds == Kind.UDP) | (sample.kinds == Kind.OTHER) | (sample.kinds == Kind.ACK) & ~sample.has(REFUSED)
    )
    return np.where(is_stream, 1, sample.packets / sample.sampling_rates)


def _examined(victim, sample, view):
    inbound, outbound = (sample[side.within(victim)] for side in (sample.destinations, sample.sources))
    if 0 < np.count_nonzero(inbound.is_sampled) < len(inbound):
        pressure = pressure_of(inbound) * ~inbound.has(ANSWERED)
        is_sampled = 2 * pressure[inbound.is_sampled].sum() > pressure.sum()
        inbound, outbound = (side[side.is_sampled == is_sampled] for side in (inbound, outbound))
    traffic = PlainTraffic(inbound, outbound, view, is_prefix=victim.bits < 128)
    if not (is_hostile := traffic.hostile()).any():
        return None
    if victim.bits < 128:
        destinations, packets = (inbound.destinations.take(is_hostile), inbound.all_packets[is_hostile])
        if not _is_spread(destinations, packets):
            return None
        if (tighter := _tightest(victim, destinations, packets)) != victim:
            return _examined(tighter, sample, view)
    return Suspect(victim, inbound[is_hostile], inbound[~is_hostile], outbound, view)


def _candidates(destinations, pressure, least):
    hosts = destinations.ids()
    examples, sums = sums_by(hosts, pressure)
    rest = ~np.isin(hosts, hosts[examples[sums > _STANDS_OUT * sums.sum()]])
    if len(examples) >= LEAST_ADDRESSES and pressure[rest].sum() >= least:
        yield from _covering(network_of(destinations.host(0)), destinations.take(rest), pressure[rest])
    yield from map(destinations.host, examples[sums >= least].tolist())


def _covering(prefix, addresses, weights):
    halves = _halves(prefix := _tightest(prefix, addresses, weights))
    parts = []
    for half in halves:
        inside = addresses.within(half)
        if count_distinct(addresses.ids()[inside]) < 2 * LEAST_ADDRESSES:
            return [prefix]
        parts.append(_tightest(half, addresses.take(inside), weights[inside]))
    is_sparse = parts and all(part.bits >= prefix.bits + 3 for part in parts)
    return parts if is_sparse else [prefix]


def _tightest(prefix, addresses, weights):
    least = _COVERED * weights.sum()
    while inner := [half for half in _halves(prefix) if weights[addresses.within(half)].sum() >= least]:
        prefix = inner[0]
    return prefix


def _halves(prefix):
    if prefix.bits >= (125 if prefix.is_ipv4 else 64):
        return []
    return [Prefix(prefix.address + offset, prefix.bits + 1) for offset in (0, 1 << 127 - prefix.bits)]


def _is_spread(destinations, packets):
    _, sums = sums_by(destinations.ids(), packets)
    return len(sums) >= LEAST_ADDRESSES and bool(sums[:2].sum() < _COVERED * sums.sum())


class PlainTraffic:
    def __init__(self, inbound, outbound, view, is_prefix):
        self.inbound, self.outbound, self._view, self._is_prefix = (inbound, outbound, view, is_prefix)
        self._is_sampled = bool(inbound.is_sampled.any())
        self._unanswered = ~inbound.has(ANSWERED)
        self._is_new = (inbound.opened_ns >= view.new_ns) & (inbound.opened_ns < view.ripe_ns)
        self._is_single = inbound.lasted_ns < SINGLE_BURST_NS
        self._sees_both = view.sees_both and (not self._is_sampled) and (not self._is_routed_one_way())
        self._may_lack_questions = not self._sees_both or view.of_records

    def hostile(self):
        inbound = self.inbound
        found = np.zeros(len(inbound), bool)
        is_open = self._unanswered | (inbound.kinds == Kind.PING)
        for kind in map(Kind, np.flatnonzero(np.bincount(inbound.kinds[is_open])).tolist()):
            rows = self._hostile_of(kind, is_open & (inbound.kinds == kind))
            if rows.any() and (not self._is_scan(kind, rows)):
                found |= rows
        if (found & inbound.has(FRAGMENTED)).any():
            found |= inbound.kinds == Kind.FRAGMENT
        return found

    def _hostile_of(self, kind, rows):
        match kind:
            case Kind.PING:
                return rows & bool((self.inbound.weights[rows] @ self.inbound.recent[rows]).max() > FEW_PINGS)
            case Kind.ICMP:
                return rows & self._is_unprovoked_icmp(rows)
            case Kind.FRAGMENT:
                return self._lone_fragments(rows)
            case Kind.UDP:
                return self._udp(rows)
            case Kind.ACK:
                return self._acks(rows)
            case Kind.OTHER:
                return self._other_protocols(rows)
            case Kind.SYN if self._are_returning_clients(rows):
                return rows & False
            case Kind.SYN_ACK | Kind.RST if self._may_lack_questions and self._count_sources(rows) < SOME_SOURCES:
                return rows & False
        if kind == Kind.ODD_FLAGS:
            rows = rows & ((self.inbound.keys["tcp_flags"] != 0) | (self.inbound.sizes < PROBE_BYTES))
        if self._is_sampled:
            return rows & self._outweighs_connections(kind, rows)
        return rows & self._is_failing(rows)

    def _other_protocols(self, rows):
        if self._sees_both and self._count_sources(rows) >= MANY_SOURCES and self._is_failing(rows, any_age=True):
            return rows
        if (single := self._single_bursts(rows)).any() and self._is_sampled:
            return rows & (self.inbound.packets <= 4 * self.inbound.sampling_rates)
        return single

    def _acks(self, rows):
        inbound = self.inbound
        if self._is_sampled:
            replies = self._sent(Kind.ACK, Kind.SYN_ACK)
            is_seen = replies + self._sent(Kind.RST) > 0
            return rows & (is_seen and 10 * replies < inbound.all_packets[rows].sum() and self._never_recur(rows))
        if not self._sees_both or self._has_answers_without_questions(Kind.ACK, rows):
            return rows & False
        rows = rows & inbound.has(REFUSED) | self._single_bursts(rows)
        return rows & self._is_failing(rows)

    def _udp(self, rows):
        inbound = self.inbound
        if self._is_sampled:
            sent, received = (self._sent(Kind.UDP), inbound.all_packets[inbound.kinds == Kind.UDP].sum())
            if _ACKNOWLEDGED * sent > received:
                return self._udp_signatures(self._from_unasked_ports(rows))
            if self._sent(*Kind) > 0 and self._never_recur(rows):
                return rows
        elif self._sees_both and (not self._has_answers_without_questions(Kind.UDP, rows)):
            rows = rows & ~self._from_wanted_services(rows)
            found = self._single_bursts(rows) | self._sudden_streams(rows) | self._refused_streams(rows)
            return found & self._is_failing(found) | self._reflected_streams(rows)
        return self._udp_signatures(rows)

    def _from_wanted_services(self, rows):
        inbound, found = (self.inbound, rows & False)
        ports, is_answer = (inbound.keys["src_port"], looks_like_an_answer(inbound.keys))
        taken_up = is_answer & self._is_new & ~self._unanswered & (inbound.kinds == Kind.UDP)
        for port_rows, _ in self._shared_source_ports(rows & is_answer) if taken_up.any() else ():
            replied = inbound.weights[taken_up & (ports == ports[port_rows.argmax()])].sum()
            found |= port_rows & bool(replied > 0.2 * inbound.weights[port_rows & self._is_new].sum())
        return found

    def _udp_signatures(self, rows):
        inbound, found = (self.inbound, rows & False)
        for port_rows, sources in self._shared_source_ports(rows):
            mean, is_uniform = self._sizes(port_rows)
            if sources >= SOME_SOURCES and (mean >= AMPLIFIED_BYTES or (is_uniform and mean >= PROBE_BYTES)):
                found |= self._single_bursts(port_rows) | self._reflected_streams(port_rows, needs_one_port=True)
        if (single := self._single_bursts(rows & ~found)).any() and self._count_sources(single) >= SOME_SOURCES:
            mean, is_uniform = self._sizes(single)
            is_blanket = self._is_prefix and (not looks_like_an_answer(inbound.keys[single]).any())
            if (is_uniform and mean >= LARGE_BYTES) or (is_blanket and self._has_one_port(single)):
                found |= single
        return found

    def _single_bursts(self, rows):
        weights = self.inbound.weights[rows & self._is_new]
        is_usual = bool(weights[self._is_single[rows & self._is_new]].sum() >= MOSTLY * weights.sum() > 0)
        return rows & self._is_single & is_usual

    def _sudden_streams(self, rows):
        inbound = self.inbound
        streams = rows & ~self._is_single & (inbound.opened_ns >= self._view.started_ns + STARTING_NS)
        streams &= inbound.packets >= 5 * np.maximum(inbound.lasted_ns / SECOND_NS, 1)
        return streams & bool(inbound.weights[streams].sum() >= 5 * MANY_SOURCES)

    def _refused_streams(self, rows):
        inbound, errors = (self.inbound, self.outbound.kinds == Kind.ICMP)
        if np.count_nonzero(errors) < SOME_SOURCES:
            return rows & False
        streams = rows & (inbound.sizes >= LARGE_BYTES)
        refused = streams & np.isin(inbound.sources.ids(), self.outbound.destinations.ids()[errors])
        return streams & (self._count_sources(refused) >= SOME_SOURCES)

    def _are_returning_clients(self, rows):
        inbound = self.inbound
        sources = inbound.sources.ids()
        connected = inbound.has(WENT_ON) | (inbound.kinds == Kind.ACK) & (inbound.has(ANSWERED) | (not self._sees_both))
        were_connected = np.isin(sources[rows], sources[connected])
        return bool(
            were_connected.mean() >= 0.25
            and (inbound.packets / inbound.sampling_rates)[rows].sum() <= 3 * self._count_sources(rows)
        )

    def _reflected_streams(self, rows, needs_one_port=False):
        keys, found = (self.inbound.keys, rows & False)
        for port_rows, sources in self._shared_source_ports(rows & (keys["src_port"] != keys["dst_port"])):
            is_well_known = keys["src_port"][port_rows.argmax()] < 1024
            is_crowd = sources >= MANY_SOURCES or (
                sources >= SOME_SOURCES and (is_well_known or self._is_salvo(port_rows))
            )
            if (
                is_crowd
                and self._is_failing(port_rows, any_age=True)
                and (not needs_one_port or self._has_one_port(port_rows))
            ):
                found |= port_rows
        return found

    def _is_salvo(self, rows):
        opened_ns = self.inbound.opened_ns[rows]
        together = np.abs(opened_ns - np.sort(opened_ns)[len(opened_ns) // 2]) < SECOND_NS
        together &= opened_ns >= self._view.started_ns + STARTING_NS
        return bool(together.mean() >= MOSTLY and self._sizes(rows)[0] >= AMPLIFIED_BYTES and self._has_one_port(rows))

    def _shared_source_ports(self, rows):
        ports = self.inbound.keys["src_port"].astype(np.uint16)
        examples, sums = sums_by(ports[rows], self.inbound.weights[rows])
        common = ports[rows][examples[:8][sums[:8] >= 0.03 * sums.sum()]]
        return [(mask, self._count_sources(mask)) for mask in (rows & (ports == port) for port in common)]

    def _lone_fragments(self, rows):
        inbound = self.inbound
        with_first = inbound.has(FRAGMENTED) & (inbound.kinds != Kind.FRAGMENT)
        rows = rows & ~np.isin(inbound.sources.ids(), inbound.sources.ids()[with_first])
        answers = self.outbound.weights * self.outbound.replies
        return rows & bool(
            inbound.all_packets[rows].sum() > 4 * (inbound.all_packets[with_first].sum() + answers.sum())
        )

    def _is_unprovoked_icmp(self, rows):
        received = self.inbound.all_packets[rows].sum()
        if self._sees_both or len(self.outbound):
            return bool(received > 2 * self.outbound.all_packets.sum())
        is_reply = np.isin(self.inbound.keys["icmp_type"][rows], (0, 129))
        return bool(is_reply.mean() < 0.5 or self._sizes(rows)[0] > 2 * PROBE_BYTES)

    def _is_failing(self, rows, any_age=False):
        if not rows.any():
            return False
        protocol, answered = (self.inbound.keys["protocol"][rows.argmax()], 0.0)
        for side in (self.inbound, self.outbound):
            counted = side.has(ANSWERED) & (side.keys["protocol"] == protocol) & (side.opened_ns < self._view.ripe_ns)
            answered += side.weights[counted if any_age else counted & (side.opened_ns >= self._view.new_ns)].sum()
        ripe = rows & (self.inbound.opened_ns < self._view.ripe_ns + (self.inbound.kinds == Kind.SYN) * HANDSHAKE_NS)
        return bool(self.inbound.all_packets[ripe].sum() > LEAST_FAILING * answered)

    def _outweighs_connections(self, kind, rows):
        inbound = self.inbound
        plain = inbound.all_packets[(inbound.kinds == Kind.ACK) | inbound.has(WENT_ON)].sum()
        provoking = self._sent(Kind.SYN) if kind == Kind.SYN_ACK else 0
        return bool(inbound.all_packets[rows].sum() > 2 * max(plain, provoking))

    def _sent(self, *kinds):
        inbound, outbound = (self.inbound, self.outbound)
        replies = (inbound.weights * inbound.replies)[np.isin(inbound.kinds, kinds) & inbound.has(REPLIED)]
        return float(outbound.all_packets[np.isin(outbound.kinds, kinds)].sum() + replies.sum())

    def _is_routed_one_way(self):
        inbound = self.inbound
        completed, replied = (inbound.has(WENT_ON), inbound.has(REPLIED))
        return bool(inbound.weights[completed & ~replied].sum() > 0.25 * inbound.weights[completed & replied].sum() + 2)

    def _has_answers_without_questions(self, kind, rows):
        outbound = self.outbound
        own = outbound.weights[(outbound.kinds == kind) & ~outbound.has(ANSWERED)].sum()
        return bool(own > 0.25 * self.inbound.weights[rows].sum())

    def _is_scan(self, kind, rows):
        inbound = self.inbound
        if kind in (Kind.SYN_ACK, Kind.RST, Kind.ICMP, Kind.FRAGMENT) or self._sizes(rows)[0] >= PROBE_BYTES:
            return False
        _, by_source = sums_by(inbound.sources.shortened(32, 64).ids()[rows], inbound.weights[rows])
        scanners = FEW_SOURCES
        if self._is_prefix and by_source.sum() < 2000 * max(np.ptp(inbound.opened_ns[rows]) / SECOND_NS, 1):
            scanners = SOME_SOURCES
        if by_source[:scanners].sum() < 0.9 * by_source.sum():
            return False
        targets = count_distinct(
            inbound.destinations.ids()[rows] + inbound.keys["dst_port"][rows].astype(np.uint64) * np.uint64(2**48 + 1)
        )
        return targets >= max(SOME_SOURCES, np.count_nonzero(rows) / (3 * scanners))

    def _never_recur(self, rows):
        return bool(np.count_nonzero(rows) >= 2 * SOME_SOURCES and self._is_single[rows].mean() >= 0.97)

    def _from_unasked_ports(self, rows):
        inbound, outbound, found = (self.inbound, self.outbound, rows & False)
        for port_rows, _ in self._shared_source_ports(rows):
            port = inbound.keys["src_port"][port_rows.argmax()]
            asked = outbound.all_packets[(outbound.kinds == Kind.UDP) & (outbound.keys["dst_port"] == port)].sum()
            replied = (inbound.weights * inbound.replies)[inbound.keys["src_port"] == port].sum()
            if _ACKNOWLEDGED * (asked + replied) <= inbound.all_packets[port_rows].sum():
                found |= port_rows
        return found

    def _has_one_port(self, rows):
        _, sums = sums_by(self.inbound.keys["dst_port"][rows].astype(np.uint16), self.inbound.weights[rows])
        return bool(sums[0] >= 0.9 * sums.sum())

    def _count_sources(self, rows):
        return count_distinct(self.inbound.sources.ids()[rows])

    def _sizes(self, rows):
        sizes = self.inbound.sizes[rows]
        return (float(sizes.mean()), bool(sizes.std() < 0.2 * sizes.mean()))
