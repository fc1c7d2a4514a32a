"""Measures commands on chosen cores, and prints Markdown tables."""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


def row(*cells, heading=False):
    print("\n" * heading + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if heading:
        print("| --- " * len(cells) + "|")


def range_text(values: Sequence[float]) -> str:
    """Such as "1.20 (1.15 to 1.41)": the median, the least and the most."""
    median = f"{statistics.median(values):.2f}"
    return f"{median} ({min(values):.2f} to {max(values):.2f})" if values[1:] else median


def resident_megabytes(pid: int, field: str = "VmHWM") -> float:
    """A process's peak resident memory so far, or with "VmRSS" what it has now."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


@contextmanager
def _running(command, cores, **options):
    """It has its cores from the start, since a replay decides by them how many threads to use."""
    allowed = os.sched_getaffinity(0)
    with tempfile.TemporaryFile() as errors:
        os.sched_setaffinity(0, sorted(allowed)[-cores:])
        try:
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors, **options)
        finally:
            os.sched_setaffinity(0, allowed)
        with process:
            yield process
        if process.returncode:
            errors.seek(0)
            said = errors.read()[-2000:].decode(errors="replace")
            raise SystemExit(f"{' '.join(map(str, command))}: status {process.returncode}\n{said}")


def seconds_of(command, cores=1) -> float:
    """Wall time, with nothing watching that could take a core from it."""
    began = time.perf_counter()
    with _running(command, cores) as process:
        process.wait()
    return time.perf_counter() - began


def watched_run(command, cores=1, **options) -> tuple[float, float]:
    """Wall seconds, and the peak megabytes of a command with its children. It also brings the input into the cache."""
    began, peaks = time.perf_counter(), {}
    with _running(command, cores, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for member in (psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)):
                    peaks[member.pid] = resident_megabytes(member.pid)
            time.sleep(0.01)
    return time.perf_counter() - began, sum(peaks.values())
