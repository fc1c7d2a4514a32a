import numpy as np
from numpy.typing import NDArray

def heaviest_senders(
    flows: NDArray[np.uint64],
    lower: NDArray[np.int64],
    upper: NDArray[np.float64],
    hosts: NDArray[np.uint64],
    out: NDArray[np.float64],
) -> None: ...
