"""Where a window's monitors get their sketches."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from sketchmon.errors import ConfigError, SnapshotError
from streamsketch import MisraGries, Sketch, SketchError, SpreaderSketch
from streamsketch.core.keys import KeyType

S = TypeVar("S", bound=Sketch)
Loader = Callable[[str], Sketch | None]  # gives the sketch of that name, if there is one

_LAYOUT = ("seed", "columns", "key_bytes", "key_bits", "bits")  # parameters that say what the counters mean


class SketchStore:
    """A window's sketches by name. They are new, or else those that a snapshot or a merge gives."""

    def __init__(self, seed: int, is_linear: bool, load: Loader | None = None) -> None:
        self.seed, self.is_linear = seed, is_linear
        self.sketches: dict[str, Sketch] = {}
        self._load = load

    def sketch(self, name: str, family: type[S], **parameters: Any) -> S:
        """Makes or loads the sketch of that name. Raises ConfigError or, if a loaded one does not fit, SnapshotError.

        A loaded sketch keeps its own sizes, so that a change of sizing rules leaves snapshots readable.
        """
        if "seed" in family.PARAMETERS:
            parameters["seed"] = self.seed
        if self._load is None:
            try:
                sketch: Sketch | None = family(**parameters)
            except SketchError as error:
                cause = str(error).replace(f"seed={self.seed}", "seed=...")  # it may be a secret
                raise ConfigError(f"monitors.{name.partition('/')[0]}: {cause}") from None
        else:
            sketch = self._load(name)
        if not isinstance(sketch, family):
            raise SnapshotError(f"the sketch {name} is missing, or is not a {family.__name__}")
        if self._load is not None:
            _check_parameters(name, sketch, _LAYOUT, parameters)
            if not _holds_keys_of(sketch, parameters.get("key_bytes")):
                raise SnapshotError(f"the sketch {name} does not fit the settings: its keys are of another kind")
        self.sketches[name] = sketch
        return sketch

    def exact_sketch(self, name: str, family: type[S], **parameters: Any) -> S:
        """As `sketch`, but a loaded one may differ in no parameter, since it is compared with other windows'."""
        sketch = self.sketch(name, family, **parameters)
        if self._load is not None:
            _check_parameters(name, sketch, set(family.PARAMETERS) - {"seed"}, parameters)
        return sketch

    def has(self, name: str) -> bool:
        """Whether `sketch` would find that name. A merge may have lost the DISPENSABLE sketches of a monitor."""
        return self._load is None or self._load(name) is not None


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
        has_wanted_type = (keys.type.kind, keys.type.length) == (wanted.kind, wanted.length)
        return has_wanted_type and 8 * keys.words.shape[1] == (key_bytes or 8)
    if isinstance(sketch, SpreaderSketch) and key_bytes:
        if sketch.key_type.kind not in ("none", "bytes"):
            return False
        return all(isinstance(figure.key, bytes) and len(figure.key) == key_bytes for figure in sketch.top(1))
    return True
