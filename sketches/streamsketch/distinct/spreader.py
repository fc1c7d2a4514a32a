import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import Scalar, State, StateReader
from streamsketch.core.columns import plain_pairs
from streamsketch.core.errors import SketchError
from streamsketch.core.figure import Figure, Key, KeyFigure
from streamsketch.core.hash_sample import ALL_HASHES, MAX_SAMPLE_SIZE, HashSample
from streamsketch.core.intervals import deviations_for
from streamsketch.core.keys import KeyBatch, KeysLike, KeyType, words_for
from streamsketch.core.parameters import fraction, hash_seed, whole
from streamsketch.core.sketch import Sketch
from streamsketch.core.weights import WeightsLike
from streamsketch.distinct._key_choice import PeerTally, first_equal_rows, keys_of
from streamsketch.distinct.key_choice import KeyChoice
from streamsketch.distinct.peer_figures import PeerFigures
from streamsketch.distinct.peer_lists import MAX_KEYS, PeerLists
from streamsketch.distinct.peer_room import WIDE_ENOUGH, PeerRoom
from streamsketch.distinct.stored_peers import lists_state, restore_lists, version_1_lists
from streamsketch.frequency.misra_gries import HeavyKeys

if TYPE_CHECKING:
    from streamsketch.frequency._listing import Ranked

PairsLike = tuple[KeysLike, KeysLike] | NDArray[Any]
Rows = NDArray[np.uint32]

_NO_KEYS = KeyType()


def split_pairs(pairs: PairsLike, seed: int) -> tuple[KeyBatch, NDArray[np.uint64]]:
    """The key of each (key, peer) pair, and a hash of the pair."""
    if isinstance(pairs, np.ndarray) and pairs.ndim == 2 and pairs.shape[1] == 2:
        pairs = pairs[:, 0], pairs[:, 1]
    if not isinstance(pairs, tuple) or len(pairs) != 2:
        raise SketchError("give the pairs as a tuple of two columns, (keys, peers), or as an array of two columns")
    keys, peers = map(KeyBatch.of, pairs)
    if len(keys) != len(peers):
        raise SketchError(f"there are {len(keys)} keys but {len(peers)} peers")
    return keys, keys.pair_hashes(peers, seed)


@lru_cache(maxsize=64)
def _rooms(sample_size: int, capacity: int, peers_per_key: int) -> tuple[PeerRoom, PeerRoom]:
    """For storing and for merging, which keeps more peers, since each merge adds the error of its samples."""
    return PeerRoom.of(capacity, peers_per_key, sample_size // 20), PeerRoom.of(
        capacity, peers_per_key, sample_size // 2
    )


@lru_cache(maxsize=64)
def _lists_bytes(room: PeerRoom, merging_room: PeerRoom, width: int) -> tuple[int, int]:
    key_bytes = 8 * room.keys() * (width + 6)
    return 8 * room.all_entries() + key_bytes, 8 * merging_room.all_entries() + key_bytes


