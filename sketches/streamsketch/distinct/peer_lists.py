"""The lasting part of a SpreaderSketch: how many peers some keys have, and a sample of those peers for merging."""

from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.intervals import SELECTED_DEVIATIONS, population_bounds
from streamsketch.core.keys import KeyBatch, KeyType, byte_order, widened
from streamsketch.distinct._key_choice import PeerTally, first_equal_rows, mark_largest
from streamsketch.distinct._peer_counts import MAX_PEERS, joined_counts, reported_counts
from streamsketch.distinct._peer_entries import join_entries, joined_keys, renumbered_entries
from streamsketch.distinct.key_choice import KeyChoice, KeysAt
from streamsketch.distinct.peer_entries import (
    ALL_RANKS,
    RANK_MASK,
    Entries,
    Floats,
    as_limit,
    as_limits,
    runs_of,
    within_limits,
)
from streamsketch.distinct.peer_entries import RANK_BITS as RANK_BITS
from streamsketch.distinct.peer_figures import PeerFigures
from streamsketch.distinct.peer_room import WIDE_ENOUGH, PeerRoom

MAX_KEYS = 1 << 22
_ANY_KEY_DEVIATIONS = 5.3  # no key at all has that many more peers than its sample shows
_QUERY_BITS = 18  # of ranks that are counted but never stored


class PeerCounts(NamedTuple):
    """What is known of each key's peers, apart from its sample."""

    counted: Floats  # an estimate of its peers in the merged parts that listed it
    lower: Floats  # a bound on all its peers
    upper: Floats  # a bound on the counted ones
    missed: Floats  # a bound on its peers in the parts that did not list it

    @classmethod
    def of_sample(cls, sizes: NDArray[np.int64], rates: Floats | float) -> Self:
        exact = sizes.astype(np.float64)
        if (rates == 1).all() if isinstance(rates, np.ndarray) else rates == 1:
            return cls(exact, exact, exact, np.zeros(len(sizes)))
        lower, upper = population_bounds(exact, rates, SELECTED_DEVIATIONS)
        columns = (np.minimum(column, MAX_PEERS) for column in (np.round(exact / rates), lower, upper))
        return cls._make([*columns, np.zeros(len(sizes))])


