import numpy as np
from numpy.typing import NDArray

NO_GROUP: int

def find_leaders(keys: NDArray[np.uint64]) -> NDArray[np.uint32]: ...
def number_groups(
    leaders: NDArray[np.uint32], members: NDArray[np.uint8] | None
) -> tuple[NDArray[np.uint32], NDArray[np.uint32], NDArray[np.bool_]]: ...
def sum_groups(
    keys: NDArray[np.uint64],
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    numbers: NDArray[np.uint32],
    firsts: NDArray[np.uint32],
) -> tuple[NDArray[np.uint64], NDArray[np.int64], NDArray[np.int64]]: ...
