"""The decoder's column of fragments, and how it travels with a batch."""

import dataclasses
import pickle
import random
import struct
from ipaddress import ip_address
from itertools import pairwise

import numpy as np
import pytest

from sketchmon.capture.frames import FrameBlock
from sketchmon.config.window import SECOND_NS
from sketchmon.decode.columns import FRAGMENT_SHIFT, Fragment, PacketColumns
from sketchmon.decode.decoder import TUNNELS, Decoder
from sketchmon.flows.updates import FlowUpdates
from tests.agent.wire_frames import ethernet, hexa, ipv4, ipv6, outer, tcp, udp

WHOLE, FIRST, ORPHAN = ((kind, 0, 0) for kind in (Fragment.WHOLE, Fragment.FIRST, Fragment.ORPHAN))
VXLAN = hexa("08000000 00000100")

both_versions = pytest.mark.parametrize("version", [4, 6])


def tied(dst_port=53, src_port=40000):
    return Fragment.LATER, src_port, dst_port


def piece(version, payload, offset, more, number=7, protocol=17, source=1, destination=2):
    """An Ethernet frame with one fragment. The offset is in units of 8 bytes, and the hosts are numbered."""
    if version == 4:
        packet = bytearray(ipv4(payload, protocol, f"192.0.2.{source}", fragment=more << 13 | offset))
        packet[4:6], packet[19] = struct.pack(">H", number), destination
        return ethernet(bytes(packet))
    header = struct.pack(">BxHI", protocol, offset << 3 | more, number)
    packet = bytearray(ipv6(header + payload, 44, f"2001:db8::{source:x}"))
    packet[39] = destination
    return ethernet(bytes(packet), 0x86DD)


def first(version, port=53, payload=None, **datagram):
    return piece(version, payload or udp(bytes(32), port, length=3000), 0, True, **datagram)


def later(version, more=False, **datagram):
    return piece(version, b"\xee" * 40, 5, more, **datagram)


def described(batch):
    """The kind, source port and destination port of each row."""
    column = np.zeros(len(batch), np.uint64) if batch.fragments is None else batch.fragments
    ports = column.astype("<u4").view(">u2").reshape(-1, 2).tolist()
    return [(kind, *pair) for kind, pair in zip((column >> FRAGMENT_SHIFT).tolist(), ports, strict=True)]


def decode(frames, times_ns=0, tunnels=()):
    return Decoder(tunnels).decode(FrameBlock.from_frames(frames, times_ns))


@both_versions
def test_later_fragments_get_the_ports_of_their_first_but_not_in_their_keys(version):
    packets = decode([ethernet(ipv4(tcp())), first(version), later(version), later(version, more=True)])
    assert described(packets) == [WHOLE, FIRST, tied(), tied()]
    assert packets.keys["dst_port"].tolist() == [443, 53, 0, 0]
    assert packets.keys["has_ports"].tolist() == [1, 1, 0, 0]
    assert not packets.statuses.any()
    words = FlowUpdates.of_packets(packets).words
    assert packets.fragments[2] & 0xFFFFFFFF == words[1, 4] & 0xFFFFFFFF


@both_versions
@pytest.mark.parametrize("other", [{"number": 8}, {"protocol": 6}, {"source": 3}, {"destination": 3}])
def test_a_fragment_of_another_datagram_is_an_orphan(version, other):
    assert described(decode([first(version), later(version, **other)])) == [FIRST, ORPHAN]


def test_all_32_bits_of_an_ipv6_identification_count():
    frames = [first(6, number=0x10007), later(6, number=0x20007), later(6, number=0x10007)]
    assert described(decode(frames)) == [FIRST, ORPHAN, tied()]


def test_an_unused_entry_matches_nothing():
    packet = bytearray(ipv6(struct.pack(">BxHI", 0, 8, 0), 44))
    packet[8:40] = ip_address("::").packed * 2
    assert described(decode([ethernet(bytes(packet), 0x86DD)])) == [ORPHAN]


