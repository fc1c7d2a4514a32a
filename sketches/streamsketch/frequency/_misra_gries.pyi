from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Columns: TypeAlias = list[NDArray[np.int64]]

def table_shape(capacity: int, columns: int) -> tuple[int, int, int]: ...

class CounterTable:
    def __init__(self, capacity: int, width: int, floors: Sequence[int]) -> None: ...
    def load(self, keys: NDArray[np.uint64], hashes: NDArray[np.uint64], lower: _Columns, upper: _Columns) -> None: ...
    def entries(self) -> tuple[NDArray[np.uint64], _Columns, _Columns, list[int]]: ...
    def add(
        self,
        keys: NDArray[np.uint64],
        hashes: NDArray[np.uint64],
        first: NDArray[np.int64],
        second: NDArray[np.int64],
        totals: Sequence[int],
        updates: int,
    ) -> None: ...
