import numpy as np
from numpy.typing import NDArray

def gaps_of(
    entries: NDArray[np.uint64], sizes: NDArray[np.int64], limits: NDArray[np.uint64], bits: int
) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]: ...
def entries_of(
    gaps: NDArray[np.uint64],
    short_gaps: NDArray[np.uint64],
    sizes: NDArray[np.int64],
    limits: NDArray[np.uint64],
    bits: int,
) -> NDArray[np.uint64] | None: ...
