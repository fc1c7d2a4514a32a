import json
import re
import subprocess
import time

import pytest

from sketchmon.collector import alerting
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.snapshots import snapshot
from sketchmon.web.history import Entry
from tests.fleet.support import SCANNER, calm, collecting, merged, part, window_of
from tests.servers import wait_until
from tests.tools import tool
from tests.traffic import ROOT, START, reports

SCAN = [("HostScan", SCANNER)]
ALL_FOUR = {"alerts": {"rules": {"HostScan": {"above": 200, "keep_firing_for": "30s"}}}}


def quarter(sensor, minute=0):
    """Of a scan that passes the threshold of ALL_FOUR only with all four."""
    return part(f"edge-{sensor}", minute, 60, f"10.{sensor}.0.0")


def listen_to(collector):
    heard = []
    collector.service.collector.publisher.alert_listeners.append(heard.append)
    return heard


def test_a_window_closes_when_all_listed_sensors_have_reported(tmp_path):
    with collecting(tmp_path, sensors=[f"edge-{n}" for n in range(4)], grace="1h", top=ALL_FOUR) as collector:
        heard = listen_to(collector)
        collector.store(*map(quarter, range(3)))
        (window,) = collector.windows()
        assert (window["packets"], window["missing_sensors"], window["quality"]["partial"]) == (180, ["edge-3"], True)
        assert collector.metric("sketchmon_collector_open_windows") == 1
        collector.store(quarter(3))
        collector.settle()
        (window,) = collector.windows()
        assert (window["packets"], window["missing_sensors"], window["quality"]["partial"]) == (240, [], False)
        assert collector.fired() == [(alert.rule, alert.key) for alert in heard] == SCAN
        assert collector.metric("sketchmon_alert", SCANNER) == 1
        assert collector.metric("sketchmon_window_packets") == 240


def test_late_snapshots_raise_new_alerts_and_repeat_none(tmp_path, monkeypatch):
    with collecting(tmp_path, top=ALL_FOUR) as collector:
        heard = listen_to(collector)
        for sensor in range(5):  # each sends its whole backlog after the windows have closed
            results = collector.store(quarter(sensor, 1), quarter(sensor, 0))
            assert results == ["late" if sensor else "stored"] * 2
            collector.settle()
            assert collector.fired() == (SCAN if sensor >= 3 else [])
        assert collector.packets() == [300, 300]
        assert [len(window["active_alerts"]) for window in collector.windows()] == [1, 1]
        assert collector.metric("sketchmon_alert", SCANNER) == 1

        collector.store(part("edge-0", 2, 300))  # the scan goes on, and then stops
        collector.settle()
        collector.store(calm("edge-0", 3))
        collector.settle()
        assert [alert.state for alert in heard] == ["firing", "resolved"]
        assert collector.windows(last=1)[0]["missing_sensors"] == ["edge-1", "edge-2", "edge-3", "edge-4"]

        monkeypatch.setattr(alerting, "HOLD_S", 0)
        collector.store(part("edge-0", -600, 300))  # another incident, long before
        wait_until(lambda: len(heard) == 4, "the old alert to end")
        assert [alert.state for alert in heard[2:]] == ["firing", "resolved"]
        assert collector.fired() == SCAN * 2


def test_a_clock_far_ahead_is_shown_and_does_not_stop_the_rules(tmp_path):
    future = (int(time.time()) - START) // 60 + 10_000
    with collecting(tmp_path) as collector:
        collector.store(part("ahead", future))
        collector.settle()
        collector.post(part("behind", 0, 25), {"Sketchmon-Clock": str(time.time() - 1000)})
        collector.settle()
        assert collector.metric("sketchmon_window_packets") == 25
        assert collector.metric("sketchmon_collector_sensor_clock_skew_seconds", "ahead") > 500_000
        assert -1100 < collector.metric("sketchmon_collector_sensor_clock_skew_seconds", "behind") <= -1000


