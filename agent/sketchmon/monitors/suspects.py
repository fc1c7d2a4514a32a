"""Finds the hosts and prefixes whose conversations look like a flood."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.addresses import IPV4_BITS, AddressColumn, count_distinct, sums_by
from sketchmon.flows.conversations import ANSWERED, REFUSED, Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.monitors.flood_signs import Mask, VictimTraffic, View

NETWORK_BITS = 16, 32  # the widest prefix that one flood is spread over, in IPv4 and IPv6
SYN_PRESSURE = 5  # a flood of SYNs has a threshold so many times lower than others; also in _conversations.pyx
LEAST_ADDRESSES = 8  # fewer are so many floods on single hosts
_STANDS_OUT = 0.25  # a host with this share of its network's unanswered packets is a victim of its own
_COVERED = 0.9  # of a flood, by the prefix that names it


class Suspect(NamedTuple):
    victim: Prefix
    traffic: VictimTraffic
    is_hostile: Mask  # for each of `traffic.inbound`

    @property
    def hostile(self) -> Conversations:
        return self.traffic.inbound[self.is_hostile]


def pressure_of(sample: Conversations) -> NDArray[np.float64]:
    """How many packets a second each conversation would add to a flood, with SYNs weighed up."""
    recent = sample.recent
    most = np.maximum(np.maximum(recent[:, 0], recent[:, 1]), recent[:, 2])
    return np.asarray(sample.weights * most * np.where(sample.kinds == Kind.SYN, SYN_PRESSURE, 1))


def find_suspects(sample: Conversations, least: float, view: View, most: int) -> Iterator[Suspect]:
    """Looks at up to `most` hosts and prefixes, those with the most pressure first, and at none with under `least`."""
    pressure = pressure_of(sample)
    is_open = ~sample.has(ANSWERED) | (sample.kinds == Kind.PING)
    if not view.sees_both and view.sampling_rate == 1:
        is_open &= (sample.kinds != Kind.ACK) | sample.has(REFUSED)
    numbers = np.flatnonzero(is_open & (pressure > 0))
    if pressure[numbers].sum() < least:
        return
    numbers = numbers[~sample.destinations.take(numbers).is_group()]
    networks = sample.destinations.take(numbers).shortened(*NETWORK_BITS).ids()
    examples, sums = sums_by(networks, pressure[numbers])
    for example in examples[sums >= least]:
        rows = numbers[networks == networks[example]]
        named: list[Prefix] = []
        for victim in _candidates(sample.destinations.take(rows), pressure[rows], least):
            if any(prefix.contains(victim) for prefix in named):
                continue
            if (most := most - 1) < 0:
                return
            if suspect := _examined(victim, sample, view):
                named.append(suspect.victim)
                yield suspect


def _examined(victim: Prefix, sample: Conversations, view: View) -> Suspect | None:
    inbound, outbound = (sample[side.within(victim)] for side in (sample.destinations, sample.sources))
    traffic = VictimTraffic(inbound, outbound, view, is_prefix=victim.bits < 128)
    if not (is_hostile := traffic.hostile()).any():
        return None
    if victim.bits < 128:
        destinations, packets = inbound.destinations.take(is_hostile), inbound.all_packets[is_hostile]
        if not _is_spread(destinations, packets):
            return None
        # Where answers are not seen, ordinary traffic has had a say in the prefix too.
        if (tighter := _tightest(victim, destinations, packets)) != victim:
            return _examined(tighter, sample, view)
    return Suspect(victim, traffic, is_hostile)


def _candidates(destinations: AddressColumn, pressure: NDArray[np.float64], least: float) -> Iterator[Prefix]:
    """Within one network: the prefixes over which the pressure is spread, and then its heaviest hosts."""
    hosts = destinations.ids()
    examples, sums = sums_by(hosts, pressure)
    rest = ~np.isin(hosts, hosts[examples[sums > _STANDS_OUT * sums.sum()]])
    if len(examples) >= LEAST_ADDRESSES and pressure[rest].sum() >= least:
        first = destinations.host(0)
        network = first.shortened(IPV4_BITS + NETWORK_BITS[0] if first.is_ipv4 else NETWORK_BITS[1])
        yield from _covering(network, destinations.take(rest), pressure[rest])
    yield from map(destinations.host, examples[sums >= least].tolist())


def _covering(prefix: Prefix, addresses: AddressColumn, weights: NDArray[np.float64]) -> list[Prefix]:
    """The tightest prefix that holds nearly all of the weight; or two, if that lies in two places far apart."""
    halves = _halves(prefix := _tightest(prefix, addresses, weights))
    parts = []
    for half in halves:
        inside = addresses.within(half)
        if count_distinct(addresses.ids()[inside]) < 2 * LEAST_ADDRESSES:
            return [prefix]
        parts.append(_tightest(half, addresses.take(inside), weights[inside]))
    is_sparse = parts and all(part.bits >= prefix.bits + 3 for part in parts)
    return parts if is_sparse else [prefix]


def _tightest(prefix: Prefix, addresses: AddressColumn, weights: NDArray[np.float64]) -> Prefix:
    least = _COVERED * weights.sum()
    while inner := [half for half in _halves(prefix) if weights[addresses.within(half)].sum() >= least]:
        prefix = inner[0]
    return prefix


def _halves(prefix: Prefix) -> list[Prefix]:
    """None below a /29, or below an IPv6 /64, in which an attacker can pick any address."""
    if prefix.bits >= (125 if prefix.is_ipv4 else 64):
        return []
    return [Prefix(prefix.address + offset, prefix.bits + 1) for offset in (0, 1 << 127 - prefix.bits)]


def _is_spread(destinations: AddressColumn, packets: NDArray[np.float64]) -> bool:
    _, sums = sums_by(destinations.ids(), packets)
    return len(sums) >= LEAST_ADDRESSES and bool(sums[:2].sum() < _COVERED * sums.sum())
