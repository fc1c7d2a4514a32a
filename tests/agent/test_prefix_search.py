"""The compiled sums of prefixes and the search for heavy ones, against slow and obvious versions."""

from collections import Counter
from ipaddress import ip_network

import numpy as np
import pytest

from sketchmon.flows.dimensions import SRC_IP
from sketchmon.monitors.prefix_levels import PrefixLevels
from sketchmon.monitors.prefix_tree import IPV4, IPV6, FamilyPrefixes, heavy_networks
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyBatch, MisraGries, Weights
from streamsketch.frequency.heavy_keys import listing_of

MAPPED = 0xFFFF << 32


def clustered_addresses(rng, count):
    """Of both families, in networks of many sizes, with some at the very ends of the space and in reserved parts."""
    networks = [(MAPPED | int(rng.integers(2**32)), int(rng.integers(0, 28))) for _ in range(5)]
    networks += [(int(rng.integers(2**63)) << 64, int(rng.integers(60, 100))) for _ in range(3)]
    networks += [(MAPPED, 32), (MAPPED, 9), (2**128 - 1, 70), (0, 4), (1 << 96, 74)]
    chosen = rng.choice(len(networks), count, p=rng.dirichlet([0.4] * len(networks)))
    return [networks[each][0] ^ int.from_bytes(rng.bytes(16)) % (1 << networks[each][1]) for each in chosen]


def batch_of(addresses):
    octets = np.frombuffer(b"".join(address.to_bytes(16) for address in addresses), np.uint64)
    return KeyBatch(octets.reshape(-1, 2), SRC_IP.key_type)


def number_of(address, level):
    number = 1 << 32 | address & 0xFFFFFF00 if address >> 32 == 0xFFFF else address >> 64
    family = IPV4 if number >> 32 == 1 else IPV6
    shift = family.bits - family.lengths[level] if level else 0
    return number >> shift << shift


class SlowSearch:
    def __init__(self, family, levels, hosts, threshold):
        self.prefixes, self.hosts, self.threshold = FamilyPrefixes(family, levels), hosts, threshold
        self.found, self.left_out = [], levels[-1].unlisted
        shortest = levels[-1]
        for number, lower, upper in zip(shortest.keys.words[:, 0].tolist(), *shortest[1:3], strict=True):
            if family.first <= number < family.end and lower >= threshold:
                self.settle(self.visit(number, family.lengths[-1]))
            elif family.first <= number < family.end:
                self.left_out = max(self.left_out, upper)

    def visit(self, number, length):
        """What is left of a prefix, the bounds of what is settled inside it, and its row if it is heavy."""
        family, (lower, upper) = self.prefixes.family, self.prefixes.bounds(number, length)
        size = 1 << (family.bits - length)
        parts = [bounds for host, *bounds in self.hosts if number <= host < number + size]
        if lower - sum(part[0] for part in parts) >= self.threshold and length < family.lengths[0]:
            halves = [self.visit(start, length + 1) for start in (number, number + size // 2)]
            lighter, heavier = sorted(half[0] for half in halves)
            parts = [(self.settle(half) if lighter < heavier / 2 else half)[1] for half in halves]
        least, most = sum(part[0] for part in parts), sum(part[1] for part in parts)
        left = lower - most
        if left < self.threshold:
            self.left_out = max(self.left_out, upper - least)
            return left, (least, most), None
        text = str(ip_network((number - family.first if family is IPV4 else number << 64, length)))
        return left, (least, most), (text, (left, left, upper - least), (lower, lower, upper), number, length)

    def settle(self, node):
        if node[2] is None:
            return node
        self.found.append(node[2])
        return 0, node[2][2][1:], None


@pytest.mark.parametrize("seed", range(30))
def test_the_search_finds_what_a_plain_recursion_finds(seed):
    rng = np.random.default_rng(seed)
    addresses, capacity = clustered_addresses(rng, 600), rng.choice([15, 60, 1000])
    weights = np.minimum(rng.zipf(1.7, len(addresses)), 300) * rng.choice([1, 2**40])
    top, *sketches = (MisraGries(capacity) for _ in range(4))
    top.update(batch_of(addresses), weights)
    for level, sketch in enumerate(sketches):
        sketch.update([number_of(address, level) for address in addresses], weights)
    levels, threshold = [sketch.heavy_keys() for sketch in sketches], top.total // int(rng.choice([5, 20, 100]))
    heavy = [figure for figure in top.top(len(addresses)) if figure.lower >= threshold and seed % 4]
    hosts = [(number_of(int.from_bytes(key), 0), lower, upper) for key, _, lower, upper in heavy]
    searches = [SlowSearch(family, levels, hosts, threshold) for family in (IPV4, IPV6)]
    found = sorted(searches[0].found + searches[1].found, key=lambda row: (-row[1][0], row[3], -row[4]))
    for count in (0, 2, 1000):
        left_out = max([search.left_out for search in searches] + [row[1][2] for row in found[count:]])
        given = listing_of(top.heavy_keys()) if seed % 4 else None
        assert heavy_networks(tuple(map(listing_of, levels)), given, threshold, count) == (found[:count], left_out)


@pytest.mark.parametrize("count", [0, 1, 2, 300, 6000])
@pytest.mark.parametrize("is_whole", [True, False])
def test_each_level_has_the_exact_sums_of_its_prefixes(count, is_whole):
    rng = np.random.default_rng(count)
    addresses = list(dict.fromkeys(clustered_addresses(rng, count)))
    packets, octets = rng.integers(0, 3, len(addresses)), rng.integers(0, 3000, len(addresses))
    levels = PrefixLevels("prefixes", 6000, SketchStore(0, False))
    (levels.add_whole if is_whole else levels.add)(WeightedKeys(batch_of(addresses), Weights(packets), Weights(octets)))
    levels.settle()
    for level, sketch in enumerate(levels.sketches):
        for column, weights in enumerate((octets, packets)):
            exact = Counter()
            for address, weight in zip(addresses, weights.tolist(), strict=True):
                exact[number_of(address, level)] += weight
            assert {key: (lower, upper) for key, _, lower, upper in sketch.top(6000, column)} == {
                key: (weight, weight) for key, weight in exact.items() if weight
            }
