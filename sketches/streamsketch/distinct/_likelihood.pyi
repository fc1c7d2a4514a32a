import numpy as np
from numpy.typing import NDArray

def likeliest_load(registers: NDArray[np.uint8]) -> float: ...
