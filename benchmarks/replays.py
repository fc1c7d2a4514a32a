"""The tables that time whole programs, start-up included: replays beside other programs, and snapshots."""

import os
import shutil
import statistics
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from benchmarks.cases import CASES, capture, packets_in
from benchmarks.commands import range_text, row, seconds_of, watched_run
from tests import tools
from tests.traffic import SKETCHMON

PEERS = Path(__file__).with_name("peers.py")
SLOW_SECONDS = 5  # a peer that takes longer is run only once
VARIANTS = {
    "default": "{}",
    "without `unanswered_conversations`": "monitors: {unanswered_conversations: off}",
    "`model: turnstile`": "model: turnstile",
}


def sketchmon(path, *flags):
    return [SKETCHMON, "replay", path, "--format", "json", *flags]


def _pmacctd(path, scratch):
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


PROGRAMS = {
    "sketchmon": lambda path, _: sketchmon(path),
    "tcpdump": lambda path, _: [tools.find("tcpdump"), "-nr", path, "-w", os.devnull],
    "nfpcapd": lambda path, scratch: [tools.find("nfpcapd"), "-r", path, "-w", scratch],
    "pmacctd": _pmacctd,
    "nfstream": lambda path, _: [sys.executable, PEERS, "nfstream", path],
    "dpkt": lambda path, _: [sys.executable, PEERS, "dpkt", path],
}


def is_installed(program):
    libraries = {"sketchmon": "sketchmon", "nfstream": "nfstream", "dpkt": "datasketches"}
    return bool(find_spec(libraries[program]) if program in libraries else tools.find(program))


def command_of(program, path, scratch):
    """None if the program cannot read the file. tcpdump gets a compressed one through a pipe."""
    if program == "sketchmon" or path.suffix == ".pcap" or (path.suffix == ".pcapng" and program != "dpkt"):
        return PROGRAMS[program](path, scratch)
    if path.suffix != ".zst" or program != "tcpdump":
        return None
    script = 'python=$0 peers=$1 file=$2; shift 2; "$python" "$peers" unzstd "$file" | "$@"'
    return ["sh", "-c", script, sys.executable, PEERS, path, *PROGRAMS[program]("-", scratch)]


def _count_text(packets):
    return f"{packets / 1e6:g} M"


def replay(options):
    """sketchmon and tcpdump take turns, and each turn gives a ratio, so that a busy host slows both alike."""
    row("Capture", "Packets", "Cores", "sketchmon, s", "tcpdump, s", "Times tcpdump", "Peak MB", heading=True)
    for name in options.cases or CASES:
        path = capture(options.folder, name, options.packets)
        commands = sketchmon(path), command_of("tcpdump", path, None)
        for cores in options.cores:
            _, megabytes = watched_run(commands[0], cores)
            turns = [[seconds_of(command, cores) for command in commands] for _ in range(options.runs)]
            figures = *zip(*turns, strict=True), [ours / theirs for ours, theirs in turns]
            count = _count_text(packets_in(name, options.packets))
            row(name, count, cores, *map(range_text, figures), f"{megabytes:.0f}")


def peers(options):
    """On fewer packets, since some of these would take many minutes and gigabytes on all."""
    row("Capture", "Packets", "Cores", *options.programs, heading=True)
    for name in options.cases or CASES:
        path = capture(options.folder, name, options.peer_packets)
        for cores in options.cores:
            cells = [_peer_cell(program, path, cores, options.runs) for program in options.programs]
            row(name, _count_text(packets_in(name, options.peer_packets)), cores, *cells)


def _peer_cell(program, path, cores, runs):
    def measured(measure):
        with tempfile.TemporaryDirectory() as scratch:  # a new one each time, or nfpcapd would add to its files
            return (command := command_of(program, path, Path(scratch))) and measure(command, cores)

    if not (first := measured(watched_run)):
        return "cannot read it"
    seconds, megabytes = first
    times = [seconds] if seconds > SLOW_SECONDS else [measured(seconds_of) for _ in range(runs)]
    return f"{range_text(times)} s, {megabytes:.0f} MB"


def settings(options):
    """What some settings change, on one core."""
    cases = options.cases or ("backbone", "flood")
    row("Settings", *(title for name in cases for title in (f"{name}, s", "MB")), heading=True)
    with tempfile.NamedTemporaryFile(suffix=".yaml") as file:
        for title, text in VARIANTS.items():
            Path(file.name).write_text(text)
            cells = []
            for name in cases:
                command = sketchmon(capture(options.folder, name, options.packets), "-c", file.name)
                seconds, megabytes = watched_run(command)
                times = [seconds] if seconds > SLOW_SECONDS else [seconds_of(command) for _ in range(options.runs)]
                cells += [range_text(times), f"{megabytes:.0f}"]
            row(title, *cells)


def snapshots(options):
    """What saving each window adds to a replay, and how long it takes to merge those snapshots into one window."""
    titles = "Replay, s", "With `--snapshots`, s", "Times the replay", "Merging them, s", "Times the replay"
    row("Capture", "Cores", "Snapshots", "Median KiB", *titles, heading=True)
    for name in options.cases or ("hour",):
        path = capture(options.folder, name, options.packets)
        for cores in options.cores:
            with tempfile.TemporaryDirectory(dir=options.folder) as scratch:  # on a disk, as /tmp may not be
                saved, turns = Path(scratch, "snapshots"), []
                merge = [SKETCHMON, "merge", saved, "--window", "all", "--format", "json"]
                for _ in range(options.runs):
                    shutil.rmtree(saved, ignore_errors=True)
                    commands = sketchmon(path), sketchmon(path, "--snapshots", saved), merge
                    plain, saving, merging = (seconds_of(command, cores) for command in commands)
                    turns.append((plain, saving, saving / plain, merging, merging / plain))
                sizes = [file.stat().st_size / 1024 for file in saved.rglob("*") if file.is_file()]
            row(name, cores, len(sizes), f"{statistics.median(sizes):,.0f}", *map(range_text, zip(*turns, strict=True)))
