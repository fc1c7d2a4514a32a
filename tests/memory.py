"""A cap on memory, for trying limits."""

import resource
from contextlib import contextmanager
from pathlib import Path

MIB = 1 << 20


@contextmanager
def little_memory(spare=256 * MIB):
    """Taking more address space than this raises MemoryError."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + spare, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
