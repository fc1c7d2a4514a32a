"""The hash and the bytes are as docs/snapshot-format.md says."""

import json
import struct
import zlib

import numpy as np
import pytest

import streamsketch
from streamsketch import CountMin, FormatError, KeyBatch
from streamsketch.core import codec
from streamsketch.core._checksum import crc32

WORD = 2**64
GOLDEN = 0x9E3779B97F4A7C15


def scramble(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB % WORD
    return x ^ x >> 31


def mix(h, i):
    return scramble((h + (i + 1) * GOLDEN) % WORD)


def fold(x, y):
    return (x * y >> 64) ^ (x * y % WORD)


def documented_hash(key, seed):
    total = s = scramble(seed)
    for j, (a, b) in enumerate(struct.iter_unpack("<QQ", key.ljust(-(-len(key) // 16) * 16, b"\0"))):
        p, q = mix(s, 2 * j), mix(s, 2 * j + 1)
        total += fold(a ^ p, b ^ q) - fold(p, q)
    return scramble(total % WORD)


@pytest.mark.parametrize("length", [1, 8, 9, 16, 24, 32, 40, 100])
@pytest.mark.parametrize("seed", [0, 2**64 - 1])
def test_the_hash_is_the_documented_one_however_far_a_key_is_padded(length, seed):
    key = np.random.default_rng(length).bytes(length)
    assert (
        KeyBatch.of([key]).hashes(seed)[0]
        == KeyBatch.of([key, b"x" * 200]).hashes(seed)[0]
        == documented_hash(key, seed)
    )


def sealed(header, arrays=b""):
    text = json.dumps(header, separators=(",", ":")).encode()
    body = b"SSKT" + struct.pack("<HI", 1, len(text)) + text + arrays
    return body + struct.pack("<I", zlib.crc32(body))


def test_the_bytes_are_the_documented_ones():
    sketch = CountMin(4, 1, seed=7)
    sketch.update([b"key"], [0x0102])
    planes = bytearray(8)
    cell = mix(documented_hash(b"key", 7), 0) * 4 >> 64
    planes[cell], planes[4 + cell] = 2, 1
    header = ["CountMin", {"width": 4, "depth": 1, "seed": 7}, {"total": 258}, {"counters": ["u2", [1, 4]]}]
    assert sketch.to_bytes() == sealed(header, planes)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (["Figure", {}, {}, {}], "family 'Figure' is unknown"),
        (["CountMin", {"width": 2**28, "depth": 1, "seed": 0}, {}, {}], "would need 2.0 GiB; the limit is 1.0 MiB"),
        (["CountMin", {"width": 4, "depth": 1, "seed": 0}, {}, {"counters": ["u8", [2**30]]}], "runs past the end"),
    ],
)
def test_a_header_cannot_make_the_loader_allocate(header, message):
    with pytest.raises(FormatError, match=message):
        streamsketch.from_bytes(sealed(header), max_memory=1 << 20)


def plainly_stored(array):
    """The type and the planes of an array, by the documented rule."""
    least, most = (int(array.min()), int(array.max())) if array.size else (0, 0)
    narrowest = np.min_scalar_type(min(least, -most - 1) if least < 0 else most)
    narrow = np.ascontiguousarray(array, np.float64 if array.dtype.kind == "f" else narrowest)
    return [narrow.dtype.str[1:], list(narrow.shape)], narrow.reshape(-1, 1).view(np.uint8).T.tobytes()


@pytest.mark.parametrize("dtype", ["?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", ">u4", ">i8", "f4", "f8"])
def test_arrays_of_any_type_and_layout_take_the_narrowest_planes_and_come_back(dtype):
    rng = np.random.default_rng(0)
    for edge in (
        sign * 2**bits + step for bits in (0, 7, 8, 15, 16, 31, 32, 62) for sign in (1, -1) for step in (-1, 0)
    ):
        whole = rng.integers(min(edge, 0), max(edge, 0) + 1, (3, 1030))
        whole[0, 0] = edge
        whole = whole.astype(dtype)
        for array in (whole, whole.T, whole[0], whole[:, ::-3], whole[:, :0], whole.reshape(3, 2, -1), whole[:1, :1].T):
            layout, planes = plainly_stored(array)
            data = codec.encode("Any", {}, {"values": array})
            assert data == sealed(["Any", {}, {}, {"values": layout}], planes)
            assert np.array_equal(codec.decode(data)[2].fields()["values"], array)


@pytest.mark.parametrize(
    ("values", "dtype", "least", "most"),
    [
        (np.array([0, 256], np.uint16), np.uint8, None, None),
        (np.array([-1, 5], np.int8), np.uint64, None, None),
        (np.array([2**63], np.uint64), np.int64, 0, None),
        (np.array([0, 9], np.uint8), np.int64, 1, None),
        (np.array([0, 255], np.uint8), np.int64, 0, 254),
        *((np.array([1, value]), np.float64, None, None) for value in (np.nan, np.inf, -np.inf)),
    ],
)
def test_values_beyond_the_type_or_the_bounds_are_refused(values, dtype, least, most):
    with pytest.raises(FormatError, match="has values outside"):
        codec.StateReader({"values": values}).array("values", dtype, values.shape, least, most)


def test_the_checksum_is_zlibs_at_every_length_and_alignment():
    data = memoryview(np.random.default_rng(0).bytes(100_000))
    for length in (0, 1, 64, *range(8100, 8400), 99_000):
        piece = data[length % 17 :][:length]
        assert crc32(piece) == zlib.crc32(piece)
    assert crc32(bytes(20_000)) == zlib.crc32(bytes(20_000))
