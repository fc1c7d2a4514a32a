from sketchmon.monitors.prefix_tree import Family
from streamsketch.frequency._listing import Listing

def heavy_prefixes(
    ipv4: Family,
    ipv6: Family,
    levels: tuple[Listing, Listing, Listing],
    hosts: Listing | None,
    threshold: int,
    count: int,
) -> tuple[list[tuple[int, int, int, int, int, int]], int]: ...
