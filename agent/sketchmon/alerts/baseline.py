"""What is usual for a figure, also while some of the traffic goes unseen."""

import math
from collections import OrderedDict
from collections.abc import Collection, Mapping

import msgspec

from sketchmon.alerts.memory import SavedAverages, SavedBaseline, SavedUsual, SavedVantage
from sketchmon.alerts.vantage import WHOLE, Vantage, VantageKind
from sketchmon.config.rules import BaselineSettings
from sketchmon.config.window import SECOND_NS

MAX_KEYS = 2000  # the key that was seen longest ago makes room
MAX_VANTAGES = 4  # sets of sensors that have averages of their own
# The key of a figure that no unlisted key exceeds. Where there is one, every key is usually at least that high, and a
# new key begins from it. Otherwise a host that rose from 201st place to 200th would seem to come from nothing.
OTHER_KEYS = "other keys"
_FORGOTTEN = 1e-6  # a sensor with less presence than this counts as never seen


class _Usual(msgspec.Struct):
    mean: float = 0.0
    variance: float = 0.0
    checks: int = 0

    def learn(self, value: float, forgetting: float) -> None:
        self.checks += 1
        weight, difference = max(1 / self.checks, forgetting), value - self.mean
        self.mean += weight * difference
        self.variance = (1 - weight) * (self.variance + weight * difference**2)

    def margin(self, settings: BaselineSettings) -> float:
        spread = settings.deviations * math.sqrt(max(self.variance, 0))
        return max(spread, settings.min_change, settings.tolerance * abs(self.mean))

    def copy(self) -> "_Usual":
        return _Usual(self.mean, self.variance, self.checks)

    def saved(self) -> SavedUsual:
        return self.mean, self.variance, self.checks


_ABSENT = _Usual()


class _NewLevel(msgspec.Struct):
    """What a key's figure has been since it became unusual."""

    usual: _Usual = msgspec.field(default_factory=_Usual)
    lasted_ns: int = 0


