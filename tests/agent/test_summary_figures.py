"""A summary from its own few figures reads the same as one from the whole report."""

import pytest

from sketchmon.reports.summary import window_summary
from sketchmon.reports.summary_figures import summary_report
from tests.traffic import SYN, hosts, mixed, spread, tcp, udp, windows_of

OFF = "monitors: {top: off, distinct: off, entropy: off, spreaders: off, volumes: off, unanswered_conversations: off}"


def windows(config):
    flood = tcp(hosts("100.64.0.0", 5000), "10.0.0.2", spread(10, 13, 5000), SYN)
    heavy = udp("10.0.0.7", "192.0.2.1", spread(0, 110, 3000), size=1400)
    return windows_of(mixed(flood, heavy), config=config)


@pytest.mark.parametrize("config", ["", "networks: {home: [10.0.0.0/8]}", OFF, "capture: {sampling_rate: 10}"])
def test_the_text_is_that_of_the_whole_report(config):
    for window in windows(config):
        for top in (0, 10):
            assert window_summary(summary_report(window, top)) == window_summary(window.report(top))


def test_lists_that_are_not_printed_are_left_out():
    report = summary_report(windows("")[0], 10)
    assert not report.keys() & {"prefixes", "changes", "flows", "probes", "half_open"}
    assert all(remark in window_summary(report) for remark in ("heavy ", "busy ", "FIRING "))
