"""Filters: replay is held against tcpdump, and live capture against replay."""

import dataclasses
import io
import struct
import subprocess

import numpy as np
import pytest

from sketchmon.capture.filter import FrameFilter, check_filter
from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import open_sources
from sketchmon.capture.stream import CaptureStream
from sketchmon.config import Config
from sketchmon.config import filters as binding
from sketchmon.config.capture import CaptureSettings
from sketchmon.errors import ConfigError
from tests.agent.capture_files import START, Record, pcap_header, pcap_record
from tests.agent.live_reading import capturing, frames_of, read
from tests.agent.wire_frames import LINKS, TUNNELLED, V4, V6, ethernet, ipv4, ipv6, udp
from tests.network import INTERFACE, host_pair
from tests.tools import libpcap, tool

MANY_PORTS = " or ".join(f"port {port}" for port in range(40, 90))  # longer than a branch can reach
IN_THE_KERNEL = [
    "tcp",
    "not tcp",
    "vlan",
    "vlan 7",
    "vlan 0",
    "vlan and tcp",
    "tcp or (vlan and tcp)",
    "vlan 5 and vlan 9 and ip6",
    "udp port 53 or (vlan and udp port 53)",
    "vlan and tcp[tcpflags] & tcp-rst != 0 and src host 192.0.2.1",
    "ip6 and dst net 2001:db8::/32",
    "len = 58",
    "ether[12] = 0x88 or ether[13] = 0",
    "ether[14] & 0xe0 = 0xa0 and ether[15] = 5",
    "ether src 02:00:00:00:00:01 and vlan and udp[600] = 0",  # beyond the snap length
    f"vlan and ({MANY_PORTS})",
]
IN_THE_PROCESS = ["ether[12:4] = 0x81000007", "ether[len - 47] = 0 and less 60", "ip6 protochain 6"]


@pytest.fixture(autouse=True)
def _libpcap():
    libpcap()


@pytest.fixture(scope="module")
def hosts():
    with host_pair() as (sender, receiver):
        yield sender, receiver, receiver.add_tun()


def traffic(sender, receiver):
    kinds = [
        {"protocol": protocol, "port": port, "payload": bytes(size), "version": version}
        for protocol, port, size in (("tcp", 80, 0), ("udp", 53, 4), ("udp", 9, 700))
        for version in (4, 6)
    ]
    taggings = (), (7,), (8,), (0,), ((0x88A8, 0xA005), 9)
    frames = [sender.frame(receiver, tags=tags, **kind) for kind in kinds for tags in taggings]
    return frames, [sender.packet(receiver, **kind) for kind in kinds]


def selected(expression, frames, link_types=1):
    return frames_of(FrameFilter(expression).apply(FrameBlock.from_frames(frames, link_types=link_types)))


def tcpdump_selects(expression, frames, link_type=1, order="<"):
    """None if tcpdump refuses the expression."""
    records = (pcap_record(Record(START, frame, len(frame)), order) for frame in frames)
    capture = pcap_header(order, link_field=link_type) + b"".join(records)
    done = subprocess.run([tool("tcpdump"), "-nr", "-", "-w", "-", expression], input=capture, capture_output=True)
    if done.returncode:
        return None
    return [frame for block in CaptureStream(io.BytesIO(done.stdout)) for frame in frames_of(block)]


@pytest.mark.parametrize("expression", IN_THE_KERNEL + IN_THE_PROCESS, ids=lambda text: text[:40])
def test_live_equals_replay_equals_tcpdump(hosts, expression, caplog):
    sender, receiver, tun = hosts
    frames, packets = traffic(sender, receiver)
    expected = tcpdump_selects(expression, frames)
    assert 0 < len(expected) < len(frames)
    expected += tcpdump_selects(expression, packets, 101) or []
    assert selected(expression, frames + packets, [1] * len(frames) + [101] * len(packets)) == expected

    with capturing(receiver, "any", filter=expression) as sources:
        sender.send_frames(frames)
        for packet in packets:
            tun.write(packet)
        block = read(sources, len(expected))
    live = sorted(zip((frame[:200] for frame in frames_of(block)), block.original_lengths.tolist(), strict=True))
    assert live == sorted((frame[:200], len(frame)) for frame in expected)
    assert ("the kernel cannot run the filter" in caplog.text) == (expression in IN_THE_PROCESS)


