"""The compiled passes over a batch's times, against plain Python."""

import struct
from itertools import groupby

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchmon.flows.from_columns import updates_from_columns
from sketchmon.windows.counts import Counts
from sketchmon.windows.trail import Trail

SECOND = 10**9
TIMES = st.lists(st.integers(0, 4 * SECOND) | st.sampled_from([SECOND - 1, SECOND, 2**62]), min_size=1, max_size=60)


def updates_at(times_ns):
    rows = np.arange(len(times_ns))
    return updates_from_columns(rows, 1, rows % 5, 100 + rows, np.array(times_ns))


@settings(deadline=None)
@given(TIMES, st.booleans(), st.sampled_from([1, 700]))
def test_a_batch_knows_its_times_and_its_runs_of_seconds(times_ns, in_order, repeats):
    times_ns = np.repeat(sorted(times_ns) if in_order else times_ns, repeats).tolist()
    updates = updates_at(times_ns)
    runs = [(second, len(list(run))) for second, run in groupby(time // SECOND for time in times_ns)]
    starts, seconds = updates.runs_of_seconds
    assert list(zip(seconds.tolist(), np.diff(starts, append=len(updates)).tolist(), strict=True)) == runs
    assert updates.time_range_ns == (min(times_ns), max(times_ns))
    assert updates.is_in_time_order == (times_ns == sorted(times_ns))


@settings(deadline=None)
@given(TIMES, st.integers(1, 60))
def test_a_trail_notes_every_update_whose_place_is_a_power_of_two(times_ns, batch_size):
    updates, trail, counts = updates_at(times_ns), Trail(), Counts()
    for start in range(0, len(updates), batch_size):
        batch = updates[start : start + batch_size]
        trail, counts = trail.followed_by(batch, counts), counts + Counts.of(batch)

    def as_bytes(row):
        numbers = struct.pack("<3q", updates.times_ns[row], updates.packets[row], updates.bytes[row])
        return numbers + updates.words[row].tobytes()

    rows = [place - 1 for place in (1, 2, 4, 8, 16, 32) if place <= len(updates)]
    notes = [b"%d %d %b" % (updates.packets[:row].sum(), updates.bytes[:row].sum(), as_bytes(row)) for row in rows]
    assert trail == Trail(len(updates), tuple(notes), as_bytes(-1))
