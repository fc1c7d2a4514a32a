"""Moves the number of each row's observation point into the reserved bytes of its flow key, and out again."""

from libc.stdint cimport int32_t, uint32_t, uint64_t

from sketchmon.flows._layout cimport FLOW_WORDS, FlowKey, flow_keys

import numpy as np


def looked_up(const int32_t[::1] numbers, const uint32_t[::1] places):
    """The number at each place, and whether none of those is negative."""
    cdef Py_ssize_t i
    cdef int32_t bits = 0
    found = np.empty(places.shape[0], np.int32)
    cdef int32_t[::1] rows = found
    for i in range(places.shape[0]):
        if places[i] >= numbers.shape[0]:
            raise IndexError("a row's point is outside its table")
        rows[i] = numbers[places[i]]
        bits |= rows[i]
    return found, bits >= 0


def with_numbers(const uint64_t[:, ::1] words, const int32_t[::1] numbers):
    """A copy of the keys, each with its number. There may be one number for all."""
    cdef const FlowKey* flow = flow_keys(words)
    cdef Py_ssize_t i, count = words.shape[0], step = numbers.shape[0] != 1
    if step and numbers.shape[0] != count:
        raise ValueError("the columns do not match")
    copied = np.empty((count, FLOW_WORDS), np.uint64)
    cdef FlowKey* copy = <FlowKey*>flow_keys(copied)
    with nogil:
        for i in range(count):
            copy[i] = flow[i]
            copy[i].reserved = numbers[i * step]
    return copied


def take_numbers(uint64_t[:, ::1] words):
    """Returns the keys' numbers, and clears them in place."""
    cdef FlowKey* flow = <FlowKey*>flow_keys(words)
    cdef Py_ssize_t i
    found = np.empty(words.shape[0], np.uint32)
    cdef uint32_t[::1] numbers = found
    with nogil:
        for i in range(words.shape[0]):
            numbers[i], flow[i].reserved = flow[i].reserved, 0
    return found
