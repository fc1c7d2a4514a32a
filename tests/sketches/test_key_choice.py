"""The compiled choice of a spreader sketch's keys, against sorting them all."""

from collections import defaultdict

import numpy as np
import pytest

from streamsketch import KeyBatch, SketchError, SpreaderSketch
from streamsketch.core.hash_sample import ALL_HASHES
from streamsketch.distinct._key_choice import PeerTally, first_equal_rows


@pytest.mark.parametrize("count", [0, 1, 2, 5000])
def test_each_hash_gets_the_first_row_that_has_it(count):
    hashes, firsts = np.random.default_rng(count).integers(0, 900, count, np.uint64) << 40, {}
    expected = [firsts.setdefault(value, row) for row, value in enumerate(hashes.tolist())]
    assert first_equal_rows(hashes).tolist() == expected


@pytest.mark.parametrize("limit", [ALL_HASHES, ALL_HASHES // 3, 2**50 - 1])
@pytest.mark.parametrize(("widest", "most"), [(1, 1), (5, 5), (20, 90), (700, 800), (10, 5000)])
@pytest.mark.parametrize("skew", [1.1, 2.5, None])
def test_the_widest_keys_are_chosen_and_then_those_with_the_lowest_hashes(limit, widest, most, skew):
    rng = np.random.default_rng(widest)
    owners = (rng.zipf(skew, 4000) % 4000 if skew else rng.permutation(4000)).astype(np.uint32)
    hashes = rng.integers(limit // 2 if widest == 20 else 0, limit, 4000, np.uint64)  # or else the first guess is right
    rows, pairs = np.flatnonzero(rng.random(4000) < 0.8).astype(np.uint32), defaultdict(list)
    for row in rows:
        pairs[int(owners[row])].append(int(hashes[row]))
    by_width = sorted(pairs, key=lambda key: (-len(pairs[key]), min(pairs[key])))
    ranked = by_width[:widest] + sorted(by_width[widest:], key=lambda key: min(pairs[key]))
    chosen, others = sorted(ranked[:most]), ranked[most:]

    tally = PeerTally(owners, hashes, rows, 4000, limit, 12)
    assert (tally.seen_keys, tally.seen_peers) == (len(pairs), sum(min(len(own), 12) for own in pairs.values()))
    numbers, sizes, entries, runner_up, floor = tally.choose(widest, most)
    assert (numbers.tolist(), sizes.tolist()) == (chosen, [len(pairs[key]) for key in chosen])
    expected = [place << 40 | value >> 24 for place, key in enumerate(chosen) for value in pairs[key]]
    assert sorted(entries.tolist()) == sorted(expected)
    assert runner_up == max((len(pairs[key]) for key in others), default=0)
    assert 0 <= min((min(pairs[key]) >> 24 for key in others), default=2**40) - floor < 256


def test_keys_whose_hashes_tie_still_fill_the_room_with_the_widest_first():
    owners = np.array([*range(50), 7, 7], np.uint32)
    numbers, *_ = PeerTally(owners, np.full(52, 2**63, np.uint64), None, 50, ALL_HASHES, 12).choose(3, 10)
    assert len(numbers) == 10
    assert 7 in numbers


def numbered(keys, peers):
    """The arguments of `adopt_pairs`."""
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    hashes = KeyBatch.of(keys).pair_hashes(KeyBatch.of(peers), 0)
    rows = np.unique(hashes, return_index=True)[1]
    return KeyBatch.of(keys), firsts.astype(np.uint32), owners.astype(np.uint32), hashes, rows.astype(np.uint32)


def answers(sketch):
    lists = [sketch.top(count, above=above) for count in (3, 0, 100) for above in (0, 0.5, 2, 10**6)]
    return lists, sketch.unlisted(3), sketch.unlisted(100), [sketch.estimate(key) for key in range(0, 200, 7)]


@pytest.mark.parametrize("pairs", [0, 1, 30, 600, 9000])
@pytest.mark.parametrize("then", ["nothing", "update", "adopt", "merge"])
def test_adopted_pairs_give_the_answers_and_the_bytes_of_updates(pairs, then):
    rng = np.random.default_rng(pairs)
    first, second = ((rng.zipf(1.2, count) % 5000, rng.integers(0, 3000, count)) for count in (pairs, 400))
    updated, adopting, other = (SpreaderSketch(10_000, capacity=40, peers_per_key=64) for _ in range(3))
    updated.update(first)
    updated.compact()
    adopting.adopt_pairs(*numbered(*first))
    if then == "merge":
        other.adopt_pairs(*numbered(*second))
        updated.merge(other.copy())
        adopting.merge(other)
    elif then != "nothing":
        updated.update(second)
        adopting.update(second) if then == "update" else adopting.adopt_pairs(*numbered(*second))
    assert answers(adopting) == answers(updated) == answers(SpreaderSketch.from_bytes(adopting.to_bytes()))
    assert adopting.to_bytes() == updated.to_bytes()


def test_pairs_that_do_not_fit_or_have_no_key_are_refused():
    keys, firsts, owners, hashes, rows = columns = numbered(np.arange(9), np.arange(9))
    with pytest.raises(SketchError, match="9 pairs do not fit a sample of 8"):
        SpreaderSketch(8).adopt_pairs(*columns)
    for place, wrong in enumerate((keys[:5], firsts[:5], owners + 1, hashes[1:], rows + 1)):
        with pytest.raises(SketchError, match="columns"):
            SpreaderSketch().adopt_pairs(*columns[:place], wrong, *columns[place + 1 :])