class _Averages:
    """A mean and variance for each key, weighted towards the recent. An unknown key is usually absent."""

    def __init__(self) -> None:
        self.checks = self.watched_ns = 0
        self.skipped_checks = self.skipped_ns = 0  # that went to other averages since these last learnt
        self._usual: OrderedDict[str, _Usual] = OrderedDict()
        self._presence: dict[str, float] = {}  # the mean share of each sensor's traffic that went into the figures

    def is_warm(self, settings: BaselineSettings) -> bool:
        return self.checks >= settings.min_checks and self.watched_ns >= settings.warm_up * SECOND_NS

    def checks_of(self, key: str) -> int:
        return self._usual[key].checks if key in self._usual else 0

    def headroom(self, shares: Mapping[str, float]) -> float:
        """By what factor a figure may exceed the usual only because more of the traffic is now seen.

        If a sensor was in a quarter of the checks, the means hold a quarter of its traffic. It might carry all the
        traffic there is, so the factor is four. For a sensor that was never seen, it is infinite.
        """
        factor, presence = 1.0, self._presence
        for name, share in shares.items():
            factor = max(factor, share / presence[name] if name in presence else math.inf)
        return factor

    def limits(self, key: str, settings: BaselineSettings, headroom: float) -> tuple[float, float]:
        usual = self._usual.get(key, _ABSENT)
        margin = usual.margin(settings)
        highest = usual.mean + margin
        if others := self._usual.get(OTHER_KEYS):
            highest = max(highest, others.mean + others.margin(settings))
        return usual.mean - margin, math.inf if headroom == math.inf else max(highest, highest * headroom)

    def learn(self, values: Mapping[str, float], elapsed_ns: int, half_life: float) -> float:
        """Returns the weight that this check got."""
        self.checks += 1
        self.watched_ns += elapsed_ns
        # What was learnt before a break is out of date, but one check must not replace all of it.
        passed = elapsed_ns / SECOND_NS + min(self.skipped_ns / SECOND_NS, half_life)
        self.skipped_checks = self.skipped_ns = 0
        forgetting: float = 1 - 0.5 ** (passed / half_life)
        newcomer = self._usual.get(OTHER_KEYS, _ABSENT).copy()
        for key, value in values.items():
            usual = self._usual.get(key) or newcomer.copy()
            usual.learn(value, forgetting)
            self._usual[key] = usual
            self._usual.move_to_end(key)
        self._trim()
        return max(1 / self.checks, forgetting)

    def replace(self, key: str, usual: _Usual | None) -> None:
        """Forgets what was learnt of a key, and takes this in its place."""
        self._usual.pop(key, None)
        if usual:
            self._usual[key] = usual.copy()
            self._trim()

    def saved(self) -> SavedAverages:
        usual = {key: usual.saved() for key, usual in self._usual.items()}
        counts = self.checks, self.watched_ns, self.skipped_checks, self.skipped_ns
        return SavedAverages(*counts, usual, dict(self._presence))

    @classmethod
    def restored(cls, saved: SavedAverages) -> "_Averages":
        averages = cls()
        averages.checks, averages.watched_ns = saved.checks, saved.watched_ns
        averages.skipped_checks, averages.skipped_ns = saved.skipped_checks, saved.skipped_ns
        averages._usual.update((key, _Usual(*usual)) for key, usual in saved.usual.items())
        averages._presence = dict(saved.presence)
        return averages

    def _trim(self) -> None:
        while len(self._usual) > MAX_KEYS:
            self._usual.popitem(last=False)

    def note_presence(self, shares: Mapping[str, float], weight: float, *, may_grow: bool) -> None:
        if self._presence == shares:  # as for a single sensor that loses nothing
            return
        presence = {}
        for name in self._presence.keys() | shares.keys():
            before = self._presence.get(name, 0.0)
            after = before + weight * (shares.get(name, 0.0) - before)
            presence[name] = after if may_grow else min(before, after)
        self._presence = {name: share for name, share in presence.items() if share > _FORGOTTEN}


