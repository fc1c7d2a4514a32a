"""The counters of TurnstileHeavyHitters, and how one column of them is read."""

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.folding import folded
from streamsketch.core.keys import KeyBatch, KeyType, distinct_rows
from streamsketch.turnstile._counters import CODE_DISTANCE, add_to_bits, add_to_row, codewords, places
from streamsketch.turnstile._reading import mean_bits, votes, weights_against
from streamsketch.turnstile.base import Counters
from streamsketch.turnstile.decoded_keys import DecodedKeys
from streamsketch.turnstile.entries import Entries
from streamsketch.turnstile.errors import require_non_negative

# Each row's number in the family of hashes; the recovery tables have those before.
_BUCKET_ROWS, _SUM_ROWS = (4, 5), (6, 7, 8)
_SUMS_PER_BUCKET = 16
_DECODING_ROUNDS, _BOUNDING_ROUNDS = 8, 3
_WRONG_CHECK_BITS = 12  # of 64: what noise may flip in a real key, and a false one all but never achieves
_ANSWER = "the heavy hitters"


def counter_shapes(buckets: int, key_words: int, columns: int) -> dict[str, tuple[int, ...]]:
    return {
        "sums": (len(_SUM_ROWS), _SUMS_PER_BUCKET * buckets, columns),
        "buckets": (len(_BUCKET_ROWS), buckets, columns),
        "bits": (len(_BUCKET_ROWS), columns, buckets, 64 * (key_words + 1)),
    }


def count_entries(counters: Counters, entries: Entries) -> None:
    hashes, weights, codes = entries.hashes, entries.wrapped_weights, codewords(entries.items)
    for row, sums in zip(_SUM_ROWS, counters["sums"], strict=True):
        add_to_row(sums, row, hashes, weights)
    for row, buckets, bits in zip(_BUCKET_ROWS, counters["buckets"], counters["bits"], strict=True):
        add_to_row(buckets, row, hashes, weights)
        add_to_bits(bits, row, hashes, weights, codes)


def fold_counters(counters: Counters, finer: Counters) -> None:
    """Set the counters from those of a sketch with a whole multiple of the buckets."""
    for name, axis in (("sums", 1), ("buckets", 1), ("bits", 2)):
        counters[name][:] = folded(finer[name], counters[name].shape[axis], axis)


def decode_heavy_keys(counters: Counters, column: int, key_type: KeyType, seed: int) -> DecodedKeys:
    rest = _Residue(counters, column, seed)
    require_non_negative(_ANSWER, rest.sums, rest.bits, rest.buckets - rest.bits.max(axis=2))

    # Taking a key away uncovers those that share a bucket with it.
    keys, values = np.empty((0, rest.key_words), np.uint64), np.empty(0, np.int64)
    noise = int(np.median(rest.sums.min(axis=0)))  # what the least of a key's sums typically has from other keys
    changed = np.ones(rest.buckets.shape, bool)
    for _ in range(_DECODING_ROUNDS):
        merged, known = distinct_rows(np.concatenate([keys, rest.majorities(changed)]))
        fresh = np.delete(merged, known[: len(keys)], axis=0)
        weights = rest.least_sums(fresh) - noise
        fresh, weights = fresh[weights > 0], weights[weights > 0]
        if not len(fresh):
            break
        before = rest.buckets.copy()
        rest.add(fresh, -weights)
        changed = rest.buckets != before
        keys, values = np.concatenate([keys, fresh]), np.concatenate([values, weights])
    likely_unlisted = max(rest.heaviest(), 0)
    rest.add(keys, values)

    # Taking away only what is certain leaves no count negative, so each round's bounds hold and help the next.
    lower = np.zeros(len(keys), np.int64)
    for _ in range(_BOUNDING_ROUNDS):
        certain = rest.certain_weights(keys)
        rest.add(keys, -certain)
        lower += certain
    slack = rest.least_sums(keys)
    require_non_negative(_ANSWER, rest.sums, rest.buckets)
    decoded = DecodedKeys(KeyBatch(keys, key_type), lower, lower + slack, rest.heaviest())
    return decoded.with_values(values.clip(decoded.lower, decoded.upper), min(likely_unlisted, decoded.unlisted))


class _Residue:
    """A copy of one column's counters, from which keys are taken away."""

    def __init__(self, counters: Counters, column: int, seed: int) -> None:
        self._seed = seed
        self._counters = {
            "sums": counters["sums"][:, :, [column]].copy(),
            "buckets": counters["buckets"][:, :, [column]].copy(),
            "bits": counters["bits"][:, column : column + 1].copy(),
        }
        self.sums, self.buckets = (self._counters[name].view(np.int64)[:, :, 0] for name in ("sums", "buckets"))
        self.bits = self._counters["bits"].view(np.int64)[:, 0]
        self.key_words = self.bits.shape[2] // 64 - 1

    def add(self, keys: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        count_entries(self._counters, Entries.of(keys, weights.reshape(-1, 1), self._seed))

    def heaviest(self) -> int:
        """The most that any key has left."""
        return int(self.sums.max(axis=1).min())

    def least_sums(self, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        hashes = self._hashes(keys)
        found = [sums[places(hashes, row, len(sums))] for row, sums in zip(_SUM_ROWS, self.sums, strict=True)]
        return np.asarray(np.min(found, axis=0), np.int64)

    def majorities(self, chosen: NDArray[np.bool_]) -> NDArray[np.uint64]:
        """The keys that the chosen buckets spell, when each bit goes to the side with more weight."""
        found = []
        for row, buckets, bits, wanted in zip(_BUCKET_ROWS, self.buckets, self.bits, chosen, strict=True):
            homes = np.flatnonzero(wanted & (buckets > 0))
            # Light keys have much in common, such as a prefix, so vote a second time without their usual lead.
            quiet = np.argsort(buckets, kind="stable")[: len(buckets) // 2 + 1]
            usual = mean_bits(bits, quiet) - buckets[quiet].mean() / 2
            for codes in votes(bits, buckets, homes, usual.astype(np.float32)):
                keys = codes[:, :-1]
                wrong = _bits_of(codewords(keys)[:, -1:] ^ codes[:, -1:]).sum(axis=1)
                at_home = places(self._hashes(keys), row, len(buckets)) == homes
                found.append(keys[at_home & (wrong <= _WRONG_CHECK_BITS)])
        return np.concatenate(found)

    def certain_weights(self, keys: NDArray[np.uint64]) -> NDArray[np.int64]:
        """Lower bounds: every other key of a bucket is on the other side of at least CODE_DISTANCE of a key's bits."""
        hashes, codes = self._hashes(keys), codewords(keys)
        certain = np.zeros(len(keys), np.int64)
        for row, buckets, bits in zip(_BUCKET_ROWS, self.buckets, self.bits, strict=True):
            homes = places(hashes, row, len(buckets))
            against = weights_against(bits, buckets, homes, codes)
            require_non_negative(_ANSWER, against)
            others = against / CODE_DISTANCE * (1 + 1e-12)  # the factor covers the sum's rounding
            useful = others < buckets[homes]
            certain[useful] = np.maximum(certain[useful], buckets[homes[useful]] - others[useful].astype(np.int64))
        return certain

    def _hashes(self, keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
        return Entries.of(keys, np.zeros((len(keys), 1), np.int64), self._seed).hashes


def _bits_of(words: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little")
