"""Capture files as a stream of flow updates, as fast as they can be read or at a pace."""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sketchmon.capture.faults import CaptureFault
from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.stream import CaptureStream, Source
from sketchmon.config import Config
from sketchmon.config.capture import CaptureSettings
from sketchmon.config.window import SECOND_NS
from sketchmon.decode.decoder import BATCH_SIZE, Decoder
from sketchmon.flows.updates import FlowUpdates
from sketchmon.metrics.metrics import Sample
from sketchmon.monitors.feed import MAX_THREADS
from sketchmon.threads import BATCHES_READ_AHEAD, TaskThread, read_ahead
from sketchmon.windows.counts import PARTIAL, Counts, Quality
from sketchmon.windows.rotation import Closed, Rotation
from sketchmon.windows.window import Window

if TYPE_CHECKING:
    from sketchmon.flow_exports.captures import CapturedExports
    from sketchmon.flow_exports.losses import Lost

MAX_PAUSE_S = 10  # a longer gap in a paced replay, such as a jump of the clock, is cut to this
_PACE_STEP_S = 0.02

T = TypeVar("T")
Tap = Callable[[FrameBlock], FrameBlock]  # sees the frames that pass the filter


class _Interrupted(BaseException):
    """Gets a signal handler out of a read or a pause."""


def counts_of_lost(lost: "Lost") -> Counts:
    """What flow exports have lost, to be added to the counts of a window."""
    counts = Counts(quality=Quality.of_export_losses(lost.lost_exports, lost.exporter_drops))
    return counts + PARTIAL if lost.unread_sets or lost.refused_records else counts


def _frame_filter(settings: CaptureSettings) -> Callable[[FrameBlock], FrameBlock]:
    if not settings.filter:
        return lambda block: block
    from sketchmon.capture.filter import FrameFilter

    return FrameFilter(settings.filter).apply


def inner_filter(settings: CaptureSettings) -> Callable[[FrameBlock], FrameBlock]:
    """The function that applies `capture.inner_filter` to a block, in replay and live capture alike."""
    if not settings.inner_filter:
        return lambda block: block
    from sketchmon.decode.inner_filter import InnerFilter

    return InnerFilter(settings.inner_filter, settings.tunnels).apply


class FrameReader:
    """Turns blocks of frames from files or from a caller into flow updates: it filters, taps and decodes them."""

    def __init__(self, settings: CaptureSettings, tap: Tap | None = None, batch_size: int = BATCH_SIZE) -> None:
        self.decoder = Decoder(settings.tunnels, batch_size, deduplicate=settings.deduplicate, find_coalesced=True)
        self._sampling_rate = settings.sampling_rate
        outer, inner = _frame_filter(settings), inner_filter(settings)
        self._filter: Callable[[FrameBlock], FrameBlock] = lambda block: inner(outer(block))
        if tap:
            untapped = self._filter
            self._filter = lambda block: tap(untapped(block))

    def updates(self, block: FrameBlock) -> FlowUpdates:
        """The updates of one block, which are the caller's to keep."""
        return FlowUpdates.of_packets(self.decoder.decode(self._filter(block)), self._sampling_rate)

    def batches(self, blocks: Iterable[FrameBlock], buffers: int = 1) -> Iterator[FlowUpdates]:
        """The updates of many blocks, in large batches. Each batch overwrites the one `buffers` before it."""
        for packets in self.decoder.batches(map(self._filter, blocks), buffers):
            yield FlowUpdates.of_packets(packets, self._sampling_rate)


