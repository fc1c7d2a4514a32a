"""Flow exports beside nfcapd, sfcapd and nfacctd: one core sends generated datagrams over loopback, and one collects.

    make tools TOOLS="nfcapd sfcapd nfacctd" && sudo .venv/bin/python -m benchmarks.flow_exports [cpu] [memory] [rate]

Everything runs in a network namespace that has only loopback. CPU time is that of each program's processes while the
datagrams flow, after a warm-up. Every program gets the same datagrams at the same rate for the same time. That is one
of sketchmon's default windows, and so covers one closing, one snapshot and four scrapes. Memory is the peak over three
shorter windows, after which it no longer grows. Drops are the kernel's count for the namespace, and every program has
the same receive buffer.
"""

import argparse
import ctypes
import os
import platform
import re
import signal
import socket
import struct
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.live import cpu_seconds, family
from tests import flow_exports as build
from tests import tools
from tests.daemon import URL, daemon, fetch
from tests.network import Host
from tests.servers import wait_until

ADDRESS, PORT = "127.0.0.1", 2055
BUFFER_BYTES = min(4 << 20, int(Path("/proc/sys/net/core/rmem_max").read_text()))  # the peers cannot go beyond that
DATAGRAMS, BURST = 8000, 20
INTERFACES, SFLOW_RATE = 24, 1000
IP_PKTINFO = 8
SETTLE_S, WARM_UP_S, TRIAL_WINDOW_S = 1, 2, 3
MEMORY_WINDOW_S, MEMORY_WINDOWS = 15, 3
MAX_STEADY_DATAGRAMS = 20_000  # a second, which keeps sFlow to what every program can take
LAYOUT = build.Layout(
    *(256, build.SRC, build.DST, build.PACKETS, build.BYTES, build.INPUT, build.OUTPUT, build.FIRST, build.LAST),
    *(build.SRC_PORT, build.DST_PORT, build.FLAGS, build.PROTOCOL, build.TOS, build.DIRECTION),
    *(15, 16, 17),  # the next hop and the AS numbers
)


class Format(NamedTuple):
    records: int  # in a datagram of at most 1,472 bytes
    sequence_at: int
    sequence_step: int


FORMATS = {"v5": Format(30, 16, 30), "v9": Format(26, 12, 1), "ipfix": Format(26, 8, 26), "sflow": Format(7, 16, 1)}


