"""Tells glibc's allocator when memory is worth keeping. With another C library, these do nothing."""

import ctypes
import sys
from collections.abc import Callable

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def keep_freed_memory(largest_bytes: int = 3 << 20) -> None:
    """Makes the allocator keep freed arrays of up to this size for the next batch.

    Otherwise each batch's arrays go back to the kernel, and faulting them in again takes a sixth of the time.
    """
    if mallopt := _function("mallopt"):
        mallopt(_TRIM_THRESHOLD, 32 << 20)
        mallopt(_MMAP_THRESHOLD, largest_bytes)


def share_one_heap() -> None:
    """Makes all threads share one heap. Call it before any starts, in a process that only listens for flow exports.

    Otherwise each thread would keep what it has freed to itself.
    """
    if mallopt := _function("mallopt"):
        mallopt(_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Gives freed memory back to the kernel, such as that which closing a busy window has left behind."""
    if malloc_trim := _function("malloc_trim"):
        malloc_trim(ctypes.c_size_t(0))


def _function(name: str) -> Callable[..., int] | None:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None
