"""What each optional monitor costs in time, memory and snapshot size, as Markdown.

    .venv/bin/python -m benchmarks.optional_monitors CAPTURE [--packets N]

The first N packets of CAPTURE make two windows. They are decoded beforehand, so the times are the monitors' own.
"""

import argparse
import time

from sketchmon import Config
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.feed import Feed
from sketchmon.monitors.key_ranges import KeyRange
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.queries.difference import difference
from sketchmon.queries.query import Questions, query
from sketchmon.replay import Replay
from sketchmon.snapshots import snapshot
from sketchmon.windows.counts import Counts
from sketchmon.windows.window import Origin, Window

SECTIONS = [
    "",
    "loss: yes",
    "distance: yes",
    "distance: {by_protocol: yes}",
    "changes: {method: expander}",
    "changes: {method: btree}",
    "certified: yes",
    "certified: {dimensions: src_ip, weights: bytes}",
    "certified: {method: expander}",
    "heavy_keys: yes",
    "heavy_keys: {method: expander}",
]


def first_batches(capture: str, packets: int) -> list[FlowUpdates]:
    batches = []
    for updates in Replay(capture).updates(Config().capture, lambda: None):
        batches.append(FlowUpdates.join([updates[:packets]]))
        if (packets := packets - len(updates)) <= 0:
            break
    return batches


def window_of(batches: list[FlowUpdates], section: str) -> Window:
    feed, counts = Feed(MonitorSet(SketchSettings.of(Config.from_yaml(f"monitors: {{{section}}}")))), Counts()
    for batch in batches:
        feed.add(batch[:])  # a view, which does not remember the keys and hashes of an earlier run
        counts += Counts.of(batch)
    monitors = feed.finish()
    monitors.compact()
    return Window(0, 1, counts, monitors, Origin("benchmark", ()))


def row(batches: list[FlowUpdates], section: str) -> str:
    window_of(batches[:1], section)  # imports and first calls
    middle, started = len(batches) // 2, time.process_time()
    first, second = window_of(batches[:middle], section), window_of(batches[middle:], section)
    update_ns = (time.process_time() - started) * 1e9 / sum(map(len, batches))
    started = time.process_time()
    if section == "certified: {method: expander}":
        query(second, Questions(weights=[KeyRange.parse("192.0.2.1")]))
    elif second.monitors.certified or second.monitors.heavy_keys:
        query(second, Questions(heavy=0.01))
    else:
        difference(first, second)
    answer = time.process_time() - started
    started = time.process_time()
    stored = len(snapshot.encode(second))
    writing = time.process_time() - started
    memory = second.monitors.memory_by_monitor().total()
    cells = [f"{update_ns:,.0f}", f"{memory / 2**20:.1f}", f"{stored / 2**10:,.0f}", f"{writing:.2f}", f"{answer:.2f}"]
    return f"| {f'`{section}`' if section else 'The defaults alone'} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("capture")
    parser.add_argument("--packets", type=int, default=1_000_000)
    arguments = parser.parse_args()
    batches = first_batches(arguments.capture, arguments.packets)
    print("| The defaults and | ns a packet | Memory, MiB | Snapshot, KiB | Writing it, s | Answer, s |")
    print("| --- " * 6 + "|")
    for section in SECTIONS:
        print(row(batches, section), flush=True)


if __name__ == "__main__":
    main()
