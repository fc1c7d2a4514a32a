"""A collector's rules and reports while sensors are missing, refused, or send windows that do not fit the others."""

import json
import time
from types import SimpleNamespace

import pytest
import zstandard

from sketchmon.collector import alerting
from sketchmon.collector.tracks import MAX_TRACKS
from sketchmon.fleet.protocol import NotTaken
from sketchmon.snapshots import snapshot
from sketchmon.web.questions import Question
from tests.fleet.support import collecting, counted, merged, part
from tests.servers import wait_until
from tests.traffic import START

RULES = {
    "Surge": {"figure": "packets_per_second", "baseline": {"min_checks": 3}, "keep_firing_for": 0},
    "Lull": {"figure": "packets", "baseline": {"side": "below", "min_checks": 3}},
    "Low": {"figure": "packets", "below": 150},
}
SURGE = [("Surge", "firing"), ("Surge", "resolved")]
HOUR, DAY = 3600, 86400
NOW = (int(time.time()) - START) // 60 * 60
listed_or_learnt = pytest.mark.parametrize("sensors", [["a", "b"], []], ids=["listed", "learnt"])


@pytest.fixture(autouse=True)
def _quick_ticks(monkeypatch):
    """These tests close hundreds of windows, and each would wait for the collector's next look at its clock."""
    monkeypatch.setattr("sketchmon.collector.collector.TICK_S", 0.005)


def watching(store, rules=RULES, **settings):
    return collecting(store, top={"alerts": {"rules": rules}}, grace=0.01, **settings)


def minute(collector, number, **packets):
    collector.close_window(*(counted(sensor, 60 * number, count) for sensor, count in packets.items()))


def gauge(collector):
    return collector.metric("sketchmon_window_packets")


def lacks(collector, **query):
    return [(window["missing_sensors"], window["quality"]["partial"]) for window in collector.windows(**query)]


@listed_or_learnt
@pytest.mark.parametrize("story", ["b.......", "bbbb....", "b.b.b.b."])
def test_a_missing_sensor_hides_no_surge_and_raises_no_alert(tmp_path, sensors, story):
    with watching(tmp_path, sensors=sensors) as collector:
        heard = collector.listen()
        for number, sign in enumerate(story):
            minute(collector, number, a=100, **({"b": 900} if sign == "b" else {}))
        assert heard == []
        minute(collector, 8, a=20_000)
        assert collector.metric("sketchmon_collector_missing_sensors") == 1
        assert collector.metric("sketchmon_window_partial") == 1
        for number in range(9, 13):
            minute(collector, number, a=100, b=900)
        assert heard == SURGE
        assert lacks(collector) == [([], False) if sign == "b" else (["b"], True) for sign in story + ".bbbb"]
        minute(collector, 13, a=10, b=90)
        assert heard[2:] == [("Lull", "firing"), ("Low", "firing")]


def test_a_restart_and_a_late_snapshot_remember_that_a_sensor_is_missing(tmp_path):
    with watching(tmp_path, sensors=["a", "b", "c"]) as collector:
        for number in range(4):
            minute(collector, number, a=100)
    with watching(tmp_path, sensors=["a", "b", "c"]) as collector:
        heard = collector.listen()
        assert (collector.metric("sketchmon_alert"), collector.metric("sketchmon_collector_missing_sensors")) == (0, 2)
        minute(collector, 1, b=1)
        minute(collector, 4, a=20_000)
        assert heard == SURGE[:1]
        assert lacks(collector)[:2] == [(["b", "c"], True), (["c"], True)]


def test_a_late_sensor_is_not_missing_after_a_restart_that_came_before_its_window_closed_again(tmp_path):
    with watching(tmp_path, sensors=["a", "b", "c"]) as collector:
        minute(collector, 0, a=200)
    with collecting(tmp_path, sensors=["a", "b", "c"], grace="1h") as collector:
        assert collector.store(part("b")) == ["late"]
    with collecting(tmp_path, sensors=["a", "b", "c"], grace="1h") as collector:
        assert lacks(collector) == [(["c"], True)]


