import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import Scalar, State, StateReader, nested
from streamsketch.core.columns import plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure
from streamsketch.core.hash_sample import MAX_SAMPLE_SIZE, HashSample
from streamsketch.core.intervals import deviations_for, power_of_two_above
from streamsketch.core.keys import KeyBatch, KeysLike
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import Weights, WeightsLike, checked_total
from streamsketch.frequency.misra_gries import HeavyKeys, MisraGries
from streamsketch.information._buckets import add_to_buckets
from streamsketch.information.estimator import (
    BUCKET_SHIFT,
    HASH_BITS,
    KeySample,
    estimate_entropy,
    exact_entropy,
    folded_buckets,
)
from streamsketch.information.rounding import LoadClasses, ShortSample


class EntropySketch(Sketch):
    """The Shannon entropy, in bits, of the keys' weights.

    It keeps a row of hashed counters, a sample of the distinct keys with their exact weights, and the heavy keys;
    `estimator.py` has the formula. Model: insertions. Exact up to `sample_size` keys; beyond, the bounds hold
    with 99% confidence. The counters and the sample merge without loss.

    A caller that tracks the heavy keys of the same stream anyway sets `heavy_keys=0` and gives them to `estimate`.

    With `precise=False` the sketch stores about a third of the bytes once it is no longer exact. It rounds the
    counters and shortens the sample's hashes (rounding.py), so a merge is close to the sketch of the whole stream
    rather than equal to it. That needs at least two buckets for each key of the sample.
    """

    PARAMETERS = ("sample_size", "buckets", "heavy_keys", "precise", "seed")
    STORED_VERSION = 2
    _CONVERTIBLE = ("sample_size", "buckets", "heavy_keys", "precise")

    def __init__(
        self,
        sample_size: int = 8192,
        buckets: int = 32768,
        *,
        heavy_keys: int = 1024,
        precise: bool = True,
        seed: int = 0,
    ) -> None:
        self.sample_size = whole("sample_size", sample_size, 2)
        self.buckets = whole("buckets", buckets, 1)
        self.heavy_keys = whole("heavy_keys", heavy_keys, 0)
        self.precise = bool(precise)
        self.seed = hash_seed(seed)
        if self.buckets != power_of_two_above(self.buckets):
            raise SketchError(f"buckets must be a power of two, not {buckets}")
        if not self.precise and self.buckets < 2 * self.sample_size:
            raise SketchError(f"with precise=False, buckets must be at least twice sample_size, not {buckets}")
        self._heavy = MisraGries(self.heavy_keys, seed=self.seed) if self.heavy_keys else None
        self._check_memory()
        self.total = 0
        whole("sample_size", sample_size, 2, MAX_SAMPLE_SIZE)
        self._sample = self._new_sample()
        self._loads: NDArray[np.int64] | None = None  # not kept while the sample holds every key
        # The two above as they are stored, until they change. After `compact` or loading, it takes their place.
        self._rounded: tuple[LoadClasses, ShortSample] | None = None
        self._exact: Figure | None = None  # the estimate of a sample that holds every key, until it changes

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is relative to the entropy, on streams like those of docs/sketches.md; the bounds tell the rest."""
        sample_size = max(math.ceil((0.4 * deviations_for(delta) / fraction("epsilon", epsilon)) ** 2), 64)
        return cls(sample_size, power_of_two_above(4 * sample_size), heavy_keys=sample_size // 8, seed=seed)

    @property
    def memory_bytes(self) -> int:
        heavy = self._heavy.memory_bytes if self._heavy else 0
        return HashSample.memory_bytes(self.sample_size, weighted=True) + 8 * self.buckets + heavy

    @property
    def is_exact(self) -> bool:
        """Whether the sample still holds every key, so that the entropy is exact."""
        return self._loads is None and self._rounded is None

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        keys, weights = plain_update(keys, weights)
        batch = KeyBatch.of(keys)
        checked = self._insertions(weights, len(batch))
        total = checked_total(self.total + checked.total)
        if self._heavy:
            self._heavy.update(batch, checked)
        self._add(batch.hashes(self.seed), checked.values)
        self.total = total

    def estimate(self, *, heavy: HeavyKeys | None = None, distinct: Figure | None = None) -> Figure:
        """What other sketches of the same stream know, its heavy keys and distinct count, tightens the answer."""
        if self.is_exact:
            if self._exact is None:
                self._exact = Figure.exact(exact_entropy(self._sample.weights))
            return self._exact
        if heavy is None and self._heavy:
            heavy = self._heavy.heavy_keys()
        if self.precise:
            loads, sample = (
                self._bucket_loads(),
                KeySample(self._sample.hashes, self._sample.weights, self._sample.rate),
            )
        else:
            classes, short = self._as_stored()
            loads, sample = classes.loads(), short.key_sample()
        return estimate_entropy(loads, sample, heavy, self.seed, distinct)

    def compact(self) -> None:
        """Free what only further updates would need. No figure changes."""
        if not self.precise and self._loads is not None:
            self._rounded, self._loads, self._sample = self._as_stored(), None, self._new_sample()
        self._sample.compact()

    def _new_sample(self) -> HashSample:
        return HashSample(self.sample_size, (3, 4), weighted=True, bits=HASH_BITS)

    def _reopen(self) -> None:
        """Before the loads or the sample change."""
        if self._loads is None and self._rounded is not None:
            self._add_rounded(*self._rounded)
        self._rounded = self._exact = None

    def _add_rounded(self, classes: LoadClasses, short: ShortSample) -> None:
        classes.add_to(self._bucket_loads())
        self._sample.lower_limit(short.limit)
        self._sample.add(short.hashes, short.weights)

    def _as_stored(self) -> tuple[LoadClasses, ShortSample]:
        """Estimates use these too, so that storing a sketch changes none of its figures."""
        if self._rounded is None:
            short = ShortSample.of(self._sample.hashes, self._sample.weights, self._sample.limit, self.buckets)
            self._rounded = LoadClasses.of(self._bucket_loads()), short
        return self._rounded

    def _add(self, hashes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        if len(hashes):
            self._reopen()
        if self._loads is None and not len(self._sample):
            self._sample.add(hashes, weights)
            if not self._sample.complete:
                self._loads = np.zeros(self.buckets, np.int64)
                add_to_buckets(self._loads, hashes, BUCKET_SHIFT, weights)
            return
        taken = self._sample.fill(hashes, weights) if self._loads is None else 0
        if taken < len(hashes):
            add_to_buckets(self._bucket_loads(), hashes[taken:], BUCKET_SHIFT, weights[taken:])
            self._sample.add(hashes[taken:], weights[taken:])

    def _bucket_loads(self) -> NDArray[np.int64]:
        if self._loads is None:
            self._loads = np.zeros(self.buckets, np.int64)
            add_to_buckets(self._loads, self._sample.hashes, BUCKET_SHIFT, self._sample.weights)
        return self._loads

    def _check_key_types(self, other: Self) -> None:
        if self._heavy and other._heavy:
            self._heavy._check_key_types(other._heavy)

    def _merge(self, other: Self) -> None:
        """Each part also takes one of a larger size, which is all that `aligned_with` needs."""
        total = checked_total(self.total + other.total)
        if self._heavy and other._heavy:
            self._heavy._merge(other._heavy)
        if (loads := other._loads) is not None:
            self._reopen()
            self._loads = self._bucket_loads() + folded_buckets(loads, self.buckets)
            self._sample.merge(other._sample)
        elif (rounded := other._rounded) is None:
            self._add(other._sample.hashes, other._sample.weights)
        elif self.is_exact and not self.total and self.parameters == other.parameters:
            self._rounded = rounded  # which never changes, and is not rounded a second time
        else:
            self._reopen()
            self._add_rounded(*rounded)
        self.total = total

    def _fill_from(self, finer: Self) -> None:
        self._merge(finer)
        self.compact()

    def _state(self) -> State:
        state: State = {"total": self.total}
        if self.is_exact:
            state |= nested("sample", self._sample.state())
        elif self.precise:
            state |= nested("sample", self._sample.state()) | {"loads": self._bucket_loads()}
        else:
            classes, short = self._as_stored()
            state |= nested("sample", short.state()) | classes.state()
        if self._heavy:
            state |= nested("heavy", self._heavy._state())
        return state

    def _restore(self, state: StateReader) -> None:
        self.total = state.integer("total", 0)
        if not self.precise and "classes" in state:
            short = ShortSample.restore(state.part("sample"), self.sample_size, self.buckets)
            self._rounded, weights = (LoadClasses.restore(state, self.buckets, self.total), short), short.weights
        else:
            self._sample.restore(state.part("sample"))
            weights = self._sample.weights
        if Weights(weights).total > self.total:  # only the total is checked for overflow later
            raise state.fault("sample.weights", "exceed the total")
        if not self._sample.complete:
            self._loads = state.array("loads", np.int64, (self.buckets,), 0, self.total)
            if Weights(self._loads).total > self.total:  # or adding buckets together could overflow
                raise state.fault("loads", "exceed the total")
        if self._heavy:
            self._heavy._restore(state.part("heavy"))

    @classmethod
    def _upgrade(
        cls, version: int, parameters: dict[str, Scalar], state: StateReader
    ) -> tuple[dict[str, Scalar], State]:
        return parameters | {"precise": True}, state.fields()
