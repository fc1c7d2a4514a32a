"""Capture between two network namespaces, with both backends."""

import ctypes.util
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.live import InterfaceStatus
from sketchmon.capture.live.ring_source import BLOCKS_IN_A_READ
from sketchmon.capture.stream import CaptureStream
from sketchmon.config import Config
from sketchmon.decode.decoder import Decoder
from sketchmon.errors import CaptureError, ConfigError
from tests.agent.live_reading import PATIENCE_S, capturing, frames_of, read, read_each, wait_for_status
from tests.network import INTERFACE, connect, host_pair
from tests.tools import tool

both_backends = pytest.mark.parametrize("backend", ["af_packet", "scapy"])
every_way = pytest.mark.parametrize(("backend", "workers"), [("af_packet", 1), ("af_packet", 3), ("scapy", 1)])


@pytest.fixture(scope="module")
def hosts():
    with host_pair() as pair:
        yield pair


@pytest.fixture
def own_hosts():
    """For tests that change the devices, or leave a connection open."""
    with host_pair() as pair:
        yield pair


def mixed_frames(sender, receiver):
    return [
        sender.frame(receiver, protocol, payload=bytes(size), version=version, tags=tags)
        for protocol, size in (("udp", 18), ("tcp", 1000))
        for version in (4, 6)
        for tags in ((), (7,), (0,), ((0x88A8, 0xA005), 9))
    ]


def flows(sender, receiver, count):
    return [sender.frame(receiver, source_port=1000 + number) for number in range(count)]


@both_backends
@pytest.mark.parametrize("interface", [INTERFACE, "any"])
def test_frames_arrive_as_they_were_on_the_wire(hosts, backend, interface):
    sender, receiver = hosts
    sent = mixed_frames(sender, receiver)
    with capturing(receiver, interface, backend=backend, snaplen=2000) as sources:
        before = time.time_ns()
        sender.send_frames(sent)
        block = read(sources, len(sent))
        assert sources[0].statistics().interfaces == {interface: InterfaceStatus(True, 0)}
    assert frames_of(block) == sent
    assert block.original_lengths.tolist() == [len(frame) for frame in sent]
    assert set(block.link_types) == {1}
    assert before - 1000 <= block.times_ns.min() <= block.times_ns.max() <= time.time_ns()


def test_the_hosts_say_nothing_unasked():
    with host_pair(connected=False) as (sender, receiver), capturing(receiver, "any") as sources:
        connect(sender, receiver)
        receiver.add_tun()
        assert not list(sources[0].read(0.5))


@both_backends
def test_snaplen_cuts_the_bytes_but_not_the_length(hosts, backend):
    sender, receiver = hosts
    frame = sender.frame(receiver, payload=bytes(1000))
    with capturing(receiver, INTERFACE, backend=backend, snaplen=100) as sources:
        sender.send_frames([frame])
        block = read(sources, 1)
    assert (frames_of(block), block.original_lengths.tolist()) == ([frame[:100]], [len(frame)])


@pytest.mark.parametrize("interface", [INTERFACE, "tun0"])
def test_live_equals_replay_of_tcpdumps_capture(own_hosts, interface, tmp_path):
    sender, receiver = own_hosts
    tun, path = receiver.add_tun(), tmp_path / "capture.pcap"
    packets = [sender.packet(receiver, "tcp", payload=bytes(size), version=v) for v in (4, 6) for size in (0, 900)]
    sent = packets if interface == "tun0" else mixed_frames(sender, receiver)
    command = tool("tcpdump"), "-ni", interface, "--immediate-mode", "-s", "2000", "-c", str(len(sent)), "-w", "-"
    with path.open("wb") as file, capturing(receiver, interface) as sources:
        tcpdump = receiver.popen(*command, stdout=file, stderr=subprocess.PIPE)
        assert any(b"listening on" in line for line in tcpdump.stderr)
        for frame in sent:
            tun.write(frame) if interface == "tun0" else sender.send_frames([frame])
        live = Decoder().decode(read(sources, len(sent)))
        assert tcpdump.wait(PATIENCE_S) == 0
    replayed = Decoder().decode(FrameBlock.join([FrameBlock.join([block]) for block in CaptureStream(path)]))
    assert live.lengths.tolist() == replayed.lengths.tolist() == [len(frame) for frame in sent]
    assert live.keys.tobytes() == replayed.keys.tobytes()
    assert not live.statuses.any()


