import numpy as np
from numpy.typing import NDArray

MAX_PEERS: int
COUNT_STEPS: int

def joined_counts(
    counts: NDArray[np.float64],
    counted_at: NDArray[np.float64],
    sizes: NDArray[np.int64],
    limits: NDArray[np.uint64],
    bits: int,
    whole_limit: int,
) -> NDArray[np.float64]: ...
def reported_counts(
    counts: NDArray[np.float64],
    entries: NDArray[np.uint64],
    sizes: NDArray[np.int64],
    limits: NDArray[np.uint64],
    bits: int,
    uniform_below: int,
) -> NDArray[np.int64]: ...
