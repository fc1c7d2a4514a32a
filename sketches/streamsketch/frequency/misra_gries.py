import math
from functools import lru_cache
from typing import Self, TypeAlias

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
from streamsketch.frequency._listing import Listing
from streamsketch.frequency._misra_gries import CounterTable, table_shape
from streamsketch.frequency._trimming import list_heaviest, trim_listings
from streamsketch.frequency.heavy_keys import HeavyKeys as HeavyKeys
from streamsketch.frequency.heavy_keys import listing_of

ColumnWeights: TypeAlias = "WeightsLike | tuple[WeightsLike, WeightsLike]"
_Listings: TypeAlias = tuple[Listing, ...]  # the same keys for each column, read-only so that they can be shared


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

    _held: _Listings | CounterTable  # a table only from an update to the next merge or compaction
    _is_compact = True
    _key_type = KeyType()
    _updates = 0  # sets when room is made, so that the cuts between batches do not

    def __init__(self, capacity: int = 1024, *, columns: int = 1, key_bytes: int = 8, seed: int = 0) -> None:
        """`key_bytes` is only the room to start with: the table widens when longer keys come."""
        try:
            checked = _checked_parameters(capacity, columns, key_bytes, seed)
        except TypeError:  # what the cache cannot hash is no number either
            checked = _checked_parameters.__wrapped__(capacity, columns, key_bytes, seed)
        self.capacity, self.columns, self.seed, self._width, self._held = checked
        self.totals = [0] * self.columns
        self._check_memory()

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
        return _table_bytes(self.capacity, self.columns, self._width)

    def update(self, keys: KeysLike, weights: ColumnWeights = None) -> None:
        """With two columns, `weights` is a pair of them."""
        batch, first, second, key_type, totals = self._checked(keys, weights)
        table, words = self._held, batch.words
        if not isinstance(table, CounterTable) or words.shape[1] > self._width:
            table = self._make_table(max(words.shape[1], self._width))
        table.add(widened(words, self._width), batch.hashes(self.seed), first, second, self.totals, self._updates)
        self._key_type, self.totals, self._updates = key_type, totals, self._updates + len(words)

    def update_distinct(self, keys: KeysLike, weights: ColumnWeights = None) -> None:
        """Add a batch in which no key occurs twice, such as sums that were made elsewhere, and `compact`.

        It selects the heaviest keys without a table, which is far quicker than `update`, and their counts are exact.
        That the keys differ is not checked; the bounds of one that is given twice do not hold.
        """
        batch, first, second, key_type, totals = self._checked(keys, weights)
        hashes = batch.hashes(self.seed) if len(first) > self.capacity else None
        listings = list_heaviest(batch.words, hashes, first, second, self.columns, self.capacity)
        if any(self.totals) or listings[0].width < self._width:
            listings = self._trimmed(_summed(self._listings(), listings))
        self._held, self._is_compact = listings, True
        self._key_type, self.totals, self._width = key_type, totals, listings[0].width

    def top(self, count: int = 10, column: int = 0) -> list[KeyFigure]:
        """The heaviest keys first. A value is the best guess; the lower bound is the weight certainly seen."""
        return self.heavy_keys(column, copy=False).top(count)

    def estimate(self, key: Key, column: int = 0) -> Figure:
        """A key's weight in one column, with bounds that always hold, whether or not the key is listed."""
        return self.heavy_keys(column, copy=False).estimate(key)

    def heavy_keys(self, column: int = 0, *, copy: bool = True) -> HeavyKeys:
        """Every listed key, as arrays that later updates leave alone. Without `copy`, they are read-only."""
        listing = self._listings()[whole("column", column, 0, self.columns - 1)]
        if not copy:
            return _heavy_keys(listing, self._key_type)
        keys = KeyBatch(listing.words.copy(), self._key_type)
        return HeavyKeys(keys, listing.lower.copy(), listing.upper.copy(), listing.unlisted)

    def compact(self) -> None:
        """Free the table, and keep only the `capacity` heaviest keys of each column. The guarantee stays."""
        if not self._is_compact:
            self._held, self._is_compact = self._trimmed(self._listings()), True

    def _checked(
        self, keys: KeysLike, weights: ColumnWeights
    ) -> tuple[KeyBatch, NDArray[np.int64], NDArray[np.int64], KeyType, list[int]]:
        """An update's keys and its first and last column of weights, and the key type and the totals after it."""
        if type(keys) is not KeyBatch:
            keys, weights = plain_update(keys, weights, self.columns)
            keys = KeyBatch.of(keys)
        count = len(keys.words)
        if self.columns == 1:
            first = second = self._insertions(weights, count)  # type: ignore[arg-type]
            totals = [self.totals[0] + first.total]
        elif isinstance(weights, tuple) and len(weights) == 2:
            first, second = weights  # type: ignore[assignment]
            is_checked = type(first) is type(second) is Weights and len(first.values) == len(second.values) == count
            if not is_checked or first.any_negative or second.any_negative:
                first, second = self._insertions(first, count), self._insertions(second, count)
            totals = [self.totals[0] + first.total, self.totals[1] + second.total]
        else:
            raise SketchError("a sketch with two columns takes its weights as a tuple of two columns")
        checked_total(max(totals))
        return keys, first.values, second.values, self._key_type.joined(keys.type), totals

    def _listings(self) -> _Listings:
        return self._held if isinstance(self._held, tuple) else self._held.listings()

    def _make_table(self, width: int) -> CounterTable:
        listings = self._listings()
        table = CounterTable(self.capacity, width, [listing.unlisted for listing in listings])
        if listings[0].size:
            table.load(listings, self._hashes_of(listings))
        self._held, self._is_compact, self._width = table, False, width
        return table

    def _hashes_of(self, listings: _Listings) -> NDArray[np.uint64]:
        return KeyBatch(listings[0].words, self._key_type).hashes(self.seed)

    @property
    def _room(self) -> int:
        return table_shape(self.capacity, self.columns)[0]

    def _trimmed(self, listings: _Listings) -> _Listings:
        """With at most `capacity` keys for each column."""
        if listings[0].size <= self.capacity:
            return listings
        return trim_listings(listings, self._hashes_of(listings), self.capacity)

    def _merge(self, other: Self) -> None:
        totals = [checked_total(sum(pair)) for pair in zip(self.totals, other.totals, strict=True)]
        self._key_type = self._key_type.joined(other._key_type)
        merged = _summed(self._listings(), other._listings())
        self._held = merged if merged[0].size <= self._room else self._trimmed(merged)
        self._is_compact, self._width, self.totals = False, merged[0].width, totals

    def _check_key_types(self, other: Self) -> None:
        self._key_type.joined(other._key_type)

    def _state(self) -> State:
        listings = self._listings()
        order = byte_order(listings[0].words)
        counts = np.array([listing.lower for listing in listings]).take(order, axis=1)
        if listings[0].is_exact:
            slack: NDArray[np.integer] = np.zeros(counts.shape, np.uint8)
        else:
            slack = np.array([listing.upper for listing in listings]).take(order, axis=1) - counts
        return {
            **keys_state(listings[0].words.take(order, axis=0), self._key_type),
            "counts": counts,
            "slack": slack,
            "floors": np.array([listing.unlisted for listing in listings]),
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


def ranked_listings(sketch: MisraGries) -> _Listings:
    """A sketch's keys for each column, ready to be ranked. Exact ones need no arrays or estimates for that."""
    listings = sketch._listings()
    if listings[0].is_exact:
        return listings
    return tuple(listing_of(_heavy_keys(listing, sketch._key_type)) for listing in listings)


def _heavy_keys(listing: Listing, key_type: KeyType) -> HeavyKeys:
    return HeavyKeys(KeyBatch(listing.words, key_type), listing.lower, listing.upper, listing.unlisted)


@lru_cache(maxsize=64, typed=True)
def _checked_parameters(capacity: int, columns: int, key_bytes: int, seed: int) -> tuple[int, int, int, int, _Listings]:
    """The capacity, columns, seed, words of a key and listings of an empty sketch. Each window asks for the same."""
    capacity, columns = whole("capacity", capacity, 1), whole("columns", columns, 1, 2)
    seed, width, nothing = hash_seed(seed), words_for(key_bytes), np.empty((columns, 0), np.int64)
    return capacity, columns, seed, width, _read_only(np.empty((0, width), np.uint64), nothing, nothing, [0] * columns)


@lru_cache(maxsize=64)
def _table_bytes(capacity: int, columns: int, width: int) -> int:
    room, slots, cells = table_shape(capacity, columns)
    return 8 * room * (width + 2 * columns + 1) + 4 * slots + slots // 2 + 8 * columns * cells


def _read_only(
    words: NDArray[np.uint64], lower: NDArray[np.int64], upper: NDArray[np.int64], floors: list[int]
) -> _Listings:
    """Listings from bounds that have a row for each column."""
    for array in (words, lower, upper):
        array.setflags(write=False)
    counts = list(lower)
    return tuple(map(Listing, [words] * len(floors), counts, counts if upper is lower else upper, floors))


def _summed(ours: _Listings, theirs: _Listings) -> _Listings:
    """The keys that either lists. Where one does not, the key may have had up to that one's floor."""
    width = max(ours[0].width, theirs[0].width)
    for empty, other in ((ours, theirs), (theirs, ours)):
        if not (empty[0].size or empty[0].unlisted or empty[-1].unlisted) and other[0].width == width:
            return other
    our_words, their_words = widened(ours[0].words, width), widened(theirs[0].words, width)
    places = find_rows(our_words, their_words)
    new = (places < 0).nonzero()[0]
    size, count = len(our_words), len(our_words) + len(new)
    places[new] = np.arange(size, count)
    lower, upper = np.zeros((len(ours), count), np.int64), np.empty((len(ours), count), np.int64)
    for least, most, our, their in zip(lower, upper, ours, theirs, strict=True):
        least[places] = their.lower
        least[:size] += our.lower
        most[:] = their.unlisted
        most[places] = their.upper
        most[:size] += our.upper
        most[size:] += our.unlisted
    floors = [our.unlisted + their.unlisted for our, their in zip(ours, theirs, strict=True)]
    return _read_only(np.concatenate([our_words, their_words.take(new, axis=0)]), lower, upper, floors)
