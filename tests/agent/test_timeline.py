"""Which window a packet counts in, whatever the clock does."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchmon import Agent, Config, merge_snapshots
from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.windows.timeline import Edge, Timeline
from tests.traffic import START, at, udp, windows_of

DECADES = 30 * 365 * 86400


def routed(seconds, cuts=()):
    """Each window's start in seconds, the numbers of its packets in order, and how many were late."""
    updates = updates_from_columns("10.0.0.1", "10.0.0.2", 1, np.arange(len(seconds)), at(seconds))
    timeline, edges = Timeline(60 * 10**9), [0, *sorted(cuts), len(seconds)]
    events = [event for a, b in pairwise(edges) for event in timeline.route(updates[a:b])]
    windows, packets, late = [], [], 0
    for event in [*events, *timeline.finish()]:
        if isinstance(event, Edge):
            windows.append((event.start_ns // 10**9 - START, packets, late))
            packets, late = [], 0
        else:
            packets, late = packets + event.updates.bytes.tolist(), late + event.late
    assert not packets
    return windows


def sizes(seconds):
    return [(start, len(packets), late) for start, packets, late in routed(seconds)]


STEADY = list(range(0, 180, 6))


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        ([], []),
        ([59.999999, 60], [(0, 1, 0), (60, 1, 0)]),
        ([0, 1000, 5000, 5001], [(0, 1, 0), (960, 1, 0), (4980, 2, 0)]),
        ([*STEADY, *(DECADES + s for s in range(5))], [(0, 10, 0), (60, 10, 0), (120, 10, 0), (DECADES, 5, 0)]),
        ([*STEADY[:15], DECADES, *STEADY[15:]], [(0, 10, 0), (60, 11, 1), (120, 10, 0)]),
        ([*STEADY[:15], -START, *STEADY[15:]], [(0, 10, 0), (60, 11, 1), (120, 10, 0)]),
        ([*STEADY[:10], DECADES, *STEADY[10:]], [(0, 10, 0), (60, 11, 1), (120, 10, 0)]),
        ([DECADES, *STEADY], [(0, 11, 1), (60, 10, 0), (120, 10, 0)]),
        ([*STEADY, -START], [(0, 10, 0), (60, 10, 0), (120, 11, 1)]),
        (
            [*STEADY, *(s - 3600 for s in STEADY[:20])],
            [(0, 10, 0), (60, 10, 0), (120, 10, 0), (-3600, 10, 0), (-3540, 10, 0)],
        ),
        ([*STEADY[:15], 50, 55, *STEADY[15:]], [(0, 10, 0), (60, 12, 2), (120, 10, 0)]),
        ([1, 2, 59.9, 60.01, 60.02, 60.03, 60.04, 59.95, 60.1, 61], [(0, 4, 0), (60, 6, 0)]),
    ],
    ids=[
        "nothing",
        "the edge",
        "sparse",
        "a jump of decades",
        "a stray in the future",
        "a stray in 1970",
        "a stray at an edge",
        "a stray first",
        "a stray last",
        "an hour back",
        "back into the last window",
        "reordered at the edge",
    ],
)
def test_windows_follow_the_clock_and_ignore_strays(seconds, expected):
    assert sizes(seconds) == expected


clocks = st.lists(st.sampled_from([0, 1, 30, 59.9, 60, 60.2, 61, 125, 500, 505, -70, -4000, DECADES]), max_size=60)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(clocks, st.lists(st.integers(0, 60), max_size=6))
def test_every_packet_counts_once_however_the_stream_is_split(seconds, cuts):
    windows = routed(seconds)
    assert sorted(packet for _, packets, _ in windows for packet in packets) == list(range(len(seconds)))
    for start, packets, late in windows:
        assert packets
        assert late == sum(not start <= seconds[packet] < start + 60 for packet in packets)
    assert routed(seconds, [min(cut, len(seconds)) for cut in cuts]) == windows


