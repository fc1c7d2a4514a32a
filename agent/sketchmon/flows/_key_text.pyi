from collections.abc import Iterable
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.text import KeyPart
from streamsketch.core.figure import Key, KeyFigure

class Form(IntEnum):
    ADDRESS = 0
    ENDPOINT = 1
    PROTOCOL = 2
    TCP_FLAGS = 3
    BYTE = 4
    SHORT = 5

def address_text(address: bytes) -> str: ...

class KeyWriter:
    def __init__(
        self, parts: tuple[KeyPart, ...], protocols: tuple[bytes, ...], tcp_flags: tuple[bytes, ...]
    ) -> None: ...
    def text(self, key: Key) -> str: ...
    def texts(self, words: NDArray[np.uint64]) -> list[str]: ...
    def named(self, figures: Iterable[KeyFigure]) -> list[KeyFigure]: ...
