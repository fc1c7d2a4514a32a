"""Which readings break a rule, and against which threshold."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sketchmon.alerts.baseline import Baseline
from sketchmon.alerts.readings import Reading
from sketchmon.alerts.vantage import WHOLE, Vantage
from sketchmon.config import Config
from sketchmon.config.rules import CROWD_FIGURE, RuleSettings
from sketchmon.flows.networks import NetworkMap, Prefix

MAX_LEARNED = 200  # keys of one check, heaviest first


class Breach(NamedTuple):
    """A reading that breaks a rule, the threshold that it passed, and the named network that its key is in."""

    reading: Reading
    threshold: float
    network: str | None


class KeyLimits(NamedTuple):
    """Between which figures a key breaks no rule, and the named network that it is in."""

    lowest: float
    highest: float
    network: str | None


class Condition:
    """Holds readings against one rule's thresholds, baseline and allowed addresses.

    A high figure is judged by its lower bound and a low one by its upper, so no sketch's error raises an alert.
    """

    def __init__(self, rule: RuleSettings, config: Config, inside: NetworkMap) -> None:
        self.baseline = Baseline(rule.baseline) if rule.baseline and rule.baseline.enabled else None
        self._rule, self._inside = rule, inside
        self._own_thresholds = NetworkMap({name: config.networks[name] for name in rule.networks or ()})
        allowed = (*config.alerts.allow, *(rule.allow or ()))
        self._allowed = NetworkMap({place: config.networks.get(place, (place,)) for place in allowed})
        thresholds = [rule.above, *(rule.networks or {}).values()]
        lowest = min((threshold for threshold in thresholds if threshold is not None), default=-math.inf)
        self.least = self._least(lowest)  # no figure at or below this is of interest
        is_fixed = not self.baseline or (self.baseline.settings.side == "above" and rule.above is not None)
        self._harmless = lowest if is_fixed and rule.below is None else -math.inf  # for any key, whatever is usual

    def breaches(self, readings: Iterable[Reading], vantage: Vantage, *, by_key: bool) -> dict[str, Breach]:
        """The readings that break the rule, by key.

        No figure is too low if the `vantage` lacks some traffic. With `by_key`, the rule's `direction` is tested on
        each key's addresses; otherwise the readings must be of that direction already.
        """
        if self.baseline:
            self.baseline.look_from(vantage)
        found = {}
        for reading in readings:
            if reading.figure.lower > self._harmless and (limits := self.limits(reading, by_key=by_key)):
                if reading.figure.lower > limits.highest:
                    found[reading.key] = Breach(reading, limits.highest, limits.network)
                elif vantage.is_complete and reading.figure.upper < limits.lowest:
                    found[reading.key] = Breach(reading, limits.lowest, limits.network)
        return found

    def limits(self, reading: Reading, *, by_key: bool) -> KeyLimits | None:
        """The limits for a reading's key and addresses, whatever its figure. None if the rule lets those pass."""
        places = [place for place in (reading.source, reading.destination) if place]
        if (self._allowed and any(map(self._allowed.find, places))) or (by_key and not self._has_direction(reading)):
            return None
        return KeyLimits(*self._limits(reading.key, places), _network_of(self._inside, places))

    def learn(
        self, readings: list[Reading], unusual: Collection[str], elapsed_ns: int, vantage: Vantage = WHOLE
    ) -> None:
        """Teaches the baseline, if there is one, the readings whose keys are not `unusual`."""
        if self.baseline:
            usual = {
                reading.key: reading.figure.value for reading in readings[:MAX_LEARNED] if reading.key not in unusual
            }
            self.baseline.look_from(vantage)
            self.baseline.learn(usual, elapsed_ns, has_all_keys=not unusual)
            changed = {each.key: each.figure.value for each in readings if each.key in unusual} if unusual else {}
            self.baseline.follow_unusual(changed, unusual, elapsed_ns)

    def allows_some_of(self, place: Prefix) -> bool:
        """Whether any address of a prefix is on the rule's or the global `allow` list."""
        return self._allowed.overlaps(place)

    def aimed_at(self, breach: Breach, target: Prefix) -> Breach | None:
        """A breach of a figure without keys, with the host or prefix behind it. None if that one is allowed."""
        if self._allowed.find(target):
            return None
        reading = breach.reading._replace(destination=target)
        return Breach(reading, breach.threshold, _network_of(self._inside, [target]))

    def _least(self, lowest: float) -> float:
        if self.baseline and self._rule.figure == CROWD_FIGURE and self._rule.above is not None:
            # For a host that is usually below this, the fixed threshold decides, so there is nothing to learn.
            return lowest / (2 * (1 + self.baseline.settings.tolerance))
        return -math.inf if self.baseline or self._rule.below is not None else lowest

    def _limits(self, key: str, places: list[Prefix]) -> tuple[float, float]:
        own = _network_of(self._own_thresholds, places) if self._rule.networks else None
        above = self._rule.above if own is None else (self._rule.networks or {})[own]
        below = self._rule.below
        if self.baseline is None:
            return -math.inf if below is None else below, math.inf if above is None else above
        if not self.baseline.is_warm:
            return -math.inf, math.inf
        # With a baseline, a fixed threshold is one more thing to be passed.
        lowest, highest = self.baseline.limits(key)
        return lowest if below is None else min(lowest, below), highest if above is None else max(highest, above)

    def _has_direction(self, reading: Reading) -> bool:
        if self._rule.direction is None:
            return True
        ends = reading.source, reading.destination
        outer, inner = ends if self._rule.direction == "inbound" else ends[::-1]
        return not (outer and self._inside.find(outer)) and not (inner and not self._inside.find(inner))


def _network_of(networks: NetworkMap, places: list[Prefix]) -> str | None:
    """Of a key with two addresses, the one in the smaller network decides."""
    return max(filter(None, map(networks.find, places)), default=(0, None))[1] if places and networks else None
