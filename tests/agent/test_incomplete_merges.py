"""Each place where merging and comparing say that data is incomplete."""

import pytest

from sketchmon import Config, merge_snapshots, write_snapshot
from sketchmon.snapshots import snapshot
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.sequence import WindowSequence
from tests.fleet.support import collecting, window_of
from tests.stored import rewritten


def partial_flags(folder):
    errors = []
    return [window.quality.partial for window in merge_snapshots([folder], on_error=errors.append)], len(errors)


@pytest.fixture
def folder(tmp_path):
    for minute in (0, 1):
        write_snapshot(window_of("a", minute), tmp_path)
    assert partial_flags(tmp_path) == ([False, False], 0)
    return tmp_path


def test_a_file_whose_time_is_unknown_marks_every_window(folder):
    (folder / "cut.snapshot").write_bytes(snapshot.encode(window_of("b"))[:100])
    assert partial_flags(folder) == ([True, True], 1)


def test_a_file_with_a_damaged_sketch_marks_its_own_window(folder):
    data = rewritten(snapshot.encode(window_of("b", 1)), lambda _, sketches: sketches.pop("top/src_ip"))
    (folder / "damaged.snapshot").write_bytes(data)
    assert partial_flags(folder) == ([False, True], 1)


def test_a_merge_that_would_count_twice_marks_its_own_window(folder):
    for other in "cd":
        write_snapshot(window_of("b").merge(window_of(other)), folder)
    assert partial_flags(folder) == ([True, False], 1)


@pytest.mark.parametrize("settings", [{}, {"seed": 3}])
def test_a_partial_part_makes_the_merge_partial(settings):
    partial = window_of("b", **settings)
    partial.counts += PARTIAL
    for whole in (window_of("a").merge(partial), partial.copy().merge(window_of("a"))):
        assert snapshot.decode(snapshot.encode(whole)).quality.partial


def test_nothing_is_compared_with_a_partial_window():
    windows = [window_of("a", minute, count=10 * (minute + 1)) for minute in range(4)]
    windows[1].counts += PARTIAL
    sequence = WindowSequence(Config().window)
    changes = [
        [row.value for row in each.changes("src_ip", "packets")]
        for window in windows
        for each in sequence.follow(window)
    ]
    assert changes == [[], [10], [], [10]]


def test_a_sliding_window_is_partial_until_it_has_all_its_steps_whatever_their_settings():
    sequence = WindowSequence(Config.from_dict({"window": {"length": "3m", "step": "1m"}}).window)
    steps = [window_of("a", minute, seed=minute // 3) for minute in range(5)]
    windows = [each for step in steps for each in sequence.follow(step)]
    assert [(each.packets, each.quality.partial) for each in windows] == [(10, True), (20, True), *[(30, False)] * 3]


def test_a_damaged_file_in_a_store_marks_its_window_and_its_hour(tmp_path):
    with collecting(tmp_path, grace=600) as collector:
        collector.store(
            *(
                snapshot.encode(window_of(name, minute))
                for name, minute in ("a0", "a1", "b1")
                for minute in [int(minute)]
            )
        )
    (path,) = tmp_path.glob("windows/*/*-b-*")
    path.write_bytes(path.read_bytes()[:-1])
    with collecting(tmp_path, grace=600) as collector:
        collector.windows()
        store = collector.service.collector._store
        totals = {period.level + period.name[9:13]: store.total(period) for period in list(store.periods.values())}
    assert {name: total.quality.partial for name, total in totals.items()} == {
        "windows0000": False,
        "windows0001": True,
        "hours0000": True,
        "days0000": True,
    }
