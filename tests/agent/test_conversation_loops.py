"""The compiled loops that follow conversations, against slow and obvious versions of them."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest

from sketchmon import Config
from sketchmon.decode.columns import FLOW_KEY, FRAGMENT_SHIFT, Fragment
from sketchmon.flows._conversations import PacketRows
from sketchmon.flows._directions import DirectionVote
from sketchmon.flows.conversation_tracker import ConversationTracker, packet_rows
from sketchmon.flows.conversations import (
    ANSWERED,
    CONVERSATION,
    FLAGLESS,
    FRAGMENTED,
    REFUSED,
    REPLIED,
    WENT_ON,
    Conversations,
    Kind,
)
from sketchmon.flows.networks import Prefix
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors._scan_counts import ProbeCounter, stored_rows
from sketchmon.monitors.scan_counts import MEMORY_NS, SCAN_KEY, Scope
from sketchmon.windows._watch_clock import RunsOfSeconds, WatchClock
from sketchmon.windows.conversation_watch import ConversationWatch
from tests.traffic import ACK, RST, START, SYN, at

SECOND = 10**9
FIN, PSH = 0x01, 0x08
ICMP, TCP, UDP, GRE, SCTP = 1, 6, 17, 47, 132


def addresses(numbers):
    """A mix of IPv4 and IPv6 in a few networks, with some multicast."""
    forms = ["10.{0}.0.{1}", "198.18.{0}.{1}", "2001:db8:{0}:{1}::1", "2001:db8:{0}::{1}"] * 3 + ["224.0.{0}.{1}"]
    texts = [forms[n % len(forms)].format(n // 250 % 250, n % 250) for n in range(numbers.max(initial=0) + 1)]
    return np.array([Prefix.parse(text).address.to_bytes(16) for text in texts], "V16")[numbers]


def random_packets(seed, count, conversations, seconds):
    """Packets of all kinds in both directions of some conversations, a few of them late or without weight."""
    random = np.random.default_rng(seed)
    ends = np.stack([random.zipf(1.3, conversations) % 500, random.integers(500, size=conversations)])
    ports = np.stack([random.integers(65536, size=conversations), random.choice([22, 53, 33440], conversations)])
    protocols = random.choice([TCP, TCP, TCP, UDP, UDP, ICMP, GRE, SCTP], conversations)
    chosen = (np.arange(count) * conversations // count + random.zipf(1.5, count)) % conversations
    side, keys = (random.random(count) < 0.2).astype(int), np.zeros(count, FLOW_KEY)
    keys["src_ip"], keys["dst_ip"] = addresses(ends[side, chosen]), addresses(ends[1 - side, chosen])
    keys["protocol"], keys["ip_version"] = protocols[chosen], 4 * (random.random(count) < 0.99)
    keys["has_ports"] = np.isin(keys["protocol"], (TCP, UDP, SCTP))
    keys["src_port"], keys["dst_port"] = (ports[end, chosen] * keys["has_ports"] for end in (side, 1 - side))
    flags = [SYN, SYN, SYN | ACK, SYN | ACK | PSH, ACK, ACK, ACK | PSH, RST, RST | ACK, FIN, 0, 0xC0 | SYN]
    keys["tcp_flags"] = random.choice(flags, count) * (keys["protocol"] == TCP)
    keys["icmp_type"] = random.choice([0, 3, 8], count) * (keys["protocol"] == ICMP)
    pieces = random.choice(list(Fragment), count, p=[0.91, 0.03, 0.03, 0.03]).astype(np.uint64)
    fragments = pieces << FRAGMENT_SHIFT | (keys.view(np.uint64)[4::6] & 0xFFFFFFFF) * (pieces == Fragment.LATER)
    for field in ("src_port", "dst_port", "has_ports", "tcp_flags"):
        keys[field][pieces >= Fragment.LATER] = 0
    times = at(np.sort(random.random(count)) * seconds + 2 - 2 * (random.random(count) < 0.02))
    packets = random.choice([0, 1, 1, 1, 1, 3], count)
    return FlowUpdates(
        keys, packets, packets * random.choice([60, 900], count), times, np.zeros(count, "u1"), fragments
    )


# The table


def kind_of(key, piece):
    flags = key["tcp_flags"]
    if piece == Fragment.ORPHAN:
        return Kind.FRAGMENT
    if key["protocol"] == TCP:
        if flags & (RST | SYN):
            return Kind.RST if flags & RST else Kind.SYN_ACK if flags & ACK else Kind.SYN
        return Kind.ACK if flags & ACK or piece == Fragment.LATER else Kind.ODD_FLAGS
    if key["protocol"] == ICMP:
        return Kind.PING if key["icmp_type"] == 8 else Kind.ICMP
    return Kind.OTHER if key["protocol"] == GRE else Kind.UDP


def next_state(row, kind, piece, is_reply):
    if is_reply and kind == Kind.RST:
        return REFUSED
    if is_reply:
        return REPLIED if (row["kind"], kind) == (Kind.SYN, Kind.SYN_ACK) else REPLIED | ANSWERED
    state = FRAGMENTED if piece else 0
    if row["kind"] in (Kind.SYN, Kind.SYN_ACK) and kind == Kind.ACK:
        return state | WENT_ON | ANSWERED
    return state | ANSWERED if (row["kind"], kind) == (Kind.SYN, Kind.RST) else state


def slow_rows(updates):
    """The conversations of a batch, in the order of their beginning."""
    rows, latest, clock = [], {}, 0
    keys = updates.keys.copy()
    pieces = updates.fragments >> FRAGMENT_SHIFT
    keys.view(np.uint64)[4::6] |= updates.fragments & 0xFFFFFFFF
    for key, piece, packets, octets, time in zip(
        keys, pieces, updates.packets, updates.bytes, updates.times_ns, strict=True
    ):
        clock = max(clock, time // SECOND * SECOND)
        if not packets or not key["ip_version"]:
            continue
        clock, kind = max(clock, time), kind_of(key, piece)
        source, destination = ((bytes(key[f"{end}_ip"]), key[f"{end}_port"]) for end in ("src", "dst"))
        family = "stray" if piece == Fragment.ORPHAN else "error" if key["icmp_type"] == 3 else ""
        row = latest.get(name := (frozenset([source, destination]), key["protocol"], family))
        is_reused = row and kind == Kind.SYN and row["state"] & ANSWERED
        if not row or is_reused or (row["kind"], kind) == (Kind.ICMP, Kind.PING):
            state = WENT_ON | ANSWERED if kind == Kind.SYN_ACK and key["tcp_flags"] & PSH else 0
            row = latest[name] = defaultdict(int, source=source, kind=kind, state=state, opened=clock, sent=Counter())
            rows.append(row)
        row["state"] |= next_state(row, kind, piece, is_reply := source != row["source"])
        row["seen"] = clock
        row["replies" if is_reply else "packets"] += packets
        row["reply_bytes" if is_reply else "bytes"] += octets
        row["sent"][clock // SECOND] += 0 if is_reply else packets
    return rows


def tracker_after(updates, capacity=1 << 14):
    tracker, packets = ConversationTracker(capacity, 1), packet_rows(updates, 1)
    for number, second in enumerate(np.maximum.accumulate(updates.times_ns // SECOND).tolist()):
        assert tracker.table.follow(packets, number, number + 1, second) == number + 1
    return tracker


def followed_by_second(tracker, updates):
    seconds, packets = np.maximum.accumulate(updates.times_ns // SECOND), packet_rows(updates, 1)
    for second in np.unique(seconds).tolist():
        start, end = np.searchsorted(seconds, [second, second + 1]).tolist()
        for _ in tracker.follow(packets, start, end, second):
            tracker.sweep(tracker.table.clock_ns)
    return tracker


@pytest.mark.parametrize(("count", "seconds"), [(1, 1), (300, 400), (5000, 12), (5000, 2)])
def test_the_table_has_what_a_dictionary_would(count, seconds):
    updates = random_packets(count, count, count // 4 + 1, seconds)
    tracker, rows = followed_by_second(ConversationTracker(1 << 14, 1), updates), slow_rows(updates)
    last = tracker.table.clock_ns // SECOND
    found = Conversations.of_rows(tracker.rows, np.arange(tracker.table.size), last)
    assert [bytes(key["src_ip"]) for key in found.keys] == [row["source"][0] for row in rows]
    assert found.kinds.tolist() == [row["kind"] for row in rows]
    assert found.states.tolist() == [row["state"] for row in rows]
    assert found.opened_ns.tolist() == [row["opened"] for row in rows]
    assert found.lasted_ns.tolist() == [row["seen"] - row["opened"] for row in rows]
    assert found.packets.tolist() == [row["packets"] for row in rows]
    assert found.replies.tolist() == [row["replies"] for row in rows]
    assert found.sizes.tolist() == [row["bytes"] / row["packets"] for row in rows]
    assert found.reply_sizes == pytest.approx([row["reply_bytes"] / max(row["replies"], 1) for row in rows])
    assert found.recent.tolist() == [[row["sent"][last - age] for age in (2, 1, 0)] for row in rows]
    recent = sorted(row["opened"] for row in rows if row["seen"] >= (last - 2) * SECOND)
    assert sorted(tracker.recent(last).opened_ns) == recent
    tracker.sweep(now_ns := tracker.table.clock_ns + 59 * SECOND)
    tracker.table.drop_forgotten()
    staying = [row["opened"] for row in rows if now_ns - row["seen"] < 60 * SECOND]
    assert tracker.rows["opened_ns"][: tracker.table.size].tolist() == staying


def test_forgotten_rows_that_stay_in_place_change_nothing():
    updates, tables = random_packets(8, 9000, 4000, 900).in_time_order(), []
    for drops_at_once in (True, False):
        tracker = ConversationTracker(1024, 1)
        for part in np.array_split(np.arange(len(updates)), [*range(400, 6000, 400), 8000]):
            followed_by_second(tracker, updates[part]).sweep(tracker.table.clock_ns)
            if drops_at_once or part[-1] == len(updates) - 1:
                tracker.table.drop_forgotten()
            tables.append(tracker.rows[: tracker.table.size].tobytes())
    halfway = len(tables) // 2
    assert tables[:halfway] != tables[halfway:]
    assert tables[halfway - 1] == tables[-1]


def test_packets_taken_singly_make_the_same_rows_as_eight_at_a_time():
    updates = random_packets(1, 3000, 800, 3)
    singly, together = tracker_after(updates), followed_by_second(ConversationTracker(1 << 14, 1), updates)
    assert singly.rows.tobytes() == together.rows.tobytes()


def test_a_full_table_follows_whole_conversations_of_its_sample():
    updates = random_packets(2, 40_000, 10_000, 2)
    updates = updates[(updates.keys["protocol"] == UDP) & (updates.fragments == 0)]
    whole = followed_by_second(ConversationTracker(1 << 14, 1), updates)
    part = followed_by_second(ConversationTracker(256, 1), updates)
    all_rows, rows = whole.rows[: whole.table.size], part.rows[: part.table.size]
    (level,) = set(rows["level"].tolist())
    expected = all_rows[all_rows["hash"] < 2 ** (64 - level)]
    assert level >= 3
    for field in ("hash", "packets", "replies", "state"):
        assert rows[field].tolist() == expected[field].tolist()


def test_each_unanswered_conversation_is_counted_once_and_taken_back_once():
    updates = random_packets(3, 60_000, 25_000, 6)
    tracker, net = ConversationTracker(1 << 16, 1), Counter()
    clock = WatchClock(tracker.table, DirectionVote(), ProbeCounter(1))
    for part in (updates[:50_000], updates[50_000:50_100], updates[50_100:]):
        followed_by_second(tracker, part)
        clock.judge(tracker.table.clock_ns + 1)
        for pairs, counts in tracker.count_changes():
            for pair, count in zip(pairs, counts, strict=True):
                net[pair.tobytes()] += count
    rows = tracker.rows[: tracker.table.size]
    assert min(net.values()) == 0
    assert +net == Counter(bytes(key)[:32] for key in rows["key"][rows["state"] & ANSWERED == 0])


def test_columns_that_do_not_fit_are_refused():
    updates, tracker = random_packets(4, 10, 3, 1), ConversationTracker(16, 1)
    with pytest.raises(ValueError, match="do not match"):
        PacketRows(updates.words, updates.packets[1:], updates.bytes, updates.times_ns, None, None, 1)
    with pytest.raises(ValueError, match="no such rows"):
        tracker.table.follow(packet_rows(updates, 1), 0, 11, START)
    with pytest.raises(ValueError, match="not in order"):
        RunsOfSeconds(packet_rows(updates, 1), np.array([0, 11]), np.array([START, START + 1]))
    with pytest.raises(ValueError, match="no such row"):
        Conversations.of_rows(tracker.rows, np.array([16]), START)
    with pytest.raises(ValueError, match="not rows"):
        DirectionVote().add(np.zeros(CONVERSATION.itemsize + 1, np.uint8))


# Votes and probes


def random_rows(seed, count, start=0, seconds=3, replied=0.3):
    random, rows = np.random.default_rng(seed), np.zeros(count, CONVERSATION)
    keys = random_packets(seed, count, count, 1).keys.copy()
    rows["key"], rows["kind"] = keys.view("V48"), random.choice([*Kind, Kind.SYN, Kind.ACK, Kind.ACK], count)
    rows["opened_ns"] = at(start + np.sort(random.random(count)) * seconds)
    answers = random.choice([REPLIED, REFUSED, REPLIED | ANSWERED], count) * (random.random(count) < replied)
    rows["state"] = answers | random.choice([0, 0, FLAGLESS, WENT_ON | ANSWERED], count)
    rows["packets"], rows["level"] = random.integers(1, 6, count), random.integers(3, size=count)
    rows["bytes"], rows["sampling_rate"] = rows["packets"] * random.choice([60, 128], count), 1
    rows["sampling_rate"][random.random(count) < 0.1] = 10
    return rows


def each_row(rows):
    return zip(rows, rows["key"].copy().view(FLOW_KEY), strict=True)


def slow_votes(rows):
    rows = rows[rows["sampling_rate"] == 1]
    is_error = (rows["kind"] == Kind.ICMP) & (rows["state"] & (REPLIED | REFUSED) == 0)
    ways_back = {(bytes(key["dst_ip"]), bytes(key["src_ip"])) for _, key in each_row(rows[is_error])}
    by_second = defaultdict(lambda: np.zeros(2))
    for row, key in each_row(rows):
        votes = by_second[min((row["opened_ns"] - rows["opened_ns"][0]) // SECOND, 600)]
        if row["state"] & (REPLIED | REFUSED) or (bytes(key["src_ip"]), bytes(key["dst_ip"])) in ways_back:
            votes[0] += 2 ** int(row["level"])
        elif row["state"] & WENT_ON or (row["kind"] == Kind.ACK and row["packets"] >= 3):
            votes[1] += 2 ** int(row["level"])
    return sum((votes * 50 / max(votes.sum(), 50) for votes in by_second.values()), np.zeros(2)), rows["opened_ns"][-1:]


def test_the_verdict_follows_the_votes():
    random, vote, tally, latest_ns, verdicts = np.random.default_rng(5), DirectionVote(), np.zeros(2), 0, []
    for batch in range(40):
        count, seconds = (random.choice([40, 200]), random.choice([2, 20, 700])) if batch > 1 else (batch + 1, 1)
        rows = random_rows(batch, count, batch * 700, seconds, replied=random.uniform(0.5, 0.68))
        vote.add(rows.view(np.uint8))
        votes, last = slow_votes(rows)
        if votes.any():
            tally, latest_ns = tally * 0.5 ** min((last[0] - latest_ns) / (120 * SECOND), 0.25) + votes, last[0]
        verdicts.append("unknown" if tally.sum() < 5 else "both" if tally[0] >= 0.8 * tally.sum() else "one")
        assert vote.verdict == verdicts[-1]
    assert set(verdicts) == {"unknown", "one", "both"}


def outcome_of(row, key, sees_both):
    kind, is_small, is_sampled = row["kind"], row["bytes"] / row["packets"] < 128, row["sampling_rate"] > 1
    if row["state"] & ANSWERED or (is_sampled and kind == Kind.ACK):
        return "answered"
    ports = int(key["src_port"]), int(key["dst_port"])
    is_answer = ports[0] < 1024 <= ports[1] or ports[0] < 32768 <= ports[1]
    is_bare_ack = kind == Kind.ACK and is_small and (key["tcp_flags"] == ACK or row["state"] & FLAGLESS)
    is_question = (is_bare_ack or (kind == Kind.UDP and not 33434 <= ports[1] <= 33690)) and not is_answer
    is_silent = sees_both and (is_question or kind == Kind.PING) and row["packets"] <= 3 and not is_sampled
    return "failed" if kind == Kind.SYN or (kind == Kind.ODD_FLAGS and is_small) or is_silent else None


def shortened(address, ipv4_bits, ipv6_bits):
    host = Prefix(int.from_bytes(bytes(address)), 128)
    return host.shortened(96 + ipv4_bits if host.is_ipv4 else ipv6_bits).address.to_bytes(16)


def slow_counts(rows, flooded, sees_both, known):
    """`known` is the set of failing sources and of counted targets, which it adds to."""
    listed = []
    for row, key in each_row(rows):
        outcome, target = outcome_of(row, key, sees_both), Prefix(int.from_bytes(bytes(key["dst_ip"])), 128)
        if outcome == "answered" or (outcome and not flooded.contains(target)):
            listed.append((shortened(key["src_ip"], 32, 64), outcome == "failed", 2 ** int(row["level"]), key, target))
    known |= {source for source, failed, *_ in listed if failed}
    tallies, by_source = defaultdict(lambda: np.zeros(4)), Counter()
    for source, failed, weight, key, target in listed:
        protocol, port, block = int(key["protocol"]), int(key["dst_port"]), shortened(key["dst_ip"], 16, 48)
        if source in known and (probe := (source, target, protocol, port, failed)) not in known:
            known.add(probe)
            if not Prefix.parse("224.0.0.0/4").contains(target):
                by_source[source] += 1
                places = [(bytes(16), port), (block, port), (bytes(key["dst_ip"]), 0), (block, 0)]
                for scope, (place, its_port) in zip(Scope, places, strict=True):
                    figures = weight * failed, weight * (not failed), weight * (weight - 1) * failed, 1
                    tallies[source, place, scope, protocol, its_port, 0] += figures
    return {key: tuple(tally[:3]) for key, tally in tallies.items() if tally[3] > 1 or by_source[key[0]] < 16}


def as_dictionary(keys, *columns):
    return dict(zip(keys.view(SCAN_KEY)[:, 0].tolist(), zip(*columns, strict=True), strict=True))


@pytest.mark.parametrize("sees_both", [False, True])
def test_probes_are_counted_as_sets_would_count_them(sees_both):
    counter, known, flooded = ProbeCounter(1), set(), Prefix.parse("198.18.1.0/24")
    for seed, start in [(1, 0), (2, 3), (1, 6), (1, 2 * MEMORY_NS // SECOND + 10)]:
        known = known if start < 10 else set()
        rows = random_rows(seed, 300, start)
        counts = counter.count(rows.view(np.uint8), [flooded], sees_both)
        assert (as_dictionary(*counts) if counts else {}) == slow_counts(rows, flooded, sees_both, known)
    assert counts


def test_a_large_batch_keeps_the_counts_with_the_most_targets():
    rows, nowhere = random_rows(3, 1500), Prefix.parse("192.0.2.0/24")
    found = as_dictionary(*ProbeCounter(1).count(rows.view(np.uint8), [], True))
    expected = slow_counts(rows, nowhere, True, set())
    assert len(found) == 1024 < len(expected)
    assert found.items() <= expected.items()
    targets = sorted(failed + answered for failed, answered, _ in expected.values())
    assert sorted(failed + answered for failed, answered, _ in found.values()) == targets[-1024:]


def test_a_window_stores_lower_bounds_and_who_saw_each_source():
    keys = np.zeros(3, SCAN_KEY)
    keys["source"], keys["target"], keys["protocol"] = addresses(np.arange(3)), addresses(np.arange(3, 6)), TCP
    keys["scope"] = Scope.BLOCK, Scope.SERVICES, Scope.SERVICES
    columns = np.array([[7.0, 1e30, 4.0], [2.4, 0.0, 1.0], [0.0, 9.0, 12.0]])
    stored = as_dictionary(*stored_rows(keys.view(np.uint64).reshape(3, -1), *columns, 77))
    first, second, third = keys.tolist()
    seen = second[0], bytes(16), Scope.SERVICES, 0, 0, 77
    assert stored == {first: (7, 2), second: (2**48, 0), seen: (2**48, 0), third: (0, 1)}


# The clock


def told(updates, cuts, *, every_second, capacity):
    """What a watch says of each second that has anything to tell."""
    watch = ConversationWatch(
        Config().replace(monitors={"unanswered_conversations": {"conversations": capacity}}), lambda: None
    )
    watch.least_pressure = 30
    summaries = list(watch.advance(int(updates.times_ns[0]), silent_too=True)) if every_second else []
    for start, end in zip([0, *cuts], [*cuts, len(updates)], strict=True):
        summaries += watch.feed(updates[start:end])
    return [
        (each.second, [as_dictionary(*counts) for counts in each.scans], [found.victim for found in each.suspects])
        for each in [*summaries, *watch.finish()]
        if each.scans or each.suspects
    ]


@pytest.mark.parametrize(("seconds", "capacity"), [(20, 2048), (20, 32768), (700, 32768), (20_000, 32768)])
def test_seconds_that_the_clock_ends_by_itself_tell_what_the_others_would(seconds, capacity):
    updates = random_packets(6, 12_000, 6000, seconds).in_time_order()
    quietly = told(updates, [], every_second=False, capacity=capacity)
    assert len(quietly) >= math.sqrt(seconds)
    assert told(updates, [], every_second=True, capacity=capacity) == quietly
    assert told(updates, list(range(7, len(updates), 331)), every_second=False, capacity=capacity) == quietly


def test_no_time_is_too_early_or_too_late_for_the_clock():
    updates = random_packets(7, 500, 200, 1)
    updates.times_ns[:] = np.repeat([-(2**63), 0, 2**63 - 2 * SECOND, 2**63 - 1, START * SECOND], 100)
    assert told(updates, [250], every_second=False, capacity=2048)[-1][0] == START + 1
