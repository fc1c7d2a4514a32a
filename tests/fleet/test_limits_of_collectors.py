"""A collector's limits of docs/limits.md, just past their edges."""

import time
from types import SimpleNamespace

import pytest

from sketchmon.collector.period import Period, joined_alerts
from sketchmon.snapshots import snapshot
from streamsketch import HyperLogLog
from tests.fleet.support import collecting, part, window_of
from tests.memory import little_memory

pytestmark = pytest.mark.timeout(30)


def test_a_window_closes_after_12_graces_though_snapshots_keep_coming(tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now, time=time.time, time_ns=time.time_ns)
    monkeypatch.setattr("sketchmon.collector.collector.time", clock)
    now = 0
    with collecting(tmp_path, grace=10) as collector:
        for now in (*range(0, 120, 9), 119.9):
            assert collector.store(part(f"at {now}")) == ["stored"]
        time.sleep(0.3)  # three of the collector's ticks
        assert collector.metric("sketchmon_collector_open_windows") == 1
        now = 120
        collector.settle()
        assert collector.store(part("last")) == ["late"]


def test_an_hour_keeps_the_first_1000_alerts_of_its_windows(tmp_path):
    hour = Period(tmp_path, "hours", 0, 3600, None)
    for start, keys in enumerate((range(600), range(600, 1001), range(1001, 1005))):
        hour.children.add(window := Period(tmp_path, "windows", start, start + 1, hour))
        window.count_file("any")
        window.remember([{"rule": "R", "key": key, "state": "firing", "started": ""} for key in keys], [])
    with little_memory():
        assert [alert["key"] for alert in joined_alerts([hour])[0]] == list(range(1000))


def test_a_snapshot_whose_sketches_would_take_too_much_memory(tmp_path):
    window = window_of("a")
    window.monitors.sketches["distinct/src_ip"] = HyperLogLog(precision=31)
    with collecting(tmp_path) as collector, little_memory():
        status, cause = collector.post(snapshot.encode(window))
        assert (status, "the limit is" in cause) == (400, True)
