"""The packets saved for alerts, and the deleting of old files."""

import os
import socket
import subprocess
import time
from pathlib import Path

import dpkt
import pytest

from sketchmon import Agent, Config, ConfigError, SketchmonError, write_snapshot
from sketchmon.config.outputs import SnapshotSettings
from sketchmon.outputs.outputs import check_outputs
from sketchmon.snapshots.pruning import prune_snapshots
from tests.receivers import metric
from tests.tools import tool
from tests.traffic import DEMO, at, spread, udp, windows_of

BUSY = {"Busy": {"figure": "packets_per_second", "dimension": "dst_ip", "above": 100}}
RAW_IP = 101


def saving(folder, **pcap):
    return Config.from_dict({"alerts": {"default_rules": False, "rules": BUSY, "pcap": {"directory": folder, **pcap}}})


def packet(destination):
    if ":" in destination:
        addresses = socket.inet_pton(socket.AF_INET6, "2001:db8::1") + socket.inet_pton(socket.AF_INET6, destination)
        return b"\x60\0\0\0\0\0\x3b\x40" + addresses
    return bytes(
        dpkt.ip.IP(src=socket.inet_aton("192.0.2.1"), dst=socket.inet_aton(destination), p=253, data=bytes(20))
    )


def flood(agent, second, *victims):
    """200 packets to each victim, among others."""
    frames = [packet(to) for n in range(200) for to in (*victims, f"198.51.100.{n}")]
    agent.feed_frames(frames, spread(second, second + 1, len(frames)), link_type=RAW_IP)
    agent.advance(int(at(second + 1)))


def frames_in(path):
    with path.open("rb") as file:
        reader = dpkt.pcap.Reader(file)
        assert reader.datalink() == RAW_IP
        return [frame for _, frame in reader]


@pytest.mark.parametrize("victim", ["203.0.113.7", "2001:db8::7"])
@pytest.mark.parametrize(("caps", "count"), [({}, 400), ({"max_packets": 250}, 250), ({"max_bytes": 1024}, 17)])
def test_a_pcap_has_the_packets_that_raised_the_alert_and_later_ones_within_its_caps(tmp_path, victim, caps, count):
    alerts = []
    with Agent(saving(tmp_path, **caps), on_alert=alerts.append) as agent:
        flood(agent, 0, victim)
        flood(agent, 1, victim)
        flood(agent, 2)
        agent.flush()
        agent.feed_frames([packet(victim)], at(61), link_type=RAW_IP)  # after the incident
    [path] = tmp_path.iterdir()
    assert [alert.report()["pcap"] for alert in alerts] == [str(path)] * 2
    assert frames_in(path) == [packet(victim)] * count


def test_the_oldest_pcaps_make_room_and_other_files_stay(tmp_path):
    (tmp_path / "mine.pcap").write_text("kept")
    with Agent(saving(tmp_path, max_files=2)) as agent:
        flood(agent, 0, "203.0.113.1")
        agent.flush()
        flood(agent, 60, "203.0.113.2", "203.0.113.3", "203.0.113.4")
        paths = [alert.pcap for alert in agent.alerts]
        assert metric(agent, "sketchmon_output_dropped_total", output="pcap") == paths.count(None) == 1
    assert set(map(str, tmp_path.iterdir())) == {*paths, str(tmp_path / "mine.pcap")} - {None}


def test_the_lookback_bounds_what_is_kept_and_flows_have_no_pcap(tmp_path):
    with Agent(saving(tmp_path, lookback="10kB")) as agent:
        agent.feed_flows(**udp("192.0.2.1", "203.0.113.1", spread(0, 1, 200)))
        agent.advance(int(at(1)))
        assert [alert.pcap for alert in agent.alerts] == [None]
        for time_ns in spread(1, 2, 200):
            agent.feed_frames(packet("203.0.113.2"), time_ns, link_type=RAW_IP)
        agent.advance(int(at(2)))
    [path] = tmp_path.iterdir()
    assert 0 < len(frames_in(path)) <= 10


