"""The default rules on the scenes of tests/scenes, and checks of the scenes and their judge.

To stay quick, each scene is tried in three views and only some in the others. `python -m tests.scenes` tries them all.
"""

import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.scenes import SCENES, pcap
from tests.scenes.addresses import is_in, is_inside, text
from tests.scenes.judging import Trial
from tests.scenes.views import EXPORT_VIEWS, VIEWS
from tests.tools import tool

OTHER_VIEWS = {
    "outbound": "outbound-syn-flood syn-on-closed-port worm-on-a-desktop name-server crawler ping-poller",
    "1-in-100": "weak-reflection forged-udp ntp-server crawler",
    "4-sensors": "weak-reflection syn-carpet sweep-of-25 name-server",
    "8-sensors": "syn-flood hundred-filtered-ports",
}
CASES = [(name, view) for name in SCENES for view in ("whole", "inbound", "1-in-10") if view in SCENES[name].views]
CASES += [(name, view) for view, names in OTHER_VIEWS.items() for name in names.split()]


def trial_of(name, folder, view="whole"):
    assert view in SCENES[name].views
    return Trial(SCENES[name], VIEWS[view], 1, folder)


@pytest.mark.parametrize(("name", "view"), CASES)
def test_the_default_rules_say_what_an_operator_should_be_told(name, view, tmp_path):
    trial = trial_of(name, tmp_path, view)
    assert trial.shortfalls(trial.alerts()) == []


# The scenes


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("fragmented-reflection", ["offset 0, flags [+]", "offset 2960, flags [none]", ".389 > "]),
        ("ipv6-fragmented-reflection", ["frag (0x0000", ":0|1448) 53 > ", ":2896|1104)"]),
        ("unreachable-flood", ["udp port 53 unreachable"]),
        ("ipv6-udp-scan", ["destination unreachable, unreachable port"]),
        ("traceroutes", ["time exceeded in-transit", "ttl 30,"]),
        ("xmas-scan", ["Flags [FPU]", "Flags [R.]"]),
        ("ping-sweep", ["echo request, id 9", "echo reply, id 9"]),
    ],
)
def test_tcpdump_reads_the_frames_as_they_are_meant(name, phrases, tmp_path):
    packets = trial_of(name, tmp_path).packets
    pcap.write(path := tmp_path / "scene.pcap", packets)
    printed = subprocess.run([tool("tcpdump"), "-vnr", path], capture_output=True, text=True, check=True).stdout
    assert [phrase for phrase in phrases if phrase not in printed] == []
    assert "bad cksum" not in printed


def test_a_seed_fixes_a_scene():
    first, again, other = (SCENES["syn-flood"].build(seed).incidents[0].packets.src[:100] for seed in (1, 1, 2))
    assert list(first) == list(again) != list(other)


def test_a_mirror_of_one_direction_has_nothing_of_the_other(tmp_path):
    whole, coming, going = (trial_of("crawler", tmp_path, view).packets for view in ("whole", "inbound", "outbound"))
    assert is_inside(coming.dst).all()
    assert is_inside(going.src).all()
    assert len(coming) + len(going) == len(whole)


@pytest.mark.parametrize("name", ["ipv6-udp-scan", "ack-scan"])
def test_a_probe_and_its_answer_reach_the_same_sensor(name, tmp_path):
    trial = trial_of(name, tmp_path)
    scanner = trial.site.incidents[0].packets.src[0]
    for share in VIEWS["8-sensors"].dealt(trial.packets):
        assert np.sum(share.src == scanner) == np.sum(share.dst == scanner) > 0


def test_a_carpet_fills_its_prefix():
    (carpet,) = SCENES["ipv6-carpet-on-48"].build(1).incidents
    assert is_in(carpet.packets.dst, carpet.key).all()
    assert is_in(carpet.packets.dst, "2001:db8:7:8000::/49").mean() == pytest.approx(0.5, abs=0.02)


# The judge


@pytest.fixture(scope="module")
def reflection(tmp_path_factory):
    return trial_of("weak-reflection", tmp_path_factory.mktemp("scene"))


def answer(trial, delay=2, bpf="dst host {victim} and udp src port 19", **changes):
    """The right alert for weak-reflection, unless it is changed."""
    victim = text(trial.site.server)
    return {
        "rule": "UdpFlood",
        "key": victim,
        "started": datetime.fromtimestamp(pcap.START + trial.site.begins + delay, UTC).isoformat(),
        "sensors": [],
        "peak": {"packets_per_second": 2200},
        "vectors": [{"protocol": "udp", "src_port": 19}],
        "filter": {"bpf": bpf.format(victim=victim)},
    } | changes


def test_the_judge_accepts_a_right_answer(reflection):
    assert reflection.shortfalls([answer(reflection)]) == []


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"rule": "PortScan"}, "is missed"),
        ({"key": "198.18.0.0/24"}, "is missed"),
        ({"key": ""}, "wrongly raises UdpFlood"),
        ({"delay": 3.5}, "takes 3.5 s"),
        ({"peak": {"packets_per_second": 1100}}, "not 1100"),
        ({"peak": {"packets_per_second": 3000}}, "not 3000"),
        ({"vectors": [{"protocol": "udp", "src_port": None}]}, "the vector (17, 19)"),
        ({"filter": None}, "has no filter"),
        ({"bpf": "udp porridge"}, "tcpdump refuses"),
        ({"bpf": "dst host {victim} and udp src port 123"}, "catches 0% of it"),
        ({"bpf": "dst host {victim}"}, "100% of the victim's own traffic"),
        ({"bpf": "udp"}, "of the others' traffic"),
    ],
)
def test_the_judge_rejects_a_wrong_answer(reflection, changes, complaint):
    assert complaint in "\n".join(reflection.shortfalls([answer(reflection, **changes)]))


def test_the_judge_wants_one_alert_for_each_incident(reflection):
    (complaint,) = reflection.shortfalls([answer(reflection), answer(reflection, rule="PacketFlood")])
    assert "is sent as 2 alerts" in complaint


def test_a_flood_that_a_view_hides_may_be_missed_but_blames_nobody(tmp_path):
    trial = trial_of("weak-reflection", tmp_path, "outbound")
    assert trial.shortfalls([]) == []
    assert trial.shortfalls([answer(trial, rule="HostScan")]) == [f"wrongly raises HostScan {text(trial.site.server)}"]


def test_a_collector_has_until_the_window_ends_and_names_its_sensors(tmp_path):
    trial = trial_of("weak-reflection", tmp_path, "4-sensors")
    assert trial.shortfalls([answer(trial, sensors=["sensor-0"])]) == []
    late, nameless = answer(trial, delay=70, sensors=["sensor-0"]), answer(trial)
    assert "takes 70.0 s" in trial.shortfalls([late])[0]
    assert "names no sensors" in trial.shortfalls([nameless])[0]


@pytest.mark.parametrize("name", ["gre-flood", "two-vectors", "syn-from-one-source", "ipsec-concentrator"])
def test_records_of_a_thin_sample_name_the_flood_and_spare_the_clients(name, tmp_path):
    trial = Trial(SCENES[name], EXPORT_VIEWS["records-1-in-100"], 1, tmp_path)
    assert trial.shortfalls(trial.alerts()) == []
