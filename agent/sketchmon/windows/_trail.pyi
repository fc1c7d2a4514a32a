import numpy as np
from numpy.typing import NDArray

def take_notes(
    keys: NDArray[np.uint64],
    times_ns: NDArray[np.int64],
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    earlier: int,
) -> tuple[list[tuple[int, int, bytes]], bytes]: ...
