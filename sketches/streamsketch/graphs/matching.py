"""Matchings in one pass (Chakrabarti, "Data Stream Algorithms", unit 15)."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure
from streamsketch.core.parameters import real
from streamsketch.core.weights import Weights
from streamsketch.graphs._matching import offer
from streamsketch.graphs.edges import Edges, EdgeSketch


class _Matching(EdgeSketch):
    factor: float  # the best matching is at most this many times better
    _CAN_MERGE = False

    def __init__(self, vertices: int) -> None:
        super().__init__(vertices)
        self._check_memory()
        self._mates = np.zeros(self.vertices, np.int32)
        self._held = np.zeros(self.vertices, np.int64)

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """Refused: no size makes the factor smaller."""
        raise SketchError(f"{cls.__name__}'s factor does not depend on its size")

    @property
    def memory_bytes(self) -> int:
        return 12 * self.vertices

    def edges(self) -> Edges:
        """The matching: no two of these edges share a vertex."""
        matched = np.flatnonzero(self._held)
        lesser = matched[matched < self._mates[matched]]
        return np.column_stack([lesser, self._mates[lesser]])

    def weights(self) -> NDArray[np.int64]:
        """In the order of `edges`."""
        return self._held[self.edges()[:, 0]]

    def estimate(self) -> Figure:
        """The weight of the best matching. This one achieves `value`, the lower bound."""
        weight = Weights(self.weights()).total
        return Figure(weight, weight, weight * self.factor)

    def _merge(self, other: Self) -> None:
        raise SketchError(f"{type(self).__name__} cannot merge and keep its factor; update one with the other's edges")

    def _state(self) -> State:
        return {"edges": self.edges(), "weights": self.weights()}

    def _restore(self, state: StateReader) -> None:
        edges = self._stored_edges(state, "edges", self.vertices // 2)
        if len(np.unique(edges)) < edges.size:
            raise state.fault("edges", "are not a matching")
        self._take(edges, state.array("weights", np.int64, (len(edges),), 1))


class GreedyMatching(_Matching):
    """A maximal matching, which has at least half as many edges as the largest.

    Model: insertions only; edges may repeat, and each counts as 1 whatever its weight. It cannot merge.
    """

    PARAMETERS = ("vertices",)
    factor = 2

    def __init__(self, vertices: int = 1024) -> None:
        super().__init__(vertices)

    def _take(self, edges: Edges, weights: NDArray[np.int64]) -> None:
        offer(self._mates, self._held, edges, np.ones_like(weights), 0)


class WeightedMatching(_Matching):
    """The eviction algorithm of Feigenbaum et al. and McGregor: a matching within `factor` of the heaviest.

    Model: insertions only. An edge evicts those it touches if it weighs more than 1 + `alpha` times their sum. The
    factor is 1/alpha + 3 + 2·alpha, which is least, 5.83, at the default. An edge that comes again is a parallel
    edge: its weights do not add up. It cannot merge.
    """

    PARAMETERS = ("vertices", "alpha")

    def __init__(self, vertices: int = 1024, alpha: float = math.sqrt(0.5)) -> None:
        self.alpha = real("alpha", alpha, 1e-6, 1e6)
        self.factor = 1 / self.alpha + 3 + 2 * self.alpha
        super().__init__(vertices)

    def _take(self, edges: Edges, weights: NDArray[np.int64]) -> None:
        offer(self._mates, self._held, edges, weights, self.alpha)