def test_no_refused_snapshot_makes_its_sensor_known_or_expected(tmp_path):
    with watching(tmp_path, max_sensors=3, max_windows=4) as collector:  # an hour and a day count too
        collector.store(merged(part("a", 0), part("b", 0)))
        damaged = counted("c", 0)
        del damaged.monitors.sketches["distinct/src_ip"]
        for data, status in [
            (snapshot.encode(damaged), 400),
            (merged(part("b", 0), part("d", 0)), 409),
            (merged(part("e", 0), part("e", 1)), 422),
        ]:
            assert collector.post(data)[0] == status
        collector.settle()
        with collector.service.collector._lock:  # so that nothing else meets the store while it is broken
            (tmp_path / "windows").rename(tmp_path / "away")
            with pytest.raises(NotTaken, match="cannot write"):
                collector.service.collector.take(part("f", 2))
            (tmp_path / "away").rename(tmp_path / "windows")
        minute(collector, 1, a=100, b=100)
        assert collector.post(part("g", -1))[0] == 429
        collector.settle()
        assert collector.metric("sketchmon_collector_sensors") == 2
        assert lacks(collector, end=START + 120) == [([], False)] * 2
        assert collector.store(part("h", 1)) == ["late"]


STRAYS = {
    "an hour": (0, HOUR),
    "the next hour": (HOUR, HOUR),
    "a day": (0, DAY),
    "a second": (125, 1),
    "all": (17.25, 5000),
    "a clock ahead": (NOW + DAY, 60),
    "a clock in 1970": (-START + 60, 60),
}


@listed_or_learnt
@pytest.mark.parametrize("sender", ["a", "x"])
@pytest.mark.parametrize("stray", STRAYS)
def test_one_stray_window_disturbs_no_other(tmp_path, sensors, sender, stray):
    start, length = STRAYS[stray]
    with watching(tmp_path, sensors=sensors) as collector:
        heard = collector.listen()
        for number in range(4):
            minute(collector, number, a=100, b=100 + number)
            assert gauge(collector) == 200 + number
            if number == 1:
                collector.close_window(counted(sender, start, 10**7, length))
                assert gauge(collector) == 201
        minute(collector, 4, a=40_000, b=100)
        assert heard == SURGE[:1]
        reports = [report for report in collector.windows() if report["packets"] != 10**7 or "1970" not in stray]
        assert [(report["missing_sensors"], report["quality"]["partial"]) for report in reports] == [([], False)] * len(
            reports
        )


