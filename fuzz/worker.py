"""The process that libFuzzer drives: python -m fuzz.worker TARGET[-FAMILY] (INPUT | CORPUS FINDINGS SECONDS)"""

import hashlib
import importlib
import logging
import os
import random
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

import atheris

from fuzz.sanitized import PACKAGES
from fuzz.targets import TARGETS

LIMITS = ["-timeout=60", "-rss_limit_mb=3072", "-malloc_limit_mb=1100"]  # a snapshot may expand to 1 GiB
# Slow inputs get fewer turns, or a few would take most of the time. Looking for leaks would run inputs twice.
SCHEDULE = ["-entropic_scale_per_exec_time=1", "-detect_leaks=0", "-reload=0"]


def load(name):
    paths = (path.relative_to(PACKAGES).with_suffix("") for path in PACKAGES.rglob("*.py"))
    modules = {".".join(path.parts).removesuffix(".__init__") for path in paths}
    prefixes = tuple(f"{guide}." for guide in TARGETS[name].guides)
    guides = {module for module in modules if f"{module}.".startswith(prefixes) and "scapy" not in module}
    with atheris.instrument_imports(include=["sketchmon", "streamsketch"], exclude=list(modules - guides)):
        # Much is imported only when used, which would be too late to instrument it.
        for module in map(importlib.import_module, sorted(guides)):
            assert Path(module.__file__).is_relative_to(PACKAGES), "this is not the sanitized build"
        # So is an extension, whose counters libFuzzer should have before it begins.
        for path in PACKAGES.rglob("*.so"):
            importlib.import_module(".".join(path.relative_to(PACKAGES).parts).partition(".cpython")[0])
    return importlib.import_module(f"fuzz.targets.{name}")


def fuzz(target, seeds, corpus, findings, seconds):
    places, tally, accepted, refused = set(), Counter(), None, None  # the latest of each

    def run(data):
        """A traceback is saved once for each place, and the search goes on. A crash or a hang ends it."""
        nonlocal accepted, refused
        tally["inputs"] += 1
        try:
            if target.run(data):
                accepted = data
                tally["accepted"] += 1
            else:
                refused = data
        except Exception as error:
            frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
            place = type(error), *[(frame.filename, frame.lineno) for frame in frames if "build" in frame.filename][-1:]
            if place not in places:
                places.add(place)
                path = findings / f"{type(error).__name__}-{hashlib.sha1(data).hexdigest()[:12]}"
                path.write_bytes(data)
                print(f"FINDING {path}", *traceback.format_exception(error, limit=-6), sep="\n", file=sys.stderr)
        if tally["inputs"] % 5000 == 0:
            print(f"{tally['accepted']} of {tally['inputs']} inputs were accepted", file=sys.stderr)

    def mutate(data, most, seed):
        if not hasattr(target, "mutate"):
            return atheris.Mutate(data, most)
        rng = random.Random(seed)
        # libFuzzer piles change upon change, and what was refused seldom mends, so mostly go back to what was not.
        if data == refused and accepted and rng.random() < 0.8:
            data = accepted
        mutated = target.mutate(data, rng, lambda part: atheris.Mutate(part, len(part) + 64))
        return mutated if len(mutated) <= most else data

    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [f"-max_total_time={seconds}", f"-max_len={max(4096, 2 * max(map(len, seeds)))}", "-print_final_stats=1"]
    flags += [*LIMITS, *SCHEDULE, f"-artifact_prefix={findings}/", str(corpus)]
    atheris.Setup([sys.argv[0], *flags], run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    name, first, *rest = sys.argv[1:]
    del os.environ["LD_PRELOAD"]  # not for the symbolizer
    name, *families = name.split("-")
    target = load(name)
    logging.disable(logging.WARNING)
    warnings.simplefilter("error", RuntimeWarning)  # how NumPy reports an overflow or a division by zero
    if rest:
        fuzz(target, target.seeds(*families), Path(first), Path(rest[0]), int(rest[1]))
    else:
        print("accepted" if target.run(Path(first).read_bytes()) else "refused")
