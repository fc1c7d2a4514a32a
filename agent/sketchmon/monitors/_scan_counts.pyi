import numpy as np
from numpy.typing import NDArray

CELL_BYTES: int

class ProbeTable:
    def __init__(self, seed: int, memory_ns: int, most_counts: int) -> None: ...
    def count(
        self, memory: NDArray[np.uint8], flooded: NDArray[np.uint64] | None, sees_both: bool
    ) -> tuple[NDArray[np.uint64], NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]] | None: ...

def stored_rows(
    keys: NDArray[np.uint64], failed: NDArray[np.int64], answered: NDArray[np.int64], sensor: int
) -> tuple[NDArray[np.uint64], NDArray[np.int64], NDArray[np.int64]]: ...
