"""Loads a sketch of any family, asks it everything, updates it, merges it, and asks again."""

import functools
import inspect
from contextlib import suppress

import numpy as np

import streamsketch
from fuzz.checks import refusal
from fuzz.mutations import changed_sketch as mutate
from streamsketch import FormatError, SketchError

__all__ = ["mutate", "run", "seeds"]

MAX_MEMORY = 8 << 20
_NUMBERS = np.random.default_rng(0).zipf(1.3, 1500) % 3000
_PAIRS = np.random.default_rng(1).integers(0, 12, (200, 2))
_KEYS, _POINTS = _NUMBERS[:200], np.random.default_rng(2).normal(size=(60, 2))

# Each family's smallest useful parameters, and a stream for it.
FAMILIES = {
    "AMSMoment": ((3, 8, 3), _KEYS),
    "BJKST": ((64,), _KEYS),
    "CRPrecis": ({"height": 8, "width": 6, "bits": 8, "exact_bits": 4}, _KEYS % 256),
    "CascadingKCenter": ((2,), _POINTS),
    "CountMin": ((16, 3), _KEYS),
    "CountSketch": ((16, 3), _KEYS),
    "DoublingKCenter": ((2,), _POINTS),
    "DyadicCountMin": ({"epsilon": 0.3, "depth": 2}, _KEYS),
    "EnclosingBall": ((2, 0.3), _POINTS),
    "EntropySketch": ({"sample_size": 32, "buckets": 64, "heavy_keys": 8}, _KEYS),
    "ExpanderFrequency": ({"resolution": 4, "bits": 12}, _KEYS),
    "ExpanderSketch": ((0.5,), _KEYS),
    "GraphSketch": ({"vertices": 12, "delta": 0.3}, _PAIRS),
    "GreedyMatching": ((12,), _PAIRS),
    "HierarchicalCountSketch": ({"epsilon": 0.5}, _KEYS),
    "HyperLogLog": ({"precision": 6, "exact_keys": 16}, _KEYS),
    "KSet": ({"capacity": 4, "bits": 12}, _KEYS),
    "L0Sampler": ({"levels": 8}, _KEYS),
    "L2Sampler": ((2, 16, 3), _KEYS),
    "MisraGries": ({"capacity": 8, "columns": 2}, _KEYS),
    "MorrisCounter": ((), _KEYS),
    "PartitionCountSketch": ((16, 3), _KEYS),
    "Reservoir": ((8,), _KEYS),
    "Spanner": ((12,), _PAIRS),
    "SpanningForest": ((12,), _PAIRS),
    "SparseRecovery": ((8,), _KEYS),
    "SparsitySeparator": ({"capacity": 2, "bits": 12}, _KEYS),
    "SparsityTester": ({"capacity": 4, "bits": 12}, _KEYS),
    "SpreaderSketch": ({"sample_size": 64, "capacity": 4, "peers_per_key": 16}, _PAIRS),
    "StableSketch": ((0.5, 15), _KEYS),
    "StrictExpanderSketch": ((0.3,), _KEYS),
    "Tidemark": ((15,), _KEYS),
    "TriangleSampler": ((12, 64), _PAIRS),
    "TriangleSketch": ((12, 256), _PAIRS),
    "TugOfWar": ((16, 3), _KEYS),
    "TurnstileDistinct": ((1024,), _NUMBERS),
    "TurnstileEntropy": ((1024, 1024), _NUMBERS),
    "TurnstileHeavyHitters": ((8,), _NUMBERS),
    "TurnstileSpreader": ((1024,), np.column_stack([_NUMBERS % 7, np.arange(len(_NUMBERS))])),
    "WeightTable": ((32,), _KEYS),
    "WeightedMatching": ((12,), _PAIRS),
}
_NO_QUERIES = {
    "adopt_sample",
    "new_sample",
    "update",
    "update_and_sample",
    "add",
    "merge",
    "subtract",
    "check_compatible",
    "copy",
    "to_bytes",
}
_ARGUMENTS = {
    "key": 1,
    "keys": np.arange(4),
    "part": 1,
    "parts": np.arange(4),
    "first": 1,
    "last": 9,
    "length": 2,
    "share": 0.3,
    "shares": [0.5, 0.9],
    "buckets": 2,
    "source": 0,
    "target": 1,
    "epsilon": 0.5,
    "candidates": [np.arange(20)],
    "has_property": bool,
}


def seeds(*families):
    stored = []
    for name in families or FAMILIES:
        family, (parameters, stream) = getattr(streamsketch, name), FAMILIES[name]
        for count in (0, 3, len(stream)):
            sketch = family(**parameters) if isinstance(parameters, dict) else family(*parameters)
            _update(sketch, stream[:count])
            stored.append(sketch.to_bytes())
    return stored


def run(data):
    with refusal(FormatError):
        sketch = streamsketch.from_bytes(data, max_memory=MAX_MEMORY)
        return _use(sketch, streamsketch.from_bytes(data, max_memory=MAX_MEMORY))
    return False


def _use(sketch, twin):
    _ask(sketch, twin)
    with suppress(SketchError):
        _update(sketch, FAMILIES[type(sketch).__name__][1][:40])
    with suppress(SketchError):
        sketch.merge(twin)
    _ask(sketch, twin)
    with suppress(SketchError):
        sketch.copy().to_bytes()
    return True


def _update(sketch, keys):
    weights = np.arange(len(keys)) % 5 + 1
    columns = getattr(sketch, "columns", 1)
    sketch.update(keys, weights if columns == 1 else (weights,) * columns)


def _ask(sketch, other):
    arguments = _ARGUMENTS | {"self": sketch, "other": other}
    for query, needed in _queries(type(sketch)):
        with suppress(SketchError):
            query(*map(arguments.__getitem__, needed))


@functools.cache
def _queries(family):
    """Every public method and property, with the names of the arguments that it needs."""
    found = []
    for name, member in inspect.getmembers(family):
        query = member.fget if isinstance(member, property) else member
        if inspect.isfunction(query) and not name.startswith("_") and name not in _NO_QUERIES:
            needed = [key for key, each in inspect.signature(query).parameters.items() if each.default is each.empty]
            found += [(query, needed)] if "self" in needed else []
    return found
