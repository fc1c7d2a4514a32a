"""The tables of docs/performance.md: `make benchmark`, or `python -m benchmarks.performance [TABLE...]`.

Run it on an idle machine. It writes about 9 GB of captures into --folder, and only ever reads them. A time is the
median of the runs, with their range. For example, to time only the long captures on one core:

    python -m benchmarks.performance replay --cases hour day --cores 1
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from inspect import isgeneratorfunction
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.cases import CASES, capture, packets_in
from benchmarks.commands import range_text, row, seconds_of, watched_run
from benchmarks.library import library
from benchmarks.replays import PROGRAMS, is_installed, peers, replay, settings, sketchmon, snapshots
from sketchmon import Agent, Config, Replay, write_snapshot
from sketchmon.alerts.engine import AlertEngine
from sketchmon.cli.allocator import keep_freed_memory
from sketchmon.flows.handshakes import HandshakeTracker
from sketchmon.monitors.feed import Feed
from sketchmon.monitors.half_open import HalfOpenMonitor
from sketchmon.monitors.registry import monitor_class
from sketchmon.snapshots import snapshot
from sketchmon.windows.conversation_watch import ConversationWatch
from sketchmon.windows.rotation import Rotation
from tests.traffic import SKETCHMON, SYN, spread, tcp

WORKLOADS = ("backbone", "flood")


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


def accuracy(options):
    """The mean over three hash seeds, with every error setting scaled by a factor."""
    row("Errors", "Workload", "Sketches, MiB", "Snapshot, KiB", "Top", "Distinct", "Entropy", "Spreaders", heading=True)
    defaults = Config().monitors
    for factor in (2, 1, 0.5):
        names = ("top", "distinct", "entropy", "spreaders")
        monitors = {name: {"error": getattr(defaults, name).error * factor} for name in names}
        for workload in WORKLOADS:
            path, measured = capture(options.folder, workload, options.packets), []
            for seed in range(3):
                config = Config.from_dict({"seed": seed, "monitors": monitors})
                (window,) = Agent(config).replay(path)
                measured.append(errors(window, json.loads(Path(f"{path}.json").read_text())))
            memory = window.monitors.memory_by_monitor().total()
            sizes = f"{memory / 2**20:.0f}", f"{len(snapshot.encode(window)) / 1024:,.0f}"
            row(f"× {factor}", workload, *sizes, *(f"{error:.2%}" for error in np.mean(measured, axis=0)))


def steps_of(monitor):
    """All that a monitor does for a window, from being made to its report."""
    steps = "__init__", "begin", "update", "add_sums", "add_whole", "settle", "compact", "report"
    return [(monitor_class(monitor), step) for step in steps]


STAGES = {
    "reading and decoding": [(Replay, "updates")],
    "totals and times": [(Rotation, "feed")],
    "summing flows and keys": [(Feed, "add"), (Feed, "finish")],
    **{f"`{name}`": steps_of(name) for name, section in Config().monitors.sections().items() if section.enabled},
    "rules": [(AlertEngine, step) for step in ("check_second", "check_conversations", "check_window")],
    "the rest": [],
}
STAGES["`half_open`"] += [(HandshakeTracker, "follow"), (HandshakeTracker, "report"), (HalfOpenMonitor, "add")]
STAGES["`unanswered_conversations`"] += [(ConversationWatch, step) for step in ("feed", "advance", "finish")]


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
        def function(*arguments, **keywords):
            return timed(stage, lambda: method(*arguments, **keywords))

        def generator(*arguments, **keywords):
            items = method(*arguments, **keywords)
            while (item := timed(stage, lambda: next(items, None))) is not None:
                yield item

        return generator if isgeneratorfunction(method) else function

    with ExitStack() as patches:
        for stage, methods in STAGES.items():
            for owner, name in methods:
                patches.enter_context(patch.object(owner, name, wrapped(stage, getattr(owner, name))))
        timed(running[0], lambda: sum(len(window.report()) for window in Agent().replay(path)))
    return times


def stages(options):
    """Processor time without start-up, the median of the runs."""
    keep_freed_memory()
    cases, columns = options.cases or (*WORKLOADS, "hour", "day"), []
    for name in cases:
        runs = [stage_times(capture(options.folder, name, options.packets)) for _ in range(options.runs)]
        scale = 1e9 / packets_in(name, options.packets)
        columns.append([f"{statistics.median(run[stage] for run in runs) * scale:.1f}" for stage in STAGES])
    row("Stage, ns a packet", *cases, heading=True)
    for cells in zip(STAGES, *columns, strict=True):
        row(*cells)


def overheads(options):
    row("What", "Measured", heading=True)
    few = sketchmon(capture(options.folder, "backbone", 10_000))
    for title, command in (("`sketchmon --version`", [SKETCHMON, "--version"]), ("A replay of 10,000 packets", few)):
        row(title, f"{range_text([seconds_of(command) for _ in range(2 * options.runs)])} s")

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

    path = capture(options.folder, "flood", options.packets)
    script = 'cat "$0"; for _ in 1 2 3 4 5 6 7 8 9; do tail -c +25 "$0"; done'
    with subprocess.Popen(["sh", "-c", script, path], stdout=subprocess.PIPE) as feeder:
        peak = watched_run(sketchmon("-"), stdin=feeder.stdout)[1]
    row("Peak memory on the flood ten times over, through a pipe", f"{peak:.0f} MB")
    paths = (capture(options.folder, name, options.packets) for name in WORKLOADS)
    peaks = [watched_run(sketchmon(path, "--window=10s"))[1] for path in paths]
    row("Peak memory over six windows of 10 s, backbone and flood", "{:.0f} MB, {:.0f} MB".format(*peaks))


TABLES = {table.__name__: table for table in (replay, peers, settings, snapshots, accuracy, stages, overheads)}
TABLES["library"] = lambda options: library(options.folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}; all by default")
    parser.add_argument("--cases", nargs="+", choices=CASES, help="the captures, where a table has a choice")
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=[*PROGRAMS], help="for the table of peers")
    parser.add_argument("--cores", nargs="+", type=int, help="how many to give a program; 1 and then 2 by default")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--packets", type=int, default=10_000_000)
    parser.add_argument("--peer-packets", type=int, default=1_000_000, help="for the table of peers")
    parser.add_argument("--folder", type=Path, default=Path("build/workloads"))
    options, available = parser.parse_args(), len(os.sched_getaffinity(0))
    options.cores, options.folder = options.cores or [1, 2][:available], options.folder.resolve()
    if unknown := [table for table in options.tables if table not in TABLES]:
        parser.error(f"there is no table {unknown[0]!r}; choose from {', '.join(TABLES)}")
    if not all(1 <= cores <= available for cores in options.cores):
        parser.error(f"--cores must be from 1 to {available} here")
    if min(options.runs, options.packets, options.peer_packets) < 1:
        parser.error("--runs, --packets and --peer-packets must be at least 1")
    wanted = options.programs if "peers" in (options.tables or TABLES) else []
    if missing := [program for program in ("tcpdump", *wanted) if not is_installed(program)]:
        parser.error(f"{missing[0]} is not installed; `make benchmark` installs it, and --programs leaves out a peer")
    options.folder.mkdir(parents=True, exist_ok=True)
    for table in options.tables or TABLES:
        TABLES[table](options)


if __name__ == "__main__":
    main()
