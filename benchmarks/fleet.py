"""What one collector core can take in, and how well a fleet's merge stands for all its traffic.

    .venv/bin/python -m benchmarks.fleet intake CAPTURE [--sensors 200] [--windows 1]
    .venv/bin/python -m benchmarks.fleet accuracy CAPTURE [--sensors 64] > merged.json
    .venv/bin/python -m benchmarks.fleet page CAPTURE [--windows 1440]

`intake` gives every simulated sensor the sketches of the whole capture, under its own name. `accuracy` deals the
capture's packets out at random, and prints the collector's report of them, to compare with exact answers. `page`
times the page's first request, where every window holds the whole capture. Linux only.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sketchmon import Agent, Config
from sketchmon.fleet.transport import open_transport
from sketchmon.replay import Replay
from sketchmon.snapshots import snapshot
from sketchmon.windows.rotation import Rotation
from sketchmon.windows.window import Origin, Window

SENDERS = 8
MINUTE_NS = 60 * 10**9


class Collector:
    def __init__(self, process):
        self.pid = process.pid
        self.url = next(line for line in process.stderr if "collecting at" in line).split()[-1]
        threading.Thread(target=process.stderr.read, daemon=True).start()  # or its log would fill the pipe
        self.send = open_transport(Config.from_dict({"fleet": {"url": self.url}}).fleet)

    def get(self, path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.url + path) as response:
            return response.read().decode()

    def wait_until_closed(self):
        while not re.search(r"^sketchmon_collector_open_windows\S* 0\.0$", self.get("/metrics"), re.MULTILINE):
            time.sleep(0.25)

    def wait_until_idle(self):
        before = -1
        while (now := self.processor_seconds()) - before > 0.03:
            before = now
            time.sleep(1)

    def processor_seconds(self):
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1]) * 1024 / 1e6


@contextmanager
def collector_on_one_core(folder, names):
    config = folder / "collector.yaml"
    config.write_text(json.dumps({"fleet": {"collector": {"sensors": names, "grace": "1h"}}}))
    flags = ["-c", config, "--listen", "127.0.0.1:0", "--store", folder / "store"]
    with subprocess.Popen(
        [sys.executable, "-m", "sketchmon", "collect", *flags],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, {max(os.sched_getaffinity(0))}),
    ) as process:
        try:
            yield Collector(process)
        finally:
            process.terminate()


def as_one_window(capture):
    with Agent(Config.from_dict({"window": {"length": "all"}, "alerts": False})) as agent:
        (window,) = agent.replay(capture)
    return window


def snapshot_of(busy, name, minute):
    span = minute * MINUTE_NS, (minute + 1) * MINUTE_NS
    return snapshot.encode(Window(*span, busy.counts, busy.monitors, Origin(name, ())))


def intake(capture, names, windows, folder):
    busy = as_one_window(capture)
    paths = []
    for minute in range(windows):
        for name in names:
            paths.append(folder / f"{minute}-{name}")
            paths[-1].write_bytes(snapshot_of(busy, name, minute))
    with collector_on_one_core(folder, names) as collector, ThreadPoolExecutor(SENDERS) as senders:
        began, idle = time.perf_counter(), collector.processor_seconds()
        list(senders.map(lambda path: collector.send(path.read_bytes()), paths))
        collector.wait_until_closed()
        reports = json.loads(collector.get("/api/v1/windows"))
        wall, processor = time.perf_counter() - began, collector.processor_seconds() - idle
        if [report["packets"] for report in reports] != [len(names) * busy.packets] * windows:
            sys.exit("the totals are wrong")
        print(
            f"{len(paths)} snapshots of {paths[0].stat().st_size / 1e6:.2f} MB: {wall:.1f} s, {processor:.1f} s of "
            f"processor time ({1000 * processor / len(paths):.0f} ms each), {collector.peak_megabytes():.0f} MB at most"
        )


def accuracy(capture, names, at_once, folder):
    with collector_on_one_core(folder, names) as collector:
        for first in range(0, len(names), at_once):
            configs = [Config(sensor=name) for name in names[first : first + at_once]]
            rotations, dealer, closed = [Rotation(config) for config in configs], np.random.default_rng(0), []
            for updates in Replay(capture).updates(configs[0].capture, lambda: None):
                owners = dealer.integers(len(names), size=len(updates))
                for owner, rotation in enumerate(rotations, first):
                    closed += rotation.feed(updates[np.flatnonzero(owners == owner)])
            closed += (item for rotation in rotations for item in rotation.finish())
            for window in (item for item in closed if isinstance(item, Window)):
                window.monitors.compact()
                collector.send(snapshot.encode(window))
        (report,) = json.loads(collector.get("/api/v1/windows?window=all&top=200"))
    print(json.dumps(report))


def page(capture, windows, folder):
    def time_page(collector, occasion):
        began, idle = time.perf_counter(), collector.processor_seconds()
        shown = len(json.loads(collector.get("/page/timeline"))["windows"])
        wall, processor = time.perf_counter() - began, collector.processor_seconds() - idle
        print(f"{occasion}: {shown} windows in {wall:.2f} s, {processor:.2f} s of processor time")

    busy = as_one_window(capture)
    with collector_on_one_core(folder, ["edge"]) as collector:
        for minute in range(windows):
            collector.send(snapshot_of(busy, "edge", minute))
        collector.wait_until_closed()
        collector.wait_until_idle()
        time_page(collector, "first opened")
        collector.send(snapshot_of(busy, "late", windows // 2))
        collector.wait_until_closed()
        time_page(collector, "after a late snapshot")
    with collector_on_one_core(folder, ["edge"]) as collector:
        time_page(collector, "at once after a restart")
    with collector_on_one_core(folder, ["edge"]) as collector:
        collector.wait_until_idle()
        time_page(collector, "once idle after a restart")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=["intake", "accuracy", "page"])
    parser.add_argument("capture", type=Path)
    parser.add_argument("--sensors", type=int)
    parser.add_argument("--windows", type=int)
    parser.add_argument("--at-once", type=int, default=16, help="sensors in memory for each pass over the capture")
    args = parser.parse_args()
    names = [f"sensor-{number}" for number in range(args.sensors or (200 if args.measure == "intake" else 64))]
    with tempfile.TemporaryDirectory() as folder:
        if args.measure == "intake":
            intake(args.capture, names, args.windows or 1, Path(folder))
        elif args.measure == "page":
            page(args.capture, args.windows or 1440, Path(folder))
        else:
            accuracy(args.capture, names, args.at_once, Path(folder))


if __name__ == "__main__":
    main()
