"""Outputs that fail or are slow while an agent is fed or replays. Neither may cost a packet or a window."""

import signal
import threading
import time
from contextlib import contextmanager

import pytest
from prometheus_client import CollectorRegistry

from sketchmon import Agent, Config, ConfigError, Replay, SketchmonError, SnapshotError, read_snapshot
from sketchmon import agent as agent_module
from sketchmon.monitors.feed import Feed
from sketchmon.outputs import outbox, outputs
from sketchmon.outputs.alert_pcaps import AlertPcaps
from sketchmon.outputs.delivery import Delivery
from sketchmon.outputs.outputs import Outputs
from sketchmon.outputs.publisher import Publisher
from sketchmon.web.state import State
from tests.agent.test_stored_files import RAW_IP, flood, frames_in, packet, saving
from tests.fleet.support import value_of
from tests.receivers import Webhook, metric
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import DEMO, START, at, sketchmon, spread, udp, windows_of

pytestmark = pytest.mark.timeout(120)

SECONDS = Config().replace(window={"length": "1s"})
DEMO_WINDOWS = Config().replace(window={"length": "10s"})
ANY = {"default_rules": False, "rules": {"Any": {"figure": "packets", "above": 5}}}


def traffic(start, end):
    return udp("192.0.2.1", "192.0.2.2", spread(start, end, round(10 * (end - start))))