def make_flows(count):
    """Both directions of web connections, between 100,000 clients and 10,000 servers of skewed popularity."""
    random = np.random.default_rng(1)
    clients, servers = (np.floor(most ** random.random(count // 2)).astype(int) for most in (100_000, 10_000))
    ports, sizes = random.integers(1024, 65536, count // 2), np.ceil(random.pareto(1.2, count // 2) * 4).astype(int)
    for client, server, port, packets in zip(
        *(each.tolist() for each in (clients, servers, ports, sizes)), strict=True
    ):
        near, far = (
            socket.inet_ntoa((0x0A000000 + client).to_bytes(4)),
            socket.inet_ntoa((0xC6120000 + server).to_bytes(4)),
        )
        packets = min(packets, 100_000)
        yield near, far, packets, 90 * packets, 1 + client % INTERFACES, port, 443
        yield far, near, packets, 1200 * packets, 1 + server % INTERFACES, 443, port


def make_datagram(protocol, flows, exporter):
    first, last = build.UPTIME_MS - 5000, build.UPTIME_MS - 1000
    if protocol == "v5":
        return build.netflow5(
            *(
                build.v5_record(*flow, input=interface, src_port=src, dst_port=dst, first=first, last=last)
                for *flow, interface, src, dst in flows
            )
        )
    if protocol == "sflow":
        samples = []
        for near, far, packets, size, interface, src, dst in flows:
            tcp = struct.pack(">HH8xBBH4x", src, dst, 0x50, 0x10, 1000) + bytes(size // packets - 40)
            frame = build.ip_frame(near, far, tcp, protocol=6).ljust(128, b"\0")
            records = build.tagged(1001, bytes(16)), build.raw_header(frame[:128], len(frame) + 4)
            samples.append(build.flow_sample(*records, rate=SFLOW_RATE, source=interface, ports=(interface, 99)))
        return build.sflow(*samples, agent=exporter)
    rows = [(*flow, 99, first, last, src, dst, 0x1B, 6, 0, 0, 0, 64500, 64501) for *flow, src, dst in flows]
    return build.message(9 if protocol == "v9" else 10, LAYOUT.data(*rows))


class Sender:
    """Sends a pool of datagrams round and round with sendmmsg, each from the loopback address of its exporter."""

    def __init__(self, protocol, exporters):
        self.protocol, self.format = protocol, FORMATS[protocol]
        self.sent = 0
        self.exporters = [socket.inet_ntoa((0x7F010001 + number).to_bytes(4)) for number in range(exporters)]
        count = DATAGRAMS // (exporters * BURST) * exporters * BURST or exporters * BURST
        flows = make_flows(count * self.format.records)
        sources = [self.exporters[number % exporters] for number in range(count)]
        datagrams = [make_datagram(protocol, list(islice(flows, self.format.records)), source) for source in sources]
        self._data = np.frombuffer(bytearray(b"".join(datagrams)), np.uint8).reshape(count, -1)
        self._controls = np.frombuffer(b"".join(map(self._control, sources)), np.uint8).reshape(count, -1)
        # The layouts of iovec and mmsghdr on a 64-bit machine.
        self._vectors = np.full((count, 2), self._data.shape[1], np.uint64)
        self._vectors[:, 0] = _row_addresses(self._data)
        self._headers = np.zeros((count, 8), np.uint64)
        self._headers[:, 2], self._headers[:, 3] = _row_addresses(self._vectors), 1
        self._headers[:, 4], self._headers[:, 5] = _row_addresses(self._controls), self._controls.shape[1]

    @staticmethod
    def _control(source):
        return struct.pack("QiiI4s8x", 28, socket.IPPROTO_IP, IP_PKTINFO, 0, socket.inet_aton(source))

    def send(self, records_a_second, seconds, core):
        """Returns how many datagrams went, and how long that took. Meanwhile, `sent` says how many have."""
        os.sched_setaffinity(0, {core})
        sendmmsg, count = ctypes.CDLL(None, use_errno=True).sendmmsg, len(self._data)
        bursts = [ctypes.c_void_p(self._headers[start:].ctypes.data) for start in range(0, count, BURST)]
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            link.connect((ADDRESS, PORT))
            self._send_templates(link)
            sent, began = 0, time.monotonic()
            while (elapsed := time.monotonic() - began) < seconds:
                if (early_s := sent * self.format.records / records_a_second - elapsed) > 0:
                    time.sleep(early_s)
                if sent % count == 0:
                    self._number_from(sent)
                if sendmmsg(link.fileno(), bursts[sent % count // BURST], BURST, 0) != BURST:
                    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                self.sent = sent = sent + BURST
        return sent, elapsed

    def _send_templates(self, link):
        if self.protocol in ("v9", "ipfix"):
            version, sequence = (9, 2**32 - 1) if self.protocol == "v9" else (10, 0)
            for source in self.exporters:
                control = socket.IPPROTO_IP, IP_PKTINFO, self._control(source)[16:28]
                link.sendmsg([build.message(version, LAYOUT, sequence=sequence)], [control])
            time.sleep(SETTLE_S / 2)

    def _number_from(self, sent):
        numbers = (sent + np.arange(len(self._data))) // len(self.exporters) * self.format.sequence_step
        start = self.format.sequence_at
        self._data[:, start : start + 4] = numbers.astype(">u4").view(np.uint8).reshape(-1, 4)


def _row_addresses(array):
    return array.ctypes.data + array.strides[0] * np.arange(len(array))


@contextmanager
def run_sketchmon(host, folder, protocol, window_s):
    """With every default monitor and rule, snapshots, and a scrape every 15 s."""
    flags = "--flow-listen", f"{ADDRESS}:{PORT}", "--window", f"{window_s}s", "--snapshots", "snapshots"
    with daemon(host, folder, f"flow_exports: {{receive_buffer: {BUFFER_BYTES}}}", *flags) as running:
        done = threading.Event()

        def scrape():
            while not done.wait(15):
                fetch(f"{URL}/metrics")  # parsing it here would stall the sender, which would then send a burst

        scraping = host.start(scrape)
        yield [running.process.pid], lambda: running.metric("sketchmon_export_records_total")
        done.set()
        scraping.result()
        running.stop()


@contextmanager
def run_peer(host, folder, *command):
    with (folder / "log").open("w") as log:
        process = host.popen(*command, cwd=folder, stdout=log, stderr=log, start_new_session=True)
    try:
        wait_until(lambda: f":{PORT:04X} " in Path(f"/proc/{process.pid}/net/udp").read_text(), command[0], 20)
        time.sleep(SETTLE_S)
        yield family(process.pid), None
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # the group that it leads, for its helpers


def run_nfdump(host, folder, protocol, window_s):
    """nfcapd or sfcapd, which store each record uncompressed. Without -b they would listen on every address."""
    program = tools.find("sfcapd" if protocol == "sflow" else "nfcapd")
    return run_peer(host, folder, program, "-b", ADDRESS, "-p", str(PORT), "-B", str(BUFFER_BYTES), "-w", folder)


def run_nfacctd(host, folder, protocol, window_s):
    """Exact 5-tuples, written as CSV each window. Debian's own file would have it detach, so it gets ours."""
    settings = {
        "daemonize": "false",
        "nfacctd_ip": ADDRESS,
        "nfacctd_port": PORT,
        "nfacctd_pipe_size": BUFFER_BYTES,
        "nfacctd_time_new": "true",
        "aggregate": "src_host,dst_host,src_port,dst_port,proto",
        "plugins": "print",
        "plugin_buffer_size": 64 << 10,
        "plugin_pipe_size": 32 << 20,
        "print_cache_entries": 32_771,
        "print_refresh_time": window_s,
        "print_output": "csv",
        "print_output_file": folder / "flows.csv",
    }
    (folder / "nfacctd.conf").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
    return run_peer(host, folder, tools.find("nfacctd"), "-f", folder / "nfacctd.conf")


PROGRAMS = {"sketchmon": run_sketchmon, "nfdump": run_nfdump, "nfacctd": run_nfacctd}


class Result(NamedTuple):
    rate: float  # records a second, as sent
    dropped: float  # share of the datagrams
    cpu_ns: float  # for each record that was not dropped
    peak_bytes: int


def measure(program, sender, rate, seconds, window_s, sending_core):
    with (
        Host(1) as host,
        tempfile.TemporaryDirectory() as folder,
        PROGRAMS[program](host, Path(folder), sender.protocol, window_s) as (pids, count_records),
    ):
        sender.sent = 0
        sending = host.start(sender.send, rate, WARM_UP_S + seconds + SETTLE_S / 2, sending_core)
        wait_until(lambda: sender.sent or sending.done(), "the first datagram")
        time.sleep(WARM_UP_S)
        cpu_before, sent_before = cpu_seconds(pids), sender.sent
        time.sleep(seconds)
        used, measured = cpu_seconds(pids) - cpu_before, (sender.sent - sent_before) * sender.format.records
        sent, seconds = sending.result()
        names, values = re.findall(r"^Udp: (.*)", Path(f"/proc/{pids[0]}/net/snmp").read_text(), re.M)
        dropped = int(values.split()[names.split().index("RcvbufErrors")])
        records = (sent - dropped) * sender.format.records
        if count_records and not dropped:
            wait_until(lambda: count_records() == records, "every record to be counted")
        peaks = (re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1] for pid in pids)
        peak_bytes = 1024 * sum(map(int, peaks))
    cpu_ns = used / (measured * (1 - dropped / sent)) * 1e9
    return Result(sent * sender.format.records / seconds, dropped / sent, cpu_ns, peak_bytes)


def highest_rate(program, sender, arguments):
    """Doubles the rate until datagrams are dropped, and then halves the difference twice."""
    best, low, high, halvings = None, 0, None, 0
    while halvings < 2:
        rate = (low + high) / 2 if high else 2 * (low or arguments.rate)
        halvings += high is not None
        result = measure(program, sender, rate, TRIAL_WINDOW_S, TRIAL_WINDOW_S, arguments.sending_core)
        if result.dropped:
            high = rate
        elif result.rate < 0.95 * rate:
            return result, "the sender can go no faster"
        else:
            best, low = result, rate
    return best or result, ""


# What each part runs unless told otherwise, so that all take about ten minutes. NetFlow 9 costs what IPFIX does.
USUAL_RUNS = {
    "cpu": {"v5": ["sketchmon", "nfdump"], "ipfix": list(PROGRAMS), "sflow": ["sketchmon", "nfdump"]},
    "memory": {"ipfix": ["sketchmon"]},
    "rate": {"ipfix": ["sketchmon", "nfdump"]},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="cpu|memory|rate", default=["cpu", "memory", "rate"])
    parser.add_argument("--window", type=int, default=60, help="in seconds; a run of cpu lasts one")
    parser.add_argument("--rate", type=float, default=500_000, help="records a second; `rate` begins at twice this")
    parser.add_argument("--protocols", nargs="+", choices=list(FORMATS), help="in place of each part's usual ones")
    parser.add_argument("--programs", nargs="+", choices=list(PROGRAMS), help="likewise")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= {"cpu", "memory", "rate"}:
        parser.error("the parts are cpu, memory and rate")
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        parser.error("it needs two cores")
    if arguments.programs != ["sketchmon"] and not all(map(tools.find, ("nfcapd", "sfcapd", "nfacctd"))):
        parser.error('run: make tools TOOLS="nfcapd sfcapd nfacctd"')
    arguments.sending_core = cores[0]
    os.sched_setaffinity(0, {cores[1]})  # which the programs, and the scrapes, inherit
    print(f"{platform.platform()}; load {os.getloadavg()[0]:.1f}; {vars(arguments)}\n")
    print("| Part | Protocol | Exporters | Program | Records a second | Dropped | CPU a record | Peak memory | |")
    print("| --- | --- | ---: | --- | ---: | ---: | ---: | ---: | --- |")
    for part in arguments.parts:
        for protocol in arguments.protocols or USUAL_RUNS[part]:
            sender = Sender(protocol, 1000 if part == "memory" else 10)
            for program in arguments.programs or USUAL_RUNS[part].get(protocol, PROGRAMS):
                if (program, protocol) == ("nfacctd", "sflow"):
                    continue
                if part == "rate":
                    result, note = highest_rate(program, sender, arguments)
                else:
                    rate = min(arguments.rate, sender.format.records * MAX_STEADY_DATAGRAMS)
                    window_s, windows = (MEMORY_WINDOW_S, MEMORY_WINDOWS) if part == "memory" else (arguments.window, 1)
                    run = rate, windows * window_s, window_s, arguments.sending_core
                    result, note = measure(program, sender, *run), ""
                name = program if program != "nfdump" else "sfcapd" if protocol == "sflow" else "nfcapd"
                print(
                    f"| {part} | {protocol} | {len(sender.exporters):,} | {name} | {result.rate:,.0f} "
                    f"| {result.dropped:.2%} | {result.cpu_ns:,.0f} ns | {result.peak_bytes / 1e6:.0f} MB | {note} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