@both_versions
def test_a_fragment_belongs_to_the_latest_first_before_it(version):
    frames = [later(version), first(version), later(version), first(version, 123), later(version)]
    assert described(decode(frames)) == [ORPHAN, FIRST, tied(53), FIRST, tied(123)]


@both_versions
@pytest.mark.parametrize(
    ("protocol", "header", "expected"),
    [(6, tcp(), tied(443)), (132, udp(bytes(8)), tied()), (1, hexa("0800 ffff 0001 0001"), tied(0, 0))]
    + [(protocol, b"\xee" * 8, tied(0, 0)) for protocol in (58, 50, 47)],
)
def test_only_protocols_with_ports_pass_them_on(version, protocol, header, expected):
    frames = [first(version, payload=header, protocol=protocol), later(version, protocol=protocol)]
    assert described(decode(frames)) == [FIRST, expected]


@both_versions
def test_a_first_fragment_too_short_for_ports_leaves_none_from_an_earlier_datagram(version):
    frames = [first(version), first(version, payload=b"\xee\xee"), later(version)]
    assert described(decode(frames)) == [FIRST, FIRST, tied(0, 0)]


def test_ipv6_options_may_lie_between_the_fragment_header_and_the_ports():
    options = hexa("1100 0104 00000000")
    frames = [first(6, payload=options + udp(length=3000), protocol=60), later(6, protocol=60)]
    assert described(decode(frames)) == [FIRST, tied()]


def test_atomic_and_unfragmentable_packets_are_whole():
    atomic, dont_fragment = piece(6, udp(), 0, False), ethernet(ipv4(udp(), 17, fragment=0x4000))
    assert decode([atomic, dont_fragment]).fragments is None
    assert described(decode([atomic, later(6)])) == [WHOLE, ORPHAN]


@both_versions
def test_a_first_fragment_is_remembered_for_30_seconds_of_packet_time(version):
    times_ns = 100 * SECOND_NS + np.array([0, -1000, 30 * SECOND_NS, 30 * SECOND_NS + 1, -31 * SECOND_NS])
    frames = [first(version)] + [later(version)] * 4
    assert described(decode(frames, times_ns)) == [FIRST, tied(), tied(), ORPHAN, ORPHAN]


@both_versions
@pytest.mark.parametrize(
    "wrap",
    [
        lambda frame: outer(udp(VXLAN + frame, 4789), 17),
        lambda frame: outer(hexa("0000") + frame[12:], 47),
        lambda frame: outer(frame[14:], 41 if frame[14] >> 4 == 6 else 4),
    ],
    ids=["vxlan", "gre", "ipip"],
)
def test_fragments_inside_a_tunnel_count_once_it_is_opened(version, wrap):
    frames = [wrap(first(version)), wrap(later(version)), wrap(later(version, number=8))]
    assert described(decode(frames, tunnels=TUNNELS)) == [FIRST, tied(), ORPHAN]
    assert decode(frames).fragments is None


@both_versions
def test_a_later_fragment_of_a_tunnel_packet_gets_the_outer_ports_to_go_with_its_outer_addresses(version):
    vxlan = first(version, payload=udp(VXLAN + ethernet(ipv4(tcp(), length=1500)), 4789, length=1530))
    gre = first(version, payload=hexa("0000 0800") + ipv4(tcp(), length=1500), protocol=47)
    packets = decode([vxlan, later(version), gre, later(version, protocol=47)], tunnels=TUNNELS)
    assert described(packets) == [FIRST, tied(4789), FIRST, tied(0, 0)]
    assert packets.keys["dst_port"].tolist() == [443, 0, 443, 0]


