"""The benchmark captures, with their exact answers.

    python benchmarks/workloads.py WORKLOAD OUT.pcap|OUT.pcapng|OUT.pcap.zst [--packets N] [--seconds T]

backbone  Zipf-distributed flows (one flow to ten packets, a tenth of them IPv6), and 20 scanners.
flood     The same for one packet in five; the rest are SYNs from random sources to one victim.
flood6    The flood with every address in IPv6, which takes the most memory.
bursts    The backbone's flows in trains of 1,514-byte frames, captured whole, with TCP's ACKs coming back.

But for bursts, frames are cut at 74 bytes and drawn independently, so flows repeat less closely than on a real link.
The addresses are arbitrary: read these files, and never send them onto an interface.
"""

import argparse
import ipaddress
import json
import struct
from pathlib import Path

import numpy as np
import zstandard

START = 1_767_225_600
SNAPLEN = 74
IPV6 = 1 << 32  # a host is 32 address bits, plus this flag for 2001:db8::/32
VICTIM = int(ipaddress.IPv4Address("203.0.113.7"))
TCP, UDP, SYN, ACK = 6, 17, 0x02, 0x10
PACKET = np.dtype([(name, "i8") for name in ("src", "dst", "sport", "dport", "proto", "flags", "size")])
CHUNK_BYTES = 45_000_000
FULL_FRAME = 1514
MEAN_TRAIN, LONGEST_TRAIN = 12, 44  # frames; a sender that offloads segmentation writes 64 KiB at most


def zipf(rng, population, skew, count):
    cumulative = np.cumsum(np.arange(1, population + 1) ** -skew)
    return np.searchsorted(cumulative, rng.random(count) * cumulative[-1])


def clustered_hosts(rng, count):
    prefixes = rng.integers(1 << 8, 224 << 8, 4096)
    return prefixes[zipf(rng, len(prefixes), 0.9, count)] << 16 | rng.integers(0, 1 << 16, count)


def syns(sources, destinations, source_ports, port):
    packets = np.zeros(len(sources), PACKET)
    packets["src"], packets["dst"], packets["sport"], packets["dport"] = sources, destinations, source_ports, port
    packets["proto"], packets["flags"], packets["size"] = TCP, SYN, SNAPLEN
    return packets


