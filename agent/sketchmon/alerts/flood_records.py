"""Keeps a sample of each flood for as long as it lasts, and fills in its alert's peak, vectors and filter."""

from collections import Counter

import numpy as np

from sketchmon.alerts.explain import shares_of
from sketchmon.alerts.filter_syntax import ETHERNET_HEADER, SHORTEST_FRAME
from sketchmon.alerts.filters import filter_for
from sketchmon.alerts.floods import Flood
from sketchmon.alerts.vectors import Vector, find_vectors, vectors_from_sums
from sketchmon.config.window import SECOND_NS
from sketchmon.flows.conversation_packets import packets_sent, replies_received
from sketchmon.flows.conversations import RECENT_SECONDS
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import PacketGroups
from sketchmon.flows.rate_text import scaled_text
from sketchmon.monitors.flood_counts import RIPE
from sketchmon.monitors.monitor import Json
from sketchmon.monitors.suspects import Suspect
from sketchmon.windows.alert import Alert, changed

FLOOD_ROWS, OTHER_ROWS = 1024, 512
_MOST_SUMS = 512
_FIRST_SECONDS, _THEN_EVERY = 4, 3  # in which vectors and filter are worked out anew
_GOLDEN_RATIO = 1.618034  # its multiples are spread evenly between whole numbers
_NAMED_IN_SUMMARY = 3


class FloodRecord:
    """The sample of one flood. It covers the whole incident, since the filter must stop every vector so far."""

    def __init__(self) -> None:
        self._flood = self._other = PacketGroups.join([])
        self._sums: Counter[tuple[int, int, int, int, int | None, int | None]] = Counter()
        self._checks = 0

    def described(self, alert: Alert, flood: Flood) -> Alert:
        """The alert, with all that is known once this second or window of its flood is added."""
        self._checks += 1
        if flood.suspect and alert.evidence_ns is None:
            earliest_ns = alert.window_ns[1] - RECENT_SECONDS * SECOND_NS
            alert = changed(alert, evidence_ns=max(int(flood.suspect.hostile.opened_ns.min()), earliest_ns))
        measured = {"packets_per_second": round(flood.peak_packets), "bits_per_second": round(8 * flood.peak_bytes)}
        peak = {name: max(rate, (alert.peak or {}).get(name, 0)) for name, rate in measured.items()}
        is_of_packets = flood.suspect and not flood.suspect.view.of_records  # a vector's records may all come at once
        is_due = self._checks <= _FIRST_SECONDS or self._checks % _THEN_EVERY == 0
        if is_due or not is_of_packets or not alert.filter:
            alert = self._with_filter(alert, flood)
        bit_rate = scaled_text(peak["bits_per_second"], "bit/s", ".1f")
        rates = f"{peak['packets_per_second']:,} packets a second, {bit_rate}"
        summary = f"to {alert.key}: {_names_text(alert.vectors)}, peak {rates}"
        return changed(alert, summary=summary, peak=peak, sensors=tuple(sorted({*alert.sensors, *flood.sensors})))

    def _with_filter(self, alert: Alert, flood: Flood) -> Alert:
        victim = _covering(alert.destination or flood.victim, flood.victim)
        for suspect in flood.suspect.other_seconds if flood.suspect else ():
            self._add_conversations(suspect)
        vectors = self._add_conversations(flood.suspect) if flood.suspect else self._add_sums(flood)
        hostile, other = (self._flood, self._other) if flood.suspect else (None, None)
        if flood.suspect and flood.suspect.view.of_records:
            hostile, other = _as_frames(self._flood), _as_frames(self._other)
        return changed(
            alert,
            destination=victim,
            vectors=tuple(vector.report() for vector in vectors),
            filter=filter_for(victim, vectors, hostile, other, flood.sampling_rate),
            traffic=alert.traffic or shares_of(self._flood),
        )

    def _add_conversations(self, suspect: Suspect) -> list[Vector]:
        hostile, others = suspect.hostile, suspect.others
        # The latest second would bring in ordinary conversations whose answers are still on their way.
        packets = hostile.recent[:, RIPE] if hostile.recent[:, RIPE].any() else hostile.recent.sum(axis=1)
        if suspect.view.of_records:  # they have all had their time, and few seconds are judged
            packets = hostile.recent.mean(axis=1)
        self._flood = self._with(self._flood, packets_sent(hostile, hostile.weights * packets), FLOOD_ROWS)
        sent = packets_sent(others, others.weights * others.recent.sum(axis=1))
        own = PacketGroups.join([sent, replies_received(suspect.outbound)])
        own = own._replace(packets=own.packets / RECENT_SECONDS, bytes=own.bytes / RECENT_SECONDS)
        self._other = self._with(self._other, own, OTHER_ROWS)
        return find_vectors(self._flood)

    def _add_sums(self, flood: Flood) -> list[Vector]:
        for protocol, flags, icmp_type, fragment, src_port, dst_port, packets in flood.sums:
            self._sums[protocol, flags, icmp_type, fragment, src_port, dst_port] += round(packets)
        self._sums = Counter(dict(self._sums.most_common(_MOST_SUMS)))
        return vectors_from_sums((*key, packets) for key, packets in self._sums.items())

    def _with(self, kept: PacketGroups, new: PacketGroups, most: int) -> PacketGroups:
        """Systematic sampling in proportion to the packets, which keeps every share unbiased."""
        groups = PacketGroups.join([kept, new])
        if len(groups.packets) <= most:
            return groups
        chances = np.minimum(groups.packets * (most / groups.packets.sum()), 1)
        marks = np.floor(np.cumsum(chances) + self._checks * _GOLDEN_RATIO % 1)
        stays = np.diff(marks, prepend=0) > 0
        groups, chances = groups.take(stays), chances[stays]
        return groups._replace(packets=groups.packets / chances, bytes=groups.bytes / chances)


def _as_frames(groups: PacketGroups) -> PacketGroups:
    """Flow records count the bytes of IP packets, and a filter tests the length of frames."""
    return groups._replace(
        bytes=np.maximum(groups.bytes + ETHERNET_HEADER * groups.packets, SHORTEST_FRAME * groups.packets)
    )


def _covering(named: Prefix, seen: Prefix) -> Prefix:
    """A flood that turns out to be wider keeps its key, but its filter must grow."""
    return seen if seen.contains(named) else named


def _names_text(vectors: tuple[Json, ...]) -> str:
    names = list(dict.fromkeys(vector["name"] for vector in vectors)) or ["flood"]
    if len(names) > _NAMED_IN_SUMMARY + 1:
        names[_NAMED_IN_SUMMARY:] = [f"{len(names) - _NAMED_IN_SUMMARY} more vectors"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
