import json
import random
import resource
import subprocess
import sys
import time
from contextlib import closing

from sketchmon.fleet.sender import Sender
from sketchmon.snapshots.merging import merge_snapshots
from tests.fleet.support import (
    SCANNER,
    SMALL,
    calm,
    collecting,
    collector_process,
    configured,
    part,
    running,
    window_of,
)
from tests.receivers import Webhook
from tests.servers import PATIENCE_S, free_address, wait_until
from tests.traffic import ROOT, reports, sketchmon

SCAN = [("HostScan", SCANNER)]
# Says each minute once its window is in the spool.
AGENT = """
import sys
from sketchmon.fleet.sender import Sender
from tests.fleet.support import configured, window_of
sender = Sender(configured(fleet={"url": sys.argv[1], "spool": sys.argv[2]}))
for minute in range(int(sys.argv[3]), 1000):
    sender.put(window_of("a", minute))
    print(minute, flush=True)
"""


def test_a_thin_scan_raises_one_alert_with_no_configuration_and_kill_9(tmp_path):
    address, store = free_address(), tmp_path / "store"
    for sensor in range(4):
        (tmp_path / f"{sensor}.snapshot").write_bytes(part(f"edge-{sensor}", 0, 60, f"10.{sensor}.0.0", base={}))
    files = sorted(tmp_path.glob("*.snapshot"))
    with collector_process(address, store) as collector:
        sketchmon("push", collector.url, *files)
        assert collector.packets() == [240]
    with collector_process(address, store, "--grace", "0.1") as collector:
        collector.settle()
        assert collector.store(*(file.read_bytes() for file in files)) == ["duplicate"] * 4
        assert (collector.packets(), collector.fired()) == ([240], SCAN)
        collector.process.terminate()
        assert collector.process.wait(PATIENCE_S) == 0
    assert [window["packets"] for window in reports("merge", store)] == [240]


def test_killing_the_collector_again_and_again_loses_and_repeats_nothing(tmp_path):
    address, store, chance = free_address(), tmp_path / "store", random.Random(1)
    (tmp_path / "config").write_text(json.dumps(SMALL))
    flags = "-c", tmp_path / "config", "--grace", "0.02"
    parts = [part(f"edge-{sensor}", minute, 60, f"10.{sensor}.0.0") for minute in range(5) for sensor in range(4)]
    parts += chance.sample(parts, 10)
    chance.shuffle(parts)
    with closing(Sender(configured(fleet={"url": f"http://{address}", "spool": tmp_path / "spool"}))) as sender:
        for data in parts:
            sender.put_bytes(data)
        for left in (26, 18, 10, 3):
            with collector_process(address, store, *flags):
                wait_until(lambda left=left: sender.drain(0) or len(sender.spool) <= left, "progress")
                time.sleep(chance.uniform(0, 0.02))
        with collector_process(address, store, *flags) as collector:
            assert sender.drain(PATIENCE_S)
            collector.settle()
            assert collector.packets() == [240] * 5
            assert [len(window["active_alerts"]) for window in collector.windows()] == [1] * 5
    assert [window.packets for window in merge_snapshots([store])] == [240] * 5


def test_killing_the_agent_again_and_again_loses_no_spooled_window(tmp_path):
    spool, chance, written = tmp_path / "spool", random.Random(2), 0
    with collecting(tmp_path / "store", grace="1h") as collector:
        for _ in range(3):
            command = sys.executable, "-c", AGENT, collector.url, spool, written
            with running(*command, stdout=subprocess.PIPE, cwd=ROOT) as agent:
                agent.stdout.readline()
                time.sleep(chance.uniform(0, 0.1))
            with agent.stdout:
                written += 1 + len(agent.stdout.readlines())
        with closing(Sender(configured(fleet={"url": collector.url, "spool": spool}))) as sender:
            assert sender.drain(PATIENCE_S)
        assert collector.packets() in ([10] * written, [10] * (written + 1))  # the last may have died before it spoke


def test_a_restart_sends_no_alert_again_and_still_ends_it(tmp_path):
    with Webhook() as receiver:
        top = {"alerts": {"webhooks": {"test": {"url": receiver.url}}}}
        for minute, count in enumerate((300, 300, 0, 0)):  # it keeps firing for 90 s
            with collecting(tmp_path, top=top) as collector:
                collector.store(part("a", minute, count) if count else calm("a", minute))
                collector.settle()
                assert collector.metric("sketchmon_alert") == (minute < 3)
        assert [body["state"] for body in receiver.accepted] == ["firing", "resolved"]


def test_a_disk_that_takes_no_more_loses_nothing(tmp_path):
    """The kernel's limit on a file's size fails writes halfway, as a full disk does, and needs no privilege."""
    (tmp_path / "config").write_text(json.dumps(SMALL))
    with (
        collector_process(free_address(), tmp_path / "s", "-c", tmp_path / "config", "--grace", "0.1") as collector,
        closing(Sender(configured(fleet={"url": collector.url, "spool": tmp_path / "spool"}))) as sender,
    ):
        collector.store(part("a", 0, 300))
        limits = resource.prlimit(collector.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(collector.process.pid, resource.RLIMIT_FSIZE, (20, limits[1]))
        assert collector.post(part("a", 1))[0] == 507
        sender.put(window_of("b"))
        wait_until(lambda: collector.metric("sketchmon_collector_snapshots_total", "cannot_store") > 1, "a refusal")
        wait_until(lambda: collector.metric("sketchmon_collector_failures_total"), "a failure to save")
        assert (collector.packets(), len(sender.spool)) == ([300], 1)
        resource.prlimit(collector.process.pid, resource.RLIMIT_FSIZE, limits)
        assert sender.drain(PATIENCE_S)
        collector.settle()
        assert (collector.packets(), collector.fired()) == ([310], SCAN)
        assert collector.metric("sketchmon_alerts_fired_total") == 1
    assert not list(tmp_path.rglob("*.tmp"))


def test_damage_in_the_store_is_reported_and_mended_by_sending_again(tmp_path):
    a, b = part("a", count=1), part("b", count=2)
    with collecting(tmp_path) as collector:
        collector.store(a, b)
        collector.settle()
    for path in [*tmp_path.glob("windows/*/*-b-*"), *tmp_path.glob(".*/windows/*"), tmp_path / ".state/sensors.json"]:
        path.write_bytes(path.read_bytes()[:-5] + bytes(5))
    with collecting(tmp_path) as collector:
        (window,) = collector.windows()
        assert (window["packets"], window["quality"]["partial"]) == (1, True)
        assert collector.metric("sketchmon_collector_damaged_files") == 1
        assert "checksum" in sketchmon("merge", tmp_path, status=1).stderr
        collector.store(a, b)
        (window,) = collector.windows()
        assert (window["packets"], window["quality"]["partial"]) == (3, False)
        assert collector.metric("sketchmon_collector_damaged_files") == 0
