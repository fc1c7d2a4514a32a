"""The short cuts that are taken when records or interfaces are many give the same answers."""

from dataclasses import replace

import numpy as np
import pytest

from sketchmon import Config
from sketchmon.capture.points import Point, Points
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.playout import MAX_ROWS, Playout
from sketchmon.flows.records import RecordKind, plain_packets
from sketchmon.flows.site import Site
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing.window_points import ChosenPoints, WindowPoints

SECOND_NS = 10**9


def records_of(packets, second):
    """Each lasts two seconds."""
    count, records = len(packets), plain_packets(len(packets))
    records["duration_ns"], records["kind"] = 2 * SECOND_NS, RecordKind.FLOW
    columns = np.zeros(count, FLOW_KEY), packets, 100 * packets, np.full(count, second * SECOND_NS)
    return FlowUpdates(*columns, np.zeros(count, np.uint8), records=records)


def test_a_crowd_of_records_is_played_without_bias_and_a_calm_after_it_exactly():
    playout, site = Playout(), Site.of(Config())
    crowd = np.append(np.tile([2, 20], 50_000), 2 * 10**6)
    played = []
    for second in range(14):
        playout.add(records_of(crowd if second < 5 else np.full(10, 2), second), site, keeps_rows=True)
        played.append(playout.rows_of(second))
    for rows in played[1:5]:
        assert len(rows) <= MAX_ROWS
        is_heavy = rows.packets >= 10**6
        assert rows.packets[is_heavy].tolist() == [10**6] * 2
        assert rows.packets[~is_heavy].sum() == pytest.approx(crowd[:-1].sum(), rel=0.03)
    assert played[-1].packets.tolist() == [1] * 20


def test_a_point_has_one_number_whether_it_comes_in_a_long_table_or_a_short_one():
    long = [Point(str(number), "192.0.2.1") for number in range(5000)]
    points = WindowPoints()
    for table, places in ((long[7:9], [0, 1]), (long, [8, 9, 10]), (long[:], [10, 11]), (long[11:13], [0, 1])):
        numbers = points.numbers_of(Points(table, np.array(places, np.uint32)))
        assert [points.table[number] for number in numbers] == [table[place] for place in places]
    assert list(points.table) == long[7:13]


def test_a_rows_point_comes_back_out_of_its_key_and_leaves_the_key_as_it_was():
    table = [Point(str(number), "192.0.2.1") for number in range(5000)]
    places = np.random.default_rng(1).integers(0, len(table), 300, np.uint32)
    updates = replace(records_of(np.ones(len(places), np.int64), 0), points=Points(table, places))
    updates.keys["ttl"] = places % 251
    points = WindowPoints()
    packed = points.packed(updates)
    assert len(set(packed.keys.tolist())) == len(set(places.tolist()))
    back = points.unpacked(packed)
    assert back.keys.tobytes() == updates.keys.tobytes()
    assert [back.points.table[number] for number in back.points.numbers] == [table[place] for place in places]
    with pytest.raises(IndexError, match="outside its table"):
        points.numbers_of(Points(table, np.array([len(table)], np.uint32)))


def test_a_windows_points_can_be_read_while_more_are_being_added():
    """A replay's other threads read the table, and may do so at any moment."""
    source, table, seen = [Point("1"), Point("2"), Point("3")], ChosenPoints(), []

    class WatchedPlaces(list):
        def __iter__(self):
            seen.append(table[0:])
            return super().__iter__()

    table.extend(source, [2])
    table.extend(source, WatchedPlaces([0, 1]))
    assert (seen, table[0:], table[-1]) == ([source[2:]], [source[2], *source[:2]], source[1])