def test_a_replay_saves_what_tcpdump_selects_and_its_figures_stay_the_same(tmp_path):
    def reports(config):
        with Agent(config) as agent:
            return list(agent.replay(DEMO))

    plain, saved = reports(Config()), reports(Config().replace(alerts={"pcap": {"directory": tmp_path}}))
    assert [window.parts for window in plain] == [window.parts for window in saved]
    alerts = [alert for window in saved for alert in window.alerts if alert.state == "firing"]
    for rule, side in (("SynFlood", "dst"), ("HostScan", "src")):
        alert = next(alert for alert in alerts if alert.rule == rule)
        counts = []
        for expression in ("", f"{side} host {alert.key}"):
            with Path(alert.pcap).open("rb") as file:
                command = tool("tcpdump"), "-nr", "-", expression
                counts.append(subprocess.run(command, stdin=file, capture_output=True, check=True).stdout.count(b"\n"))
        assert counts[0] == counts[1] > 100


def test_a_folder_that_cannot_hold_pcaps_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match=r"alerts\.pcap\.directory: .*file: .* it is not a folder"):
        Agent(saving(tmp_path / "file"))


@pytest.mark.parametrize("spoiled", ["kept", "pcaps", "spool", "token"])
def test_checking_the_outputs_raises_what_an_agent_would_and_makes_nothing(tmp_path, spoiled):
    def config(**paths):
        paths = {name: tmp_path / name for name in ("kept", "pcaps", "spool", "token")} | paths
        hook = {"url": "http://127.0.0.1:9", "token_file": paths["token"]}
        return Config().replace(
            snapshots={"directory": paths["kept"]},
            alerts={"pcap": {"directory": paths["pcaps"]}, "webhooks": {"chat": hook}},
            fleet={"url": "http://127.0.0.1:9", "spool": paths["spool"]},
        )

    (tmp_path / "token").write_text("secret")
    check_outputs(config())
    bad = config(**{spoiled: tmp_path / "token/below"})
    with pytest.raises(SketchmonError) as checked:
        check_outputs(bad)
    assert [path.name for path in tmp_path.iterdir()] == ["token"]
    with pytest.raises(SketchmonError) as made:
        Agent(bad)
    assert repr(checked.value) == repr(made.value)


def aged(path, hours):
    os.utime(path, (time.time() - 3600 * hours,) * 2, follow_symlinks=False)
    return path


def three_windows(sensor):
    return windows_of(udp("192.0.2.1", "192.0.2.2", spread(0, 180, 30)), config=f"sensor: {sensor}")


@pytest.mark.parametrize(
    ("limits", "left"),
    [({}, 3), ({"max_age": 2.5 * 3600}, 2), ({"max_age": 1}, 1), ({"max_size": 2.5}, 2), ({"max_size": 0.1}, 1)],
)
def test_retention_deletes_only_this_sensors_oldest_snapshots_and_stale_temporaries(tmp_path, limits, left):
    windows = three_windows("a.b")
    ours = [aged(write_snapshot(window, tmp_path), hours) for window, hours in zip(windows, (3, 2, 1), strict=True)]
    name = ours[0].name
    strangers = [
        write_snapshot(three_windows("a_b")[0], tmp_path),  # whose names look the same
        write_snapshot(three_windows("other")[0], tmp_path),
        write_snapshot(windows[0].copy().merge(windows[1]), tmp_path),
        write_snapshot(windows[0], tmp_path / "archive"),
        tmp_path / "copy.snapshot",
        tmp_path / name.replace("2026", "2025"),
        tmp_path / ".notes.tmp",
    ]
    strangers[4].write_bytes(ours[0].read_bytes())
    for path in (*strangers[5:], stale := tmp_path / f".{name}.0123abcd.tmp", tmp_path / f".{name}.4567abcd.tmp"):
        path.write_text("text")
    strangers.append(tmp_path / name.replace("2026", "2024"))
    strangers[-1].symlink_to(strangers[3])
    for path in (*strangers, stale):
        aged(path, 1000)
    before = set(tmp_path.rglob("*"))
    if "max_size" in limits:
        limits = {"max_size": round(limits["max_size"] * ours[0].stat().st_size)}
    assert prune_snapshots(SnapshotSettings(directory=str(tmp_path), **limits), "a.b", name) == 3 - left
    assert before - set(tmp_path.rglob("*")) == {stale, *ours[: 3 - left]}


def test_a_replay_deletes_no_snapshot(tmp_path):
    with Agent(Config().replace(snapshots={"directory": tmp_path, "max_size": 1})) as agent:
        assert len(list(agent.replay(DEMO))) == len(list(tmp_path.iterdir())) > 1