def test_refusals_say_why_and_store_nothing(tmp_path):
    good, hour = part("a"), merged(part("a"), part("a", 1))
    with collecting(tmp_path, max_body_size="1MiB", max_sensors=2, max_open_windows=1, grace="1h") as collector:
        assert collector.store(good, good) == ["stored", "duplicate"]
        for data, status, cause in [
            (b"", 400, "not a sketchmon snapshot"),
            (good[:-9], 400, "cut short"),
            (good[:-9] + bytes(9), 400, "checksum"),
            (bytes(2 << 20), 413, "max_body_size"),
            (hour, 422, "joins windows over time"),
            (merged(part("c"), part("d")), 429, "max_sensors"),
            (part("a", 1), 429, "max_open_windows"),
        ]:
            answer = collector.post(data)
            assert answer[0] == status
            assert re.search(cause, answer[1])
        assert collector.post(good, {"Origin": "http://page.example"})[0] == 403
        assert collector.packets() == [10]
        for query in ("last=-1", "start=soon", "window=x", "top=1e9", "lats=1"):
            assert collector.ask(f"/api/v1/windows?{query}")[0] == 400
    with collecting(tmp_path, max_expanded_size=1024) as collector:
        assert collector.post(good)[0] == 413


def test_one_capture_in_two_window_lengths_gets_one_warning(tmp_path, caplog):
    def lasting(length, sensor, minute):
        return part(sensor, minute, count=1, window={"length": length})

    with collecting(tmp_path) as collector:
        # Neither another sensor nor a length that changes, and changes back, counts anything twice.
        collector.store(lasting(60, "a", 0), lasting(20, "b", 0), lasting(20, "a", 1), lasting(60, "a", 2))
        collector.store(lasting(60, "a", 3))
        assert "counts twice" not in caplog.text
        collector.store(lasting(20, "a", 2), lasting(30, "a", 2))
    assert caplog.text.count("windows of 60s; if the traffic is the same, it counts twice") == 1
    assert caplog.text.count("counts twice") == 1


def test_a_part_counts_once_inside_any_merge(tmp_path):
    a, b, c, d = (part(name, count=count) for name, count in zip("abcd", (1, 2, 4, 8), strict=True))
    with collecting(tmp_path) as collector:
        collector.store(a, c)
        assert collector.packets() == [5]
        collector.store(merged(a, b))
        assert collector.store(b, merged(b, c)) == ["duplicate", "duplicate"]
        status, cause = collector.post(merged(b, d))
        assert (status, "inside another merge" in cause, collector.packets()) == (409, True, [7])
        # This begins with a's very packet, so it is a longer reading of it, and a's cannot be taken out of its merge.
        assert (collector.post(part("a", count=16))[0], collector.packets()) == (409, [7])
        collector.store(d, part("a", count=16, first="10.0.1.0"))  # another piece of a's window, as after its restart
        assert collector.packets() == [31]
        assert collector.packets(sensor="a") == [17]
        assert collector.metric("sketchmon_packets_total") == 31
    assert [window["packets"] for window in reports("merge", tmp_path)] == [31]


def test_questions_choose_times_sensors_and_lengths(tmp_path):
    names = ["../../a b", '..//.."a\nb']  # which a file's name spells alike
    with collecting(tmp_path / "store") as collector:
        collector.store(*(part(names[0], minute, 30 + minute) for minute in (61, 0, 1)), part(names[1], 1, 5))
        assert collector.packets() == [30, 36, 91]
        assert (collector.packets(last=2), collector.packets(last=0)) == ([36, 91], [])
        assert collector.packets(start=START + 60, end="2026-01-01T02:01:00+01:00") == [36]
        assert (collector.packets(sensor=names[1]), collector.packets(sensor="nobody")) == ([5], [])
        assert collector.packets(sensor=names[0], window="all") == [152]
        assert collector.packets(window="1h") == collector.packets(window="5m") == [66, 91]
        assert collector.packets(window="all", start=START + 60) == [127]
        (whole,) = collector.windows(window="all", top=100)
        assert (whole["end"], whole["sensors"]) == ("2026-01-01T01:02:00Z", sorted(names))
        assert len(whole["top"]["dst_ip"]["packets"]) == whole["distinct"]["dst_ip"]["value"] == 91
        assert collector.metric("sketchmon_collector_sensor_mismatch", r"\"a\nb") == 0
        listed = collector.windows(top=3)[1]
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    printed = reports("merge", tmp_path / "store", "--top", 3)[1]
    assert listed == printed | {"missing_sensors": []}


