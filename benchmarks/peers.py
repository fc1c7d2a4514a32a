"""The peers that are Python libraries, each as a program: python benchmarks/peers.py NAME CAPTURE."""

import sys
from pathlib import Path


def with_nfstream(path):
    from nfstream import NFStreamer

    flows = NFStreamer(source=path, n_dissections=0, n_meters=1, decode_tunnels=False)
    return sum(flow.bidirectional_packets for flow in flows)


def with_dpkt(path):
    """Heavy hitters by bytes and the distinct count, of sources and destinations: a small part of our job."""
    import datasketches
    import dpkt

    sketches = [(datasketches.frequent_strings_sketch(12), datasketches.hll_sketch(17)) for _ in range(2)]
    packets = 0
    with Path(path).open("rb") as file:
        for _, frame in dpkt.pcap.Reader(file):
            packet = dpkt.ethernet.Ethernet(frame).data
            size = 14 + (packet.len if isinstance(packet, dpkt.ip.IP) else 40 + packet.plen)
            for (heavy, distinct), address in zip(sketches, (packet.src.hex(), packet.dst.hex()), strict=True):
                heavy.update(address, size)
                distinct.update(address)
            packets += 1
    return packets


def unzstd(path):
    """Decompresses to standard output, for the programs that cannot do that themselves."""
    import zstandard

    with Path(path).open("rb") as file:
        zstandard.ZstdDecompressor().copy_stream(file, sys.stdout.buffer)


if __name__ == "__main__":
    {"nfstream": with_nfstream, "dpkt": with_dpkt, "unzstd": unzstd}[sys.argv[1]](sys.argv[2])
