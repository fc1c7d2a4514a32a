"""Finds the hosts and prefixes whose conversations look like a flood."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows.addresses import IPV4_BITS
from sketchmon.flows.conversations import ANSWERED, Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.monitors._conversation_rows import Rows
from sketchmon.monitors.conversation_rows import Amount, Trait, numbers_of, rows_of
from sketchmon.monitors.flood_signs import SensorView, VictimTraffic

NETWORK_BITS = 16, 32  # the widest prefix that one flood is spread over, in IPv4 and IPv6; as Trait.NETWORK
SYN_PRESSURE = 5  # a flood of SYNs has a threshold so many times lower than others; also in the compiled loops
MAX_VICTIMS = 32  # that one check looks at
LEAST_CLUES = 16  # conversations or packets in the sample; fewer say nothing, whatever they stand for
GROWTH, PAUSE_SECONDS = 1.5, 10  # after which a network that was in order is looked at again
LEAST_ADDRESSES = 8  # fewer are so many floods on single hosts
_STANDS_OUT = 0.25  # a host with this share of its network's unanswered packets is a victim of its own
_COVERED = 0.9  # of a flood, by the prefix that names it


class Suspect(NamedTuple):
    """A host or prefix that seems to be flooded, with the recent conversations that it is part of."""

    victim: Prefix
    hostile: Conversations  # those to the victim that look like a flood
    others: Conversations  # the rest of those to it
    outbound: Conversations  # those that it began
    view: SensorView
    other_seconds: tuple["Suspect", ...] = ()  # in the same flow records; they may have other vectors

    def joined(self, other: "Suspect") -> "Suspect":
        """With another worker's share of the same flood."""
        victim = other.victim if other.victim.contains(self.victim) else self.victim
        hostile, others, outbound = (Conversations.join(pair) for pair in zip(self[1:4], other[1:4], strict=True))
        return Suspect(victim, hostile, others, outbound, self.view)

    def is_same_flood(self, other: "Suspect") -> bool:
        """Whether another worker's suspect is this one. Two workers may draw a prefix differently."""
        if self.view.of_records or other.view.of_records:  # one worker has all records, and their seconds are others
            return False
        return self.victim == other.victim or (
            self.victim.overlaps(other.victim) and max(self.victim.bits, other.victim.bits) < 128
        )


def pressure_of(sample: Conversations) -> NDArray[np.float64]:
    """How many packets a second each conversation would add to a flood, with SYNs weighed up."""
    recent = sample.recent
    most = np.maximum(np.maximum(recent[:, 0], recent[:, 1]), recent[:, 2])
    return np.asarray(sample.weights * most * np.where(sample.kinds == Kind.SYN.value, SYN_PRESSURE, 1))


def network_of(host: Prefix) -> Prefix:
    """The widest prefix around a host that one flood is taken to be spread over."""
    return host.shortened(IPV4_BITS + NETWORK_BITS[0] if host.is_ipv4 else NETWORK_BITS[1])


class SuspectFinder:
    """Searches a sample of conversations for the victims of floods.

    Where one direction is seen, every busy server seems unanswered. So a network that was found to be in order is left
    alone for some seconds, unless its unanswered packets grow by half.
    """

    def __init__(self) -> None:
        self._cleared: dict[int, tuple[float, int]] = {}  # for a network, its pressure then, and until when

    def find(self, sample: Conversations, least: float, view: SensorView) -> list[Suspect]:
        """The victims with a pressure of at least `least`, from the networks with the most first."""
        self._cleared = {network: entry for network, entry in self._cleared.items() if view.ripe_ns < entry[1]}
        everything = rows_of(sample)
        found: list[Suspect] = []
        looks = MAX_VICTIMS
        for total, network, rows in _busiest_networks(everything.under_pressure(view.sees_both), least):
            if looks <= 0:
                break
            if total < GROWTH * self._cleared.get(network, (0, 0))[0]:
                continue
            known = len(found)
            for victim in _candidates(rows, total, least, looks):
                if not any(suspect.victim.contains(victim) for suspect in found[known:]):
                    looks -= 1
                    found += filter(None, [_examined(victim, sample, everything, view)])
            self._cleared.pop(network, None)
            if len(found) == known and looks > 0 and view.new_ns > view.started_ns:
                # As it was in the earliest second, since a flood that is too young to be judged must get another look.
                by_second = rows.by_second()
                self._cleared[network] = total * by_second[0] / max(by_second), view.ripe_ns + PAUSE_SECONDS * SECOND_NS
        return found


