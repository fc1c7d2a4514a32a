import itertools
import os
import shutil
import time
from contextlib import closing, suppress

import pytest

from sketchmon.collector.retention import chores
from sketchmon.collector.store import Store
from sketchmon.config.fleet import DAY, HOUR, CollectorSettings
from sketchmon.snapshots import snapshot
from sketchmon.snapshots.merging import merge_snapshots
from tests.fleet.support import SCANNER, collecting, merged, part
from tests.servers import wait_until


@pytest.fixture(scope="module")
def parts():
    return [part("a", 0, 300), part("b", 0, 1), part("a", 1, 2), part("a", 3, 4), part("a", 60, 8)]


@pytest.fixture(scope="module")
def filled(tmp_path_factory, parts):
    folder = tmp_path_factory.mktemp("store")
    with collecting(folder, sensors=["a", "b"]) as collector:
        collector.store(*parts)
        collector.settle()
    return folder


@pytest.fixture
def store(filled, tmp_path):
    return shutil.copytree(filled, tmp_path / "store")


def age(folder, seconds):
    with closing(Store(folder)) as store:
        for step in chores(store, CollectorSettings(), (), time.time() + seconds):
            step()


def on_disk(*paths):
    return [window.packets for window in merge_snapshots(paths)]


def test_each_level_takes_the_place_of_the_one_below(store, parts):
    for seconds, files, packets in [
        (HOUR, 5, [301, 2, 4, 8]),
        (7 * HOUR, 4, [301, 2, 4, 8]),
        (3 * DAY, 2, [307, 8]),
        (31 * DAY, 1, [315]),
    ]:
        age(store, seconds)
        assert len(list(store.glob("[a-z]*/*/*.snapshot"))) == files
        assert on_disk(store) == packets
        assert on_disk(store / ".merged/days") == [315]
        with collecting(store) as collector:
            assert set(collector.store(*parts)) == {"duplicate" if files > 2 else "covered"}
            assert collector.packets() == packets
            (whole,) = collector.windows(window="all")
            assert (whole["packets"], whole["missing_sensors"]) == (315, ["b"])
            assert collector.fired() == [("HostScan", SCANNER)]
            assert collector.metric("sketchmon_collector_open_windows") == 0
    age(store, 401 * DAY)
    assert not list(store.rglob("*Z_*"))


def test_a_roll_up_knows_its_parts_and_takes_those_that_it_lacks(store, parts, tmp_path):
    age(store, 3 * DAY)
    (tmp_path / "again.snapshot").write_bytes(parts[2])
    assert on_disk(store, tmp_path / "again.snapshot") == [307, 8]
    gap = part("a", 2, 16)
    with collecting(store) as collector:
        assert collector.post(merged(parts[2], part("b", 1)))[0] == 409
        assert collector.store(gap, gap) == ["stored", "duplicate"]
        assert collector.packets() == [323, 8]
    age(store, 3 * DAY)
    first, _ = merge_snapshots([store])
    assert (first.packets, len(first.parts), first.spans_edges) == (323, 3, True)  # a run for each, and the last part


def test_a_window_with_a_damaged_snapshot_keeps_its_files_so_that_it_can_be_mended(store, parts):
    (path,) = store.glob("windows/*/*-b-*")
    path.write_bytes(path.read_bytes()[:-5])
    shutil.rmtree(store / ".merged")
    age(store, 7 * HOUR)
    with collecting(store) as collector:
        assert collector.store(parts[1]) == ["late"]
        first = collector.windows()[0]
        assert (first["packets"], first["quality"]["partial"]) == (301, False)


def test_the_collector_rolls_up_by_itself(tmp_path, parts):
    retention = {"sensors": 0.1, "windows": 0.1, "hours": 0.1}
    with collecting(tmp_path, roll_up_after=0.1, retention=retention) as collector:
        collector.store(*parts)
        wait_until(lambda: collector.metric("sketchmon_collector_stored_windows") == 1, "only the day to be left")
        assert collector.packets() == [315]
    (path,) = tmp_path.glob("days/*/*")
    assert snapshot.read_header(path.read_bytes()).counts.packets == 315


class Crash(BaseException):
    pass


def test_a_crash_at_any_change_of_a_file_leaves_the_totals_exact(tmp_path, parts, monkeypatch):
    with collecting(tmp_path / "filled") as collector:
        collector.store(*parts[:3])
        collector.settle()
    for point in itertools.count():
        folder = shutil.copytree(tmp_path / "filled", tmp_path / str(point))
        changes = itertools.count()

        def mortal(change, changes=changes, point=point):
            def call(path, *arguments, **options):
                # Only files matter: all else is made from them. After the crash, nothing can clean up.
                if not {".merged", ".state"} & set(str(path).split("/")) and next(changes) >= point:
                    raise Crash
                return change(path, *arguments, **options)

            return call

        with monkeypatch.context() as patch, suppress(Crash):
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            age(folder, 31 * DAY)
        assert sum(on_disk(folder)) == 303
        with closing(Store(folder)) as store:
            assert [store.total(top).packets for top in store.tops()] == [303]
        age(folder, 31 * DAY)
        assert on_disk(folder) == [303]
        if next(changes) <= point:
            break
    assert point > 8
