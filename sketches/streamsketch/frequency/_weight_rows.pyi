import numpy as np
from numpy.typing import NDArray

def added_rows(
    keys: NDArray[np.int64], rows: NDArray[np.int64], new_keys: NDArray[np.int64], new_rows: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]: ...
def column_totals(rows: NDArray[np.int64]) -> list[int]: ...
