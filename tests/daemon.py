"""`sketchmon run` as a process, with a socket that hears what it tells systemd."""

import json
import os
import signal
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

from prometheus_client.parser import text_string_to_metric_families

from tests.servers import PATIENCE_S, wait_until
from tests.traffic import SKETCHMON

URL = "http://127.0.0.1:9477"


def fetch(url, token=None, tls=None):
    """The status and the text of the answer."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))
    request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    try:
        answer = opener.open(request, timeout=PATIENCE_S)
    except urllib.error.HTTPError as refusal:
        answer = refusal
    with answer:
        return answer.status, answer.read().decode()


class Daemon:
    def __init__(self, process, folder, listener):
        self.process, self._folder, self._listener, self._notices = process, folder, listener, []

    @property
    def notices(self):
        with suppress(BlockingIOError):
            while True:
                self._notices += self._listener.recv(4096).decode().splitlines()
        return self._notices

    @property
    def log(self):
        return (self._folder / "log").read_text()

    @property
    def windows(self):
        return [json.loads(line) for line in (self._folder / "output").read_text().split("\n")[:-1]]

    def metric(self, name, **labels):
        samples = (s for family in text_string_to_metric_families(fetch(f"{URL}/metrics")[1]) for s in family.samples)
        return next((s.value for s in samples if s.name == name and labels.items() <= s.labels.items()), None)

    def wait_until_ready(self, times=1):
        wait_until(lambda: self.notices.count("READY=1") >= times or self.process.poll() is not None, "READY=1")
        assert self.process.poll() is None

    def reload(self, config):
        (self._folder / "config.yaml").write_text(config)
        before = self.notices.count("READY=1")
        self.process.send_signal(signal.SIGHUP)
        self.wait_until_ready(before + 1)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0
        assert "Traceback" not in self.log


@contextmanager
def daemon(host, folder, config, *flags, command=(SKETCHMON,), **environment):
    """Runs in a test host, which the calling thread enters too. It is ready when the block begins."""
    (folder / "config.yaml").write_text(config)
    with (
        host.entered(),
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener,
        (folder / "log").open("w") as log,
        (folder / "output").open("w") as output,
    ):
        listener.bind("\0notify")  # abstract names belong to the network namespace
        process = host.popen(
            *(*command, "run", "-c", "config.yaml", *flags),
            cwd=folder,
            env=os.environ | {"NOTIFY_SOCKET": "@notify", "XDG_STATE_HOME": str(folder / "state"), **environment},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=log,
        )
        running = Daemon(process, folder, listener)
        try:
            running.wait_until_ready()
            yield running
        except Exception as error:
            error.add_note(f"The daemon's log ends:\n{running.log[-3000:]}")
            raise
        finally:
            process.kill()
