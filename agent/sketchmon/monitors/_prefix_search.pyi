from collections.abc import Sequence

from sketchmon.monitors.prefix_tree import Family
from streamsketch.frequency.heavy_keys import HeavyKeys

def heavy_prefixes(
    ipv4: Family, ipv6: Family, levels: Sequence[HeavyKeys], hosts: HeavyKeys | None, threshold: int
) -> tuple[list[tuple[int, int, int, int, int, int]], int]: ...