def backbone(rng, count, skew):
    size = max(count // 10, 10)
    flows = np.zeros(size, PACKET)
    family = np.where(rng.random(size) < 0.1, IPV6, 0)
    flows["src"] = clustered_hosts(rng, size)[zipf(rng, size, 0.6, size)] | family
    flows["dst"] = clustered_hosts(rng, size // 2)[zipf(rng, size // 2, 0.9, size)] | family
    flows["sport"] = rng.integers(1024, 65536, size)
    ports = np.concatenate([[443, 80, 53, 8080, 22, 25], rng.integers(1, 65536, 20_000)])
    flows["dport"] = ports[zipf(rng, len(ports), 1.4, size)]
    flows["proto"], flows["flags"] = np.where(rng.random(size) < 0.8, TCP, UDP), ACK
    flows["size"] = rng.choice([74, 120, 576, 1200, 1514], size, p=[0.35, 0.15, 0.1, 0.1, 0.3])
    packets = flows[zipf(rng, size, skew, count)]
    fanouts = np.geomspace(count / 5000, count / 250, 20).astype(int)
    scanners = np.repeat(clustered_hosts(rng, len(fanouts)), fanouts)
    probes = syns(scanners, rng.integers(1 << 24, 224 << 24, len(scanners)), 40000, 23)
    packets[rng.choice(count, len(probes), replace=False)] = probes
    return packets


def flood(rng, count, skew):
    packets = syns(rng.integers(1 << 24, 224 << 24, count), VICTIM, rng.integers(1024, 65536, count), 443)
    packets[rng.choice(count, count // 5, replace=False)] = backbone(rng, count // 5, skew)
    return packets


def flood6(rng, count, skew):
    packets = flood(rng, count, skew)
    packets["src"] |= IPV6
    packets["dst"] |= IPV6
    return packets


def bursts(rng, count, skew):
    """Each packet of a smaller backbone begins a train. A scanner's SYN stays alone."""
    heads = backbone(rng, count // MEAN_TRAIN + 1, skew)
    lengths = np.where(heads["flags"] == SYN, 1, rng.geometric(1 / MEAN_TRAIN, len(heads)).clip(max=LONGEST_TRAIN))
    with_acks = lengths + np.where(heads["proto"] == TCP, lengths // 2, 0)
    packets = np.repeat(heads, with_acks)
    places = np.arange(len(packets)) - np.repeat(np.cumsum(with_acks) - with_acks, with_acks)
    is_ack = places >= np.repeat(lengths, with_acks)
    packets["size"] = np.where(is_ack | (packets["flags"] == SYN), SNAPLEN, FULL_FRAME)
    for first, second in (("src", "dst"), ("sport", "dport")):
        packets[first][is_ack], packets[second][is_ack] = packets[second][is_ack], packets[first][is_ack]
    return np.resize(packets, count)


WORKLOADS = {draw.__name__: draw for draw in (backbone, flood, flood6, bursts)}


def put(rows, offset, dtype, values):
    column = np.full(len(rows), values, dtype)
    rows[:, offset : offset + column.itemsize] = column.view("u1").reshape(len(rows), column.itemsize)


def frames(packets, six):
    rows = np.zeros((len(packets), SNAPLEN), "u1")
    rows[:, :12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2]
    transport = 54 if six else 34
    if six:
        put(rows, 12, ">u4", 0x86DD6000)
        put(rows, 18, ">u2", packets["size"] - transport)
        rows[:, 20], rows[:, 21] = packets["proto"], 64
        for offset, side in ((22, "src"), (38, "dst")):
            put(rows, offset, ">u8", 0x20010DB8 << 32 | packets[side] & (IPV6 - 1))
            rows[:, offset + 15] = 1
    else:
        put(rows, 12, ">u4", 0x08004500)
        put(rows, 16, ">u2", packets["size"] - 14)
        rows[:, 22], rows[:, 23] = 64, packets["proto"]
        put(rows, 26, ">u8", packets["src"].astype("u8") << 32 | packets["dst"].astype("u8"))
    is_tcp = packets["proto"] == TCP
    put(rows, transport, ">u4", packets["sport"] << 16 | packets["dport"])
    put(rows, transport + 4, ">u2", np.where(is_tcp, 0, packets["size"] - transport))
    put(rows, transport + 12, ">u2", np.where(is_tcp, 0x5000 | packets["flags"], 0))
    return rows


def write_capture(out, packets, pcapng=False, seconds=60, snaplen=SNAPLEN):
    """The packets are evenly spaced in time. What a frame has beyond its headers is zeros."""
    if pcapng:
        out.write(struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28))
        out.write(struct.pack("<IIHHII", 1, 20, 1, 0, snaplen, 20))
    else:
        out.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snaplen, 1))
    step = CHUNK_BYTES // (16 + snaplen)
    for first in range(0, len(packets), step):
        chunk = packets[first : first + step]
        micros = START * 10**6 + (first + np.arange(len(chunk))) * seconds * 10**6 // len(packets)
        captured = chunk["size"].clip(max=snaplen)
        lengths = 32 + (captured + 3) // 4 * 4 if pcapng else 16 + captured
        stamp = (6, lengths, 0, micros >> 32, micros & 0xFFFFFFFF) if pcapng else divmod(micros, 10**6)
        header = (*stamp, captured, chunk["size"])
        rows = np.zeros((len(chunk), lengths.max()), "u1")
        for index, values in enumerate(header):
            put(rows, 4 * index, "<u4", values)
        if pcapng:
            rows.view("<u4")[np.arange(len(chunk)), lengths // 4 - 1] = lengths
        for six in (False, True):
            chosen = (chunk["src"] >= IPV6) == six
            rows[chosen, 4 * len(header) : 4 * len(header) + SNAPLEN] = frames(chunk[chosen], six)
        is_ragged = lengths.min() < rows.shape[1]
        out.write((rows[np.arange(rows.shape[1]) < lengths[:, None]] if is_ragged else rows).tobytes())


def address(host):
    return str(ipaddress.ip_address(host if host < IPV6 else (0x20010DB8 << 32 | host - IPV6) << 64 | 1))


def heaviest(hosts, weights):
    return {address(int(hosts[row])): int(weights[row]) for row in np.argsort(-weights)[:200]}


def answers(packets):
    truth = {"packets": len(packets), "bytes": int(packets["size"].sum())}
    hosts, numbers = {}, {}
    for side in ("src", "dst"):
        hosts[side], numbers[side], counts = np.unique(packets[side], return_inverse=True, return_counts=True)
        shares = counts / len(packets)
        truth[f"{side}_ip"] = {
            "distinct": len(counts),
            "entropy": float(-(shares * np.log2(shares)).sum()),
            "bytes": heaviest(hosts[side], np.bincount(numbers[side], packets["size"])),
            "packets": heaviest(hosts[side], counts),
        }
    pairs = np.unique(numbers["src"] << 32 | numbers["dst"])
    fanout, fanin = np.bincount(pairs >> 32), np.bincount(pairs & 0xFFFFFFFF)
    return truth | {
        "pairs": len(pairs),
        "fanout": heaviest(hosts["src"], fanout),
        "fanin": heaviest(hosts["dst"], fanin),
    }


def write(path, workload, count=10_000_000, seed=1, skew=1.0, seconds=60, with_answers=True):
    """The capture, in the format that its name says, and beside it in PATH.json its answers as one window."""
    packets = WORKLOADS[workload](np.random.default_rng(seed), count, skew)
    if with_answers:
        Path(f"{path}.json").write_text(json.dumps(answers(packets)))
    unfinished = path.with_name(f"{path.name}.part")  # so that an interrupted run leaves no short capture
    with (zstandard.open if path.suffix == ".zst" else open)(unfinished, "wb") as out:
        write_capture(
            out, packets, ".pcapng" in path.suffixes, seconds, FULL_FRAME if workload == "bursts" else SNAPLEN
        )
    unfinished.replace(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workload", choices=WORKLOADS)
    parser.add_argument("path", type=Path)
    parser.add_argument("--packets", dest="count", type=int, default=10_000_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--skew", type=float, default=1.0)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--no-answers", dest="with_answers", action="store_false")
    write(**vars(parser.parse_args()))
