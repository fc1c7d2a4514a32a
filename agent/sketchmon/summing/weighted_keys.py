from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch import KeyBatch, Weights


class WeightedKeys(NamedTuple):
    """Keys with their weights, ready for sketches. A key may have several rows, and a row no weight."""

    keys: KeyBatch
    packets: Weights
    bytes: Weights

    def part(self, rows: slice | NDArray[np.intp]) -> Self:
        weights = (Weights(column.values[rows]) for column in (self.packets, self.bytes))
        return type(self)(self.keys[rows], *weights)

    @property
    def has_deletions(self) -> bool:
        return self.packets.any_negative or self.bytes.any_negative
