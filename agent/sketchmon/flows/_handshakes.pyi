import numpy as np
from numpy.typing import NDArray

class ConnectionTable:
    def __init__(self, memory: NDArray[np.uint8], slots: NDArray[np.uint32], seed: int) -> None: ...
    @property
    def size(self) -> int: ...
    def keep(self, kept: NDArray[np.uint8]) -> None: ...
    def follow(
        self,
        words: NDArray[np.uint64],
        packets: NDArray[np.int64],
        times_ns: NDArray[np.int64],
        start: int,
        end: int,
        level: int,
        sweep_ns: int,
    ) -> int: ...
