"""Signed flow updates: all that monitors ever see of the traffic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sketchmon.capture.points import Points, join_points, select_points
from sketchmon.decode.columns import FLOW_KEY, PacketColumns, join_sparse, removed_copies, select_sparse
from sketchmon.flows._times import second_runs, time_span
from sketchmon.flows.dimensions import FLOW_WORDS, Dimension
from sketchmon.flows.key_hashes import KeyHashes
from sketchmon.flows.records import join_records, select_records
from sketchmon.flows.traffic_mix import NOT_IP, TrafficMix
from streamsketch import KeyBatch, Weights


class Projection(NamedTuple):
    """The updates that are in one dimension, row by row."""

    keys: KeyBatch
    packets: Weights
    bytes: Weights
    rows: NDArray[np.int64] | None  # which of the updates these are; None for all


@dataclass(frozen=True)
class FlowUpdates:
    """A batch of changes to the packets and bytes of flows, as contiguous columns. A negative change is a deletion.

    The columns may be memory that the source overwrites with its next batch, so keep `join([batch])` and not the batch.
    What is derived from them, such as keys and hashes, is worked out once and shared by all monitors.
    """

    keys: NDArray[np.void]  # FLOW_KEY; one whose ip_version is 0 counts only in the totals
    packets: NDArray[np.int64]
    bytes: NDArray[np.int64]
    times_ns: NDArray[np.int64]
    statuses: NDArray[np.uint8]
    fragments: NDArray[np.uint64] | None = None  # as in PacketColumns; None if no update is of a fragment
    points: Points | None = None  # where each was seen; None if that is unknown for all
    records: NDArray[np.void] | None = None  # RECORD; None if each update is a packet that we captured
    remarks: NDArray[np.uint64] | None = None  # as in PacketColumns
    _keys: dict[Dimension, KeyBatch] = field(default_factory=dict, init=False, repr=False)
    _key_hashes: dict[int, KeyHashes] = field(default_factory=dict, init=False, repr=False)
    _projections: dict[Dimension, Projection] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_packets(cls, packets: PacketColumns, sampling_rate: int = 1) -> Self:
        """One update for each packet, which stands for `sampling_rate` of them."""
        lengths = packets.lengths if sampling_rate == 1 else packets.lengths * sampling_rate
        counts = _column_of(sampling_rate, len(packets))
        if (copies := removed_copies(packets.remarks)) is not None:
            counts = counts * ~copies
        columns = packets.keys, counts, lengths, packets.times_ns, packets.statuses
        return cls(*columns, packets.fragments, packets.points, remarks=packets.remarks)

    @classmethod
    def join(cls, batches: Sequence["FlowUpdates"]) -> Self:
        """A copy of the batches, end to end."""
        batches = batches or [cls.of_packets(PacketColumns.allocate(0))]
        return cls(
            np.concatenate([batch._raw_keys for batch in batches]).view(FLOW_KEY),
            np.concatenate([batch.packets for batch in batches]),
            np.concatenate([batch.bytes for batch in batches]),
            np.concatenate([batch.times_ns for batch in batches]),
            np.concatenate([batch.statuses for batch in batches]),
            join_sparse([(batch.fragments, len(batch)) for batch in batches]),
            join_points([(batch.points, len(batch)) for batch in batches]),
            join_records([(batch.records, len(batch)) for batch in batches]),
            join_sparse([(batch.remarks, len(batch)) for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.packets)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        """Some of the updates: a view for a slice without a step, and a copy for row numbers or a mask."""
        columns: list[NDArray[Any]]
        if isinstance(rows, slice) and rows.step is None:
            columns = [column[rows] for column in (self.keys, self.packets, self.bytes, self.times_ns, self.statuses)]
        else:
            numbers = np.arange(len(self))[rows] if isinstance(rows, slice) else rows
            numbers = np.flatnonzero(numbers) if numbers.dtype == bool else numbers
            columns = [self._raw_keys.take(numbers).view(FLOW_KEY)]
            columns += [column.take(numbers) for column in (self.packets, self.bytes, self.times_ns, self.statuses)]
        keys, packets, octets, times_ns, statuses = (np.ascontiguousarray(column) for column in columns)
        fragments = select_sparse(self.fragments, rows)
        points = select_points(self.points, rows)
        records = select_records(self.records, rows)
        remarks = select_sparse(self.remarks, rows)
        return type(self)(keys, packets, octets, times_ns, statuses, fragments, points, records, remarks)

    @cached_property
    def packet_weights(self) -> Weights:
        """The packets in the form that sketches take, with their total."""
        return Weights(self.packets)

    @cached_property
    def byte_weights(self) -> Weights:
        """The bytes in the form that sketches take, with their total."""
        return Weights(self.bytes)

    @property
    def time_range_ns(self) -> tuple[int, int]:
        """The earliest and latest time in a batch that is not empty."""
        return self._time_span[:2]

    @property
    def is_in_time_order(self) -> bool:
        """Whether no update is earlier than the one before it."""
        return not len(self) or self._time_span[2]

    @cached_property
    def runs_of_seconds(self) -> tuple[NDArray[np.intp], NDArray[np.int64]]:
        """Where each run of updates in the same second of the clock starts, and that second."""
        return second_runs(np.ascontiguousarray(self.times_ns), self.is_in_time_order)

    @cached_property
    def sums_of_runs(self) -> tuple[list[int], list[int]]:
        """The packets, and the bytes, in each of `runs_of_seconds`."""
        starts = self.runs_of_seconds[0]
        if len(starts) == 1:
            return [self.packet_weights.total], [self.byte_weights.total]
        return np.add.reduceat(self.packets, starts).tolist(), np.add.reduceat(self.bytes, starts).tolist()

    @property
    def has_deletions(self) -> bool:
        """Whether any update has negative packets or bytes."""
        return self.packet_weights.any_negative or self.byte_weights.any_negative

    def in_time_order(self) -> Self:
        """The batch sorted by time, which is the batch itself if it is in order already."""
        return self if self.is_in_time_order else self[np.argsort(self.times_ns, kind="stable")]

    def additions(self) -> Self:
        """A copy without the deletions."""
        return self[(self.packets >= 0) & (self.bytes >= 0)]

    def keys_of(self, dimension: Dimension) -> KeyBatch:
        """The dimension's key for every update, even for one that is not among its `members`."""
        if dimension not in self._keys:
            self._keys[dimension] = dimension.keys(self.words)
        return self._keys[dimension]

    def members(self, dimension: Dimension) -> NDArray[np.bool_] | None:
        """Which updates are in the dimension; None if all are."""
        return self._with_ports if dimension.needs_ports else self._with_addresses

    def project(self, dimension: Dimension) -> Projection:
        """The keys and weights of only those updates that are in the dimension."""
        if dimension not in self._projections:
            keys, members = self.keys_of(dimension), self.members(dimension)
            if members is None:
                self._projections[dimension] = Projection(keys, self.packet_weights, self.byte_weights, None)
            else:
                rows = np.flatnonzero(members)
                weights = Weights(self.packets.take(rows)), Weights(self.bytes.take(rows))
                self._projections[dimension] = Projection(keys[rows], *weights, rows)
        return self._projections[dimension]

    def key_hashes(self, seed: int) -> KeyHashes:
        """The hashes and port cells of the built-in dimensions."""
        if seed not in self._key_hashes:
            self._key_hashes[seed] = KeyHashes(self.words, seed)
        return self._key_hashes[seed]

    @cached_property
    def traffic_mix(self) -> TrafficMix:
        """The batch's packets by size, protocol and TCP flags."""
        return TrafficMix.of(self.words, self.packets, self.bytes)

    @property
    def ip_packets(self) -> int:
        """How many of the packets are IPv4 or IPv6."""
        return self.packet_weights.total - int(self.traffic_mix.protocols[2 * NOT_IP])

    @cached_property
    def _time_span(self) -> tuple[int, int, bool]:
        return time_span(np.ascontiguousarray(self.times_ns))

    @cached_property
    def _with_addresses(self) -> NDArray[np.bool_] | None:
        return None if self._with_ports is None else _unless_all(self.keys["ip_version"] != 0)

    @cached_property
    def _with_ports(self) -> NDArray[np.bool_] | None:
        return _unless_all(self.keys["has_ports"] != 0)

    @cached_property
    def words(self) -> NDArray[np.uint64]:
        """The keys, as the compiled loops take them."""
        return self.keys.view(np.uint64).reshape(len(self), FLOW_WORDS)

    @property
    def _raw_keys(self) -> NDArray[np.void]:
        """NumPy copies records field by field, but plain bytes at once."""
        return self.keys.view(f"V{FLOW_KEY.itemsize}")


@lru_cache(maxsize=2)
def _column_of(value: int, count: int) -> NDArray[np.int64]:
    """A read-only column of one value. Nearly all batches are full, so they can share one."""
    column = np.full(count, value)
    column.flags.writeable = False
    return column


def _unless_all(mask: NDArray[np.bool_]) -> NDArray[np.bool_] | None:
    return None if mask.all() else mask
