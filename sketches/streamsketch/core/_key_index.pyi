import numpy as np
from numpy.typing import NDArray

def number_keys(
    slots: NDArray[np.uint32],
    stored: NDArray[np.uint64],
    size: int,
    keys: NDArray[np.uint64],
    hashes: NDArray[np.uint64],
    numbers: NDArray[np.int64],
    insert: bool,
) -> int: ...
def find_rows(stored: NDArray[np.uint64], keys: NDArray[np.uint64]) -> NDArray[np.int64]: ...
