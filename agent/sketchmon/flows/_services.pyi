import numpy as np
from numpy.typing import NDArray

def choose_services(words: NDArray[np.uint64], ranks: NDArray[np.uint8], services: NDArray[np.uint64]) -> None: ...
