"""A short record of a window's updates, by which a second reading of the same capture is recognised.

The sketches cannot show that: they differ if the capture has grown in between, or the settings have changed. So a
window notes its 1st, 2nd, 4th, 8th... update, each with the totals up to it. The notes of a shorter reading are the
beginning of a longer one's, whatever the batches were.
"""

from typing import NamedTuple

from sketchmon.flows.updates import FlowUpdates
from sketchmon.windows._trail import take_notes
from sketchmon.windows.counts import Counts
from sketchmon.windows.fingerprint import fingerprint

_FIRST_DIGITS, _LATER_DIGITS, _ENDING_DIGITS = 12, 4, 8


class Trail(NamedTuple):
    """The notes of one window's updates so far."""

    updates: int = 0
    notes: tuple[bytes, ...] = ()
    last: bytes = b""  # the latest update
    has_deletions: bool = False  # then a longer reading does not hold a shorter one

    def followed_by(self, batch: FlowUpdates, before: Counts) -> "Trail":
        """The trail after one more batch, which must not be empty. `before` are the window's counts without it."""
        taken, last = take_notes(batch.words, batch.times_ns, batch.packets, batch.bytes, self.updates)
        notes = [b"%d %d %b" % (before.packets + packets, before.bytes + octets, row) for packets, octets, row in taken]
        return Trail(self.updates + len(batch), (*self.notes, *notes), last, self.has_deletions or batch.has_deletions)

    def digests(self, context: object, counts: Counts) -> tuple[str, str]:
        """`Part.trail` and `Part.ending`. Readings in another `context`, such as a window length, never match."""
        if self.has_deletions or not self.notes:
            return "", ""
        trail, digest = "", repr(context)
        for note in self.notes:
            digest = fingerprint(digest.encode(), note)
            trail += digest[: _LATER_DIGITS if trail else _FIRST_DIGITS]
        return trail, fingerprint(b"%d %b" % (counts.bytes, self.last))[:_ENDING_DIGITS]
