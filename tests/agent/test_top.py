"""`sketchmon top` in a real pseudo-terminal, read through a terminal emulator."""

import functools
import gzip
import json
import os
import re
import select
import signal
import subprocess
import termios
from contextlib import contextmanager
from pathlib import Path

import pyte
import pytest

from sketchmon import Agent, Config
from sketchmon.cli.watching import grid
from sketchmon.cli.watching.drilling import conditions_of_row
from sketchmon.config.security import ServerSecurity
from tests.agent.viewing import HOSTILE, demo_reports, serving
from tests.certificates import identity, make_certificates
from tests.fleet.support import collecting, part
from tests.network import INTERFACE, host_pair
from tests.servers import wait_until
from tests.traffic import DEMO, SKETCHMON, sketchmon

ENTER, LEAVE, LEFT = b"\x1b[?1049h\x1b[?25l", b"\x1b[?25h\x1b[?1049l", "\x1b[D"


class Session:
    def __init__(self, master, slave):
        self.master, self.slave, self.modes = master, slave, termios.tcgetattr(slave)
        self.screen, self.output, self.process = pyte.Screen(80, 24), b"", None
        self._stream = pyte.ByteStream(self.screen)

    def text(self):
        while select.select([self.master], [], [], 0.02)[0]:
            data = os.read(self.master, 1 << 16)
            self.output += data
            self._stream.feed(data)
        return "\n".join(self.screen.display)

    def sees(self, *texts, after=""):
        os.write(self.master, after.encode())
        try:
            wait_until(lambda: all(map(self.text().__contains__, texts)), texts, timeout=30)
        except TimeoutError as error:
            error.add_note(self.text())
            raise

    def ends(self, status, after=""):
        os.write(self.master, after.encode())
        wait_until(lambda: self.text() and self.process.poll() is not None, "top to end")
        self.text()
        assert self.process.returncode == status, self.output[-2000:]
        assert b"Traceback" not in self.output
        assert self.is_restored()

    def is_restored(self):
        return termios.tcgetattr(self.slave) == self.modes and self.output.count(ENTER) == self.output.count(LEAVE)


@contextmanager
def top(*arguments, host=None, stdin=None, **environment):
    master, slave = os.openpty()
    termios.tcsetwinsize(slave, (24, 80))
    session = Session(master, slave)
    environment = {"PATH": os.defpath, "TERM": "xterm", "PYTHONUTF8": "1", **environment}
    inherited = "PYTHONPATH", "LD_PRELOAD", "ASAN_OPTIONS"  # a sanitized build needs all three
    environment |= {name: os.environ[name] for name in inherited if name in os.environ}
    command = [SKETCHMON, "top", *map(str, arguments)]
    popen = functools.partial(host.call, subprocess.Popen) if host else subprocess.Popen
    session.process = popen(command, stdin=stdin or slave, stdout=slave, stderr=slave, env=environment)
    try:
        yield session
    finally:
        session.process.kill()
        session.process.wait()
        os.close(master)
        os.close(slave)


def test_keys_walk_through_a_capture_at_80_by_24():
    with top(DEMO) as session:
        session.sees("[ended]", "(5 of 5)", "src_ip by bytes", "resolved 00:03:21 SynFlood", "q quit")
        assert not session.is_restored()
        flood = ["PAUSED", "00:03:00 to 00:04:00", "544 pkt/s", "src_ip   5,410 (5,364 to 5,455)", "10.17 bits"]
        session.sees(*flood, "▁▂▂█", "10.0.0.80: 5,015 sources", after=LEFT)
        session.sees("dst_ip by packets", "15,065  exact     46%  10.0.0.80", after="dw")
        session.sees("flow by packets", "22  exact", "> [2001:db8:1::11]:56480", after="DD")
        session.sees("FIRING   00:02:09 HostScan from 203.0.113.66", "203.0.113.66: 1,500 destinations", after=LEFT)
        termios.tcsetwinsize(session.slave, (5, 20))
        session.screen.resize(5, 20)
        session.sees("sketchmon top", "enter drill")
        session.ends(0, after="q")


@pytest.mark.parametrize(("lower", "upper", "text"), [(22, 22, "exact"), (21, 22, "21 to 22")])
def test_a_row_shows_its_bounds_unless_they_meet(lower, upper, text):
    assert grid._bounds_text({"lower": lower, "upper": upper}, str) == text


def test_enter_drills_down_and_a_slash_filters():
    with top(DEMO) as session:
        session.sees("[ended]", "(5 of 5)")
        session.sees("(2 of 5)", "91%  198.51.100.200", after=LEFT * 3)
        session.sees("src_ip=198.51.100.200  in this window", "Total: 5.97 MB", "100%  10.0.1.23", after="\r")
        session.sees("src_ip=198.51.100.200 and dst_ip=10.0.1.23", "tcp/443", after="\r")
        session.sees("src_ip by bytes", "fanout", after="\x7f\x7f")
        session.sees('unknown field "qq"', "/qq=1", after="/qq=1\r")
        session.sees(
            "host=10.0.0.0/24 and port=22  in this window", "peer by bytes", after="\x7f" * 4 + "10.0.0.0/24 22\r"
        )
        session.sees("in the last 5 windows", "10.0.1.99", after="pa")
        session.sees("and host=10.0.1.99", after="\r")
        session.sees('"nowhere" is no address', after="/nowhere\r")
        session.ends(0, after="q")


