"""Baselines learn and fire while some traffic goes unseen, and never fire because of it."""

import random

import pytest

from sketchmon.alerts.engine import AlertEngine
from sketchmon.windows.counts import PARTIAL
from sketchmon.windows.window import Window
from tests.fleet.support import configured, counted

RULES = {
    "Surge": {"figure": "packets", "baseline": {}},
    "Lull": {"figure": "packets", "baseline": {"side": "below"}},
    "Low": {"figure": "packets", "below": 50},
}


def fired(windows):
    """The number of each window in which an alert begins, and its rule."""
    engine = AlertEngine(configured(alerts={"rules": RULES}), by_second=False)
    return [
        (number, alert.rule)
        for number, window in enumerate(windows)
        for alert in engine.check_window(window)
        if alert.state == "firing" and alert.rule in RULES
    ]


def one_agent(*windows):
    return [counted("a", 60 * minute, packets, **quality) for minute, (packets, quality) in enumerate(windows)]


def fleet(*windows, expected="ab"):
    """From each window's packets by sensor. A sensor in capitals sends a partial window."""
    for minute, packets in enumerate(windows):
        first, *others = (
            counted(name.lower(), 60 * minute, count, partial=name.isupper()) for name, count in packets.items()
        )
        assert first.parts
        for other in others:
            first.merge(other)
        if set(expected) - set(first.sensors):
            first.counts += PARTIAL
        yield first


@pytest.mark.parametrize("lack", [{"dropped": 2}, {"dropped": 300}, {"partial": True}])
@pytest.mark.parametrize("surge_lacks_too", [True, False])
def test_an_agent_whose_windows_are_never_complete_learns_and_sees_a_surge(lack, surge_lacks_too):
    assert fired(one_agent(*[(100, lack)] * 8, (20_000, lack if surge_lacks_too else {}))) == [(8, "Surge")]


@pytest.mark.parametrize("lack", [{"dropped": 990}, {"partial": True}])
def test_missing_traffic_is_no_lull_and_its_return_no_surge(lack):
    whole, short = [(1000, {})] * 8, [(40, lack)] * 8
    assert fired(one_agent(*whole, *short, *whole, (10, {}))) == [(24, "Lull"), (24, "Low")]
    assert fired(one_agent(*short, *whole)) == []


def test_drops_that_lessen_are_no_surge():
    assert fired(one_agent(*[(100, {"dropped": 900})] * 8, (999, {"dropped": 1}))) == []


def test_a_partial_window_does_not_blunt_the_baseline_of_whole_ones():
    assert fired(one_agent((1, {"partial": True}), *[(1000, {})] * 5, (1300, {}))) == [(6, "Surge")]


@pytest.mark.parametrize("other", [10, 100, 100_000])
@pytest.mark.parametrize("before", [0, 1, 8])
def test_a_surge_is_seen_without_a_sensor_of_any_size_and_its_return_is_none(other, before):
    both, alone = {"a": 100, "b": other}, {"a": 100}
    windows = [*[both] * before, *[alone] * 8, {"a": 20_000}, *[both] * 8, {"a": 200 * (100 + other), "b": other}]
    assert fired(fleet(*windows)) == [(before + 8, "Surge"), (before + 17, "Surge")]


def test_a_surge_that_begins_as_a_sensor_goes_missing_ends_with_its_traffic():
    windows = [*[{"a": 100, "b": 100}] * 6, *[{"a": 20_000}] * 8, {"a": 100}, {"a": 20_000}]
    assert fired(fleet(*windows)) == [(6, "Surge"), (15, "Surge")]


def test_sensors_whose_own_windows_are_partial():
    short, whole = [{"a": 10, "B": 100}] * 6, [{"a": 10, "b": 2000}] * 6
    assert fired(fleet(*short, {"a": 10, "B": 20_000}, *whole)) == [(6, "Surge")]
    # One more partial sensor, for one window, does not blunt the baseline.
    assert fired(fleet({"A": 1, "B": 1}, *short, {"a": 50, "B": 100})) == [(7, "Surge")]


def test_a_large_sensor_that_comes_during_an_alert_does_not_keep_it_firing():
    rules = {"Surge": RULES["Surge"] | {"keep_firing_for": "3m"}}
    engine = AlertEngine(configured(alerts={"rules": rules}), by_second=False)
    windows = fleet(*[{"a": 100}] * 6, {"a": 20_000}, *[{"a": 100, "b": 100_000}] * 12)
    assert [alert.state for window in windows for alert in engine.check_window(window)] == ["firing", "resolved"]


def test_traffic_that_drifted_while_a_sensor_was_away_is_no_surge_on_its_return():
    drift = [{"a": 1000 + 25 * step} for step in range(60)]
    assert fired(fleet(*[{"a": 1000, "b": 10}] * 6, *drift, *[{"a": 2500, "b": 10}] * 3)) == []


def test_a_fleet_that_is_never_twice_the_same_learns_within_bounds():
    chance, sizes = random.Random(1), {name: 10 * 2**power for power, name in enumerate("abcdefgh")}
    windows = [dict(chance.sample(sorted(sizes.items()), 6)) for _ in range(25)]
    surge = {name: 200 * size for name, size in windows[3].items()}
    assert fired(fleet(*windows, sizes, surge, expected=sizes)) == [(26, "Surge")]


def test_a_fleet_that_shrinks_for_good_and_grows_again_raises_nothing():
    both, alone = [{"a": 100, "b": 5000}] * 6, [{"a": 100}] * 6
    assert fired(fleet(*both, *alone, *both, expected="")) == fired(fleet(*alone, *both, expected="")) == []


def test_a_sliding_window_that_is_still_filling_is_not_learnt():
    def filling(steps):
        step = counted("a", 0, 100 * steps, length=1)
        counts = step.counts + PARTIAL if steps < 60 else step.counts
        return Window(step.start_ns - (60 - steps) * 10**9, step.end_ns, counts, step.monitors, step.parts)

    assert fired(map(filling, (1, 1, 1, 1, 1, 1, 60))) == []
