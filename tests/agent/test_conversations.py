"""Unanswered conversations, and what the flood and scan rules make of them beyond a single scene."""

import tracemalloc

import numpy as np
import pytest

from sketchmon import Agent, Config, Window
from sketchmon.alerts.scans import MAX_TALLIES, ScanLedger
from sketchmon.monitors.scan_counts import SCAN_KEY, ScanCounts
from tests.traffic import ACK, RST, SYN, hosts, mixed, spread, tcp, udp, windows_of

VICTIM, SERVER, CLIENT = "198.18.0.7", "198.18.1.1", "100.64.0.1"
MS = 10**6


def reply(batch, delay_ms=5, **changes):
    ends = {"src_ip": batch["dst_ip"], "dst_ip": batch["src_ip"]}
    ports = {"src_port": batch["dst_port"], "dst_port": batch["src_port"]}
    return batch | ends | ports | {"times_ns": batch["times_ns"] + delay_ms * MS} | changes


def ports(count):
    return 1024 + np.arange(count) % 60_000


def connections(clients, server, start, end):
    syn = tcp(clients, server, spread(start, end, len(clients)), SYN, ports(len(clients)))
    return syn, reply(syn, tcp_flags=SYN | ACK), syn | {"tcp_flags": ACK, "times_ns": syn["times_ns"] + 30 * MS}


def background(start, end):
    return connections(hosts("100.65.0.0", int(20 * (end - start))), SERVER, start, end)


def reflection(start, end, rate=2000, port=123, victim=VICTIM):
    count = int(rate * (end - start))
    return udp(hosts("100.70.0.0", count), victim, spread(start, end, count), port, ports(count), 482)


def unanswered(window, side="dst_ip"):
    return {row["key"]: row["value"] for row in window.report()["unanswered_conversations"][side]}


def last_words(windows):
    alerts = [alert for window in windows for alert in (*window.alerts, *window.active_alerts)]
    return list({(alert.rule, alert.key, alert.started_ns): alert for alert in alerts}.values())


@pytest.mark.parametrize("model", ["insertion", "turnstile"])
@pytest.mark.parametrize(
    ("protocol", "flags", "answer", "is_answered"),
    [
        ("udp", 0, {}, True),
        ("udp", 0, {"protocol": "icmp"}, False),
        ("tcp", ACK, {}, True),
        ("tcp", ACK, {"tcp_flags": RST}, False),
        ("tcp", SYN, {"tcp_flags": RST | ACK}, False),
        ("tcp", SYN, {"tcp_flags": SYN | ACK}, False),  # any host does that for a forged address
        ("gre", 0, {}, True),
    ],
)
def test_a_conversation_counts_until_it_is_answered(model, protocol, flags, answer, is_answered):
    first = tcp(hosts("100.64.0.0", 30), SERVER, spread(1, 2, 30), flags) | {"protocol": protocol}
    first |= {} if protocol in ("tcp", "udp") else {"src_port": 0, "dst_port": 0}
    (window,) = windows_of(
        mixed(first, reply(first, **answer), *connections(hosts(CLIENT, 1), VICTIM, 9, 10)), config=f"model: {model}"
    )
    assert unanswered(window).get(SERVER, 0) == (0 if is_answered else 30)


def test_a_late_answer_takes_its_conversation_back_when_windows_are_merged():
    questions = udp(hosts("100.64.0.0", 40), SERVER, spread(50, 51, 40))
    answers = reply(udp(hosts("100.64.0.0", 25), SERVER, spread(65, 66, 25)))
    first, second = windows_of(mixed(questions, answers))
    assert (unanswered(first), unanswered(second)) == ({SERVER: 40}, {})
    assert unanswered(Window.merge(first, second)) == {SERVER: 15}


@pytest.mark.parametrize("model", ["insertion", "turnstile"])
def test_the_counts_of_1024_addresses_are_exact(model):
    syns = tcp(hosts("11.0.0.0", 1024), VICTIM, spread(0, 50, 1024), SYN)
    (window,) = windows_of(syns, config=f"model: {model}")
    rows = window.report(2000)["unanswered_conversations"]["src_ip"]
    assert [(row["lower"], row["upper"]) for row in rows] == [(1, 1)] * 1024


