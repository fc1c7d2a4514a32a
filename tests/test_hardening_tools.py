"""Short runs of the soak and of the fuzzers' targets, so that they keep working between their long runs."""

import importlib
import os
import random
import subprocess
import sys

import pytest

import streamsketch
from fuzz.targets import TARGETS
from fuzz.targets.sketch import FAMILIES
from tests.agent.wire_frames import mutated
from tests.traffic import ROOT


@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="AddressSanitizer holds on to freed memory")
def test_a_short_soak_stays_flat():
    done = subprocess.run([sys.executable, ROOT / "benchmarks/soak.py", "--windows", "80"], capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_accepts_its_seeds_and_survives_mutations(name):
    target, rng = importlib.import_module(f"fuzz.targets.{name}"), random.Random(0)
    seeds = target.seeds()
    assert all(map(target.run, seeds))

    def mutate_bytes(data):
        return mutated(data, rng)

    for seed in rng.choices(seeds, k=40):
        target.run(target.mutate(seed, rng, mutate_bytes) if hasattr(target, "mutate") else mutate_bytes(seed))


def test_every_family_of_sketches_is_fuzzed():
    classes = {name: getattr(streamsketch, name) for name in streamsketch.__all__ if name[0].isupper()}
    families = {name for name, kind in classes.items() if issubclass(kind, streamsketch.Sketch)}
    assert families - {"Sketch", "LinearSketch"} == set(FAMILIES)
