"""Incidents and baselines outlive the process."""

import logging
import resource
import shutil
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest

from sketchmon import Agent, Config
from tests.agent.test_alerts import VICTIM, hum
from tests.agent.test_volume_floods import clients, counted
from tests.daemon import daemon
from tests.network import INTERFACE, host_pair
from tests.receivers import Webhook
from tests.servers import wait_until
from tests.traffic import DEMO, ROOT, at, mixed, spread, udp

RATE = {"figure": "packets_per_second", "dimension": "dst_ip", "above": 50}
COUNT = {"figure": "packets", "dimension": "dst_ip", "above": 5000}
# Written by `learn_and_fire` in format 1. It is never written again.
FIXTURE = ROOT / "tests/fixtures/alert-state-1.sqlite"


def settings(folder, rules, url=None, **top):
    alerts = {"default_rules": False, "rules": rules, "state": {"directory": str(folder)}}
    webhooks = {"webhooks": {"test": {"url": url}}} if url else {}
    return Config.from_dict({"sensor": "edge", "alerts": alerts | webhooks} | top)


def life(config, *batches):
    """One process's life. Returns the alerts that it announced, and those that were firing as it stopped."""
    heard = []
    with Agent(config, on_alert=heard.append) as agent:
        for batch in batches:
            agent.feed_flows(**batch)
    return heard, agent.alerts


def flood(start, end):
    return udp("198.51.100.1", VICTIM, spread(start, end, round(100 * (end - start))))


def learn_and_fire(folder):
    return life(settings(folder, {"VolumeFlood": {}}), counted(clients(0, 665, 100), clients(600, 665, 2000)))


def state_file(folder):
    (path,) = folder.glob("*.sqlite")
    return path


@pytest.mark.parametrize("rule", [RATE, COUNT])
@pytest.mark.parametrize("window", [{}, {"step": "20s"}])
def test_an_incident_is_announced_once_and_ended_once_however_long_the_downtime(tmp_path, rule, window):
    with Webhook() as receiver:
        config = settings(tmp_path, {"R": rule}, receiver.url, window=window)
        (began,), _ = life(config, flood(0, 70.2))
        heard, (going_on,) = life(config, flood(3650.9, 3790.2))
        assert (heard, going_on.started_ns) == ([], began.started_ns)
        (ended,), firing = life(config, hum(7200, 7400))
        assert (ended.state, ended.started_ns, firing) == ("resolved", began.started_ns, [])
        assert life(config, hum(8000, 8200)) == ([], [])
        assert [body["state"] for body in receiver.accepted] == ["firing", "resolved"]


@pytest.mark.parametrize("rules", [{}, {"R": COUNT}, {"R": RATE | {"silent": True}}])
def test_an_alert_whose_rule_is_gone_is_resolved_everywhere(tmp_path, rules):
    life(settings(tmp_path, {"R": RATE}), flood(0, 5))
    with Webhook() as receiver, Webhook() as manager:
        config = settings(tmp_path, rules, receiver.url).replace(alerts={"alertmanager": {"urls": manager.url}})
        for _ in range(2):
            life(config, hum(10, 11))
        assert [(body["rule"], body["state"]) for body in receiver.accepted] == [("R", "resolved")]
        assert manager.accepted[0][0]["labels"]["key"] == VICTIM


def test_a_baseline_needs_no_second_warm_up(tmp_path):
    config = settings(tmp_path, {"VolumeFlood": {}})
    life(config, counted(clients(0, 600, 300), clients(0, 600, 300, "203.0.113.99")))
    heard, _ = life(config, counted(clients(900, 965, 3000), clients(900, 965, 400, "203.0.113.99")))
    assert [alert.key for alert in heard] == [VICTIM]


@pytest.mark.parametrize("source", ["this release", "format 1"])
def test_a_flood_keeps_its_start_its_peak_and_its_baseline(tmp_path, source):
    learn_and_fire(tmp_path)
    if source == "format 1":
        shutil.copy(FIXTURE, state_file(tmp_path))
    config = settings(tmp_path, {"VolumeFlood": {}})
    heard, (alert,) = life(config, counted(clients(900, 1145, 1000)))
    assert (heard, alert.key, alert.started_ns) == ([], VICTIM, at(660))
    assert alert.peak["packets_per_second"] == pytest.approx(2100, rel=0.01)
    assert alert.threshold == pytest.approx(500, rel=0.1)


def test_a_replay_and_an_agent_without_a_folder_keep_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    life(Config(), flood(0, 5))
    assert list(tmp_path.iterdir()) == []
    config = settings(tmp_path, {"R": RATE})
    life(config, flood(0, 5))
    before = state_file(tmp_path).read_bytes()
    with Agent(config) as agent:
        assert VICTIM not in {alert.key for window in agent.replay(DEMO) for alert in window.alerts}
    assert state_file(tmp_path).read_bytes() == before


