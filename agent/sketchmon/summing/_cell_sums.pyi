import numpy as np
from numpy.typing import NDArray

def add_to_cells(
    sums: NDArray[np.uint64],
    cells: NDArray[np.uint32],
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    byte_bits: int,
) -> None: ...
