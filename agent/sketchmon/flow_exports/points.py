"""The table of the observation points that flow exports have named."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import Point
from sketchmon.flow_exports.columns import PLACE
from sketchmon.flows.text import address_text


class ExporterPoints(Sequence[Point]):
    """Makes a Point only when it is asked for, since a thousand routers have tens of thousands of interfaces."""

    def __init__(self) -> None:
        self._places = np.empty(0, PLACE)

    def extend(self, places: NDArray[np.void]) -> None:
        """Appends a copy of some PLACE rows."""
        if len(places):
            raw = f"V{PLACE.itemsize}"  # NumPy copies records field by field, but plain bytes at once
            self._places = np.concatenate([self._places.view(raw), places.view(raw)]).view(PLACE)

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Point: ...
    @overload
    def __getitem__(self, index: slice) -> list[Point]: ...
    def __getitem__(self, index: int | slice) -> Point | list[Point]:
        if isinstance(index, slice):
            return [_point(*place) for place in self._places[index].tolist()]
        return _point(*self._places.item(index))

    def __iter__(self) -> Iterator[Point]:
        return iter(self[:])


def _point(address: bytes, interface: int) -> Point:
    return Point(str(interface or ""), address_text(address))