@settings(max_examples=100, derandomize=True, deadline=None)
@given(clocks)
def test_packets_in_order_are_never_late(seconds):
    expected = Counter(second // 60 * 60 for second in sorted(seconds))
    assert sizes(sorted(seconds)) == [(start, count, 0) for start, count in expected.items()]


@settings(deadline=None)
@given(st.lists(st.sampled_from([0, 0, 0.1, 0.3, 20, 59.7, 60, 500]), max_size=40), st.lists(st.integers(0, 40)))
def test_a_batch_in_order_is_cut_where_its_packets_would_be_one_by_one(gaps, cuts):
    seconds = np.cumsum(gaps).tolist()
    assert routed(seconds, [3, *cuts]) == routed(seconds, range(len(seconds)))


def test_a_window_that_comes_twice_with_the_same_traffic_is_two_parts():
    minutes = udp("10.0.0.1", "10.0.0.2", at(np.arange(0, 300, 0.5)))
    windows = windows_of(minutes, minutes)
    assert [window.packets for window in windows] == [120] * 10
    assert len({part for window in windows for part in window.parts}) == 10


def test_flow_records_in_any_order_reach_their_own_windows():
    seconds = np.random.default_rng(1).permutation(600) / 2
    assert [(w.packets, w.quality.late) for w in windows_of(udp("10.0.0.1", "10.0.0.2", at(seconds)))] == [(120, 0)] * 5


def test_advancing_the_clock_closes_silent_windows_but_not_decades_of_them():
    with Agent(Config()) as agent:
        agent.feed_flows(**udp("10.0.0.1", "10.0.0.2", at([1])))
        assert agent.advance(int(at(59))) == []
        assert [window.packets for second in (60, 120, DECADES) for window in agent.advance(int(at(second)))] == [
            1,
            0,
            0,
        ]


def test_one_window_for_all_spans_the_packets_and_exists_without_any():
    (window,) = windows_of(udp("10.0.0.1", "10.0.0.2", at([70, 5.5, DECADES])), config="window: {length: all}")
    assert (window.packets, window.quality.late) == (3, 0)
    assert (window.report()["start"], window.end_ns) == ("2026-01-01T00:00:05.5Z", at(DECADES))
    assert [window.packets for window in windows_of(config="window: {length: all}")] == [0]


def test_sliding_windows_overlap_and_their_snapshots_do_not(tmp_path):
    seconds = np.r_[np.arange(0, 40, 1), np.arange(100, 110, 1)]
    config = f"window: {{length: 30s, step: 10s}}\nsnapshots: {{directory: {tmp_path}}}"
    windows = windows_of(udp("10.0.0.1", 1000 + seconds, at(seconds)), config=config)
    found = [(w.end_ns // 10**9 - START, w.packets, w.distinct("dst_ip").value, w.quality.partial) for w in windows]
    assert found == [
        (10, 10, 10, True),
        (20, 20, 20, True),
        (30, 30, 30, False),
        (40, 30, 30, False),
        (50, 20, 20, False),
        (60, 10, 10, False),
        (110, 10, 10, False),
    ]
    assert [window.changes("src_ip", "packets") for window in windows[3:6]] == [[], [], [("10.0.0.1", -20, -20, -20)]]
    assert [window.packets for window in merge_snapshots([tmp_path], "all")] == [50]


def test_a_clock_that_the_packets_have_overtaken_opens_no_window_again():
    with Agent(Config().replace(window={"length": "2s"})) as agent:
        windows = agent.advance(int(at(0)))
        windows += agent.feed_flows(**udp("10.0.0.1", "10.0.0.2", at(np.arange(0, 20, 0.1))))
        windows += [window for second in (0.1, 2, 9, 20) for window in agent.advance(int(at(second)))]
    assert [(w.start_ns // 10**9 - START, w.packets) for w in windows] == [(start, 20) for start in range(0, 20, 2)]


@pytest.mark.parametrize(("first_reading", "packets_at"), [(600, 600), (0, DECADES)], ids=["set back", "wrong packets"])
def test_advancing_leads_back_if_the_clock_was_set_back_or_the_packets_are_far_ahead(first_reading, packets_at):
    with Agent(Config()) as agent:
        agent.advance(int(at(first_reading)))
        agent.feed_flows(**udp("10.0.0.1", "10.0.0.2", at([packets_at + 1] * 3)))
        windows = agent.advance(int(at(1))) + agent.advance(int(at(60)))
    assert [(w.start_ns // 10**9 - START, w.packets) for w in windows] == [(packets_at, 3), (0, 0)]


def test_packets_that_were_held_do_not_count_again_after_an_abandoned_batch():
    def updates(*seconds):
        return updates_from_columns("10.0.0.1", "10.0.0.2", 1, 0, at(seconds))

    timeline = Timeline(60 * 10**9)
    assert not list(timeline.route(updates(1, 2)))
    assert len(next(timeline.route(updates(3))).updates) == 3
    assert [len(event.updates) for event in timeline.route(updates(4))] == [1]


def test_with_a_clock_a_packet_just_after_its_second_counts_in_the_next_and_repeats_none():
    rules = {"Quiet": {"figure": "packets_per_second", "below": 3}}
    alerts = []
    with Agent(Config().replace(alerts={"default_rules": False, "rules": rules}), on_alert=alerts.append) as agent:
        agent.advance(int(at(0)))
        for second in (0.1, 0.2, 0.3, 1.01, 0.98, 1.5):
            agent.feed_flows(**udp("10.0.0.1", "10.0.0.2", at([second])))
        agent.advance(int(at(2)))
        agent.stop()
        assert not alerts
        agent.advance(int(at(3)))
        assert [alert.rule for alert in agent.alerts] == ["Quiet"]
