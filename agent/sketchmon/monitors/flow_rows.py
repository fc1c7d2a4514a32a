"""A window's sample of flows as columns, with what the sensor knew of each flow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import Point
from sketchmon.decode.columns import FLOW_KEY
from sketchmon.errors import SnapshotError
from sketchmon.flows.dimensions import FLOW_WORDS
from sketchmon.flows.services import service_numbers
from sketchmon.flows.site import Direction
from streamsketch import SampledRows


class FlowLabel(NamedTuple):
    """What a flow's own fields do not say. It is stored with the flow, so later changes of settings leave it true."""

    sensor: str = ""
    exporter: str = ""
    interface: str = ""
    direction: Direction = Direction.UNKNOWN
    src_network: str = ""  # the names under `networks`; "" for none
    dst_network: str = ""

    @classmethod
    def parse(cls, text: str) -> "FlowLabel":
        """Reads a label that `text` wrote. Raises SnapshotError."""
        try:
            return msgspec.json.decode(text or "[]", type=cls)
        except msgspec.DecodeError as error:
            raise SnapshotError(f"a label in the flow sample is wrong: {error}") from None

    @property
    def point(self) -> Point:
        """The interface and the exporter at which the flow was seen."""
        return Point(self.interface, self.exporter)

    def text(self) -> str:
        """The label as the sample stores it, which is a JSON array."""
        return msgspec.json.encode(self).decode()


@dataclass(frozen=True)
class FlowRows:
    """The rows of a flow sample. `sample` has their weights, bytes first, and gives the bounds of any sum of them."""

    sample: SampledRows

    def __len__(self) -> int:
        return len(self.sample.keys)

    @cached_property
    def words(self) -> NDArray[np.uint64]:
        """Each flow's key as a row of 64-bit words."""
        return self.sample.keys.words.reshape(-1, FLOW_WORDS)

    @cached_property
    def keys(self) -> NDArray[np.void]:
        """Each flow's key as a FLOW_KEY record."""
        return self.words.view(FLOW_KEY)[:, 0]

    @cached_property
    def labels(self) -> list[FlowLabel]:
        """The distinct labels. `sample.label_numbers` says which each row has."""
        return [FlowLabel.parse(text) for text in self.sample.labels]

    @cached_property
    def services(self) -> NDArray[np.uint64]:
        """Each flow's protocol and server port as one number; see flows/services.py."""
        return service_numbers(self.keys)

    def by_label(self, value_of: Callable[[FlowLabel], object], dtype: type[Any]) -> NDArray[Any]:
        """A function of each row's label, which is called once for each distinct label."""
        values, numbers = np.array([value_of(label) for label in self.labels], dtype), self.sample.label_numbers
        return values.repeat(len(self)) if numbers is None else values.take(numbers)
