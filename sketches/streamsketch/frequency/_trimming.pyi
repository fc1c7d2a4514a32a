from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Columns: TypeAlias = list[NDArray[np.int64]]

def keep_heaviest(
    keys: NDArray[np.uint64],
    hashes: NDArray[np.uint64] | None,
    lower: _Columns,
    upper: _Columns,
    floors: list[int],
    capacity: int,
) -> tuple[NDArray[np.uint64], _Columns, _Columns, list[int]]: ...
