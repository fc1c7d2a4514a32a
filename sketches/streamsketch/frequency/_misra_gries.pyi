from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsketch.frequency._listing import Listing

def table_shape(capacity: int, columns: int) -> tuple[int, int, int]: ...

class CounterTable:
    def __init__(self, capacity: int, width: int, floors: Sequence[int]) -> None: ...
    def load(self, listings: tuple[Listing, ...], hashes: NDArray[np.uint64]) -> None: ...
    def listings(self) -> tuple[Listing, ...]: ...
    def add(
        self,
        keys: NDArray[np.uint64],
        hashes: NDArray[np.uint64],
        first: NDArray[np.int64],
        second: NDArray[np.int64],
        totals: Sequence[int],
        updates: int,
    ) -> None: ...
