"""Loops over what flow records and samples say of their times and their sampling."""

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from sketchmon.flows._conversation_keys cimport PACKET, Record

import numpy as np


cdef const Record* records_in(const uint8_t[::1] records) except? NULL:
    if records.shape[0] % sizeof(Record):
        raise ValueError("these are not records")
    return <const Record*>&records[0]


def timed_rows(const uint8_t[::1] records):
    cdef const Record* facts = records_in(records)
    cdef Py_ssize_t i
    found = np.empty(records.shape[0] // sizeof(Record), np.uint8)
    cdef uint8_t[::1] marks = found
    for i in range(marks.shape[0]):
        marks[i] = (facts[i].duration_ns > 0) | (facts[i].age_ns > 0)
    return found.view(bool)


def plain_rows(const uint8_t[::1] records):
    cdef const Record* facts = records_in(records)
    cdef Py_ssize_t i
    found = np.empty(records.shape[0] // sizeof(Record), np.uint8)
    cdef uint8_t[::1] marks = found
    for i in range(marks.shape[0]):
        marks[i] = (facts[i].kind == PACKET) & (facts[i].sampling_rate == 1)
    return found.view(bool)


def sampling_sums(const uint32_t[:] rates, const int64_t[::1] packets, const int64_t[::1] octets, double full_frame):
    """The fields of a Sampling: the highest rate, the largest packet, and the variances of packets and bytes."""
    cdef Py_ssize_t i
    cdef uint32_t highest = 1
    cdef double largest = full_frame, packet_variance = 0, byte_variance = 0, missed, count, weight, size
    if not rates.shape[0] == packets.shape[0] == octets.shape[0]:
        raise ValueError("the columns do not match")
    with nogil:
        for i in range(rates.shape[0]):
            if rates[i] <= 1:
                continue
            missed = rates[i] - 1  # packets, for each that was sampled
            count, weight = fabs(<double>packets[i]), fabs(<double>octets[i])
            size = weight / count if count else 0
            if count != rates[i]:
                # The mean of a record's packets says nothing of its largest, and those cause most of the variance.
                size = max(size, full_frame)
            highest, largest = max(highest, rates[i]), max(largest, size)
            packet_variance += missed * count
            byte_variance += missed * weight * size
    return highest, largest, packet_variance, byte_variance


def seen_packets(const uint32_t[:] rates, const int64_t[::1] packets):
    """The sum of the packets before they were multiplied by their rates."""
    cdef Py_ssize_t i
    cdef uint64_t seen = 0
    cdef int64_t rate
    if rates.shape[0] != packets.shape[0]:
        raise ValueError("the columns do not match")
    with nogil:
        for i in range(rates.shape[0]):
            rate = max(rates[i], 1U)
            seen += 1 if packets[i] == rate else packets[i] // rate
    return <int64_t>seen
