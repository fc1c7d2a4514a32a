"""Finds the packages and compiles every .pyx file in them; the metadata is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

ROOTS = ("agent", "sketches")
HEADERS = [str(path) for root in ROOTS for path in sorted(Path(root).rglob("*.h"))]
# One copy of Cython's memoryview support for all extensions, which halves the time to compile them.
CYTHON_RUNTIME = "streamsketch.core._cython_runtime"
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
}


def extension(name: str, source: Path) -> Extension:
    return Extension(
        name,
        [str(source)],
        include_dirs=list(ROOTS),
        depends=HEADERS,
        extra_compile_args=os.environ.get(
            "SKETCHMON_CFLAGS", "-O3 -g0 -funroll-loops -fno-wrapv -fno-tree-slp-vectorize"
        ).split(),
    )


extensions = [
    extension(".".join(path.relative_to(root).with_suffix("").parts), path)
    for root in ROOTS
    for path in sorted(Path(root).rglob("*.pyx"))
]
extensions.append(extension(CYTHON_RUNTIME, Path("sketches", *CYTHON_RUNTIME.split(".")).with_suffix(".c")))

setup(
    packages=[package for root in ROOTS for package in find_packages(root)],
    ext_modules=cythonize(
        extensions,
        include_path=list(ROOTS),
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=CYTHON_RUNTIME,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
