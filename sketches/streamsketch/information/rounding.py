"""How an EntropySketch that need not be `precise` shortens its bucket loads and the hashes of its sample."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.weights import Weights
from streamsketch.information._rounding import (
    add_shares,
    class_sizes,
    classes_of,
    restored_hashes,
    shortened_sample,
    stored_hashes,
)
from streamsketch.information._weight_tally import tally_place, tally_weights
from streamsketch.information.estimator import BUCKET_SHIFT, HASH_BITS, KeySample

_FRACTION_BITS = 5  # that a sampled hash keeps after its first set bit, besides those that name its bucket
_CLASSES_TO_MEDIAN = 6
_MAX_CLASSES = 2**16


class LoadClasses(NamedTuple):
    """Buckets of similar load form a class, and only the sum of each class is kept.

    Because those sums are exact, the formula in estimator.py holds with a class's mean in place of each load.
    """

    classes: NDArray[np.uint16]  # of each bucket
    sums: NDArray[np.int64]  # of each class
    sizes: NDArray[np.int64]  # how many buckets each class has

    @classmethod
    def of(cls, loads: NDArray[np.int64]) -> Self:
        """Classes get relatively narrower as loads grow, since a large load tells the weight of a single key."""
        values, counts = tally = tally_weights(loads)
        median = max(tally_place(tally, len(loads) // 2), 1)
        steps = np.cbrt(values.astype(np.float32) * np.float32(_CLASSES_TO_MEDIAN**3 / median))
        steps = np.maximum.accumulate(np.minimum(np.ceil(steps), _MAX_CLASSES - 1))  # whatever cbrt's last bit does
        starts = np.concatenate([[0], (steps[1:] != steps[:-1]).nonzero()[0] + 1])
        classes = classes_of(loads, np.maximum.reduceat(values, starts))
        return cls(classes, np.add.reduceat(values * counts, starts), np.add.reduceat(counts, starts))

    def loads(self) -> NDArray[np.int64]:
        """Each class's sum, shared evenly among its buckets; the first of them take what does not divide."""
        loads = np.zeros(len(self.classes), np.int64)
        self.add_to(loads)
        return loads

    def add_to(self, loads: NDArray[np.int64]) -> None:
        """Adds `self.loads()` to those of as many buckets, or fewer."""
        add_shares(loads, self.classes, self.sums, self.sizes)

    def state(self) -> State:
        return {"classes": self.classes, "class_loads": self.sums}

    @classmethod
    def restore(cls, state: StateReader, buckets: int, total: int) -> Self:
        sums = state.array("class_loads", np.int64, (range(1, min(buckets, _MAX_CLASSES) + 1),), 0, total)
        if Weights(sums).total > total:
            raise state.fault("class_loads", "exceed the total")
        classes = state.array("classes", np.uint16, (buckets,), 0, len(sums) - 1)
        if not (sizes := class_sizes(classes, len(sums))).all():
            raise state.fault("classes", "leave a class without a bucket")
        return cls(classes, sums, sizes)


class ShortSample(NamedTuple):
    """A sample whose hashes keep only their bucket and their rough size. About one key in 300 shares both."""

    hashes: NDArray[np.uint64]  # in the order of their buckets; the bits above the bucket are a short float
    weights: NDArray[np.int64]
    limit: int
    buckets: int

    @classmethod
    def of(cls, hashes: NDArray[np.uint64], weights: NDArray[np.int64], limit: int, buckets: int) -> Self:
        """Keys that can no longer be told apart are added together."""
        return cls(*shortened_sample(hashes, weights, *_layout(limit, buckets)), limit, buckets)

    def key_sample(self) -> KeySample:
        rest, spare = _split_limit(self.limit, self.buckets)
        rate = max(rest << spare, 1) * self.buckets / 2**HASH_BITS
        hidden = len(self.hashes) / (6 * self.buckets << _FRACTION_BITS)  # two short floats agree once in 3 * 2^bits
        return KeySample(self.hashes, self.weights, rate, _FRACTION_BITS, hidden)

    def state(self) -> State:
        gaps, depths = stored_hashes(self.hashes, *_layout(self.limit, self.buckets))
        return {"limit": self.limit, "bucket_gaps": gaps, "depths": depths, "weights": self.weights}

    @classmethod
    def restore(cls, state: StateReader, capacity: int, buckets: int) -> Self:
        limit = state.integer("limit", 0, 2**64 - 2)
        layout = _, _, end = _layout(limit, buckets)
        gaps = state.array("bucket_gaps", np.uint64, (range(capacity + 1),), 0, buckets)
        hashes = restored_hashes(gaps, state.array("depths", np.uint64, gaps.shape, 1, end), *layout)
        if hashes is None:
            raise state.fault("bucket_gaps", "pass the last bucket, or the keys do not rise")
        return cls(hashes, state.array("weights", np.int64, gaps.shape, least=1), limit, buckets)


def _layout(limit: int, buckets: int) -> tuple[int, int, int]:
    """The bits of a bucket and of a fraction, and the code that the limit cuts through.

    The keys with that code are left out, as only some of them were sampled.
    """
    rest, spare = _split_limit(limit, buckets)
    return buckets.bit_length() - 1, _FRACTION_BITS, (spare << _FRACTION_BITS) + rest


def _split_limit(limit: int, buckets: int) -> tuple[int, int]:
    """The limit's bits above the bucket as a short float: the bits that it keeps, and how many it loses."""
    rest = (limit >> BUCKET_SHIFT) // buckets
    spare = max(rest.bit_length() - _FRACTION_BITS - 1, 0)
    return rest >> spare, spare
