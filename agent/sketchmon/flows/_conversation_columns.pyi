from typing import Any

import numpy as np
from numpy.typing import NDArray

def columns_of(memory: NDArray[np.uint8], numbers: NDArray[np.intp], second: int) -> tuple[NDArray[Any], ...]: ...
