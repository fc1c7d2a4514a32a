import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import plain_update
from streamsketch.core.figure import Figure
from streamsketch.core.hash_sample import MAX_SAMPLE_SIZE, HashSample
from streamsketch.core.intervals import DEVIATIONS, deviations_for
from streamsketch.core.keys import KeyBatch, KeysLike
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import WeightsLike
from streamsketch.distinct._likelihood import likeliest_load
from streamsketch.distinct._registers import join_registers, raise_registers

_DEVIATION = 0.761  # of the relative error, times the square root of the number of registers
_BIAS = 0.48  # of the likeliest count, relative to it, times the number of registers


class HyperLogLog(Sketch):
    """Flajolet, Fusy, Gandouet and Meunier's count of distinct keys, in 2^precision one-byte registers.

    Model: insertions. Exact up to `exact_keys` keys; beyond, the bounds hold with 99% confidence. Merging loses
    nothing. Departures: it keeps the hashes themselves while there are few. And as in Ertl's "UltraLogLog", the two
    spare bits of a register say whether the two ranks below its highest were seen, and the estimate is the count of
    maximum likelihood. That lowers the relative deviation from 1.04 to 0.76 / sqrt(2^precision), merged or not.
    """

    PARAMETERS = ("precision", "exact_keys", "seed")
    _CONVERTIBLE = ("precision", "exact_keys")

    def __init__(self, precision: int = 14, *, exact_keys: int = 1024, seed: int = 0) -> None:
        self.precision = whole("precision", precision, 6, 56)
        self.exact_keys = whole("exact_keys", exact_keys, 1, MAX_SAMPLE_SIZE)
        self.seed = hash_seed(seed)
        self._check_memory()
        self._seen: HashSample | NDArray[np.uint8] = HashSample(self.exact_keys, (1, 2))
        self._estimate: Figure | None = None  # until the keys change

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is relative to the count."""
        return cls(cls.precision_for(epsilon, deviations_for(delta)), seed=seed)

    @staticmethod
    def precision_for(epsilon: float, deviations: float = DEVIATIONS) -> int:
        """The precision at which so many standard `deviations` are within the relative error `epsilon`."""
        return max(math.ceil(2 * math.log2(_DEVIATION * deviations / fraction("epsilon", epsilon))), 6)

    @property
    def memory_bytes(self) -> int:
        return max(1 << self.precision, HashSample.memory_bytes(self.exact_keys))

    def update(self, keys: KeysLike, weights: WeightsLike = None) -> None:
        keys, weights = plain_update(keys, weights)
        batch = KeyBatch.of(keys)
        self._add(batch.hashes(self.seed)[self._present(weights, len(batch))])

    def estimate(self) -> Figure:
        """The number of distinct keys, with its bounds."""
        if self._estimate is None:
            seen = self._seen
            self._estimate = Figure.exact(len(seen)) if isinstance(seen, HashSample) else self._figure_of(seen)
        return self._estimate

    def _figure_of(self, registers: NDArray[np.uint8]) -> Figure:
        size, least = len(registers), self.exact_keys + 1
        likeliest = likeliest_load(registers) * size / (1 + _BIAS / size)
        value = max(min(likeliest, 2.0**64), least)  # there are no more hashes than that
        error = DEVIATIONS * _DEVIATION / math.sqrt(size)
        return Figure(round(value), max(math.floor(value / (1 + error)), least), math.ceil(value / (1 - error)))

    def _add(self, hashes: NDArray[np.uint64]) -> None:
        self._estimate = None
        seen = self._seen
        taken = seen.fill(hashes) if isinstance(seen, HashSample) and not seen.overfills(hashes) else 0
        if taken < len(hashes):
            raise_registers(self._registers(), hashes[taken:])

    def _registers(self) -> NDArray[np.uint8]:
        """For changing them."""
        self._estimate = None
        if isinstance(self._seen, HashSample):
            sample, self._seen = self._seen, np.zeros(1 << self.precision, np.uint8)
            if len(sample):
                raise_registers(self._seen, sample.hashes)
        return self._seen

    def _merge(self, other: Self) -> None:
        if isinstance(other._seen, HashSample):
            self._add(other._seen.hashes)
        else:
            join_registers(self._registers(), other._seen)

    def _fill_from(self, finer: Self) -> None:
        if isinstance(finer._seen, HashSample):
            self._add(finer._seen.hashes)
            return
        registers = finer._seen.copy()
        for precision in range(finer.precision, self.precision, -1):
            registers = _halved(registers, precision)
        self._seen = registers

    def _state(self) -> State:
        return self._seen.state() if isinstance(self._seen, HashSample) else {"registers": self._seen}

    def _restore(self, state: StateReader) -> None:
        if "registers" in state:
            # A bit for a rank below 1 is harmless: the estimate does not read it.
            self._seen = state.array("registers", np.uint8, (1 << self.precision,), most=4 * (65 - self.precision) + 3)
        elif isinstance(self._seen, HashSample):
            self._seen.restore(state)
            if not self._seen.complete:
                raise state.fault("limit", "leaves out some hashes")


def _halved(registers: NDArray[np.uint8], precision: int) -> NDArray[np.uint8]:
    """The registers that the same keys would have given at `precision - 1`.

    The top bit of a register's number becomes the last bit of what is ranked. That changes only the rank of a hash
    whose ranked bits were all zero: if this bit is zero too, as in the lower half, the rank grows by one.
    """
    lower, upper = np.split(registers, 2)
    top_rank = 65 - precision
    # Of the two ranks below the new highest, the nearer was not seen, and the other is the old nearer one.
    raised = (top_rank + 1) << 2 | (lower & 2) >> 1
    halved = np.where(lower >> 2 == top_rank, raised, lower).astype(np.uint8)
    join_registers(halved, upper)
    return halved
