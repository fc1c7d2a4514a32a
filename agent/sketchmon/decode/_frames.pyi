import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.frames import FrameBlock
from sketchmon.decode.columns import PacketColumns

FRAGMENT_CACHE_WORDS: int

class ColumnWriter:
    def __init__(
        self, columns: PacketColumns, tunnels: int, unknown_links: NDArray[np.int64], fragment_cache: NDArray[np.uint64]
    ) -> None: ...
    def take_fragments(self, rows: int) -> NDArray[np.uint64] | None: ...
    def write(self, block: FrameBlock, first: int, into: int) -> int: ...