@pytest.mark.parametrize(("backend", "workers"), [("af_packet", 2), ("scapy", 1)])
@pytest.mark.parametrize("expression", ["tcp", "vlan 7", "vlan and tcp"])
def test_tags_are_seen_in_both_directions(hosts, backend, workers, expression):
    """The kernel strips the tags of frames that arrive, but not of those that are sent."""
    sender, receiver, _ = hosts
    arriving, leaving = traffic(sender, receiver)[0], traffic(receiver, sender)[0]
    expected = selected(expression, arriving + leaving)
    with capturing(receiver, INTERFACE, filter=expression, backend=backend, workers=workers, snaplen=999) as sources:
        sender.send_frames(arriving)
        receiver.send_frames(leaving)
        assert sorted(frames_of(read(sources, len(expected)))) == sorted(expected)


def test_the_kernel_knows_the_direction(hosts):
    sender, receiver, _ = hosts
    with capturing(receiver, INTERFACE, filter="inbound") as sources:
        receiver.send_frames([receiver.frame(sender)])
        sender.send_frames(sent := [sender.frame(receiver), sender.frame(receiver, tags=[7])])
        assert frames_of(read(sources, 2)) == sent


def test_a_filter_too_long_for_the_kernel_still_works(hosts, caplog):
    sender, receiver, _ = hosts
    expression = "tcp or " + " or ".join(f"ip[{offset}:4] = {offset + 1}" for offset in range(700))
    frames = [sender.frame(receiver, protocol, payload=bytes(800)) for protocol in ("udp", "tcp")]
    with capturing(receiver, INTERFACE, filter=expression, snaplen=999) as sources:
        sender.send_frames(frames)
        assert frames_of(read(sources, 1)) == frames[1:]
    assert "the kernel cannot run the filter" in caplog.text


def test_an_interface_that_the_filter_cannot_suit_is_reported(hosts, caplog):
    with capturing(hosts[1], "tun0", filter="vlan 7"):
        assert "tun0: the filter leaves out every frame: no VLAN support" in caplog.text


@pytest.mark.parametrize("expression", ["tcp port 443", "ip6", "not ip", "vlan 5"])
def test_other_link_types_against_tcpdump(expression):
    samples = [*LINKS.values(), *((1, frame) for _, frame in TUNNELLED.values())]
    matched = 0
    for link_type in (0, 1, 9, 101, 105, 108, 113, 127, 229, 276):
        frames = [frame for link, frame in samples if link == link_type and (link != 0 or frame[0])]
        frames += [frame[:30] for frame in frames]
        expected = tcpdump_selects(expression, frames, link_type) or []
        assert selected(expression, frames, link_type) == expected, link_type
        matched += len(expected)
    assert matched


@pytest.mark.parametrize("order", "<>")
def test_null_headers_of_either_byte_order(order):
    frames = [struct.pack(f"{order}I", family) + packet for family, packet in ((2, V4), (30, V6), (2, ipv4(udp(), 17)))]
    assert selected("tcp", frames, 0) == tcpdump_selects("tcp", frames, 0, order) == frames[:2]


def test_frames_that_the_expression_cannot_suit_are_counted(caplog):
    tagged = LINKS["vlan"][1]
    frame_filter = FrameFilter("vlan")
    block = FrameBlock.from_frames([V4, tagged, V6, V4], link_types=[101, 1, 101, 60000], flush=True)
    for _ in range(2):
        kept = frame_filter.apply(block)
        assert (frames_of(kept), kept.flush) == ([tagged], True)
    assert (set(frame_filter.inapplicable), frame_filter.inapplicable_frames) == ({101, 60000}, 6)
    assert caplog.text.count("link type 101: no VLAN support") == 1

    never = FrameFilter("arp")  # has a meaning for raw IP: none of it is ARP
    assert (len(never.apply(block[:1])), len(never.apply(block[:0])), never.inapplicable) == (0, 0, {})


