"""The bytes of a sketch, specified in docs/snapshot-format.md."""

import math
import struct
import sys
from functools import cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.core._checksum import crc32
from streamsketch.core._planes import narrowest, read_planes, write_planes
from streamsketch.core.errors import FormatError

MAGIC = b"SSKT"
VERSION = 1  # that every family starts with; each then counts on by itself, in Sketch.STORED_VERSION
MAX_HEADER_BYTES = 1 << 20
_PREFIX = struct.Struct("<4sHI")  # magic, the family's version, length of the header
_CHECKSUM = struct.Struct("<I")
_DTYPES = ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f8")

Scalar: TypeAlias = bool | int | float | str
State: TypeAlias = dict[str, Scalar | NDArray[Any]]
Element = TypeVar("Element", bound=np.generic)
Fields = TypeVar("Fields", bound=msgspec.Struct)


class _HeaderStart(msgspec.Struct, array_like=True):
    """As much of the header as every version of every family must keep."""

    family: str


class _Header(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    family: str
    parameters: dict[str, Scalar]
    scalars: dict[str, Scalar]
    arrays: dict[str, tuple[str, list[int]]]  # name -> stored type, shape


class _Range(NamedTuple):
    is_float: bool
    least: float
    most: float


@cache
def _range_of(dtype: np.dtype[Any]) -> _Range:
    """The finite values of a type of element."""
    if dtype.kind == "f":
        return _Range(True, -sys.float_info.max, sys.float_info.max)
    limits: Any = np.iinfo(np.uint8 if dtype.kind == "b" else dtype.name)
    return _Range(False, limits.min, limits.max)


class StateReader:
    """The state of a sketch as someone else wrote it: each field is checked as it is asked for."""

    def __init__(self, state: State, prefix: str = "") -> None:
        self._state = state
        self._prefix = prefix

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._state

    def part(self, name: str) -> "StateReader":
        """The fields that `nested(name, ...)` wrote."""
        return StateReader(self._state, f"{self._prefix}{name}.")

    def fields(self, *, without: str | None = None) -> State:
        """The fields, unchecked, for an upgrade to pass on. `without` names a field or a part to leave out."""
        own = {
            name.removeprefix(self._prefix): value
            for name, value in self._state.items()
            if name.startswith(self._prefix)
        }
        return {name: value for name, value in own.items() if without not in (name, name.partition(".")[0])}

    def integer(self, name: str, least: int = -(2**63), most: int = 2**63 - 1) -> int:
        value = self._state.get(self._prefix + name)
        if not isinstance(value, int) or not least <= value <= most:
            raise self.fault(name, f"is not a whole number from {least} to {most}")
        return int(value)

    def number(self, name: str) -> float:
        value = self._state.get(self._prefix + name)
        if not isinstance(value, int | float) or not abs(value) <= sys.float_info.max:
            raise self.fault(name, "is not a number")
        return float(value)

    def text(self, name: str) -> str:
        value = self._state.get(self._prefix + name)
        if not isinstance(value, str):
            raise self.fault(name, "is not text")
        return value

    def array(
        self,
        name: str,
        dtype: type[Element],
        shape: tuple[int | range, ...],
        least: float | None = None,
        most: float | None = None,
    ) -> NDArray[Element]:
        """A writable copy of an array. An axis of `shape` is a length, or a range of allowed lengths."""
        value = self._state.get(self._prefix + name)
        if not isinstance(value, np.ndarray) or value.ndim != len(shape):
            raise self.fault(name, f"is not an array of {len(shape)} dimensions")
        for length, allowed in zip(value.shape, shape, strict=True):
            if length not in (allowed if isinstance(allowed, range) else (allowed,)):
                raise self.fault(name, f"has the wrong shape {value.shape}")
        stored, wanted = _range_of(value.dtype), _range_of(np.dtype(dtype))
        if stored.is_float != wanted.is_float:
            raise self.fault(name, f"has the wrong type {value.dtype}")
        least, most = wanted.least if least is None else least, wanted.most if most is None else most
        # An integer's type often shows that it is within a bound. A float may be NaN or infinite.
        if value.size and not (
            ((least <= stored.least and not stored.is_float) or least <= value.min().item())
            and ((stored.most <= most and not stored.is_float) or value.max().item() <= most)
        ):
            raise self.fault(name, f"has values outside {least} to {most}")
        return value.astype(dtype, order="C")

    def fault(self, name: str, cause: str) -> FormatError:
        return FormatError(f"{self._prefix}{name} {cause}")


def nested(name: str, state: State) -> State:
    """The state of a part, named so that it can sit in the state of the whole."""
    return {f"{name}.{field}": value for field, value in state.items()}


def encode(family: str, parameters: dict[str, Scalar], state: State, version: int = VERSION) -> bytes:
    scalars: dict[str, Scalar] = {}
    layout: dict[str, tuple[str, list[int]]] = {}
    arrays, arrays_length = [], 0
    for name, value in state.items():
        if isinstance(value, np.ndarray):
            array, kind, width = _narrowed(value)
            layout[name] = f"{kind}{width}", list(value.shape) or [1]
            arrays.append((array, width))
            arrays_length += width * array.size
        else:
            scalars[name] = value
    header = msgspec.json.encode(_Header(family, parameters, scalars, layout))
    position = _PREFIX.size + len(header)
    data = bytearray(position + arrays_length + _CHECKSUM.size)
    data[:position] = _PREFIX.pack(MAGIC, version, len(header)) + header
    for array, width in arrays:
        position = write_planes(array, width, data, position)
    _CHECKSUM.pack_into(data, position, crc32(memoryview(data)[:position]))
    return bytes(data)


def checksum_of(data: bytes) -> bytes:
    """The checksum at the end of what `encode` wrote."""
    return data[-_CHECKSUM.size :]


class StoredSketch:
    """Undamaged bytes of a sketch, whose family and version are known.

    The rest is read only by `contents`, because a later release may lay it out in a way that this one cannot parse.
    """

    def __init__(self, data: bytes | memoryview) -> None:
        if len(data) < _PREFIX.size + _CHECKSUM.size or data[:4] != MAGIC:
            raise FormatError("these bytes are not a sketch")
        self._body = memoryview(data)[: -_CHECKSUM.size]
        # The checksum comes first, so that damage to the version is never taken for a later release.
        if _CHECKSUM.unpack_from(data, len(self._body))[0] != crc32(self._body):
            raise FormatError("the sketch is damaged or cut short: its checksum is wrong")
        _, version, header_length = _PREFIX.unpack_from(data)
        if version < VERSION:
            raise FormatError(f"the sketch has version {version}, which no release writes")
        if header_length > MAX_HEADER_BYTES:
            raise FormatError(f"the sketch's header of {header_length} bytes is over the limit of {MAX_HEADER_BYTES}")
        self._header_end = _PREFIX.size + header_length
        self.version: int = version
        self.family = self._header(_HeaderStart).family

    def contents(self) -> tuple[dict[str, Scalar], StateReader]:
        """The parameters and the state, as they were written. Allocates no more than the size of the bytes."""
        header, body, position = self._header(_Header), self._body, self._header_end
        state: State = dict(header.scalars)
        for name, (code, shape) in header.arrays.items():
            if code not in _DTYPES or len(shape) > 8 or (shape and not 0 <= min(shape) <= max(shape) < 2**40):
                raise FormatError(f"the array {name!r} has an impossible type or shape")
            width, count = int(code[1]), math.prod(shape)
            if position + width * count > len(body) or math.prod(filter(None, shape)) >= 2**40:
                raise FormatError(f"the array {name!r} runs past the end of the sketch")
            state[name] = array = np.empty(shape, code)
            position = read_planes(body, position, array)
        if position != len(body):
            raise FormatError("the sketch's length is not what its header says")
        return header.parameters, StateReader(state)

    def _header(self, fields: type[Fields]) -> Fields:
        try:
            return msgspec.json.decode(self._body[_PREFIX.size : self._header_end], type=fields)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise FormatError(f"the sketch's header is wrong: {error}") from None


def decode(data: bytes) -> tuple[str, dict[str, Scalar], StateReader]:
    """Family, parameters and state as they were written, whatever the version."""
    stored = StoredSketch(data)
    return stored.family, *stored.contents()


def plane_starts(data: bytes, shortest: int) -> list[int]:
    """Where the kind of bytes changes in what `encode` wrote, for a compressor that codes each stretch by itself.

    Each row of each plane of an array is such a stretch. Those under `shortest` bytes stay with their neighbours.
    """
    position = _PREFIX.size + _PREFIX.unpack_from(data)[2]
    starts = {0}
    for code, shape in msgspec.json.decode(data[_PREFIX.size : position], type=_Header).arrays.values():
        end = position + int(code[1]) * math.prod(shape)
        if shape and shape[-1] >= shortest:
            starts.update(range(position, end + 1, shape[-1]))
        position = end
    return sorted(starts)


def _narrowed(array: NDArray[Any]) -> tuple[NDArray[Any], str, int]:
    """The array as `write_planes` takes it, and the kind and width of the narrowest type that holds its values."""
    if array.ndim not in (1, 2):
        array = array.reshape(-1)
    if array.dtype.kind == "f":
        return array.astype(np.float64, copy=False), "f", 8
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    has_negative, width = narrowest(array, array.dtype.kind == "i")
    return array, "i" if has_negative else "u", width
