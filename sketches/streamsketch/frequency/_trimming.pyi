import numpy as np
from numpy.typing import NDArray

from streamsketch.frequency._listing import Listing

def trim_listings(listings: tuple[Listing, ...], hashes: NDArray[np.uint64], capacity: int) -> tuple[Listing, ...]: ...
def list_heaviest(
    keys: NDArray[np.uint64],
    hashes: NDArray[np.uint64] | None,
    first: NDArray[np.int64],
    second: NDArray[np.int64],
    columns: int,
    capacity: int,
) -> tuple[Listing, ...]: ...
