"""Conversations as columns: who began each, with what, and whether it was answered."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchmon.decode.columns import FLOW_KEY
from sketchmon.flows._conversation_columns import columns_of
from sketchmon.flows.addresses import AddressColumn

RECENT_SECONDS = 3

Directions = Literal["both", "one", "unknown"]  # which of them a sensor sees

# A row is two cache lines, and the packets after a conversation's first touch only the first line.
CONVERSATION = np.dtype(
    [
        ("hash", "u8"),
        ("opened_ns", "i8"),
        ("seen_ns", "i8"),
        ("by_second", "f4", 4),  # packets from the end that began, in the last seconds, at second % 4
        ("packets", "f4"),
        ("bytes", "f4"),
        ("replies", "f4"),  # packets from the other end
        ("reply_bytes", "f4"),
        ("network", "u2"),  # where the table counts the pressure on its destination
        ("side", "u2"),  # zero unless the end that began has the larger hash
        ("level", "u1"),  # it stands for 2^level conversations
        ("kind", "u1"),
        ("state", "u1"),
        ("counted", "?"),  # as unanswered, so a late answer must take that back
        ("key", f"V{FLOW_KEY.itemsize}"),  # of its first packet
        ("first_bytes", "f4"),
        ("sampling_rate", "u4"),  # of the packets; they are already multiplied by it
        ("unused", "u8"),
    ],
    align=True,
)


class Kind(IntEnum):
    """What a conversation's first packet was."""

    SYN = 0
    SYN_ACK = 1
    ODD_FLAGS = 2  # TCP without SYN, ACK or RST, as in FIN, NULL and Xmas scans
    RST = 3
    ACK = 4  # also any packet of a connection whose beginning was not seen
    UDP = 5  # or SCTP
    PING = 6
    ICMP = 7
    FRAGMENT = 8  # a later one, whose first was not seen
    OTHER = 9


# The bits of a conversation's state.
REPLIED = 1  # the other end sent something other than a reset
REFUSED = 2  # it sent a reset
WENT_ON = 4  # the end that began a TCP handshake went on with an ACK
ANSWERED = 8  # it was replied to, and if it began with a SYN, the handshake was completed
FRAGMENTED = 16
FLAGLESS = 32  # it is known from flow records without TCP flags
CONTINUED = 64  # it is a later flow record of a conversation that has an earlier row


class CountChanges(NamedTuple):
    """Conversations to count as unanswered, or to take back since their answer has come after all."""

    addresses: NDArray[np.uint64]  # in each row the two words of the source, and the two of the destination
    counts: NDArray[np.int64]  # how many conversations each row adds, or if negative takes back


@dataclass(frozen=True)
class Conversations:
    """A sample of conversations. Packets and sizes are those from the end that began, unless they are `replies`."""

    keys: NDArray[np.void]  # FLOW_KEY of the first packet
    hashes: NDArray[np.uint64]
    weights: NDArray[np.float64]  # how many conversations each stands for
    kinds: NDArray[np.uint8]
    states: NDArray[np.uint8]
    opened_ns: NDArray[np.int64]
    lasted_ns: NDArray[np.int64]
    packets: NDArray[np.float64]
    sizes: NDArray[np.float64]  # the mean, in bytes
    replies: NDArray[np.float64]
    reply_sizes: NDArray[np.float32]
    first_sizes: NDArray[np.float32]
    recent: NDArray[np.float32]  # packets in each of the last RECENT_SECONDS, the latest last
    sampling_rates: NDArray[np.float64]  # each was seen through one packet in so many

    @classmethod
    def of_rows(cls, rows: NDArray[Any], numbers: NDArray[np.intp], second: int) -> "Conversations":
        """Copies the CONVERSATION rows with these numbers, as they are at the end of this second."""
        words, *others = columns_of(rows.view(np.uint8), numbers, second)
        return cls(words.reshape(-1).view(FLOW_KEY), *others)

    @classmethod
    def join(cls, parts: Sequence["Conversations"]) -> "Conversations":
        """The parts, end to end."""
        if len(parts) == 1:
            return parts[0]
        parts = parts or [cls.of_rows(np.zeros(0, CONVERSATION), np.zeros(0, np.intp), 0)]
        keys, *others = (np.concatenate(columns) for columns in zip(*(part._columns for part in parts), strict=True))
        return cls(keys.view(FLOW_KEY), *others)

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, rows: NDArray[Any]) -> "Conversations":
        """A copy of some of the conversations, chosen by row numbers or a mask."""
        numbers = np.flatnonzero(rows) if rows.dtype == bool else rows
        keys, *others = (column.take(numbers, axis=0) for column in self._columns)
        return Conversations(keys.view(FLOW_KEY), *others)

    def weighted(self, factors: NDArray[np.float64] | float) -> "Conversations":
        """The same conversations, each standing for so many times as many."""
        return replace(self, weights=self.weights * factors)

    def has(self, state: int) -> NDArray[np.bool_]:
        """Whether the state of each conversation has any of these bits, such as `REPLIED | REFUSED`."""
        return np.asarray(self.states & state != 0)

    def host_pair_ids(self) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        """For each conversation, a number for its source and destination, and the number of the reverse pair."""
        sources, destinations = self.sources.ids(), self.destinations.ids()
        return 3 * sources + destinations, 3 * destinations + sources

    @cached_property
    def is_sampled(self) -> NDArray[np.bool_]:
        """Whether each was seen through packet sampling, which hides most replies."""
        return self.sampling_rates > 1

    @cached_property
    def sources(self) -> AddressColumn:
        """The addresses of the ends that began."""
        return AddressColumn.of(self.keys, "src_ip")

    @cached_property
    def destinations(self) -> AddressColumn:
        """The addresses of the other ends."""
        return AddressColumn.of(self.keys, "dst_ip")

    @cached_property
    def all_packets(self) -> NDArray[np.float64]:
        """For each row, the packets of all the conversations that it stands for."""
        return self.weights * self.packets

    @cached_property
    def _columns(self) -> list[NDArray[Any]]:
        """NumPy copies records field by field, but plain bytes at once."""
        return [self.keys.view(f"V{FLOW_KEY.itemsize}"), *(getattr(self, name) for name in _PLAIN_COLUMNS)]


def taken(rows: NDArray[Any], numbers: NDArray[np.intp]) -> NDArray[Any]:
    """A copy of some rows of a structured array. It is faster than indexing, which copies field by field."""
    return rows.view(f"V{rows.itemsize}").take(numbers).view(rows.dtype)


_PLAIN_COLUMNS = [field.name for field in fields(Conversations)][1:]
