"""How much of the traffic that the rules watch is in one window."""

from collections.abc import Mapping
from typing import NamedTuple

from sketchmon.windows.window import Window

# Nothing says how much a partial window lacks. This guess lets a sensor's first whole window be 30 times its partial
# ones without counting as a surge, while a surge that is much larger still does.
PARTIAL_SHARE = 1 / 30
_THIS_SENSOR = ""  # an agent's own, whatever it is called after a reload

VantageKind = tuple[bool, frozenset[str], frozenset[str]]  # whether it is complete, its sensors, and the partial ones


class Vantage(NamedTuple):
    """From where the traffic of one check was seen, and how well. The default is all of one agent's traffic."""

    is_complete: bool = True  # no traffic is known to be missing
    shares: Mapping[str, float] = {_THIS_SENSOR: 1.0}  # of each sensor's own traffic, how much was counted
    partial_sensors: frozenset[str] = frozenset()
    is_representative: bool = True  # False if it says nothing of what is usual, as when counting began midway

    @classmethod
    def of(cls, window: Window) -> "Vantage":
        """Works out a window's vantage from its sensors, its partial parts and its dropped packets."""
        quality = window.quality
        if window.origin and not quality.partial and not quality.dropped:
            return WHOLE
        if window.origin:  # asking for its parts would serialise every sketch
            sensors = {_THIS_SENSOR}
            partial = sensors if quality.partial else set()
            began_unwatched = False
        else:
            sensors = {part.sensor for part in window.parts}
            partial = {part.sensor for part in window.parts if part.partial}
            began_unwatched = quality.partial and all(part.start_ns > window.start_ns for part in window.parts)
        packets, dropped = max(window.packets, 1), max(quality.dropped, 0)
        captured = packets / (packets + dropped)
        return cls(
            is_complete=not (quality.partial or quality.dropped),
            shares={sensor: captured * (PARTIAL_SHARE if sensor in partial else 1) for sensor in sensors},
            partial_sensors=frozenset(partial),
            is_representative=not began_unwatched,
        )

    @property
    def kind(self) -> VantageKind:
        """Equal for two checks whose figures can be compared directly."""
        return self.is_complete, frozenset(self.shares), self.partial_sensors


WHOLE = Vantage()
