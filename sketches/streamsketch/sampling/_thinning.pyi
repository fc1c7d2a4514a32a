from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsketch.sampling.row_table import RowTable

def chances_to_stay(
    weights: Sequence[NDArray[np.int64]], wanted: int
) -> tuple[NDArray[np.float64], float, list[int]]: ...
def draw_order(
    keys: NDArray[np.uint64], labels: NDArray[np.uint32], label_salts: NDArray[np.uint64], seed: int
) -> tuple[NDArray[np.uint64], int]: ...
def group_order(groups: NDArray[np.uint32]) -> NDArray[np.uint64]: ...
def draw(chances: NDArray[np.float64], order: NDArray[np.uint64], salt: int) -> NDArray[np.intp]: ...
def keep(
    table: RowTable,
    chosen: NDArray[np.uint64],
    chances: NDArray[np.float64],
    coins: NDArray[np.uint64],
    keys: NDArray[np.uint64],
    labels: NDArray[np.uint32],
    weights: Sequence[NDArray[np.int64]],
    variances: NDArray[np.float64] | None,
) -> None: ...