@pytest.mark.timeout(20, method="thread")
def test_protochain_follows_64_headers_and_then_lets_the_frame_through():
    def chain(headers, protocol):
        options = bytes([60, *bytes(7)]) * (headers - 1) + bytes([protocol, *bytes(7)])
        return ethernet(ipv6(options + udp(), 60), 0x86DD)

    endless = ethernet(ipv6(bytes([51, 10, *bytes(6), 51, 10, *bytes(90)]), 51), 0x86DD)
    frames = [chain(64, 17), chain(64, 6), chain(65, 17), endless]
    assert selected("ip6 protochain 6", frames) == frames[1:]


def test_a_frame_outside_its_buffer_is_refused():
    block = dataclasses.replace(FrameBlock.from_frames([ethernet(V4)]), offsets=np.array([1]))
    with pytest.raises(ValueError, match="outside"):
        FrameFilter("tcp").apply(block)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("tcp and", "not valid: syntax error"),
        ("port 99999", "illegal port"),
        ("net 192.0.2.1/24", "non-network bits"),
        ("tcp and udp", "rejects all packets"),
        ("tcp\0 or udp", r"character '\\x00'"),
        ("tcp or " * 10000 + "udp", "at most 65536 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_wrong_expressions(expression, message):
    with pytest.raises(ConfigError, match=message):
        FrameFilter(expression)
    with pytest.raises(ConfigError, match=f"filter: .*{message}"):
        open_sources(CaptureSettings(interfaces=("absent0",), filter=expression))


def test_a_wrong_expression_is_placed_in_its_file():
    with pytest.raises(ConfigError, match=r"2: capture\.filter: .*syntax error"):
        Config.from_yaml("capture:\n  filter: tcp port")


@pytest.mark.parametrize(
    "expression",
    [
        "host localhost",
        "tcp and not src localhost",
        "host 192.0.2.1 or localhost",
        "dst (192.0.2.1 or localhost)",
        "host 192.0.2.1 and (port 80) or localhost",
        "gateway localhost",
        "ra localhost",
        "tcp or ta localhost",
        "wlan addr1 localhost",
        "address4 localhost",
    ],
)
def test_host_names_are_refused(expression):
    with pytest.raises(ConfigError, match='the name "localhost", and names are not looked up'):
        check_filter(expression)


@pytest.mark.parametrize("word", ["https-", "https_", "https:1"])
def test_a_host_name_before_a_syntax_error_is_not_looked_up(word, monkeypatch):
    compiled, compile_packed = [], binding.compile_packed

    def without_the_resolver(expression, *arguments, **options):
        assert not expression.startswith("host")
        compiled.append(expression)
        return compile_packed(expression, *arguments, **options)

    monkeypatch.setattr(binding, "compile_packed", without_the_resolver)
    with pytest.raises(ConfigError, match="names are not looked up"):
        check_filter(f"host {word}")
    assert compiled


@pytest.mark.parametrize(
    "expression",
    [
        "",
        "src host 192.0.2.1 and dst portrange 1-1024",
        "host 2001:db8::1 or tcp[tcpflags] & (tcp-syn|tcp-ack) = tcp-syn",
        "net 10.1 or 192.0.2.0 mask 255.255.255.0 and ip[2:2] > 0x100",
        "ether src ab:cd:ef:ab:cd:ef and ether proto \\ip",
        "src or dst 192.0.2.1 and not ip multicast",
        "wlan src 02:00:00:00:00:01 and type mgt subtype beacon",
    ],
)
def test_other_words_are_not_taken_for_host_names(expression):
    assert FrameFilter(expression).expression == expression


def test_a_missing_libpcap_names_the_cure(monkeypatch):
    monkeypatch.setattr(binding, "_LIBRARY_NAMES", ("libpcap-absent.so",))
    binding._library.cache_clear()
    with pytest.raises(ConfigError, match="apt install libpcap"):
        check_filter("tcp")
