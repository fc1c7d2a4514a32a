import numpy as np
from numpy.typing import NDArray

class Terms:
    total: float
    guessed: float
    known_keys: int
    known: float
    known_less: float
    known_more: float
    sampled_keys: int
    sampled: float
    sampled_squares: float
    crowded_squares: float
    def __init__(
        self,
        buckets: NDArray[np.int64],
        tally: NDArray[np.int64],
        median: int,
        limit: float,
        hashes: NDArray[np.uint64],
        weights: NDArray[np.int64],
        fraction_bits: int | None,
    ) -> None: ...
    def add_heavy(
        self, hashes: NDArray[np.uint64], lower: NDArray[np.int64], upper: NDArray[np.int64], unlisted: int
    ) -> int: ...
    def add_sample(self) -> None: ...

def expected_squares(terms: Terms) -> float: ...
