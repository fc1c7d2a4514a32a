"""The compiled choice of each flow's server and the order of its hosts, against the rules written out plainly."""

from collections import defaultdict

import numpy as np
import pytest

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows.host_pairs import host_pairs
from sketchmon.flows.services import service_numbers
from tests.traffic import ACK, SYN

RANKS = {0: 0, 53: 0, 443: 0, 8080: 1, 51820: 1, 2000: 2, 2001: 2, 32767: 2, 32768: 3, 40000: 3, 65535: 3}


def random_flows(count):
    random, keys = np.random.default_rng(count), np.zeros(count, FLOW_KEY)
    addresses = random.choice([0, 0, 0, 0, 0, 0, 1, 255], (count // 20 + 2, 16)).astype(np.uint8).view("V16")[:, 0]
    for end in ("src", "dst"):
        keys[f"{end}_ip"], keys[f"{end}_port"] = random.choice(addresses, count), random.choice(list(RANKS), count)
    keys["protocol"], keys["has_ports"] = random.choice([6, 17], count), random.random(count) < 0.9
    keys["tcp_flags"] = random.choice([SYN, SYN | ACK, ACK], count, p=[0.1, 0.1, 0.8])
    return keys


def plain_services(keys):
    ends = [
        [(bytes(key[f"{end}_ip"]), int(key["protocol"]), int(key[f"{end}_port"])) for end in ("src", "dst")]
        for key in keys
    ]
    listening = {pair[1] for key, pair in zip(keys, ends, strict=True) if key["tcp_flags"] == SYN}

    def merit(endpoint):
        return endpoint in listening, -RANKS[endpoint[2]]

    peers = defaultdict(set)
    for source, destination in ends:
        if merit(source) == merit(destination) and source[2] != destination[2]:
            peers[source].add(destination)
            peers[destination].add(source)
    for key, pair in zip(keys, ends, strict=True):
        _, protocol, port = max(pair, key=lambda endpoint: (merit(endpoint), len(peers[endpoint]), -endpoint[2]))
        yield protocol << 24 | (1 << 16 | port if key["has_ports"] else 0)


@pytest.mark.parametrize("count", [0, 1, 30, 3000])
def test_servers_are_chosen_by_the_stated_rules(count):
    keys = random_flows(count)
    assert service_numbers(keys).tolist() == list(plain_services(keys))


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_the_lower_address_of_a_pair_comes_first(count):
    keys = random_flows(count)
    expected = [b"".join(sorted([bytes(key["src_ip"]), bytes(key["dst_ip"])])) for key in keys]
    assert [pair.tobytes() for pair in host_pairs(keys)] == expected
