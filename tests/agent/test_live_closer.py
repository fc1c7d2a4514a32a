"""Joining the workers' shares, when one of them or the closer itself falls behind."""

import threading

import pytest

from sketchmon.live import closer
from sketchmon.live.assembly import Assembly, Share
from sketchmon.live.closer import Closer
from sketchmon.windows.counts import Counts, Quality
from sketchmon.windows.second_summaries import SecondSummary
from sketchmon.windows.window import Window
from tests.servers import PATIENCE_S, wait_until
from tests.traffic import START, at, udp, windows_of


def window(minute, config=""):
    return windows_of(udp("192.0.2.1", "192.0.2.2", at([60 * minute])), config=config)[0]


def described(windows):
    return [((w.start_ns - at(0)) // (60 * 10**9), w.packets, w.quality.partial) for w in windows]


def assembled(*shares):
    """From (worker, minute): each window's minute, packets and partiality; and the shares that were discarded."""
    assembly = Assembly(Window, 2)
    given = [joined for worker, *made in shares for joined in assembly.add(Share(worker, window(*made)))]
    return described(given), assembly.discarded


def test_shares_join_in_order_and_a_missing_one_is_admitted():
    assert assembled((0, 1), (0, 3), (1, 1), (1, 2), (1, 3)) == ([(1, 2, False), (2, 1, False), (3, 2, False)], 0)
    assert assembled((0, 1), (0, 2), (0, 3), (0, 4), (1, 1), (1, 2)) == ([(1, 1, True), (2, 2, False)], 1)
    assert assembled((0, 9), (1, 9), (0, 1), (1, 1)) == ([(9, 2, False), (1, 2, False)], 0)
    assert assembled((0, 1), (1, 1, "seed: 5"), (0, 2), (1, 2)) == ([(1, 1, True), (2, 2, False)], 1)


def test_a_window_has_the_losses_of_every_share():
    assembly, shares = Assembly(Window, 3), [window(1) for _ in range(3)]
    shares[1].counts += Counts(quality=Quality(dropped=4, partial=True))
    [joined] = [given for worker, share in enumerate(shares) for given in assembly.add(Share(worker, share))]
    assert joined.quality == Quality(dropped=4, partial=True)


def test_a_second_is_partial_if_a_share_of_it_is_partial_or_missing():
    assembly = Assembly(SecondSummary, 2)
    shares = [(0, 1, False), (1, 1, True), (0, 2, False), (1, 2, False), (0, 3, False)]
    given = [s for worker, n, lost in shares for s in assembly.add(Share(worker, SecondSummary(n, partial=lost)))]
    assert [summary.partial for summary in (*given, *assembly.finish())] == [True, False, True]


def delivering(running, worker, items):
    thread = threading.Thread(target=lambda: [running.hand_over(worker, item) for item in items], daemon=True)
    thread.start()
    return thread


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(closer, "STRAGGLER_S", PATIENCE_S)


@pytest.mark.parametrize("minutes", [list(range(12)), [20, 21, 1, 2, 3, 4, 5, 6, 7, 8]], ids=["on", "set back"])
def test_a_worker_that_is_ahead_waits_for_the_other(patient, minutes):
    published = []
    running = Closer(2, published.append)
    running.start()
    ahead = delivering(running, 0, list(map(window, minutes)))
    ahead.join(0.3)
    assert (ahead.is_alive(), published) == (True, [])
    delivering(running, 1, list(map(window, minutes))).join(PATIENCE_S)
    ahead.join(PATIENCE_S)
    running.stop(PATIENCE_S)
    assert (described(published), running.discarded) == ([(minute, 2, False) for minute in minutes], 0)


def test_a_worker_waits_for_a_closer_that_is_stalled():
    published, going = [], threading.Event()
    running = Closer(1, lambda closed: (going.wait(PATIENCE_S), published.append(closed)))
    running.start()
    worker = delivering(running, 0, list(map(window, range(10))))
    worker.join(0.3)
    assert worker.is_alive()
    going.set()
    worker.join(PATIENCE_S)
    running.stop(PATIENCE_S)
    assert (described(published), running.discarded) == ([(minute, 1, False) for minute in range(10)], 0)


def test_a_worker_that_delivers_nothing_is_given_up_and_its_late_shares_are_counted(monkeypatch):
    monkeypatch.setattr(closer, "STRAGGLER_S", 0.2)
    published = []
    running = Closer(2, published.append)
    running.start()
    delivering(running, 0, list(map(window, range(8))))
    wait_until(lambda: len(published) == 5, "the windows that cannot wait")
    delivering(running, 1, list(map(window, range(8)))).join(PATIENCE_S)
    running.stop(PATIENCE_S)
    assert described(published) == [(minute, 1, True) if minute < 5 else (minute, 2, False) for minute in range(8)]
    assert running.discarded == 5


def test_a_windows_seconds_come_before_it_though_a_worker_had_none(patient):
    published = []
    running = Closer(2, published.append)
    for worker, closed in ((0, SecondSummary(START + 7)), (0, window(0)), (1, window(0))):
        running.hand_over(worker, closed)
    running.start()
    running.stop(PATIENCE_S)
    assert [type(closed) for closed in published] == [SecondSummary, Window]
    assert not published[0].partial
