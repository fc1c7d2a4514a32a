"""Malformed datagrams, forged senders, and the caps on what is remembered."""

import io
import struct

import pytest

from sketchmon import Agent, Config, Replay
from sketchmon.flow_exports import columns
from sketchmon.flow_exports.reader import MAX_NAMED_SENDERS
from sketchmon.flow_exports.tallies import Tally
from sketchmon.metrics.export_metrics import MAX_LISTED_EXPORTERS, ExportMetrics
from tests.agent.export_reading import Reading, read
from tests.flow_exports import (
    BYTES,
    DST,
    FLOW,
    FLOWS,
    INPUT,
    INTERVAL,
    PACKETS,
    ROUTER,
    SAMPLED_FRAME,
    SRC,
    VARIABLE,
    Element,
    Layout,
    Sent,
    capture_of,
    flow_sample,
    flow_set,
    message,
    netflow5,
    raw_header,
    sflow,
    v5_record,
)

WHOLE = {
    "sflow": sflow(*[flow_sample(raw_header(SAMPLED_FRAME))] * 2),
    "v5": netflow5(v5_record(), v5_record()),
    "v9": message(9, FLOWS.data(FLOW, FLOW)),
    "ipfix": message(10, FLOWS.data(FLOW, FLOW)),
}
TEMPLATES = message(9, FLOWS), message(10, FLOWS)


def forged(number):
    return f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}"


def wide(template_id, fields=500):
    return Layout(template_id, *[Element(PACKETS, 1)] * fields)


@pytest.mark.parametrize("protocol", WHOLE)
def test_a_datagram_that_is_cut_anywhere_costs_only_itself(protocol):
    whole = WHOLE[protocol]
    reading = read(*TEMPLATES, *(part for end in range(len(whole)) for part in (whole[:end], whole)))
    assert reading.packets == [1, 1] * len(whole)
    assert reading.faults == [(ROUTER, Tally.NOT_AN_EXPORT), (ROUTER, Tally.MALFORMED)]


def test_a_malformed_datagram_redefines_no_template():
    redefinition = message(9, Layout(256, SRC, DST, BYTES, PACKETS), struct.pack(">HH", 256, 2))
    reading = read(message(9, FLOWS), redefinition, message(9, FLOWS.data(FLOW)))
    assert (reading.packets, reading.discarded) == ([1], {"malformed": 1})


def test_a_field_that_overruns_its_set_takes_the_datagrams_rows_with_it():
    names = Layout(257, PACKETS, Element(82, VARIABLE))
    overrun = flow_set(257, bytes([0, 0, 0, 1, 200, 0, 0, 0]))
    reading = read(message(10, FLOWS, names), message(10, FLOWS.data(FLOW), overrun), message(10, FLOWS.data(FLOW)))
    assert (reading.packets, reading.discarded) == ([1], {"malformed": 1})


def test_records_of_no_length_are_not_read_for_ever():
    assert read(message(9, Layout(256, Element(PACKETS, 0)), flow_set(256, bytes(8)))).rows == []


def test_only_allowed_senders_count_whatever_agent_they_name():
    senders = ROUTER, "192.0.2.200", "2001:db8::1", "2001:db9::1"
    reading = read(
        *(Sent(WHOLE["sflow"], sender=each) for each in senders * 2), allow=["192.0.2.0/25", "2001:db8::/32"]
    )
    assert (len(reading.rows), reading.discarded) == (8, {"not_allowed": 4})
    assert reading.faults == [("192.0.2.200", Tally.NOT_ALLOWED), ("2001:db9::1", Tally.NOT_ALLOWED)]
    assert read(WHOLE["v5"], allow=["::/0"]).rows == []


def test_a_template_has_at_most_512_fields():
    assert read(message(9, wide(256, 512), flow_set(256, b"\1" * 512))).packets == [1]
    reading = read(message(9, FLOWS, wide(256, 513), FLOWS.data(FLOW)))
    assert (reading.rows, reading.discarded) == ([], {"too_many_fields": 1, "no_template": 1})


def test_forged_senders_evict_nobody_and_make_room_once_they_are_silent():
    reading = Reading(message(9, FLOWS), max_exporters=8)
    reading.take(Sent(message(9, FLOWS.data(FLOW)), 60))
    for at_s in (61, 200, 400):
        reading.take(*(Sent(message(9, FLOWS), at_s, forged(at_s * 1000 + number)) for number in range(500)))
    assert reading.discarded == {"too_many_exporters": 3 * 493}
    assert len(reading.faults) <= MAX_NAMED_SENDERS
    reading.take(Sent(message(9, FLOWS.data(FLOW)), 600), Sent(netflow5(v5_record()), 600, "192.0.2.2"))
    assert [row.point for row in reading.rows] == [ROUTER, ROUTER, "192.0.2.2%1"]


def test_an_exporter_has_room_for_so_many_templates_and_keeps_those_in_use():
    flood = [message(9, *map(wide, range(first, first + 30))) for first in range(1000, 1300, 30)]
    reading = Reading(message(9, FLOWS), *flood)
    assert 50 < reading.discarded["too_many_templates"] < 100
    reading.take(*(Sent(message(9, FLOWS.data(FLOW)), at_s) for at_s in (1, 1800, 3590, 3700)))
    refused = reading.discarded
    assert reading.take(Sent(message(9, wide(2000), flow_set(2000, b"\1" * 500)), 3700)).packets == [1] * 5
    assert reading.discarded == refused


