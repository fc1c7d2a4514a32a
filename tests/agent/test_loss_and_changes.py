"""`sketchmon diff`, and the monitors that compare two windows."""

import gc
import weakref

import msgspec
import numpy as np
import pytest

from sketchmon import Config
from sketchmon.config.outputs import PrometheusSettings
from sketchmon.errors import SnapshotError
from sketchmon.metrics.window_metrics import report_samples
from sketchmon.queries.difference import difference
from sketchmon.reports.table import window_table
from sketchmon.snapshots.files import write_snapshot
from sketchmon.windows.counts import PARTIAL
from streamsketch.heavy.recovery import KeyRecovery
from tests.traffic import at, hosts, mixed, reports, sketchmon, spread, tcp, udp, windows_of

LOSS = "monitors: {loss: {capacity: 50}}"


def stored(folder, *batches, config=LOSS):
    for window in windows_of(*batches, config=f"sensor: {folder.name}\n{config}"):
        write_snapshot(window, folder)
    return folder


def test_diff_lists_exactly_the_flows_that_lost_or_gained(tmp_path):
    sources, times = hosts("10.0.0.0", 6000), spread(0, 119, 6000)
    kept = np.ones(6000, bool)
    kept[[7, 3030]] = False
    six = tcp("2001:db8::1", "2001:db8::2", at([119.6] * 3), size=1500)
    a = stored(tmp_path / "a", udp(sources, "192.0.2.1", times), six)
    # Half a second later, so that some packets are in the next window.
    arrived = udp(sources[kept], "192.0.2.1", times[kept] + 500_000_000)
    b = stored(tmp_path / "b", arrived, six | {"times_ns": at([119.7])}, udp("10.9.9.9", "192.0.2.1", at([119.8])))
    (report,) = reports("diff", a, b)
    assert report["loss"] == {
        "complete": True,
        "flows": [
            {"key": "tcp [2001:db8::1]:40000 > [2001:db8::2]:443", "packets": 2, "bytes": 3000},
            {"key": "udp 10.0.0.7:40000 > 192.0.2.1:53", "packets": 1, "bytes": 100},
            {"key": "udp 10.0.11.214:40000 > 192.0.2.1:53", "packets": 1, "bytes": 100},
            {"key": "udp 10.9.9.9:40000 > 192.0.2.1:53", "packets": -1, "bytes": -100},
        ],
    }
    assert report["warnings"] == []
    lost, gained = sketchmon("diff", a, b).stdout.split("flows that gained packets: 1")
    assert "flows that lost packets: 3" in lost
    assert "udp 10.9.9.9:40000" in gained

    first = sketchmon("diff", a, min(b.iterdir()), "--format", "json")
    assert "only A has 2026-01-01T00:01:00Z to 2026-01-01T00:02:00Z" in first.stderr
    assert '"complete":false' in first.stdout
    assert "monitors.loss.capacity" in first.stderr


@pytest.mark.parametrize("lost", [51, 150, 1000])
def test_above_the_capacity_no_wrong_flow_is_listed(lost):
    sources = hosts("10.0.0.0", 2000)
    (a,), (b,) = (windows_of(udp(part, "192.0.2.1", at(1)), config=LOSS) for part in (sources, sources[lost:]))
    loss = difference(a, b)["loss"]
    truth = [
        {"key": f"udp 10.0.{n >> 8}.{n & 255}:40000 > 192.0.2.1:53", "packets": 1, "bytes": 100} for n in range(lost)
    ]
    assert not loss["complete"]
    assert all(flow in truth for flow in loss["flows"])


def test_diff_without_the_loss_monitor_prints_changes_and_names_the_setting(tmp_path):
    a = stored(tmp_path / "a", udp("10.0.0.1", "192.0.2.1", spread(0, 9, 30)), config="")
    b = stored(tmp_path / "b", udp("10.0.0.1", "192.0.2.1", spread(0, 9, 10)), config="seed: 3")
    done = sketchmon("diff", a, b)
    assert "-2 kB  10.0.0.1" in done.stdout
    assert "monitors.loss" in done.stderr
    assert "the setting seed differs" in done.stderr


@pytest.mark.parametrize(
    ("config", "setting"), [("monitors: {loss: yes}", "monitors.loss.capacity"), (f"seed: 1\n{LOSS}", "seed")]
)
def test_loss_needs_matching_settings(config, setting):
    (a,), (b,) = (windows_of(udp("10.0.0.1", "192.0.2.1", at([1])), config=each) for each in (LOSS, config))
    with pytest.raises(SnapshotError, match=f"the setting {setting} differs"):
        difference(a, b)