class Baseline:
    """Learns from every check, and compares like with like.

    A fleet that lacks a sensor has other usual figures than the whole fleet, and so has an agent that drops packets.
    Each such vantage therefore has averages of its own. Until those are warm, a figure is judged by the averages of
    all checks together, with room for the sensors that those know little of, and can only be too high.
    """

    def __init__(self, settings: BaselineSettings) -> None:
        self.settings = settings
        self._overall = _Averages()
        self._by_vantage: dict[VantageKind, _Averages] = {}  # the one that was used longest ago first
        self._new_levels: dict[str, _NewLevel] = {}
        self._look_anew(WHOLE)

    @property
    def is_warm(self) -> bool:
        """Whether it has learnt for long enough, by `warm_up` and `min_checks`, to call anything unusual."""
        return self._overall.is_warm(self.settings)

    def look_from(self, vantage: Vantage) -> None:
        """Says which traffic the next calls of `limits` and `learn` are about."""
        if vantage != self._vantage:
            self._look_anew(vantage)

    def _look_anew(self, vantage: Vantage) -> None:
        self._vantage, self._kind = vantage, vantage.kind
        self._own = self._by_vantage.get(self._kind) or _Averages()
        self._find_headroom()

    def _find_headroom(self) -> None:
        self._own_headroom = self._own.headroom(self._vantage.shares)
        self._overall_headroom = self._overall.headroom(self._vantage.shares)

    def limits(self, key: str) -> tuple[float, float]:
        """The lowest and highest figures that are still usual."""
        settings, own = self.settings, self._own
        lowest, highest = self._overall.limits(key, settings, self._overall_headroom)
        # A key that was firing while this vantage warmed up was not learnt there, but is not usually absent.
        knows_key = own.checks_of(key) >= min(settings.min_checks, self._overall.checks_of(key))
        if not (own.is_warm(settings) and knows_key):
            lowest = -math.inf
        elif own.skipped_checks < settings.min_checks:
            lowest, highest = own.limits(key, settings, self._own_headroom)
        else:  # the traffic may have drifted since this vantage was last seen
            own_lowest, own_highest = own.limits(key, settings, self._own_headroom)
            lowest, highest = min(lowest, own_lowest), max(highest, own_highest)
        return -math.inf if settings.side == "above" else lowest, math.inf if settings.side == "below" else highest

    def learn(self, values: dict[str, float], elapsed_ns: int, *, has_all_keys: bool = True) -> None:
        """Adds one check's figure for each key to the averages. `elapsed_ns` is the time that the check covers.

        Without `has_all_keys`, some keys were left out as unusual, so a new sensor's traffic is not in their means.
        """
        if not self._vantage.is_representative:
            return
        self._by_vantage.pop(self._kind, None)
        for other in self._by_vantage.values():
            other.skipped_checks += 1
            other.skipped_ns += elapsed_ns
        if len(self._by_vantage) >= MAX_VANTAGES:
            # Sensors that come and go make many passing vantages, which must not push out the lasting ones.
            del self._by_vantage[min(self._by_vantage, key=lambda kind: self._by_vantage[kind].is_warm(self.settings))]
        self._by_vantage[self._kind] = self._own
        for averages in (self._overall, self._own):
            weight = averages.learn(values, elapsed_ns, self.settings.half_life)
            may_grow = has_all_keys or averages is self._own  # its sensors are always the same
            averages.note_presence(self._vantage.shares, weight, may_grow=may_grow)
        self._find_headroom()

    def follow_unusual(self, values: Mapping[str, float], unusual: Collection[str], elapsed_ns: int) -> None:
        """Takes the figures that `learn` was not given. A key that stays unusual for `accept_after` has changed for
        good, and what it has been meanwhile becomes its usual figure.

        The old level is dropped and not averaged in, since the step between the two would pass for a huge variance and
        hide the next surge.
        """
        if not unusual and not self._new_levels:
            return
        settings = self.settings
        self._new_levels = {key: level for key, level in self._new_levels.items() if key in unusual}
        if settings.accept_after is None or not self._vantage.is_representative:
            return
        forgetting = 1 - 0.5 ** (elapsed_ns / SECOND_NS / settings.half_life)
        for key, value in values.items():
            if key not in self._new_levels and len(self._new_levels) >= MAX_KEYS:
                continue
            level = self._new_levels.setdefault(key, _NewLevel())
            level.usual.learn(value, forgetting)
            level.lasted_ns += elapsed_ns
            if level.lasted_ns >= settings.accept_after * SECOND_NS and level.usual.checks >= settings.min_checks:
                del self._new_levels[key]
                self._overall.replace(key, level.usual)
                for averages in self._by_vantage.values():
                    averages.replace(key, level.usual if averages is self._own else None)

    def saved(self) -> SavedBaseline:
        """All that it has learnt, as plain values for `restore`."""
        vantages = [
            SavedVantage(is_complete, sorted(sensors), sorted(partial_sensors), averages.saved())
            for (is_complete, sensors, partial_sensors), averages in self._by_vantage.items()
        ]
        new_levels = {key: (level.usual.saved(), level.lasted_ns) for key, level in self._new_levels.items()}
        return SavedBaseline(self._overall.saved(), vantages, new_levels)

    def restore(self, saved: SavedBaseline) -> None:
        """Goes on from what an earlier process had learnt."""
        self._overall, self._by_vantage = _Averages.restored(saved.overall), {}
        for vantage in saved.vantages:
            kind = vantage.is_complete, frozenset(vantage.sensors), frozenset(vantage.partial_sensors)
            self._by_vantage[kind] = _Averages.restored(vantage.averages)
        self._new_levels = {key: _NewLevel(_Usual(*usual), ns) for key, (usual, ns) in saved.new_levels.items()}
        self._look_anew(WHOLE)
