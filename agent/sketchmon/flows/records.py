"""What a flow record or a sampled packet says beyond its key and its weights."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows._records import plain_rows, timed_rows


class RecordKind(IntEnum):
    """What a row reports, which decides how far its TCP flags can be believed."""

    PACKET = 0  # one packet with its own TCP flags, as in sFlow
    FLOW = 1  # many packets; the TCP flags are their union
    FLOW_WITHOUT_FLAGS = 2  # the exporter does not report TCP flags


RECORD = np.dtype(
    [
        ("duration_ns", "i8"),  # from the first packet to the last; 0 if unknown
        ("age_ns", "i8"),  # from the last packet to the export, both by the exporter's clock; 0 if unknown
        ("sampling_rate", "u4"),  # at least 1; the update's packets and bytes are already multiplied by it
        ("kind", "u4"),  # RecordKind
    ]
)
_RAW_RECORD = np.dtype(f"V{RECORD.itemsize}")  # NumPy copies records field by field, but plain bytes at once


def plain_packets(count: int) -> NDArray[np.void]:
    """The RECORD rows of packets that were not sampled."""
    records = np.zeros(count, RECORD)
    records["sampling_rate"] = 1
    return records


def join_records(parts: Sequence[tuple[NDArray[np.void] | None, int]]) -> NDArray[np.void] | None:
    """The column of records for batches laid end to end, given each batch's own column and its length."""
    if all(column is None for column, _ in parts):
        return None
    columns = [plain_packets(length) if column is None else column for column, length in parts]
    return np.concatenate([column.view(_RAW_RECORD) for column in columns]).view(RECORD)


def select_records(column: NDArray[np.void] | None, rows: slice | NDArray[Any]) -> NDArray[np.void] | None:
    """Some rows of a column of records, chosen by a slice, row numbers or a mask. None stays None."""
    return None if column is None else np.ascontiguousarray(column.view(_RAW_RECORD)[rows]).view(RECORD)


def is_timed(records: NDArray[np.void]) -> NDArray[np.bool_]:
    """Which records say that their packets were sent at another time than that of their arrival."""
    return timed_rows(records.view(np.uint8))


def is_plain_packet(records: NDArray[np.void]) -> NDArray[np.bool_]:
    """Which rows are as good as captured packets: their TCP flags are their own, and no packet is left out."""
    return plain_rows(records.view(np.uint8))


def share_before(elapsed: NDArray[np.float64], durations: NDArray[np.float64]) -> NDArray[np.float64]:
    """The share of each record's packets that were sent before `elapsed` seconds after its start.

    They are taken to be evenly spaced. A record of up to a second counts as a whole at its start.
    """
    return np.where(durations > 1, (elapsed / np.maximum(durations, 1)).clip(0, 1), elapsed > 0)
