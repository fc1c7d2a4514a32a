"""The short cuts in converting keys, weights and parameters give what the general way does."""

import math
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from streamsketch import KeyBatch, SketchError, Weights
from streamsketch.core.parameters import weight_of_share

KEYS = [b"", b"a", b"12345678", b"12345678\0", b"12345678a", b"\0" * 15 + b"a", b"x" * 1024]


@pytest.mark.parametrize("key", KEYS, ids=range(len(KEYS)))
def test_one_key_of_bytes_is_a_batch_like_any_other(key):
    single, general = KeyBatch.single(key), KeyBatch.of([bytearray(key)])
    assert (single.type, single.words.tolist()) == (general.type, general.words.tolist())
    assert single.type.decode(single.words) == [key]


def test_a_key_is_found_in_rows_of_any_width():
    for count in range(1, len(KEYS) + 1):
        stripped = [key.rstrip(b"\0") for key in KEYS[:count]]
        for key in KEYS:
            expected = stripped.index(key.rstrip(b"\0")) if key.rstrip(b"\0") in stripped else None
            assert KeyBatch.of(KEYS[:count]).row_of(KeyBatch.single(key)) == expected
    assert KeyBatch.of([]).row_of(KeyBatch.single(b"")) is None
    with pytest.raises(SketchError, match="over the limit"):
        KeyBatch.single(b"x" * 1025)


def test_columns_that_the_compiled_loops_cannot_read_are_copied():
    column = np.arange(12)
    unaligned = np.frombuffer(b"\0" + column.tobytes(), np.int64, offset=1)
    for given in (column, column[::2], column.astype(">i8"), column.astype(np.int32), unaligned):
        assert Weights.of(given, len(given)).total == sum(given.tolist())
        assert KeyBatch.of(given).hashes(1).tolist() == KeyBatch.of(given.tolist()).hashes(1).tolist()


@pytest.mark.parametrize("share", [0, 1, 0.1, 0.07, 1e-5, 2.5e-7, 5e-324, 1 / 3, np.float32(0.3)])
def test_a_share_is_read_as_the_decimal_that_it_prints_as(share):
    for total in (0, 1, 100, 10**7, 2**63 - 1, -30):
        assert weight_of_share(share, total) == max(math.ceil(Fraction(str(float(share))) * total), 1)


def test_threads_that_share_a_batch_each_get_the_hashes_of_their_own_seed():
    keys = np.arange(200_000)
    batch, peers = KeyBatch.of(keys), KeyBatch.of(keys + 1)

    def hashes_of(batch, seed):
        return batch.hashes(seed).tobytes(), batch.pair_hashes(peers, seed).tobytes()

    expected = [hashes_of(KeyBatch.of(keys), seed) for seed in range(2)]
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda seed: hashes_of(batch, seed) == expected[seed], [0, 0, 1, 1] * 15))
