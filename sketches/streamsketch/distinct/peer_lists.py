"""The lasting part of a SpreaderSketch: for each of the widest keys, a sample of its peers."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsketch.core.codec import State, StateReader
from streamsketch.core.figure import Figure, KeyFigure
from streamsketch.core.intervals import SELECTED_DEVIATIONS, population_bounds
from streamsketch.core.keys import (
    KeyBatch,
    KeyType,
    distinct_rows,
    joined_rows,
    keys_state,
    places_among,
    restore_keys,
)

RANK_BITS = 40  # of a pair's hash, from the top: enough to tell the peers of one key apart
ALL_RANKS = 1 << RANK_BITS
MAX_KEYS = 1 << 22
_RANK_MASK = np.uint64(ALL_RANKS - 1)
_OWNER_SHIFT = np.uint64(RANK_BITS)
_MAX_MISSED = 2**60
_ENTRIES_AT_ONCE = 16384  # which keeps the arrays in between small
_FRACTION_BITS = 18  # that a rank keeps after its first, once its key's peers are only a sample


class PeerLists(msgspec.Struct, frozen=True):
    """For each listed key, the ranks of all its pairs that rank below the key's limit.

    As in Misra–Gries, what is dropped is bounded rather than forgotten: `unlisted` is the most peers that any other
    key has, and `missed` the most that a listed key had in merged parts that did not list it.
    """

    keys: KeyBatch  # in the order of their bytes
    limits: NDArray[np.uint64]
    missed: NDArray[np.int64]
    entries: NDArray[np.uint64]  # sorted: the key's index above the rank
    unlisted: int

    @classmethod
    def empty(cls) -> Self:
        none = np.empty(0, np.uint64)
        return cls(KeyBatch(none.reshape(0, 1), KeyType()), none, np.empty(0, np.int64), none, 0)

    @classmethod
    def of_sample(
        cls,
        key_hashes: NDArray[np.uint64],
        keys_at: Callable[[NDArray[np.intp]], KeyBatch],
        pair_hashes: NDArray[np.uint64],
        limit: int,
        most_keys: int,
    ) -> Self:
        """From the distinct pairs whose hash is at most `limit`. `keys_at` gives the keys of some of them."""
        rank_limit = max((limit + 1) >> (64 - RANK_BITS), 1)
        chosen, runner_up = _commonest(key_hashes, most_keys)
        rows, owners = places_among(key_hashes, chosen)
        examples = np.empty(len(chosen), np.intp)
        examples[owners[::-1]] = rows[::-1]
        keys = keys_at(examples)
        words, by_bytes = distinct_rows(keys.words)
        limits = np.full(len(words), rank_limit, np.uint64)
        entries = (by_bytes.astype(np.uint64) << _OWNER_SHIFT).take(owners)
        entries |= pair_hashes.take(rows) >> np.uint64(64 - RANK_BITS)
        del rows, owners
        entries = _canonical(entries, limits)
        rate = rank_limit / ALL_RANKS
        unlisted = runner_up if rate == 1 else int(population_bounds(runner_up, rate)[1])
        return cls(KeyBatch(words, keys.type), limits, np.zeros(len(words), np.int64), entries, unlisted)

    def figures(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """The value, lower bound and upper bound for each key."""
        sizes, rates = self._sizes(), self.limits / ALL_RANKS
        if (rates == 1).all():
            exact = sizes.astype(np.float64)
            return exact, exact, exact + self.missed
        lower, upper = population_bounds(sizes, rates, SELECTED_DEVIATIONS)
        return np.round(sizes / rates), lower, upper + self.missed

    def top(self, count: int, above: float) -> list[KeyFigure]:
        if not len(self.entries):
            return []
        figures = self.figures()
        rows = np.flatnonzero(figures[1] > max(above, 0))
        rows = rows[np.argsort(-figures[0][rows], kind="stable")[: max(count, 0)]]
        keys = self.keys.type.decode(self.keys.words[rows])
        return list(map(KeyFigure, keys, *(map(int, column[rows].tolist()) for column in figures)))

    def estimate(self, key: KeyBatch) -> Figure:
        if (row := self.keys.row_of(key)) is not None:
            return Figure(*(int(column[row]) for column in self.figures()))
        return Figure(0, 0, self.unlisted)

    def union(self, other: "PeerLists") -> "PeerLists":
        key_type = self.keys.type.joined(other.keys.type)
        words, *places = joined_rows(self.keys.words, other.keys.words)
        unlisted = min(self.unlisted + other.unlisted, _MAX_MISSED)
        limits, missed = np.full(len(words), ALL_RANKS, np.uint64), np.full(len(words), unlisted, np.int64)
        renumbered = []
        for part, rows in zip((self, other), places, strict=True):
            limits[rows] = np.minimum(limits[rows], part.limits)
            missed[rows] += part.missed - part.unlisted
            renumbered.append(part._renumbered(rows))
        entries = _canonical(np.concatenate(renumbered), limits)
        return PeerLists(KeyBatch(words, key_type), limits, missed.clip(0, _MAX_MISSED), entries, unlisted)

    def trimmed(self, most_keys: int, most_peers: int, most_entries: int) -> "PeerLists":
        """Drop the narrowest keys, and lower the limits of those that keep too many peers."""
        if len(self.keys) <= most_keys and len(self.entries) <= min(most_peers, most_entries):
            return self
        values, _, upper = self.figures()
        # Half the room goes to the widest keys, and half to those that may be: by that alone, each merge's newcomers
        # would push out the keys that have been counted all along, and by width alone none could ever get in.
        by_width = np.argsort(-values, kind="stable")
        sure, others = by_width[: -(-most_keys // 2)], by_width[-(-most_keys // 2) :]
        hopeful = np.argsort(-(values + self.missed)[others], kind="stable")[: most_keys // 2]
        order = np.concatenate([sure, others[np.sort(hopeful)]])
        sizes = self._sizes()
        quotas, kept = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), bool)
        quotas[order], kept[order] = _quotas(np.minimum(sizes[order], most_peers), most_entries), True

        starts = np.cumsum(sizes) - sizes
        limits, cut = self.limits.copy(), sizes > quotas
        limits[cut] = np.maximum(self.entries[(starts + quotas)[cut]] & _RANK_MASK, 1)
        within_quota = np.arange(len(self.entries)) < np.repeat(starts + quotas, sizes)
        entries = self._renumbered(np.cumsum(kept) - 1)[within_quota]
        if (self.limits[cut & kept] == ALL_RANKS).any():
            entries = _canonical(entries, limits[kept])
        unlisted = min(int(upper[~kept].max(initial=self.unlisted)), _MAX_MISSED)
        return PeerLists(self.keys[kept], limits[kept], self.missed[kept], entries, unlisted)

    def state(self) -> State:
        sizes, ranks = self._sizes(), self.entries & _RANK_MASK
        if (sampled := self.limits < ALL_RANKS).any():
            ranks = np.where(np.repeat(sampled, sizes), _to_codes(ranks), ranks)
        gaps = np.diff(ranks, prepend=np.uint64(0))
        firsts = (np.cumsum(sizes) - sizes)[sizes > 0]
        gaps[firsts] = ranks[firsts]
        arrays = {"limits": self.limits, "missed": self.missed, "sizes": sizes, "gaps": gaps}
        return {**keys_state(self.keys.words, self.keys.type), **arrays, "unlisted": self.unlisted}

    @classmethod
    def restore(cls, state: StateReader, most_keys: int, most_entries: int) -> Self:
        keys = restore_keys(state, most_keys)
        limits = state.array("limits", np.uint64, (len(keys),), 1, ALL_RANKS)
        missed = state.array("missed", np.int64, (len(keys),), 0, _MAX_MISSED)
        sizes = state.array("sizes", np.int64, (len(keys),), 0, most_entries)
        gaps = state.array("gaps", np.uint64, (range(most_entries + 1),), 0, ALL_RANKS - 1)
        if sizes.sum() != len(gaps):
            raise state.fault("sizes", "do not add up to the number of gaps")
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(gaps, dtype=np.uint64)])
        ranks = sums[1:] - np.repeat(sums[np.cumsum(sizes) - sizes], sizes)
        ranks = np.where(np.repeat(limits < ALL_RANKS, sizes), _from_codes(ranks), ranks)
        entries = np.repeat(np.arange(len(keys), dtype=np.uint64), sizes) << _OWNER_SHIFT | ranks
        if (ranks >= np.repeat(limits, sizes)).any() or (entries[1:] <= entries[:-1]).any():
            raise state.fault("gaps", "do not rise, or pass their key's limit")
        return cls(keys, limits, missed, entries, state.integer("unlisted", 0, _MAX_MISSED))

    def _sizes(self) -> NDArray[np.int64]:
        return np.diff(np.searchsorted(self.entries, np.arange(len(self.keys) + 1, dtype=np.uint64) << _OWNER_SHIFT))

    def _renumbered(self, places: NDArray[np.intp]) -> NDArray[np.uint64]:
        entries = np.repeat(places.astype(np.uint64) << _OWNER_SHIFT, self._sizes())
        entries |= self.entries & _RANK_MASK
        return entries


def _run_starts(ordered: NDArray[np.uint64]) -> NDArray[np.bool_]:
    starts = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return starts


def _canonical(entries: NDArray[np.uint64], limits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Sorted, without repeats, within their limits, and rounded where the key is sampled, which halves their bytes."""
    if (limits < ALL_RANKS).any() and len(entries):
        parts = np.split(entries, range(_ENTRIES_AT_ONCE, len(entries), _ENTRIES_AT_ONCE))
        entries = np.concatenate([_rounded(part, limits) for part in parts])
    ordered = np.sort(entries)  # np.unique hashes, and is several times slower on these
    return ordered[_run_starts(ordered)]


