"""`Decoder`, the Python side of the compiled decoding loops in `_frames.pyx`."""

from collections.abc import Iterable, Iterator
from itertools import cycle

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.frames import FrameBlock
from sketchmon.capture.points import GatheredPoints, Points
from sketchmon.config.tunnels import TUNNELS, parse_tunnel, udp_ports
from sketchmon.decode._frames import ColumnWriter, StreamDecoder
from sketchmon.decode.columns import PacketColumns
from sketchmon.errors import ConfigError

__all__ = ["BATCH_SIZE", "MAX_REPORTED_LINK_TYPES", "TUNNELS", "Decoder"]

BATCH_SIZE = 65536
MAX_REPORTED_LINK_TYPES = 16


class Decoder:
    """Gives every frame one row, whatever it holds. Inside the named tunnels, the innermost IP header is the key.

    With `deduplicate`, the row of a mirror's copy has an empty key and a length of zero; `columns.removed_copies` finds
    such rows. A decoder remembers recent packets from one call to the next, so give each stream of packets its own.
    """

    def __init__(
        self,
        tunnels: Iterable[str] = (),
        batch_size: int = BATCH_SIZE,
        *,
        deduplicate: bool = False,
        find_coalesced: bool = False,
    ) -> None:
        """Raises ConfigError for an unknown tunnel, or a batch size below 1.

        Args:
            tunnels: The tunnels to open, as in `capture.tunnels`.
            batch_size: The most rows in a batch from `batches`.
            deduplicate: Remove the copies that a mirror port makes of a packet.
            find_coalesced: Mark the frames whose size shows that offload made them of several packets. It is for frames
                from files, of which no kernel can tell us.
        """
        if batch_size < 1:
            raise ConfigError(f"the batch size must be at least 1, not {batch_size}")
        self._batch_size = batch_size
        self._stream = StreamDecoder(
            *_tunnel_bits([tunnels] if isinstance(tunnels, str) else tunnels), deduplicate, find_coalesced
        )
        self._unknown_links = self._stream.unknown_links

    @property
    def unsupported_link_types(self) -> dict[int, int]:
        """The commonest link types that could not be decoded, each with its number of packets so far, most first."""
        seen = np.flatnonzero(self._unknown_links)
        commonest = seen[np.argsort(-self._unknown_links[seen], kind="stable")[:MAX_REPORTED_LINK_TYPES]]
        return {int(link_type): int(self._unknown_links[link_type]) for link_type in commonest}

    def reset_counts(self) -> None:
        """Start `unsupported_link_types` again from zero. Recent packets stay remembered."""
        self._unknown_links.fill(0)

    def decode(self, block: FrameBlock) -> PacketColumns:
        """Decodes one block into new columns, which are the caller's to keep."""
        columns = PacketColumns.allocate(len(block))
        writer = ColumnWriter(columns, self._stream)
        rows = writer.write(block, 0, 0)
        return _end_batch(writer, columns, rows, block.points.used() if block.points else None)

    def batches(self, blocks: Iterable[FrameBlock], buffers: int = 1) -> Iterator[PacketColumns]:
        """Decodes blocks into batches of `batch_size` rows, each of which overwrites the one `buffers` before it.

        A batch is shorter at the end, and at a block that is marked `flush`.
        """
        allocated = (PacketColumns.allocate(self._batch_size) for _ in range(buffers))
        in_turn = cycle((columns, ColumnWriter(columns, self._stream)) for columns in allocated)
        columns, writer = next(in_turn)
        filled, points = 0, GatheredPoints()
        for block in blocks:
            done, count = 0, len(block)
            while done < count:
                written = writer.write(block, done, filled)
                points.add(block.points, done, written)
                done += written
                filled += written
                if filled == self._batch_size:
                    yield _end_batch(writer, columns, filled, points.take())
                    (columns, writer), filled = next(in_turn), 0
            if block.flush and filled:
                yield _end_batch(writer, columns, filled, points.take())
                (columns, writer), filled = next(in_turn), 0
        if filled:
            yield _end_batch(writer, columns, filled, points.take())

    def find_packets(self, block: FrameBlock) -> tuple[NDArray[np.int64], NDArray[np.uint32], NDArray[np.uint32]]:
        """The offset, captured length and whole length of each frame's innermost IP packet; zeros if it has none."""
        return self._stream.find_packets(block)


def _tunnel_bits(tunnels: Iterable[str]) -> tuple[int, NDArray[np.uint8]]:
    """A bit for each kind of tunnel to open, and for each UDP port the bit of the kind that it carries."""
    names = list(tunnels)
    if unknown := [name for name in names if name.partition(":")[0] not in TUNNELS]:
        raise ConfigError(f"unknown tunnel {min(unknown)!r} (choose from {', '.join(TUNNELS)})")
    try:
        ports = udp_ports(map(parse_tunnel, names))
    except ValueError as error:
        raise ConfigError(str(error)) from None
    kind_of_port = np.zeros(1 << 16, np.uint8)
    for port, kind in ports.items():
        kind_of_port[port] = 1 << TUNNELS.index(kind)
    kinds = {name.partition(":")[0] for name in names}
    return sum(1 << TUNNELS.index(kind) for kind in kinds), kind_of_port


def _end_batch(writer: ColumnWriter, columns: PacketColumns, rows: int, points: Points | None) -> PacketColumns:
    """The first `rows` of the writer's columns, with the columns of fragments and remarks if they have any."""
    batch = columns if rows == len(columns) else columns[:rows]
    fragments, remarks = writer.end_batch(rows)
    return msgspec.structs.replace(batch, fragments=fragments, points=points, remarks=remarks)
