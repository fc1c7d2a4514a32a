import numpy as np
from numpy.typing import NDArray

def one_row_each(
    numbers: NDArray[np.uint32], count: int, packets: NDArray[np.int64], rows: NDArray[np.uint32]
) -> NDArray[np.uint32]: ...
