from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sketchmon.alerts.scans import Probing
from streamsketch import Figure

def bounded(value: float, variance: float) -> Figure: ...

class Scan:
    sensors: tuple[str, ...]
    @property
    def probing(self) -> Probing: ...
    @property
    def key(self) -> bytes: ...
    @property
    def failed(self) -> Figure: ...
    def is_outside(self, lowest: float, highest: float) -> bool: ...

class TallyTable:
    def __len__(self) -> int: ...
    def __contains__(self, key: bytes) -> bool: ...
    def add(
        self,
        keys: NDArray[np.uint64],
        failed: NDArray[np.float64],
        answered: NDArray[np.float64],
        variance: NDArray[np.float64],
    ) -> list[bytes]: ...
    def take_scans(
        self,
        earlier: TallyTable,
        least: float,
        demands: dict[int, tuple[float, float]],
        named: dict[bytes, Probing],
        name: Callable[[bytes], Probing],
    ) -> list[Scan]: ...
    def count_targets(self, out: NDArray[np.float64]) -> None: ...
    def keep(self, kept: NDArray[np.intp]) -> None: ...
    def forget(self, source: bytes) -> None: ...
