import numpy as np
from numpy.typing import NDArray

def first_equal_rows(hashes: NDArray[np.uint64]) -> NDArray[np.uint32]: ...
def keys_of(
    words: NDArray[np.uint64], firsts: NDArray[np.uint32], numbers: NDArray[np.uint32]
) -> NDArray[np.uint64]: ...
def mark_largest(marks: NDArray[np.uint8], scores: NDArray[np.int64], count: int) -> None: ...

class PeerTally:
    def __init__(
        self,
        owners: NDArray[np.uint32],
        hashes: NDArray[np.uint64],
        rows: NDArray[np.uint32] | None,
        key_count: int,
        limit: int,
        wide_enough: int,
    ) -> None: ...
    @property
    def seen_keys(self) -> int: ...
    @property
    def seen_peers(self) -> int: ...
    def choose(
        self, widest: int, most: int
    ) -> tuple[NDArray[np.uint32], NDArray[np.int64], NDArray[np.uint64], int, int]: ...