def test_an_exporters_silence_does_not_age_its_templates():
    assert read(message(9, FLOWS), Sent(message(9, FLOWS.data(FLOW)), 7200)).packets == [1]


def test_forged_senders_leave_a_steady_exporter_room_for_templates_and_waiting_data():
    reading = Reading(message(9), Sent(message(9), 60))
    templates = [message(9, *map(wide, range(first, first + 30))) for first in range(1000, 1210, 30)]
    orphans = [message(9, flow_set(5000, bytes(60_000)))] * 10
    for number in range(20):
        reading.take(*(Sent(datagram, 61, forged(number)) for datagram in templates + orphans))
    assert reading.discarded.keys() == {"too_many_templates", "no_template"}
    assert reading.reader.parser.waiting_bytes <= 4 << 20
    refused = reading.discarded
    early = Sent(message(9, flow_set(1029, b"\1" * 500 * 120)), 62)
    newcomer = Sent(message(9, FLOWS, FLOWS.data(FLOW)), 63, "192.0.2.2")
    reading.take(early, Sent(templates[0], 62), newcomer)
    assert (len(reading.rows), reading.discarded) == (121, refused)


def test_interfaces_beyond_the_cap_count_for_their_exporter():
    layout = Layout(256, PACKETS, INPUT)
    datagrams = [message(9, layout, layout.data(*((1, first + at) for at in range(5000)))) for first in (1, 5001)]
    reading = read(*datagrams, batch_size=4096)
    assert len(reading.rows) == 10_000
    assert sum(row.point == ROUTER for row in reading.rows) == reading.discarded["too_many_interfaces"] < 3000


def test_points_stay_right_when_they_are_numbered_anew(monkeypatch):
    monkeypatch.setattr(columns, "MAX_PLACES", 5)
    ports = [*range(1, 20), *range(1, 20)]
    reading = read(*(netflow5(v5_record(input=port)) for port in ports), batch_size=2)
    assert [row.point for row in reading.rows] == [f"{ROUTER}%{port}" for port in ports]
    assert reading.reader.parser.place_edition > 2


def test_forged_counters_cannot_overflow_a_window():
    huge = Layout(256, SRC, DST, Element(PACKETS, 8), Element(BYTES, 8), INTERVAL)
    records = [
        ("10.0.0.1", "10.0.0.2", count, count, rate) for count in (2**64 - 1, 2**47, 2**31) for rate in (2**32 - 1, 1)
    ]
    capture = capture_of(
        *[message(10, huge, huge.data(*records * 300))] * 30, Sent(netflow5(v5_record()), 1, "192.0.2.2")
    )
    replay = Replay(io.BytesIO(capture), flow_exports=True)
    with Agent(Config()) as agent:
        [window] = agent.replay(replay)
    assert 2**47 < window.report()["bytes"] <= 2**48 + 100
    assert replay.export_warnings == [f"{ROUTER} reported more traffic than any router carries, which was not counted"]


def test_the_metrics_list_the_busiest_exporters():
    reading = Reading(*(Sent(message(9), sender=forged(number)) for number in range(1500)))
    reading.take(*[netflow5(v5_record(), sampling=64)] * 2)
    samples = list(ExportMetrics(reading.reader).samples())
    assert len({sample.labels["exporter"] for sample in samples if "exporter" in sample.labels}) == MAX_LISTED_EXPORTERS
    rates = [sample[1:] for sample in samples if sample.metric.name == "sketchmon_exporter_sampling_rate"]
    assert rates == [({"exporter": ROUTER}, 64)]


@pytest.mark.parametrize("version", [9, 10])
def test_empty_and_unread_fields_around_a_variable_one_do_not_move_the_others(version):
    empty, unread = [Element(400, 0)] * 250, [Element(401, 3), Element(402, 5)]
    layout = Layout(256, *empty, *unread, PACKETS, Element(403, VARIABLE), *unread, *empty, BYTES, *unread)
    head, tail = bytes(8) + (7).to_bytes(4), bytes(8) + (900).to_bytes(4) + bytes(8)
    reading = read(message(version, layout, flow_set(256, head + b"\2ab" + tail + head + b"\0" + tail)))
    assert [(row.packets, row.bytes) for row in reading.rows] == [(7, 900)] * 2


def test_an_exporter_with_too_many_interfaces_takes_new_ones_after_an_hour():
    layout = Layout(256, PACKETS, INPUT)
    crowd = [message(9, layout, layout.data(*((1, first + at) for at in range(4096)))) for first in (1, 4097)]
    newcomer = message(9, layout, layout.data((1, 1), (1, 70_000)))
    reading = read(*crowd, Sent(newcomer, 1800), Sent(newcomer, 3601), batch_size=4096)
    assert [row.point for row in reading.rows[-4:]] == [f"{ROUTER}%1", ROUTER, f"{ROUTER}%1", f"{ROUTER}%70000"]
