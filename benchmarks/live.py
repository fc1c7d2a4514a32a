"""Live capture beside tcpdump and pmacctd: one core sends minimum-size frames over a veth pair, and one captures.

    make tools TOOLS=pmacctd && sudo .venv/bin/python -m benchmarks.live [--seconds 60]
    sudo .venv/bin/python -m benchmarks.live idle --window 60 --seconds 180    the daemon's processor time when idle
    sudo .venv/bin/python -m benchmarks.live memory --protocol tcp             its memory, beside `sketchmon check`

Everything runs inside two network namespaces that reach nothing but each other. CPU time is that of each program's
processes while the frames flow. On a veth pair the kernel copies a frame into the capture ring on the sender's core,
so that cost shows in the rate, for all programs alike.
"""

import argparse
import os
import platform
import re
import signal
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.live_costs import idle, memory
from benchmarks.sending import make_frames, send
from tests import tools
from tests.daemon import daemon
from tests.network import INTERFACE, host_pair
from tests.servers import wait_until

BUFFER_BYTES, SNAPLEN = 32 << 20, 256  # sketchmon's defaults, given to the others too
SETTLE_S = 1.5


def family(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return [pid, *(int(child) for task in tasks for child in (task / "children").read_text().split())]


def cpu_seconds(pids):
    """With that of children which have ended."""
    fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(ticks) for field in fields for ticks in field[11:15]) / os.sysconf("SC_CLK_TCK")


@contextmanager
def run_sketchmon(host, folder, window_s, result):
    """With every default monitor and rule, snapshots, and a scrape each second."""
    flags = "-i", INTERFACE, "--window", f"{window_s}s", "--snapshots", "snapshots"
    with daemon(host, folder, "", *flags) as running:
        done = threading.Event()

        def scrape():
            while not done.wait(1):
                running.metric("sketchmon_packets_total")

        scraping = host.start(scrape)
        yield [running.process.pid]
        done.set()
        scraping.result()
        result["counted"] = running.metric("sketchmon_packets_total")
        result["dropped"] = running.metric("sketchmon_dropped_packets_total")
        lost = running.metric("sketchmon_output_dropped_total", output="closer")
        result["note"] = f"{running.metric('sketchmon_windows_total'):.0f} windows closed, {lost:.0f} discarded"
        running.stop()


@contextmanager
def run_tcpdump(host, folder, window_s, result):
    flags = "-ni", INTERFACE, "-B", str(BUFFER_BYTES >> 10), "-s", str(SNAPLEN), "-w", "-"
    process = host.popen(tools.find("tcpdump"), *flags, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    process.stderr.readline()
    yield [process.pid]
    process.send_signal(signal.SIGINT)
    report = process.communicate(timeout=60)[1]
    result["counted"] = int(re.search(r"(\d+) packets? captured", report)[1])
    result["dropped"] = int(re.search(r"(\d+) packets? dropped by kernel", report)[1])
    result["note"] = "writes to /dev/null, and analyses nothing"


@contextmanager
def run_pmacctd(host, folder, window_s, result):
    """Debian's own file would have it detach and log to syslog, so it gets ours. It has no usage reporting."""
    settings = {
        "daemonize": "false",
        "pcap_interface": INTERFACE,
        "promisc": "false",
        "snaplen": SNAPLEN,
        "pmacctd_pipe_size": BUFFER_BYTES,
        "aggregate": "src_host,dst_host,src_port,dst_port,proto",
        "plugins": "print",
        "plugin_buffer_size": 64 << 10,
        "plugin_pipe_size": BUFFER_BYTES,
        "print_cache_entries": 32_771,  # each has room for about eleven flows
        "print_refresh_time": window_s,
        "print_output": "csv",
        "print_output_file": folder / "flows.csv",
        "print_output_file_append": "true",
    }
    (folder / "pmacctd.conf").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
    log = folder / "log"
    with log.open("w") as file:
        command = tools.find("pmacctd"), "-f", folder / "pmacctd.conf"
        process = host.popen(*command, cwd=folder, stdout=file, stderr=file, start_new_session=True)
    try:
        wait_until(lambda: "link type is" in log.read_text() and "cache entries" in log.read_text(), "pmacctd", 20)
        time.sleep(SETTLE_S)  # its plugin clears its cache
        yield family(process.pid)
        process.send_signal(signal.SIGUSR1)
        result["dropped"] = int(
            wait_until(lambda: re.search(r"dropped_packets=(\d+)", log.read_text()), "its drops")[1]
        )
        process.send_signal(signal.SIGINT)
        process.wait(60)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # the group that it leads, for its plugin
    with (folder / "flows.csv").open() as rows:
        result["counted"] = sum(int(row.split(",")[-2]) for row in rows if row[0].isdigit())
    result["note"] = "exact 5-tuples, written as CSV each window"


PROGRAMS = {"sketchmon": run_sketchmon, "tcpdump": run_tcpdump, "pmacctd": run_pmacctd}


def measure(name, arguments, sending_core):
    result = {}
    with host_pair() as (sender, receiver), tempfile.TemporaryDirectory() as folder:
        frames = make_frames(sender, receiver, arguments.protocol, arguments.flows)
        with PROGRAMS[name](receiver, Path(folder), arguments.window, result) as pids:
            before = cpu_seconds(pids)
            sent = sender.start(send, frames, arguments.seconds, sending_core).result()
            time.sleep(SETTLE_S)
            used = cpu_seconds(pids) - before
    cells = (
        f"{sent / arguments.seconds:,.0f}",
        *(f"{count:,.0f}" for count in (sent, result["counted"], result["dropped"])),
        f"{used / max(result['counted'], 1) * 1e9:,.0f} ns",
        f"{used / arguments.seconds:.0%}",
    )
    print(f"| {name} | {' | '.join(cells)} | {result['note']} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", nargs="?", choices=["throughput", "idle", "memory"], default="throughput")
    parser.add_argument("--rate", type=int, default=100_000, help="packets a second, for the table of memory")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--window", type=int, default=10, help="in seconds")
    parser.add_argument("--flows", type=int, default=1 << 18)
    parser.add_argument("--protocol", choices=["udp", "tcp"], default="udp", help="tcp sends SYNs")
    parser.add_argument("--programs", nargs="+", choices=list(PROGRAMS), default=list(PROGRAMS))
    arguments = parser.parse_args()
    print(f"{platform.platform()}; load {os.getloadavg()[0]:.1f}; {vars(arguments)}")
    if arguments.table != "throughput":
        {"idle": idle, "memory": memory}[arguments.table](arguments)
        return
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        parser.error("it needs two cores")
    if missing := [name for name in arguments.programs if name != "sketchmon" and not tools.find(name)]:
        parser.error(f'run: make tools TOOLS="{" ".join(missing)}"')
    os.sched_setaffinity(0, {cores[1]})  # which the programs, and the scrapes, inherit
    print("\n| Program | Packets a second | Sent | Counted | Dropped | CPU a counted packet | Of a core | |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: | --- |")
    for name in arguments.programs:
        measure(name, arguments, cores[0])


if __name__ == "__main__":
    main()
