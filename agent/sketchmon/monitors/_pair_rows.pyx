"""Finds one flow for each distinct pair of a whole window."""

from libc.stdint cimport int64_t, uint8_t, uint32_t

import numpy as np


def one_row_each(const uint32_t[::1] numbers, Py_ssize_t count, const int64_t[::1] packets, const uint32_t[::1] rows):
    """The first of `rows` that has packets, for each of `count` numbers. Rows with a higher number are left out."""
    cdef Py_ssize_t i, kept = 0
    cdef uint32_t row, number
    cdef uint8_t is_new
    if numbers.shape[0] != packets.shape[0] or not 0 <= count <= 0xFFFFFFFFLL:
        raise ValueError("the numbers and the packets do not match")
    firsts = np.empty(rows.shape[0], np.uint32)
    cdef uint32_t[::1] out = firsts
    cdef uint8_t[::1] is_taken = np.zeros(count + 1, np.uint8)
    is_taken[count] = True
    with nogil:
        for i in range(rows.shape[0]):
            row = rows[i]
            if row >= numbers.shape[0]:
                raise ValueError("a row is outside the flows")
            number = min(numbers[row], <uint32_t>count)
            is_new = (packets[row] != 0) & (is_taken[number] == 0)
            is_taken[number] |= is_new
            out[kept] = row
            kept += is_new
    return firsts[:kept]
