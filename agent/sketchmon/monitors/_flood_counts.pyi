import numpy as np
from numpy.typing import NDArray

def sum_and_variance(
    weights: NDArray[np.float64], sampling_rates: NDArray[np.float64], packets: NDArray[np.float64]
) -> tuple[float, float]: ...

class HeaderSums:
    def __init__(
        self,
        words: NDArray[np.uint64],
        packets: NDArray[np.float64],
        octets: NDArray[np.float64],
        fragments: NDArray[np.uint8],
    ) -> None: ...
    def by_headers(self) -> list[tuple[int, float, float]]: ...
    def by_port(
        self, headers: int, of_source: bool, least_share: float, least_lone_share: float
    ) -> list[tuple[int, float]]: ...
