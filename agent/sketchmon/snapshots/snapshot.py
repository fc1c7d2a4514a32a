"""Encodes a window as the bytes of a snapshot, and decodes them. docs/snapshot-format.md specifies the format."""

import io
import re
import struct
from collections.abc import Callable, Collection, Iterable
from itertools import accumulate, pairwise
from typing import Annotated, Any, NamedTuple

import msgspec
import zstandard

from sketchmon.config.settings import MAX_SENSOR_LENGTH
from sketchmon.errors import SnapshotError
from sketchmon.monitors.monitor_set import SketchSettings
from sketchmon.snapshots.loading import SketchReader, known_settings, load_monitors
from sketchmon.windows.counts import Counts
from sketchmon.windows.parts import Part, Time
from sketchmon.windows.subsets import Subset
from sketchmon.windows.window import Window
from streamsketch.core._checksum import crc32
from streamsketch.core.codec import plane_starts
from streamsketch.core.parameters import format_size

MAGIC = b"SKETCHMN"
VERSION = 2  # the latest; a window that needs nothing of it is written as version 1
MAX_TIME_NS = 2**63 + 2**55  # the latest packet time, and a window after it
MAX_FREE_FORM_BYTES = 1 << 20  # of the settings, the list of sketches, and the unanswered
MAX_STORED_SUBSETS = 16
_PREFIX = struct.Struct("<8sHIIII")  # magic, version, then the stored and expanded lengths of header and body
PREFIX_BYTES = _PREFIX.size
_CHECKSUM = struct.Struct("<I")
# Counters have no long repeats, and short chance ones cost more than they save.
_COMPRESSION = {"window_log": 17, "hash_log": 10, "min_match": 7, "strategy": zstandard.STRATEGY_FAST}
_LEAST_BLOCK = 3000  # bytes that are worth the time to work out a code table of their own


class Limits(NamedTuple):
    """The largest snapshot that is read. Each limit is checked before memory is taken."""

    stored_bytes: int = 256 << 20
    header_bytes: int = 64 << 20
    expanded_bytes: int = 1 << 30
    memory_bytes: int = 4 << 30


DEFAULT_LIMITS = Limits()


class StoredSubset(msgspec.Struct, frozen=True):
    """A `Subset` in the header. Its sketches' names begin with its place in the list, as in "0:top/src_ip"."""

    sensors: Annotated[list[Annotated[str, msgspec.Meta(max_length=MAX_SENSOR_LENGTH)]], msgspec.Meta(min_length=1)]
    start_ns: Time
    end_ns: Time
    counts: Counts
    settings: msgspec.Raw
    unanswered: msgspec.Raw


class Header(msgspec.Struct, frozen=True, omit_defaults=True):
    """The JSON at the start of a snapshot: everything but the sketches themselves."""

    start_ns: Time
    end_ns: Time
    parts: Annotated[list[Part], msgspec.Meta(min_length=1)]
    counts: Counts
    settings: dict[str, Any]
    sketches: dict[str, Annotated[int, msgspec.Meta(ge=0)]]  # name -> length, in the order of the body
    # Since version 2:
    unanswered: dict[str, str] = {}
    subsets: Annotated[list[StoredSubset], msgspec.Meta(max_length=MAX_STORED_SUBSETS)] = []

    def sketch_settings(self) -> SketchSettings:
        """The settings that the sketches were made with, less those that only a newer release knows."""
        return known_settings(self.settings)[0]


class _UnparsedHeader(Header, frozen=True):
    """These fields can take 25 times their length as Python objects, so they are measured first."""

    settings: msgspec.Raw  # type: ignore[assignment]
    sketches: msgspec.Raw  # type: ignore[assignment]
    unanswered: msgspec.Raw = msgspec.Raw(b"{}")  # type: ignore[assignment]


