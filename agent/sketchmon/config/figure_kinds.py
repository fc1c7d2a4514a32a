"""What the configuration must know of a figure to check a rule on it."""

from typing import Literal, NamedTuple


class FigureKind(NamedTuple):
    """A figure that rules can watch. Each monitor's settings list their own."""

    phrase: str  # follows the number in an alert's summary
    dimension: Literal["none", "optional", "required"]  # whether a rule names one
    keyed: bool = True  # whether there is a figure for each key, where there is a dimension or a monitor
    per_second: bool = False
    kind: str | None = None  # the entry that it needs in the monitor's `kinds`
    # Other monitors that it reads, each with a dimension, or with None for the rule's own.
    also_needs: tuple[tuple[str, str | None], ...] = ()
    # Whether some of the traffic can only give a lower figure than all of it. That is so of counts, and not of shares.
    grows_with_traffic: bool = True
    monitor: str | None = None  # filled in with the monitor's key under `monitors`
