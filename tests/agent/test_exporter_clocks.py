"""Records that a program feeds with their exporters' own times, which differ."""

import numpy as np
import pytest

from sketchmon import Agent
from tests.traffic import at

S = 10**9


def windows_of_calls(calls):
    """Each call is a list of times in seconds, with a record of 100 packets in one second at each."""
    windows = []
    with Agent({"alerts": {"default_rules": False}}) as agent:
        for times in calls:
            windows += agent.feed_flows("100.64.0.1", "198.18.0.1", packets=100, times_ns=at(times), durations_ns=S)
        windows += agent.flush()
    assert sum(window.packets for window in windows) == 100 * sum(map(len, calls))
    return windows


def minutes(windows):
    return [(window.start_ns - at([0])[0]) // (60 * S) for window in windows]


def peak(windows):
    return max(window.report()["peaks"]["total"]["packets"]["value"] for window in windows)


def turns(skews, period, seconds=120):
    return [np.arange(start, start + period) + skew for start in range(0, seconds, period) for skew in skews]


@pytest.mark.parametrize("skews", [(120, 0), (180, 60, 0)])
def test_exporters_whose_clocks_differ_share_their_windows(skews):
    windows = windows_of_calls(turns(skews, period=12))
    assert minutes(windows) == [skews[0] // 60, skews[0] // 60 + 1]
    assert [window.packets for window in windows] == [6000 * len(skews)] * 2
    assert peak(windows) <= 100 * (len(skews) + 1)


def test_what_comes_before_the_clock_that_is_ahead_is_the_only_extra_window():
    assert minutes(windows_of_calls(turns((0, 120), period=12))) == [0, 2, 3]
    assert minutes(windows_of_calls([[second, second + 120] for second in range(120)])) == [0, 2, 3]


def test_time_goes_on_while_the_exporter_that_is_ahead_is_silent():
    windows = windows_of_calls([[600], *([second] for second in range(150))])
    assert minutes(windows) == [10, 11, 12]
    assert peak(windows) <= 200


def test_one_exporters_gaps_and_a_start_on_an_earlier_day_keep_their_times():
    later, earlier = np.arange(300) / 10 + 86400, np.arange(300) / 10
    assert minutes(windows_of_calls([later, later + 600, earlier, earlier + 60])) == [1440, 1450, 0, 1]