def test_the_bounds_hold_when_only_a_sample_is_followed():
    (window,) = windows_of(reflection(0, 10, rate=30_000))
    (row,) = window.report()["unanswered_conversations"]["dst_ip"]
    assert row["lower"] < 300_000 < row["upper"] < 1.1 * row["lower"]


def test_a_users_rule_watches_the_count():
    rule = "alerts: {rules: {Ignored: {figure: unanswered_conversations, dimension: src_ip, above: 20}}}"
    questions = udp(CLIENT, SERVER, spread(1, 9, 30), ports(30))
    assert [(alert.rule, alert.key, alert.value) for alert in last_words(windows_of(questions, config=rule))] == [
        ("Ignored", CLIENT, 30)
    ]


def test_a_users_flood_rule_has_its_own_threshold_and_gets_the_filter():
    rule = "alerts: {rules: {Early: {figure: unanswered_packets_per_second, above: 100}}}"
    (alert,) = last_words(windows_of(mixed(*background(0, 20), reflection(5, 15, rate=300)), config=rule))
    assert (alert.rule, alert.value, alert.filter["bpf"]) == ("Early", 300, f"dst host {VICTIM} and udp src port 123")


@pytest.mark.parametrize(
    ("parts", "setting", "seen"),
    [
        (slice(None), "auto", {"both": 1, "one": 0}),
        (slice(None, None, 2), "auto", {"both": 0, "one": 1}),
        (slice(1), "auto", {"both": 0, "one": 0}),  # SYNs alone could be either
        (slice(None), "one", {"both": 0, "one": 1}),
        (slice(None, None, 2), "both", {"both": 1, "one": 0}),
    ],
)
def test_a_sensor_says_which_directions_it_sees(parts, setting, seen):
    (window,) = windows_of(mixed(*background(0, 10)[parts]), config=f"capture: {{directions: {setting}}}")
    assert window.report()["directions"] == seen


@pytest.mark.parametrize(("setting", "rules"), [("both", ["HostScan"]), ("one", [])])
def test_silence_is_evidence_only_where_answers_would_be_seen(setting, rules):
    probes = udp(CLIENT, hosts("198.18.5.0", 256), spread(1, 5, 256), dst_port=161, size=80)
    alerts = last_words(windows_of(probes, config=f"capture: {{directions: {setting}}}"))
    assert [alert.rule for alert in alerts] == rules


@pytest.mark.parametrize(("pause", "incidents"), [(55, 1), (80, 2)])
def test_bursts_less_than_a_minute_apart_are_one_incident(pause, incidents):
    syns = tcp(hosts("100.80.0.0", 15_000), VICTIM, spread(10 + pause, 15 + pause, 15_000), SYN, ports(15_000))
    alerts = last_words(windows_of(mixed(*background(0, 20 + pause), reflection(5, 10), syns)))
    assert [alert.rule for alert in alerts] == ["HostFlood", "SynFlood"][:incidents]
    assert alerts[-1].peak["packets_per_second"] == pytest.approx(3000, rel=0.1)
    assert {vector["name"] for alert in alerts for vector in alert.vectors} == {"NTP reflection", "SYN flood"}


def test_floods_on_several_hosts_are_each_named():
    victims = [f"198.{18 + n % 2}.{n}.9" for n in range(6)]
    floods = [reflection(5, 9, rate=1500, victim=victim) for victim in victims]
    assert sorted(alert.key for alert in last_words(windows_of(mixed(*background(0, 10), *floods)))) == sorted(victims)


def test_an_allowed_ipv6_host_is_not_named_by_its_prefix():
    targets = [f"2001:db8:5::{n:x}" for n in range(1, 300)]
    probes = tcp("2001:db8:9::1", targets, spread(1, 5, len(targets)), SYN)
    assert [alert.key for alert in last_words(windows_of(probes))] == ["2001:db8:9::/64"]
    assert last_words(windows_of(probes, config="alerts: {allow: ['2001:db8:9::1']}")) == []


