"""Sends the smallest frames from one test host to another, for the benchmarks of live capture."""

import ctypes
import ipaddress
import os
import socket
import time

import numpy as np

from tests.network import INTERFACE
from tests.traffic import SYN

LEAST_FRAME_BYTES, BATCH = 60, 1024
SOL_PACKET, PACKET_QDISC_BYPASS = 263, 20


def make_frames(sender, receiver, protocol, flows, version=4):
    """To the receiver, from random ports and addresses of 198.18.0.0/15 or 2001:db8::/32.

    A wrong checksum keeps it from answering.
    """
    frame = sender.frame(receiver, protocol, version=version, flags=SYN).ljust(LEAST_FRAME_BYTES, b"\0")
    random = np.random.default_rng(1)
    frames = np.tile(np.frombuffer(frame, np.uint8), (flows, 1))
    if version == 4:
        frames[:, 26:30] = (0xC6120000 + random.integers(1 << 17, size=(flows, 1))).astype(">u4").view(np.uint8)
    else:
        frames[:, 26:38] = random.integers(256, size=(flows, 12))
    port = 34 if version == 4 else 54
    frames[:, port : port + 2] = random.integers(1024, 1 << 16, size=(flows, 1)).astype(">u2").view(np.uint8)
    return frames[np.arange(-(-flows // BATCH) * BATCH) % flows]


def scatter(frames, receiver, version):
    """Gives the receiver a whole prefix, and readdresses every other frame to a random address and port in it."""
    network = ipaddress.ip_network("100.64.0.0/16" if version == 4 else "2001:db8:ffff::/48")
    receiver.ip(f"route add local {network} dev lo")
    chosen, first, fixed = frames[::2], 30 if version == 4 else 38, network.prefixlen // 8
    port = first + network.max_prefixlen // 8 + 2
    random = np.random.default_rng(2)
    chosen[:, first : first + fixed] = list(network.network_address.packed[:fixed])
    for start, end in ((first + fixed, port - 2), (port, port + 2)):
        chosen[:, start:end] = random.integers(256, size=(len(chosen), end - start))


def send(frames, seconds, core=None, rate=None):
    """At `rate` frames a second, or as fast as sendmmsg can. Returns how many went. It needs a 64-bit machine."""
    if core is not None:
        os.sched_setaffinity(0, {core})
    vectors = np.full((len(frames), 2), frames.shape[1], np.uint64)
    vectors[:, 0] = frames.ctypes.data + frames.shape[1] * np.arange(len(frames))
    headers = np.zeros((len(frames), 8), np.uint64)
    headers[:, 2], headers[:, 3] = vectors.ctypes.data + 16 * np.arange(len(frames)), 1
    sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
    size = BATCH if rate is None or rate >= 10 * BATCH else 1
    batches = [ctypes.c_void_p(headers[start:].ctypes.data) for start in range(0, len(frames), size)]
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as link:
        link.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, 1)
        link.bind((INTERFACE, 0))
        sent, turn, began = 0, 0, time.monotonic()
        while (elapsed := time.monotonic() - began) < seconds:
            if rate:
                time.sleep(max(sent / rate - elapsed, 0))
            if (count := sendmmsg(link.fileno(), batches[turn % len(batches)], size, 0)) < 0:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            sent, turn = sent + count, turn + 1
    return sent
