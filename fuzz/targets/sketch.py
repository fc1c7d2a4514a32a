"""Loads a sketch of any family, asks it everything, aligns it with others, updates and merges it, and asks again."""

import functools
import inspect
from contextlib import suppress

import numpy as np

import streamsketch
from fuzz.checks import refusal
from fuzz.mutations import changed_sketch as mutate
from streamsketch import FormatError, MismatchError, SketchError

__all__ = ["mutate", "run", "seeds"]

MAX_MEMORY = 8 << 20
# More keys than a turnstile sketch can list or peel, so that it stores its counters.
_NUMBERS = np.concatenate([np.random.default_rng(0).zipf(1.3, 1500) % 3000, np.arange(4500)])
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
    "DDSketch": ((0.05, 16), (_KEYS - 3) / 7),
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
    "NamedTotals": ((8, 2), _KEYS.astype(str)),
    "PartitionCountSketch": ((16, 3), _KEYS),
    "PeakSeries": ((8, 2), _KEYS),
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
    "WeightedSample": ({"size": 8, "columns": 2}, _KEYS),
}
_NO_QUERIES = {
    "adopt_pairs",
    "adopt_sample",
    "aligned_with",
    "new_sample",
    "update",
    "update_and_sample",
    "add",
    "add_rows",
    "relabel",
    "merge",
    "subtract",
    "check_compatible",
    "copy",
    "to_bytes",
}
# The answers recorded in tests/sketches/stored were given to these, so add to them but change none.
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
    "value": 0.5,
    "buckets": 2,
    "source": 0,
    "target": 1,
    "epsilon": 0.5,
    "candidates": [np.arange(20)],
    "has_property": bool,
}


def seeds(*families):
    return [example(name, count).to_bytes() for name in families or FAMILIES for count in (0, 3, None)]


def example(name, count=None):
    """A small sketch of a family, with the first `count` updates of its stream, or all."""
    family, (parameters, stream) = getattr(streamsketch, name), FAMILIES[name]
    sketch = family(**parameters) if isinstance(parameters, dict) else family(*parameters)
    _update(sketch, stream[:count])
    return sketch


def run(data):
    with refusal(FormatError):
        sketch = streamsketch.from_bytes(data, max_memory=MAX_MEMORY)
        return _use(sketch, streamsketch.from_bytes(data, max_memory=MAX_MEMORY))
    return False


def _use(sketch, twin):
    answers(sketch, twin)
    for neighbour in _neighbours(type(sketch)):
        _align(sketch, neighbour)
    with suppress(SketchError):
        _update(sketch, FAMILIES[type(sketch).__name__][1][:40])
    with suppress(SketchError):
        sketch.merge(twin)
    answers(sketch, twin)
    with suppress(SketchError):
        sketch.copy().to_bytes()
    return True


def _update(sketch, keys):
    weights = np.arange(len(keys)) % 5 + 1
    columns = getattr(sketch, "columns", 1)
    sketch.update(keys, weights if columns == 1 else (weights,) * columns)


def _align(sketch, other):
    """Aligning changes neither sketch, and gives two that load and that only an overflow can keep from merging."""
    before = sketch.to_bytes(), other.to_bytes()
    try:
        ours, theirs = sketch.aligned_with(other)
    except SketchError:
        return
    assert (sketch.to_bytes(), other.to_bytes()) == before
    assert ours.parameters == theirs.parameters == other.aligned_with(sketch)[0].parameters
    for aligned, original in ((ours, sketch), (theirs, other)):
        if aligned is not original:
            try:
                answers(streamsketch.from_bytes(aligned.to_bytes()), other)
            except FormatError as error:  # which the caller would take for a refusal of the input
                raise AssertionError(f"a converted sketch does not load: {error}") from error
    try:
        ours.copy().merge(theirs)
    except MismatchError:
        raise
    except SketchError:  # an overflow
        return


@functools.cache
def _neighbours(family):
    """Sound sketches to align with: the family's example, and that with one size after another changed."""
    usual = example(family.__name__)
    found = [usual]
    for name in family._CONVERTIBLE:
        value = getattr(usual, name)
        for other_value in (value // 2, value * 2 + 1) if isinstance(value, int) else (value / 2,):
            with suppress(SketchError):
                neighbour = family(**usual.parameters | {name: other_value})
                _update(neighbour, FAMILIES[family.__name__][1])
                found.append(neighbour)
    return found


def answers(sketch, other):
    """What each public method and property says, or the error with which it refuses."""
    arguments, found = _ARGUMENTS | {"self": sketch, "other": other}, {}
    for name, query, needed in _queries(type(sketch)):
        try:
            found[name] = query(*map(arguments.__getitem__, needed))
        except SketchError as error:
            found[name] = error
    return found


@functools.cache
def _queries(family):
    """Every public method and property, with the names of the arguments that it needs."""
    found = []
    for name, member in inspect.getmembers(family):
        query = member.fget if isinstance(member, property) else member
        if inspect.isfunction(query) and not name.startswith("_") and name not in _NO_QUERIES:
            needed = [key for key, each in inspect.signature(query).parameters.items() if each.default is each.empty]
            found += [(name, query, needed)] if "self" in needed else []
    return found