def execute(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return change


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(b"something else entirely" * 50), "not a database"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "malformed"),
        (execute("PRAGMA user_version = 2"), "format 2"),
        (execute("PRAGMA application_id = 7"), "another program's"),
        (execute("DROP TABLE rules"), "no such table"),
        (execute("UPDATE rules SET rule = '[1'"), "damaged"),
        (execute("""UPDATE rules SET rule = replace(rule, '"firing"', '3')"""), "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_costs_one_line_and_is_kept(tmp_path, caplog, spoil, cause):
    config = settings(tmp_path, {"R": RATE})
    life(config, flood(0, 5))
    spoil(path := state_file(tmp_path))
    spoilt = path.read_bytes()
    assert len(life(config, flood(10, 15))[0]) == 1
    assert life(config, flood(20, 25))[0] == []
    (line,) = (record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)
    assert cause in line
    assert str(path) in line
    assert path.with_name(path.name + ".unreadable").read_bytes() == spoilt


def test_a_folder_that_cannot_be_made_costs_one_line(tmp_path, caplog):
    (tmp_path / "file").touch()
    heard, _ = life(settings(tmp_path / "file/state", {"R": RATE}), mixed(flood(0, 5), hum(0, 70)))
    assert [alert.state for alert in heard] == ["firing", "resolved"]
    assert ["cannot write" in record.getMessage() for record in caplog.records] == [True]


def test_instances_do_not_share_their_state(tmp_path, caplog):
    config = settings(tmp_path, {"R": RATE})
    with Agent(config) as first:
        first.feed_flows(**flood(0, 5))
        assert life(config, hum(5, 6)) == ([], [])
        assert "another process is using" in caplog.text
    for other in (config.replace(sensor="core"), config.replace(capture={"interfaces": ["eth7"]})):
        assert life(other, hum(5, 6)) == ([], [])
    assert len(life(config, hum(5, 6))[1]) == 1


def test_the_state_moves_with_a_reload(tmp_path):
    config = settings(tmp_path / "old", {"R": RATE})
    moved = settings(tmp_path / "new", {"R": RATE})
    with Agent(config) as agent:
        agent.feed_flows(**flood(0, 5))
        agent.reload(moved)
    assert (len(life(moved, hum(5, 6))[1]), len(life(config, hum(5, 6))[1])) == (1, 0)


@contextmanager
def sending(sender, receiver):
    """Up to 500 small packets a second between the two test hosts."""
    frames, done = [sender.frame(receiver)] * 10, threading.Event()

    def send():
        while not done.wait(0.02):
            sender.send_frames(frames)

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


LIVE = """
alerts:
  default_rules: no
  rules: {R: {figure: packets_per_second, dimension: dst_ip, above: 20, keep_firing_for: 2s}}
  webhooks: {test: {url: '%s'}}
"""


def test_a_daemon_s_webhook_hears_one_beginning_and_one_end_through_a_kill_and_a_stop(tmp_path):
    with host_pair() as (sender, receiver), receiver.entered(), Webhook() as webhook:

        def started():
            return daemon(receiver, tmp_path, LIVE % webhook.url, "-i", INTERFACE)

        with sending(sender, receiver):
            with started() as running:
                webhook.wait_for(1)
                running.process.kill()
                running.process.wait()
            with started() as running:
                assert running.metric("sketchmon_alert", rule="R") == 1
                wait_until(lambda: running.metric("sketchmon_packets_total") > 1000, "some seconds of the flood")
                running.stop()
        with started() as running:
            began, ended = webhook.wait_for(2)
            running.stop()
    assert (began["state"], ended["state"], ended["started"]) == ("firing", "resolved", began["started"])
    assert len(webhook.accepted) == 2


def test_a_daemon_with_a_full_disk_alerts_and_saves_once_there_is_room(tmp_path):
    """The kernel's limit on a file's size fails writes as a full disk does."""
    with (
        host_pair() as (sender, receiver),
        receiver.entered(),
        Webhook() as webhook,
        daemon(receiver, tmp_path, LIVE % webhook.url, "-i", INTERFACE, STATE_DIRECTORY=str(tmp_path)) as running,
    ):
        limits = resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (4000, limits[1]))
        with sending(sender, receiver):
            webhook.wait_for(1)
            wait_until(lambda: running.metric("sketchmon_output_failures_total", output="state") > 1, "two failures")
            resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, limits)
            wait_until(lambda: "is being written again" in running.log, "the next write")
        running.stop()
    assert running.log.count(f"cannot write {state_file(tmp_path / 'alerts')}") == 1
