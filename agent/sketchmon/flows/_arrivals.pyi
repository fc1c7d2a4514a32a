from typing import Any

import numpy as np
from numpy.typing import NDArray

class Arrivals:
    @property
    def size(self) -> int: ...
    @property
    def needed_delay(self) -> float: ...
    @property
    def rows(self) -> NDArray[Any]: ...
    def __init__(self, capacity: int, old_before: float, longest: float) -> None: ...
    def clear(self) -> None: ...
    def hold(
        self,
        times_ns: NDArray[np.int64],
        records: NDArray[np.uint8],
        packets: NDArray[np.int64],
        octets: NDArray[np.int64],
        directions: NDArray[np.uint8],
        begin: int,
        end: int,
        second_ns: int,
    ) -> int: ...
    def choose(self, count: int, packet_rate: float, byte_rate: float) -> NDArray[np.int64]: ...
    def spread(self, delay: float) -> tuple[float, NDArray[np.float64]]: ...
