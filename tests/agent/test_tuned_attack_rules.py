"""Each setting of a rule does the same for the flood and scan rules, whether or not they judge conversations."""

import numpy as np
import pytest

from tests.agent.test_alerts import VICTIM, alerts_of, fired, hum, syn_flood
from tests.traffic import NO_CONVERSATIONS, SYN, hosts, mixed, spread, tcp, udp

SCANNER = "198.51.100.66"
NETWORKS = "networks: {site: [203.0.113.0/24, 10.8.0.0/16]}\nwindow: {length: 10s}\n"
_random = np.random.default_rng(3)
ATTACKS = {  # the traffic, the alert's key, and a network that has the address in the key
    "SynFlood": (syn_flood(10, 16, 600), VICTIM, "203.0.113.0/24"),
    "PrefixFlood": (
        udp(
            _random.integers(2**24, 2**27, 12_000),
            _random.choice(hosts("10.8.4.0", 256), 12_000),
            spread(10, 16, 12_000),
        ),
        "10.8.4.0/24",
        "10.8.0.0/16",
    ),
    "HostScan": (tcp(SCANNER, hosts("10.8.0.0", 600), spread(10, 16, 600), SYN), SCANNER, SCANNER),
    "PortScan": (
        tcp(SCANNER, VICTIM, spread(10, 16, 600), SYN, 40000, 1 + np.arange(600)),
        f"{SCANNER} > {VICTIM}",
        SCANNER,
    ),
}
each_rule = pytest.mark.parametrize("rule", ATTACKS)
pytestmark = pytest.mark.parametrize("monitors", ["", NO_CONVERSATIONS], ids=["conversations", "all traffic"])


def tuned(monitors, rule, settings, others=""):
    return f"{monitors}{NETWORKS}alerts: {{rules: {{{rule}: {{{settings}}}, {others}}}}}"


def raised(monitors, rule, settings, others=""):
    return fired(mixed(hum(0, 40), ATTACKS[rule][0]), config=tuned(monitors, rule, settings, others))


@each_rule
def test_a_setting_that_rules_an_attack_out_leaves_no_other_alert_for_it(monitors, rule):
    for settings in ("above: 1M", "for: 30s", f"allow: [{ATTACKS[rule][2]}]", "silent: yes", "enabled: no"):
        assert raised(monitors, rule, settings) == [], settings


@each_rule
def test_only_if_waits_for_the_other_rule(monitors, rule):
    gate = "Busy: {figure: packets_per_second, above: %s, silent: yes, keep_firing_for: 1m}"
    assert raised(monitors, rule, "only_if: Busy", gate % "50") == [(rule, ATTACKS[rule][1])]
    assert raised(monitors, rule, "only_if: Busy", gate % "1M") == []


@each_rule
def test_keep_firing_for_sets_the_end(monitors, rule):
    traffic = mixed(hum(0, 80), ATTACKS[rule][0])
    early, late = (alerts_of(traffic, config=tuned(monitors, rule, f"keep_firing_for: {n}s")) for n in (10, 40))
    assert [alert.state for alert in (*early, *late)] == ["firing", "resolved"] * 2
    assert late[1].resolved_ns - early[1].resolved_ns == 30 * 10**9


@pytest.mark.parametrize("rule", ["SynFlood", "PrefixFlood"])
def test_a_network_has_its_own_threshold(monitors, rule):
    assert raised(monitors, rule, "above: 1M, networks: {site: 300}") == [(rule, ATTACKS[rule][1])]
    assert raised(monitors, rule, "networks: {site: 1M}") == []


@each_rule
def test_direction(monitors, rule):
    assert raised(monitors, rule, "direction: inbound") == [(rule, ATTACKS[rule][1])]
    assert raised(monitors, rule, "direction: outbound") == []


@pytest.mark.parametrize("settings", ["above: 5k", "enabled: no", f"allow: [{VICTIM}]", "silent: yes", "for: 30s"])
def test_syns_that_synflood_is_set_to_pass_raise_no_other_flood_rule(monitors, settings):
    assert fired(mixed(hum(0, 30), syn_flood(10, 16, 2000)), config=tuned(monitors, "SynFlood", settings)) == []
