"""Mergeable streaming sketches over NumPy batches, with bounds on every figure. See docs/sketches.md."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamsketch.core import codec
from streamsketch.core.errors import FormatError, MismatchError, NewerFormatError, SketchError
from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.keys import KeyBatch
from streamsketch.core.parameters import MAX_MEMORY_BYTES
from streamsketch.core.sketch import LinearSketch, Sketch
from streamsketch.core.weights import Weights

if TYPE_CHECKING:
    from streamsketch.core.errors import CapacityError
    from streamsketch.core.key_index import KeyIndex
    from streamsketch.counting.boosting import median, median_of_means
    from streamsketch.counting.morris import MorrisCounter
    from streamsketch.counting.tidemark import Tidemark
    from streamsketch.deterministic.cr_precis import CRPrecis
    from streamsketch.deterministic.expander_frequency import ExpanderFrequency
    from streamsketch.distinct.bjkst import BJKST
    from streamsketch.distinct.hyperloglog import HyperLogLog
    from streamsketch.distinct.spreader import SpreaderSketch
    from streamsketch.frequency.count_min import CountMin
    from streamsketch.frequency.count_sketch import CountSketch
    from streamsketch.frequency.exact_pass import exact_pass
    from streamsketch.frequency.misra_gries import MisraGries
    from streamsketch.frequency.named_totals import NamedTotals
    from streamsketch.frequency.peak_series import PeakSeries
    from streamsketch.frequency.weight_table import WeightTable
    from streamsketch.geometry.cascading import CascadingKCenter
    from streamsketch.geometry.doubling import DoublingKCenter
    from streamsketch.geometry.enclosing_ball import EnclosingBall
    from streamsketch.graphs.agm import GraphSketch
    from streamsketch.graphs.forest import SpanningForest
    from streamsketch.graphs.matching import GreedyMatching, WeightedMatching
    from streamsketch.graphs.spanner import Spanner
    from streamsketch.graphs.sparsifier import spectral_sparsify
    from streamsketch.graphs.triangle_sampler import TriangleSampler
    from streamsketch.graphs.triangle_sketch import TriangleSketch
    from streamsketch.heavy.clustering import cut_grab_close
    from streamsketch.heavy.dyadic_count_min import DyadicCountMin
    from streamsketch.heavy.expander_sketch import ExpanderSketch
    from streamsketch.heavy.hierarchical_count_sketch import HierarchicalCountSketch
    from streamsketch.heavy.partition_count_sketch import PartitionCountSketch
    from streamsketch.heavy.strict_expander_sketch import StrictExpanderSketch
    from streamsketch.information.entropy import EntropySketch
    from streamsketch.moments.ams import AMSMoment
    from streamsketch.moments.stable import StableSketch
    from streamsketch.moments.tug_of_war import TugOfWar
    from streamsketch.quantiles.ddsketch import DDSketch
    from streamsketch.sampling.l2_sampler import L2Sampler
    from streamsketch.sampling.reservoir import Reservoir
    from streamsketch.sampling.row_table import SampledRows
    from streamsketch.sampling.weighted_sample import WeightedSample
    from streamsketch.selection.munro_paterson import exact_quantiles, munro_paterson
    from streamsketch.sparse.k_set import KSet
    from streamsketch.sparse.l0_sampler import L0Sampler
    from streamsketch.sparse.sparse_recovery import SparseRecovery
    from streamsketch.sparse.sparsity_separator import SparsitySeparator
    from streamsketch.sparse.sparsity_tester import SparsityTester
    from streamsketch.turnstile.distinct import TurnstileDistinct
    from streamsketch.turnstile.entropy import TurnstileEntropy
    from streamsketch.turnstile.errors import NegativeCountError
    from streamsketch.turnstile.heavy_hitters import TurnstileHeavyHitters
    from streamsketch.turnstile.spreader import TurnstileSpreader

# Each algorithm is imported when it is first used, so that none slows the start of a program without it.
_MODULES = {
    "AMSMoment": "moments.ams",
    "BJKST": "distinct.bjkst",
    "CRPrecis": "deterministic.cr_precis",
    "CapacityError": "core.errors",
    "CascadingKCenter": "geometry.cascading",
    "CountMin": "frequency.count_min",
    "CountSketch": "frequency.count_sketch",
    "DDSketch": "quantiles.ddsketch",
    "DoublingKCenter": "geometry.doubling",
    "DyadicCountMin": "heavy.dyadic_count_min",
    "EnclosingBall": "geometry.enclosing_ball",
    "EntropySketch": "information.entropy",
    "ExpanderFrequency": "deterministic.expander_frequency",
    "ExpanderSketch": "heavy.expander_sketch",
    "GraphSketch": "graphs.agm",
    "GreedyMatching": "graphs.matching",
    "HierarchicalCountSketch": "heavy.hierarchical_count_sketch",
    "HyperLogLog": "distinct.hyperloglog",
    "KSet": "sparse.k_set",
    "KeyIndex": "core.key_index",
    "L0Sampler": "sparse.l0_sampler",
    "L2Sampler": "sampling.l2_sampler",
    "MisraGries": "frequency.misra_gries",
    "MorrisCounter": "counting.morris",
    "NamedTotals": "frequency.named_totals",
    "NegativeCountError": "turnstile.errors",
    "PartitionCountSketch": "heavy.partition_count_sketch",
    "PeakSeries": "frequency.peak_series",
    "Reservoir": "sampling.reservoir",
    "SampledRows": "sampling.row_table",
    "WeightedSample": "sampling.weighted_sample",
    "Spanner": "graphs.spanner",
    "SpanningForest": "graphs.forest",
    "SparseRecovery": "sparse.sparse_recovery",
    "SparsitySeparator": "sparse.sparsity_separator",
    "SparsityTester": "sparse.sparsity_tester",
    "SpreaderSketch": "distinct.spreader",
    "StableSketch": "moments.stable",
    "StrictExpanderSketch": "heavy.strict_expander_sketch",
    "Tidemark": "counting.tidemark",
    "TriangleSampler": "graphs.triangle_sampler",
    "TriangleSketch": "graphs.triangle_sketch",
    "TugOfWar": "moments.tug_of_war",
    "TurnstileDistinct": "turnstile.distinct",
    "TurnstileEntropy": "turnstile.entropy",
    "TurnstileHeavyHitters": "turnstile.heavy_hitters",
    "TurnstileSpreader": "turnstile.spreader",
    "WeightTable": "frequency.weight_table",
    "WeightedMatching": "graphs.matching",
    "cut_grab_close": "heavy.clustering",
    "exact_pass": "frequency.exact_pass",
    "exact_quantiles": "selection.munro_paterson",
    "median": "counting.boosting",
    "median_of_means": "counting.boosting",
    "munro_paterson": "selection.munro_paterson",
    "spectral_sparsify": "graphs.sparsifier",
}

__all__ = [
    "BJKST",
    "AMSMoment",
    "CRPrecis",
    "CapacityError",
    "CascadingKCenter",
    "CountMin",
    "CountSketch",
    "DDSketch",
    "DoublingKCenter",
    "DyadicCountMin",
    "EnclosingBall",
    "EntropySketch",
    "ExpanderFrequency",
    "ExpanderSketch",
    "Figure",
    "FormatError",
    "GraphSketch",
    "GreedyMatching",
    "HierarchicalCountSketch",
    "HyperLogLog",
    "KSet",
    "KeyBatch",
    "KeyFigure",
    "KeyIndex",
    "L0Sampler",
    "L2Sampler",
    "LinearSketch",
    "MismatchError",
    "MisraGries",
    "MorrisCounter",
    "NamedTotals",
    "NegativeCountError",
    "NewerFormatError",
    "PartitionCountSketch",
    "PeakSeries",
    "Reservoir",
    "SampledRows",
    "Sketch",
    "SketchError",
    "Spanner",
    "SpanningForest",
    "SparseRecovery",
    "SparsitySeparator",
    "SparsityTester",
    "SpreaderSketch",
    "StableSketch",
    "StrictExpanderSketch",
    "Tidemark",
    "TriangleSampler",
    "TriangleSketch",
    "TugOfWar",
    "TurnstileDistinct",
    "TurnstileEntropy",
    "TurnstileHeavyHitters",
    "TurnstileSpreader",
    "WeightTable",
    "WeightedMatching",
    "WeightedSample",
    "Weights",
    "cut_grab_close",
    "exact_pass",
    "exact_quantiles",
    "from_bytes",
    "median",
    "median_of_means",
    "munro_paterson",
    "spectral_sparsify",
]


def from_bytes(data: bytes, *, max_memory: int = MAX_MEMORY_BYTES) -> Sketch:
    """Load a sketch of any family, unless it would need more than `max_memory` bytes.

    Raises `NewerFormatError` for a family or a version that this release does not know, and `FormatError` for
    bytes that are damaged or wrong.
    """
    stored = codec.StoredSketch(data)
    family = __getattr__(stored.family) if stored.family in _MODULES else None
    if not (isinstance(family, type) and issubclass(family, Sketch)):
        raise NewerFormatError(f"the sketch family {stored.family!r} is unknown; a later release may have written it")
    return family._load(stored, max_memory)


@cache  # loading a snapshot asks for the family of each of its sketches
def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
