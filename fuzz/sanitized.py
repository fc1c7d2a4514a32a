"""Runs Python on the packages that `make sanitized` built: python -m fuzz.sanitized ARGUMENT..."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import atheris

BUILD = Path(__file__).resolve().parent.parent / "build"
PACKAGES = BUILD / "sanitized"


def run_python(*arguments, preload=(), guards_bytes=True):
    # Python keeps memory until it exits, so leaks are left to the soak.
    options = "detect_leaks=0:allocator_may_return_null=1:quarantine_size_mb=64:malloc_context_size=0"
    environment = os.environ | {
        "LD_PRELOAD": ":".join(map(str, [Path(atheris.path(), "asan_with_fuzzer.so"), *preload])),
        "PYTHONPATH": str(PACKAGES),
        # In Python's own pool, a read past a small `bytes` goes unseen.
        "PYTHONMALLOC": "malloc" if guards_bytes else "pymalloc",
        "ASAN_OPTIONS": options,
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    if symbolizer := shutil.which("llvm-symbolizer") or max(Path("/usr/bin").glob("llvm-symbolizer-*"), default=None):
        environment["ASAN_SYMBOLIZER_PATH"] = str(symbolizer)
    return subprocess.run([sys.executable, *map(str, arguments)], env=environment).returncode


if __name__ == "__main__":
    sys.exit(run_python(*sys.argv[1:]))
