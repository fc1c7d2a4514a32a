from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsketch.sampling.row_table import RowTable

MAX_COLUMNS: int

def index_rows(table: RowTable) -> None: ...
def mark_rows(table: RowTable) -> None: ...
def insert(
    table: RowTable,
    keys: NDArray[np.uint64],
    labels: NDArray[np.uint32],
    weights: Sequence[NDArray[np.int64]],
    variances: Sequence[NDArray[np.float64]],
) -> None: ...
def admit(
    table: RowTable,
    keys: NDArray[np.uint64],
    labels: NDArray[np.uint32],
    weights: Sequence[NDArray[np.int64]],
    scales: NDArray[np.float64],
    label_salts: NDArray[np.uint64],
    position: int,
    start: int,
) -> int: ...
