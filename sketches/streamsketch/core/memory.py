import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_PAGES_FROM, _LINE = 128 << 10, 64


def table(shape: tuple[int, ...], dtype: DTypeLike, *, dense: bool = False) -> NDArray[Any]:
    """Zeros, aligned to a cache line. A `dense` table is one that will soon be used all over.

    A large one gets pages of its own, which cost nothing until they are used and go back to the system with it. In
    the heap, tables that come and go with each window would leave more and more of it resident.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _PAGES_FROM:
        memory = np.zeros(size + _LINE, np.uint8)
        start = -memory.__array_interface__["data"][0] % _LINE
        return memory[start : start + size].view(dtype).reshape(shape)
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except (OSError, OverflowError):
        raise MemoryError(f"no room for a table of {size:,} bytes") from None
    if dense:
        with suppress(AttributeError, OSError):  # only Linux has it
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)
