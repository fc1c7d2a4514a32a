from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

def table_shape(capacity: int, columns: int) -> tuple[int, int, int]: ...

class CounterTable:
    def __init__(self, capacity: int, filter_cells: int, rows: NDArray[np.uint64], floors: Sequence[int]) -> None: ...
    @property
    def rows(self) -> NDArray[np.uint64]: ...
    @property
    def size(self) -> int: ...
    @property
    def floors(self) -> list[int]: ...
    def add(
        self,
        keys: NDArray[np.uint64],
        hashes: NDArray[np.uint64],
        first: NDArray[np.int64],
        second: NDArray[np.int64],
        totals: Sequence[int],
        updates: int,
    ) -> None: ...
