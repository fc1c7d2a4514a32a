"""Traffic from someone who knows the seed. Its cost in time is measured by benchmarks/collisions.py."""

import io
from collections import Counter
from ipaddress import IPv6Address

import numpy as np
import pytest

from benchmarks import collisions
from sketchmon import Agent, Config
from sketchmon.snapshots import snapshot
from streamsketch import KeyBatch, KeyIndex
from streamsketch.core.keys import KeyType
from streamsketch.turnstile.entries import Entries
from tests.traffic import NO_CONVERSATIONS, SYN, spread, tcp, windows_of

ROWS = 30_000
SMALL = "monitors: {half_open: {connections: 2048}, spreaders: {share: 0.05}, probes: {share: 0.05}}\n"


def hashes(words, seed=0):
    return KeyBatch(words, KeyType("bytes")).hashes(seed)


def test_the_addresses_do_collide_and_only_under_the_known_seed():
    rng = np.random.default_rng(0)
    wanted = rng.integers(0, 2**64, 100, np.uint64)
    assert (hashes(collisions.with_hashes(wanted)) == wanted).all()
    assert (hashes(np.hstack(collisions.with_pair_hashes(wanted[::-1], wanted))) == wanted).all()
    sources, _ = collisions.equal_hashes(rng, 100)
    assert (len(set(hashes(sources))), len(set(hashes(sources, seed=1)))) == (1, 100)
    assert len(set(hashes(np.hstack(collisions.equal_flow_hashes(rng, 100))))) == 1
    entries = Entries.of(collisions.equal_turnstile_hashes(rng, 100)[0], np.ones((100, 1), np.int64), seed=0)
    assert len(set(entries.hashes)) == 1


@pytest.mark.parametrize(
    ("attack", "model"),
    [(attack, "insertion") for attack in collisions.ATTACKS]
    + [
        (attack, "turnstile")
        for attack in (collisions.equal_turnstile_hashes, collisions.falling_turnstile_pair_hashes)
    ],
)
def test_totals_and_the_bounds_of_heavy_hitters_hold(attack, model):
    rng = np.random.default_rng(1)
    # Every fourth packet repeats one of a few, which are therefore heavy.
    rows = np.where(np.arange(ROWS) % 4, np.arange(ROWS), rng.integers(40, size=ROWS) * 700)
    (sources, destinations), lengths = (side[rows] for side in attack(rng, ROWS)), rng.integers(74, 1500, ROWS)
    with Agent(Config.from_yaml(f"{SMALL}model: {model}")) as agent:
        (window,) = agent.replay(io.BytesIO(collisions.capture(sources, destinations, lengths)))
    window = snapshot.decode(snapshot.encode(window))
    report = window.report()
    assert (report["packets"], report["bytes"]) == (ROWS, lengths.sum())
    for dimension, addresses in (("src_ip", sources), ("dst_ip", destinations)):
        truth = Counter()
        for address, length in zip(addresses.view("V16")[:, 0].tolist(), lengths.tolist(), strict=True):
            truth[address] += length
        listed = {IPv6Address(figure.key).packed: figure for figure in window.top(dimension, count=ROWS)}
        assert all(figure.lower <= truth[key] <= figure.upper for key, figure in listed.items())
        if model == "insertion":  # the other finds keys by their hashes, and so with high probability only
            gap = window.bytes / 2001
            assert all(figure.upper - figure.lower <= gap for figure in listed.values())
            assert {key for key, weight in truth.items() if weight > 2 * gap} <= set(listed)


def test_another_seed_leaves_nothing_of_the_attack():
    sources, _ = collisions.equal_hashes(np.random.default_rng(2), 1000)
    flood = tcp(sources.view(np.uint8), "2001:db8::1", spread(0, 2, 1000), SYN, dst_port=np.arange(1000))
    (window,) = windows_of(flood, config="seed: 1")
    assert window.distinct("src_ip") == (1000, 1000, 1000)
    assert [figure.upper for figure in window.spreaders("fanout", 2000)] == [1] * 1000
    # The sources share a /64, and try a thousand ports.
    assert [alert.rule for alert in window.alerts if alert.state == "firing"] == ["PortScan"]
    (window,) = windows_of(flood, config=NO_CONVERSATIONS + "seed: 1")
    assert [alert.rule for alert in window.alerts if alert.state == "firing"] == ["SynFlood"]


@pytest.mark.timeout(20)
def test_exact_tables_take_no_hash_that_others_can_know():
    sources, _ = collisions.equal_hashes(np.random.default_rng(3), 300_000)
    assert KeyIndex().add(sources.view(np.uint8))[-1] == 299_999
