"""What is usual for a figure."""

import math
from collections import OrderedDict

import msgspec

from sketchmon.config.rules import BaselineSettings
from sketchmon.config.window import SECOND_NS

MAX_KEYS = 2000  # the key that was seen longest ago makes room


class _Usual(msgspec.Struct):
    mean: float = 0.0
    variance: float = 0.0
    checks: int = 0


class Baseline:
    """A mean and variance for each key, weighted towards the recent. An unknown key is usually absent."""

    def __init__(self, settings: BaselineSettings) -> None:
        self.settings = settings
        self._usual: OrderedDict[str, _Usual] = OrderedDict()
        self._checks = 0
        self._watched_ns = 0

    @property
    def is_warm(self) -> bool:
        return self._checks >= self.settings.min_checks and self._watched_ns >= self.settings.warm_up * SECOND_NS

    def limits(self, key: str) -> tuple[float, float]:
        """The lowest and highest figures that are still usual."""
        usual, settings = self._usual.get(key, _Usual()), self.settings
        margin = max(
            settings.deviations * math.sqrt(usual.variance), settings.min_change, settings.tolerance * abs(usual.mean)
        )
        lowest, highest = usual.mean - margin, usual.mean + margin
        return -math.inf if settings.side == "above" else lowest, math.inf if settings.side == "below" else highest

    def learn(self, values: dict[str, float], elapsed_ns: int) -> None:
        self._checks += 1
        self._watched_ns += elapsed_ns
        forgetting = 1 - 0.5 ** (elapsed_ns / SECOND_NS / self.settings.half_life)
        for key, value in values.items():
            usual = self._usual.setdefault(key, _Usual())
            self._usual.move_to_end(key)
            usual.checks += 1
            weight, difference = max(1 / usual.checks, forgetting), value - usual.mean
            usual.mean += weight * difference
            usual.variance = (1 - weight) * (usual.variance + weight * difference**2)
        while len(self._usual) > MAX_KEYS:
            self._usual.popitem(last=False)
