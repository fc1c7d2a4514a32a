"""The compiled loops behind the scan and crowd rules, against dictionaries, and alerts that are renewed when read."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from sketchmon.alerts._averages import Averages
from sketchmon.alerts._senders import heaviest_senders
from sketchmon.alerts._tallies import TallyTable
from sketchmon.alerts.engine import AlertEngine
from sketchmon.alerts.scan_findings import Standing
from sketchmon.alerts.scans import Probing
from sketchmon.config import Config
from sketchmon.config.rules import BaselineSettings
from sketchmon.flows.text import address_bytes
from sketchmon.monitors.scan_counts import SCAN_KEY, ScanCounts, Scope
from sketchmon.windows.alert import changed
from sketchmon.windows.conversation_watch import ConversationSummary
from streamsketch.core.intervals import DEVIATIONS

SECOND = 10**9


def random_counts(random, count):
    keys = random.integers(6, size=(count, 5)).astype(np.uint64)
    keys[:, 4] = np.where(random.random(count) < 0.05, 7 << 32, keys[:, 4] % 2)  # a sensor, or one of two scopes
    return ScanCounts(keys, *random.integers(3, size=(3, count)).astype(np.float64))


def plain_bounds(value, variance):
    if not value or not variance:
        return (round(value),) * 3
    part = variance / value
    lower, upper = (part * max(math.sqrt(value / part) + sign * DEVIATIONS / 2, 0) ** 2 for sign in (-1, 1))
    return round(value), math.floor(lower), math.ceil(upper)


def test_tallies_add_up_as_in_a_dictionary():
    random = np.random.default_rng(1)
    earlier, before, table, plain = TallyTable(), {}, TallyTable(), {}
    found = 0
    for turn in range(120):
        going_on = {}
        for count in random.choice([0, 1, 5, 300], 2):
            counts, sightings = random_counts(random, count), []
            for key, *row in zip(map(bytes, counts.keys), *counts[1:], strict=True):
                if any(key[-4:]):
                    sightings.append(key)
                    continue
                plain[key] = plain.get(key, 0) + np.array(row)
                going_on |= {key: None} if row[0] else {}
            assert table.add(*counts) == sightings
        sums = [(key, *(plain[key] + before.get(key, 0))) for key in going_on]
        named = {key: Probing(key) for key in list(going_on)[::3]}
        scans = table.take_scans(earlier, 1, {1: (0.6, 1.5)}, now_named := dict(named), Probing)
        expected = [
            (key, plain_bounds(failed, variance), named.get(key) or now_named[key])
            for key, failed, answered, variance in sums
            if key[32] == 1
            and failed >= 0.6 * (failed + answered)
            and plain_bounds(failed, variance)[1] > (1 if key in named else 1.5)
        ]
        expected.sort(key=lambda scan: -scan[1][0])
        assert [(scan.key, scan.failed, scan.probing) for scan in scans] == expected
        found += len(scans)
        table.count_targets(targets := np.empty(len(table)))
        assert targets.tolist() == [row[0] + row[1] for row in plain.values()]
        keys = list(plain)
        if turn % 7 == 6:
            table.keep(kept := random.permutation(len(keys))[: len(keys) // 2])
            plain = {keys[number]: plain[keys[number]] for number in kept}
        elif turn % 11 == 10:
            table.forget(keys[0][:16])
            plain = {key: row for key, row in plain.items() if key[:16] != keys[0][:16]}
        assert [key in table for key in keys] == [key in plain for key in keys]
        if turn % 30 == 29:
            earlier, before, table, plain = table, plain, TallyTable(), {}
    assert found > 100


def test_tallies_refuse_what_does_not_fit():
    table, counts = TallyTable(), random_counts(np.random.default_rng(2), 4)
    with pytest.raises(ValueError, match="do not match"):
        table.add(*counts._replace(failed=counts.failed[1:]))
    with pytest.raises(ValueError, match="no such tally"):
        table.keep(np.array([0]))
    with pytest.raises(ValueError, match="16 bytes"):
        table.forget(b"short")
    assert (len(table), b"short" in table) == (0, False)


@pytest.mark.parametrize("count", [0, 1, 40, 2000])
def test_each_hosts_heaviest_senders_are_found(count):
    random = np.random.default_rng(count)
    flows = random.integers(5, size=(count, 6)).astype(np.uint64)
    lower = random.integers(4, size=count)
    upper, hosts = lower + random.integers(9, size=count).astype(float), np.array([[0, 1], [4, 4], [9, 9]], np.uint64)
    heaviest_senders(flows, lower, upper, hosts, found := np.empty((3, 2, 8)))
    for host, its_sums in zip(hosts, found.tolist(), strict=True):
        for weights, sums in zip((lower, upper), its_sums, strict=True):
            by_sender = defaultdict(float)
            for row in np.flatnonzero((flows[:, 2:4] == host).all(axis=1) & (lower > 0)):
                by_sender[bytes(flows[row, :2])] += weights[row]
            assert sums == sorted([0] * 8 + list(by_sender.values()))[-8:]


def probes(second, failed, source=9, scope=Scope.BLOCK):
    keys = np.zeros(1, SCAN_KEY)
    keys["source"], keys["target"] = address_bytes(f"192.0.2.{source}"), address_bytes("198.18.0.0")
    keys["scope"], keys["protocol"], keys["port"] = scope, 6, 22
    counts = ScanCounts(keys.view(np.uint64).reshape(1, -1), np.array([float(failed)]), np.zeros(1), np.zeros(1))
    return ConversationSummary(second, scans=[counts])


@pytest.mark.parametrize("is_read_meanwhile", [False, True])
def test_a_scans_alert_has_its_latest_figures_whenever_it_is_read(is_read_meanwhile):
    engine = AlertEngine(Config())
    (first,) = engine.check_conversations(probes(10, 150))
    for second in range(11, 300, 40):
        assert engine.check_conversations(probes(second, 1000)) == []
        if is_read_meanwhile:
            assert [alert.window_ns[0] for alert in engine.active] == [second * SECOND]
    summary = first.summary.replace("150", "8,150")
    latest = replace(first, value=8150, lower=8150, upper=8150, summary=summary, window_ns=(291 * SECOND, 292 * SECOND))
    assert engine.active == (latest,)
    assert engine.saved()["HostScan"].announced == [latest]
    assert engine.check_conversations(ConversationSummary(380)) == []
    ended = replace(latest, state="resolved", resolved_ns=382 * SECOND)
    assert engine.check_conversations(ConversationSummary(381)) == [ended]
    assert changed(latest, state="resolved", resolved_ns=382 * SECOND) == ended
    assert (first.value, engine.active) == (150, ())


@pytest.mark.parametrize("rules", [{}, {"HostScan": {"for": 1}, "PortScan": {"only_if": "HostScan"}}])
def test_scans_that_are_renewed_at_once_give_the_alerts_of_a_full_check(rules):
    random = np.random.default_rng(3)
    config = Config().replace(alerts={"rules": rules, "allow": ["192.0.2.1"]})
    quick, full, second, states = AlertEngine(config), AlertEngine(config), 1000, []
    for turn in range(1500):
        second += int(random.choice([1, 3, 20, 85, -2, -200], p=[0.6, 0.3, 0.06, 0.02, 0.015, 0.005]))
        sources, scopes = random.integers(1, 8, 3) % random.integers(2, 8), random.choice(len(Scope), 3)
        scans = [probes(second, 9, *each).scans[0] for each in zip(sources, scopes, strict=True)]
        summary = ConversationSummary(second, scans=scans[: random.integers(4)])
        if turn % 500 == 499:
            assert quick.reconfigure(config) == full.reconfigure(config) == []
        # This one never finds a scan known, nor a time steady.
        full._attacks.standing_of, full._steady_until_ns = lambda _: Standing(math.inf, -math.inf), -math.inf
        for rule in full._attacks.rules:
            rule.lasting_until_ns = -math.inf
        changes = quick.check_conversations(summary)
        assert changes == full.check_conversations(summary)
        states += [(alert.rule, alert.state) for alert in changes]
        if turn % 7 == 0:
            assert (quick.active, quick.saved()) == (full.active, full.saved())
    assert len(set(states)) == 4


def test_averages_are_the_moving_mean_and_variance():
    random, settings = np.random.default_rng(4), BaselineSettings(half_life=600, tolerance=0)
    averages, mean, variance = Averages(), 0.0, 0.0
    for checks, value in enumerate(random.normal(100, 10, 50).tolist(), 1):
        averages.learn({"key": value}, {"": 1.0}, 60 * SECOND, settings.half_life, True)
        weight, difference = max(1 / checks, 1 - 0.5**0.1), value - mean
        mean, variance = mean + weight * difference, (1 - weight) * (variance + weight * difference**2)
        averages = Averages(averages.saved())
        margin = settings.deviations * math.sqrt(variance)
        assert averages.limits("key", settings, {"": 1.0}) == pytest.approx((mean - margin, mean + margin), rel=1e-12)
    assert (averages.checks_of("key"), averages.checks_of("another")) == (50, 0)
    assert averages.limits("key", settings, {"a new sensor": 1.0})[1] == math.inf
