"""Random mixes of floods, answers and broken clocks, on which the flood and scan rules must keep working."""

import json
from functools import reduce

import numpy as np
import pytest

from sketchmon import Agent, Config, Window
from sketchmon.alerts.engine import AlertEngine
from tests.traffic import SYN, at, hosts, spread, tcp


def burst(random, start):
    count = int(random.choice([1, 30, 3000, 12_000]))

    def column(first, widths):
        return first + random.integers(random.choice(widths), size=count)

    times = start + np.sort(random.uniform(0, random.choice([0, 0.3, 3]), count))
    times[random.random(count) < random.choice([0, 0.001])] += random.choice([-40, 40])
    ends = [column(hosts("100.64.0.0", 1), [1, 25, 1 << 20]), column(hosts("198.18.0.0", 1), [1, 2, 256, 1 << 16])]
    random.shuffle(ends)
    return {
        "src_ip": ends[0],
        "dst_ip": ends[1],
        "src_port": column(int(random.choice([0, 53, 5000])), [1, 3, 60_000]),
        "dst_port": column(int(random.choice([0, 80, 5000])), [1, 3, 60_000]),
        "protocol": str(random.choice(["tcp", "tcp", "udp", "udp", "icmp", "gre"])),
        "tcp_flags": column(int(random.choice([0, 2, 4, 16, 18])), [1, 1, 40]),
        "packets": int(random.choice([1, 1, 1, 10**6])),
        "bytes": column(int(random.choice([0, 60, 1400])), [1, 100]),
        "times_ns": at(times),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 10, 25, 46])
def test_every_flood_alert_is_complete_and_every_end_has_a_beginning(seed):
    random = np.random.default_rng(seed)
    capture = {"directions": ["auto", "both"][seed % 2], "sampling_rate": [1, 1, 10][seed % 3]}
    config, heard = Config.from_dict({"capture": capture, "window": {"length": "10s"}}), []
    with Agent(config, on_alert=heard.append) as agent:
        starts = 100 + np.cumsum(random.choice([0, 1, 1, 3, 100, -2, -20], size=20))
        certain = tcp(hosts("100.70.0.0", 6000), "192.0.2.1", spread(9000, 9003, 6000), SYN)
        batches = [*(burst(random, start) for start in starts), certain]
        windows = [window for batch in batches for window in agent.feed_flows(**batch)] + agent.flush()
    firing = set()
    for alert in heard:
        assert ((alert.rule, alert.key) in firing) == (alert.state == "resolved")
        firing ^= {(alert.rule, alert.key)}
    heard += AlertEngine(config, by_second=False).check_window(reduce(Window.merge, windows[:4]))
    floods = [alert for alert in heard if alert.rule in ("SynFlood", "HostFlood", "PrefixFlood")]
    assert floods
    for alert in floods:
        assert alert.lower <= alert.value <= alert.upper
        assert alert.peak["packets_per_second"] > 0
        assert alert.vectors
        assert alert.filter["bpf"]
        json.dumps(alert.report(), allow_nan=False)
