"""Works out whether a sensor sees both directions of its traffic."""

import os
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sketchmon.config.window import SECOND_NS
from sketchmon.flows._votes import count_votes

Directions = Literal["both", "one", "unknown"]

LEAST_BOTH = 0.8  # of the telling conversations; with fewer, routing is asymmetric, and silence proves nothing
_LEAST_VOTES = 5
_VOTES_A_SECOND = 50  # so that the first seconds of a flood cannot outvote the time before it
_HALF_LIFE_NS = 120 * SECOND_NS


class DirectionVote:
    """Lets recent conversations vote on whether the sensor sees both directions.

    A reply of any kind is a vote for "both". A TCP connection that carries on without any reply is a vote for "one".
    An ICMP error between the same two hosts counts as a reply. In a sample of the packets hardly any reply is seen, so
    such conversations have no vote.
    """

    def __init__(self) -> None:
        self._both = self._one = 0.0
        self._last_ns: int | None = None
        self._secret = int.from_bytes(os.urandom(8))

    @property
    def verdict(self) -> Directions:
        """What the votes say: "both", "one", or "unknown" while they are too few."""
        if self._both + self._one < _LEAST_VOTES:
            return "unknown"
        return "both" if self._both >= LEAST_BOTH * (self._both + self._one) else "one"

    def add(self, judged: NDArray[Any]) -> None:
        """Counts the votes of CONVERSATION rows that have had their time to be answered, in the order they began."""
        new_both, new_one, now_ns = count_votes(judged.view(np.uint8), _VOTES_A_SECOND, self._secret)
        if new_both + new_one:  # a silence takes nothing from what is known
            elapsed_ns = max(now_ns - (self._last_ns or now_ns), 0)
            kept = 0.5 ** min(elapsed_ns / _HALF_LIFE_NS, 0.25)
            self._both = kept * self._both + new_both
            self._one = kept * self._one + new_one
            self._last_ns = now_ns
