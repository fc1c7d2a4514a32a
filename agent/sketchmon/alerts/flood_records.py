"""Keeps a sample of each flood for as long as it lasts, and fills in its alert's peak, vectors and filter."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sketchmon.alerts.explain import shares_of
from sketchmon.alerts.filter_syntax import ETHERNET_HEADER, SHORTEST_FRAME
from sketchmon.alerts.filters import filter_for
from sketchmon.alerts.floods import Flood
from sketchmon.alerts.vectors import PacketSum, find_vectors, vectors_from_sums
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


class _Remedy:
    """A flood's vectors and filter, which take milliseconds, and so are worked out from its sample when first read."""

    def __init__(
        self, victim: Prefix, flood: Flood, hostile: PacketGroups, other: PacketGroups, sums: list[PacketSum]
    ) -> None:
        self.victim, self._hostile, self._other, self._sums = victim, hostile, other, sums
        self._view, self._sampling_rate = flood.suspect.view if flood.suspect else None, flood.sampling_rate
        self._known: tuple[tuple[Json, ...], Json] | None = None

    def vectors_and_filter(self) -> tuple[tuple[Json, ...], Json]:
        if self._known is None:
            samples: tuple[PacketGroups | None, PacketGroups | None] = None, None
            if self._view:
                samples = self._hostile, self._other
                if self._view.of_records:
                    samples = _as_frames(self._hostile), _as_frames(self._other)
            vectors = find_vectors(self._hostile) if self._view else vectors_from_sums(self._sums)
            stopping = filter_for(self.victim, vectors, *samples, self._sampling_rate)
            self._known = tuple(vector.report() for vector in vectors), stopping
        return self._known


class FloodState(NamedTuple):
    """All that is known of a flood after one check. Later checks do not change it."""

    evidence_ns: int | None
    peak: Json
    sensors: tuple[str, ...]
    traffic: Json
    remedy: _Remedy

    def apply_to(self, alert: Alert) -> Alert:
        """The flood's alert, with all of this filled in."""
        vectors, stopping = self.remedy.vectors_and_filter()
        bit_rate = scaled_text(self.peak["bits_per_second"], "bit/s", ".1f")
        rates = f"{self.peak['packets_per_second']:,} packets a second, {bit_rate}"
        return changed(
            alert,
            evidence_ns=self.evidence_ns,
            peak=self.peak,
            sensors=self.sensors,
            traffic=alert.traffic or self.traffic,
            destination=self.remedy.victim,
            vectors=vectors,
            filter=stopping,
            summary=f"to {alert.key}: {_names_text(vectors)}, peak {rates}",
        )


class FloodRecord:
    """The sample of one flood. It covers the whole incident, since the filter must stop every vector so far."""

    def __init__(self) -> None:
        self._flood = self._other = PacketGroups.join([])
        self._sums: Counter[tuple[int, int, int, int, int | None, int | None]] = Counter()
        self._checks = 0
        self._state: FloodState | None = None

    def add(self, alert: Alert, flood: Flood) -> FloodState:
        """Adds a second or a window of the flood. The first call goes on from what the alert already says."""
        self._checks += 1
        before = self._state or alert
        evidence_ns, traffic = before.evidence_ns, alert.traffic or before.traffic
        if flood.suspect and evidence_ns is None:
            earliest_ns = alert.window_ns[1] - RECENT_SECONDS * SECOND_NS
            evidence_ns = max(int(flood.suspect.hostile.opened_ns.min()), earliest_ns)
        measured = {"packets_per_second": round(flood.peak_packets), "bits_per_second": round(8 * flood.peak_bytes)}
        peak = {name: max(rate, (before.peak or {}).get(name, 0)) for name, rate in measured.items()}
        is_of_packets = flood.suspect and not flood.suspect.view.of_records  # a vector's records may all come at once
        is_due = self._checks <= _FIRST_SECONDS or self._checks % _THEN_EVERY == 0
        remedy = self._state.remedy if self._state else None
        if is_due or not is_of_packets or not remedy:
            remedy = self._add_to_sample(remedy.victim if remedy else alert.destination or flood.victim, flood)
            traffic = traffic or shares_of(self._flood)
        self._state = FloodState(evidence_ns, peak, tuple(sorted({*before.sensors, *flood.sensors})), traffic, remedy)
        return self._state

    def _add_to_sample(self, named: Prefix, flood: Flood) -> _Remedy:
        if flood.suspect:
            for suspect in (*flood.suspect.other_seconds, flood.suspect):
                self._add_conversations(suspect)
        else:
            self._add_sums(flood)
        sums = [(*key, float(packets)) for key, packets in self._sums.items()]
        return _Remedy(_covering(named, flood.victim), flood, self._flood, self._other, sums)

    def _add_conversations(self, suspect: Suspect) -> None:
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

    def _add_sums(self, flood: Flood) -> None:
        for protocol, flags, icmp_type, fragment, src_port, dst_port, packets in flood.sums:
            self._sums[protocol, flags, icmp_type, fragment, src_port, dst_port] += round(packets)
        self._sums = Counter(dict(self._sums.most_common(_MOST_SUMS)))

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
