"""The interface that every sketch has."""

from abc import ABC, abstractmethod
from contextvars import ContextVar
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core import codec
from streamsketch.core.codec import Scalar, State, StateReader
from streamsketch.core.errors import FormatError, MismatchError, SketchError
from streamsketch.core.parameters import MAX_MEMORY_BYTES, format_size
from streamsketch.core.weights import Weights, WeightsLike

# Lowered while bytes are loaded, so that a short header cannot make a constructor allocate gigabytes.
_memory_limit = ContextVar("memory_limit", default=MAX_MEMORY_BYTES)


class Sketch(ABC):
    """A summary of a stream of (key, weight) updates in bounded memory.

    A subclass lists its constructor's arguments in `PARAMETERS` and keeps each as an attribute. Its constructor
    checks them, and calls `_check_memory` before it allocates. A sketch is not safe to share between threads.
    """

    PARAMETERS: ClassVar[tuple[str, ...]]
    _CONVERTIBLE: ClassVar[tuple[str, ...]] = ()  # the parameters that `aligned_with` can change; see `_fill_from`

    @classmethod
    @abstractmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """A sketch whose error is at most `epsilon`, except with probability `delta`."""

    @abstractmethod
    def update(self, keys: Any, weights: WeightsLike = None) -> None:
        """Add a batch of keys, each with its weight (1 by default)."""

    @property
    @abstractmethod
    def memory_bytes(self) -> int:
        """The most that the sketch keeps, however long the stream."""

    @abstractmethod
    def _merge(self, other: Self) -> None:
        """Take in a sketch of equal parameters (perhaps itself), sharing no memory with it."""

    @abstractmethod
    def _state(self) -> State:
        """All that the parameters do not say."""

    @abstractmethod
    def _restore(self, state: StateReader) -> None:
        """Fill a new sketch. The state is untrusted: check whatever a compiled loop or a query relies on."""

    @property
    def parameters(self) -> dict[str, Scalar]:
        return {name: getattr(self, name) for name in self.PARAMETERS}

    def merge(self, other: Self) -> Self:
        """Make this the sketch of both streams, and return it."""
        self.check_compatible(other)
        self._merge(other)
        return self

    def check_compatible(self, other: "Sketch") -> None:
        self._check_family(other)
        self._check_equal(other, *self.PARAMETERS)

    def aligned_with(self, other: Self) -> tuple[Self, Self]:
        """This sketch and the other, brought to equal parameters so that they can be merged.

        Where a size differs, both get the coarser one. Where the seeds differ and nothing stored depends on them,
        both get the smaller. The choice is the same whichever of the two is asked; docs/sketches.md lists what each
        family can convert.

        Neither sketch is changed. One that needs no conversion is returned itself, so copy it before merging into it
        if the original must stay. Raises `MismatchError`, naming the family, the parameter or the key type, if the
        two cannot be merged at any size.
        """
        self._check_family(other)
        self._check_equal(other, *(name for name in self.PARAMETERS if name not in self._CONVERTIBLE))
        self._check_key_types(other)
        if self.parameters == other.parameters:
            return self, other
        shared = self._shared_parameters(other)
        ours, theirs = (
            sketch if sketch.parameters == shared else sketch._converted(shared) for sketch in (self, other)
        )
        return ours, theirs

    def _check_family(self, other: "Sketch") -> None:
        if type(other) is not type(self):
            raise MismatchError("family", type(self).__name__, type(other).__name__)

    def _check_equal(self, other: "Sketch", *names: str) -> None:
        for name in names:
            if getattr(self, name) != getattr(other, name):
                raise MismatchError(name, getattr(self, name), getattr(other, name))

    def _check_key_types(self, other: Self) -> None:  # noqa: B027 (most families store no keys)
        """Raise `MismatchError` if the two store keys of kinds that `_merge` would refuse, such as int and str."""

    def _shared_parameters(self, other: Self) -> dict[str, Any]:
        """The parameters that both can be converted to: the smaller of each.

        A family overrides this to raise `MismatchError` where a conversion depends on what the sketches hold.
        """
        return {name: min(getattr(self, name), getattr(other, name)) for name in self.PARAMETERS}

    def _converted(self, parameters: dict[str, Any]) -> Self:
        """A new sketch of the same stream, with parameters from `_shared_parameters`."""
        converted = type(self)(**parameters)
        converted._fill_from(self)
        return converted

    def _fill_from(self, finer: Self) -> None:
        """Fill a new sketch from one whose `_CONVERTIBLE` parameters differ, sharing no memory with it.

        A family overrides this unless its `_merge` reads a sketch of any size and drops what does not fit.
        """
        self._merge(finer)

    def copy(self) -> Self:
        twin = type(self)(**self.parameters)
        twin._restore(StateReader(self._state()))
        return twin

    def to_bytes(self) -> bytes:
        return codec.encode(type(self).__name__, self.parameters, self._state())

    @classmethod
    def from_bytes(cls, data: bytes, *, max_memory: int = MAX_MEMORY_BYTES) -> Self:
        """Load what `to_bytes` wrote, unless the sketch would need more than `max_memory` bytes."""
        family, parameters, state = codec.decode(data)
        if family != cls.__name__:
            raise FormatError(f"the bytes hold a sketch of the family {family!r}, not {cls.__name__}")
        return cls._load(parameters, state, max_memory)

    @classmethod
    def _load(cls, parameters: dict[str, Scalar], state: StateReader, max_memory: int) -> Self:
        if set(parameters) != set(cls.PARAMETERS):
            raise FormatError(f"the parameters of {cls.__name__} must be {', '.join(cls.PARAMETERS)}")
        token = _memory_limit.set(max_memory)
        try:
            sketch = cls(**parameters)
            sketch._restore(state)
        except SketchError as error:
            raise FormatError(f"cannot load {cls.__name__}: {error}") from None
        finally:
            _memory_limit.reset(token)
        return sketch

    def _check_memory(self) -> None:
        needed, limit = self.memory_bytes, _memory_limit.get()
        if needed > limit:
            raise SketchError(f"{self!r} would need {format_size(needed)}; the limit is {format_size(limit)}")

    def _insertions(self, weights: WeightsLike, count: int) -> Weights:
        """The weights of an update to a sketch that cannot forget."""
        checked = Weights.of(weights, count)
        if checked.any_negative:
            raise SketchError(
                f"{type(self).__name__} cannot take a negative weight; use a linear sketch, such as CountSketch"
            )
        return checked

    def _present(self, weights: WeightsLike, count: int) -> slice | NDArray[np.bool_]:
        """The rows of an update that count, for a sketch that only asks whether a key occurs."""
        if weights is None:
            return slice(None)
        checked = self._insertions(weights, count)
        return checked.values != 0 if checked.any_zero else slice(None)

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({arguments})"


class LinearSketch(Sketch):
    """A sketch whose counters are a linear function of the stream: it takes negative weights, and subtracts."""

    @abstractmethod
    def _add(self, other: Self, sign: int) -> None:
        """Add `sign` (1 or -1) times a sketch of equal parameters."""

    def _merge(self, other: Self) -> None:
        self._add(other, 1)

    def subtract(self, other: Self) -> Self:
        """Make this the sketch of its stream less the other's, and return it."""
        self.check_compatible(other)
        self._add(other, -1)
        return self