def _rounded(entries: NDArray[np.uint64], limits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    ranks, their_limits = entries & _RANK_MASK, limits.take((entries >> _OWNER_SHIFT).view(np.int64))
    shifts = _spare_bits(ranks) * (their_limits < ALL_RANKS)
    return np.asarray((entries >> shifts << shifts)[ranks < their_limits])


def _spare_bits(ranks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    lengths = (ranks.view(np.int64).astype(np.float64).view(np.int64) >> 52) - 1022  # from the float's exponent
    return np.asarray(np.maximum(lengths - _FRACTION_BITS - 1, 0), np.uint64)


def _to_codes(ranks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Number the rounded ranks in order, as floating point does."""
    shifts = _spare_bits(ranks)
    return (shifts << _FRACTION_BITS) + (ranks >> shifts)


def _from_codes(codes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    shifts = np.clip(codes >> _FRACTION_BITS, 1, RANK_BITS - _FRACTION_BITS) - 1
    return np.asarray(np.minimum(codes - (shifts << _FRACTION_BITS), ALL_RANKS) << shifts, np.uint64)


def _commonest(hashes: NDArray[np.uint64], count: int) -> tuple[NDArray[np.uint64], int]:
    """The `count` commonest hashes in ascending order, and how common the next one is."""
    ordered = np.sort(hashes)
    distinct = _run_starts(ordered)
    if np.count_nonzero(distinct) <= count:
        return ordered[distinct], 0

    def beyond(repeats: int) -> NDArray[np.bool_]:
        """The first rows of the hashes that occur more than so often."""
        return np.asarray(distinct[:-repeats] & (ordered[repeats:] == ordered[:-repeats])) if repeats else distinct

    # No more than `count` hashes can occur over len / count times.
    candidates = range(1, len(ordered) // count + 1)
    runner_up = 1 + bisect_left(candidates, True, key=lambda repeats: int(np.count_nonzero(beyond(repeats))) <= count)
    above, tied = np.flatnonzero(beyond(runner_up)), beyond(runner_up - 1)
    tied[above] = False
    return np.sort(ordered[np.concatenate([above, np.flatnonzero(tied)[: count - len(above)]])]), runner_up


def _quotas(wanted: NDArray[np.int64], budget: int) -> NDArray[np.int64]:
    """Share a budget among keys, widest first: the r-th gets up to q/r, for the largest q that fits."""
    if wanted.sum() <= budget:
        return wanted
    places = np.arange(1, len(wanted) + 1)
    fits, too_much = 0, int(wanted.max()) * len(wanted)
    while too_much - fits > 1:
        middle = (fits + too_much) // 2
        if np.minimum(wanted, -(-middle // places)).sum() <= budget:
            fits = middle
        else:
            too_much = middle
    return np.minimum(wanted, -(-fits // places))
