"""The captures that the benchmarks replay. Each is written when it is first needed, and only ever read."""

import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from benchmarks import workloads


class Case(NamedTuple):
    workload: str
    seconds: int = 60
    suffix: str = "pcap"
    divisor: int = 1  # it has so many times fewer packets than the others
    has_answers: bool = False


CASES = {
    "backbone": Case("backbone", has_answers=True),
    "flood": Case("flood", has_answers=True),
    "hour": Case("backbone", 3600),
    "day": Case("backbone", 86400),
    "zstd": Case("backbone", suffix="pcap.zst"),
    "pcapng": Case("backbone", suffix="pcapng"),
    "bursts": Case("bursts", divisor=5),  # its frames are twelve times as long
    "flood6": Case("flood6"),
}


def packets_in(name: str, packets: int) -> int:
    return packets // CASES[name].divisor


def capture(folder: Path, name: str, packets: int) -> Path:
    """The case's file. One that `has_answers` has them beside it, in PATH.json."""
    case, count = CASES[name], packets_in(name, packets)
    path = folder / f"{name}-{count}.{case.suffix}"
    if not path.exists():
        flags = [f"--packets={count}", f"--seconds={case.seconds}", *([] if case.has_answers else ["--no-answers"])]
        # In a process of its own, so that this one does not keep the gigabytes that it takes.
        subprocess.run([sys.executable, workloads.__file__, case.workload, path, *flags], check=True)
    return path