def test_a_tunnel_packet_and_the_packet_inside_may_both_be_fragments():
    def in_first_of_tunnel(frame, number):
        return first(4, payload=udp(VXLAN + frame, 4789, length=3000), number=number)

    frames = [in_first_of_tunnel(first(6), 1), later(4, number=1), in_first_of_tunnel(later(6), 2), later(4, number=2)]
    assert described(decode(frames, tunnels=TUNNELS)) == [FIRST, tied(4789), tied(53), tied(4789)]


@both_versions
def test_a_flood_of_first_fragments_evicts_old_datagrams_and_never_mixes_them_up(version):
    numbers = range(1, 40_001)
    frames = [first(version, number, number=number) for number in numbers]
    frames += [later(version, number=number) for number in numbers]
    rows = described(decode(frames))[len(numbers) :]
    assert all(row in (ORPHAN, tied(number)) for number, row in zip(numbers, rows, strict=True))
    assert 8000 < len(rows) - rows.count(ORPHAN) <= 8192
    assert ORPHAN not in rows[-100:]


def test_repeats_of_one_first_fragment_evict_no_more_than_it_did():
    numbers = range(500)
    frames = [first(4, number=number) for number in numbers]
    frames += [first(4, number=number, source=9) for number in range(100) for _ in range(8)]
    assert described(decode(frames + [later(4, number=number) for number in numbers]))[-500:] == [tied()] * 500


@pytest.mark.parametrize("batch_size", [1, 7, 64, 1000, 4096])
def test_the_column_matches_a_dictionary_however_the_stream_is_cut(batch_size):
    rng = random.Random(batch_size)
    frames, expected, ports = [], [], {}
    for _ in range(1000):
        version, number, port = rng.choice([4, 6]), rng.randrange(100), rng.randrange(65536)
        kind = rng.choice(["whole", "whole", "first", "later"])
        if kind == "whole":
            frames.append(ethernet(ipv4(tcp())))
            expected.append(WHOLE)
        elif kind == "first":
            ports[version, number] = port
            frames.append(first(version, port, number=number))
            expected.append(FIRST)
        else:
            frames.append(later(version, number=number))
            expected.append(tied(ports[version, number]) if (version, number) in ports else ORPHAN)
    cuts = [0, *sorted(rng.sample(range(1, 1000), 40)), 1000]
    blocks = [
        dataclasses.replace(FrameBlock.from_frames(frames[start:end]), flush=rng.random() < 0.2)
        for start, end in pairwise(cuts)
    ]
    rows = []
    for batch in Decoder(batch_size=batch_size).batches(blocks):
        assert (batch.fragments is None) == (set(described(batch)) == {WHOLE})
        rows += described(batch)
    assert rows == expected
    decoder = Decoder()
    assert described(PacketColumns.join([decoder.decode(block) for block in blocks])) == expected


@pytest.mark.parametrize("convert", [lambda packets: packets, FlowUpdates.of_packets], ids=["packets", "updates"])
def test_the_column_travels_with_its_rows(convert):
    whole = ethernet(ipv4(tcp()))
    batch, plain = convert(decode([whole, first(4), later(4), later(6)])), convert(decode([whole]))
    rows = [WHOLE, FIRST, tied(), ORPHAN]
    assert described(batch[1:3]) == rows[1:3]
    assert described(batch[::-2]) == rows[::-2]
    assert described(batch[np.array([2, 0])]) == [tied(), WHOLE]
    assert described(batch[np.array([False, True, False, True])]) == [FIRST, ORPHAN]
    assert described(batch.join([plain, batch, plain])) == [WHOLE, *rows, WHOLE]
    assert described(pickle.loads(pickle.dumps(batch))) == rows
    assert batch[:1].fragments is None
    assert batch.join([plain, plain]).fragments is None


def test_the_column_survives_replacing_another_and_sorting():
    updates = FlowUpdates.of_packets(decode([first(4), later(4)]))
    backwards = dataclasses.replace(updates, times_ns=np.array([2, 1]))
    assert described(backwards.in_time_order()) == [tied(), FIRST]
