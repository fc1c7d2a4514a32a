from collections.abc import Iterable
from typing import Any, TypeAlias

from numpy.typing import NDArray

from streamsketch.core.figure import Key, KeyFigure

_Column: TypeAlias = NDArray[Any] | list[int] | list[float]

def key_figures(keys: list[str] | list[Key], values: _Column, lowers: _Column, uppers: _Column) -> list[KeyFigure]: ...
def json_rows(keys: list[str], values: _Column, lowers: _Column, uppers: _Column) -> list[dict[str, Any]]: ...
def figures_json(figures: Iterable[KeyFigure]) -> list[dict[str, Any]]: ...
