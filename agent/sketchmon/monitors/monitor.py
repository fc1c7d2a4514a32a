"""What all monitors have in common."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.flows.dimensions import Dimension
from sketchmon.flows.updates import FlowUpdates
from sketchmon.summing.weighted_keys import WeightedKeys
from streamsketch import KeyFigure, MisraGries, Sketch, SketchError, SpreaderSketch
from streamsketch.core.keys import KeyType

S = TypeVar("S", bound=Sketch)
T = TypeVar("T")
Json = dict[str, Any]

EXACT_KEYS = 1024  # up to this many keys or pairs, every figure is exact whatever the accuracy settings
_LAYOUT = ("seed", "columns", "key_bytes", "key_bits", "bits")  # parameters that say what the counters mean


class ReportScope(NamedTuple):
    top: int  # keys in each list
    spans_edges: bool  # the window was merged from windows of different times


class SketchStore:
    """A window's sketches by name. They are new, or else those that a snapshot held."""

    def __init__(self, seed: int, is_linear: bool, loaded: Mapping[str, Sketch] | None = None) -> None:
        self.seed, self.is_linear = seed, is_linear
        self.sketches: dict[str, Sketch] = {}
        self._loaded = loaded

    def sketch(self, name: str, family: type[S], **parameters: Any) -> S:
        """A loaded sketch keeps its own sizes, so that a change of sizing rules leaves snapshots readable."""
        if "seed" in family.PARAMETERS:
            parameters["seed"] = self.seed
        if self._loaded is None:
            try:
                sketch: Sketch | None = family(**parameters)
            except SketchError as error:
                cause = str(error).replace(f"seed={self.seed}", "seed=...")  # it may be a secret
                raise ConfigError(f"monitors.{name.partition('/')[0]}: {cause}") from None
        else:
            sketch = self._loaded.get(name)
        if not isinstance(sketch, family):
            raise SnapshotError(f"the sketch {name} is missing, or is not a {family.__name__}")
        if self._loaded is not None:
            _check_parameters(name, sketch, _LAYOUT, parameters)
            if not _holds_keys_of(sketch, parameters.get("key_bytes")):
                raise SnapshotError(f"the sketch {name} does not fit the settings: its keys are of another kind")
        self.sketches[name] = sketch
        return sketch

    def exact_sketch(self, name: str, family: type[S], **parameters: Any) -> S:
        """For a sketch that is compared with others of the same settings, so that no parameter may differ."""
        sketch = self.sketch(name, family, **parameters)
        if self._loaded is not None:
            _check_parameters(name, sketch, set(family.PARAMETERS) - {"seed"}, parameters)
        return sketch

    def check_nothing_left(self) -> None:
        if extra := (self._loaded or {}).keys() - self.sketches.keys():
            raise SnapshotError(f"the sketch {min(extra)!r} belongs to no monitor of its settings")


def _check_parameters(name: str, sketch: Sketch, checked: Iterable[str], given: Mapping[str, object]) -> None:
    for key in sorted(sketch.parameters.keys() & checked):
        wanted = given[key] if key in given else inspect.signature(type(sketch)).parameters[key].default
        if getattr(sketch, key) != wanted:
            raise SnapshotError(f"the sketch {name} does not fit the settings: its parameter {key} differs")


def _holds_keys_of(sketch: Sketch, key_bytes: int | None) -> bool:
    """Sketches that store keys learn their type from the stream. Without `key_bytes` they should be integers."""
    if isinstance(sketch, MisraGries):
        keys, wanted = sketch.heavy_keys().keys, KeyType("bytes", key_bytes) if key_bytes else KeyType("int")
        if not len(keys):
            return keys.type.kind in ("none", wanted.kind)
        return (keys.type.kind, keys.type.length, 8 * keys.words.shape[1]) == (
            wanted.kind,
            wanted.length,
            key_bytes or 8,
        )
    if isinstance(sketch, SpreaderSketch) and key_bytes:
        try:
            sketch.estimate(bytes(key_bytes))
        except SketchError:
            return False
        return all(isinstance(figure.key, bytes) and len(figure.key) == key_bytes for figure in sketch.top(1))
    return True


class Monitor:
    """Answers one question about a window. Once settled, all its state is in sketches from the window's store."""

    needs_each_update = False  # otherwise those of one flow may have been added together
    summed_dimensions: Iterable[Dimension] = ()  # those that it takes through `add_sums`
    extra_bytes = 0  # the most that it needs until it is settled, beyond what its sketches state

    def update(self, updates: FlowUpdates) -> None:
        """Take flow updates."""

    def add_sums(self, dimension: Dimension, sums: WeightedKeys) -> None:
        """Take some of the weights of a dimension's keys, which is much cheaper."""

    def settle(self) -> None:
        """The updates have ended: put what was held back into the sketches."""

    def report(self, scope: ReportScope) -> Json:
        """The monitor's fields of a window's JSON. One that only answers questions after the fact has none."""
        return {}

    def compact(self) -> None:
        """Free what only further updates would need."""


def watched(sketches: Mapping[str, T], name: str, setting: str) -> T:
    """What a monitor keeps for `name`, or an error that says how to get it."""
    if name not in sketches:
        raise KeyError(f"{name!r} is not watched in this window; see the setting {setting}")
    return sketches[name]


def figures_json(figures: Iterable[KeyFigure]) -> list[Json]:
    return [figure._asdict() for figure in figures]
