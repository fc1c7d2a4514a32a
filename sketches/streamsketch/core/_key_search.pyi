import numpy as np
from numpy.typing import NDArray

def first_row_of(words: NDArray[np.uint64], key: NDArray[np.uint64]) -> int | None: ...
