"""The stored form of PeerLists, specified in docs/snapshot-format.md."""

import numpy as np
from numpy.typing import NDArray

from streamsketch.core._hashing import MAX_KEY_BYTES
from streamsketch.core.codec import State, StateReader
from streamsketch.core.keys import KeyBatch, KeyType, keys_state, restore_keys
from streamsketch.core.short_floats import from_codes, to_codes
from streamsketch.distinct._peer_counts import COUNT_STEPS, MAX_PEERS
from streamsketch.distinct._stored_peers import entries_of, gaps_of
from streamsketch.distinct.peer_entries import ALL_RANKS, LIMIT_BITS, Entries, as_limits, key_bases
from streamsketch.distinct.peer_lists import PeerCounts, PeerLists

_ALL_CODE = int(to_codes(np.array([ALL_RANKS], np.uint64), LIMIT_BITS)[0])
_STEPPED_WORDS = 2  # the first address of a pair; the second is in no order
_VERSION_1_BITS = 18


def lists_state(lists: PeerLists) -> State:
    gaps, short_gaps = gaps_of(lists.entries, lists.sizes, lists.limits, lists.rank_bits)
    return {
        **_keys_state(lists.keys),
        **_counts_state(lists.counts),
        "limits": np.uint64(_ALL_CODE) - to_codes(lists.limits, LIMIT_BITS),
        "sizes": lists.sizes,
        "gaps": gaps,
        "short_gaps": short_gaps,
        "unlisted": lists.unlisted,
        "floor": lists.floor,
        "counted_below": lists.counted_below,
        "seen_keys": lists.seen_keys,
        "seen_peers": lists.seen_peers,
    }


def restore_lists(state: StateReader, most_keys: int, most_entries: int, rank_bits: int) -> PeerLists:
    keys = _restore_keys(state, most_keys)
    steps_down = state.array("limits", np.uint64, (len(keys),), 0, _ALL_CODE - 1)
    limits = from_codes(np.uint64(_ALL_CODE) - steps_down, LIMIT_BITS)
    sizes = state.array("sizes", np.int64, (len(keys),), 0, most_entries)
    total, short = int(sizes.sum()), int(sizes @ (limits < ALL_RANKS))
    if total > most_entries:
        raise state.fault("sizes", f"add up to more than {most_entries}")
    gaps = state.array("gaps", np.uint64, (total - short,), 1, ALL_RANKS)
    entries = entries_of(gaps, state.array("short_gaps", np.uint64, (short,), 1, ALL_RANKS), sizes, limits, rank_bits)
    if entries is None:
        raise state.fault("gaps", "add up to more than their key's limit")
    return PeerLists(
        keys,
        _restore_counts(state, len(keys)),
        limits,
        sizes,
        entries,
        rank_bits,
        unlisted=state.integer("unlisted", 0, MAX_PEERS),
        floor=state.integer("floor", 0, ALL_RANKS),
        counted_below=state.integer("counted_below", 1, ALL_RANKS),
        seen_keys=state.integer("seen_keys", 0, MAX_PEERS),
        seen_peers=state.integer("seen_peers", 0, MAX_PEERS),
    )


def version_1_lists(state: StateReader, most_keys: int, most_entries: int, rank_bits: int) -> PeerLists:
    """Version 1 had no uniform sample, and no counts but those that its samples of peers gave."""
    keys = restore_keys(state, most_keys)
    limits = state.array("limits", np.uint64, (len(keys),), 1, ALL_RANKS)
    missed = state.array("missed", np.int64, (len(keys),), 0)
    sizes = state.array("sizes", np.int64, (len(keys),), 0, most_entries)
    gaps = state.array("gaps", np.uint64, (range(most_entries + 1),), 0, ALL_RANKS - 1)
    if sizes.sum() != len(gaps):
        raise state.fault("sizes", "do not add up to the number of gaps")
    sums = _running_sums(gaps)
    ranks = sums[1:] - np.repeat(sums[np.cumsum(sizes) - sizes], sizes)
    codes = np.minimum(ranks, to_codes(np.array([ALL_RANKS], np.uint64), _VERSION_1_BITS))
    ranks = np.where(np.repeat(limits < ALL_RANKS, sizes), from_codes(codes, _VERSION_1_BITS), ranks)
    unlisted = min(state.integer("unlisted", 0), MAX_PEERS)
    return PeerLists(
        keys,
        PeerCounts.of_sample(sizes, limits / ALL_RANKS)._replace(missed=np.minimum(missed, float(MAX_PEERS))),
        limits,
        sizes,
        _entries(state, ranks, sizes, limits),
        rank_bits,
        unlisted=unlisted,
        floor=0 if unlisted else ALL_RANKS,
        counted_below=int(limits.max()) if len(limits) else ALL_RANKS,
    ).under(as_limits(limits))


def _running_sums(gaps: NDArray[np.uint64]) -> NDArray[np.uint64]:
    sums = np.zeros(len(gaps) + 1, np.uint64)
    np.cumsum(gaps, out=sums[1:])
    return sums


def _entries(
    state: StateReader, ranks: NDArray[np.uint64], sizes: NDArray[np.int64], limits: NDArray[np.uint64]
) -> Entries:
    entries = np.repeat(key_bases(len(sizes)), sizes) | ranks
    if (ranks >= np.repeat(limits, sizes)).any() or (entries[1:] <= entries[:-1]).any():
        raise state.fault("gaps", "do not rise, or pass their key's limit")
    return entries


def _keys_state(keys: KeyBatch) -> State:
    """The keys are sorted, so the steps from one to the next are smaller than they are."""
    numbers = keys.words.byteswap()
    numbers[1:, :_STEPPED_WORDS] -= keys.words[:-1, :_STEPPED_WORDS].byteswap()
    return keys_state(numbers.byteswap(), keys.type)


def _restore_keys(state: StateReader, most: int) -> KeyBatch:
    octets = state.array("keys", np.uint8, (range(8, MAX_KEY_BYTES + 1, 8), range(most + 1)))
    numbers = octets.T.copy().view(np.uint64).byteswap()
    numbers[:, :_STEPPED_WORDS] = numbers[:, :_STEPPED_WORDS].cumsum(axis=0)
    words = numbers.byteswap()
    texts = words.view(f"S{len(octets)}")
    if (texts[1:] <= texts[:-1]).any():
        raise state.fault("keys", "do not rise")
    return KeyBatch(words, KeyType.restore(state))


def _counts_state(counts: PeerCounts) -> State:
    """Many keys have the same counts, so each different row of them is stored once."""
    table = np.array([counts.counted * COUNT_STEPS, *counts[1:]], np.int64)
    order = np.lexsort(table[::-1])
    table, is_new, rows = table.take(order, axis=1), np.ones(len(order), bool), np.empty(len(order), np.int64)
    is_new[1:] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    rows[order] = is_new.cumsum() - 1
    return {"count_rows": rows, "counts": table.compress(is_new, axis=1)}


def _restore_counts(state: StateReader, keys: int) -> PeerCounts:
    table = state.array("counts", np.int64, (4, range(keys + 1)), 0, MAX_PEERS * COUNT_STEPS).astype(np.float64)
    table[0] /= COUNT_STEPS
    if table.max(initial=0) > MAX_PEERS:
        raise state.fault("counts", f"has values above {MAX_PEERS}")
    return PeerCounts(*table.take(state.array("count_rows", np.int64, (keys,), 0, table.shape[1] - 1), axis=1))
