"""The search for floods gives what its plain version gives, on random mixes of floods and ordinary conversations."""

from collections import Counter

import numpy as np
import pytest

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.conversations import ANSWERED, FRAGMENTED, REFUSED, REPLIED, WENT_ON, Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.monitors._conversation_rows import all_rows
from sketchmon.monitors.conversation_rows import Amount, Trait, numbers_of, rows_of
from sketchmon.monitors.flood_signs import SensorView, VictimTraffic
from sketchmon.monitors.suspects import SuspectFinder
from tests.agent.plain_flood_search import PlainFinder, PlainTraffic

SECOND = 10**9
NETWORKS = [Prefix.parse(text) for text in ("198.18.0.0/16", "2001:db8::/32", "224.1.0.0/16", "ff02::/32")]
OUTSIDE = Prefix.parse("100.64.0.0/10"), Prefix.parse("3fff::/20")
STATES = [
    0,
    0,
    0,
    0,
    REFUSED,
    REPLIED,
    REPLIED | ANSWERED,
    WENT_ON | ANSWERED,
    WENT_ON | REPLIED | ANSWERED,
    FRAGMENTED,
]


def traffic_of_one_sort(random, network, is_sampled):
    """Conversations that are alike in some ways and vary in others, to the network or from it."""
    count = int(random.choice([3, 30, 100, 300]))

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def mostly(*choices):
        return np.where(random.random(count) < pick(0, 0, 0.1, 0.5), random.choice(choices, count), pick(*choices))

    def addresses(prefix, spread):
        step, first = 1 if prefix.is_ipv4 else pick(1, 1 << 64), pick(0, 0, 0, 40_000)
        return [
            (prefix.address + (first + n) * step).to_bytes(16) for n in random.integers(spread, size=count).tolist()
        ]

    keys, kinds = np.zeros(count, FLOW_KEY), np.full(count, pick(*Kind, *[Kind.UDP] * 4, Kind.SYN), np.uint8)
    inner, outer = pick(*[("dst_ip", "src_ip")] * 3, ("src_ip", "dst_ip"))
    keys[inner] = addresses(network, pick(1, 1, 3, 256, 4096))
    keys[outer] = addresses(OUTSIDE[not network.is_ipv4], pick(2, 40, 400, 100_000))
    for side in ("src_port", "dst_port"):
        keys[side] = pick(mostly(53, 123, 5000, 40_000), random.integers(65536, size=count))
    keys["protocol"] = 6 if kinds[0] <= Kind.ACK else 17
    keys["tcp_flags"], keys["icmp_type"] = mostly(0, 1), mostly(0, 3, 129)
    rates = np.full(count, 100.0 if is_sampled else 1.0)
    packets, sizes = mostly(1, 1, 3, 40) * rates, mostly(60.0, 60.0, 200.0, 450.0, 1400.0)
    return Conversations(
        keys=keys,
        hashes=random.integers(2**63, size=count).astype(np.uint64),
        weights=mostly(1.0, 1.0, 8.0, 64.0),
        kinds=kinds,
        states=mostly(*STATES).astype(np.uint8),
        opened_ns=pick(2, 90, 98, 98, 99) * SECOND + random.integers(pick(1, 3) * SECOND, size=count),
        lasted_ns=mostly(0, 0, SECOND // 10, 5 * SECOND),
        packets=packets,
        sizes=sizes,
        replies=mostly(0.0, 1.0, 30.0),
        reply_sizes=sizes.astype(np.float32),
        first_sizes=sizes.astype(np.float32),
        recent=(random.integers(2, size=(count, 3)) * packets[:, None]).astype(np.float32),
        sampling_rates=rates,
    )


def random_case(seed):
    random = np.random.default_rng(seed)
    sampled_share = random.choice([0, 0, 0, 0.5, 1])
    networks = random.choice(4, random.integers(1, 7), p=[0.8, 0.16, 0.02, 0.02] if seed % 3 else [0, 1, 0, 0])
    parts = [traffic_of_one_sort(random, NETWORKS[n], random.random() < sampled_share) for n in networks]
    sample = Conversations.join(parts)
    view = SensorView(random.random() < 0.6, 0, 98 * SECOND, 100 * SECOND, random.random() < 0.2)
    return sample[random.permutation(len(sample))], view


def contents(suspects):
    return [(each.victim, [part.hashes.tolist() for part in each[1:4]]) for each in suspects]


def test_the_same_victims_are_found_and_the_same_networks_are_left_alone():
    found = Counter()
    for seed in range(70):
        sample, view = random_case(seed)
        finder, plain = SuspectFinder(), PlainFinder()
        for growth in (1, 1 + seed % 2):  # the second look is spared unless the traffic has grown
            suspects = finder.find(sample.weighted(growth), 40, view)
            assert contents(suspects) == contents(plain.find(sample.weighted(growth), 40, view)), seed
            assert finder._cleared == plain._cleared, seed
        found.update((each.victim.is_ipv4, each.victim.bits == 128) for each in suspects)
    assert len(found) == 4


def test_the_same_conversations_are_hostile():
    kinds = set()
    for seed in range(1000, 1350):
        sample, view = random_case(seed)
        victim, everything = NETWORKS[not seed % 3], rows_of(sample)
        sides = [np.flatnonzero(side.within(victim)) for side in (sample.destinations, sample.sources)]
        expected = sides[0][PlainTraffic(sample[sides[0]], sample[sides[1]], view, bool(seed % 2)).hostile()]
        traffic = VictimTraffic(sample, everything.to(victim), everything.sent_from(victim), view, bool(seed % 2))
        assert numbers_of(traffic.hostile()).tolist() == expected.tolist(), seed
        kinds.update(sample.kinds[expected].tolist())
    assert kinds == set(Kind)


def test_an_empty_sample_has_no_victim():
    nothing = Conversations.join([])
    assert SuspectFinder().find(nothing, 0, random_case(0)[1]) == []
    assert rows_of(nothing).heaviest(Trait.SOURCE, Amount.WEIGHT) == []
    with pytest.raises(IndexError):
        rows_of(nothing).first(Trait.SOURCE)


def test_rows_refuse_what_would_be_read_out_of_bounds():
    sample = random_case(1)[0]
    rows = rows_of(sample)
    with pytest.raises(ValueError, match="different samples"):
        rows | rows_of(sample)
    with pytest.raises(ValueError, match="no such amount"):
        rows.total(99)
    with pytest.raises(ValueError, match="no such trait"):
        rows.count_distinct(-1)
    names = "kinds states opened_ns lasted_ns packets sizes replies recent sampling_rates"
    columns = [getattr(sample, name) for name in names.split()]
    with pytest.raises(ValueError, match="do not match"):
        all_rows(np.zeros((len(sample), 6), np.uint64), sample.weights[1:], *columns)
