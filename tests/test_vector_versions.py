"""Whatever vector instructions a processor has, it makes the same sketches."""

import os
import subprocess
import sys

import pytest

from streamsketch.core._hashing import VECTORS

LEVELS = ["none", "avx2", "avx512"]
PROGRAM = """
import hashlib
import numpy as np
from sketchmon import Agent
from streamsketch import Weights
from streamsketch.core._hashing import VECTORS

rng, agent = np.random.default_rng(1), Agent()
for count in (*range(1, 20), 70_001, 300_003):
    sources, destinations, ports = rng.zipf(1.05, (3, count)) % 2**32
    agent.feed_flows(sources, destinations, bytes=ports, protocol=17, src_port=9, dst_port=ports % 2**16, times_ns=0)
(window,) = agent.flush()
weights = [Weights(rng.integers(-2, 9, count) << 58) for count in range(70)]
print(VECTORS, hashlib.sha256(b"".join(window.serialised()[1].values())).hexdigest())
print([(each.total, each.any_negative, each.any_zero) for each in weights])
"""


def results_with(level):
    environment = os.environ | {"STREAMSKETCH_VECTORS": level}
    used, results = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True).split(" ", 1)
    assert used == level
    return results


@pytest.mark.parametrize("level", LEVELS[1 : LEVELS.index(VECTORS) + 1])
def test_a_vector_version_agrees_with_the_portable_one(level):
    assert results_with(level) == results_with("none")
