import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._key_index import find_rows
from streamsketch.core.codec import State, StateReader
from streamsketch.core.columns import plain_update
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure, Key, KeyFigure
from streamsketch.core.keys import KeyBatch, KeysLike, KeyType, byte_order, keys_state, restore_keys, widened, words_for
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import MAX_TOTAL, Weights, WeightsLike, checked_total
from streamsketch.frequency._misra_gries import CounterTable, table_shape
from streamsketch.frequency._trimming import keep_heaviest
from streamsketch.frequency.heavy_keys import HeavyKeys as HeavyKeys

_ColumnsLike: TypeAlias = "WeightsLike | tuple[WeightsLike, WeightsLike]"


class _Entries(NamedTuple):
    """The listed keys of a sketch that has no table. The arrays are read-only, so answers and merges can share them."""

    words: NDArray[np.uint64]
    lower: list[NDArray[np.int64]]  # for each column, the counts
    upper: list[NDArray[np.int64]]  # and the counts with their slack; the same list if there is known to be none
    floors: list[int]


class MisraGries(Sketch):
    """Misra and Gries's frequent items, with weights: the heaviest keys, within bounds that always hold.

    Model: insertions. A key's bounds are at most total / (capacity + 1) apart, so every key heavier than that is
    listed; this survives merging (Agarwal et al., "Mergeable summaries"). Exact up to `capacity` keys. With
    `columns=2` each key has two weights, such as packets and bytes, and the guarantee holds for each.

    Departures, none of which weakens the guarantee:
    - Decrements are saved up until the table's spare room is nearly used, and kept as one rising *floor*.
    - A key has a *count* since it was listed, and a *slack* for what it may have had before. So a key that is
      listed from its first update stays exact.
    - As in Homem and Carvalho's Filtered Space-Saving, an unlisted key adds its weight to a hashed *cell*, and is
      listed only when the cell passes the floor. Most keys of a flood therefore never touch the table.
    """

    PARAMETERS = ("capacity", "columns", "seed")
    _CONVERTIBLE = ("capacity", "seed")  # the seed steers which keys get listed, but no count or bound rests on it

    def __init__(self, capacity: int = 1024, *, columns: int = 1, key_bytes: int = 8, seed: int = 0) -> None:
        """`key_bytes` is only the room to start with: the table widens when longer keys come."""
        self.capacity = whole("capacity", capacity, 1)
        self.columns = whole("columns", columns, 1, 2)
        self.seed = hash_seed(seed)
        self.totals = [0] * self.columns
        self._updates = 0  # sets when room is made, so that the cuts between batches do not
        self._key_type, self._width = KeyType(), words_for(key_bytes)
        self._check_memory()
        self._held: _Entries | CounterTable = _no_entries(self._width, self.columns)
        self._is_compact = True

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0) -> Self:
        """`epsilon` is a share of the total weight. The bounds never fail, so `delta` has no effect."""
        return cls(math.ceil(1 / fraction("epsilon", epsilon)), seed=seed)

    @property
    def total(self) -> int:
        """The sum of all weights in the first column."""
        return self.totals[0]

    @property
    def memory_bytes(self) -> int:
        """For keys as long as the longest so far."""
        room, slots, cells = table_shape(self.capacity, self.columns)
        return 8 * room * (self._width + 2 * self.columns + 1) + 4 * slots + slots // 2 + 8 * self.columns * cells

    def update(self, keys: KeysLike, weights: _ColumnsLike = None) -> None:
        """With two columns, `weights` is a pair of them."""
        batch, columns, totals = self._checked(keys, weights)
        key_type = self._key_type.joined(batch.type)
        table = self._table_for(batch.words.shape[1])
        words = widened(batch.words, self._width)
        table.add(words, batch.hashes(self.seed), columns[0].values, columns[-1].values, self.totals, self._updates)
        self._key_type, self.totals, self._updates = key_type, totals, self._updates + len(words)

    def update_distinct(self, keys: KeysLike, weights: _ColumnsLike = None) -> None:
        """Add a batch in which no key occurs twice, such as sums that were made elsewhere, and `compact`.

        It selects the heaviest keys without a table, which is far quicker than `update`, and their counts are exact.
        That the keys differ is not checked; the bounds of one that is given twice do not hold.
        """
        batch, columns, totals = self._checked(keys, weights)
        key_type, counts = self._key_type.joined(batch.type), [column.values for column in columns]
        hashes = batch.hashes(self.seed) if len(batch) > self.capacity else None
        words = widened(batch.words, self._width)
        entries = _Entries(*keep_heaviest(words, hashes, counts, counts, [0] * self.columns, self.capacity))
        if any(self.totals):
            entries = self._trimmed(_summed(self._entries(), entries))
        self._held, self._is_compact, self._width = entries, True, words.shape[1]
        self._key_type, self.totals = key_type, totals

    def top(self, count: int = 10, column: int = 0) -> list[KeyFigure]:
        """The heaviest keys first. A value is the best guess; the lower bound is the weight certainly seen."""
        return self.heavy_keys(column, copy=False).top(count)

    def estimate(self, key: Key, column: int = 0) -> Figure:
        """A key's weight in one column, with bounds that always hold, whether or not the key is listed."""
        return self.heavy_keys(column, copy=False).estimate(key)

    def heavy_keys(self, column: int = 0, *, copy: bool = True) -> HeavyKeys:
        """Every listed key, as arrays that later updates leave alone. Without `copy`, they are read-only."""
        whole("column", column, 0, self.columns - 1)
        words, lower, upper, floors = self._entries()
        if copy:
            keys = KeyBatch(words.copy(), self._key_type)
            return HeavyKeys(keys, lower[column].copy(), upper[column].copy(), floors[column])
        return HeavyKeys(KeyBatch(words, self._key_type), lower[column], upper[column], floors[column])

    def compact(self) -> None:
        """Free the table, and keep only the `capacity` heaviest keys of each column. The guarantee stays."""
        if not self._is_compact:
            self._held, self._is_compact = self._trimmed(self._entries()), True

    def _checked(self, keys: KeysLike, weights: _ColumnsLike) -> tuple[KeyBatch, list[Weights], list[int]]:
        """The keys and the columns of weights of an update, and what the totals will be after it."""
        keys, weights = plain_update(keys, weights, self.columns)
        batch = KeyBatch.of(keys)
        if self.columns == 1:
            given: Sequence[WeightsLike] = [weights]
        elif isinstance(weights, tuple) and len(weights) == 2:
            given = weights
        else:
            raise SketchError("a sketch with two columns takes its weights as a tuple of two columns")
        count, columns, totals = len(batch.words), [], []
        for total, column in zip(self.totals, given, strict=True):
            columns.append(self._insertions(column, count))
            totals.append(checked_total(total + columns[-1].total))
        return batch, columns, totals

    def _entries(self) -> _Entries:
        return self._held if isinstance(self._held, _Entries) else _Entries(*self._held.entries())

    def _table_for(self, width: int) -> CounterTable:
        """The table, made or widened for keys of `width` words."""
        if isinstance(self._held, CounterTable) and width <= self._width:
            return self._held
        words, lower, upper, floors = self._entries()
        width = max(width, self._width)
        table = CounterTable(self.capacity, width, floors)
        if len(words):
            table.load(widened(words, width), KeyBatch(words, self._key_type).hashes(self.seed), lower, upper)
        self._held, self._is_compact, self._width = table, False, width
        return table

    @property
    def _room(self) -> int:
        return table_shape(self.capacity, self.columns)[0]

    def _trimmed(self, entries: _Entries) -> _Entries:
        """With at most `capacity` keys for each column."""
        words, lower, upper, floors = entries
        if len(words) <= self.capacity:
            return entries
        hashes = KeyBatch(words, self._key_type).hashes(self.seed)
        return _Entries(*keep_heaviest(words, hashes, lower, upper, floors, self.capacity))

    def _merge(self, other: Self) -> None:
        totals = [checked_total(sum(pair)) for pair in zip(self.totals, other.totals, strict=True)]
        self._key_type = self._key_type.joined(other._key_type)
        merged = _summed(self._entries(), other._entries())
        self._held = merged if len(merged.words) <= self._room else self._trimmed(merged)
        self._is_compact, self._width, self.totals = False, merged.words.shape[1], totals

    def _check_key_types(self, other: Self) -> None:
        self._key_type.joined(other._key_type)

    def _state(self) -> State:
        words, lower, upper, floors = self._entries()
        order = byte_order(words)
        counts = np.array(lower).take(order, axis=1)
        slack = np.zeros(counts.shape, np.uint8) if upper is lower else np.array(upper).take(order, axis=1) - counts
        return {
            **keys_state(words.take(order, axis=0), self._key_type),
            "counts": counts,
            "slack": slack,
            "floors": np.array(floors),
            "totals": np.array(self.totals),
        }

    def _restore(self, state: StateReader) -> None:
        keys = restore_keys(state, self._room)
        self._key_type, self._width = keys.type, keys.words.shape[1]
        self._check_memory()
        totals = state.array("totals", np.int64, (self.columns,), 0, MAX_TOTAL)
        floors = state.array("floors", np.int64, (self.columns,), 0)
        counts = state.array("counts", np.int64, (self.columns, len(keys)), 0)
        slack = state.array("slack", np.int64, (self.columns, len(keys)), 0)
        most_slack = slack.max(axis=1, initial=0)
        upper = counts + slack if most_slack.any() else counts  # as unsigned numbers, these cannot overflow
        heaviest = upper.view(np.uint64).max(axis=1, initial=0)
        if ((floors > totals) | (most_slack > floors) | (heaviest > totals.view(np.uint64))).any():
            raise state.fault("counts", "exceed the totals")
        self.totals = totals.tolist()
        self._held, self._is_compact = _read_only(keys.words, counts, upper, floors.tolist()), False