@every_way
@pytest.mark.parametrize("interface", ["lo", "any"])
def test_loopback_shows_each_packet_once(own_hosts, backend, workers, interface):
    host = own_hosts[0]
    server, client = (host.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
    server.bind(("127.0.0.1", 0))
    with capturing(host, interface, backend=backend, workers=workers) as sources:
        for number in range(20):
            client.sendto(bytes([number]), server.getsockname())
        assert sorted(frame[-1] for frame in frames_of(read(sources, 20))) == list(range(20))


@every_way
@pytest.mark.parametrize("interfaces", [(INTERFACE, "veth1", "tun0"), ("any",)])
def test_several_interfaces_in_both_directions(own_hosts, backend, workers, interfaces):
    sender, receiver = own_hosts
    connect(sender, receiver, "veth1", addresses=False)
    tun = receiver.add_tun()
    sent = [sender.frame(receiver, port=1), receiver.frame(sender, port=2), sender.packet(receiver, version=6)]
    with capturing(receiver, *interfaces, backend=backend, workers=workers) as sources:
        sender.send_frames(sent[:1])
        receiver.send_frames(sent[1:2], "veth1")
        tun.write(sent[2])
        block = read(sources, 3)
    assert sorted(frames_of(block)) == sorted(sent)
    assert not Decoder().decode(block).statuses.any()


def test_workers_share_the_flows_and_each_sees_both_directions(hosts):
    sender, receiver = hosts
    with capturing(receiver, INTERFACE, workers=3) as sources:
        sender.send_frames(flows(sender, receiver, 100))
        receiver.send_frames(receiver.frame(sender, source_port=9, port=1000 + number) for number in range(100))
        shares = [frames_of(block) for block in read_each(sources, 200)]
    assert sum(map(len, shares)) == 200
    for share in shares:
        requests = {frame[34:36] for frame in share if frame[36:38] == b"\0\x09"}
        replies = {frame[36:38] for frame in share if frame[34:36] == b"\0\x09"}
        assert requests == replies != set()


@every_way
def test_an_interface_may_be_absent_go_down_and_be_made_again(backend, workers, caplog):
    with (
        host_pair(connected=False) as (sender, receiver),
        capturing(receiver, INTERFACE, backend=backend, workers=workers) as sources,
    ):
        sent = flows(sender, receiver, 30)

        def interruptions_once_it_works():
            interruptions = wait_for_status(sources, INTERFACE, capturing=True)
            sender.send_frames(sent)
            assert sorted(frames_of(read(sources, len(sent)))) == sent
            return interruptions

        assert sources[0].statistics().interfaces == {INTERFACE: InterfaceStatus(False, 0)}
        assert "veth0: there is no such interface" in caplog.text
        connect(sender, receiver)
        assert interruptions_once_it_works() == 0

        receiver.ip(f"link set {INTERFACE} down")
        assert wait_for_status(sources, INTERFACE, capturing=False) == 1
        receiver.ip(f"link set {INTERFACE} up")
        assert interruptions_once_it_works() == 1

        receiver.ip(f"link set {INTERFACE} down", f"link set {INTERFACE} up")  # while nobody is looking
        assert not list(sources[-1].read(0))
        assert interruptions_once_it_works() == 2

        receiver.ip(f"link delete {INTERFACE}")
        connect(sender, receiver)
        assert not list(sources[-1].read(0))
        assert interruptions_once_it_works() == 3


def test_a_name_that_moves_to_another_device_is_followed(own_hosts):
    sender, receiver = own_hosts
    connect(sender, receiver, "veth1", addresses=False)
    old, new = flows(sender, receiver, 2)
    with capturing(receiver, INTERFACE) as sources:
        for before, after in ((INTERFACE, "veth2"), ("veth1", INTERFACE)):
            receiver.ip(f"link set {before} down", f"link set {before} name {after}", f"link set {after} up")
        assert not list(sources[0].read(0))
        assert wait_for_status(sources, INTERFACE, capturing=True) == 1
        sender.send_frames([old])
        sender.send_frames([new], "veth1")
        assert frames_of(read(sources, 1)) == [new]


def test_an_unknown_kind_of_device_is_cooked_and_filtered(own_hosts):
    sender, receiver = own_hosts
    device = receiver.add_tun(hardware=32)  # InfiniBand
    packets = [sender.packet(receiver, protocol, version=version) for protocol in ("tcp", "udp") for version in (4, 6)]
    with capturing(receiver, "any", filter="tcp") as sources:
        for packet in packets:
            device.write(packet)
        block = read(sources, 2)
    assert block.link_types.tolist() == [113, 113]
    assert [frame[16:] for frame in frames_of(block)] == packets[:2]
    assert Decoder().decode(block).keys.tobytes() == (
        Decoder().decode(FrameBlock.from_frames(packets[:2], link_types=101)).keys.tobytes()
    )


def test_frames_in_the_ring_outlive_their_interface(own_hosts):
    sender, receiver = own_hosts
    sent = flows(sender, receiver, 10)
    with capturing(receiver, INTERFACE) as sources:
        sender.send_frames(sent)
        receiver.ip(f"link delete {INTERFACE}")
        assert frames_of(read(sources, 10)) == sent


@both_backends
def test_every_frame_is_read_or_counted_as_dropped(hosts, backend):
    sender, receiver = hosts
    frame = sender.frame(receiver, payload=bytes(1400))
    with capturing(receiver, INTERFACE, backend=backend, buffer_size=512 << 10, snaplen=2000) as sources:
        for rounds in (1, 2):  # the second shows that the ring was given back, and that the count is cumulative
            before = sources[0].statistics().dropped
            sender.send_frames([frame] * 1000)
            dropped = sources[0].statistics().dropped - before
            assert 0 < dropped < 1000, rounds
            assert len(read(sources, 1000 - dropped)) == 1000 - dropped


@both_backends
@pytest.mark.parametrize("looks_between", [False, True])
def test_drops_add_up_and_outlive_their_socket(hosts, backend, looks_between):
    sender, receiver = hosts
    frames = [sender.frame(receiver, payload=bytes(1400))] * 1000
    with capturing(receiver, INTERFACE, backend=backend, buffer_size=512 << 10, snaplen=2000) as (source,):
        sender.send_frames(frames)
        first = source.statistics().dropped
        sender.send_frames(frames)  # of which none fits
        assert not looks_between or source.statistics().dropped == first + 1000
    assert source.statistics().dropped == first + 1000 > 1000


def test_a_read_is_bounded_and_may_be_abandoned(hosts):
    receiver = hosts[1]
    sent = [receiver.frame(receiver, source_port=1 + number, payload=bytes(60000)) for number in range(100)]
    with capturing(receiver, "lo", snaplen=65535, buffer_size=8 << 20) as sources:
        receiver.send_frames(sent, "lo")
        first = frames_of(next(sources[0].read(1)))
        blocks = [frames_of(block) for block in sources[0].read(1)]
        assert len(blocks) == BLOCKS_IN_A_READ
        first += [frame for block in blocks for frame in block]
        assert first + frames_of(read(sources, 100 - len(first))) == sent
        assert sources[0].statistics().coalesced == 0  # long, but within the MTU


@both_backends
@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_coalesced_frames_are_counted_and_keep_their_bytes(own_hosts, backend, protocol):
    sender, receiver = own_hosts
    kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
    server, client = receiver.socket(socket.AF_INET, kind), sender.socket(socket.AF_INET, kind)
    server.bind((receiver.ipv4, 5000))
    server.listen() if protocol == "tcp" else client.setsockopt(socket.IPPROTO_UDP, 103, 1000)  # UDP_SEGMENT
    client.connect((receiver.ipv4, 5000))
    with capturing(sender, INTERFACE, backend=backend, filter="dst port 5000") as sources:
        client.sendall(bytes(7000))
        block = read(sources, 1)
        assert sources[0].statistics().coalesced == np.count_nonzero(block.original_lengths > 1514) > 0
    assert block.original_lengths.sum() - len(block) * (66 if protocol == "tcp" else 42) == 7000


@both_backends
def test_promiscuous_mode_lasts_as_long_as_the_capture(hosts, backend):
    receiver = hosts[1]
    with capturing(receiver, INTERFACE, backend=backend):
        assert "promiscuity 0" in receiver.run(tool("ip"), "-details", "link", "show", INTERFACE)
    with capturing(receiver, INTERFACE, backend=backend, promiscuous=True):
        assert "promiscuity 1" in receiver.run(tool("ip"), "-details", "link", "show", INTERFACE)
    assert "promiscuity 0" in receiver.run(tool("ip"), "-details", "link", "show", INTERFACE)


@both_backends
def test_waking_and_closing(hosts, backend):
    sender, receiver = hosts
    with capturing(receiver, INTERFACE, backend=backend) as (source,):
        started = time.monotonic()
        assert not list(source.read(0.05))
        assert time.monotonic() - started >= 0.05
        threading.Timer(0.05, source.wake).start()
        assert not list(source.read(3600))
        sender.send_frames(flows(sender, receiver, 1))
        kept = next(source.read(3600))
    assert len(kept.frame(0)) == 42  # a block that is kept too long is still safe to touch
    source.wake()
    source.close()
    assert source.statistics().interfaces == {INTERFACE: InterfaceStatus(False, 0)}
    with pytest.raises(CaptureError, match="closed"):
        next(source.read(0))


@both_backends
def test_a_missing_privilege_names_the_cure(hosts, backend):
    script = f"""if True:
        import os, sketchmon.capture.live.ring_source, sketchmon.capture.live.{"scapy_" * (backend == "scapy")}source
        from sketchmon.capture.live import open_sources
        from sketchmon.config.capture import CaptureSettings
        os.setuid(65534)
        open_sources(CaptureSettings(interfaces=("absent0",), backend={backend!r}))
    """
    done = hosts[0].call(subprocess.run, [sys.executable, "-c", script], capture_output=True, text=True)
    assert "CaptureError: no permission to capture packets" in done.stderr
    assert "AmbientCapabilities=CAP_NET_RAW" in done.stderr


def test_cap_net_raw_is_enough_without_writable_code(hosts):
    script = """if True:
        import ctypes, os, socket, struct, sys
        import sketchmon.capture.live.ring_source
        from sketchmon.capture.live import open_sources
        from sketchmon.config.capture import CaptureSettings
        libc, net_raw = ctypes.CDLL(None), 1 << 13
        libc.prctl(65, 1, 0, 0, 0)  # what MemoryDenyWriteExecute= sets, since Linux 6.3
        assert libc.capset(struct.pack("Ii", 0x20080522, 0), struct.pack("6I", net_raw, net_raw, 0, 0, 0, 0)) == 0
        [source] = open_sources(CaptureSettings(interfaces=("lo",), filter=sys.argv[1], promiscuous=True))
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as own:
            own.bind(("127.0.0.1", 0))
            own.sendto(b"x", own.getsockname())
        print(len(next(source.read(10))))
    """
    assert hosts[0].run(sys.executable, "-c", script, "udp" if ctypes.util.find_library("pcap") else "") == "1\n"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("interfaces: []", "capture.interfaces: must not be empty"),
        ("interfaces: [eth0, eth0]", r"capture.interfaces\[1\]: .* listed twice"),
        ("interfaces: [any, eth0]", "would count twice"),
        ("interfaces: eth0:1", "an interface's name"),
        ("interfaces: sixteen-letters0", "an interface's name"),
        ("sampling_rate: 0", "capture.sampling_rate: must be at least 1"),
        ("workers: 65", "capture.workers: must be at most 64"),
        ("{workers: 4, buffer_size: 1MiB}", "capture.buffer_size: must be from 512KiB for each worker"),
        ("buffer_size: 3GiB", "to 2GiB"),
        ("snaplen: 20", "capture.snaplen: must be at least 64"),
        ("backend: dpdk", "capture.backend: unknown value"),
    ],
)
def test_wrong_settings(settings, message):
    with pytest.raises(ConfigError, match=message):
        Config.from_yaml(f"capture:\n  {settings}")
