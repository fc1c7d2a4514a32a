from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Column: TypeAlias = NDArray[np.int64]
_Ranked: TypeAlias = tuple[NDArray[np.uint64], list[int], list[int], list[int], int]

def estimates_between(lower: _Column, upper: _Column) -> _Column: ...

class Listing:
    def __init__(
        self, words: NDArray[np.uint64], values: _Column, lower: _Column, upper: _Column, unlisted: int
    ) -> None: ...
    def heaviest(self, count: int) -> _Ranked: ...
    def largest_changes(self, old: Listing, old_rows: _Column, count: int) -> _Ranked: ...
