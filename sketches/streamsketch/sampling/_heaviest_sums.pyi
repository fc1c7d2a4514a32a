from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsketch.sampling.row_table import ListedSums

def heaviest_sums(
    keys: NDArray[np.uint64],
    marks: NDArray[np.uint8] | None,
    weights: NDArray[np.int64],
    variances: NDArray[np.float64],
    totals: Sequence[int],
    thresholds: Sequence[float],
    deviations: float,
    most: int,
) -> list[ListedSums]: ...