@pytest.mark.parametrize("sender", ["a", "x"])
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(("start", "length"), [(0, HOUR), (DAY, 60)])
def test_the_only_sensor_goes_on_after_a_window_far_ahead_and_a_restart(tmp_path, sender, place, start, length):
    with watching(tmp_path) as collector:
        for number in range(4):
            if number == place:
                collector.close_window(counted(sender, start, 200 * length // 60, length))
            minute(collector, number, a=200 + number)
            assert gauge(collector) == 200 + number
    with watching(tmp_path) as collector:
        heard = collector.listen()
        minute(collector, 4, a=40_000)
        assert (heard, gauge(collector)) == (SURGE[:1], 40_000)


def test_baselines_and_alerts_go_on_after_the_whole_fleet_was_silent(tmp_path):
    with watching(tmp_path) as collector:
        heard = collector.listen()
        for number, packets in ((0, 200), (1, 200), (2, 200), (100, 40_000), (200, 40_001), (300, 200)):
            minute(collector, number, a=packets)
            assert gauge(collector) == packets
        assert heard == SURGE * 2  # each silence ends what was firing, as it does at an agent


def test_a_sensor_with_a_wrong_clock_is_not_expected_and_expects_nobody(tmp_path):
    with watching(tmp_path) as collector:
        minute(collector, 0, a=200)
        collector.post(snapshot.encode(counted("x", 60, 200)), {"Sketchmon-Clock": str(time.time() - 1800)})
        collector.settle()
        minute(collector, 2, a=200)
        assert lacks(collector) == [([], False)] * 3


@pytest.mark.parametrize("sensors", [["a", "b", "c"], []], ids=["listed", "learnt"])
def test_a_sensor_that_keeps_another_length_has_its_own_baseline_and_leaves_the_gauges(tmp_path, sensors):
    with watching(tmp_path, sensors=sensors) as collector:
        heard = collector.listen()
        minute(collector, -2, a=100, b=100)
        minute(collector, -1, a=100, b=100)
        for number in range(4):
            for second in (0, 30):
                collector.close_window(counted("c", 60 * number + second, 7, 30))
                assert gauge(collector) == 200
            minute(collector, number, a=100, b=100)
        assert heard == []
        assert lacks(collector, start=START) == [([], False)] * 12
        collector.close_window(counted("c", 240, 1400, 30))
        assert heard == SURGE[:1]
        minute(collector, 4, a=20_000, b=100)  # the same alert, which ends when both have calmed
        collector.close_window(counted("c", 270, 7, 30))
        assert (heard, collector.metric("sketchmon_alert")) == (SURGE[:1], 1)
        minute(collector, 5, a=100, b=100)
        assert heard == SURGE


@listed_or_learnt
@pytest.mark.parametrize("new", [30, 120])
@pytest.mark.parametrize("restart_at", [480, 960])
def test_the_length_changes_one_sensor_at_a_time(tmp_path, sensors, new, restart_at):
    """A scan lasts through the whole change, and each sensor sees one packet a second."""
    changes, spans = {"a": 240, "b": 600}, {}
    for sensor, change in changes.items():
        for first, last, length in ((0, change, 60), (change, 1080, new)):
            for start in range(first, last, length):
                spans.setdefault((start + length, start), []).append(sensor)
    rules, heard, shown_at = {"Surge": RULES["Surge"] | {"baseline": {"min_checks": 2}}}, [], [0]
    rules["HostScan"] = {"keep_firing_for": "30s"}  # so that the last window is long enough to end it

    def send(collector, chosen):
        heard.append(collector.listen())
        for (end, start), names in chosen:
            collector.close_window(*(counted(name, start, end - start, end - start, 300) for name in names))
            shown_at.append(collector.metric("sketchmon_window_end_timestamp_seconds") - START)
            assert end - shown_at[-1] <= 120

    steps = sorted(spans.items())
    with watching(tmp_path, rules, sensors=sensors) as collector:
        send(collector, [step for step in steps if step[0][0] <= restart_at])
    with watching(tmp_path, rules, sensors=sensors) as collector:
        send(collector, [step for step in steps if step[0][0] > restart_at])
        assert (shown_at[-1], gauge(collector)) == (1080, 2 * new)
        collector.close_window(*(counted(name, 1080, 200 * new, new, hosts_probed=0) for name in "ab"))
        assert sorted(alert for each in heard for alert in each) == [
            ("HostScan", "firing"),
            ("HostScan", "resolved"),
            ("Surge", "firing"),
        ]
        # Until its first longer window comes, nothing tells a sensor that has changed from one that is down.
        missing = [window["start"][11:16] for window in collector.windows() if window["missing_sensors"]]
        assert missing == ([] if new < 60 else ["00:04"])


def test_a_listed_sensor_of_another_length_is_not_waited_for(tmp_path):
    with collecting(tmp_path, sensors=["a", "b"], grace="1h") as collector:
        collector.store(snapshot.encode(counted("b", 0, length=HOUR)), snapshot.encode(counted("a", 60)))
        wait_until(lambda: gauge(collector) == 100, "the minute to close")


def test_a_window_that_closed_before_its_time_expects_the_fleet_when_that_comes(tmp_path, monkeypatch):
    now = START
    clock = SimpleNamespace(monotonic=time.monotonic, time=lambda: now, time_ns=lambda: now * 10**9)
    for module in ("collector", "sensors"):
        monkeypatch.setattr(f"sketchmon.collector.{module}.time", clock)
    with watching(tmp_path, sensors=["a", "b"]) as collector:
        minute(collector, 10, x=200)
        assert lacks(collector) == [([], False)]
        now = START + 660
        minute(collector, 10, a=100)
        assert (lacks(collector), gauge(collector)) == ([(["b"], True)], 300)


def test_the_alerts_of_a_length_that_stops_coming_end(tmp_path, monkeypatch):
    with watching(tmp_path) as collector:
        heard = collector.listen()
        minute(collector, 0, a=200)
        for length in range(1, MAX_TRACKS + 3):
            collector.close_window(counted("x", 0, 200, length * HOUR, hosts_probed=300 if length > 5 else 1))
        assert len(collector.service.collector.publisher.tracks.all) == MAX_TRACKS
        minute(collector, 1, a=201)
        assert (heard, gauge(collector)) == ([("HostScan", "firing")], 201)
        monkeypatch.setattr(alerting, "HOLD_S", 0)
        wait_until(lambda: not collector.metric("sketchmon_alert") and heard[1:], "the alert to end")
        assert heard[1:] == [("HostScan", "resolved")]


def test_a_small_window_of_another_length_is_not_too_low(tmp_path):
    with watching(tmp_path) as collector:
        heard = collector.listen()
        minute(collector, 0, a=200)
        minute(collector, 1, a=200)
        for second in (5, 2):  # in order, and out of it
            collector.close_window(counted("x", second, 1, 1))
        assert heard == []


def test_a_sensor_that_comes_is_no_change(tmp_path):
    rules = {"Jump": {"figure": "packet_change", "dimension": "src_ip", "above": 50}, "HostScan": {"above": 500}}
    with watching(tmp_path, rules) as collector:
        heard = collector.listen()
        for number, counts in enumerate(({"a": 10}, {"a": 10, "b": 100}, {"a": 100, "b": 100})):
            assert heard == []
            collector.close_window(*(counted(name, 60 * number, hosts_probed=count) for name, count in counts.items()))
        assert heard == [("Jump", "firing")]


def test_the_sensors_that_the_last_release_knew_are_still_expected(tmp_path):
    (tmp_path / ".state").mkdir()
    span = [(START - 600) * 10**9, START * 10**9]
    known = {"b": {"heard": time.time(), "span_ns": span, "length_ns": 60 * 10**9}, "c": {"heard": time.time()}}
    (tmp_path / ".state/sensors.json").write_text(json.dumps(known))
    with watching(tmp_path) as collector:
        minute(collector, 0, a=200)
        assert lacks(collector) == [(["b"], True)]


def has_changes(report):
    return any(figures for lists in report["changes"].values() for figures in lists.values())


@pytest.mark.parametrize("top", [10, 100], ids=["saved", "merged"])
def test_changes_are_never_measured_against_an_incomplete_window(tmp_path, top):
    def window(name, number, **quality):
        return counted(name, 60 * number, hosts_probed=10 * (number + 1), **quality)

    with watching(tmp_path, sensors=["a", "b"]) as collector:
        for number, windows in enumerate(["ab", "a", "ab", "ab", "ab"]):
            collector.close_window(*(window(name, number, partial=number == 3) for name in windows))
        assert list(map(has_changes, collector.windows(top=top))) == [False, True, False, True, False]
        collector.close_window(window("b", 1))
        assert list(map(has_changes, collector.windows(top=top))) == [False, True, True, True, False]


def test_saved_changes_go_when_the_window_before_turns_out_to_lack_a_sensor(tmp_path):
    with collecting(tmp_path, grace="1h") as collector:
        collector.store(part("a", 1, 10), part("a", 2, 20))
        assert has_changes(collector.windows()[-1])
        collector.store(part("b", 0))
        assert not has_changes(collector.windows()[-1])


def test_a_report_saved_by_the_last_release_is_made_anew(tmp_path):
    """That release measured changes against partial windows."""
    with watching(tmp_path) as collector:
        minute(collector, 0, a=200)
        before = collector.windows()
    (path,) = tmp_path.glob(".state/windows/*.report")
    signatures, report = json.loads(zstandard.decompress(path.read_bytes()))
    path.write_bytes(zstandard.compress(json.dumps([signatures[-1:], report | {"changes": {}}]).encode()))
    with watching(tmp_path) as collector:
        assert collector.windows() == before


def test_an_hour_with_a_missing_sensor_is_partial_and_nothing_to_compare_with(tmp_path):
    with watching(tmp_path, sensors=["a", "b"]) as collector:
        for hour, names in enumerate(["ab", "a", "ab"]):
            collector.close_window(*(counted(name, hour * HOUR, hosts_probed=10 * (hour + 1)) for name in names))
        assert lacks(collector, window="1h") == [([], False), (["b"], True), ([], False)]
        assert list(map(has_changes, collector.windows(window="1h"))) == [False, True, False]
        assert lacks(collector, sensor="a") == [([], False)]  # its own snapshot lacks nothing
        outlines = json.loads(collector.ask("/page/timeline")[1])["windows"]
        assert [outline.get("shortfalls") for outline in outlines] == [None, ["partial", "missing b"], None]


def test_a_join_is_partial_if_one_of_its_windows_is_damaged_or_has_just_expired(tmp_path):
    with watching(tmp_path) as collector:
        for number in range(4):
            minute(collector, number, a=200)
    for path in tmp_path.glob("windows/*T0001*/*"):
        path.write_bytes(path.read_bytes()[:-5])
    with watching(tmp_path) as collector:
        assert lacks(collector, window="2m") == [([], True), ([], False)]
        assert lacks(collector)[1] == ([], True)
        inner = collector.service.collector
        answer = inner.state.history.windows(Question(length_ns=120 * 10**9))
        next(answer)
        with inner._lock:
            inner._store.remove(max(inner._store.periods.values(), key=lambda period: period.start_ns))
        report = json.loads(next(answer))
        assert (report["packets"], report["quality"]["partial"]) == (200, True)
