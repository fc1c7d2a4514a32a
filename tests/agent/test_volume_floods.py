"""Rules on a baseline: floods that look like demand, who is behind a shift, and changes that last."""

import numpy as np
import pytest

from sketchmon import Config, merge_snapshots
from sketchmon.outputs.publisher import Publisher
from tests.agent.test_alerts import VICTIM, alerts_of, hum, only, story
from tests.traffic import ACK, hosts, mixed, spread, tcp, udp

OTHER = "203.0.113.99"
# The rules that would take one-way test traffic for an attack are not the subject here.
VOLUME = "alerts: {default_rules: no, rules: {VolumeFlood: {}%s}}\n"
RATE_FLOOD = ", SomeFlood: {figure: packets_per_second, dimension: %s, protocol: udp, above: 500}"


def clients(start, end, rate, target=VICTIM, count=300):
    """Requests of established connections. Each row stands for ten packets."""
    rows = round((end - start) * rate / 10)
    sources = np.random.default_rng(rows).choice(hosts("100.64.0.0", count), rows)
    return tcp(sources, target, spread(start, end, rows), ACK) | {"packets": 10, "bytes": 1000}


def counted(*batches):
    return mixed(*({"packets": 1} | batch for batch in batches))


def volume(*batches, config=VOLUME % ""):
    return [alert for alert in alerts_of(counted(*batches), config=config) if alert.rule == "VolumeFlood"]


@pytest.mark.parametrize("window", ["length: 5s", "length: 20s", "length: 60s", "length: 60s, step: 20s"])
@pytest.mark.parametrize("usual", [0, 150])
def test_a_host_that_gets_many_times_its_usual_packets_is_named_once(window, usual):
    traffic = hum(0, 780), clients(0, 780, usual), clients(470, 600, 3000)
    began, ended = volume(*traffic, config=VOLUME % "" + f"window: {{{window}}}")
    assert (began.key, began.severity, began.explained_by, ended.state) == (VICTIM, "warning", (), "resolved")
    assert 480 <= story([began])[0][3] <= 540
    assert ended.peak["packets_per_second"] == pytest.approx(3000 + usual, rel=0.02)


def test_it_is_a_default_rule_and_waits_for_its_warm_up():
    assert [alert.key for alert in volume(hum(0, 660), clients(600, 660, 1000), config="")] == [VICTIM]
    assert volume(hum(0, 900), clients(120, 900, 1000), config="") == []


@pytest.mark.parametrize(("servers", "connections"), [(1, 1), (1, 16), (6, 4), (1, 20_000)])
def test_a_transfer_to_a_busy_host_is_no_flood(servers, connections):
    rows = np.arange(60_000)
    sources, ports = hosts("198.51.100.1", servers)[rows % servers], 1024 + rows * connections // len(rows)
    transfer = tcp(sources, VICTIM, spread(600, 720, len(rows)), ACK, ports, 443, 15_000) | {"packets": 10}
    assert volume(clients(0, 900, 100), transfer) == []


def test_a_transfer_elsewhere_or_to_the_victim_hides_no_flood():
    transfers = [tcp("198.51.100.1", to, spread(0, 660, 6600)) | {"packets": 1000} for to in (VICTIM, OTHER)]
    assert [alert.key for alert in volume(*transfers, clients(600, 660, 1000))] == [VICTIM]


def test_a_morning_s_ramp_is_no_flood():
    rates = 20 + 3000 * (1 - np.cos(np.linspace(0, np.pi, 36))) / 2
    steps = (clients(300 * step, 300 * step + 300, rate / 10) | {"packets": 100} for step, rate in enumerate(rates))
    assert volume(clients(-900, 0, 20), *steps, config=VOLUME % "" + "window: {length: 2m}") == []


def test_hosts_that_change_places_among_the_heaviest_are_no_flood():
    """Each of 260 hosts gets about 400 packets a second, and the lightest become the heaviest."""
    batches = []
    for minute in range(8):
        targets, sources = np.repeat(hosts("10.5.0.0", 260), 30), np.tile(hosts("100.64.0.0", 30), 260)
        packets = 800 + (targets % 512) * (1 if minute < 7 else -1) // 4
        batches.append(
            tcp(sources, targets, spread(60 * minute, 60 * minute + 60, len(targets))) | {"packets": packets}
        )
    assert volume(*batches) == []


