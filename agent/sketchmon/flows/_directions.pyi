from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Directions: TypeAlias = Literal["both", "one", "unknown"]

class DirectionVote:
    @property
    def verdict(self) -> _Directions: ...
    def follow_setting(self, setting: Literal["auto", "both", "one"]) -> None: ...
    def add(self, memory: NDArray[np.uint8]) -> None: ...
