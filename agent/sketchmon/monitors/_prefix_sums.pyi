from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

def sum_prefixes(
    addresses: NDArray[np.uint64],
    packets: NDArray[np.int64],
    octets: NDArray[np.int64],
    lengths: Iterable[tuple[int, int]],
) -> Iterator[tuple[NDArray[np.uint64], NDArray[np.int64], NDArray[np.int64]]]: ...