def test_no_client_of_a_completed_connection_is_blamed_in_a_flood():
    random = np.random.default_rng(1)
    forged = tcp(hosts("11.0.0.0", 1) + random.integers(1 << 28, size=600_000), VICTIM, spread(0, 12, 600_000), SYN)
    clients = hosts("100.64.0.0", 50)[random.integers(50, size=100_000)]
    servers = np.where(
        random.random(100_000) < 0.3, hosts(VICTIM, 1), hosts("198.18.4.0", 1000)[np.arange(100_000) % 1000]
    )
    (window,) = windows_of(mixed(forged, *connections(clients, servers, 0, 12)))
    assert [(alert.rule, alert.key) for alert in last_words([window])] == [("SynFlood", VICTIM)]
    assert [key for key in unanswered(window, "src_ip") if key.startswith("100.64.")] == []


def peak_bytes(batches, config):
    with Agent(Config.from_yaml(config)) as agent:
        agent.feed_flows(**reflection(0, 1))  # imports are no part of it
        tracemalloc.start()
        try:
            for batch in batches:
                agent.feed_flows(**batch)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


def test_many_floods_and_scanners_at_once_take_little_memory():
    random, count = np.random.default_rng(2), 40_000

    def second(start):
        victims = hosts("20.0.0.1", 1) + (random.integers(60, size=count) << 16)
        forged = tcp(random.integers(1 << 24, 1 << 30, size=count), victims, spread(start, start + 1, count), SYN)
        scanners = hosts("100.64.0.0", 3000)[random.integers(3000, size=count)]
        probes = tcp(scanners, random.integers(1 << 30, 1 << 31, size=count), spread(start, start + 1, count), SYN)
        return mixed(forged, probes)

    batches = [second(start) for start in range(1, 5)]
    assert peak_bytes(batches, "") - peak_bytes(batches, "monitors: {unanswered_conversations: off}") < 8 << 20


def test_single_probes_push_no_slow_scan_out_of_the_ledger():
    def counts(sources, failed):
        keys = np.zeros(len(sources), SCAN_KEY)
        keys["scope"], words = 1, keys.view(np.uint64).reshape(len(sources), -1)
        words[:, 0] = sources
        return ScanCounts(words, np.full(len(sources), failed), np.zeros(len(sources)), np.zeros(len(sources)))

    ledger, found = ScanLedger(), []
    for minute in range(11):
        noise = counts(2 + minute * MAX_TALLIES + np.arange(MAX_TALLIES), 1.0)
        found = ledger.add([counts([1], 10.0), noise], minute * 60 * 10**9, 100, {})
    assert [scan.failed.value for scan in found] == [110]
    assert ledger.overflow > 0


@pytest.mark.parametrize(("rate", "end", "window"), [(3000, 10, "300s"), (80, 170, "60s")])
def test_a_flood_on_a_prefix_is_one_incident_whether_seconds_or_windows_show_it(rate, end, window):
    carpet = reflection(5, end, rate)
    carpet["dst_ip"] = hosts("198.18.9.0", 256)[np.arange(len(carpet["times_ns"])) * 37 % 256]
    alerts = last_words(windows_of(mixed(*background(0, 200), carpet), config=f"window: {{length: {window}}}"))
    assert [(alert.rule, alert.key) for alert in alerts] == [("PrefixFlood", "198.18.9.0/24")]


def test_a_slow_scan_of_scattered_hosts_is_one_incident_for_as_long_as_it_goes_on():
    probes = tcp(CLIENT, hosts("11.0.0.1", 1) + (np.arange(700) << 16), spread(0, 4200, 700), SYN)
    windows = windows_of(probes, config="window: {length: 10m}")
    assert [(alert.rule, alert.key) for alert in last_words(windows)] == [("HostScan", CLIENT)]
