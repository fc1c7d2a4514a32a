import numpy as np
from numpy.typing import NDArray

def join_entries(
    first: NDArray[np.uint64],
    first_runs: NDArray[np.int64],
    second: NDArray[np.uint64],
    second_runs: NDArray[np.int64],
    limits: NDArray[np.uint64],
    bits: int,
) -> tuple[NDArray[np.uint64], NDArray[np.int64]]: ...
def renumbered_entries(
    entries: NDArray[np.uint64], order: NDArray[np.intp], limits: NDArray[np.uint64]
) -> tuple[NDArray[np.uint64], NDArray[np.int64]]: ...
def joined_keys(
    first: NDArray[np.uint64], second: NDArray[np.uint64]
) -> tuple[NDArray[np.uint64], NDArray[np.intp]]: ...
