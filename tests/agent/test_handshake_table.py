"""The compiled table of handshakes against a dictionary, and passing over quiet seconds against visiting each."""

from dataclasses import dataclass

import numpy as np
import pytest

from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.handshakes import MEMORY_NS, HandshakeTracker
from sketchmon.flows.updates import FlowUpdates
from sketchmon.windows.second_summaries import Rate, Seconds, SummaryPlan
from tests.traffic import ACK, RST, SYN


@dataclass
class Handshake:
    client: tuple
    key: bytes
    opened_ns: int
    seen_ns: int
    is_reported: bool = False


class PlainTracker:
    """Has no limit, so it never samples."""

    def __init__(self):
        self.open, self.taken_back = {}, []

    def follow(self, updates):
        for key, packets, time_ns in zip(updates.keys, updates.packets, updates.times_ns.tolist(), strict=True):
            if key["protocol"] != 6 or not key["has_ports"] or packets <= 0:
                continue
            sender, receiver = ((bytes(key[f"{end}_ip"]), int(key[f"{end}_port"])) for end in ("src", "dst"))
            ends, flags = frozenset([sender, receiver]), key["tcp_flags"]
            if flags == SYN:
                known = self.open.setdefault(ends, Handshake(sender, key.tobytes(), time_ns, time_ns))
                known.seen_ns = max(known.seen_ns, time_ns)
            elif (known := self.open.get(ends)) and (flags & RST or (flags == ACK and sender == known.client)):
                del self.open[ends]
                self.taken_back += [(known.key, -1, known.opened_ns)] * known.is_reported

    def report(self, now_ns):
        changes = self.taken_back + [(new.key, 1, new.opened_ns) for new in self.open.values() if not new.is_reported]
        for known in self.open.values():
            known.is_reported = True
        self.open = {ends: known for ends, known in self.open.items() if abs(now_ns - known.seen_ns) < MEMORY_NS}
        self.taken_back = []
        return sorted(changes)

    def still_open(self, after_ns, until_ns):
        return sorted((row.key, 1, row.opened_ns) for row in self.open.values() if after_ns <= row.opened_ns < until_ns)


def exchanges(random, times_ns, clients):
    """Packets of any kind, in either direction, between some client ports and two servers."""
    count = len(times_ns)
    keys, is_reply = np.zeros(count, FLOW_KEY), random.random(count) < 0.3
    hosts = np.array([bytes([number]) * 16 for number in (1, 2, 3)], "V16")
    servers, ports = random.integers(1, 3, count), 1024 + random.integers(0, clients, count)
    keys["src_ip"], keys["dst_ip"] = hosts[servers * is_reply], hosts[servers * ~is_reply]
    keys["src_port"], keys["dst_port"] = np.where(is_reply, 443, ports), np.where(is_reply, ports, 443)
    keys["protocol"], keys["has_ports"] = random.choice([6, 6, 6, 17], count), random.random(count) < 0.95
    keys["tcp_flags"] = random.choice([SYN, SYN, SYN, SYN | ACK, ACK, RST, SYN | RST, 0], count)
    packets = random.choice([1, 1, 1, 1, 2, 0], count)
    return FlowUpdates(keys, packets, 60 * packets, times_ns, np.zeros(count, np.uint8))


def rows_of(changes):
    keys = (words.tobytes() for words in changes.words)
    return sorted(zip(keys, changes.packets.tolist(), changes.times_ns.tolist(), strict=True))


@pytest.mark.parametrize("clients", [20, 3000])
def test_the_table_reports_what_a_dictionary_would_as_it_grows_and_shrinks(clients):
    random, tracker, plain = np.random.default_rng(clients), HandshakeTracker(32768, 5), PlainTracker()
    for minute, count in enumerate([0, 40, 7000, 600, 0, 1, 0, 2000]):
        start_ns, end_ns = 60 * minute * SECOND_NS, 60 * (minute + 1) * SECOND_NS
        updates = exchanges(random, random.integers(start_ns, end_ns, count), clients)
        for start, end in ((0, count // 3), (count // 3, count)):
            assert not list(tracker.follow(updates, start, end))
        plain.follow(updates)
        for after_ns in (start_ns, start_ns + 30 * SECOND_NS, 0):
            assert rows_of(tracker.still_open(after_ns, end_ns)) == plain.still_open(after_ns, end_ns)
        assert rows_of(tracker.report(end_ns)) == plain.report(end_ns)


def test_a_table_that_samples_does_not_depend_on_where_batches_are_cut():
    updates = exchanges(np.random.default_rng(1), np.arange(60_000) * SECOND_NS // 2000, 60_000)

    def changes(step):
        tracker = HandshakeTracker(2048, 5)
        found = [each for start in range(0, 60_000, step) for each in tracker.follow(updates, start, start + step)]
        return rows_of(FlowUpdates.join([*found, tracker.report(30 * SECOND_NS)]))

    whole = changes(60_000)
    assert max(weight for _, weight, _ in whole) > 1
    assert changes(300) == whole


@pytest.mark.parametrize("half_open", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_passing_over_quiet_seconds_changes_no_summary(seed, half_open):
    random = np.random.default_rng(seed)
    seconds = np.repeat(
        np.arange(100, 700), random.choice([0, 1, 3, 8, 60, 130], 600, p=[0.1, 0.3, 0.4, 0.1, 0.05, 0.05])
    )
    lags = random.choice([0, 1, 4, 20, -15], len(seconds), p=[0.992, 0.003, 0.003, 0.001, 0.001])
    updates = exchanges(random, (seconds - lags) * SECOND_NS + SECOND_NS // 2, 500)

    def summaries(step):
        cutter = Seconds(SummaryPlan(frozenset([Rate(None)]), half_open, least_packets=100), lambda _: None)
        cutter.tracker = HandshakeTracker(32768, 0)
        found = [each for start in range(0, len(updates), step) for each in cutter.feed(updates[start : start + step])]
        return [
            (each.second, each.totals, each.is_lagging, [rows_of(opened) for opened in each.half_open])
            for each in (*found, *cutter.finish())
        ]

    in_bulk = summaries(2000)
    assert len(in_bulk) > 10
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sketchmon.windows.second_summaries._LEAST_BULK", 10**9)
        assert summaries(2000) == in_bulk
