"""How far a volume may be from the truth when only one packet in N was seen."""

import math
from typing import Annotated, Literal, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchmon.flows._records import sampling_sums, seen_packets
from sketchmon.flows.updates import FlowUpdates
from streamsketch import Figure, KeyFigure
from streamsketch.core.intervals import DEVIATIONS, SELECTED_DEVIATIONS

F = TypeVar("F", Figure, KeyFigure)
_Weight = Literal["packets", "bytes"]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e60)]
_FULL_FRAME = 1518  # bytes; any key may have packets of this size that the sample missed


class Sampling(msgspec.Struct, frozen=True):
    """What the bounds need to know of the sampled part of some traffic. It adds up as the traffic does.

    Each packet is taken to be sampled independently of the others. Taking every Nth packet comes to the same, unless
    the traffic repeats with that period.
    """

    rate: Annotated[int, msgspec.Meta(ge=1, le=2**32)] = 1  # the highest
    largest_packet: _Amount = _FULL_FRAME
    packet_variance: _Amount = 0.0  # of the total
    byte_variance: _Amount = 0.0

    @classmethod
    def of(cls, updates: FlowUpdates, capture_rate: int = 1) -> Self | None:
        """Describes the sampling of a batch, or returns None if nothing in it was sampled.

        `capture_rate` is the rate of our own capture. A flow record states its own.
        """
        if updates.records is None and capture_rate == 1:
            return None
        sampling = cls(*sampling_sums(_rates(updates, capture_rate), updates.packets, updates.bytes, _FULL_FRAME))
        return None if sampling.rate == 1 else sampling

    @classmethod
    def at_rate(cls, rate: float, packets: int, octets: int) -> Self:
        """Describes totals of which only the sampling rate is known, by supposing that all packets were full frames."""
        whole = min(math.ceil(rate), 2**32)
        return cls(whole, _FULL_FRAME, (whole - 1.0) * packets, (whole - 1.0) * abs(octets) * _FULL_FRAME)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            max(self.rate, other.rate),
            max(self.largest_packet, other.largest_packet),
            self.packet_variance + other.packet_variance,
            self.byte_variance + other.byte_variance,
        )

    def widened(self, figure: F, weight: _Weight, *, is_listed: bool = True) -> F:
        """The figure, with bounds that also allow for sampling.

        A key may be listed as heavy because it was lucky in the draw, so its lower bound gets more room.
        """
        below, _ = self.margins(figure.lower, weight, SELECTED_DEVIATIONS if is_listed else DEVIATIONS)
        _, above = self.margins(figure.upper, weight, DEVIATIONS)
        return figure._replace(lower=math.floor(figure.lower - below), upper=math.ceil(figure.upper + above))

    def margins(self, volume: float, weight: _Weight, deviations: float) -> tuple[float, float]:
        """How far below and above a scaled volume the true one may be.

        Nothing says through which exporter a key was seen, or how large its packets were. So it is taken to be made
        of the coarsest samples that there are, as far as the variance of the total leaves room for those. The square
        root of a count of samples has a deviation of one half, even when the count is small.
        """
        if self.rate == 1:
            return 0, 0
        step = (self.rate - 1) * (self.largest_packet if weight == "bytes" else 1)
        variance = self.byte_variance if weight == "bytes" else self.packet_variance
        samples = min(abs(volume), variance / step) / step
        fewest = max(math.sqrt(samples) - deviations / 2, 0) ** 2
        most = (math.sqrt(samples + 1) + deviations / 2) ** 2
        unseen = abs(volume) * (1 - 1 / self.rate)  # the sampled packets themselves are certain
        return min(step * (samples - fewest), unseen), step * (most - samples)


def inferred_packets(updates: FlowUpdates, capture_rate: int) -> int:
    """How many of a batch's packets were not seen, but scaled up. `capture_rate` is the rate of our own capture."""
    return updates.packet_weights.total - seen_packets(_rates(updates, capture_rate), updates.packets)


def _rates(updates: FlowUpdates, capture_rate: int) -> NDArray[np.uint32]:
    if updates.records is not None:
        return updates.records["sampling_rate"]
    # Frames are scaled by the rate of the capture. Flows that a program feeds are not.
    rate = capture_rate if updates.packet_weights.total == capture_rate * len(updates) else 1
    return np.broadcast_to(np.uint32(rate), len(updates))
