from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.networks import Prefix
from sketchmon.monitors.scan_counts import ScanCounts

class ProbeCounter:
    def __init__(self, seed: int) -> None: ...
    @property
    def memory_bytes(self) -> int: ...
    @property
    def is_full(self) -> bool: ...
    def count(self, memory: NDArray[np.uint8], flooded: Iterable[Prefix], sees_both: bool) -> ScanCounts | None: ...
    def take_log(self) -> ScanCounts | None: ...

def stored_rows(
    keys: NDArray[np.uint64],
    failed: NDArray[np.float64],
    answered: NDArray[np.float64],
    variance: NDArray[np.float64],
    sensor: int,
) -> tuple[NDArray[np.uint64], NDArray[np.int64], NDArray[np.int64]]: ...
