"""What is usual for a figure, also while some of the traffic goes unseen."""

import math
from collections.abc import Collection, Mapping

import msgspec

from sketchmon.alerts._averages import MAX_KEYS, Averages, Usual
from sketchmon.alerts.memory import SavedBaseline, SavedVantage
from sketchmon.alerts.vantage import WHOLE, Vantage, VantageKind
from sketchmon.config.rules import BaselineSettings
from sketchmon.config.window import SECOND_NS

MAX_VANTAGES = 4  # sets of sensors that have averages of their own


class _NewLevel(msgspec.Struct):
    """What a key's figure has been since it became unusual."""

    usual: Usual = msgspec.field(default_factory=Usual)
    lasted_ns: int = 0


class Baseline:
    """Learns from every check, and compares like with like.

    A fleet that lacks a sensor has other usual figures than the whole fleet, and so has an agent that drops packets.
    Each such vantage therefore has averages of its own. Until those are warm, a figure is judged by the averages of
    all checks together, with room for the sensors that those know little of, and can only be too high.
    """

    def __init__(self, settings: BaselineSettings) -> None:
        self.settings = settings
        self._overall = Averages()
        self._by_vantage: dict[VantageKind, Averages] = {}  # the one that was used longest ago first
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
        self._own = self._by_vantage.get(self._kind) or Averages()

    def limits(self, key: str) -> tuple[float, float]:
        """The lowest and highest figures that are still usual."""
        settings, own, shares = self.settings, self._own, self._vantage.shares
        lowest, highest = self._overall.limits(key, settings, shares)
        # A key that was firing while this vantage warmed up was not learnt there, but is not usually absent.
        knows_key = own.checks_of(key) >= min(settings.min_checks, self._overall.checks_of(key))
        if not (own.is_warm(settings) and knows_key):
            lowest = -math.inf
        elif own.skipped_checks < settings.min_checks:
            lowest, highest = own.limits(key, settings, shares)
        else:  # the traffic may have drifted since this vantage was last seen
            own_lowest, own_highest = own.limits(key, settings, shares)
            lowest, highest = min(lowest, own_lowest), max(highest, own_highest)
        return -math.inf if settings.side == "above" else lowest, math.inf if settings.side == "below" else highest

    def learn(self, values: dict[str, float], elapsed_ns: int, *, has_all_keys: bool = True) -> None:
        """Adds one check's figure for each key to the averages. `elapsed_ns` is the time that the check covers.

        Without `has_all_keys`, some keys were left out as unusual, so a new sensor's traffic is not in their means.
        """
        if not self._vantage.is_representative:
            return
        by_vantage, shares, half_life = self._by_vantage, self._vantage.shares, self.settings.half_life
        by_vantage.pop(self._kind, None)
        for other in by_vantage.values():
            other.skipped_checks += 1
            other.skipped_ns += elapsed_ns
        if len(by_vantage) >= MAX_VANTAGES:
            # Sensors that come and go make many passing vantages, which must not push out the lasting ones.
            del by_vantage[min(by_vantage, key=lambda kind: by_vantage[kind].is_warm(self.settings))]
        by_vantage[self._kind] = self._own
        self._overall.learn(values, shares, elapsed_ns, half_life, has_all_keys)
        self._own.learn(values, shares, elapsed_ns, half_life, True)  # its sensors are always the same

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
        self._overall, self._by_vantage = Averages(saved.overall), {}
        for vantage in saved.vantages:
            kind = vantage.is_complete, frozenset(vantage.sensors), frozenset(vantage.partial_sensors)
            self._by_vantage[kind] = Averages(vantage.averages)
        self._new_levels = {key: _NewLevel(Usual(*usual), ns) for key, (usual, ns) in saved.new_levels.items()}
        self._look_anew(WHOLE)