def _busiest_networks(rows: Rows, least: float) -> list[tuple[float, int, Rows]]:
    """The pressure, the number and the rows of each network that is worth a look, those with the most first."""
    networks = [
        (pressure, its_rows.first(Trait.NETWORK), its_rows)
        for _, its_rows in rows.heaviest(Trait.NETWORK, Amount.CLUES, LEAST_CLUES)
        if (pressure := its_rows.total(Amount.PRESSURE)) >= least
    ]
    return sorted(networks, key=lambda network: (-network[0], network[1]))


def _examined(victim: Prefix, sample: Conversations, everything: Rows, view: SensorView) -> Suspect | None:
    inbound, outbound = everything.to(victim), everything.sent_from(victim)
    sampled = inbound.above(Amount.SAMPLING_RATE, 1)
    if 0 < len(sampled) < len(inbound):  # the signs differ, so the larger part is judged
        of_sampled, of_all = (rows.lacking(ANSWERED).total(Amount.PRESSURE) for rows in (sampled, inbound))
        sent = outbound.above(Amount.SAMPLING_RATE, 1)
        inbound, outbound = (sampled, sent) if 2 * of_sampled > of_all else (inbound - sampled, outbound - sent)
    if not (hostile := VictimTraffic(sample, inbound, outbound, view, is_prefix=victim.bits < 128).hostile()):
        return None
    if victim.bits < 128:
        if not _is_spread(hostile):
            return None
        # Where answers are not seen, ordinary traffic has had a say in the prefix too.
        if (tighter := _tightest(victim, hostile, Amount.ALL_PACKETS)) != victim:
            return _examined(tighter, sample, everything, view)
    flood, others, begun = (sample[numbers_of(rows)] for rows in (hostile, inbound - hostile, outbound))
    return Suspect(victim, flood, others, begun, view)


def _candidates(rows: Rows, pressure: float, least: float, most: int) -> list[Prefix]:
    """Within one network: the prefixes over which its `pressure` is spread, and then its heaviest hosts.

    Of the first `most`, it gives those that have enough clues.
    """
    hosts = rows.heaviest(Trait.DESTINATION, Amount.PRESSURE, min(least, _STANDS_OUT * pressure), most=MAX_VICTIMS)
    rest = rows
    for total, host_rows in hosts:
        if total > _STANDS_OUT * pressure:
            rest -= host_rows
    prefixes: list[Prefix] = []
    if rest.total(Amount.PRESSURE) >= least and rows.count_distinct(Trait.DESTINATION) >= LEAST_ADDRESSES:
        prefixes = _covering(network_of(_destination_of(rows)), rest)[:most]
    return [prefix for prefix in prefixes if rows.to(prefix).total(Amount.CLUES) >= LEAST_CLUES] + [
        _destination_of(host_rows)
        for total, host_rows in hosts[: most - len(prefixes)]
        if total >= least and host_rows.total(Amount.CLUES) >= LEAST_CLUES
    ]


def _destination_of(rows: Rows) -> Prefix:
    return Prefix(rows.first_destination(), 128)


def _covering(prefix: Prefix, rows: Rows) -> list[Prefix]:
    """The tightest prefix that holds nearly all of the pressure; or two, if that lies in two places far apart."""
    prefix = _tightest(prefix, rows, Amount.PRESSURE)
    parts = []
    for half in _halves(prefix):
        inside = rows.to(half)
        part = _tightest(half, inside, Amount.PRESSURE)
        if part.bits < prefix.bits + 3 or inside.count_distinct(Trait.DESTINATION) < 2 * LEAST_ADDRESSES:
            return [prefix]
        parts.append(part)
    return parts or [prefix]


def _tightest(prefix: Prefix, rows: Rows, amount: int) -> Prefix:
    least = _COVERED * rows.total(amount)
    while inner := [half for half in _halves(prefix) if rows.to(half).total(amount) >= least]:
        prefix = inner[0]
    return prefix


def _halves(prefix: Prefix) -> list[Prefix]:
    """None below a /29, or below an IPv6 /64, in which an attacker can pick any address."""
    address, bits = prefix
    if bits >= (125 if prefix.is_ipv4 else 64):
        return []
    return [Prefix(address, bits + 1), Prefix(address + (1 << 127 - bits), bits + 1)]


def _is_spread(rows: Rows) -> bool:
    if rows.count_distinct(Trait.DESTINATION) < LEAST_ADDRESSES:
        return False
    two_heaviest = sum(total for total, _ in rows.heaviest(Trait.DESTINATION, Amount.ALL_PACKETS, most=2))
    return two_heaviest < _COVERED * rows.total(Amount.ALL_PACKETS)
