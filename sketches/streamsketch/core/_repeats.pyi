import numpy as np
from numpy.typing import NDArray

def all_differ(hashes: NDArray[np.uint64], mask: int) -> bool: ...
