"""Signed counts for each address, from a sample of connections or conversations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.dimensions import DST_IP, SRC_IP
from sketchmon.flows.updates import FlowUpdates
from sketchmon.monitors.heavy_sketches import listing_in, shared_keys
from sketchmon.monitors.monitor import EXACT_KEYS, Json
from sketchmon.monitors.sizing import heavy_sketch
from sketchmon.monitors.sketch_store import SketchStore
from sketchmon.summing._groups import find_leaders, number_groups, sum_groups
from streamsketch import KeyBatch, KeyFigure, MisraGries, Weights
from streamsketch.core.intervals import SELECTED_DEVIATIONS, population_bounds
from streamsketch.frequency.heavy_keys import HeavyKeys, RankedKeys
from streamsketch.frequency.weight_table import WeightTable

SIDES = {dimension.name: dimension for dimension in (DST_IP, SRC_IP)}
_LEAST_SAMPLED = 3  # a key with fewer sampled connections may be any one of a flood's


class SampledCounts:
    """Keeps what is added apart from what is taken back, since not every kind of sketch can subtract."""

    def __init__(self, store: SketchStore, monitor: str, capacity: int = EXACT_KEYS) -> None:
        self._sketches = {
            name: heavy_sketch(store, f"{monitor}/{name}", capacity, SIDES[name], least=capacity) for name in SIDES
        }
        # How many connections each sampled one stood for, which the bounds depend on.
        self._strides = store.sketch(f"{monitor}/strides", WeightTable, capacity=64)

    def add(self, changes: FlowUpdates) -> None:
        """The `packets` of each row say how many connections it adds or takes back."""
        if len(changes):
            self.add_addresses(changes.words, changes.packets)

    def add_addresses(self, addresses: NDArray[np.uint64], counts: NDArray[np.int64]) -> None:
        """As `add`, for at least one row. Each begins as a flow key does, with its source and its destination."""
        added = Weights(counts)
        if added.total == len(counts) and not (added.any_negative or added.any_zero):  # each stands for itself
            self._strides.update(counts[:1], np.array([added.total]))
        else:
            self._strides.update(*np.unique(abs(counts), return_counts=True))
        if added.any_negative:
            added = Weights(np.maximum(counts, 0))
        weights = added, Weights(added.values - counts)
        for name, sketch in self._sketches.items():
            keys = SIDES[name].keys(addresses)
            if isinstance(sketch, MisraGries) and len(counts) > sketch.capacity and not any(sketch.totals):
                _add_exact_sums(sketch, keys, *weights)
            else:
                sketch.update(keys, weights)

    def mark_unseen(self) -> None:
        """Some traffic could not be followed. This is kept as the stride 0, so that merges and snapshots have it."""
        self._strides.update(np.array([0]))

    @property
    def has_unseen(self) -> bool:
        """Whether `mark_unseen` was called for this window, or for any that was merged into it."""
        return bool(len(self._strides.keys)) and int(self._strides.keys[0]) == 0

    def compact(self) -> None:
        """Frees what only further updates would need."""
        for sketch in self._sketches.values():
            sketch.compact()

    def top(self, dimension: str, count: int, *, is_net: bool) -> list[KeyFigure]:
        """The `count` addresses with the most, as bytes. With `is_net`, what was taken back is subtracted."""
        return self.listed(dimension, count, is_net=is_net)[0]

    def listed(self, dimension: str, count: int, *, is_net: bool) -> tuple[list[KeyFigure], int]:
        """`top`, and the most that any other key can have."""
        if ranked := self._ranked(dimension, count, is_net):
            return ranked.figures(SIDES[dimension].key_type), ranked.left_out
        return [], 0

    def report(self, count: int, *, is_net: bool) -> tuple[Json, Json]:
        """What `listed` gives for each dimension, with the figures as the rows of a report."""
        lists: Json = {}
        unlisted: Json = {}
        for name, dimension in SIDES.items():
            ranked = self._ranked(name, count, is_net)
            lists[name], unlisted[name] = (dimension.rows(*ranked[:4]), ranked.left_out) if ranked else ([], 0)
        return lists, unlisted

    def _ranked(self, dimension: str, count: int, is_net: bool) -> RankedKeys | None:
        if not len(self._strides.keys):
            return None
        sketch, stride = self._sketches[dimension], int(self._strides.keys[-1])
        is_plain = isinstance(sketch, MisraGries) and not (is_net and sketch.totals[1])  # nothing to subtract
        if is_plain and stride <= 1 and (listing := listing_in(sketch, 0)).is_exact:
            return RankedKeys(*listing.heaviest(count))
        added = shared_keys(sketch, 0)
        if is_net and not is_plain:
            added = HeavyKeys(added.keys, added.lower - shared_keys(sketch, 1).bounds(added.keys)[1], *added[2:])
        # What was taken back widens the bounds too, and the estimate would take that for weight which was missed.
        values = added.lower if is_net else added.estimates()
        if stride <= 1:
            return added.ranked(count, values)
        ranked = added.ranked(count, np.where(values >= _LEAST_SAMPLED * stride, values, 0))
        lower, _ = _population_bounds(ranked.lower, stride)
        _, (*upper, left_out) = _population_bounds([*ranked.upper, ranked.left_out], stride)
        return RankedKeys(ranked.words, ranked.values, lower, upper, left_out)


def _add_exact_sums(sketch: MisraGries, keys: KeyBatch, added: Weights, taken_back: Weights) -> None:
    """Most windows have only one batch, and selecting from its sums is quicker than filling the sketch's table."""
    numbers, firsts, _ = number_groups(find_leaders(keys.words), None)
    words, additions, deletions = sum_groups(keys.words, added.values, taken_back.values, numbers, firsts)
    sketch.update_distinct(KeyBatch(words, keys.type), (additions, deletions))


def _population_bounds(sums: Sequence[float], stride: int) -> tuple[list[int], list[int]]:
    lower, upper = population_bounds(np.array(sums) / stride, 1 / stride, SELECTED_DEVIATIONS)
    return list(map(int, lower)), list(map(int, upper))


def scaled(figure: KeyFigure, stride: int) -> KeyFigure:
    """Widen the bounds of a sum over connections, of which as few as one in `stride` was followed."""
    lower, upper = _population_bounds([figure.lower, figure.upper], stride)
    return figure._replace(lower=lower[0], upper=upper[1])
