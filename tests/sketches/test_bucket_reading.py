"""The compiled reading of TurnstileHeavyHitters' buckets, against plain NumPy."""

import numpy as np
import pytest

from streamsketch.turnstile._reading import mean_bits, votes, weights_against


def example(most, words):
    rng = np.random.default_rng(words)
    buckets = rng.integers(1, most, 50)
    bits = rng.integers(0, buckets[:, None], (50, 64 * words), endpoint=True)
    return bits, buckets, rng.integers(0, 50, 200), rng.integers(0, 2**64, (200, words), np.uint64)


@pytest.mark.parametrize("most", [4, 10**6, 2**63 - 1])
@pytest.mark.parametrize("words", [2, 7])
def test_votes_and_weights_against_a_codeword(most, words):
    bits, buckets, homes, codes = example(most, words)
    usual = mean_bits(bits, homes) - buckets[homes].mean() / 2
    assert mean_bits(bits, homes) == pytest.approx(bits[homes].mean(axis=0))
    lead = bits[homes].astype(np.float32) - buckets[homes, None].astype(np.float32) / 2
    wanted = np.packbits([lead > 0, lead > usual.astype(np.float32)], axis=2, bitorder="little").view(np.uint64)
    assert np.array_equal(votes(bits, buckets, homes, usual.astype(np.float32)), wanted)

    bits[7, 70], bits[9, 3] = -1, buckets[9] + 1
    ones = np.unpackbits(codes.view(np.uint8), axis=1, bitorder="little").view(bool)
    against = np.where(ones, buckets[homes, None] - bits[homes], bits[homes])
    sums = np.where((against < 0).any(axis=1), -1, against.sum(axis=1, dtype=float))
    assert (sums == -1).any()
    assert weights_against(bits, buckets, homes, codes) == pytest.approx(sums, rel=1e-14)


@pytest.mark.parametrize("home", [-1, 50])
def test_a_bucket_that_does_not_exist_is_refused(home):
    bits, buckets, _, codes = example(9, 2)
    with pytest.raises(ValueError, match="no such bucket"):
        weights_against(bits, buckets, np.array([home]), codes[:1])
