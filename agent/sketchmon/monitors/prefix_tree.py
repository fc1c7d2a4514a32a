"""Hierarchical heavy hitters, from the heavy keys at a few prefix lengths."""

from collections.abc import Sequence
from typing import NamedTuple

from sketchmon.flows.text import address_text
from sketchmon.monitors._prefix_search import heavy_prefixes
from streamsketch import Figure
from streamsketch.frequency._listing import Listing
from streamsketch.frequency.heavy_keys import HeavyKeys


class Family(NamedTuple):
    """A prefix is numbered by the first 64 bits of its address, or as 2^32 plus its IPv4 address.

    No IPv6 prefix outside the reserved ::/31 has a number below 2^33.
    """

    first: int  # of its numbers
    end: int
    bits: int  # of a number that the address fills
    lengths: tuple[int, ...]  # that have a sketch, longest first

    def network(self, number: int, length: int) -> str:
        """The text of a numbered prefix, such as "192.0.2.0/24"."""
        address = 0xFFFF << 32 | number - self.first if self.bits == 32 else number << 64
        return f"{address_text(address.to_bytes(16))}/{length}"


IPV4 = Family(1 << 32, 1 << 33, 32, (24, 16, 8))
IPV6 = Family(1 << 33, 1 << 64, 64, (64, 48, 32))


class HeavyNetwork(NamedTuple):
    """A heavy prefix, as text and by its number and length."""

    network: str
    discounted: Figure  # without the heavy hosts and prefixes inside it
    total: Figure
    number: int
    length: int


class FamilyPrefixes(NamedTuple):
    """The listed prefixes of the three lengths that have a sketch, longest first, as one family sees them."""

    family: Family
    levels: Sequence[HeavyKeys]

    def bounds(self, number: int, length: int) -> tuple[int, int]:
        """The bounds of any prefix's weight: from the nearest sketch of longer ones, capped by that of shorter."""
        lengths = self.family.lengths
        level = max(level for level, sketched in enumerate(lengths) if sketched >= length)
        lower, upper = self._summed(level, number, length)
        if length < lengths[level]:
            upper = min(upper, self._summed(level + 1, number, lengths[level + 1])[1])
        return lower, upper

    def _summed(self, level: int, number: int, length: int) -> tuple[int, int]:
        """The bounds of all of a level's prefixes that share the first `length` bits with `number`."""
        listed, shift = self.levels[level], self.family.bits - length
        rows = (listed.keys.words[:, 0] >> shift == number >> shift).nonzero()[0]
        missing = (1 << (self.family.lengths[level] - length)) - len(rows)
        return sum(listed.lower[rows].tolist()), sum(listed.upper[rows].tolist()) + missing * listed.unlisted


def heavy_networks(
    levels: tuple[Listing, Listing, Listing], hosts: Listing | None, threshold: int, count: int
) -> tuple[list[HeavyNetwork], int]:
    """The `count` heaviest prefixes of both families, and the most that any prefix outside them has.

    A prefix is heavy if it reaches the threshold without its heavy hosts and heavy prefixes. That rule alone would name
    an evenly flooded /22 as its four /24s. So a heavy prefix joins its sibling when the two weigh about the same.
    """
    found, left_out = heavy_prefixes(IPV4, IPV6, levels, hosts, threshold, count)
    networks = []
    for number, length, left, most_left, lower, upper in found:
        text = (IPV4 if number < IPV4.end else IPV6).network(number, length)
        networks.append(HeavyNetwork(text, Figure(left, left, most_left), Figure(lower, lower, upper), number, length))
    return networks, left_out
