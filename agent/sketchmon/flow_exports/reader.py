"""Turns batches of datagrams into batches of flow updates."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.points import Points
from sketchmon.config import Config
from sketchmon.config.flow_exports import FlowExportSettings
from sketchmon.config.window import nanoseconds
from sketchmon.decode.decoder import BATCH_SIZE, Decoder
from sketchmon.flow_exports._parser import ExportParser, adopt_keys
from sketchmon.flow_exports.allowances import WINDOW_ROOM, Allowances
from sketchmon.flow_exports.columns import ExportColumns
from sketchmon.flow_exports.datagrams import Datagrams
from sketchmon.flow_exports.losses import LossLedger
from sketchmon.flow_exports.points import ExporterPoints
from sketchmon.flow_exports.rules import RuleTable
from sketchmon.flow_exports.tallies import Tally
from sketchmon.flows.dimensions import FLOW_WORDS
from sketchmon.flows.text import address_text
from sketchmon.flows.updates import FlowUpdates

MAX_NAMED_SENDERS = 100  # for each kind of fault, since forged senders could fill a log


class ExportReader:
    """Reads sFlow, NetFlow and IPFIX, and remembers exporters from one call to the next.

    Rows gather until a batch is full, or until `flush`. Each batch overwrites the last, and none is empty. The
    generators must be run to their end, by one thread at a time.
    """

    def __init__(self, config: Config, on_fault: Callable[[str, Tally], None], batch_size: int = BATCH_SIZE) -> None:
        """`on_fault` is called once for each sender and kind of fault, for up to MAX_NAMED_SENDERS of each kind."""
        self.columns = ExportColumns(batch_size, config.flow_exports.max_exporters)
        self.parser = ExportParser(self.columns)
        self._on_fault = on_fault
        self._named: set[tuple[bytes, int]] = set()
        self._named_counts: Counter[int] = Counter()
        self._points = ExporterPoints()
        self.begin_anew(config)
        self.configure(config.flow_exports)

    def begin_anew(self, config: Config) -> None:
        """Takes the length of the windows, and the tunnels to open in sampled frames. Call it between two windows."""
        begin_window = partial(self.parser.begin_window, WINDOW_ROOM)
        self.ledger = LossLedger(config.window.step_ns, config.zone_name, on_window_end=begin_window)
        self.parser.allow(Allowances.of(config.window.length_ns, len(self.columns.addresses)))
        begin_window()
        self._decoder = Decoder(config.capture.tunnels)

    def configure(self, settings: FlowExportSettings) -> None:
        """Takes new settings for exporters, and keeps what it has learnt of them. `max_exporters` cannot change."""
        waits_ns = nanoseconds(settings.template_wait), nanoseconds(settings.sampling_rate_wait)
        self.parser.configure(RuleTable.of(settings), *waits_ns)

    def read(self, datagrams: Datagrams) -> Iterator[FlowUpdates]:
        """Reads the datagrams, and yields each batch that fills up. A bad datagram is counted, and raises nothing."""
        done = 0
        while (done := self.parser.read(datagrams, done)) < len(datagrams):
            yield from self.flush()

    def advance(self, now_ns: int) -> Iterator[FlowUpdates]:
        """Lets time pass without datagrams, which may end the wait of data for its template or its rate."""
        while not self.parser.advance(now_ns):
            yield from self.flush()

    def finish(self) -> Iterator[FlowUpdates]:
        """Yields all that is left, since no more datagrams will come. Data that still lacks its template is lost."""
        while not self.parser.advance(self.parser.now_ns, is_ending=True):
            yield from self.flush()
        yield from self.flush()

    def flush(self) -> Iterator[FlowUpdates]:
        """Yields the rows so far, if any, after giving the losses to `ledger` and calling `on_fault`."""
        columns, edition = self.columns, self.parser.place_edition
        rows, frames, losses, notices, places = self.parser.end_batch()
        if losses:
            self.ledger.note(columns.losses[:losses])
        for address, tally in columns.notices[:notices].tolist():
            self._name(address, tally)
        points = self._points
        points.extend(columns.places[len(points) : places])
        if self.parser.place_edition != edition:  # the next batch numbers its points anew
            self._points = ExporterPoints()
        if rows:
            statuses, fragments = self._decode_frames(rows, frames)
            yield FlowUpdates(
                columns.keys[:rows],
                columns.packets[:rows],
                columns.bytes[:rows],
                columns.times_ns[:rows],
                statuses,
                fragments,
                Points(points, columns.points[:rows] if len(points) > 1 else None),
                columns.records[:rows],
            )

    def total(self, tally: Tally) -> int:
        """One of the counts, over all senders since the reader was made."""
        return int(self.columns.totals[tally])

    def _name(self, address: bytes, tally: int) -> None:
        if (address, tally) not in self._named and self._named_counts[tally] < MAX_NAMED_SENDERS:
            self._named.add((address, tally))
            self._named_counts[tally] += 1
            self._on_fault(address_text(address), Tally(tally))

    def _decode_frames(self, rows: int, frames: int) -> tuple[NDArray[np.uint8], NDArray[np.uint64] | None]:
        """Fills in the keys of the rows that are sampled frames. Returns the statuses and fragments of all rows."""
        columns, statuses = self.columns, np.zeros(rows, np.uint8)
        if not frames:
            return statuses, None
        owners = columns.frame_rows[:frames]
        where = slice(None) if frames == rows else owners
        block = FrameBlock(
            columns.frame_data,
            columns.frame_offsets[:frames],
            columns.frame_captured[:frames],
            columns.frame_lengths[:frames],
            columns.times_ns[:rows][where],
            columns.frame_links[:frames],
        )
        decoded = self._decoder.decode(block)
        adopt_keys(_words(columns.keys), owners, _words(decoded.keys))
        statuses[where] = decoded.statuses
        if decoded.fragments is None:
            return statuses, None
        fragments = np.zeros(rows, np.uint64)
        fragments[where] = decoded.fragments
        return statuses, fragments


def _words(keys: NDArray[np.void]) -> NDArray[np.uint64]:
    return keys.view(np.uint64).reshape(len(keys), FLOW_WORDS)
