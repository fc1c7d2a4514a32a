"""Adding rows together before the sketches changes no key's sums."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from sketchmon import Config
from sketchmon.flows.dimensions import DST_IP, DST_PORT, FLOW, PAIR, SERVICE, SRC_IP, SRC_PORT, Dimension
from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.feed import Feed
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.summing.key_sums import KeySums
from tests.traffic import ACK, SYN

SIZES = [1, 70_000, 300, 0, 65_536, 40_000]


def updates_of(seed, count, skew, scale=1):
    """Of TCP, UDP, SCTP and ICMP, over IPv4 and IPv6, and frames that are not IP."""
    rng = np.random.default_rng(seed)
    numbers = (rng.zipf(skew, count) - 1) % 2**32  # the commonest key is all zeros, like an empty slot
    updates = updates_from_columns(
        numbers * 2654435761 % 2**32,
        numbers // 3,
        rng.integers(0, 3, count) * scale,
        rng.integers(0, 1500, count) * scale,
        0,
        protocol=np.array([6, 17, 17, 6, 132, 1, 17])[numbers % 7],
        src_port=numbers * 7919 % 65536,
        dst_port=numbers % 1000,
        vlan=numbers % 2,
    )
    six = numbers % 11 == 3
    updates.words[six, 0] = updates.words[six, 2] = 0xB80D0120 + (numbers[six] % 300 << 40)
    updates.words[numbers % 13 == 0] = 0
    return updates


def sums(weighted):
    totals = Counter()
    for keys, packets, octets, *_ in weighted:
        for key, *weights in zip(map(bytes, keys.words), packets.values.tolist(), octets.values.tolist(), strict=True):
            totals[key, "packets"] += weights[0]
            totals[key, "bytes"] += weights[1]
    return {key: total for key, total in totals.items() if total}


def through(stage, batches):
    for batch in batches:
        yield from stage.add(batch)
    yield from stage.flush()


def monitors_of(batches, config=""):
    feed = Feed(MonitorSet(SketchSettings.of(Config.from_yaml(config))))
    for batch in batches:
        feed.add(batch)
    return feed.finish()


@pytest.mark.parametrize(("skew", "shrinks"), [(1.001, False), (1.1, True), (2, True)])
def test_the_combiner_keeps_every_flows_sums_over_many_batches(skew, shrinks):
    batches = [updates_of(seed, count, skew) for seed, count in enumerate(SIZES)]
    combined = [FlowUpdates.join([updates]) for updates in through(FlowCombiner(), batches)]
    assert sums(updates.project(FLOW) for updates in combined) == sums(batch.project(FLOW) for batch in batches)
    assert (sum(map(len, combined)) < 0.7 * sum(SIZES)) == shrinks


@pytest.mark.parametrize(
    "dimension", [SRC_IP, DST_IP, SRC_PORT, DST_PORT, FLOW, Dimension("lan", ["vlan", "dst_port"])]
)
@pytest.mark.parametrize("skew", [1.01, 1.3])
def test_summed_keys_have_the_sums_of_the_updates_in_the_dimension(dimension, skew):
    batches = [updates_of(seed, count // 3, skew) for seed, count in enumerate(SIZES)]
    assert sums(through(KeySums(dimension, 0), batches)) == sums(batch.project(dimension) for batch in batches)


@pytest.mark.parametrize("dimension", [DST_IP, DST_PORT])
def test_keys_that_repeat_come_out_in_few_rows(dimension):
    batches = [updates_of(seed, 25_000, 1.3) for seed in range(2)]
    assert sum(len(rows.keys) for rows in through(KeySums(dimension, 0), batches)) < 10_000


@pytest.mark.parametrize("dimension", [DST_IP, DST_PORT])
@pytest.mark.parametrize("scales", [[2**14] * 4, [1, 2**30, 1], [1, -1, 1], [2**39] * 4])
def test_weights_that_a_table_cannot_hold_are_passed_on(dimension, scales):
    batches = [updates_of(seed, 5000, 2, scale) for seed, scale in enumerate(scales)]
    assert sums(through(KeySums(dimension, 0), batches)) == sums(batch.project(dimension) for batch in batches)


@pytest.mark.parametrize("seed", [0, 2**63 + 5])
@pytest.mark.parametrize("count", [0, 1, 1000])
def test_the_key_hashes_have_what_each_dimension_would_work_out(seed, count):
    updates = updates_of(1, count, 1.1)
    key_hashes = updates.key_hashes(seed)
    for dimension in (SRC_IP, PAIR, SERVICE, FLOW):
        assert np.array_equal(key_hashes.hashes[dimension], dimension.keys(updates.words).hashes(seed))
        assert np.array_equal(key_hashes.members(dimension), updates.members(dimension))


def test_large_batches_give_the_prefixes_and_pairs_that_small_ones_do():
    few = updates_of(1, 900, 1.01)
    updates = few[np.random.default_rng(2).integers(len(few), size=80_000)]
    updates.keys["ttl"] = np.arange(len(updates)) % 251 * (updates.keys["ip_version"] != 0)  # so that few are summed
    large = monitors_of([updates])
    small = monitors_of([])
    for start in range(0, len(updates), 4000):  # too few for any table
        small.merge(monitors_of([updates[start : start + 4000]]))
    for name in large.sketches.keys() - {"flows/sample"}:
        ours, theirs = large.sketches[name]._state(), small.sketches[name]._state()
        assert ours.keys() == theirs.keys()
        # A spreader sketch also adds up how much each part of a merge held, repeats and all.
        for field in ours.keys() - {"seen_keys", "seen_peers"}:
            assert np.array_equal(ours[field], theirs[field]), (name, field)
    # Which rows a full sample keeps depends on the cuts, so each is held to the truth.
    for flows in (large.flows.rows(), small.flows.rows()):
        assert flows.sample.totals == (updates.bytes.sum(), updates.packets.sum())
        for least_ttl in (1, 60, 125):
            figure = flows.sample.chosen(flows.keys["ttl"] >= least_ttl).sum()
            truth = updates.bytes[updates.keys["ttl"] >= least_ttl].sum()
            assert 0.9 * truth < figure.lower <= truth <= figure.upper < 1.1 * truth


@pytest.mark.parametrize("skew", [1.001, 1.1])
def test_how_a_busy_stream_is_cut_into_batches_changes_no_sketch(skew):
    updates = updates_of(1, 1_300_000, skew)
    cuts = np.cumsum(np.random.default_rng(2).choice([1, 50, 3000, 5000, 70_000], 200)).tolist()
    whole, cut = monitors_of([updates]), monitors_of(updates[start:end] for start, end in pairwise([0, *cuts, None]))
    for name, sketch in whole.sketches.items():
        assert sketch.to_bytes() == cut.sketches[name].to_bytes(), name


def test_a_heavy_key_stays_all_but_exact_though_its_packets_wait_in_a_cache():
    rng = np.random.default_rng(3)
    sources = np.where(
        rng.random(1_500_000) < 0.5, rng.integers(1, 500, 1_500_000), rng.integers(500, 2**32, 1_500_000)
    )
    batches = (updates_from_columns(part, 1, 1, 100, 0) for part in np.split(sources, 30))
    figures = monitors_of(batches).top.top("src_ip", "packets", 499)
    assert sum(figure.value for figure in figures) >= 0.999 * np.count_nonzero(sources < 500)


def test_a_cache_holds_back_under_half_of_a_steady_keys_packets():
    """Two caches in a row then leave a key with 0.05% of the packets above the floor, where it is not forgotten."""
    rng, stage, seen, given = np.random.default_rng(5), KeySums(SRC_IP, 0), 0, 0
    for batch in range(60):
        sources = np.where(rng.random(50_000) < 0.5, 1, rng.integers(2, 2**32, 50_000))
        updates = updates_from_columns(sources, 1, 1, 100, 0)
        steady = updates.words[sources.argmin(), 1]
        seen += np.count_nonzero(sources == 1)
        given += sum(rows.packets.values[rows.keys.words[:, 1] == steady].sum() for rows in stage.add(updates))
        assert batch < 5 or given > seen / 2


@pytest.mark.parametrize("count", [40_000, 150_000])
def test_heavy_keys_of_a_short_busy_window_lose_next_to_nothing(count):
    """What each sensor loses adds up when a fleet is merged."""
    rng = np.random.default_rng(4)
    sources = np.where(rng.random(count) < 0.2, rng.integers(1, 200, count), rng.integers(200, 2**32, count))
    figures = monitors_of([updates_from_columns(sources, 1, 1, 100, 0)]).top.top("src_ip", "packets", 199)
    assert sum(figure.value for figure in figures) >= 0.998 * np.count_nonzero(sources < 200)


@pytest.mark.parametrize(("first", "second"), [("198.51.100.9", "198.51.101.9"), ("2001:db8:4::1", "2001:db8:5::1")])
def test_syns_and_acks_are_counted_for_their_destinations_network(first, second):
    flags, packets = [SYN, SYN | ACK, ACK, 0, SYN], [500, 30, 4, 7, 300]
    updates = updates_from_columns(first, [first] * 4 + [second], packets, 60, 0, protocol=6, tcp_flags=flags)
    prefixes = monitors_of([updates], "monitors: {top: no, changes: no}").prefixes
    (heaviest,), length = prefixes.prefixes("dst_ip", "packets", 1), 48 if ":" in first else 24
    assert prefixes.tcp_packets(heaviest._replace(length=length)) == (500, 34)
    assert prefixes.tcp_packets(heaviest._replace(length=length - 1)) == (800, 34)
