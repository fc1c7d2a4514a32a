"""Keys in the one form that the compiled loops read: rows of 64-bit words."""

import operator
from collections.abc import Iterable
from datetime import date, timedelta
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Any, Literal, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hashing import MAX_KEY_BYTES, hash_pairs, hash_words
from streamsketch.core._key_search import first_row_of
from streamsketch.core._ordering import heaviest_rows, sorted_rows
from streamsketch.core.codec import State, StateReader
from streamsketch.core.errors import FormatError, MismatchError, SketchError
from streamsketch.core.figure import Key
from streamsketch.core.missing import masked_rows, refuse_missing
from streamsketch.core.parameters import whole
from streamsketch.core.weights import is_plain_column

KeyKind = Literal["none", "int", "bytes", "str"]
KeysLike: TypeAlias = "KeyBatch | NDArray[Any] | Iterable[Key | _Addresses] | Key | _Addresses"

_Addresses = IPv4Address | IPv6Address | IPv4Network | IPv6Network
_TEXT = str | _Addresses


class KeyType(msgspec.Struct, frozen=True):
    """What kind of keys a sketch has seen, so that it can give them back as they came.

    Integers are taken modulo 2^64. As in NumPy, trailing NUL bytes do not tell two keys apart.
    """

    kind: KeyKind = "none"
    length: int = 0  # of byte keys, while they all have the same one
    signed: bool = False  # a negative integer was seen

    def joined(self, other: "KeyType") -> "KeyType":
        if other is self or other.kind == "none" or other == self:
            return self
        if self.kind == "none":
            return other
        if self.kind != other.kind:
            raise MismatchError("key type", self.kind, other.kind)
        return KeyType(self.kind, self.length if self.length == other.length else 0, self.signed | other.signed)

    def decode(self, words: NDArray[np.uint64]) -> list[Key]:
        if self.kind == "int":
            return list(words[:, 0].astype(np.int64 if self.signed else np.uint64).tolist())
        size = 8 * words.shape[1]
        rows: list[Any] = np.frombuffer(words.tobytes(), f"V{size or 1}").tolist()
        if self.kind == "bytes" and self.length == size:
            return rows
        if self.kind == "str":
            return [row.rstrip(b"\0").decode(errors="surrogateescape") for row in rows]
        return [row.rstrip(b"\0").ljust(self.length, b"\0") for row in rows]

    def state(self) -> State:
        return {"key_kind": self.kind, "key_length": self.length, "key_signed": int(self.signed)}

    @classmethod
    def restore(cls, state: StateReader) -> Self:
        kinds: dict[str, KeyKind] = {"none": "none", "int": "int", "bytes": "bytes", "str": "str"}
        kind = kinds.get(state.text("key_kind"))
        if kind is None:
            raise FormatError("key_kind is unknown")
        return cls(kind, state.integer("key_length", 0, MAX_KEY_BYTES), bool(state.integer("key_signed", 0, 1)))