class Replay:
    """One reading of some capture files. Give it to `Agent.replay`, and ask it afterwards what was wrong with them.

    Damage in a file raises nothing. It ends that file, marks the window partial, and is listed in `faults`. A `Replay`
    can be read only once.

    Example:
        >>> replay = Replay(["monday.pcap", "tuesday.pcap.gz"], speed=60)  # doctest: +SKIP
        >>> with Agent() as agent:  # doctest: +SKIP
        ...     windows = list(agent.replay(replay))
        >>> for fault in replay.faults:  # doctest: +SKIP
        ...     print(fault)
        tuesday.pcap.gz: cut short at offset 1048560: the gzip stream ends early (the offset counts decompressed bytes)
    """

    def __init__(
        self,
        sources: Source | Iterable[Source],
        *,
        speed: float | None = None,
        flow_exports: bool = False,
        threads: int = 1,
    ) -> None:
        """Making one looks at the start of each source, so that a wrong one is found before any is read.

        Args:
            sources: One or several of these: a file, a folder of captures, a binary file object, or "-" for standard
                input. Their packets are merged in order of time.
            speed: 1 replays in real time, and 60 a minute in each second. None is as fast as the files can be read. No
                pause lasts over 10 seconds.
            flow_exports: Count the traffic that the sFlow, NetFlow and IPFIX datagrams in the captures report, and not
                the datagrams themselves.
            threads: The most threads to work on, the caller's included. A second reads and decodes ahead, and up to two
                more update the sketches of busy windows. The figures are the same with any number.

        Raises:
            CaptureError: A source is missing, or is not a capture.
            ValueError: `speed` or `threads` is not above 0.
        """
        if speed is not None and not speed > 0:
            raise ValueError(f"the speed must be above 0, not {speed}")
        if threads < 1:
            raise ValueError(f"there must be at least 1 thread, not {threads}")
        self.stream = CaptureStream(sources)
        self.interrupted = False
        self.tap: Tap | None = None
        self._speed, self._threads = speed, threads
        self.reads_flow_exports = flow_exports
        self._export_samples: Callable[[], Iterable[Sample]] = tuple
        self._exports: CapturedExports | None = None
        self._seems_to_be_exports: bool | None = None  # until the first frames have been seen
        self._reader: FrameReader | None = None
        self._waiting: set[int] = set()  # the threads that are in a read or a pause
        self._clock: tuple[int, float] | None = None  # a packet time, and when it was due

    @property
    def faults(self) -> list[CaptureFault]:
        """The damage found so far, one for each file that ended early.

        A fault has the file's name in `source`, the `offset` up to which it was read, and a `cause`. `corrupt` is False
        if the file was only cut short.
        """
        return self.stream.faults

    @property
    def warnings(self) -> list[str]:
        """Messages about the files that were skipped, and about packets that the captures themselves say they lost."""
        return self.stream.warnings

    @property
    def unsupported_link_types(self) -> dict[int, int]:
        """The commonest pcap link types that could not be decoded, each with its number of packets so far."""
        return self._reader.decoder.unsupported_link_types if self._reader else {}

    @property
    def export_warnings(self) -> list[str]:
        """Messages about problems with the flow exports so far, or a hint that `flow_exports` seems to be needed."""
        if self._exports:
            return self._exports.warnings
        hint = "this looks like a capture of flow exports; to count the traffic that they report, add --flow-exports"
        return [hint] if self._seems_to_be_exports else []

    @property
    def bytes_read(self) -> int:
        """How many bytes of the files have been read, for a progress bar. `stream.total_bytes` is their whole size."""
        return self.stream.bytes_read

    def samples(self) -> Iterable[Sample]:
        """The metrics about the exporters in the captures. There are none without `flow_exports`."""
        return self._export_samples()

    def interrupt(self) -> None:
        """Ends the replay early, with the open window marked partial.

        Call it from a signal handler in the replaying thread to end a blocked read or a pause at once. From another
        thread, it takes effect at the next read.
        """
        self.interrupted = True
        if threading.get_ident() in self._waiting:
            raise _Interrupted

    def unless_interrupted(self, wait: Callable[[], T]) -> T | None:
        """Calls `wait`, which may block, in such a way that `interrupt` can end it.

        It returns what `wait` returns, or None if the replay has been interrupted.
        """
        try:
            try:
                self._waiting.add(threading.get_ident())
                return None if self.interrupted else wait()
            finally:
                self._waiting.discard(threading.get_ident())
        except _Interrupted:
            self._waiting.discard(threading.get_ident())
            return None

    def closed(self, config: Config, rotation: Rotation) -> Iterator[Closed]:
        """Counts the captures in `rotation`, and yields each window and second that closes. `Agent.replay` calls it."""
        with self._sketch_threads(rotation):
            if self.reads_flow_exports:
                yield from self._closed_from_exports(config, rotation)
                return
            # The frames that are kept for alerts, and those of a paced replay, must be read in step with the windows.
            reads_ahead = self._threads > 1 and not (self._speed or config.alerts.pcap.directory)
            read = self._updates_read_ahead if reads_ahead else self.updates
            with closing(read(config.capture, rotation.mark_partial)) as batches:
                for updates in batches:
                    yield from rotation.feed(updates)
            yield from rotation.finish()

    def updates(
        self, settings: CaptureSettings, on_gap: Callable[[], None], batch_size: int = BATCH_SIZE
    ) -> Generator[FlowUpdates, None, None]:
        """Yields the captures' packets as batches of flow updates, each of which overwrites the last.

        Args:
            settings: The filters, tunnels and sampling rate to apply.
            on_gap: Called when traffic is missing after the updates so far, because of damage or an interruption.
            batch_size: The most packets in a batch.
        """
        with self.stream:
            # A piece of an archive has a reader already, which knows the first fragments in its lead-in.
            self._reader = self._reader or FrameReader(settings, self.tap, batch_size)
            yield from self._reader.batches(self._blocks(on_gap))

    def _updates_read_ahead(
        self, settings: CaptureSettings, on_gap: Callable[[], None]
    ) -> Generator[FlowUpdates, None, None]:
        """As `updates`, with the reading and decoding on another thread."""

        def batches(note_gap: Callable[[], None]) -> Generator[FlowUpdates, None, None]:
            with self.stream:
                self._reader = FrameReader(settings)
                yield from self._reader.batches(self._blocks(note_gap), BATCHES_READ_AHEAD)

        return read_ahead(batches, on_gap, lambda: self.interrupted)

    @contextmanager
    def _sketch_threads(self, rotation: Rotation) -> Iterator[None]:
        count = min(self._threads - 2, MAX_THREADS)
        rotation.threads = threads = [TaskThread[None]("sketchmon-sketches") for _ in range(count)]
        try:
            yield
        finally:
            if rotation.threads is threads:  # and not those of a later replay
                rotation.threads = ()
            for thread in threads:
                thread.close()

    def _closed_from_exports(self, config: Config, rotation: Rotation) -> Iterator[Closed]:
        from sketchmon.flow_exports.captures import CapturedExports
        from sketchmon.metrics.export_metrics import ExportMetrics

        self._exports = exports = CapturedExports(config)
        self._export_samples = ExportMetrics(exports.reader).samples

        def with_losses(closed: Closed, *, is_last: bool = False) -> Closed:
            if isinstance(closed, Window):
                counts = counts_of_lost(exports.reader.ledger.take(None if is_last else closed.start_ns))
                closed.counts += counts
                rotation.totals += counts
            return closed

        with self.stream:
            blocks = map(_frame_filter(config.capture), self._blocks(rotation.mark_partial))
            for updates in exports.batches(blocks):
                yield from map(with_losses, rotation.feed(updates))
        rest = list(rotation.finish())
        while rest:
            closed = rest.pop(0)
            yield with_losses(closed, is_last=not rest)

    def _blocks(self, on_gap: Callable[[], None]) -> Iterator[FrameBlock]:
        """The stream's blocks. Before it reports a gap it flushes, so that the gap is marked on the right window."""
        blocks = self._paced(self._speed) if self._speed else iter(self.stream)
        known_faults = 0
        while True:
            block = self.unless_interrupted(lambda: next(blocks, None))
            if len(self.faults) > known_faults or (block is None and self.interrupted):
                known_faults = len(self.faults)
                yield FrameBlock.from_frames([], flush=True)
                on_gap()
            if block is None:
                return
            if self._seems_to_be_exports is None and len(block):
                from sketchmon.flow_exports.hint import seems_to_be_exports

                self._seems_to_be_exports = seems_to_be_exports(block)
            yield block

    def _paced(self, speed: float) -> Iterator[FrameBlock]:
        """Cuts the blocks into short spans of time, and yields each when it is due."""
        step_ns = max(round(min(_PACE_STEP_S * speed, 1e9) * SECOND_NS), 1)
        for block in self.stream:
            steps = block.times_ns // step_ns
            starts = [0, *(np.flatnonzero(np.diff(steps)) + 1).tolist()] if len(block) else []
            for start, end in zip(starts, [*starts[1:], len(block)], strict=False):
                self._wait_for(int(block.times_ns[start]), speed)
                yield replace(block[start:end], flush=True)

    def _wait_for(self, time_ns: int, speed: float) -> None:
        last_ns, due = self._clock or (time_ns, time.monotonic())
        pause = (time_ns - last_ns) / SECOND_NS / speed
        if -MAX_PAUSE_S < pause < 0:
            return  # out of order: the clock stays
        due += min(max(pause, 0), MAX_PAUSE_S)
        self._clock = time_ns, due
        time.sleep(max(due - time.monotonic(), 0))