@pytest.mark.parametrize(("flooded", "explained_by"), [(VICTIM, ("SomeFlood",)), (OTHER, ())])
@pytest.mark.parametrize("dimension", ["dst_ip", "net"])
def test_only_a_flood_on_the_same_host_or_its_prefix_explains_it(flooded, explained_by, dimension):
    config = VOLUME % (RATE_FLOOD % dimension) + "monitors: {custom_dimensions: {net: [dst_ip/28]}}"
    burst = udp("198.51.100.1", flooded, spread(605, 607, 2000))
    (alert,) = volume(hum(0, 660), clients(600, 660, 1000), burst, config=config)
    assert alert.explained_by == explained_by


def test_a_flood_that_outlasts_its_explanation_is_sent_after_all():
    burst = udp("198.51.100.1", VICTIM, spread(605, 607, 2000))
    alerts = volume(hum(0, 780), clients(600, 780, 1000), burst, config=VOLUME % (RATE_FLOOD % "dst_ip"))
    assert [(alert.state, bool(alert.explained_by)) for alert in alerts] == [
        ("firing", True),
        ("resolved", True),
        ("firing", False),
    ]


def test_a_merge_finds_what_stays_under_the_threshold_at_each_sensor(tmp_path):
    for sensor in "abc":
        config = VOLUME % "" + f"sensor: {sensor}\nsnapshots: {{directory: {tmp_path}}}"
        assert volume(hum(0, 480), clients(420, 480, 150), config=config) == []
    publisher = Publisher(Config.from_yaml(VOLUME % ""), by_second=False)
    windows = [window for merged in merge_snapshots([tmp_path]) for window in publisher.take_window(merged)]
    assert [(alert.rule, alert.key) for window in windows for alert in window.alerts] == [("VolumeFlood", VICTIM)]


SHIFT = "alerts: {default_rules: no, rules: {EntropyShift: {}}%s}\n"


def newcomers(targets, start=600, end=780):
    count = 100 * (end - start)
    chosen = np.random.default_rng(1).choice(targets, count)
    return udp(hosts("100.80.0.0", count), chosen, spread(start, end, count), 123, 40000)


@pytest.mark.parametrize(("first", "count", "name"), [(VICTIM, 1, VICTIM), ("10.8.4.0", 1024, "10.8.4.0/22")])
def test_entropy_shift_names_what_the_new_sources_send_to_and_not_the_busiest_server(first, count, name):
    began, ended = alerts_of(counted(clients(0, 900, 200, OTHER), newcomers(hosts(first, count))), config=SHIFT % "")
    for alert in (began, ended):
        assert (alert.rule, alert.key, alert.figure) == ("EntropyShift", name, "entropy")
        assert alert.summary.startswith(f"new sources send to {name}: ")


def test_entropy_shift_leaves_an_allowed_host_alone():
    assert alerts_of(mixed(hum(0, 900), newcomers(hosts(VICTIM, 1))), config=SHIFT % f", allow: [{VICTIM}]") == []


def minutes(*counts):
    return [udp("10.0.0.1", VICTIM, spread(60 * at, 60 * at + 60, 1)) | {"packets": n} for at, n in enumerate(counts)]


@pytest.mark.parametrize("rule", ["figure: packets", "figure: packets, dimension: dst_ip"])
def test_a_lasting_change_becomes_normal_and_the_next_surge_is_seen(rule):
    config = only(f"{{{rule}, baseline: {{}}}}")
    alerts = alerts_of(*minutes(*[100] * 10, *[2000] * 65, 3000), config=config)
    assert [(state, second / 60) for *_, state, second in story(alerts)] == [
        ("firing", 11),
        ("resolved", 71),
        ("firing", 76),
    ]


@pytest.mark.parametrize(("accept_after", "states"), [("10m", ["firing", "resolved"]), ("null", ["firing"])])
def test_the_time_until_then_is_a_setting_and_a_lull_is_a_change_too(accept_after, states):
    config = only(f"{{figure: packets, baseline: {{side: below, accept_after: {accept_after}}}}}")
    assert [alert.state for alert in alerts_of(*minutes(*[2000] * 6, *[100] * 65), config=config)] == states
