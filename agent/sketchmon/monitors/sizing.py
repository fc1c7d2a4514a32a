"""Which sketch answers each question under each model, and how large it must be for the accuracy that is asked."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import streamsketch
from sketchmon.config.monitors import ProbeSettings, SpreaderSettings
from sketchmon.flows.dimensions import Dimension
from sketchmon.monitors.monitor import EXACT_KEYS
from sketchmon.monitors.sketch_store import SketchStore
from streamsketch import EntropySketch, HyperLogLog, MisraGries, SpreaderSketch
from streamsketch.core.intervals import DEVIATIONS, power_of_two_above

if TYPE_CHECKING:
    from streamsketch import TurnstileDistinct, TurnstileEntropy, TurnstileHeavyHitters, TurnstileSpreader

HeavySketch: TypeAlias = "MisraGries | TurnstileHeavyHitters"
DistinctSketch: TypeAlias = "HyperLogLog | TurnstileDistinct"
AnyEntropySketch: TypeAlias = "EntropySketch | TurnstileEntropy"
PairSketch: TypeAlias = "SpreaderSketch | TurnstileSpreader"

# Entropy's relative error that is rarely passed, times the square root of the sample's size, as measured on the
# benchmark's workloads with the help of the heavy keys and the distinct count.
_ENTROPY_ERROR_SCALE = 0.52


def heavy_sketch(
    store: SketchStore, name: str, capacity: int, keys: Dimension | None, least: int = EXACT_KEYS
) -> HeavySketch:
    """A sketch of the heavy keys, with two columns of weights. Without a dimension, the keys are integers."""
    family = streamsketch.TurnstileHeavyHitters if store.is_linear else MisraGries
    key_size = {"key_bytes": keys.key_bytes} if keys else {}
    return store.sketch(name, family, capacity=max(capacity, least), columns=2, **key_size)  # type: ignore[return-value]


def distinct_sketch(store: SketchStore, name: str, error: float, keys: Dimension) -> DistinctSketch:
    """A sketch that counts distinct keys to within the relative `error`."""
    if store.is_linear:
        family = streamsketch.TurnstileDistinct
        return store.sketch(name, family, width=family.width_for(error), key_bytes=keys.key_bytes)
    return store.sketch(name, HyperLogLog, **_register_sizes(error))


@lru_cache(maxsize=16)
def _register_sizes(error: float) -> dict[str, int]:
    precision = HyperLogLog.precision_for(error)
    # The hashes of this many keys take less room than the registers.
    return {"precision": precision, "exact_keys": max((1 << precision) // 32, EXACT_KEYS)}


def entropy_sketch(store: SketchStore, name: str, error: float, keys: Dimension) -> AnyEntropySketch:
    """A sketch of entropy. It meets the relative `error` only if its `estimate` is given the heavy keys."""
    size = max(round((_ENTROPY_ERROR_SCALE / error) ** 2), EXACT_KEYS)
    buckets = power_of_two_above(2 * size)
    if store.is_linear:
        family = streamsketch.TurnstileEntropy
        return store.sketch(name, family, sample_size=size, buckets=2 * buckets, key_bytes=keys.key_bytes)
    return store.sketch(name, EntropySketch, sample_size=size, buckets=buckets, heavy_keys=0, precise=False)


def pair_sketch(
    store: SketchStore, name: str, settings: SpreaderSettings | ProbeSettings, keys: Dimension
) -> PairSketch:
    """A sketch of each key's distinct peers, within `settings.error` for keys with `settings.share` of all pairs."""
    peers = math.ceil((DEVIATIONS / settings.error) ** 2)
    pairs = peers / settings.share
    common = {"capacity": max(math.ceil(1 / settings.share), EXACT_KEYS), "key_bytes": keys.key_bytes}
    if store.is_linear:  # each pair costs so much more there that it gets twice the error
        return store.sketch(name, streamsketch.TurnstileSpreader, sample_size=math.ceil(pairs / 4), **common)
    size = max(math.ceil(4 / 3 * pairs), EXACT_KEYS)  # the sample is not always full
    return store.sketch(name, SpreaderSketch, sample_size=size, peers_per_key=max(peers, 2 * EXACT_KEYS), **common)
