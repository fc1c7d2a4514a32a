"""The lasting part of a SpreaderSketch: how many peers some keys have, and a sample of those peers for merging."""

from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.intervals import SELECTED_DEVIATIONS, population_bounds
from streamsketch.core.keys import KeyBatch, KeyType, byte_order, joined_rows
from streamsketch.distinct._key_choice import PeerTally, first_equal_rows
from streamsketch.distinct._peer_entries import join_entries, renumbered_entries
from streamsketch.distinct.key_choice import KeyChoice, KeysAt
from streamsketch.distinct.peer_entries import (
    ALL_RANKS,
    RANK_MASK,
    Entries,
    Floats,
    as_limit,
    as_limits,
    key_bases,
    peer_bounds,
    runs_of,
    sampled_peers,
    within_limits,
)
from streamsketch.distinct.peer_entries import RANK_BITS as RANK_BITS
from streamsketch.distinct.peer_figures import PeerFigures
from streamsketch.distinct.peer_room import WIDE_ENOUGH, PeerRoom, largest

MAX_KEYS = 1 << 22
MAX_PEERS = 2**48  # at which counts stop, so that floats hold them exactly
COUNT_STEPS = 16  # for each peer: an estimate keeps a fraction, which adds up over many merges
_ANY_KEY_DEVIATIONS = 5.3  # no key at all has that many more peers than its sample shows
_FALSE_FINDS = 0.05  # the chance that any key of some width seems by luck to have uncounted peers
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
        if np.all(rates == 1):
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
        value, lower, upper, missed = self.counts
        upper = upper + missed
        if self.floor and missed.any():
            # Where some parts did not list a key, only the uniform sample speaks for all of them.
            limits = np.minimum(self.limits, np.uint64(self.floor))
            bases = key_bases(len(limits))
            sizes = self.entries.searchsorted(bases + limits) - (self.sizes.cumsum() - self.sizes)
            peers, rates = sampled_peers(sizes, limits, self.rank_bits), limits / ALL_RANKS
            least, most = peer_bounds(sizes, limits, self.rank_bits)
            has_gaps = missed > 0
            value = np.where(has_gaps & _beyond_luck(peers, value, rates), peers / rates, value)
            lower = np.where(has_gaps, np.maximum(lower, np.minimum(least, upper)), lower)
            upper = np.minimum(upper, most)
        upper = np.maximum(upper, lower)
        value = np.minimum(np.maximum(np.round(value), lower), upper)
        return PeerFigures(
            self.keys, value.astype(np.int64), lower.astype(np.int64), upper.astype(np.int64), self.unlisted
        )

    def top(self, count: int, above: float) -> list[KeyFigure]:
        return self.figures.top(count, above)

    def left_out(self, count: int) -> int:
        return self.figures.left_out(count)

    def estimate(self, key: KeyBatch) -> Figure:
        return self.figures.figure_of(key) or Figure(0, 0, self.unlisted)

    def union(self, other: "PeerLists") -> "PeerLists":
        key_type = self.keys.type.joined(other.keys.type)
        words, *places = joined_rows(self.keys.words, other.keys.words)
        limits, bits = np.full(len(words), ALL_RANKS, np.uint64), min(self.rank_bits, other.rank_bits)
        for part, rows in zip((self, other), places, strict=True):
            limits[rows] = np.minimum(limits[rows], part.limits)
        ours, theirs = self._among(places[0], len(words)), other._among(places[1], len(words))
        entries, sizes = join_entries(self.entries, ours.runs, other.entries, theirs.runs, limits, bits)
        floor = min(self.floor, other.floor)
        return PeerLists(
            KeyBatch(words, key_type),
            _joined_counts(ours, theirs, sizes, limits, bits),
            limits,
            sizes[0],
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
        kept, floor = self._worth_keeping(widths, room.capacity, most_keys)
        unlisted = min(int(upper[~kept].max(initial=self.unlisted)), _most_unsampled(floor))
        rows = np.flatnonzero(kept)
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

    def _worth_keeping(self, widths: Floats, capacity: int, most_keys: int) -> tuple[NDArray[np.bool_], int]:
        """Marks `most_keys` keys, and gives the floor below which the others have no pair."""
        sizes, lowest = self.sizes, self.limits.copy()
        lowest[sizes > 0] = self.entries[(np.cumsum(sizes) - sizes)[sizes > 0]] & RANK_MASK
        # Half the capacity goes to the widest keys, and half to those that may be: by that alone, each merge's
        # newcomers would push out the keys that have been counted all along, and by width alone none could get in.
        by_width = np.lexsort((lowest, -widths))
        sure, others = by_width[: -(-capacity // 2)], by_width[-(-capacity // 2) :]
        hopes = (self.counts.counted + self.counts.missed)[others].astype(np.int64)
        scores = -lowest.view(np.int64)
        scores[sure] = scores[others[largest(hopes, capacity // 2)]] = 1
        kept = largest(scores, most_keys)
        return kept, min(self.floor, as_limit(int(lowest[~kept].min())))

    def _among(self, rows: NDArray[np.intp], keys: int) -> "_Part":
        """These lists, when their keys are at `rows` among those of a union."""
        runs, counts = np.zeros((2, keys), np.int64), np.zeros((4, keys))
        counts[3] = self.unlisted
        for whole, own in zip((*runs, *counts), (*runs_of(self.sizes), *self.counts), strict=True):
            whole[rows] = own
        return _Part(runs, counts, self.counted_below / ALL_RANKS)


class _Part(NamedTuple):
    """One side of a union, with a column for each key of both."""

    runs: NDArray[np.int64]
    counts: Floats  # the rows of PeerCounts
    counted_at: float  # the rate of the sample that they were taken from


def _joined_counts(
    first: _Part, second: _Part, all_sizes: NDArray[np.int64], limits: NDArray[np.uint64], bits: int
) -> PeerCounts:
    """The larger count of each key, plus as much of the smaller as the samples show to be new.

    So the same peers in both parts leave a count as it was, and different peers add up, however small the sample is.
    `all_sizes` has the entries of each key in the union, in the first part and in the second.
    """
    sizes, missed = all_sizes[0], np.minimum(first.counts[3] + second.counts[3], MAX_PEERS)
    if (limits == ALL_RANKS).all():
        return PeerCounts.of_sample(sizes, 1)._replace(missed=missed)
    # Ties go by whatever else differs, so that it does not matter which part is the first.
    signs = np.sign(np.vstack([first.counts - second.counts, all_sizes[1] - all_sizes[2]]))
    is_larger = np.dot([32, 16, 8, 4, 2], signs) + np.sign(first.counted_at - second.counted_at) >= 0
    large = PeerCounts(*np.where(is_larger, first.counts, second.counts))
    small = PeerCounts(*np.where(is_larger, second.counts, first.counts))
    counted_at = np.where(is_larger, second.counted_at, first.counted_at)
    all_sizes = np.where(is_larger, all_sizes, all_sizes[[0, 2, 1]])
    in_either, in_large, in_small = sampled_peers(all_sizes, limits, bits)
    new = in_either - in_large
    # The smaller part may have no peer in the sample, and then adds nothing. Dividing by the chance makes up for it.
    chance = 1 - (1 - np.minimum(limits / ALL_RANKS / counted_at, 1)) ** np.maximum(small.counted * counted_at, 1)
    counted = large.counted + small.counted * new / np.maximum(in_small, 1) / chance
    counted = np.where(limits == ALL_RANKS, sizes, np.round(counted * COUNT_STEPS) / COUNT_STEPS)

    least, most = peer_bounds(sizes, limits, bits)
    least_new, most_new = peer_bounds(sizes - all_sizes[1], limits, bits, among=in_large)
    least = np.maximum(least, large.lower + least_new * (large.missed == 0))
    most = np.minimum(most, large.upper + most_new)
    if (rate := first.counted_at) == second.counted_at < 1:
        # A key that has kept the whole sample in which it was counted gets the bounds of a stream that was never split.
        is_whole = limits == as_limit(int(rate * ALL_RANKS))
        unsplit = PeerCounts.of_sample(np.round(counted * rate).astype(np.int64), rate)
        least = np.where(is_whole, np.minimum(unsplit.lower, least), least)
        most = np.where(is_whole, unsplit.upper, most)
    lower, upper = np.maximum(least, np.maximum(large.lower, small.lower)), np.minimum(most, large.upper + small.upper)
    lower = np.minimum(lower, large.upper + small.upper + missed)
    return PeerCounts._make(np.minimum([counted, lower, upper, missed], MAX_PEERS))


def _beyond_luck(sampled: Floats, counted: Floats, rates: Floats) -> NDArray[np.bool_]:
    """Whether each key has more pairs in the uniform sample than its counted peers explain.

    The more keys there are of its width, listed or not, the luckier the luckiest of them is.
    """
    expected = np.maximum(counted, 1) * rates
    surprise = sampled * np.log(np.maximum(sampled / expected, 1)) - np.maximum(sampled - expected, 0)  # Chernoff's
    as_wide = len(counted) - np.sort(counted).searchsorted(counted)
    return np.asarray(surprise > np.log(as_wide / -np.expm1(-expected) / _FALSE_FINDS))


def _most_unsampled(floor: int) -> int:
    """The most peers of a key that has no pair below the floor."""
    if not floor:
        return MAX_PEERS
    return min(int(population_bounds(0, floor / ALL_RANKS, above=_ANY_KEY_DEVIATIONS)[1]), MAX_PEERS)