class PeerLists(msgspec.Struct, frozen=True, dict=True):
    """The widest keys, and every key that has a pair ranked below `floor`.

    The pairs below the floor are a uniform sample of all pairs, in every merge too. It finds a key that is narrow in
    each part and wide in their union. As in Misra–Gries, what is dropped is bounded rather than forgotten.
    """

    keys: KeyBatch  # in the order of their bytes
    counts: PeerCounts
    limits: NDArray[np.uint64]
    sizes: NDArray[np.int64]  # how many entries each key has
    entries: Entries  # see peer_entries.py
    rank_bits: int
    unlisted: int = 0  # the most peers that any other key has
    floor: int = ALL_RANKS
    counted_below: int = ALL_RANKS  # the limit of the sample that the counts were taken from
    # Over all keys of all parts, listed or not: their number, and their peers up to WIDE_ENOUGH each.
    seen_keys: int = 0
    seen_peers: int = 0

    @staticmethod
    @lru_cache(maxsize=32)
    def empty(rank_bits: int) -> "PeerLists":
        none, counts = np.empty(0, np.uint64), PeerCounts(*np.empty((4, 0)))
        return PeerLists(KeyBatch(none.reshape(0, 1), KeyType()), counts, none, np.empty(0, np.int64), none, rank_bits)

    @classmethod
    def of_sample(
        cls,
        key_hashes: NDArray[np.uint64],
        keys_at: KeysAt,
        pair_hashes: NDArray[np.uint64],
        limit: int,
        room: PeerRoom | int,
    ) -> "PeerLists":
        """From the distinct pairs whose hash is at most `limit`. `keys_at` gives the keys of some of them.

        With a number of keys as their `room`, the lists keep all pairs of those keys, and count their ranks.
        """
        if isinstance(room, int):
            whole = PeerRoom(room, max(len(key_hashes), 1), len(key_hashes), _QUERY_BITS, uniform=False)
            lists = cls.of_sample(key_hashes, keys_at, pair_hashes, limit, whole)
            return replace(lists, counts=PeerCounts.of_sample(lists.sizes, lists.limits / ALL_RANKS))
        owners, pair_hashes = first_equal_rows(key_hashes), np.ascontiguousarray(pair_hashes)
        choice = KeyChoice(PeerTally(owners, pair_hashes, None, len(owners), limit, WIDE_ENOUGH), keys_at, room)
        return cls.of_choice(choice, limit, room)

    @classmethod
    def of_choice(cls, choice: KeyChoice, limit: int, room: PeerRoom) -> "PeerLists":
        """From the keys that were chosen among the pairs whose hash is at most `limit`."""
        rank_limit = max((limit + 1) >> (64 - RANK_BITS), 1)
        rate, runner_up = rank_limit / ALL_RANKS, choice.figures.unlisted
        order = byte_order(choice.figures.keys.words)
        sizes = choice.figures.value.take(order)
        counts = PeerCounts.of_sample(sizes, rate)
        floor = as_limit(min(choice.floor, rank_limit))
        limits = np.full(len(order), as_limit(rank_limit), np.uint64)
        limits = room.limits(counts.counted, sizes, limits, floor, choice.seen_peers / max(choice.seen_keys, 1))
        entries, sizes = renumbered_entries(choice.entries, order, limits)
        entries.sort()
        entries, sizes = within_limits(entries, runs_of(sizes), limits, room.rank_bits)
        unlisted = runner_up if rate == 1 else int(population_bounds(runner_up, rate)[1])
        return cls(
            choice.figures.keys[order],
            counts,
            limits,
            sizes,
            entries,
            room.rank_bits,
            unlisted=min(unlisted, MAX_PEERS),
            floor=floor,
            counted_below=rank_limit,
            seen_keys=choice.seen_keys,
            seen_peers=choice.seen_peers,
        )._within(room)

    @cached_property
    def figures(self) -> PeerFigures:
        """The value, lower bound and upper bound for each key."""
        uniform_below = self.floor if self.counts.missed.any() else 0
        counts = np.array(self.counts)
        value, lower, upper = reported_counts(
            counts, self.entries, self.sizes, self.limits, self.rank_bits, uniform_below
        )
        return PeerFigures(self.keys, value, lower, upper, self.unlisted)

    def top(self, count: int, above: float) -> list[KeyFigure]:
        return self.figures.top(count, above)

    def left_out(self, count: int) -> int:
        return self.figures.left_out(count)

    def estimate(self, key: KeyBatch) -> Figure:
        return self.figures.figure_of(key) or Figure(0, 0, self.unlisted)

    def union(self, other: "PeerLists") -> "PeerLists":
        key_type = self.keys.type.joined(other.keys.type)
        ours, theirs = self.keys.words, other.keys.words
        words, rows = joined_keys(widened(ours, theirs.shape[1]), widened(theirs, ours.shape[1]))
        our_runs, our_limits, our_counts = self._at(rows[0])
        their_runs, their_limits, their_counts = other._at(rows[1])
        limits, bits = np.minimum(our_limits, their_limits), min(self.rank_bits, other.rank_bits)
        entries, sizes = join_entries(self.entries, our_runs, other.entries, their_runs, limits, bits)
        if (limits == ALL_RANKS).all():
            missed = np.minimum(our_counts[3] + their_counts[3], MAX_PEERS)
            counts = PeerCounts.of_sample(sizes[0], 1)._replace(missed=missed)
        else:
            rates = np.array([self.counted_below, other.counted_below]) / ALL_RANKS
            whole = as_limit(self.counted_below) if self.counted_below == other.counted_below < ALL_RANKS else 0
            counts = PeerCounts(*joined_counts(np.array([our_counts, their_counts]), rates, sizes, limits, bits, whole))
        floor = min(self.floor, other.floor)
        return PeerLists(
            KeyBatch(words, key_type),
            counts,
            limits,
            sizes[0].copy(),
            entries,
            bits,
            unlisted=min(self.unlisted + other.unlisted, _most_unsampled(floor)),
            floor=floor,
            counted_below=min(self.counted_below, other.counted_below),
            seen_keys=min(self.seen_keys + other.seen_keys, MAX_PEERS),
            seen_peers=min(self.seen_peers + other.seen_peers, MAX_PEERS),
        )

    def at_most(self, ceilings: NDArray[np.int64]) -> "PeerLists":
        """The same lists, given a number of peers that each key is known not to exceed."""
        return replace(self, counts=PeerCounts._make(np.minimum(self.counts, ceilings)))

    def trimmed(self, room: PeerRoom) -> "PeerLists":
        """Drop keys and lower limits until the lists fit. The keys that stay keep their counts."""
        mean_peers = max(self.seen_peers / max(self.seen_keys, 1), 1)
        widths, upper = self.figures.value.astype(np.float64), self.figures.upper
        if len(self.keys) <= (most_keys := room.keys(mean_peers)):
            limits = room.limits(widths, self.sizes, self.limits, self.floor, mean_peers)
            return (self if limits is self.limits else self.under(limits))._within(room)
        kept, floor = self._worth_keeping(room.capacity, most_keys)
        unlisted = min(max(int((upper * ~kept).max()), self.unlisted), _most_unsampled(floor))
        (rows,) = kept.nonzero()
        limits = room.limits(widths[rows], self.sizes[rows], self.limits[rows], floor, mean_peers)
        entries, sizes = within_limits(self.entries, runs_of(self.sizes).take(rows, axis=1), limits, self.rank_bits)
        counts = PeerCounts(*(column[rows] for column in self.counts))
        fewer = replace(self, keys=self.keys[rows], counts=counts, limits=limits, sizes=sizes, entries=entries)
        return replace(fewer, unlisted=unlisted, floor=floor)._within(room)

    def under(self, limits: NDArray[np.uint64]) -> "PeerLists":
        """The same lists with limits that are no higher."""
        entries, sizes = within_limits(self.entries, runs_of(self.sizes), limits, self.rank_bits)
        return replace(self, limits=limits, sizes=sizes, entries=entries)

    def _within(self, room: PeerRoom) -> "PeerLists":
        """Limits are chosen to fit on average, but memory must hold whatever the ranks are."""
        lists = self
        while len(lists.entries) > room.all_entries():
            lists = lists.under(as_limits(np.maximum(lists.limits >> np.uint64(1), np.uint64(1))))
        return lists

    def _worth_keeping(self, capacity: int, most_keys: int) -> tuple[NDArray[np.bool_], int]:
        """Marks `most_keys` keys, and gives the floor below which the others have no pair."""
        sizes, lowest = self.sizes, self.limits
        if len(self.entries):
            lowest = np.where(sizes > 0, self.entries.take(sizes.cumsum() - sizes, mode="clip") & RANK_MASK, lowest)
        scores = np.empty((3, len(sizes)), np.int64)
        scores[0], scores[1], scores[2] = (
            self.counts.counted + self.counts.missed,
            self.figures.value,
            ALL_RANKS - lowest,
        )
        # Half the capacity goes to the widest keys, and half to those that may be: by that alone, each merge's
        # newcomers would push out the keys that have been counted all along, and by width alone none could get in.
        marks = np.zeros(len(sizes), np.uint8)
        mark_largest(marks, scores[1:], capacity - capacity // 2)
        mark_largest(marks, scores, capacity // 2)
        mark_largest(marks, scores[2:], most_keys - capacity)
        kept = marks.view(np.bool_)
        return kept, min(self.floor, as_limit(int(lowest.take((~kept).nonzero()[0]).min())))

    def _at(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.int64], NDArray[np.uint64], Floats]:
        """The runs, limits and counts of some keys. The row after the last stands for a key that is not listed."""
        keys = len(self.sizes)
        runs, limits, counts = np.zeros((2, keys + 1), np.int64), np.empty(keys + 1, np.uint64), np.zeros((4, keys + 1))
        runs[0, 1:], runs[1, :keys] = self.sizes.cumsum(), self.sizes
        limits[:keys], limits[keys] = self.limits, ALL_RANKS
        counts[:, :keys], counts[3, keys] = self.counts, self.unlisted
        return runs.take(rows, axis=1), limits.take(rows), counts.take(rows, axis=1)


@lru_cache(maxsize=256)
def _most_unsampled(floor: int) -> int:
    """The most peers of a key that has no pair below the floor."""
    if not floor:
        return MAX_PEERS
    return min(int(population_bounds(0, floor / ALL_RANKS, above=_ANY_KEY_DEVIATIONS)[1]), MAX_PEERS)
