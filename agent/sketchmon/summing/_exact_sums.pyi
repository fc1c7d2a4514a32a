import numpy as np
from numpy.typing import NDArray

NO_GROUP: int

class FlowTable:
    keys: NDArray[np.uint64]
    weights: NDArray[np.int64]
    size: int
    def __init__(self, room: int) -> None: ...
    @staticmethod
    def memory_bytes(room: int) -> int: ...
    def add(
        self, keys: NDArray[np.uint64], packets: NDArray[np.int64], octets: NDArray[np.int64], start: int
    ) -> int: ...
    def append(self, keys: NDArray[np.uint64], packets: NDArray[np.int64], octets: NDArray[np.int64]) -> None: ...
    def clear(self) -> None: ...

def group_rows(
    keys: NDArray[np.uint64],
    members: NDArray[np.uint8] | None,
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    places: NDArray[np.uint32],
    sums: NDArray[np.int64],
) -> int: ...
