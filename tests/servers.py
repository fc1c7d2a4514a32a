"""Real servers for the tests, on free loopback ports. Each is a context manager that ends the process it started."""

import json
import socket
import subprocess
import tempfile
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from tests.tools import tool

PATIENCE_S = 60


def free_address():
    """HOST:PORT on loopback, unused a moment ago."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition, what, timeout=PATIENCE_S):
    """The first true result of `condition()`."""
    deadline, pause = time.monotonic() + timeout, 0.005
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(1.5 * pause, 0.05)
    return result


class Server:
    def __init__(self, address, process, log_path):
        self.address = address
        self.url = f"http://{address}"
        self.process = process
        self._log_path = log_path

    def get(self, path, **parameters):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.url}{path}?{urllib.parse.urlencode(parameters)}", timeout=PATIENCE_S) as response:
            return response.read().decode()

    def log(self):
        return self._log_path.read_text(errors="replace")

    def is_ready(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"{self.process.args[0]} exited with status {self.process.returncode}")
        try:
            self.get("/-/ready")
        except urllib.error.HTTPError as refusal:
            refusal.close()
            return False
        except OSError:
            return False
        return True


class Prometheus(Server):
    def query(self, expression):
        """An instant query's samples, as (labels, value)."""
        samples = json.loads(self.get("/api/v1/query", query=expression))["data"]["result"]
        return [(sample["metric"], float(sample["value"][1])) for sample in samples]

    def wait_for(self, expression, timeout=PATIENCE_S):
        """The samples of a query, once it has any. The first scrape comes about 5 s after the start."""
        return wait_until(lambda: self.query(expression), f"a result of {expression}", timeout)


class Alertmanager(Server):
    def alerts(self):
        """The active alerts, as API v2 gives them."""
        return json.loads(self.get("/api/v2/alerts"))


def prometheus(targets, *, rule_files=(), alertmanagers=(), address=None, job="sketchmon"):
    """Scrapes each HOST:PORT in `targets`, and evaluates the rules, once a second."""
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "scrape_configs": [{"job_name": job, "static_configs": [{"targets": list(targets)}]}],
        "rule_files": [str(Path(path).resolve()) for path in rule_files],
        "alerting": {"alertmanagers": [{"static_configs": [{"targets": list(alertmanagers)}]}]},
    }
    return _serve(Prometheus, "prometheus", config, address, ["--storage.tsdb.path=data"])


def alertmanager(*, webhook=None, address=None, route=None):
    """An Alertmanager without peers, which passes each alert on at once to the URL `webhook`, if there is one.

    `route` replaces that grouping and timing; an empty one leaves Alertmanager's defaults.
    """
    at_once = {"group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
    config = {
        "route": {"receiver": "test", **(at_once if route is None else route)},
        "receivers": [{"name": "test", "webhook_configs": [{"url": webhook}] if webhook else []}],
    }
    flags = ["--storage.path=data", "--cluster.listen-address="]
    return _serve(Alertmanager, "prometheus-alertmanager", config, address, flags)


@contextmanager
def _serve(kind, program, config, address, flags):
    address = address or free_address()
    command = [tool(program), "--config.file=config.yml", f"--web.listen-address={address}", *flags]
    with tempfile.TemporaryDirectory(prefix=f"{program}-") as folder:
        Path(folder, "config.yml").write_text(json.dumps(config))  # JSON is YAML
        log_path = Path(folder, "log")
        with log_path.open("wb") as log:
            process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        server = kind(address, process, log_path)
        try:
            wait_until(server.is_ready, f"{program} to be ready")
            yield server
        except Exception as error:
            error.add_note(f"The log of {program} ends:\n{server.log()[-2000:]}")
            raise
        finally:
            process.kill()  # its data is about to be deleted
            process.wait()
