"""A window as bytes, specified in docs/snapshot-format.md."""

import io
import struct
import zlib
from typing import Annotated, Any, NamedTuple

import msgspec
import zstandard

import streamsketch
from sketchmon.config.convert import convert
from sketchmon.config.monitors import MonitorSettings
from sketchmon.config.values import Section
from sketchmon.errors import ConfigError, SnapshotError
from sketchmon.monitors.monitor_set import MonitorSet, SketchSettings
from sketchmon.windows.counts import Counts
from sketchmon.windows.window import Part, Time, Window
from streamsketch import Sketch, SketchError
from streamsketch.core.parameters import format_size

MAGIC = b"SKETCHMN"
VERSION = 1
MAX_TIME_NS = 2**63 + 2**55  # the latest packet time, and a window after it
MAX_FREE_FORM_BYTES = 1 << 20  # of the settings, and of the list of sketches
_PREFIX = struct.Struct("<8sHIIII")  # magic, version, then the stored and expanded lengths of header and body
PREFIX_BYTES = _PREFIX.size
_CHECKSUM = struct.Struct("<I")
# Counters have no long repeats, and short chance ones cost more than they save.
_COMPRESSION = {"window_log": 17, "hash_log": 12, "min_match": 7, "strategy": zstandard.STRATEGY_FAST}


class Limits(NamedTuple):
    """The largest snapshot that is read. Each limit is checked before memory is taken."""

    stored_bytes: int = 256 << 20
    header_bytes: int = 64 << 20
    expanded_bytes: int = 1 << 30
    memory_bytes: int = 4 << 30


DEFAULT_LIMITS = Limits()


class Header(msgspec.Struct, frozen=True):
    start_ns: Time
    end_ns: Time
    parts: Annotated[list[Part], msgspec.Meta(min_length=1)]
    counts: Counts
    settings: dict[str, Any]
    sketches: dict[str, Annotated[int, msgspec.Meta(ge=0)]]  # name -> length, in the order of the body

    def sketch_settings(self) -> SketchSettings:
        written = self.settings.get("monitors")
        if not isinstance(written, dict):
            raise SnapshotError("its settings have no monitors")
        # A monitor that the writer did not know of was off, whatever its default is now.
        off = {
            field.name: False for field in msgspec.structs.fields(MonitorSettings) if isinstance(field.default, Section)
        }
        try:
            return convert(self.settings | {"monitors": off | written}, SketchSettings)
        except ConfigError as error:
            raise SnapshotError(f"its settings are wrong, or from a newer release: {error}") from None


class _UnparsedHeader(Header, frozen=True):
    """These fields can take 25 times their length as Python objects, so they are measured first."""

    settings: msgspec.Raw  # type: ignore[assignment]
    sketches: msgspec.Raw  # type: ignore[assignment]


def encode(window: Window) -> bytes:
    parts, sections = window.serialised()
    lengths = {name: len(section) for name, section in sections.items()}
    settings = msgspec.to_builtins(window.monitors.settings)
    header = msgspec.json.encode(
        Header(window.start_ns, window.end_ns, sorted(parts), window.counts, settings, lengths)
    )
    stored_header, stored_body = _compress([header]), _compress(list(sections.values()))
    body_length = sum(lengths.values())
    _check_sizes(PREFIX_BYTES + len(stored_header) + len(stored_body) + _CHECKSUM.size, len(header), body_length)
    prefix = _PREFIX.pack(MAGIC, VERSION, len(stored_header), len(header), len(stored_body), body_length)
    data = b"".join([prefix, stored_header, stored_body])
    return data + _CHECKSUM.pack(zlib.crc32(data))


def stored_length(start: bytes, limits: Limits = DEFAULT_LIMITS) -> int:
    """How long a snapshot is, from its first PREFIX_BYTES."""
    if start[: len(MAGIC)] != MAGIC:
        raise SnapshotError("not a sketchmon snapshot")
    if len(start) < PREFIX_BYTES:
        raise SnapshotError(f"cut short after {len(start)} bytes")
    _, version, stored_header, header, stored_body, body = _PREFIX.unpack_from(start)
    if version != VERSION:
        raise SnapshotError(f"has format version {version}, but this release reads only version {VERSION}")
    length: int = PREFIX_BYTES + stored_header + stored_body + _CHECKSUM.size
    _check_sizes(length, header, body, limits)
    return length


