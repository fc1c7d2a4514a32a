"""The tables of docs/performance.md: `make benchmark`, or `python -m benchmarks.performance [TABLE...]`.

Run it on an idle machine. It writes about 3 GB of captures into --folder, and only ever reads them.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from inspect import isgeneratorfunction
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from benchmarks import workloads
from benchmarks.library import library
from sketchmon import Agent, Config, Replay, write_snapshot
from sketchmon.cli.allocator import keep_freed_memory
from sketchmon.flows.handshakes import HandshakeTracker
from sketchmon.monitors.distinct import DistinctMonitor
from sketchmon.monitors.entropy import EntropyMonitor
from sketchmon.monitors.flows import FlowMonitor
from sketchmon.monitors.half_open import HalfOpenMonitor
from sketchmon.monitors.prefixes import PrefixMonitor
from sketchmon.monitors.probes import ProbeMonitor
from sketchmon.monitors.spreaders import SpreaderMonitor
from sketchmon.monitors.top import TopMonitor
from sketchmon.monitors.traffic import TrafficMonitor
from sketchmon.snapshots import snapshot
from sketchmon.summing.flow_sums import FlowCombiner
from sketchmon.summing.key_sums import KeySums
from sketchmon.windows.conversation_watch import ConversationWatch
from sketchmon.windows.rotation import Rotation
from tests import tools
from tests.traffic import SKETCHMON, SYN, spread, tcp

WORKLOADS = ("backbone", "flood")
PACKETS = 10_000_000
PEERS = Path(__file__).with_name("peers.py")


def capture(folder, workload, packets=PACKETS, suffix="pcap"):
    path = folder / f"{workload}-{packets}.{suffix}"
    if not Path(f"{path}.json").exists():
        # In a process of its own, or the memory that it takes would count for every child of this one.
        subprocess.run([sys.executable, workloads.__file__, workload, path, f"--packets={packets}"], check=True)
    return path


def row(*cells, heading=False):
    print("\n" * heading + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("| --- " * len(cells) + "|")


def run(command, **options):
    """Wall seconds and peak megabytes of a command with its children, on one core."""
    began, peaks = time.perf_counter(), {}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    os.sched_setaffinity(process.pid, {max(os.sched_getaffinity(0))})
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            for member in (psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)):
                peaks[member.pid] = int(Path(f"/proc/{member.pid}/status").read_text().split("VmHWM:")[1].split()[0])
        time.sleep(0.01)
    if process.returncode:
        raise SystemExit(f"{command}: status {process.returncode}")
    return time.perf_counter() - began, sum(peaks.values()) / 1024


def median_run(command, times):
    runs = [run(command) for _ in range(times)]
    return statistics.median(seconds for seconds, _ in runs), max(megabytes for _, megabytes in runs)


def peers(folder):
    """The slow ones read a million packets, since some would take many minutes and gigabytes on ten."""

    def pmacctd(path):
        settings = {
            "daemonize": "false",
            "pcap_savefile": path,
            "plugins": "print",
            "aggregate": "src_host,dst_host,src_port,dst_port,proto",
            "print_output": "csv",
            "print_output_file": scratch / "flows.csv",
            "plugin_buffer_size": 102400,
            "plugin_pipe_size": 102400000,
        }
        (scratch / "pmacctd.conf").write_text("".join(f"{key}: {value}\n" for key, value in settings.items()))
        return [tools.find("pmacctd"), "-f", scratch / "pmacctd.conf"]

    def ours(path, *flags):
        return [SKETCHMON, "replay", path, "--format", "json", *flags]

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "turnstile.yaml").write_text("model: turnstile")
        (plain := scratch / "plain.yaml").write_text("monitors: {unanswered_conversations: off}")
        programs = [
            ("tcpdump", PACKETS, 5, lambda path: [tools.find("tcpdump"), "-nr", path, "-w", os.devnull]),
            ("sketchmon", PACKETS, 5, ours),
            ("sketchmon, without `unanswered_conversations`", PACKETS, 5, lambda path: ours(path, "-c", plain)),
            (
                "sketchmon, pcapng",
                PACKETS,
                5,
                lambda path: ours(capture(folder, path.stem.split("-")[0], suffix="pcapng")),
            ),
            ("sketchmon, turnstile", PACKETS, 1, lambda path: ours(path, "-c", scratch / "turnstile.yaml")),
            ("sketchmon", PACKETS // 10, 3, ours),
            ("nfpcapd", PACKETS // 10, 1, lambda path: [tools.find("nfpcapd"), "-r", path, "-w", scratch]),
            ("pmacctd", PACKETS // 10, 1, pmacctd),
            ("nfstream", PACKETS // 10, 1, lambda path: [sys.executable, PEERS, "nfstream", path]),
            ("dpkt with datasketches", PACKETS // 10, 1, lambda path: [sys.executable, PEERS, "dpkt", path]),
        ]
        row("Program", "Packets", "backbone, s", "MB", "flood, s", "MB", heading=True)
        for program, packets, times, command in programs:
            results = [median_run(command(capture(folder, workload, packets)), times) for workload in WORKLOADS]
            row(program, f"{packets // 10**6} M", *(text for s, mb in results for text in (f"{s:.2f}", f"{mb:.0f}")))


def errors(window, truth):
    def relative(figures, exact, least):
        found = {figure.key: figure.value for figure in figures}
        return [abs(found.get(key, 0) / value - 1) for key, value in list(exact.items())[:100] if value >= least]

    sides, top, wide = ("src_ip", "dst_ip"), [], []
    for side in sides:
        for weight in ("bytes", "packets"):
            top += relative(window.top(side, weight, 200), truth[side][weight], 0.0005 * truth[weight])
    for kind in ("fanout", "fanin"):
        wide += relative(window.spreaders(kind, 200), truth[kind], 0.001 * truth["pairs"])
    distinct, entropy = (
        max(abs(getattr(window, name)(side).value / truth[side][name] - 1) for side in sides)
        for name in ("distinct", "entropy")
    )
    return statistics.mean(top), distinct, entropy, statistics.median(wide)


def accuracy(folder):
    """The mean over three hash seeds, with every error setting scaled by a factor."""
    row("Errors", "Workload", "Sketches, MiB", "Snapshot, KiB", "Top", "Distinct", "Entropy", "Spreaders", heading=True)
    defaults = Config().monitors
    for factor in (2, 1, 0.5):
        names = ("top", "distinct", "entropy", "spreaders")
        monitors = {name: {"error": getattr(defaults, name).error * factor} for name in names}
        for workload in WORKLOADS:
            path, measured = capture(folder, workload), []
            for seed in range(3):
                config = Config.from_dict({"seed": seed, "monitors": monitors})
                (window,) = Agent(config).replay(path)
                measured.append(errors(window, json.loads(Path(f"{path}.json").read_text())))
            memory = window.monitors.memory_by_monitor().total()
            sizes = f"{memory / 2**20:.0f}", f"{len(snapshot.encode(window)) / 1024:,.0f}"
            row(f"× {factor}", workload, *sizes, *(f"{error:.2%}" for error in np.mean(measured, axis=0)))


STAGES = {
    "reading and decoding": [(Replay, "updates")],
    "totals, times and `traffic`": [(Rotation, "feed"), (TrafficMonitor, "update")],
    "`half_open`": [(HandshakeTracker, "follow"), (HandshakeTracker, "still_open"), (HalfOpenMonitor, "add")],
    "`unanswered_conversations`": [(ConversationWatch, "feed"), (ConversationWatch, "finish")],
    "summing flows": [(FlowCombiner, "add")],
    "hashing and summing keys": [(KeySums, "add")],
    "`flows`": [(FlowMonitor, "update")],
    "`top`": [(TopMonitor, "add_sums")],
    "`distinct`": [(DistinctMonitor, "add_sums")],
    "`entropy`": [(EntropyMonitor, "add_sums")],
    "`spreaders`": [(SpreaderMonitor, "update")],
    "`probes`": [(ProbeMonitor, "update")],
    "`prefixes`": [(PrefixMonitor, "update"), (PrefixMonitor, "add_sums")],
    "alerts, closing and reporting": [],
}


def stage_times(path):
    """Of a real replay. Time counts for the innermost stage that is running, and otherwise for the last."""
    times, running, last = Counter(), [[*STAGES][-1]], time.process_time()

    def timed(stage, call):
        nonlocal last
        times[running[-1]] += time.process_time() - last
        running.append(stage)
        last = time.process_time()
        try:
            return call()
        finally:
            times[running.pop()] += time.process_time() - last
            last = time.process_time()

    def wrapped(stage, method):
        def generator(*arguments):
            items = method(*arguments)
            while (item := timed(stage, lambda: next(items, None))) is not None:
                yield item

        return generator if isgeneratorfunction(method) else lambda *given: timed(stage, lambda: method(*given))

    with ExitStack() as patches:
        for stage, methods in STAGES.items():
            for owner, name in methods:
                patches.enter_context(patch.object(owner, name, wrapped(stage, getattr(owner, name))))
        timed(running[0], lambda: [window.report() for window in Agent().replay(path)])
    return times


def stages(folder):
    keep_freed_memory()
    runs = [[stage_times(capture(folder, workload)) for _ in range(5)] for workload in WORKLOADS]
    row("Stage, ns a packet", *WORKLOADS, heading=True)
    for stage in STAGES:
        row(stage, *(f"{statistics.median(run[stage] for run in each) / PACKETS * 1e9:.1f}" for each in runs))


def overheads(folder):
    row("What", "Measured", heading=True)
    row("`sketchmon --version`", f"{median_run([SKETCHMON, '--version'], 9)[0]:.2f} s")
    few = median_run([SKETCHMON, "replay", capture(folder, "backbone", 10_000), "--format", "json"], 9)[0]
    row("A replay of 10,000 packets", f"{few:.2f} s")

    began = time.perf_counter()
    windows = Agent().feed_flows(**tcp(np.arange(2500) % 7, "10.0.0.2", spread(0, 500 * 60, 2500), SYN))
    for window in windows:
        window.report()
    between = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        size = max(write_snapshot(window, scratch).stat().st_size for window in windows)
        each = [(end - start) / len(windows) * 1e3 for start, end in pairwise((began, between, time.perf_counter()))]
    row("Counting, checking and reporting a window of five packets", f"{each[0]:.1f} ms")
    row("Writing its snapshot, flushed to disk", f"{each[1]:.1f} ms, {size:,} bytes")

    path = capture(folder, "flood")
    script = 'cat "$0"; for _ in 1 2 3 4 5 6 7 8 9; do tail -c +25 "$0"; done'
    with subprocess.Popen(["sh", "-c", script, path], stdout=subprocess.PIPE) as feeder:
        peak = run([SKETCHMON, "replay", "-", "--format", "json"], stdin=feeder.stdout)[1]
    row("Peak memory on the flood ten times over, through a pipe", f"{peak:.0f} MB")
    peaks = [
        run([SKETCHMON, "replay", capture(folder, name), "--format=json", "--window=10s"])[1] for name in WORKLOADS
    ]
    row("Peak memory over six windows of 10 s, backbone and flood", "{:.0f} MB, {:.0f} MB".format(*peaks))


TABLES = {table.__name__: table for table in (peers, accuracy, stages, overheads, library)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--folder", type=Path, default=Path("build/workloads"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for table in arguments.tables or TABLES:
        TABLES[table](arguments.folder.resolve())