class SpreaderSketch(Sketch):
    """The keys with the most distinct peers (superspreaders), from a stream of (key, peer) pairs.

    It samples the distinct pairs by their hash, so a repeated pair counts once, also across merged sketches. Model:
    insertions. Counts are exact up to `sample_size` pairs; beyond, the bounds hold with 99% confidence, and a key
    with a share s of all pairs has a relative error of about 1 / sqrt(s * sample_size).

    Queries, merges and `to_bytes` keep the counts of the `capacity` widest keys, each with up to `peers_per_key`
    sampled peers. A merge adds to the larger count of a key the share of the smaller that those samples show to be
    new. It is exact while there are at most `capacity` and `peers_per_key` pairs. A small uniform sample of all pairs
    is kept too, with their keys. It finds a key that is narrow in every part but wide in their merge.
    """

    PARAMETERS = ("sample_size", "capacity", "peers_per_key", "seed")
    STORED_VERSION = 2
    _CONVERTIBLE = ("sample_size", "capacity", "peers_per_key")

    def __init__(
        self,
        sample_size: int = 262_144,
        *,
        capacity: int = 2048,
        peers_per_key: int = 2048,
        key_bytes: int = 8,
        seed: int = 0,
    ) -> None:
        """`key_bytes` is only the room to start with: the sample widens when longer keys come."""
        self.sample_size = whole("sample_size", sample_size, 4)
        self.capacity = whole("capacity", capacity, 1)
        self.peers_per_key = whole("peers_per_key", peers_per_key, 1)
        self.seed = hash_seed(seed)
        self._key_type, self._width = _NO_KEYS, words_for(key_bytes)
        self._room, self._merging_room = _rooms(self.sample_size, self.capacity, self.peers_per_key)
        self._check_memory()
        whole("sample_size", sample_size, 4, MAX_SAMPLE_SIZE)
        whole("capacity", capacity, 1, MAX_KEYS)
        self._sample: HashSample | None = None  # of the updates since the last merge or `compact`
        self._key_words: slice | None = None  # of the sample's keys, if it is shared
        self._updates: HeavyKeys | None = None  # of the sample's keys, if they are known
        # Of all else. The choice that `adopt_pairs` makes answers queries, and becomes lists only if they are needed.
        self._kept: PeerLists | KeyChoice = PeerLists.empty(self._room.rank_bits)
        self._closed: PeerLists | KeyChoice | None = self._kept  # both, as they are stored and queried, until a change

    @classmethod
    def for_error(cls, epsilon: float, delta: float = 0.01, *, seed: int = 0, share: float = 0.01) -> Self:
        """`epsilon` is relative to the count, for keys that have at least `share` of the distinct pairs."""
        peers = math.ceil((deviations_for(delta) / fraction("epsilon", epsilon)) ** 2)
        keys = math.ceil(1 / fraction("share", share))
        return cls(4 * peers * keys, capacity=16 * keys, peers_per_key=peers, seed=seed)

    @property
    def key_type(self) -> KeyType:
        """The kind of keys that it has seen."""
        return self._key_type

    @property
    def memory_bytes(self) -> int:
        """For keys as long as the longest so far."""
        updating = HashSample.memory_bytes(self.sample_size, key_words=self._width)
        stored, merging = _lists_bytes(self._room, self._merging_room, self._width)
        return max(updating, merging) + stored

    def update(self, keys: PairsLike, weights: WeightsLike = None) -> None:
        """`keys` is a tuple of two columns, (keys, peers), or an array of two columns of integers."""
        keys, weights = plain_pairs(keys, weights)
        batch, hashes = split_pairs(keys, self.seed)
        checked = None if weights is None else self._insertions(weights, len(batch))
        self._key_type = self._key_type.joined(batch.type)
        self._width = max(self._width, batch.words.shape[1])
        if self._sample is None or self._key_words:
            self.compact()
            self._sample, self._key_words, self._updates = self.new_sample(8 * self._width), None, None
        self._closed = None
        self._sample.widen(self._width)
        self._sample.add(hashes, checked.values if checked and checked.any_zero else None, batch.words)

    def new_sample(self, key_bytes: int, prefix: bytes = b"") -> HashSample:
        """For a caller that samples the pairs itself, once for several sketches."""
        return HashSample(self.sample_size, (2, 3), key_words=words_for(key_bytes), prefix=prefix)

    def adopt_sample(
        self, sample: HashSample, key_words: slice, key_type: KeyType, updates: HeavyKeys | None = None
    ) -> None:
        """Take in the pairs of a `new_sample` that no longer changes, whose keys hold ours in `key_words`.

        `updates` may say how many updates each key had in that sample's stream. It cannot have more peers.
        """
        self._key_type = self._key_type.joined(key_type)
        self.compact()
        sample.compact()
        self._sample, self._key_words, self._closed = sample, key_words, None
        self._updates = updates
        self._width = max(self._width, key_words.stop - key_words.start)

    def adopt_pairs(self, keys: KeyBatch, firsts: Rows, owners: Rows, hashes: NDArray[np.uint64], rows: Rows) -> None:
        """Take in pairs that the caller has already told apart, which is much cheaper than `update`.

        `keys`, `owners` and `hashes` are columns of pairs: the key, a number for it, and the hash of the pair. Equal
        keys have the same number, and `firsts` has a row for each number. Only `rows` count, and each of those is a
        different pair. Raises SketchError if there are more than `sample_size` of them.
        """
        if len(rows) > self.sample_size:
            raise SketchError(f"{len(rows)} pairs do not fit a sample of {self.sample_size}; use update")
        if not len(rows):
            return
        key_type = self._key_type.joined(keys.type)
        try:
            tally = PeerTally(owners, hashes, rows, len(firsts), ALL_HASHES, WIDE_ENOUGH)
            choice = KeyChoice(
                tally, lambda numbers: KeyBatch(keys_of(keys.words, firsts, numbers), key_type), self._room
            )
        except ValueError as error:
            raise SketchError(str(error)) from None
        if self._closed is not self._kept:
            self.compact()
        self._key_type, self._width = key_type, max(self._width, keys.words.shape[1])
        if self._has_lists():
            self._kept = self._lists().union(self._as_lists(choice)).trimmed(self._room)
        else:
            self._kept = choice if len(choice.entries) <= self._room.all_entries() else self._as_lists(choice)
        self._closed = self._kept

    def top(self, count: int = 10, *, above: float = 0) -> list[KeyFigure]:
        """The keys with the most peers first, of those that certainly have more than `above`.

        Ties go to the key whose bytes sort first.
        """
        return self._figures().top(min(count, self.capacity), above)

    def unlisted(self, count: int = 10) -> int:
        """The most peers that any key has which `top(count)` leaves out."""
        return self._figures().left_out(min(count, self.capacity))

    def estimate(self, key: Key) -> Figure:
        """The number of a key's distinct peers. A key that is not listed has the value 0, and an upper bound."""
        return self._figures().figure_of(KeyBatch.single(key)) or Figure(0, 0, self.unlisted(self.capacity))

    def compact(self) -> None:
        """Free the sample of pairs. No figure changes, and queries become quick."""
        self._kept, self._sample, self._updates = self._closed or self._current(), None, None

    @property
    def _most_entries(self) -> int:
        return self._merging_room.all_entries()

    def _figures(self) -> PeerFigures:
        return (self._closed or self._current()).figures

    def _has_lists(self) -> bool:
        kept = self._kept
        return isinstance(kept, KeyChoice) or bool(len(kept.keys) or kept.unlisted)

    def _as_lists(self, choice: KeyChoice) -> PeerLists:
        return PeerLists.of_choice(choice, ALL_HASHES, self._room)

    def _lists(self) -> PeerLists:
        """Of all but the sample."""
        if isinstance(kept := self._kept, KeyChoice):
            choice, kept = kept, self._as_lists(kept)
            self._kept, self._closed = kept, kept if self._closed is choice else self._closed
        return kept

    def _current(self) -> PeerLists:
        """Of everything, as it is stored."""
        if isinstance(closed := self._closed, KeyChoice):
            closed = self._lists()
        elif closed is None:
            if self._sample is None or not len(self._sample):
                closed = self._lists().trimmed(self._room)
            elif self._has_lists():
                closed = self._lists().union(self._lists_of(self._sample)).trimmed(self._room)
            else:
                closed = self._lists_of(self._sample)
        self._closed = closed
        return closed

    def _lists_of(self, sample: HashSample) -> PeerLists:
        words = self._key_words or slice(None)

        def keys_at(places: Rows) -> KeyBatch:
            return KeyBatch(sample.keys(places, words), self._key_type)

        # Each of these columns takes megabytes and a closing window is when memory is at its peak, so none is kept.
        owners = first_equal_rows(sample.key_hashes(words, self.seed))
        choice = KeyChoice(
            PeerTally(owners, sample.hashes, None, len(sample), sample.limit, WIDE_ENOUGH), keys_at, self._room
        )
        del owners
        lists = PeerLists.of_choice(choice, sample.limit, self._room)
        return lists.at_most(self._updates.bounds(lists.keys)[1]) if self._updates else lists

    def _check_key_types(self, other: Self) -> None:
        self._key_type.joined(other._key_type)

    def _merge(self, other: Self) -> None:
        self._key_type = self._key_type.joined(other._key_type)
        self._width = max(self._width, other._width)
        ours, theirs = (sketch._lists() if sketch._sample is None else sketch._current() for sketch in (self, other))
        self._kept, self._sample, self._closed = ours.union(theirs).trimmed(self._merging_room), None, None

    def _fill_from(self, finer: Self) -> None:
        self._merge(finer)
        self.compact()

    def _state(self) -> State:
        return lists_state(self._current())

    def _restore(self, state: StateReader) -> None:
        lists = restore_lists(state, self._room.keys(), self._most_entries, self._room.rank_bits)
        self._kept = self._closed = lists
        self._key_type, self._width = lists.keys.type, lists.keys.words.shape[1]
        self._check_memory()

    @classmethod
    def _upgrade(
        cls, version: int, parameters: dict[str, Scalar], state: StateReader
    ) -> tuple[dict[str, Scalar], State]:
        sizes: dict[str, Any] = {name: parameters.get(name) for name in cls.PARAMETERS}
        empty = cls(**sizes)
        lists = version_1_lists(state, empty.capacity, empty._most_entries, empty._room.rank_bits)
        return parameters, lists_state(lists)


def ranked_spreaders(sketch: SpreaderSketch, count: int) -> "Ranked":
    """The sketch's `top` as columns of key words, values, lower bounds and upper bounds, and then its `unlisted`."""
    return sketch._figures().ranked(min(count, sketch.capacity))
