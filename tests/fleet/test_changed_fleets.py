"""A fleet and its store outlive a change of settings or version, and lose no total."""

import json
import shutil

import pytest
from msgspec.structs import replace

from sketchmon.fleet.sender import Sender
from sketchmon.snapshots import snapshot
from streamsketch import HyperLogLog, MisraGries
from tests.agent.test_newer_snapshots import new_monitor
from tests.agent.test_released_formats import assert_holds
from tests.fleet.support import SCANNER, collecting, configured, part, window_of
from tests.servers import PATIENCE_S, wait_until
from tests.stored import rewritten
from tests.traffic import ROOT, reports

FORMAT_1 = ROOT / "tests/fixtures/format-1"
NET = {"custom_dimensions": {"net": ["dst_ip/24"]}}
CHANGES = [{"monitors": NET}, {"seed": 9}, {"model": "turnstile"}, {"capture": {"sampling_rate": 2}}]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_one_sensor_changes_and_then_the_collector(tmp_path, change):
    with collecting(tmp_path) as collector:
        collector.store(part("a", 0), part("b", 0), part("a", 1), part("b", 1, **change))
        collector.settle()
        before = collector.windows()
        assert [(each["packets"], bool(each["unanswered"]), each["quality"]["partial"]) for each in before] == [
            (20, False, False),
            (20, True, False),
        ]
        wait_until(lambda: collector.metric("sketchmon_window_unanswered"), "the gauges of the second window")
        mismatches = [collector.metric("sketchmon_collector_sensor_mismatch", f'sensor="{name}"') for name in "ab"]
        assert mismatches == [0, 1]
    with collecting(tmp_path, top=change) as collector:
        assert collector.windows() == before
        collector.store(part("a", 2, **change), part("b", 2, **change))
        assert collector.windows()[2]["unanswered"] == {}
        (day,) = collector.windows(window="1d")
        assert (day["packets"], day["protocols"]["tcp"]["packets"], day["quality"]["partial"]) == (60, 60, False)
        assert [subset["packets"] for subset in day["subsets"]] == [30, 30]
        assert (
            collector.metric("sketchmon_collector_damaged_files")
            == collector.metric("sketchmon_collector_failures_total")
            == 0
        )


def test_a_collector_reloads_other_monitors(tmp_path):
    with collecting(tmp_path) as collector:
        collector.service.reload(collector.service.collector.config.replace(monitors=NET))
        collector.store(part("a", monitors=NET))
        assert collector.metric("sketchmon_collector_sensor_mismatch") == 0


def test_what_some_sensors_have_outlives_their_snapshots_and_is_forwarded(tmp_path):
    retention = {"sensors": 0.1, "windows": 0.2}
    with (
        collecting(tmp_path / "above") as above,
        collecting(
            tmp_path / "below", {"url": above.url}, retention=retention, roll_up_after=0.1, sensors=["a", "b"]
        ) as below,
    ):
        below.store(part("a"), part("b", count=7, monitors=NET))
        wait_until(lambda: above.packets() == [17] and not any((tmp_path / "below/windows").iterdir()), "the roll-up")
        for collector in (below, above):
            (report,) = collector.windows()
            assert [subset["top"]["net"]["packets"][0]["value"] for subset in report["subsets"] if "top" in subset] == [
                7
            ]
    assert [report["packets"] for report in reports("merge", tmp_path / "below")] == [17]


def test_a_sensor_with_another_seed_does_not_blind_the_rules(tmp_path):
    with collecting(tmp_path, sensors=["a", "b", "c"]) as collector:
        collector.store(part("a", count=150), part("b", count=150, first="10.1.0.0"), part("c", seed=9))
        collector.settle()
        assert collector.fired() == [("HostScan", SCANNER)]


@pytest.mark.parametrize("odd_one_first", [True, False])
def test_sketches_of_other_sizes_harm_no_neighbour(tmp_path, odd_one_first):
    odd = window_of("b", count=1)
    odd.monitors.sketches["distinct/src_ip"] = HyperLogLog(precision=10)
    odd.monitors.sketches["top/dst_ip"] = MisraGries(3000, columns=2, key_bytes=16)
    snapshots = [snapshot.encode(odd), part("a", count=100), part("c", count=100)]
    with collecting(tmp_path) as collector:
        collector.store(*snapshots[:: 1 if odd_one_first else -1], part("a", 1))
        collector.settle()
        assert (collector.packets(), collector.packets(window="1h")) == ([201, 10], [211])
        assert collector.metric("sketchmon_collector_damaged_files") == 0


def test_totals_that_would_overflow_a_roll_up_are_refused_at_once(tmp_path):
    counted, sketched = window_of("b"), window_of("c")
    counted.counts = replace(counted.counts, bytes=2**63 - 5)
    sketched.monitors.sketches["top/src_ip"].update([bytes(16)], ([2**63 - 700], [1]))
    with collecting(tmp_path) as collector:
        for window, place in ((counted, "bytes"), (sketched, "top/src_ip")):
            status, cause = collector.post(snapshot.encode(window))
            assert (status, f"{place} has a total of" in cause) == (413, True)
        collector.store(part("a"))
        assert collector.packets(window="1h") == [10]


def test_a_snapshot_of_a_later_release_is_taken(tmp_path):
    with collecting(tmp_path) as collector:
        collector.store(part("a"), rewritten(part("b"), new_monitor))
        (report,) = collector.windows()
        assert (report["top"]["src_ip"]["packets"][0]["value"], list(report["unanswered"])) == (20, ["unanswered_talk"])


@pytest.mark.parametrize("change", [{}, {"monitors": NET}])
def test_a_store_and_a_spool_of_format_1_open_whole(tmp_path, change):
    for name in ("store", "spool"):
        shutil.copytree(FORMAT_1 / name, tmp_path / name, copy_function=shutil.copyfile)
    released = json.loads((FORMAT_1 / "store.json").read_text())
    with collecting(tmp_path / "store", top=change) as collector:
        assert_holds(collector.windows(top=3, last=9), released["last=9"])
        assert_holds(collector.windows(top=3, window="1d"), released["window=1d"])
        sender = Sender(configured(sensor="a", fleet={"url": collector.url, "spool": tmp_path / "spool"}))
        try:
            wait_until(lambda: sender.drain(PATIENCE_S) and len(collector.packets()) == 7, "the spool")
        finally:
            sender.close()
        collector.store(part("c", 0, **change), part("c", 60, **change), part("b", 62, **change))
        assert collector.packets(window="1d") == [released["window=1d"][0]["packets"] + 60]
