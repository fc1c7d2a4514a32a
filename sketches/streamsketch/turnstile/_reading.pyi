import numpy as np
from numpy.typing import NDArray

def mean_bits(bits: NDArray[np.int64], homes: NDArray[np.int64]) -> NDArray[np.float64]: ...
def votes(
    bits: NDArray[np.int64], buckets: NDArray[np.int64], homes: NDArray[np.int64], usual: NDArray[np.float32]
) -> NDArray[np.uint64]: ...
def weights_against(
    bits: NDArray[np.int64], buckets: NDArray[np.int64], homes: NDArray[np.int64], codes: NDArray[np.uint64]
) -> NDArray[np.float64]: ...
