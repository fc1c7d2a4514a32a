"""`sketchmon replay` as a user meets it."""

import gzip
import os
import pty
import signal
import struct
import subprocess
import sys
import threading
import time

import pytest

from tests.traffic import BRANCH, DEMO, ROOT, SKETCHMON, reports, sketchmon

PLAIN = gzip.decompress(DEMO.read_bytes())
PACKETS = [833, 5438, 3298, 32649, 840]


def record_offsets():
    offsets = [24]
    while offsets[-1] < len(PLAIN):
        offsets.append(offsets[-1] + 16 + struct.unpack_from("<I", PLAIN, offsets[-1] + 8)[0])
    return offsets


OFFSETS = record_offsets()


def test_a_default_replay_imports_nothing_that_it_does_not_use():
    program = "import atexit, sys, sketchmon.cli.main as cli; atexit.register(lambda: print(*sys.modules)); cli.main()"
    command = [sys.executable, "-c", program, "replay", "-", "--format", "json"]
    *windows, modules = subprocess.run(command, input=PLAIN, capture_output=True, check=True).stdout.splitlines()
    imported = set(modules.decode().split())
    assert (len(windows), "sketchmon.alerts.engine" in imported) == (len(PACKETS), True)
    unused = {"hashlib", "logging", "shutil", "zstandard", "numpy.ma", "numpy.random", "yaml", "rich"}
    unused |= {"sketchmon.web", "sketchmon.net", "sketchmon.reports.table"}
    unused |= {"sketchmon.metrics.registry", "sketchmon.metrics.window_metrics"}
    unused |= {"sketchmon.flows.from_columns", "sketchmon.snapshots.files", "sketchmon.snapshots.snapshot"}
    assert imported & unused == set()


def test_json_has_the_documented_shape_and_the_right_figures():
    windows = reports("replay", DEMO, "--sensor", "edge-1", "--top", "2")
    assert [window["packets"] for window in windows] == PACKETS
    scan = windows[2]
    assert (scan["start"], scan["end"], scan["sensors"]) == ("2026-01-01T00:02:00Z", "2026-01-01T00:03:00Z", ["edge-1"])
    assert (scan["bytes"], scan["ip_packets"], any(scan["quality"].values())) == (570_700, 3292, False)
    assert (
        list(scan["top"])
        == list(scan["distinct"])
        == list(scan["entropy"])
        == ["src_ip", "dst_ip", "src_port", "dst_port", "flow"]
    )
    assert scan["top"]["src_ip"]["packets"] == [
        {"key": "203.0.113.66", "value": 1500, "lower": 1500, "upper": 1500},
        {"key": "10.0.1.99", "value": 1002, "lower": 1002, "upper": 1002},
    ]
    assert scan["spreaders"]["portscan"][0]["key"] == "10.0.1.99 > 10.0.0.45"
    assert {
        "rule": "HostScan",
        "state": "firing",
        "key": "203.0.113.66",
        "value": 1500,
        "threshold": 100,
    }.items() <= scan["active_alerts"][0].items()


def test_a_pipe_and_a_file_give_the_same_and_flags_win_over_the_configuration(tmp_path):
    (tmp_path / "c.yaml").write_text("sensor: from-file\nwindow: {length: 10s}\n")
    piped = reports("replay", "-", "-c", tmp_path / "c.yaml", "--window", "1m", input=PLAIN)
    assert piped == reports("replay", DEMO, "--sensor", "from-file")


def test_scaled_figures_say_how_much_of_them_was_inferred(tmp_path):
    (tmp_path / "c.yaml").write_text("capture: {sampling_rate: 100}")
    first = reports("replay", BRANCH, "-c", tmp_path / "c.yaml")[0]
    assert (first["packets"], first["quality"]["inferred"]) == (19_500, 19_305)


