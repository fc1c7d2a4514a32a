import numpy as np
from numpy.typing import NDArray

PORT_CELLS: int

def hash_keys(
    words: NDArray[np.uint64],
    seed: int,
    hashes: NDArray[np.uint64],
    port_cells: NDArray[np.uint32],
    members: NDArray[np.uint8],
) -> tuple[int, int, int]: ...