def encode(window: Window) -> bytes:
    """The bytes of a window's snapshot. Raises SnapshotError if they would be beyond a reader's default limits."""
    parts, sections = window.serialised()
    subsets = []
    for index, (sensors, start_ns, end_ns, counts, monitors) in enumerate(window.subsets):
        sections |= {f"{index}:{name}": sketch.to_bytes() for name, sketch in monitors.sketches.items()}
        free_form = (msgspec.Raw(msgspec.json.encode(value)) for value in (monitors.settings, monitors.unanswered))
        subsets.append(StoredSubset(sorted(sensors), start_ns, end_ns, counts, *free_form))
    lengths = {name: len(section) for name, section in sections.items()}
    settings, unanswered = msgspec.to_builtins(window.monitors.settings), window.monitors.unanswered
    header = msgspec.json.encode(
        Header(window.start_ns, window.end_ns, sorted(parts), window.counts, settings, lengths, unanswered, subsets)
    )
    stored_header = _compress([header])
    stored_body = _compress(sections.values(), lambda sketch: plane_starts(sketch, _LEAST_BLOCK))
    body_length = sum(lengths.values())
    _check_sizes(PREFIX_BYTES + len(stored_header) + len(stored_body) + _CHECKSUM.size, len(header), body_length)
    version = 2 if unanswered or subsets else 1
    prefix = _PREFIX.pack(MAGIC, version, len(stored_header), len(header), len(stored_body), body_length)
    data = b"".join([prefix, stored_header, stored_body])
    return data + _CHECKSUM.pack(crc32(data))


def stored_length(start: bytes, limits: Limits = DEFAULT_LIMITS) -> int:
    """How long a snapshot is, from its first PREFIX_BYTES. Raises SnapshotError if it cannot be one that we read."""
    if start[: len(MAGIC)] != MAGIC:
        raise SnapshotError("not a sketchmon snapshot")
    if len(start) < PREFIX_BYTES:
        raise SnapshotError(f"cut short after {len(start)} bytes")
    _, version, stored_header, header, stored_body, body = _PREFIX.unpack_from(start)
    if not 1 <= version <= VERSION:
        raise SnapshotError(f"has format version {version}, but this release reads only up to version {VERSION}")
    length: int = PREFIX_BYTES + stored_header + stored_body + _CHECKSUM.size
    _check_sizes(length, header, body, limits)
    return length


def read_header(data: bytes, limits: Limits = DEFAULT_LIMITS) -> Header:
    """Parses a snapshot's header and verifies the whole file's checksum, but loads no sketch. Raises SnapshotError."""
    length = stored_length(data, limits)
    if len(data) != length:
        problem = f"cut short after {len(data)}" if len(data) < length else "damaged: it goes on after the end"
        raise SnapshotError(f"{problem} of its {length} bytes")
    _, _, stored_header, header_length, _, body_length = _PREFIX.unpack_from(data)
    end = length - _CHECKSUM.size
    if _CHECKSUM.unpack_from(data, end)[0] != crc32(memoryview(data)[:end]):
        raise SnapshotError("damaged: its checksum is wrong")
    header = _parse_header(_expand(data, PREFIX_BYTES, stored_header, header_length))
    if sum(header.sketches.values()) != body_length:
        raise SnapshotError("its header is wrong: the sketches' lengths do not add up")
    spans: list[Header | Part | StoredSubset] = [header, *header.parts, *header.subsets]
    if not all(span.start_ns <= span.end_ns <= MAX_TIME_NS for span in spans):
        raise SnapshotError("its header is wrong: a window's times are impossible")
    return header


def decode(data: bytes, limits: Limits = DEFAULT_LIMITS, *, only: Collection[str] | None = None) -> Window:
    """The window in a snapshot's bytes. Raises SnapshotError if they are damaged or beyond the `limits`.

    With `only`, the monitors that it does not name are off, which spares most of the work.
    """
    header = read_header(data, limits)
    _, _, stored_header, _, stored_body, body_length = _PREFIX.unpack_from(data)
    ends = dict(zip(header.sketches, accumulate(header.sketches.values()), strict=True))
    if only is not None:
        ends = {name: end for name, end in ends.items() if _monitor_of(name) in only}
    needed = body_length if only is None else max(ends.values(), default=0)
    body = _expand(data, PREFIX_BYTES + stored_header, stored_body, needed, is_whole=needed == body_length)

    def section_of(name: str) -> bytes | None:
        return body[ends[name] - header.sketches[name] : ends[name]] if name in ends else None

    reader, names = SketchReader(section_of, limits.memory_bytes), list(ends)
    own_names = [name for name in names if not re.match("[0-9]+:", name)]
    monitors = load_monitors(_with_only(header.settings, only), header.unanswered, own_names, "", reader)
    window = Window(header.start_ns, header.end_ns, header.counts, monitors, frozenset(header.parts))
    for index, stored in enumerate(header.subsets):
        settings, unanswered = _free_form("settings", stored.settings), _free_form("unanswered", stored.unanswered)
        monitors = load_monitors(_with_only(settings, only), unanswered, names, f"{index}:", reader)
        window.subsets += (Subset(frozenset(stored.sensors), stored.start_ns, stored.end_ns, stored.counts, monitors),)
    return window