@pytest.mark.parametrize(
    ("name", "key", "conditions"),
    [
        ("flow", "tcp [::1]:5 > [::2]:6", "protocol=tcp src_ip=::1 src_port=5 dst_ip=::2 dst_port=6"),
        ("flow", "icmpv6 2001:db8::1 > ::2:6", "protocol=icmpv6 src_ip=2001:db8::1 dst_ip=::2:6"),
        ("conversations", "192.0.2.1 <> 192.0.2.2", "host=192.0.2.1 host=192.0.2.2"),
        ("services", "icmp", "service=icmp"),
        ("mine", "192.0.2.0/24 tcp/443 vlan=7", "host=192.0.2.0/24 port=tcp/443 vlan=7"),
    ],
)
def test_the_conditions_of_a_row(name, key, conditions):
    assert conditions_of_row(name, key) == conditions.split()


def test_a_server_is_drilled_into_and_a_large_terminal_is_filled():
    with Agent(Config.from_yaml("prometheus: {listen: '127.0.0.1:0'}")) as agent:
        list(agent.replay(DEMO))
        with top(agent.url) as session:
            termios.tcsetwinsize(session.slave, (70, 240))
            session.screen.resize(70, 240)
            session.sees("(5 of 5)", "src_ip by", "dst_ip by", "dst_port by", "conversations by", "services by")
            assert sum(not line.strip() for line in session.screen.display) <= 3
            session.sees("dst_ip=10.0.1.11", "service by bytes", "conversation by bytes", after="d\r")
            session.ends(0, after="q")


def test_no_colour_no_unicode_and_no_escapes_from_names(tmp_path):
    capture = tmp_path / "\x1b[2J.pcap.gz"
    capture.symlink_to(DEMO)
    config = {
        "sensor": HOSTILE[38:],
        "alerts": {"default_rules": False, "rules": {HOSTILE[38:]: {"figure": "packets", "above": 1}}},
        "snapshots": {"directory": str(tmp_path / "snapshots")},
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    with top(capture, "-c", tmp_path / "config.yaml", NO_COLOR="1", PYTHONIOENCODING="ascii") as session:
        termios.tcsetwinsize(session.slave, (24, 200))
        session.screen.resize(24, 200)
        session.sees("[ended]", r"\x1b[2J.pcap.gz", "_..#_", "FIRING")
        assert session.text().count(r"\x1b]0;owned\x07\x9b2J[bold]") == 2
        session.ends(0, after="q")
    ours = rb"\x1b\[(\d+;1H|2K|[017]m|1;7m|\?1049[hl]|\?25[hl])"
    assert re.fullmatch(rb"[ -~]*", re.sub(ours, b"", session.output))
    assert not (tmp_path / "snapshots").exists()


def test_a_server_with_tls_and_a_token_is_followed_paused_and_missed(tmp_path):
    make_certificates(tmp_path)
    (tmp_path / "token").write_text("secret\n")
    security = ServerSecurity(token_file=str(tmp_path / "token"), **identity(tmp_path, "server"))
    trust, windows = ["--ca-file", tmp_path / "ca.pem"], demo_reports()
    windows[2] |= {
        "missing_sensors": ["branch\x1b[2J"],
        "top": {},
        "flows": {},
        "distinct": {},
        "entropy": {},
        "new": [1],
    }
    with serving(windows[:2], security=security) as (server, history):
        for flags, cause in (([], b"certificate verify failed"), (trust, b"401; give its token with --token-file")):
            with top(server.url, *flags) as session:
                session.ends(1)
                assert cause in session.output
        with top(server.url, *trust, "--token-file", tmp_path / "token") as session:
            session.sees("[live]", "(2 of 2)", "5.97 MB  exact     91%  198.51.100.200")
            session.sees("PAUSED", after="p")
            history.add(windows[2])
            session.sees("[live]", "(3 of 3)", r"INCOMPLETE  missing branch\x1b[2J", "no dimension", after="p")
            session.sees("PAUSED", after="p")
            history.add(windows[3] | {"packets": "many"})
            session.sees("PROBLEM", "(3 of 3)")
            session.ends(0, after="q")


def test_a_collector_whose_window_gains_a_late_sensor(tmp_path):
    with collecting(tmp_path, sensors=["head", "branch"]) as collector, top(collector.url) as session:
        collector.store(part("head", 0, 300))
        session.sees("INCOMPLETE  partial; missing branch", "300 in all", "FIRING")
        collector.store(part("branch", 0, 50, "10.9.0.0"))
        session.sees("(1 of 1)  branch, head", "350 in all")
        assert "INCOMPLETE" not in session.text()
        session.ends(0, after="q")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_restore_the_terminal(number):
    with top(DEMO, "--speed", 1) as session:
        session.sees("Waiting for a window")
        session.process.send_signal(signal.SIGTSTP)
        state = Path(f"/proc/{session.process.pid}/stat")
        wait_until(lambda: session.text() and session.is_restored() and ") T " in state.read_text(), "suspension")
        session.process.send_signal(signal.SIGCONT)
        wait_until(lambda: session.text() and not session.is_restored(), "the screen to return")
        session.process.send_signal(number)
        session.ends(128 + number)


def test_a_capture_from_a_pipe_that_stays_open():
    with top("-", stdin=subprocess.PIPE) as session, session.process.stdin as pipe:
        pipe.write(gzip.decompress(DEMO.read_bytes()))
        pipe.flush()
        session.sees("[reading]", "HostScan")
        session.ends(0, after="q")


def test_an_interface():
    with host_pair() as (sender, receiver), top(INTERFACE, "--window", "300ms", host=receiver) as session:
        session.sees(f"[live]  {INTERFACE}", "pkt/s")
        frames = [sender.frame(receiver)] * 10
        wait_until(lambda: sender.send_frames(frames) or "100%  192.0.2.1" in session.text(), "the sender", timeout=20)
        session.ends(0, after="q")


def test_without_a_terminal_it_says_what_to_use():
    assert "top needs a terminal" in sketchmon("top", DEMO, status=2).stderr
