"""The search for floods gives what its plain version gives, on random mixes of floods and ordinary conversations."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.conversation_packets import packets_sent
from sketchmon.flows.conversations import ANSWERED, FLAGLESS, FRAGMENTED, REFUSED, REPLIED, WENT_ON, Conversations, Kind
from sketchmon.flows.networks import Prefix
from sketchmon.flows.packet_groups import Fragment, PacketGroups
from sketchmon.monitors._conversation_rows import all_rows
from sketchmon.monitors.conversation_rows import Amount, Trait, numbers_of, rows_of
from sketchmon.monitors.flood_counts import FloodPart, flood_counts, sampled_sum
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


def plain_packets_sent(conversations, packets):
    is_fragmented = conversations.has(FRAGMENTED) & (conversations.kinds != Kind.FRAGMENT)
    went_on = (conversations.kinds <= Kind.SYN_ACK) & conversations.has(ANSWERED)
    count, sizes = np.maximum(conversations.packets, 1), conversations.sizes
    # The share of each conversation's packets that are like its first.
    like_first = np.where(went_on, 1 / count, 1)
    like_first = np.where(is_fragmented, 1 / np.minimum(count, 3), like_first)
    kinds = np.where(conversations.kinds == Kind.FRAGMENT, Fragment.ORPHAN, is_fragmented * Fragment.FIRST)
    first_sizes = np.where(like_first < 1, conversations.first_sizes, sizes)
    keys = conversations.keys.copy()
    if (is_flagless := conversations.has(FLAGLESS)).any():
        keys["tcp_flags"][is_flagless] = np.resize([0, 1, 2, 4, 16, 17, 18, 19], np.count_nonzero(is_flagless))
    first = PacketGroups(keys.copy(), packets * like_first, packets * like_first * first_sizes, kinds.astype("u1"))

    keys["tcp_flags"][went_on] = 0x10
    keys["has_ports"][is_fragmented] = 0
    octets = np.maximum(packets * sizes - first.bytes, 0)
    rest = PacketGroups(keys, packets - first.packets, octets, (is_fragmented * Fragment.LATER).astype("u1"))
    closing = went_on / np.maximum(count - 1, 2)  # the share of the rest that is the FIN
    last = PacketGroups(keys.copy(), rest.packets * closing, rest.bytes * closing, rest.fragments)
    last.keys["tcp_flags"] |= 0x01
    rest = rest._replace(packets=rest.packets - last.packets, bytes=rest.bytes - last.bytes)
    return PacketGroups.join([part.take(part.packets > 0) for part in (first, rest, last)])


def plain_signatures(groups):
    by_headers = defaultdict(list)
    for key, packets, octets, fragment in zip(*groups, strict=True):
        headers = int(key["protocol"]), int(key["tcp_flags"]), int(key["icmp_type"]), int(fragment)
        by_headers[headers].append((key, packets, octets))
    totals = {headers: sum(row[1] for row in rows) for headers, rows in by_headers.items()}
    for headers in sorted(totals, key=lambda headers: (-totals[headers], headers[::-1]))[:8]:
        yield FloodPart.HEADERS, headers, 0, totals[headers]
        rows = [row for row in by_headers[headers] if row[0]["has_ports"] or headers[3] == Fragment.LATER]
        for part, side in ((FloodPart.SRC_PORT, "src_port"), (FloodPart.DST_PORT, "dst_port")):
            by_port, total = defaultdict(list), sum(row[1] for row in rows)
            for key, packets, _ in rows:
                by_port[int(key[side])].append(packets)
            shared = [port for port, each in by_port.items() if sum(each) >= (0.01 if each[1:] else 0.5) * total]
            for port in sorted(shared, key=lambda port: (-sum(by_port[port]), port))[:16]:
                yield part, headers, port, sum(by_port[port])


@pytest.mark.parametrize("seed", range(8))
def test_a_floods_packets_and_sums_are_those_of_the_plain_version(seed):
    random, sample = np.random.default_rng(seed), random_case(seed)[0] if seed else Conversations.join([])
    sample.keys["has_ports"] = random.random(len(sample)) < 0.9
    sample = replace(sample, states=sample.states | random.choice([0, FLAGLESS, FRAGMENTED], len(sample)).astype("u1"))
    packets, weights = sample.recent[:, 1].astype(float), sample.weights
    groups = plain_packets_sent(sample, weights * packets)
    assert [part.tolist() for part in packets_sent(sample, weights * packets)] == [part.tolist() for part in groups]
    variance = (weights * (weights - 1)) @ packets**2 + ((sample.sampling_rates - 1) * weights**2) @ packets
    assert sampled_sum(sample, packets) == (weights @ packets, variance)
    counts = [(key.part, key.headers, key.number, n) for key, _, n in flood_counts(NETWORKS[0], sample, 100, 1)]
    assert [row for row in counts if FloodPart.HEADERS <= row[0] <= FloodPart.DST_PORT] == list(
        plain_signatures(groups)
    )


@pytest.mark.parametrize("bits", [0, 20, 32, 33, 64, 96, 111, 112, 120, 128])
def test_rows_are_found_by_a_prefix_of_any_length(bits):
    sample = Conversations.join([random_case(seed)[0] for seed in (1, 3)])
    rows = rows_of(sample)
    for find, side in ((rows.to, sample.destinations), (rows.sent_from, sample.sources)):
        for row in (0, 1, -2, -1):
            prefix = Prefix(int(side.high[row]) << 64 | int(side.low[row]), 128).shortened(bits)
            assert numbers_of(find(prefix)).tolist() == np.flatnonzero(side.within(prefix)).tolist()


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