def test_a_partial_side_is_named():
    (a,) = windows_of(udp("10.0.0.1", "192.0.2.1", at([1])), config=LOSS)
    b = a.copy()
    b.counts += PARTIAL
    assert difference(a, b)["warnings"] == ["B is partial: some of its traffic is missing"]


def hidden_changes(method):
    """Among 20,000 steady hosts, one falls silent and another begins; each is lighter than all the others."""
    steady = [udp(hosts("10.0.0.0", 20_000), "192.0.2.1", at([second] * 20_000), size=1000) for second in (2, 62)]
    traffic = mixed(
        udp("10.7.0.1", "192.0.2.1", at([1]), size=300), udp("10.7.0.2", "192.0.2.1", at([61]), size=200), *steady
    )
    config = f"""
        monitors: {{changes: {{method: {method}, epsilon: 0.2, decode: [src_ip, dst_port], weights: bytes}}}}
        alerts: {{rules: {{Fell: {{figure: byte_change, dimension: src_ip, below: -250}}}}}}
    """
    return windows_of(traffic, config=config)


def test_bounds_alone_miss_a_change_of_light_keys():
    _, second = hidden_changes("bounds")
    assert not {"10.7.0.1", "10.7.0.2"} & {figure.key for figure in second.changes("src_ip", count=10**6)}


@pytest.mark.parametrize("method", ["expander", "btree"])
def test_decoding_finds_keys_that_are_heavy_only_in_the_difference(method, monkeypatch):
    queries, decode = [], KeyRecovery.heavy_hitters
    monkeypatch.setattr(KeyRecovery, "heavy_hitters", lambda sketch: queries.append(1) or decode(sketch))
    first, second = hidden_changes(method)
    expected = [("10.7.0.1", -300, -300, -300), ("10.7.0.2", 200, 200, 200)]
    assert second.changes("src_ip") == expected
    assert [(alert.rule, alert.key) for alert in second.alerts if alert.rule == "Fell"] == [("Fell", "10.7.0.1")]
    samples = report_samples(second.report(), PrometheusSettings())
    assert any(sample.value == -300 and "10.7.0.1" in str(sample) for sample in samples)
    assert [tuple(row.values()) for row in difference(first, second)["changes"]["src_ip"]["bytes"]] == expected
    assert len(queries) == 1  # the rule, the report and the difference share it

    settings = msgspec.json.encode(first.monitors.settings).decode()
    first.merge(windows_of(udp("10.7.0.2", "192.0.2.1", at([3]), size=200), config=settings)[0])
    assert second.changes("src_ip") == expected[:1]

    earlier = weakref.ref(first.monitors.sketches["changes/src_ip/bytes"])
    second.before = first = None
    gc.collect()
    assert earlier() is None


def test_distance_holds_the_truth_and_fires_a_rule():
    sizes = np.random.default_rng(1).integers(60, 1500, (3, 3000))
    sizes[2, :100] += 20_000
    batches = [udp(hosts("10.0.0.0", 3000), "192.0.2.1", at(60 * n + 1), size=row) for n, row in enumerate(sizes)]
    config = """
        monitors: {distance: {by_protocol: yes}}
        alerts: {default_rules: no, rules: {Shift: {figure: byte_distance, dimension: src_ip, above: 100k}}}
    """
    first, second, third = windows_of(*batches, config=config)
    assert first.distance("src_ip") is None
    assert first.report()["distance"] == {}
    assert [[alert.rule for alert in window.alerts] for window in (first, second, third)] == [[], [], ["Shift"]]
    truth, report = np.linalg.norm(sizes[2] - sizes[1]), third.report()
    value, lower, upper = report["distance"]["src_ip"]["bytes"].values()
    assert 0.95 * value <= lower <= truth <= upper <= 1.05 * value
    assert report["distance"]["src_ip"]["packets"]["upper"] == 0
    assert list(report["protocol_distance"]) == ["udp"]
    assert (
        report["protocol_distance"]["udp"]["bytes"]["lower"]
        <= truth
        <= report["protocol_distance"]["udp"]["bytes"]["upper"]
    )
    assert difference(second, third)["distance"] == report["distance"]
    samples = report_samples(report, PrometheusSettings())
    assert any(sample.value == value and "sketchmon_distance_bytes" in str(sample) for sample in samples)
    assert "l2 distance from the previous window" in window_table(report, 120)


def test_a_distance_rule_needs_the_monitor():
    with pytest.raises(ValueError, match=r"monitors\.distance to be on"):
        Config.from_yaml("alerts: {rules: {Shift: {figure: byte_distance, dimension: src_ip, above: 1}}}")
