"""Small snapshots, and collectors in this process or in their own."""

import functools
import json
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from contextlib import contextmanager, suppress

from sketchmon import Agent, Config
from sketchmon.collector.service import Service
from sketchmon.snapshots import snapshot
from sketchmon.windows.counts import Counts, Quality
from sketchmon.windows.window import Origin, Window
from tests.servers import PATIENCE_S, wait_until
from tests.traffic import SKETCHMON, START, SYN, hosts, spread, tcp

SCANNER = "198.51.100.7"
# Fewer sketches make the tests quicker.
SMALL = {"monitors": {"dimensions": ["src_ip", "dst_ip"], "entropy": False, "prefixes": False, "spreaders": False}}


def configured(base=SMALL, **changes):
    return Config.from_dict(base).replace(**changes)


def window_of(sensor, minute=0, count=10, first="10.0.0.0", base=SMALL, **changes):
    """A window in which SCANNER probes `count` hosts, with one packet each."""
    with Agent(configured(base, sensor=sensor, alerts=False, **changes)) as agent:
        agent.feed_flows(**tcp(SCANNER, hosts(first, count), spread(60 * minute, 60 * minute + 59, count), SYN))
        (window,) = agent.flush()
        return window


def part(*arguments, **options):
    return snapshot.encode(window_of(*arguments, **options))


def calm(sensor, minute):
    """Ten packets that are no probes. Ten more hosts a minute would be enough to keep a scan going."""
    return part(sensor, minute, first="239.0.0.1")


@functools.cache
def _light_window(hosts_probed):
    return part("any", count=hosts_probed) if hosts_probed else calm("any", 0)


def counted(sensor, start, packets=100, length=60, hosts_probed=1, **quality):
    """A window of any span, in seconds from START, and with any total. It is much quicker to make than `window_of`."""
    start_ns = round((START + start) * 10**6) * 1000
    counts = Counts(packets, 60 * packets, packets, Quality(**quality))
    monitors = snapshot.decode(_light_window(hosts_probed)).monitors
    return Window(start_ns, start_ns + length * 10**9, counts, monitors, Origin(sensor, ()))


def merged(*parts):
    first, *others = map(snapshot.decode, parts)
    for other in others:
        first.merge(other)
    return snapshot.encode(first)


def value_of(samples, name, **labels):
    (value,) = (s.value for s in samples if s.metric.name == name and labels.items() <= s.labels.items())
    return value


class Client:
    def __init__(self, url):
        self.url = url

    def ask(self, path, body=None, headers=None):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = direct.open(urllib.request.Request(self.url + path, body, headers or {}), timeout=PATIENCE_S)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            return response.status, response.read().decode().strip()

    def post(self, data, headers=None):
        return self.ask("/api/v1/snapshots", data, headers)

    def store(self, *parts):
        answers = [self.post(data) for data in parts]
        assert all(status == 200 for status, _ in answers), answers
        return [result for _, result in answers]

    def windows(self, **query):
        status, text = self.ask(f"/api/v1/windows?{urllib.parse.urlencode(query)}")
        assert status == 200, text
        return json.loads(text)

    def packets(self, **query):
        return [window["packets"] for window in self.windows(**query)]

    def fired(self):
        alerts = (alert for window in self.windows() for alert in window["alerts"])
        return [(alert["rule"], alert["key"]) for alert in alerts if alert["state"] == "firing"]

    def metric(self, name, *labels):
        lines = [line for line in self.ask("/metrics")[1].splitlines() if line.startswith(f"{name}{{")]
        return sum(float(line.rpartition(" ")[2]) for line in lines if all(label in line for label in labels))

    def settle(self):
        wait_until(lambda: not self.metric("sketchmon_collector_open_windows"), "the windows to close")

    def close_window(self, *windows):
        """Sends these as one, so that none comes late on a slow machine, and waits until the rules have seen it."""
        self.store(merged(*map(snapshot.encode, windows)))
        samples = self.service.collector.samples
        wait_until(lambda: not value_of(samples(), "sketchmon_collector_open_windows"), "the window to close")

    def listen(self):
        """A list that gains the rule and the state of each alert that is announced from now."""
        heard = []
        self.service.collector.publisher.alert_listeners.append(lambda alert: heard.append((alert.rule, alert.state)))
        return heard

    def is_up(self):
        with suppress(OSError):
            return self.ask("/readyz")[0] == 200
        return False


@contextmanager
def collecting(store, fleet=None, top=None, **settings):
    """`fleet` and `top` are further settings, in that section and at the top level."""
    collector = {"listen": "127.0.0.1:0", "store": store, "grace": 0.1} | settings
    with Service(configured(fleet=(fleet or {}) | {"collector": collector}, **(top or {}))) as service:
        client = Client(service.url)
        client.service = service
        yield client


@contextmanager
def running(*command, **options):
    """Ends with kill -9."""
    process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def collector_process(address, store, *flags):
    client = Client(f"http://{address}")
    with running(SKETCHMON, "collect", "--listen", address, "--store", store, *flags) as client.process:
        wait_until(lambda: client.process.poll() is not None or client.is_up(), "the collector to listen")
        assert client.process.poll() is None
        yield client
