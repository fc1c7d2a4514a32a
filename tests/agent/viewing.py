"""What the tests of the page, the terminal view and the exports share."""

import functools
import json
import random
import urllib.request
from contextlib import closing, contextmanager
from ipaddress import IPv6Address

from sketchmon import Agent, Config
from sketchmon.net.server import Server
from sketchmon.reports.lists import changed_lists
from sketchmon.web.routes import common_routes
from sketchmon.web.state import State
from sketchmon.windows.times import time_text
from tests.traffic import DEMO, at

HOSTILE = "</script><img src=x onerror=alert(1)>$data\x1b]0;owned\x07\x9b2J[bold]"


@functools.cache
def demo_windows():
    with Agent(Config(sensor="head")) as agent:
        return list(agent.replay(DEMO))


def demo_reports(top=10):
    return json.loads(json.dumps([window.report(top) for window in demo_windows()]))


def busy_reports(count, top=10):
    """Hard to compress: every list is full of IPv6 keys that no nearby window has, and no figure is exact."""
    draw, quiet = random.Random(1), demo_reports()[4] | {"alerts": []}

    def figure(value):
        return {
            "value": value,
            "lower": value - draw.randrange(value // 50),
            "upper": value + draw.randrange(value // 50),
        }

    def full(_):
        values = sorted((draw.randrange(10**4, 10**9) for _ in range(top)), reverse=True)
        return [{"key": str(IPv6Address(0x20010DB8 << 96 | draw.getrandbits(96))), **figure(value)} for value in values]

    lists = [changed_lists(quiet, full) for _ in range(16)]
    for minute in range(count):
        packets = draw.randrange(10**7, 2 * 10**7)
        yield (
            quiet
            | lists[minute % 16]
            | {
                "start": time_text(int(at(60 * minute))),
                "end": time_text(int(at(60 * minute + 60))),
                "packets": packets,
                "bytes": packets * draw.randrange(600, 700),
                "distinct": {name: figure(draw.randrange(80_000, 90_000)) for name in quiet["distinct"]},
                "entropy": {
                    name: {part: bits / 10**5 for part, bits in figure(draw.randrange(10**6, 11 * 10**5)).items()}
                    for name in quiet["entropy"]
                },
            }
        )


@contextmanager
def serving(reports, address="127.0.0.1:0", security=None):
    """The routes of an agent or a collector, over a history that the test fills."""
    state = State(Config())
    for report in reports:
        state.history.add(report)
    with closing(Server(address, common_routes(state, state.samples, lambda: None, lambda: None), security)) as server:
        yield server, state.history


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as response:
        return response.read()
