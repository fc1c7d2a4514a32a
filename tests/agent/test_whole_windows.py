"""A window with few enough flows is summed exactly, and reaches the monitors whole."""

import numpy as np
import pytest

from sketchmon.flows.dimensions import DST_IP, DST_PORT, FLOW, PAIR, SERVICE, SRC_IP, SRC_PORT, Dimension
from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.top import TopMonitor
from sketchmon.summing.flow_sums import FLOW_ROWS, FlowCombiner
from sketchmon.summing.whole_window import NO_GROUP, WholeWindow
from tests.agent.test_summing import monitors_of, through, updates_of

DIMENSIONS = [SRC_IP, DST_IP, SRC_PORT, DST_PORT, PAIR, SERVICE, FLOW, Dimension("lan", ["src_ip/24", "vlan"])]


def rows_of(keys, packets, octets):
    return list(zip(map(bytes, keys), packets.tolist(), octets.tolist(), strict=True))


def summed(rows):
    """Each key once, in the order of arrival."""
    sums = {}
    for key, packets, octets in rows:
        before = sums.get(key, (0, 0))
        sums[key] = before[0] + packets, before[1] + octets
    return [(key, *weights) for key, weights in sums.items()]


def few_hosts(count):
    """Flows that share addresses and ports in every way, and some without ports that look like those of port 0."""
    random = np.random.default_rng(count)
    source, destination, source_port, port, ttl = random.integers(0, [[60], [40], [3], [3], [2]], (5, count))
    updates = updates_from_columns(source, destination, 1, 60 + ttl, 0, protocol=6, src_port=source_port, dst_port=port)
    updates.keys["ttl"] = ttl
    updates.keys["has_ports"] = (source_port > 0) | (port > 0) | (source % 2 == 0)
    return updates


@pytest.mark.parametrize("batch_size", [1, 127, 50_000])
def test_the_table_has_each_flow_once_in_the_order_of_arrival(batch_size):
    updates, combiner = updates_of(3, min(600 * batch_size, 120_000), 1.1), FlowCombiner()
    list(combiner.add(updates_of(4, 3000, 1.01)))  # of a window that was abandoned
    combiner.begin()
    batches = (updates[start : start + batch_size] for start in range(0, len(updates), batch_size))
    (flows,) = through(combiner, batches)
    expected = summed(rows_of(updates.words, updates.packets, updates.bytes))
    assert rows_of(flows.words, flows.packets, flows.bytes) == expected


@pytest.mark.parametrize("updates", [few_hosts(1), few_hosts(900), few_hosts(9000), updates_of(1, 9000, 1.05)], ids=len)
def test_each_dimension_has_the_sums_and_numbers_that_a_dictionary_gives(updates):
    (flows,) = (FlowUpdates.join([each]) for each in through(FlowCombiner(), [updates]))
    whole = WholeWindow(flows)
    for dimension in reversed(DIMENSIONS):
        (keys, packets, octets), numbers, firsts = whole.groups(dimension)
        members = updates.project(dimension)
        expected = summed(rows_of(members.keys.words, members.packets.values, members.bytes.values))
        assert rows_of(keys.words, packets.values, octets.values) == expected
        inside = flows.members(dimension) if flows.members(dimension) is not None else np.ones(len(flows), bool)
        assert (numbers[~inside] == NO_GROUP).all()
        assert np.array_equal(keys.words[numbers[inside]], flows.keys_of(dimension).words[inside])
        assert firsts.tolist() == np.flatnonzero(inside)[np.unique(numbers[inside], return_index=True)[1]].tolist()


@pytest.mark.parametrize(("flows", "is_whole"), [(FLOW_ROWS - 1, True), (FLOW_ROWS, False)])
def test_a_window_is_whole_until_its_flows_fill_the_table(monkeypatch, flows, is_whole):
    given, add_whole = [], TopMonitor.add_whole
    monkeypatch.setattr(TopMonitor, "add_whole", lambda top, whole: given.append(add_whole(top, whole)))
    monitors = monitors_of([updates_from_columns(np.arange(flows), 1, 2, 100, 0)])
    assert len(given) == is_whole
    assert [figure.value for figure in monitors.top.top("dst_ip", "packets", 2)] == [2 * flows]


def test_whether_a_window_is_whole_does_not_depend_on_the_weight_of_the_one_before():
    combiner = FlowCombiner()
    filling = updates_from_columns(np.arange(FLOW_ROWS), 1, 1, 2**61 // FLOW_ROWS, 0)
    assert [len(flows) for flows in through(combiner, [filling])] == [FLOW_ROWS]
    combiner.begin()
    assert list(combiner.add(updates_from_columns(1, 2, 1, 3 << 60, 0))) == []
    assert combiner.is_whole
