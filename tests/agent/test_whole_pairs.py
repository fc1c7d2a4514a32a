"""The spreaders and probes of a whole window, against those of the same flows as a stream."""

import numpy as np
import pytest

from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.monitor import ReportScope
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.summing.whole_window import WholeWindow
from tests.agent.test_summing import through


def mixed_flows(count, hosts):
    """Probes and replies, some without ports or addresses, and some without packets."""
    random = np.random.default_rng(count)
    source, destination = random.zipf(1.2, count) % hosts, random.integers(0, hosts, count)
    packets, port = random.integers(0, 20, count), random.integers(0, 4, count)
    updates = updates_from_columns(source, destination, packets, 60, 0, protocol=6, src_port=40_000, dst_port=port)
    updates.keys["tcp_flags"] = random.choice([0x02, 0x10], count, p=[0.9, 0.1])
    updates.keys["ip_version"] *= random.random(count) < 0.99
    updates.keys["has_ports"] = (random.random(count) < 0.95) & (updates.keys["ip_version"] != 0)
    (flows,) = (FlowUpdates.join([each]) for each in through(FlowCombiner(), [updates]))
    return flows


def monitor_beside_top(name, flows):
    """An empty monitor, in a window whose totals, which cap its counts, are those of the flows."""
    monitors = MonitorSet(SketchSettings())
    for other in (monitors.top, monitors.distinct):
        other.add_whole(WholeWindow(flows))
    return monitors[name]


@pytest.mark.parametrize(
    ("count", "hosts"),
    [(1, 1), (3000, 20), (30_000, 10**6), (75_000, 10**6)],
    ids=["one flow", "pairs repeat", "keys are dropped", "too many probes for their sample"],
)
@pytest.mark.parametrize("name", ["spreaders", "probes"])
def test_a_whole_window_reports_and_stores_what_a_stream_does(name, count, hosts):
    flows, scope = mixed_flows(count, hosts), ReportScope(10, False)
    whole, streamed = (monitor_beside_top(name, flows) for _ in range(2))
    whole.add_whole(WholeWindow(flows))
    streamed.update(flows)
    for monitor in (whole, streamed):
        monitor.settle()
        monitor.compact()
    report = whole.report(scope)
    assert report == streamed.report(scope)
    for kind in whole.kinds:
        assert report[name][kind] == [figure._asdict() for figure in whole.widest(kind, 10)]
        assert report["unlisted"][name][kind] == whole.unlisted(kind, 10)
        assert whole.sketch(kind).to_bytes() == streamed.sketch(kind).to_bytes()
    assert whole.report(scope) == report
