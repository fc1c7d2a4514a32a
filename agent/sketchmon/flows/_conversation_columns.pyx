"""Copies CONVERSATION rows into the columns of a Conversations."""

from libc.stdint cimport int64_t, uint8_t, uint64_t

from sketchmon.flows._conversation_rows cimport RECENT_SECONDS, SECOND_NS, Conversation, count_rows, weight_of
from sketchmon.flows._layout cimport FLOW_WORDS, FlowKey
from streamsketch.core._hashing cimport prefetch

import numpy as np

cdef enum:
    AHEAD = 12  # rows


def columns_of(const unsigned char[::1] memory, const Py_ssize_t[::1] numbers, int64_t second):
    """The rows with these numbers as they are at the end of a second, in the order of the fields of Conversations.

    The keys are words.
    """
    cdef Py_ssize_t i, age, size = count_rows(memory), count = numbers.shape[0]
    for i in range(count):
        if not 0 <= numbers[i] < size:
            raise ValueError("there is no such row")
    columns = (
        np.empty((count, FLOW_WORDS), np.uint64),
        np.empty(count, np.uint64),
        np.empty((2, count), np.uint8),
        np.empty((2, count), np.int64),
        np.empty((5, count), np.float64),
        np.empty((2, count), np.float32),
        np.empty((count, RECENT_SECONDS), np.float32),
    )
    cdef uint64_t[:, ::1] keys = columns[0]
    cdef uint64_t[::1] hashes = columns[1]
    cdef uint8_t[:, ::1] codes = columns[2]
    cdef int64_t[:, ::1] times = columns[3]
    cdef double[:, ::1] figures = columns[4]
    cdef float[:, ::1] sizes = columns[5], recent = columns[6]
    cdef const Conversation* rows = <const Conversation*>&memory[0]
    cdef const Conversation* row
    cdef int64_t seen
    with nogil:
        for i in range(count):
            row = rows + numbers[min(i + AHEAD, count - 1)]
            prefetch(row)
            prefetch(&row.key)
            row = rows + numbers[i]
            (<FlowKey*>&keys[i, 0])[0], hashes[i] = row.key, row.hash
            codes[0, i], codes[1, i] = row.kind, row.state
            times[0, i], times[1, i] = row.opened_ns, row.seen_ns - row.opened_ns
            figures[0, i], figures[1, i] = weight_of(row), row.packets
            figures[2, i] = <double>row.bytes / at_least_one(row.packets)
            figures[3, i], figures[4, i] = row.replies, row.sampling_rate
            sizes[0, i], sizes[1, i] = row.reply_bytes / at_least_one(row.replies), row.first_bytes
            seen = row.seen_ns // SECOND_NS
            for age in range(RECENT_SECONDS):  # the cells of the seconds after the last packet still hold older ones
                recent[i, RECENT_SECONDS - 1 - age] = row.by_second[(second - age) & 3] * (second - age <= seen)
    weights, packets, mean_sizes, replies, sampling_rates = columns[4]
    return (
        *columns[:2], weights, *columns[2], *columns[3], packets, mean_sizes, replies, *columns[5], columns[6],
        sampling_rates
    )


cdef inline float at_least_one(float packets) noexcept nogil:
    return packets + (packets == 0)  # they are whole numbers
