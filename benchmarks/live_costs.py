"""What the daemon takes of its host: processor time while idle, and memory while busy. benchmarks/live.py runs it."""

import re
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.commands import resident_megabytes, row
from benchmarks.sending import make_frames, scatter, send
from tests.daemon import daemon
from tests.network import INTERFACE, host_pair
from tests.traffic import SKETCHMON

SCRAPE_S = 15
CAPTURE = f"capture: {{interfaces: [{INTERFACE}]}}\n"
SAVING = "snapshots: {directory: snapshots}\n"
IDLE = {  # the settings, and the packets in a second
    "no traffic": (CAPTURE + SAVING, 0),
    "ten packets a second": (CAPTURE + SAVING, 10),
    "listening for flow exports": ("flow_exports: {listen: ['127.0.0.1:2055']}\n" + SAVING, 0),
}
BUSY = {  # the settings, and the version of IP
    "IPv4": (CAPTURE + SAVING, 4),
    "IPv6": (CAPTURE + SAVING, 6),
    "IPv6, without a snapshot folder": (CAPTURE, 6),
    "IPv6, two workers": (CAPTURE.replace("}", ", workers: 2}") + SAVING, 6),
}


@contextmanager
def _watching(config, window_s):
    with (
        host_pair() as (sender, receiver),
        tempfile.TemporaryDirectory() as folder,
        daemon(receiver, Path(folder), f"{config}window: {{length: {window_s}s}}\n") as running,
    ):
        yield sender, receiver, running, Path(folder)
        running.stop()


def _processor_seconds(pid):
    """From the scheduler, since the ticks of `cpu_seconds` are too coarse for a process that hardly runs."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def _scrape_until(running, deadline):
    while (left_s := deadline - time.monotonic()) > 0:
        time.sleep(min(left_s, SCRAPE_S))
        running.metric("sketchmon_packets_total")


def idle(arguments):
    """From the end of the first window, which still imports and warms things up."""
    row("Idle", "Windows", "Of a core", "Resident MiB", heading=True)
    for title, (config, rate) in IDLE.items():
        with _watching(config, arguments.window) as (sender, receiver, running, _):
            frames, seconds = make_frames(sender, receiver, "udp", 1024), arguments.window + 1 + arguments.seconds
            sending = sender.start(send, frames, seconds, rate=rate) if rate else None
            time.sleep(arguments.window + 1)
            windows, began = running.metric("sketchmon_windows_total"), time.monotonic()
            before = _processor_seconds(running.process.pid)
            _scrape_until(running, began + arguments.seconds)
            share = (_processor_seconds(running.process.pid) - before) / (time.monotonic() - began)
            windows = running.metric("sketchmon_windows_total") - windows
            row(title, f"{windows:.0f}", f"{share:.2%}", f"{resident_megabytes(running.process.pid):.0f}")
            if sending:
                sending.result()


def _stated_megabytes(folder, line):
    done = subprocess.run([SKETCHMON, "check", "config.yaml"], cwd=folder, capture_output=True, text=True, check=True)
    number, unit = re.search(rf"{line} +([\d.]+) ([MG])iB", done.stdout).groups()
    return float(number) * (1024 if unit == "G" else 1)


def memory(arguments):
    """In a flood from random sources, half of it to one address and half to a whole prefix.

    A history takes hours to fill, so the part of it that is still empty is taken off what `check` states.
    """
    titles = "Windows", "Packets a window", "Peak MiB", "`check` states", "Less the empty history", "Peak of that"
    row("Busy", *titles, heading=True)
    for title, (config, version) in BUSY.items():
        with _watching(config, arguments.window) as (sender, receiver, running, folder):
            frames = make_frames(sender, receiver, arguments.protocol, arguments.flows, version)
            scatter(frames, receiver, version)
            sending = sender.start(send, frames, arguments.seconds, rate=arguments.rate)
            _scrape_until(running, time.monotonic() + arguments.seconds)
            sending.result()
            peak, stated = resident_megabytes(running.process.pid), _stated_megabytes(folder, "in live capture")
            empty = _stated_megabytes(folder, "history, once full") - running.metric("sketchmon_history_bytes") / 2**20
            packets = running.metric("sketchmon_packets_total") / arguments.seconds * arguments.window
            figures = running.metric("sketchmon_windows_total"), packets, peak, stated, stated - empty
            row(title, *(f"{figure:,.0f}" for figure in figures), f"{peak / (stated - empty):.0%}")
