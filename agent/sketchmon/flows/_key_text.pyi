from collections.abc import Iterable
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.text import KeyPart
from streamsketch.core.figure import Key, KeyFigure

_Column: TypeAlias = NDArray[Any] | list[int] | list[float]

class Form(IntEnum):
    ADDRESS = 0
    ENDPOINT = 1
    PROTOCOL = 2
    TCP_FLAGS = 3
    BYTE = 4
    SHORT = 5

def address_text(address: bytes) -> str: ...
def key_figures(keys: list[str] | list[Key], values: _Column, lowers: _Column, uppers: _Column) -> list[KeyFigure]: ...
def json_rows(keys: list[str], values: _Column, lowers: _Column, uppers: _Column) -> list[dict[str, Any]]: ...
def figures_json(figures: Iterable[KeyFigure]) -> list[dict[str, Any]]: ...

class KeyWriter:
    def __init__(
        self, parts: tuple[KeyPart, ...], protocols: tuple[bytes, ...], tcp_flags: tuple[bytes, ...]
    ) -> None: ...
    def text(self, key: Key) -> str: ...
    def texts(self, words: NDArray[np.uint64]) -> list[str]: ...
    def named(self, figures: Iterable[KeyFigure]) -> list[KeyFigure]: ...