def read_header(data: bytes, limits: Limits = DEFAULT_LIMITS) -> Header:
    """Checks the whole snapshot's checksum, but loads no sketch."""
    length = stored_length(data, limits)
    if len(data) != length:
        problem = f"cut short after {len(data)}" if len(data) < length else "damaged: it goes on after the end"
        raise SnapshotError(f"{problem} of its {length} bytes")
    _, _, stored_header, header_length, _, body_length = _PREFIX.unpack_from(data)
    end = length - _CHECKSUM.size
    if _CHECKSUM.unpack_from(data, end)[0] != zlib.crc32(memoryview(data)[:end]):
        raise SnapshotError("damaged: its checksum is wrong")
    try:
        header = _parse_header(_expand(data, PREFIX_BYTES, stored_header, header_length))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise SnapshotError(f"its header is wrong: {error}") from None
    if sum(header.sketches.values()) != body_length:
        raise SnapshotError("its header is wrong: the sketches' lengths do not add up")
    spans: list[Header | Part] = [header, *header.parts]
    if not all(span.start_ns <= span.end_ns <= MAX_TIME_NS for span in spans):
        raise SnapshotError("its header is wrong: a window's times are impossible")
    return header


def decode(data: bytes, limits: Limits = DEFAULT_LIMITS) -> Window:
    header = read_header(data, limits)
    settings = header.sketch_settings()
    _, _, stored_header, _, stored_body, body_length = _PREFIX.unpack_from(data)
    body = _expand(data, PREFIX_BYTES + stored_header, stored_body, body_length)
    sketches: dict[str, Sketch] = {}
    position, memory_left = 0, limits.memory_bytes
    for name, length in header.sketches.items():
        try:
            sketches[name] = streamsketch.from_bytes(body[position : position + length], max_memory=memory_left)
        except SketchError as error:
            raise SnapshotError(f"the sketch {name!r}: {error}") from None
        position += length
        memory_left -= sketches[name].memory_bytes
    return Window(
        header.start_ns, header.end_ns, header.counts, MonitorSet(settings, sketches.get), frozenset(header.parts)
    )


def _parse_header(text: bytes) -> Header:
    fields = msgspec.structs.asdict(msgspec.json.decode(text, type=_UnparsedHeader))
    for name in ("settings", "sketches"):
        if len(fields[name]) > MAX_FREE_FORM_BYTES:
            raise SnapshotError(f"its header's {name} are over the limit of {format_size(MAX_FREE_FORM_BYTES)}")
        fields[name] = msgspec.json.decode(fields[name], type=Header.__annotations__[name])
    return Header(**fields)


def _check_sizes(stored: int, header: int, body: int, limits: Limits = DEFAULT_LIMITS) -> None:
    for what, size, limit in (
        ("stored size", stored, limits.stored_bytes),
        ("header", header, limits.header_bytes),
        ("expanded size", body, limits.expanded_bytes),
    ):
        if size > limit:
            raise SnapshotError(f"its {what} of {format_size(size)} is over the limit of {format_size(limit)}")


def _compress(sections: list[bytes]) -> bytes:
    parameters = zstandard.ZstdCompressionParameters(**_COMPRESSION)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    # A block has one code table, so it should hold one kind of bytes: small blocks follow the planes of an array.
    block, chunks = 1 << 14, []
    for section in sections:
        for start in range(0, len(section), block):
            chunks.append(stream.compress(section[start : start + block]))
            if len(section) > block // 4:
                chunks.append(stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
    return b"".join([*chunks, stream.flush()])


def _expand(data: bytes, start: int, stored_length: int, length: int) -> bytes:
    """In steps, so that a length which is only claimed takes no memory."""
    decompressor, expanded = zstandard.ZstdDecompressor(max_window_size=1 << 23), io.BytesIO()
    try:
        with decompressor.stream_reader(memoryview(data)[start : start + stored_length]) as reader:
            while expanded.tell() <= length and (step := reader.read(min(length + 1 - expanded.tell(), 1 << 23))):
                expanded.write(step)
    except zstandard.ZstdError as error:
        raise SnapshotError(f"damaged: {error}") from None
    if expanded.tell() != length:
        raise SnapshotError("damaged: it does not expand to its stated size")
    return expanded.getvalue()