def _monitor_of(sketch: str) -> str:
    """Such as "top", for the sketch "top/src_ip" or a subset's "0:top/src_ip"."""
    return sketch.partition("/")[0].rpartition(":")[2]


def _with_only(settings: dict[str, Any], only: Collection[str] | None) -> dict[str, Any]:
    if only is None or not isinstance(monitors := settings.get("monitors"), dict):
        return settings
    kept = {*only, "dimensions", "custom_dimensions"}
    return settings | {"monitors": {name: value for name, value in monitors.items() if name in kept}}


def _parse_header(text: bytes) -> Header:
    fields = msgspec.structs.asdict(_parse_json(text, _UnparsedHeader))
    for name in ("settings", "sketches", "unanswered"):
        fields[name] = _free_form(name, fields[name])
    return Header(**fields)


def _free_form(field: str, text: msgspec.Raw) -> Any:
    if len(text) > MAX_FREE_FORM_BYTES:
        raise SnapshotError(f"its header's {field} are over the limit of {format_size(MAX_FREE_FORM_BYTES)}")
    return _parse_json(text, Header.__annotations__[field])


def _parse_json(text: bytes | msgspec.Raw, kind: Any) -> Any:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise SnapshotError(f"its header is wrong: {error}") from None


def _check_sizes(stored: int, header: int, body: int, limits: Limits = DEFAULT_LIMITS) -> None:
    for what, size, limit in (
        ("stored size", stored, limits.stored_bytes),
        ("header", header, limits.header_bytes),
        ("expanded size", body, limits.expanded_bytes),
    ):
        if size > limit:
            raise SnapshotError(f"its {what} of {format_size(size)} is over the limit of {format_size(limit)}")


def _compress(sections: Iterable[bytes], starts_of: Callable[[bytes], list[int]] = lambda _: [0]) -> bytes:
    """One frame of the sections end to end. `starts_of` says where the kind of bytes changes within a long section."""
    parameters = zstandard.ZstdCompressionParameters(**_COMPRESSION)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    # A block has one code table, so it should hold one kind of bytes: each large piece gets blocks of its own.
    chunks, is_block_open = [], False
    for section in sections:
        view, starts = memoryview(section), starts_of(section) if len(section) >= _LEAST_BLOCK else [0]
        for start, end in pairwise([*starts, len(section)]):
            is_large = end - start >= _LEAST_BLOCK
            if is_large and is_block_open:
                chunks.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
            chunks.append(stream.compress(view[start:end]))
            if is_large:
                chunks.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
            is_block_open = not is_large
    return b"".join([*chunks, stream.flush()])


def _expand(data: bytes, start: int, stored_length: int, length: int, *, is_whole: bool = True) -> bytes:
    """Decompresses `length` bytes, in steps so that a length which is only claimed takes no memory.

    With `is_whole` they must be all that there is.
    """
    most = length + 1 if is_whole else length
    decompressor, expanded = zstandard.ZstdDecompressor(max_window_size=1 << 23), io.BytesIO()
    try:
        with decompressor.stream_reader(memoryview(data)[start : start + stored_length]) as reader:
            while expanded.tell() < most and (step := reader.read(min(most - expanded.tell(), 1 << 23))):
                expanded.write(step)
    except zstandard.ZstdError as error:
        raise SnapshotError(f"damaged: {error}") from None
    if expanded.tell() != length:
        raise SnapshotError("damaged: it does not expand to its stated size")
    return expanded.getvalue()
