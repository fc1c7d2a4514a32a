"""A replay on several threads gives what it gives on one."""

import gzip
import os
import subprocess
import threading

import numpy as np
import pytest

from sketchmon import Agent, Config, Replay, SketchmonError
from sketchmon.monitors.flows import FlowMonitor
from sketchmon.threads import default_threads
from streamsketch import SketchError
from tests.agent.archives import RECORD_BYTES, office, outcome, rows_of, write
from tests.traffic import SYN, hosts, mixed, reports, spread, tcp


@pytest.fixture(scope="module")
def busy_rows():
    """A quiet window, one with a flood that is too large to be summed whole, and another quiet one."""
    random = np.random.default_rng(1)
    talk = tcp(random.choice(hosts("10.0.0.1", 3000), 150_000), "10.1.0.1", spread(0, 180, 150_000))
    flood = tcp(random.integers(1 << 24, 1 << 31, 250_000), "10.1.0.9", spread(70, 110, 250_000), SYN)
    return rows_of(mixed(talk, flood))


@pytest.fixture(scope="module")
def busy(tmp_path_factory, busy_rows):
    return write(tmp_path_factory.mktemp("threads") / "busy.pcap", busy_rows)


@pytest.fixture(scope="module")
def on_one_thread(busy):
    return outcome(Replay(busy), Config())


def our_threads():
    return [thread.name for thread in threading.enumerate() if thread.name.endswith(("-reader", "-sketches"))]


@pytest.mark.parametrize("threads", [2, 3, 4])
def test_every_figure_and_alert_is_the_same(busy, on_one_thread, threads):
    assert any(report["alerts"] for report in on_one_thread[0])
    assert outcome(Replay(busy, threads=threads), Config()) == on_one_thread


def test_the_command_gives_the_same_for_a_compressed_pipe(busy, on_one_thread):
    with subprocess.Popen(["gzip", "-1c", busy], stdout=subprocess.PIPE) as packer:
        printed = reports("replay", "-", "--threads", "4", stdin=packer.stdout)
    assert [(each["top"], each["entropy"]) for each in printed] == [
        (each["top"], each["entropy"]) for each in on_one_thread[0]
    ]


def test_damage_marks_the_same_window_though_the_reader_is_ahead(tmp_path):
    rows = office(seconds=600)
    cut = write(tmp_path / "a.pcap.gz", rows[:4000], lambda data: gzip.compress(data[: -RECORD_BYTES // 2]))
    paths = [cut, write(tmp_path / "b.pcap", rows[4000:])]
    expected = outcome(Replay(paths), Config())
    assert [report["quality"]["partial"] for report in expected[0]].count(True) == 1
    assert outcome(Replay(paths, threads=4), Config()) == expected


@pytest.mark.parametrize(("threads", "started"), [(1, 0), (2, 1), (4, 3), (64, 3)])
def test_threads_start_only_if_asked_and_end_with_a_replay_that_is_left(busy, threads, started):
    before = len(our_threads())
    with Agent() as agent:
        windows = agent.replay(Replay(busy, threads=threads))
        next(windows)
        assert len(our_threads()) - before == started
        windows.close()
        for thread in threading.enumerate():
            if thread.name.endswith("-reader"):  # it may be in the middle of a batch
                thread.join(30)
        assert len(our_threads()) <= before
        agent.feed_flows(hosts("10.0.0.1", 100_000), "10.1.0.1", bytes=60, times_ns=0)
        assert [window.packets for window in agent.flush()] == [100_000]


def test_an_interruption_ends_a_replay_whose_pipe_is_silent(tmp_path):
    data = write(tmp_path / "few.pcap", office(seconds=150, count=500)[:900]).read_bytes()
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb", buffering=0) as sink, Agent() as agent:
        sink.write(data)
        replay = Replay(os.fdopen(reading, "rb", buffering=0), threads=2)
        windows = agent.replay(replay)
        first = next(windows)
        replay.interrupt()
        (last,) = windows
    assert (first.packets + last.packets, first.quality.partial, last.quality.partial) == (900, False, True)


def test_an_error_on_another_thread_reaches_the_caller(busy, monkeypatch):
    def overflow(*_):
        raise SketchError(f"on {threading.current_thread().name}")

    monkeypatch.setattr(FlowMonitor, "update", overflow)
    monkeypatch.setattr(FlowMonitor, "add_whole", lambda *_: None)
    with Agent() as agent, pytest.raises(SketchmonError, match="on sketchmon-sketches"):
        list(agent.replay(Replay(busy, threads=4)))


@pytest.mark.parametrize(("cores", "threads"), [({3}, 1), ({0, 5}, 3)])
def test_the_command_takes_as_many_threads_as_its_cores_call_for(monkeypatch, cores, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
    assert default_threads() == threads


def test_no_thread_at_all_is_refused(busy):
    with pytest.raises(ValueError, match="at least 1 thread, not 0"):
        Replay(busy, threads=0)