def test_the_table_and_the_summary_show_the_incidents_in_any_locale():
    table = sketchmon("replay", DEMO, "--sensor", "zürich", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    assert "5.97 MB  tcp 198.51.100.200:443 > 10.0.1.23:35760" in table
    assert "1,500  203.0.113.66" in table
    summary = sketchmon("replay", DEMO, "--format", "summary").stdout.splitlines()
    assert len(summary) <= 24
    assert sum("FIRING" in line for line in summary) == 4
    flood = summary.index(
        "  FIRING    HostFlood to 10.0.0.25: DNS reflection, peak 1,200 packets a second, 11.9 Mbit/s"
    )
    assert summary[flood + 1].endswith("0% of other traffic): dst host 10.0.0.25 and udp src port 53")
    assert any("SynFlood to 10.0.0.80: SYN flood, peak 1,500 packets a second" in line for line in summary)
    assert not any("10.0.0.54" in line for line in summary)  # the busy name server


@pytest.mark.parametrize(("whole", "expected"), [(7000, [833, 5438, 729]), (834, [833, 1]), (833, [833])])
def test_a_capture_cut_short_reports_every_whole_packet_and_marks_its_last_window(tmp_path, whole, expected):
    (tmp_path / "cut").write_bytes(PLAIN[: OFFSETS[whole] + 20])
    assert f"cut short at offset {OFFSETS[whole]}" in sketchmon("replay", tmp_path / "cut").stderr
    windows = reports("replay", tmp_path / "cut")
    assert [window["packets"] for window in windows] == expected
    assert [window["quality"]["partial"] for window in windows] == [*[False] * (len(expected) - 1), True]


def test_a_cut_file_among_others_marks_the_window_where_it_ends(tmp_path):
    (tmp_path / "cut").write_bytes(PLAIN[: OFFSETS[3000] + 20])
    windows = reports("replay", tmp_path / "cut", BRANCH)
    assert [window["quality"]["partial"] for window in windows] == [False, True, False, False, False]


def test_corruption_reports_what_was_read_and_fails(tmp_path):
    (tmp_path / "bad").write_bytes(PLAIN[: OFFSETS[1000]] + b"\xff" * 16 + PLAIN[OFFSETS[1000] + 16 :])
    assert [window["packets"] for window in reports("replay", tmp_path / "bad", status=1)] == [833, 167]


def test_an_unknown_link_type_is_counted_and_reported(tmp_path):
    (tmp_path / "odd").write_bytes(PLAIN[:20] + struct.pack("<I", 147) + PLAIN[24 : OFFSETS[5]])
    assert "link type 147 is not supported; its 5 packets" in sketchmon("replay", tmp_path / "odd").stderr
    assert reports("replay", tmp_path / "odd")[0]["quality"]["unsupported"] == 5


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.pcap"], 1, "absent.pcap: "),
        ([ROOT / "README.md"], 1, "README.md: "),
        ([DEMO, "-c", "absent.yaml"], 2, "absent.yaml: No such file"),
        ([DEMO, "-c", "typo.yaml"], 2, 'typo.yaml:2: window.lenght: unknown key (did you mean "length"?)'),
        ([DEMO, "--snapshots", "typo.yaml"], 1, "typo.yaml: cannot write snapshots there"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, arguments, status, message):
    (tmp_path / "typo.yaml").write_text("window:\n  lenght: 5s\n")
    done = sketchmon("replay", *arguments, status=status, cwd=tmp_path)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert message in done.stderr


@pytest.mark.parametrize("flag", ["--window=0", "--top=-1", "--speed=0", "--listen=nowhere", "--sensor="])
def test_a_bad_flag_is_bad_usage(flag):
    assert flag.split("=")[0] in sketchmon("replay", DEMO, flag, status=2).stderr


def test_a_closed_pipe_ends_the_command_quietly():
    command = [SKETCHMON, "replay", DEMO, "--window", "1s", "--format", "json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_ctrl_c_on_a_pipe_reports_the_open_window_as_partial():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([SKETCHMON, "replay", "-", "--format", "json"], **pipes) as process:
        process.stdin.write(PLAIN[: OFFSETS[900]])
        process.stdin.flush()
        assert b'"packets":833' in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        last = process.stdout.readline()
        assert (process.stderr.read(), process.wait()) == (b"", 130)
    assert b'"packets":67' in last
    assert b'"partial":true' in last


def test_pacing_takes_the_captures_time_and_changes_no_figure():
    began = time.monotonic()
    assert reports("replay", BRANCH, "--speed", "200") == reports("replay", BRANCH)
    assert time.monotonic() - began > 290 / 200


def test_a_terminal_gets_a_progress_bar_and_the_output_stays_clean():
    ours, theirs = pty.openpty()
    shown = []
    reader = threading.Thread(target=lambda: shown.append(os.read(ours, 4096) + os.read(ours, 4096)))
    reader.start()
    command = [SKETCHMON, "replay", BRANCH, "--format", "json", "--speed", "600"]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}, check=True
    )
    reader.join()
    os.close(theirs)
    os.close(ours)
    assert b"%" in shown[0]
    assert (done.stdout.count(b"\n"), b"\x1b" in done.stdout) == (5, False)