def described(windows):
    return [(window.start_ns // 10**9 - START, window.packets, window.quality.partial) for window in windows]


def whole(start, end):
    return [(second, 10, False) for second in range(start, end)]


@contextmanager
def unwritable(folder):
    aside = folder.rename(folder.with_name("aside"))
    folder.touch()
    try:
        yield
    finally:
        folder.unlink()
        aside.rename(folder)


@contextmanager
def failing(owner, method, error, on_call=1):
    """The method raises the error, once."""
    calls, original = [], getattr(owner, method)

    def replacement(*arguments):
        calls.append(None)
        if len(calls) == on_call:
            raise error
        return original(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, replacement)
        yield


@pytest.fixture
def quick_to_give_up(monkeypatch):
    """So that a test need not be slow to be slower than any patience."""
    for module in (outbox, outputs):
        monkeypatch.setattr(module, "STUCK_S", 0.05)


@pytest.mark.parametrize("broken", ["kept", "spool"])
def test_a_failed_write_is_raised_with_the_batch_counted_and_no_window_lost(tmp_path, broken):
    fleet = {"url": f"http://{free_address()}", "spool": tmp_path / "spool"}
    seen, config = [], SECONDS.replace(snapshots={"directory": tmp_path / "kept"}, fleet=fleet)
    with Agent(config, on_window=seen.append) as agent:
        returned = agent.feed_flows(**traffic(0, 3))
        with unwritable(tmp_path / broken), pytest.raises(SnapshotError, match=broken):
            agent.feed_flows(**traffic(3, 6))
        assert (agent.totals.packets, broken in agent.output_problem) == (60, True)
        returned += agent.feed_flows(**traffic(6, 9)) + agent.flush()
        assert agent.output_problem is None
        assert metric(agent, "sketchmon_output_failures_total", output="snapshots") == 3
        agent.reload(config.replace(fleet={"url": None}))  # so that closing does not wait for a collector
    assert described(returned) == described(seen) == whole(0, 9)
    for folder in ("kept", "spool"):
        stored = sorted(described(map(read_snapshot, (tmp_path / folder).glob("*.snapshot"))))
        assert stored == (whole(0, 2) + whole(5, 9) if folder == broken else whole(0, 9))


@pytest.mark.parametrize(
    ("owner", "method", "output"),
    [(State, "post", "page"), (Delivery, "_take", "alerts"), (AlertPcaps, "take", "pcap")],
)
def test_a_failing_listener_keeps_the_window_from_nobody(tmp_path, owner, method, output):
    seen, alerts, config = [], [], SECONDS.replace(alerts=ANY, snapshots={"directory": tmp_path})
    with (
        failing(owner, method, RuntimeError("broken")),
        Agent(config, on_window=seen.append, on_alert=alerts.append, registry=CollectorRegistry()) as agent,
    ):
        with pytest.raises(RuntimeError, match="broken"):
            agent.feed_flows(**traffic(0, 4))
        assert described(agent.flush()) == described(seen) == whole(0, 4)
        assert metric(agent, "sketchmon_output_failures_total", output=output) == 1
    assert ([alert.rule for alert in alerts], len(list(tmp_path.iterdir()))) == (["Any"], 4)


def test_frames_that_cannot_be_kept_for_pcaps_are_still_counted(tmp_path):
    with Agent(saving(tmp_path)) as agent, failing(AlertPcaps, "keep", MemoryError()):
        with pytest.raises(MemoryError):
            agent.feed_frames([packet("192.0.2.2")] * 5, at(0), link_type=RAW_IP)
        assert [window.packets for window in agent.flush()] == [5]


@pytest.mark.parametrize("length", ["1s", "all"])
def test_the_window_of_a_flush_that_raised_comes_with_the_next(tmp_path, length):
    with Agent(Config().replace(window={"length": length}, snapshots={"directory": tmp_path / "kept"})) as agent:
        agent.feed_flows(**traffic(0, 1))
        with unwritable(tmp_path / "kept"):
            with pytest.raises(SnapshotError):
                agent.flush()
            assert described(agent.flush()) == whole(0, 1)


def test_windows_do_not_pile_up_while_every_call_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(agent_module, "MAX_UNRETURNED", 3)
    returned, errors = [], 0
    with Agent(SECONDS.replace(snapshots={"directory": tmp_path / "kept"})) as agent:
        agent.advance(int(at(0)))
        with unwritable(tmp_path / "kept"):
            for second in range(1, 10):
                try:
                    returned += agent.advance(int(at(second)))
                except SnapshotError:
                    errors += 1
        assert (len(returned), errors) == (8, 7)
        returned += agent.advance(int(at(9)))
    assert [start for start, _, _ in described(returned)] == list(range(9))


def test_a_reload_takes_effect_and_a_close_ends_all_though_their_window_cannot_be_written(tmp_path):
    seen, config = [], SECONDS.replace(snapshots={"directory": tmp_path / "kept"}, prometheus={"listen": "127.0.0.1:0"})
    agent = Agent(config, on_window=seen.append)
    agent.feed_flows(**traffic(0, 0.5))
    with unwritable(tmp_path / "kept"):
        agent.reload(config.replace(window={"length": "5s"}, snapshots={"directory": tmp_path / "next"}))
    with pytest.raises(SnapshotError, match="kept"):
        agent.feed_flows(**traffic(5, 7))
    with unwritable(tmp_path / "next"), pytest.raises(SnapshotError, match="next"):
        agent.close()
    assert (described(seen), agent.url) == ([(0, 5, True), (5, 20, True)], None)


def test_a_reload_that_ends_the_snapshots_ends_their_problem(tmp_path):
    with Agent(SECONDS.replace(snapshots={"directory": tmp_path / "kept"})) as agent:
        with unwritable(tmp_path / "kept"), pytest.raises(SnapshotError):
            agent.feed_flows(**traffic(0, 2))
        agent.reload(SECONDS)
        assert agent.output_problem is None


def test_an_outputs_error_that_ends_the_with_block_does_not_cost_the_open_window(tmp_path):
    seen = []
    agent = Agent(SECONDS.replace(snapshots={"directory": tmp_path / "kept"}), on_window=seen.append)
    with unwritable(tmp_path / "kept"), pytest.raises(SnapshotError), agent:
        agent.feed_flows(**traffic(0, 3))
    assert described(seen) == [*whole(0, 2), (2, 10, True)]


def test_a_replay_gives_every_window_and_then_the_error(tmp_path):
    with Agent() as agent:
        expected = described(agent.replay(DEMO))
    windows = []
    with (
        Agent(Config().replace(snapshots={"directory": tmp_path / "kept"})) as agent,
        unwritable(tmp_path / "kept"),
        pytest.raises(SnapshotError, match="cannot write"),
    ):
        windows.extend(agent.replay(DEMO))
    assert described(windows) == expected


def test_the_replay_command_reports_every_window_and_fails(tmp_path):
    expected = sketchmon("replay", DEMO, "--format", "json", "--snapshots", tmp_path).stdout
    first, *others = sorted(tmp_path.iterdir())
    for path in (first, *others):
        path.unlink()
    first.mkdir()  # no file can take its place
    done = sketchmon("replay", DEMO, "--format", "json", "--snapshots", tmp_path, status=1)
    assert (done.stdout, done.stderr.count("\n")) == (expected, 1)
    assert "cannot write the snapshot" in done.stderr
    assert all(path.is_file() for path in others)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_inside_the_counting_marks_the_windows_that_it_may_have_cost(error):
    with Agent(SECONDS) as agent:
        returned = agent.feed_flows(**traffic(0, 1.5))
        with failing(Feed, "add", error(), on_call=2), pytest.raises(error):
            agent.feed_flows(**traffic(1.5, 5.5))
        returned += agent.feed_flows(**traffic(5.5, 8)) + agent.flush()
    starts = [start for start, _, _ in described(returned)]
    assert starts == sorted(set(starts))
    assert [window for window in described(returned) if not window[2]] == whole(0, 2) + whole(6, 8)
    assert (5, 5, True) in described(returned)


def test_an_error_while_time_passes_marks_the_window_whose_held_packets_it_cost():
    with Agent(SECONDS) as agent:
        agent.feed_flows(**traffic(0, 1.3))
        with failing(Feed, "add", MemoryError()), pytest.raises(MemoryError):
            agent.advance(int(at(1.3)))
        assert described(agent.feed_flows(**traffic(1.3, 2)) + agent.flush()) == [(0, 10, False), (1, 7, True)]


def test_a_replay_that_is_left_gives_no_window_twice_and_none_in_part():
    seen = []
    with Agent(on_window=seen.append) as agent:
        expected = described(agent.replay(DEMO))
        seen.clear()
        for _ in agent.replay(DEMO):
            break
        assert agent.flush() == []
    assert described(seen) == expected[:1]


def test_the_callers_own_error_discards_the_window_that_was_being_fed():
    seen = []
    agent = Agent(SECONDS, on_window=seen.append)
    agent.feed_flows(**traffic(0, 2))
    with pytest.raises(KeyError), agent:
        raise KeyError
    assert described(seen) == whole(0, 1)


def test_a_refused_batch_marks_nothing():
    with Agent(SECONDS) as agent:
        agent.feed_flows(**traffic(0, 1))
        with pytest.raises(SketchmonError, match="negative update"):
            agent.feed_flows(**traffic(0, 1), packets=-1)
        assert described(agent.flush()) == whole(0, 1)


def test_a_window_that_cannot_be_closed_is_counted_and_disturbs_no_other():
    with Agent(SECONDS) as agent:
        with failing(Publisher, "take_window", MemoryError(), on_call=2), pytest.raises(MemoryError):
            agent.feed_flows(**traffic(0, 4))
        assert described(agent.flush()) == whole(0, 1) + whole(2, 4)
        assert metric(agent, "sketchmon_output_dropped_total", output="closer") == 1


def slow_at_first(taken):
    def take(item):
        time.sleep(0 if taken else 1)
        taken.append(item)

    return take


def test_feeding_and_replay_wait_for_slow_callbacks(quick_to_give_up, monkeypatch):
    monkeypatch.setattr(outputs, "MAX_QUEUED_ALERTS", 1)
    seen = []
    with Agent(SECONDS, on_window=slow_at_first(seen)) as agent:
        agent.feed_flows(**traffic(0, 30))
        assert metric(agent, "sketchmon_output_queued", output="on_window") <= outputs.MAX_QUEUED_WINDOWS
        agent.flush()
        assert described(seen) == whole(0, 30)
    seen, alerts = [], []
    with Agent(DEMO_WINDOWS, on_window=slow_at_first(seen), on_alert=slow_at_first(alerts)) as agent:
        windows = list(agent.replay(DEMO))
        assert (seen, len(alerts)) == (windows, sum(len(window.alerts) for window in windows))
    seen = []
    with Agent(SECONDS, on_window=slow_at_first(seen)) as agent:
        agent.feed_flows(**traffic(0, 2))
    assert described(seen) == [(0, 10, False), (1, 10, True)]


def test_feeding_waits_for_a_slow_pcap(tmp_path, quick_to_give_up, monkeypatch):
    catch_up = AlertPcaps._catch_up
    monkeypatch.setattr(AlertPcaps, "_catch_up", lambda self: (time.sleep(0.3), catch_up(self)))
    with Agent(saving(tmp_path, lookback=1)) as agent:
        for second in range(3):
            flood(agent, second, "203.0.113.7")
    [path] = tmp_path.iterdir()
    assert len(frames_in(path)) == 600


CALLS = {
    "totals": lambda agent: (agent.totals, list(agent.samples())),
    "reload": lambda agent: agent.reload(agent.config.replace(sensor="other")),
    "stop": lambda agent: agent.stop(),
    "close": lambda agent: agent.close(),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("replays", [False, True])
def test_callbacks_may_call_the_agent_that_waits_for_them(call, replays):
    seen = []

    def on_window(window):
        if not seen:
            wait_until(lambda: metric(agent, "sketchmon_output_queued", output="on_window") >= 8, "a full queue")
        CALLS[call](agent)
        seen.append(window)

    config = (DEMO_WINDOWS if replays else SECONDS).replace(alerts=ANY)
    with Agent(config, on_window=on_window, on_alert=lambda _: call == "close" or CALLS[call](agent)) as agent:
        returned = list(agent.replay(DEMO)) if replays else agent.feed_flows(**traffic(0, 20))
    assert metric(agent, "sketchmon_output_failures_total") == metric(agent, "sketchmon_output_dropped_total") == 0
    if replays:
        assert seen == returned
    else:
        assert (described(returned), described(seen)) == (whole(0, 19), [*whole(0, 19), (19, 10, True)])


def test_nothing_else_is_counted_in_the_middle_of_a_replay():
    with Agent() as agent:
        expected = described(agent.replay(DEMO))
        windows = [next(replay := agent.replay(DEMO))]
        with pytest.raises(SketchmonError, match="middle of a replay"):
            agent.flush()
        with pytest.raises(ConfigError, match="during a replay"):
            agent.reload(SECONDS)
        assert described([*windows, *replay]) == expected
        next(unfinished := agent.replay(DEMO))
        assert (described(agent.replay(DEMO)), list(unfinished)) == (expected, [])


@contextmanager
def stuck_until_signalled(handler):
    """Gives a callback that sends the main thread SIGINT once its queue is full, and then hangs; and its agents."""
    released, agents, seen = threading.Event(), [], []

    def on_window(window):
        if not seen:
            wait_until(lambda: metric(agents[0], "sketchmon_output_queued", output="on_window") >= 8, "a full queue")
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(2 * PATIENCE_S)
        seen.append(window)

    before = signal.signal(signal.SIGINT, handler)
    try:
        yield on_window, agents, seen, released
    finally:
        released.set()
        signal.signal(signal.SIGINT, before)


def test_ctrl_c_gets_out_of_a_stuck_callback_and_its_with_block(quick_to_give_up):
    with stuck_until_signalled(signal.default_int_handler) as (on_window, agents, seen, _):
        agents.append(Agent(SECONDS, on_window=on_window))
        with pytest.raises(KeyboardInterrupt), agents[0] as agent:
            agent.feed_flows(**traffic(0, 20))
        assert not seen


def test_the_batch_that_ctrl_c_interrupted_is_finished_by_the_next_call():
    with stuck_until_signalled(signal.default_int_handler) as (on_window, agents, seen, released):
        agents.append(agent := Agent(SECONDS, on_window=on_window))
        with pytest.raises(KeyboardInterrupt):
            agent.feed_flows(**traffic(0, 20))
        released.set()
        assert described(agent.flush()) == described(seen) == whole(0, 20)


def test_interrupting_a_replay_gets_out_of_a_stuck_callback():
    replay = Replay(DEMO)
    with stuck_until_signalled(lambda *_: replay.interrupt()) as (on_window, agents, seen, _):
        agents.append(Agent(DEMO_WINDOWS, on_window=on_window))
        assert len(list(agents[0].replay(replay))) > outputs.MAX_QUEUED_WINDOWS
        assert not seen


def sending_to(url, **settings):
    webhook = {"url": url, "queue_size": 1, **settings}
    return Config().replace(alerts={"webhooks": {"chat": webhook}, "send_in_replay": True})


def test_a_replay_waits_for_a_slow_receiver(quick_to_give_up):
    with Webhook() as hook, Agent(sending_to(hook.url)) as agent:
        hook.answering.clear()
        threading.Thread(target=lambda: (hook.wait_for(1), time.sleep(1), hook.answering.set())).start()
        alerts = [alert for window in agent.replay(DEMO) for alert in window.alerts if not alert.explained_by]
        assert [body["rule"] for body in hook.accepted] == [alert.rule for alert in alerts]


@pytest.mark.parametrize("hangs", [False, True])
def test_a_replay_gives_up_on_a_dead_receiver_and_counts_what_it_lost(quick_to_give_up, hangs):
    with Webhook() as hook:
        hook.answering.clear()
        with Agent(sending_to(hook.url if hangs else f"http://{free_address()}", timeout="200ms")) as agent:
            alerts = [alert for window in agent.replay(DEMO) for alert in window.alerts if not alert.explained_by]
            assert metric(agent, "sketchmon_output_dropped_total", output="webhook/chat") == len(alerts) - 2 > 0


@pytest.mark.parametrize(("length", "loses"), [("10s", False), ("2ms", True)])
def test_live_capture_waits_only_for_a_callback_that_is_quicker_than_its_windows(length, loses, monkeypatch):
    monkeypatch.setattr(outputs, "STUCK_S", 0.2 if loses else PATIENCE_S)
    [window], seen = windows_of(udp("192.0.2.1", "192.0.2.2", at([0])), config=f"window: {{length: {length}}}"), []
    publisher = Publisher(Config(), by_second=False)
    live = Outputs(Config(), publisher, lambda item: (time.sleep(0.02), seen.append(item)), None)
    live.is_live = True
    for _ in range(60):
        live.snapshot(window)
        for listener in publisher.window_listeners:
            listener(window)
    monkeypatch.undo()
    live.close()
    dropped = value_of(live.samples(), "sketchmon_output_dropped_total", output="on_window")
    assert (len(seen) + dropped, dropped > 0) == (60, loses)
