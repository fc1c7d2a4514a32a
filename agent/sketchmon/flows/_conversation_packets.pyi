import numpy as np
from numpy.typing import NDArray

def split_packets(
    words: NDArray[np.uint64],
    kinds: NDArray[np.uint8],
    states: NDArray[np.uint8],
    seen: NDArray[np.float64],
    sizes: NDArray[np.float64],
    first_sizes: NDArray[np.float32],
    packets: NDArray[np.float64],
    out_words: NDArray[np.uint64],
    out_weights: NDArray[np.float64],
    out_fragments: NDArray[np.uint8],
) -> int: ...
