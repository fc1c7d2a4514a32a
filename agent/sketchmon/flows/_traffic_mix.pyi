from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

EXACT_SIZES: int
SIZE_STEPS: int
SIZE_BINS: int

def tally(
    words: NDArray[np.uint64],
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    sizes: NDArray[np.int64],
    protocols: NDArray[np.int64],
    flags: NDArray[np.int64],
) -> None: ...
def percentile_bins(bins: NDArray[np.int64], counts: NDArray[np.int64], percents: list[int]) -> list[int]: ...
def protocol_volumes(
    keys: NDArray[np.int64], weights: NDArray[np.int64], name_of: Callable[[int], str]
) -> dict[str, dict[str, int]]: ...
