import numpy as np
from numpy.typing import NDArray

def count_votes(memory: NDArray[np.uint8], most_a_second: float, secret: int) -> tuple[float, float, int]: ...
