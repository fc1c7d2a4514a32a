"""Each sensor has a default spool of its own, and finds what it left in another."""

import errno
import os
from contextlib import closing
from pathlib import Path

import pytest

from sketchmon import Agent
from sketchmon.fleet.sender import Sender
from tests.fleet.support import collecting, configured, part
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import spread, tcp


@pytest.fixture
def address(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    for name in ("one", "two"):
        (tmp_path / name).write_text(name)
    return free_address()


def sender_of(sensor, address, **fleet):
    return closing(Sender(configured(sensor=sensor, fleet={"url": f"http://{address}", **fleet})))


def as_instance(monkeypatch, state, name):
    monkeypatch.setenv("STATE_DIRECTORY", f"{state}:{state / name}")


def test_instances_of_a_unit_keep_their_spools_in_their_own_folders(address, tmp_path, monkeypatch):
    for name in ("eth0", "eth1"):
        as_instance(monkeypatch, tmp_path, name)
        with sender_of("same", address) as sender:
            assert (len(sender.spool), sender.spool.folder.is_relative_to(tmp_path / name)) == (0, True)
            sender.put_bytes(part("same"))


def test_a_sensor_sends_only_its_own_and_says_what_others_left(address, tmp_path, caplog):
    with sender_of("a/1", address) as first:
        first.put_bytes(part("a/1", count=1))
    with collecting(tmp_path / "store", listen=address) as collector:
        with sender_of("a_1", address) as second:
            assert (second.drain(PATIENCE_S), collector.packets()) == (True, [])
        assert f"{first.spool.folder} holds snapshots of another sensor" in caplog.text
        with sender_of("a/1", address) as again:
            assert (again.drain(PATIENCE_S), collector.packets()) == (True, [1])


def test_two_logins_of_one_name_stay_apart_whichever_starts_first(address, tmp_path):
    with sender_of("a", address, token_file=tmp_path / "one") as first:
        first.put_bytes(part("a"))
        with sender_of("a", address, token_file=tmp_path / "two") as second:
            assert len(second.spool) == 0
    for token, waiting in (("two", 0), ("one", 1)):
        with sender_of("a", address, token_file=tmp_path / token) as sender:
            assert len(sender.spool) == waiting


def test_a_sensor_that_restarts_with_a_token_keeps_its_spool(address, tmp_path):
    with sender_of("a", address) as sender:
        sender.put_bytes(part("a"))
    with sender_of("a", address, token_file=tmp_path / "one") as sender:
        assert len(sender.spool) == 1


def test_a_successor_gets_the_snapshots_unless_it_sends_elsewhere(address, tmp_path):
    with sender_of("a", address) as old, sender_of("b", address, token_file=tmp_path / "one") as new:
        old.put_bytes(part("a"))
        old.close(new)
        assert (len(new.spool), old.spool.folder.exists()) == (1, False)
        with sender_of("b", free_address()) as elsewhere:
            new.close(elsewhere)
            assert (len(elsewhere.spool), len(list(new.spool.folder.iterdir()))) == (0, 1)


@pytest.mark.parametrize("is_another_mount", [False, True])
def test_each_sensor_takes_its_own_from_the_shared_spool_of_an_earlier_release(
    is_another_mount, address, tmp_path, monkeypatch
):
    def across_mounts(*_):
        raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))

    if is_another_mount:
        monkeypatch.setattr(Path, "rename", across_mounts)
    shared = tmp_path / "spool" / address.replace(":", "_")
    (shared / "refused").mkdir(parents=True)
    for number, (folder, sensor) in enumerate([("refused", "eth0"), ("refused", "eth1"), ("", "eth0"), ("", "eth1")]):
        path = shared / folder / f"{number:020}.snapshot"
        path.write_bytes(part(sensor, number, count=number + 1))
        if folder:
            path.with_suffix(".reason").write_text("answered 400: Bad Request\n")
    with collecting(tmp_path / "store", listen=address) as collector:
        for name, packets in (("eth0", [1, 3]), ("eth1", [1, 2, 3, 4])):
            as_instance(monkeypatch, tmp_path, name)
            with sender_of(name, address) as sender:
                assert (sender.drain(PATIENCE_S), collector.packets()) == (True, packets)
    assert [path.name for path in shared.rglob("*")] == ["refused"]


def test_a_reload_with_another_name_or_token_still_sends_what_waits(address, tmp_path):
    config = configured(sensor="a", fleet={"url": f"http://{address}"})
    with Agent(config) as agent:
        agent.feed_flows(**tcp("10.0.0.1", "10.0.0.2", spread(0, 59, 3)))
        agent.flush()
        agent.reload(config.replace(sensor="b"))
        agent.reload(config.replace(sensor="b", fleet={"token_file": tmp_path / "one"}))
        with collecting(tmp_path / "store", listen=address) as collector:
            assert wait_until(collector.packets, "the window") == [3]