class KeyBatch:
    """Converted keys that remember their hashes: give one batch to several sketches, and it is hashed once.

    It may share memory with the array that it was made of, which must not change while the batch is in use.
    """

    __slots__ = ("_hashes", "_pairs", "type", "words")

    def __init__(self, words: NDArray[np.uint64], key_type: KeyType) -> None:
        self.words = words  # a row for each key; rows may be strided, but a row's words are adjacent
        self.type = key_type
        # The latest hashes with their seed, and the latest hashes of pairs with those of the peers. Threads may share a
        # batch, so each is replaced as a whole, and only once it is filled in.
        self._hashes: tuple[int, NDArray[np.uint64]] | None = None
        self._pairs: tuple[NDArray[np.uint64], NDArray[np.uint64]] | None = None

    @classmethod
    def of(cls, keys: KeysLike) -> "KeyBatch":
        """Convert integers, fixed-width bytes (dtype S or V, or rows of uint8), str or bytes; one or many.

        Booleans are 0 and 1, and the objects of `ipaddress` are their text. A batch has no weights, so give a
        mapping or a masked array to `update` itself.
        """
        if isinstance(keys, KeyBatch):
            return keys
        if type(keys) is np.ndarray:
            return _from_array(keys if keys.ndim else keys.reshape(1))
        if is_one_key(keys):
            return cls.single(keys)  # type: ignore[arg-type]
        if (masked := masked_rows(keys)) is not None and masked.any():
            raise SketchError(f"key {masked.argmax()} is masked, and only update can leave it out; use compressed()")
        if isinstance(keys, np.ndarray) or hasattr(keys, "__array__"):
            return _from_array(np.atleast_1d(np.asarray(keys)))
        return _from_objects(list(keys))  # type: ignore[arg-type]

    @classmethod
    def single(cls, key: Key) -> "KeyBatch":
        """A batch of one key."""
        if type(key) is bytes and 0 < len(key) <= MAX_KEY_BYTES:  # the commonest case, in a quarter of the time
            padded = bytearray(key + bytes(-len(key) % 8))
            return KeyBatch(np.ndarray((1, len(padded) // 8), np.uint64, padded), KeyType("bytes", len(key)))
        return _from_objects([key])

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "KeyBatch":
        by_number = isinstance(rows, np.ndarray) and rows.dtype.kind in "iu"
        # On adjacent rows, take is several times as quick as indexing; on others it would first copy them all.
        words = self.words.take(rows, axis=0) if by_number and self.words.flags.c_contiguous else self.words[rows]  # type: ignore[arg-type]
        chosen = KeyBatch(words, self.type)
        if (known := self._hashes) is not None:
            seed, hashes = known
            chosen._hashes = seed, np.ascontiguousarray(hashes[rows])
        return chosen

    def row_of(self, key: "KeyBatch") -> int | None:
        """The first row that holds a single key, which must be of the same kind."""
        self.type.joined(key.type)
        return first_row_of(self.words, key.words)

    def hashes(self, seed: int) -> NDArray[np.uint64]:
        """The 64-bit hash of each key. The array is kept for the next call with this seed, so do not change it."""
        if (known := self._hashes) is not None and known[0] == seed:
            return known[1]
        hashes = np.empty(len(self.words), np.uint64)
        hash_words(self.words, seed, hashes)
        self._hashes = seed, hashes
        return hashes

    def know_hashes(self, seed: int, hashes: NDArray[np.uint64]) -> None:
        """For a caller that has already worked out what `hashes` would."""
        self._hashes = seed, hashes

    def pair_hashes(self, peers: "KeyBatch", seed: int) -> NDArray[np.uint64]:
        """Of each key with its peer. It remembers those of the last peers, so they must not be changed."""
        theirs = peers.hashes(seed)
        if (known := self._pairs) is not None and known[0] is theirs:
            return known[1]
        hashes = np.empty(len(self), np.uint64)
        hash_pairs(self.hashes(seed), theirs, hashes)
        self._pairs = theirs, hashes
        return hashes


def is_one_key(keys: object) -> bool:
    """As opposed to many. Text, bytes and networks can be iterated over, but each is one key."""
    return isinstance(keys, _TEXT | bytes | bytearray) or not isinstance(keys, Iterable)


def check_key_length(batch: KeyBatch, most: int, parameter: str) -> None:
    """Refuse text or bytes longer than `most` bytes. `parameter` is the setting that makes it so."""
    beyond = np.ascontiguousarray(batch.words).view(np.uint8)[:, most:]
    if beyond.any():
        row = int(beyond.any(axis=1).argmax())
        length = most + int(np.flatnonzero(beyond[row])[-1]) + 1
        raise SketchError(f"key {row} is longer than {parameter} allows: it has {length} bytes, not up to {most}")


def words_for(key_bytes: int) -> int:
    return -(-whole("key_bytes", key_bytes, 1, MAX_KEY_BYTES) // 8)


def widened(words: NDArray[np.uint64], width: int) -> NDArray[np.uint64]:
    """The same keys in rows of at least `width` words."""
    return _padded(words, width) if width > words.shape[1] else words


def _padded(rows: NDArray[Any], width: int) -> NDArray[Any]:
    """With zeros after each row. `np.pad` takes twenty times as long."""
    wider = np.zeros((len(rows), width), rows.dtype)
    wider[:, : rows.shape[1]] = rows
    return wider


def joined_words(first: KeyBatch, second: KeyBatch) -> NDArray[np.uint64]:
    """The keys of one batch and then another, in rows wide enough for both."""
    return np.concatenate([widened(first.words, second.words.shape[1]), widened(second.words, first.words.shape[1])])


def byte_order(words: NDArray[np.uint64]) -> NDArray[np.intp]:
    """The permutation that sorts keys by their bytes."""
    return sorted_rows(np.ascontiguousarray(words))


def heaviest(words: NDArray[np.uint64], weights: NDArray[Any], count: int) -> NDArray[np.intp]:
    """The rows of the `count` heaviest keys that weigh anything. Ties go to the key whose bytes sort first."""
    return heaviest_rows(np.ascontiguousarray(words), np.ascontiguousarray(weights, np.int64), min(count, len(words)))


def distinct_rows(words: NDArray[np.uint64]) -> tuple[NDArray[np.uint64], NDArray[np.intp]]:
    """The distinct keys in the order of their bytes, and where each given key is among them."""
    order = byte_order(words)
    is_first, places = np.ones(len(words), bool), np.empty(len(words), np.intp)
    ordered = words.take(order, axis=0).view(f"S{8 * words.shape[1]}" if words.shape[1] > 1 else np.uint64)[:, 0]
    is_first[1:] = ordered[1:] != ordered[:-1]
    places[order] = is_first.cumsum() - 1
    return words.take(order[is_first], axis=0), places


def is_among(values: NDArray[np.uint64], ordered: NDArray[np.uint64]) -> NDArray[np.bool_]:
    """`np.isin` for sorted candidates, which also spares the import of numpy.ma."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    return np.asarray(ordered.take(np.searchsorted(ordered, values), mode="clip") == values)


def _from_array(keys: NDArray[Any]) -> KeyBatch:
    kind = keys.dtype.kind
    if keys.ndim == 2 and keys.dtype == np.uint8:
        return _from_octets(keys, KeyType("bytes", keys.shape[1]))
    if keys.ndim != 1:
        raise SketchError(f"keys must be one column, or rows of uint8, not an array of shape {keys.shape}")
    if kind in "OUT" or not len(keys):
        return _from_objects(keys.tolist())
    if kind in "iub":
        dtype = np.dtype(np.int64 if kind == "i" else np.uint64)
        column = keys if is_plain_column(keys, dtype) else keys.astype(dtype, order="C")
        signed = kind == "i" and bool(column.min() < 0)
        return KeyBatch(column.view(np.uint64).reshape(-1, 1), KeyType("int", signed=signed))
    if kind in "SV":
        octets = np.ascontiguousarray(keys).view(np.uint8).reshape(len(keys), keys.itemsize)
        return _from_octets(octets, KeyType("bytes", keys.itemsize if kind == "V" else 0))
    refuse_missing(keys, "key")
    raise SketchError(f"keys must be integers, bytes or str, not {keys.dtype}{_advice(keys[0])}")


def _from_octets(octets: NDArray[np.uint8], key_type: KeyType) -> KeyBatch:
    length = octets.shape[1]
    _check_length(length)
    if length % 8 or not length:
        octets = _padded(octets, length + 8 - length % 8)
    return KeyBatch(np.ascontiguousarray(octets).view(np.uint64), key_type)


def _from_objects(keys: list[Any]) -> KeyBatch:
    if not keys:
        return KeyBatch(np.empty((0, 1), np.uint64), KeyType())
    if set(map(type, keys)) == {bytes}:  # the commonest case, and far quicker to check
        return _from_strings(keys, "bytes")
    if all(isinstance(key, _TEXT) for key in keys):
        texts = (key if isinstance(key, str) else str(key) for key in keys)
        try:
            return _from_strings([text.encode(errors="surrogateescape") for text in texts], "str")
        except UnicodeEncodeError as error:
            raise SketchError(f"a key is not text: {error}") from None
    if all(isinstance(key, bytes | bytearray | np.void) for key in keys):
        return _from_strings([bytes(key) for key in keys], "bytes")
    try:
        numbers = [int(key) if type(key) is np.bool_ else operator.index(key) for key in keys]
    except TypeError:
        refuse_missing(keys, "key")
        advice = next(filter(None, map(_advice, keys)), "")
        found = ", ".join(sorted({type(key).__name__ for key in keys}))
        raise SketchError(f"keys must be all integers, all bytes or all str, not {found}{advice}") from None
    least = min(numbers)
    if least < -(2**63) or max(numbers) >= 2**64:
        raise SketchError("an integer key must fit in 64 bits; give wider keys as bytes")
    words = np.array([number % 2**64 for number in numbers], np.uint64)
    return KeyBatch(words.reshape(-1, 1), KeyType("int", signed=least < 0))


def _advice(key: object) -> str:
    """What to do about a key of a kind that no sketch takes."""
    if isinstance(key, float | np.floating):
        return "; convert whole numbers to integers, or use DDSketch for quantiles"
    if isinstance(key, date | timedelta | np.datetime64 | np.timedelta64):
        return "; convert times to integers in the unit that should tell them apart, such as seconds"
    if isinstance(key, tuple | list):
        return "; give (key, weight) pairs as a dict, and join the parts of a compound key into one str"
    return ""


def _from_strings(keys: list[bytes], kind: KeyKind) -> KeyBatch:
    lengths = set(map(len, keys))
    longest = max(lengths)
    _check_length(longest)
    words = np.array(keys, f"S{-(-longest // 8) * 8 or 8}").view(np.uint64).reshape(len(keys), -1)
    return KeyBatch(words, KeyType(kind, longest if kind == "bytes" and len(lengths) == 1 else 0))


def _check_length(length: int) -> None:
    if length > MAX_KEY_BYTES:
        raise SketchError(f"a key of {length} bytes is over the limit of {MAX_KEY_BYTES}")


def keys_state(words: NDArray[np.uint64], key_type: KeyType) -> State:
    """For a sketch that stores keys. Their bytes go column by column, as shared prefixes then compress."""
    return {"keys": np.ascontiguousarray(words).view(np.uint8).T, **key_type.state()}


def restore_keys(state: StateReader, most: int) -> KeyBatch:
    octets = state.array("keys", np.uint8, (range(8, MAX_KEY_BYTES + 1, 8), range(most + 1)))
    batch = KeyBatch(octets.T.copy().view(np.uint64), KeyType.restore(state))
    if len(distinct_rows(batch.words)[0]) != len(batch):
        raise state.fault("keys", "has a key twice")
    return batch
