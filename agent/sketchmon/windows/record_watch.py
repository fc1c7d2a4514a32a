"""Looks for floods in flow records, in the seconds in which their packets were sent.

Records that arrive together may cover minutes. So it takes the hosts and networks that they show to have received the
most unanswered packets, finds the busiest second of each, and judges that second as if its packets had been captured.

"Pressure" is a count of unanswered packets in which a SYN weighs SYN_PRESSURE, since SYN floods have a lower threshold.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._directions import DirectionVote
from sketchmon.flows.addresses import AddressColumn, sums_by
from sketchmon.flows.conversation_tracker import MAX_RECENT_ANSWERED, MAX_RECENT_UNANSWERED, thinned
from sketchmon.flows.conversations import ANSWERED, FRAGMENTED, RECENT_SECONDS, REFUSED, Conversations, Kind, taken
from sketchmon.flows.networks import Prefix
from sketchmon.flows.record_tracker import RecordTracker, conversations_of
from sketchmon.monitors.flood_signs import SensorView, looks_like_an_answer
from sketchmon.monitors.suspects import (
    GROWTH,
    NETWORK_BITS,
    SYN_PRESSURE,
    Suspect,
    SuspectFinder,
    network_of,
    pressure_of,
)

MAX_SECONDS = 6  # of the past, that one search judges
PAUSE_SECONDS = 5  # after a search that found nothing, unless the unanswered packets grow
_HOSTS, _NETWORKS = 8, 4  # whose busiest seconds are looked for
_DESCRIBED, _VECTORS = 4, 4  # floods of one search for which further seconds are judged, and the most for each
_LITTLE = 0.3  # a second with under this share of a peak says little of it
_NEARLY = 0.9  # a second with this share of a victim's peak will do, if it is judged anyway


class RecordWatch:
    """Follows the conversations in flow records, and searches the unanswered ones for floods."""

    def __init__(self, capacity: int, seed: int, second: int) -> None:
        self.tracker, self.vote = RecordTracker(capacity, seed), DirectionVote()
        self._started_ns = second * SECOND_NS
        self._ripe_ns = self._searched_ns = 0  # the records that arrived before these have been judged, and searched
        self._pressure = 0.0  # that has been judged since the last search
        self._usual_pressure = 0.0  # for a second, up to a search that found nothing

    @property
    def is_busy(self) -> bool:
        """Whether coming seconds have work to do, even if no record arrives."""
        return self.tracker.is_waiting or self._pressure > 0

    def judge(self, second: int, *, is_last: bool) -> NDArray[Any] | None:
        """Returns the CONVERSATION rows that have waited long enough for their other direction by the end of a second.

        It returns None if there are none. With `is_last`, no more records will come, so all have waited long enough.
        """
        tracker, first = self.tracker, self.tracker.judged
        self._ripe_ns = max(self._ripe_ns, (second + 1) * SECOND_NS if is_last else tracker.ripe_ns(second))
        if not tracker.is_waiting or tracker.rows["arrived_ns"][first] >= self._ripe_ns:
            return None
        judged = tracker.judge(self._ripe_ns)
        rows = tracker.rows[first : tracker.judged]
        self._pressure += float(_pressures(rows, _is_open(rows, sees_both=True)).sum())
        self.vote.add(judged.view(np.uint8))
        return judged

    def _view(self, second: int, sees_both: bool) -> SensorView:
        """What the flood rules need to know of the sensor, in order to judge this second of the past."""
        new_ns = (second + 1 - RECENT_SECONDS) * SECOND_NS
        return SensorView(sees_both, self._started_ns, new_ns, second * SECOND_NS, of_records=True)

    def search(self, least: float, sees_both: bool, *, is_last: bool) -> list[Suspect]:
        """Returns the suspected floods of at least this pressure to which newly judged records add.

        After a search it pauses for PAUSE_SECONDS, unless that found something, the pressure grows, or this `is_last`.
        """
        waited = max((self._ripe_ns - self._searched_ns) / SECOND_NS, 1)
        if not is_last and waited < PAUSE_SECONDS and self._pressure < GROWTH * self._usual_pressure * waited:
            return []
        suspects = self._suspects(least, sees_both) if self._pressure >= least else []
        self._usual_pressure = 0 if suspects else self._pressure / min(waited, PAUSE_SECONDS)
        self._searched_ns, self._pressure = self._ripe_ns, 0
        return suspects

    def _suspects(self, least: float, sees_both: bool) -> list[Suspect]:
        judged = self.tracker.rows[: self.tracker.judged]
        open_rows = taken(judged, np.flatnonzero(_is_open(judged, sees_both)))
        unanswered = _Unanswered(open_rows, self._searched_ns, least)

        def judge(second: int, victims: list[Prefix] | None) -> list[Suspect]:
            sample = self._sample(second + 1)  # the rules read a flood's figures from the second before the latest
            if victims:
                sides = sample.sources, sample.destinations
                sample = sample[np.any([side.within(victim) for victim in victims for side in sides], axis=0)]
            suspects = SuspectFinder().find(sample, least, self._view(second + 1, sees_both))
            return [suspect for suspect in suspects if unanswered.adds_to(suspect)]

        found: dict[Prefix, list[Suspect]] = {}
        # The first second is searched for any victim, and the others only for those that peak in them.
        for number, (second, victims) in enumerate(unanswered.busiest_seconds().items()):
            for suspect in judge(second, victims if number else None):
                found.setdefault(suspect.victim, []).append(suspect)
        for victim, suspects in islice(found.items(), _DESCRIBED):
            judged_seconds = [each.view.ripe_ns // SECOND_NS - 1 for each in suspects]
            for second in unanswered.seconds_of_vectors(victim, judged_seconds):
                suspects += [each for each in judge(second, [victim]) if each.victim == victim]
        ranked = (sorted(suspects, key=lambda each: -pressure_of(each.hostile).sum()) for suspects in found.values())
        return [peak._replace(other_seconds=tuple(others)) for peak, *others in ranked]

    def _sample(self, second: int) -> Conversations:
        """A sample of the conversations with packets in the few seconds up to this one, as the flood rules take it."""
        rows = self.tracker.rows
        is_calm = (rows["state"] & ANSWERED != 0) & (rows["kind"] != Kind.PING.value)
        # A row ends with the last packet of the end that began. A connection may have been reset some time after.
        is_connection = is_calm & (rows["kind"] <= Kind.ACK.value) & (rows["sampling_rate"] == 1)
        is_active = rows["start_ns"] < (second + 1) * SECOND_NS
        is_active &= rows["end_ns"] >= (second + 1 - RECENT_SECONDS * (1 + is_connection)) * SECOND_NS
        is_active[self.tracker.judged :] &= is_calm[self.tracker.judged :]  # the others may yet be answered
        parts = []
        for chosen, most in ((~is_calm, MAX_RECENT_UNANSWERED), (is_calm, MAX_RECENT_ANSWERED)):
            numbers = np.flatnonzero(is_active & chosen)
            durations = np.maximum((rows["end_ns"][numbers] - rows["start_ns"][numbers]) / SECOND_NS, 1)
            stays, factors = thinned(rows["hash"][numbers], rows["packets"][numbers] / durations, most)
            parts.append(conversations_of(taken(rows, numbers[stays]), second).weighted(factors))
        return _with_fragments_tied(Conversations.join(parts))


def _is_open(rows: NDArray[Any], sees_both: bool) -> NDArray[np.bool_]:
    """Which rows could be of a flood."""
    is_open = (rows["state"] & ANSWERED == 0) | (rows["kind"] == Kind.PING.value)
    if not sees_both:  # then every connection that goes on seems unanswered
        is_open &= (rows["kind"] != Kind.ACK.value) | (rows["state"] & REFUSED != 0) | (rows["sampling_rate"] > 1)
    return np.asarray(is_open)


def _pressures(rows: NDArray[Any], chosen: NDArray[np.bool_] | bool = True) -> NDArray[np.float64]:
    """The pressure of each chosen record, over all of its duration, and 0 for the others."""
    packets = np.ldexp(rows["packets"] * chosen, rows["level"], dtype=np.float64)
    return np.asarray(packets * np.where(rows["kind"] == Kind.SYN.value, SYN_PRESSURE, 1))


class _Unanswered:
    """The judged rows that could be of a flood. The new ones arrived at or after `new_ns`."""

    def __init__(self, rows: NDArray[Any], new_ns: int, least: float) -> None:
        self._keys, self._hashes, self._least = rows["key"].copy().view(FLOW_KEY), rows["hash"], least
        self._destinations = AddressColumn.of(self._keys, "dst_ip")
        self._is_new = (rows["arrived_ns"] >= new_ns) & ~self._destinations.is_group()
        durations = (rows["end_ns"] - rows["start_ns"]) / SECOND_NS
        self._pressures = _pressures(rows)
        self._rates = self._pressures / np.maximum(durations, 1)
        # A long record is taken to cover the seconds that it has most of.
        self._firsts = (rows["start_ns"] + (durations > 1) * (SECOND_NS // 2)) // SECOND_NS
        self._ends = np.where(durations > 1, (rows["end_ns"] + SECOND_NS // 2) // SECOND_NS, self._firsts + 1)

    def adds_to(self, suspect: Suspect) -> bool:
        """Whether any new row is part of the suspect's flood. If not, the rules have already heard all of it."""
        return bool(np.isin(suspect.hostile.hashes, self._hashes[self._is_new]).any())

    def busiest_seconds(self) -> dict[int, list[Prefix]]:
        """The seconds in which the new rows' likeliest victims had their peaks, each with those victims."""
        chosen: dict[int, list[Prefix]] = {}
        hosts, networks = self._destinations.ids(), self._destinations.shortened(*NETWORK_BITS).ids()
        for ids, most in ((hosts, _HOSTS), (networks, _NETWORKS)):
            for row in self._heaviest(ids, self._is_new, most):
                if (second := self._peak_of(ids == ids[row], chosen, _NEARLY)) is not None:
                    host = self._destinations.host(row)
                    chosen.setdefault(second, []).append(host if ids is hosts else network_of(host))
        return dict(islice(chosen.items(), MAX_SECONDS))

    def seconds_of_vectors(self, victim: Prefix, judged: list[int]) -> list[int]:
        """Further seconds to judge for a victim: the peaks of attack vectors that the `judged` ones hardly show."""
        keys, is_its, seconds = self._keys, self._destinations.within(victim), list(judged)
        services = keys["src_port"] * looks_like_an_answer(keys)
        ids = services.astype(np.uint64) << 16 | keys["protocol"].astype(np.uint64) << 8 | keys["tcp_flags"]
        for row in self._heaviest(ids, is_its & self._is_new, _VECTORS):
            second = self._peak_of(is_its & (ids == ids[row]), seconds, _LITTLE)
            if second is not None and second not in seconds:
                seconds.append(second)
        return seconds[len(judged) :]

    def _heaviest(self, ids: NDArray[np.uint64], chosen: NDArray[np.bool_], most: int) -> list[int]:
        """A row for each of the ids that have the most pressure among the chosen rows."""
        examples, sums = sums_by(ids[chosen], self._pressures[chosen])
        heavy = examples[:most][sums[:most] >= self._least]
        return [int(row) for row in np.flatnonzero(chosen)[heavy]]

    def _peak_of(self, chosen: NDArray[np.bool_], preferred: Iterable[int], share: float) -> int | None:
        """The busiest second of some rows, of those to which the new ones add much. None if it is too calm.

        A preferred second will do if it has that share of the peak.
        """
        rates = self._rates[chosen]
        seconds, places = np.unique(np.concatenate([self._firsts[chosen], self._ends[chosen]]), return_inverse=True)
        # The sums of the rates from each of those seconds on, which are zero from the last.
        levels, new = (
            np.bincount(places, np.concatenate([steps, -steps])).cumsum()
            for steps in (rates, rates * self._is_new[chosen])
        )
        levels[new <= _LITTLE * new.max()] = 0
        if levels[peak := int(levels.argmax())] < self._least:
            return None
        for second in preferred:
            if levels[seconds.searchsorted(second, "right") - 1] >= share * levels[peak]:
                return second
        return int(min(seconds[peak] + 1, seconds[peak + 1] - 1))  # the first may be only part full


def _with_fragments_tied(sample: Conversations) -> Conversations:
    """Marks as FRAGMENTED the conversations between two hosts that also have a record of later fragments.

    Exporters find no ports in later fragments, and so report them as a flow of their own.
    """
    if not (is_fragment := sample.kinds == Kind.FRAGMENT).any():
        return sample
    forward, backward = sample.host_pair_ids()
    states = sample.states | FRAGMENTED * (np.isin(forward, forward[is_fragment]) & ~is_fragment)
    # The fragments of a reply are part of an answered conversation.
    states |= ANSWERED * (is_fragment & np.isin(forward, backward[sample.has(ANSWERED)]))
    return replace(sample, states=states.astype(np.uint8))