@cache
def _no_entries(width: int, columns: int) -> _Entries:
    nothing = np.empty((columns, 0), np.int64)
    return _read_only(np.empty((0, width), np.uint64), nothing, nothing, [0] * columns)


def _read_only(
    words: NDArray[np.uint64], lower: NDArray[np.int64], upper: NDArray[np.int64], floors: list[int]
) -> _Entries:
    """Entries from bounds that have a row for each column."""
    for array in (words, lower, upper):
        array.setflags(write=False)
    counts = list(lower)
    return _Entries(words, counts, counts if upper is lower else list(upper), floors)


def _summed(ours: _Entries, theirs: _Entries) -> _Entries:
    """The keys that either lists. Where one does not, the key may have had up to that one's floor."""
    width = max(ours.words.shape[1], theirs.words.shape[1])
    for empty, other in ((ours, theirs), (theirs, ours)):
        if not len(empty.words) and not any(empty.floors) and other.words.shape[1] == width:
            return other
    our_words, their_words = widened(ours.words, width), widened(theirs.words, width)
    places = find_rows(our_words, their_words)
    new = (places < 0).nonzero()[0]
    size, count = len(our_words), len(our_words) + len(new)
    places[new] = np.arange(size, count)
    lower, upper = np.zeros((2, len(ours.floors), count), np.int64)
    for column, (our_floor, their_floor) in enumerate(zip(ours.floors, theirs.floors, strict=True)):
        lower[column][places] = theirs.lower[column]
        lower[column, :size] += ours.lower[column]
        upper[column] = their_floor
        upper[column][places] = theirs.upper[column]
        upper[column, :size] += ours.upper[column]
        upper[column, size:] += our_floor
    words = np.concatenate([our_words, their_words.take(new, axis=0)])
    return _read_only(words, lower, upper, [sum(pair) for pair in zip(ours.floors, theirs.floors, strict=True)])
