import numpy as np
from numpy.typing import NDArray

def quotas_within(
    least: NDArray[np.float64], most: NDArray[np.float64], shares: NDArray[np.float64], highest: float, budget: float
) -> NDArray[np.float64]: ...
