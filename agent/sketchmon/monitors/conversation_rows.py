"""What can be asked of a set of conversations. _conversation_rows.pyx has the sets, and the same numbers."""

import numpy as np
from numpy.typing import NDArray

from sketchmon.flows.conversations import Conversations
from sketchmon.flows.packet_groups import words_of
from sketchmon.monitors._conversation_rows import Rows, all_rows


class Amount:
    """What each conversation has more or less of. These are plain numbers, since an Enum is slow to read."""

    WEIGHT = 0  # how many conversations the row stands for
    ALL_PACKETS = 1  # of all of those
    ALL_REPLIES = 2
    SEEN_PACKETS = 3  # of the one conversation, before they were multiplied by the sampling rate
    SIZE = 4  # the mean, in bytes
    SAMPLING_RATE = 5
    LASTED_NS = 6
    PACKET_RATE = 7  # a second, over at least one second
    PRESSURE = 8  # as `pressure_of` gives it
    # A single stream of UDP, ACKs or a tunnel is never a flood, however heavy, so it is one clue. One of SYNs or pings
    # may be, so each packet that was seen is a clue.
    CLUES = 9


class Trait:
    """What conversations can have in common. Two IPv6 addresses have the same value only by rare chance."""

    SOURCE = 0
    DESTINATION = 1
    SENDER = 2  # the source, or its IPv6 /64
    NETWORK = 3  # the destination's /16, or its IPv6 /32
    TARGET = 4  # the destination and its port
    SRC_PORT = 5
    DST_PORT = 6
    PROTOCOL = 7
    TCP_FLAGS = 8
    ICMP_TYPE = 9
    # These two are true or false.
    FROM_SERVICE = 10  # its ports look like those of a server's answer
    TO_SAME_PORT = 11


def rows_of(sample: Conversations) -> Rows:
    """The set of all of a sample's rows."""
    return all_rows(
        words_of(sample.keys),
        sample.weights,
        sample.kinds,
        sample.states,
        sample.opened_ns,
        sample.lasted_ns,
        sample.packets,
        sample.sizes,
        sample.replies,
        sample.recent,
        sample.sampling_rates,
    )


def numbers_of(rows: Rows) -> NDArray[np.intp]:
    """The rows' places in their sample, ascending."""
    return np.frombuffer(rows.numbers(), np.uint32).astype(np.intp)
