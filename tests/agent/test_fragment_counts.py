"""The counts of fragments in a window, from replayed and live traffic, and beside snapshots that lack them."""

import dataclasses
import socket

import numpy as np
import pytest

from sketchmon import Agent, Config, read_snapshot
from sketchmon.decode.columns import PacketColumns
from sketchmon.decode.decoder import Decoder
from sketchmon.flows.traffic_mix import packets_by_fragment
from sketchmon.flows.updates import FlowUpdates
from sketchmon.snapshots import snapshot
from tests.agent.archives import parallel
from tests.agent.capture_files import START, Record, pcap
from tests.agent.live_reading import capturing, read_each
from tests.agent.test_fragments import FIRST, decode, described, first, later, tied
from tests.agent.wire_frames import ethernet, ipv4, tcp
from tests.network import INTERFACE, host_pair
from tests.traffic import ROOT

WHOLE_FRAME = ethernet(ipv4(tcp()))
FRAMES = [WHOLE_FRAME, first(4), first(6), later(4, more=True), later(4), later(6), later(4, number=8), WHOLE_FRAME]
COUNTS = {"first": 2, "later": 4, "orphaned": 1}
RELEASED = ROOT / "tests/fixtures/format-1/small.snapshot"


def window_of(frames, config=""):
    """Each frame is fed by itself, so every datagram spans several batches."""
    with Agent(Config.from_yaml(config)) as agent:
        for frame in frames:
            agent.feed_frames([frame], 1_767_225_600 * 10**9)
        [window] = agent.flush()
    return snapshot.decode(snapshot.encode(window))


@pytest.mark.parametrize(
    ("config", "scale"), [("", 1), ("model: turnstile", 1), ("capture: {sampling_rate: 100}", 100)]
)
def test_fragments_are_counted_exactly(config, scale):
    assert window_of(FRAMES, config).report()["fragments"] == {kind: scale * n for kind, n in COUNTS.items()}


def test_no_fragments_are_zeros_and_a_monitor_that_is_off_says_nothing():
    assert window_of([WHOLE_FRAME]).report()["fragments"] == {"first": 0, "later": 0, "orphaned": 0}
    assert window_of(FRAMES, "monitors: {traffic: no}").report()["fragments"] == {}


def test_large_and_negative_counts_stay_exact():
    updates = FlowUpdates.of_packets(decode([first(4), first(4), later(4)]))
    updates = dataclasses.replace(updates, packets=np.array([2**60, 1, -3]))
    assert packets_by_fragment(updates.fragments, updates.packets).tolist() == [0, 2**60 + 1, -3, 0]


def test_the_counts_of_sensors_add_up_whatever_their_seeds():
    merged = window_of(FRAMES, "sensor: a").merge(window_of(FRAMES, "{sensor: b, seed: 5}"))
    assert merged.report()["fragments"] == {kind: 2 * n for kind, n in COUNTS.items()}


def test_a_snapshot_without_the_counts_does_not_claim_zero():
    report = read_snapshot(RELEASED).report()
    assert (report["fragments"], report["unanswered"]) == ({}, {})
    assert sum(protocol["packets"] for protocol in report["protocols"].values()) == 41


@pytest.mark.parametrize("order", [1, -1])
def test_a_merge_with_such_a_snapshot_gives_the_counts_only_for_the_part_that_has_them(order):
    one, other = [read_snapshot(RELEASED), window_of(FRAMES, "sensor: today")][::order]
    report = snapshot.decode(snapshot.encode(one.merge(other))).report()
    assert report["fragments"] == {}
    assert "only some parts of the window have it" in report["unanswered"]["fragments"]
    assert sum(protocol["packets"] for protocol in report["protocols"].values()) == 41 + len(FRAMES)
    assert {part["sensors"][0]: part.get("fragments") for part in report["subsets"]} == {
        "fixture": None,
        "today": COUNTS,
    }


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_the_fragments_of_a_datagram_reach_one_capture_worker(family):
    ports = range(20_000, 20_020)
    with host_pair() as (sender, receiver), capturing(receiver, INTERFACE, workers=3) as sources:
        address = receiver.ipv4 if family == socket.AF_INET else receiver.ipv6
        receiver.socket(family, socket.SOCK_DGRAM).bind((address, 53))  # or it would answer with ICMP errors
        for port in ports:
            client = sender.socket(family, socket.SOCK_DGRAM)
            client.bind(("", port))
            client.sendto(bytes(4000), (address, 53))  # three fragments
        shares = read_each(sources, 3 * len(ports))
    rows = described(PacketColumns.join([Decoder().decode(share) for share in shares]))
    assert sorted(rows) == [FIRST] * len(ports) + [tied(53, port) for port in ports for _ in range(2)]


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_parallel_replay_ties_fragments_across_its_cuts(tmp_path):
    # Each datagram ends ten datagrams after it began, so some are under way at every cut.
    frames = [frame for n in range(10, 3010) for frame in (first(4, number=n), later(4, number=n - 10))]
    path = tmp_path / "a.pcap"
    path.write_bytes(pcap([Record(START + n * 10**7, frame, len(frame)) for n, frame in enumerate(frames)]))
    ([window], *_), pieces_elsewhere, _ = parallel([path], "window: {length: all}")
    assert pieces_elsewhere == 2
    assert window["fragments"] == {"first": 3000, "later": 3000, "orphaned": 10}