def test_listing_reads_no_snapshot(tmp_path, monkeypatch):
    with collecting(tmp_path) as collector:
        collector.store(part("a"), part("b"), part("a", 1))
        collector.settle()
        before = collector.windows()
        monkeypatch.setattr(snapshot, "decode", None)
        assert collector.windows() == before


def test_the_page_follows_the_store(tmp_path):
    def drawn(collector):
        collector.settle()
        windows = json.loads(collector.ask("/page/timeline")[1])["windows"]
        return [(window["id"], window["packets"]) for window in windows]

    with collecting(tmp_path) as collector:
        collector.store(part("a", 1, 1))
        assert drawn(collector) == [(0, 1)]
        collector.store(part("a", 2, 2))
        assert drawn(collector) == [(0, 1), (1, 2)]
        collector.store(part("a", 0, 4), part("b", 1, 8))
        assert drawn(collector) == [(2, 4), (3, 9), (4, 2)]
    with collecting(tmp_path) as collector:
        assert drawn(collector) == [(0, 4), (1, 9), (2, 2)]
        assert json.loads(collector.ask("/page/window?id=2")[1])["missing_sensors"] == []


def test_the_page_is_ready_before_it_is_asked_for_and_packs_only_what_changed(tmp_path, monkeypatch):
    packed, pack = [], Entry.of
    monkeypatch.setattr(Entry, "of", lambda number, report: packed.append(report["packets"]) or pack(number, report))
    with collecting(tmp_path) as collector:
        collector.store(*(part("a", minute, minute + 1) for minute in range(5)))
        collector.settle()
    packed.clear()
    with collecting(tmp_path) as collector:
        wait_until(lambda: collector.metric("sketchmon_history_bytes"), "the page to be ready")
        assert packed == [5, 4, 3, 2, 1]
        collector.ask("/page/timeline")
        assert packed[5:] == []
        collector.store(part("b", 1, 10))
        collector.settle()
        windows = json.loads(collector.ask("/page/timeline")[1])["windows"]
        assert [window["packets"] for window in windows] == [1, 12, 3, 4, 5]
        assert set(packed[5:]) == {12, 3}  # the next window holds the changes since the late one


def test_the_page_keeps_alerts_when_it_numbers_windows_anew(tmp_path):
    with collecting(tmp_path) as collector:
        for data, number in ((part("a", 1, 300), 0), (part("a", 0, 1), 2)):
            collector.store(data)
            collector.settle()
            (alert,) = json.loads(collector.ask("/page/timeline")[1])["alerts"]
            assert (alert["key"], alert["first"], alert["last"], alert["firing"]) == (SCANNER, number, number, True)


def test_a_reload_takes_rules_and_refuses_another_store(tmp_path):
    with collecting(tmp_path) as collector:
        heard, config = listen_to(collector), collector.service.collector.config
        with pytest.raises(ConfigError, match="restart"):
            collector.service.reload(config.replace(fleet={"collector": {"store": tmp_path / "other"}}))
        collector.service.reload(config.replace(alerts={"rules": {"HostScan": {"above": 5}}}))
        collector.store(part("a"))
        collector.settle()
        collector.service.reload(config.replace(alerts=False))
        assert [alert.state for alert in heard] == ["firing", "resolved"]


def test_a_store_has_one_collector(tmp_path):
    with collecting(tmp_path) as collector:
        collector.store(snapshot.encode(window_of("a")))
        with pytest.raises(SnapshotError, match="another collector"), collecting(tmp_path):
            pass


def test_listening_beyond_loopback_needs_credentials(tmp_path):
    with pytest.raises(ConfigError, match="token_file"), collecting(tmp_path, listen="0.0.0.0:0"):
        pass


def test_the_prometheus_rules_fire_and_use_real_metrics():
    subprocess.run([tool("promtool"), "test", "rules", ROOT / "tests/fleet/rules.test.yml"], check=True)
    used = set(re.findall(r"sketchmon_\w+", (ROOT / "config/collector.rules.yml").read_text()))
    source = "".join(path.read_text() for path in (ROOT / "agent/sketchmon").rglob("*.py"))
    assert used <= set(re.findall(r'Metric\(\s*"(\w+)"', source))
