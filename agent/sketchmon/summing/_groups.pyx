"""Groups the rows of one batch by their keys, and sums each group. A group's leader is its first row.

The work is in several simple passes, which have no branch that depends on whether a key is new. The processor could not
predict that, and would wait for each row's memory in turn.
"""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from sketchmon.flows._layout cimport FLOW_WORDS
from sketchmon.summing._slots cimport placing_hash, slot_bits_for
from streamsketch.core._hashing cimport make_salts, prefetch
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

cdef enum:
    CHUNK = 128
    MAX_ROWS = 1 << 24

cdef uint32_t _NO_GROUP = 0xFFFFFFFFU
NO_GROUP = _NO_GROUP

cdef uint64_t salts[FLOW_WORDS]
make_salts(int.from_bytes(os.urandom(8)), FLOW_WORDS, salts)


cdef struct Keys:
    const char* start
    Py_ssize_t stride  # in bytes


cdef inline const uint64_t* key_at(Keys keys, Py_ssize_t row) noexcept nogil:
    return <const uint64_t*>(keys.start + row * keys.stride)


cdef Keys checked_keys(const uint64_t[:, :] keys) except *:
    if not 1 <= keys.shape[1] <= FLOW_WORDS or keys.shape[0] > MAX_ROWS:
        raise ValueError("these are not keys of a dimension, or too many")
    if keys.shape[0] and keys.shape[1] > 1 and keys.strides[1] != 8:
        raise ValueError("the words of a key must be adjacent")
    return Keys(<const char*>&keys[0, 0], keys.strides[0])


cdef inline void find(
    Keys keys, Py_ssize_t count, Py_ssize_t width, uint32_t* slots, int bits, uint32_t* leaders
) noexcept nogil:
    """Writes each row's leader: the first row with its key. A slot holds a leader plus one, or zero."""
    cdef Py_ssize_t i, j, end, strays, start = 0
    cdef uint32_t slot, held, mask = (1U << bits) - 1
    cdef uint32_t homes[CHUNK]
    cdef uint32_t displaced[CHUNK]  # the rows whose slot another key has
    while start < count:
        end, strays = min(start + CHUNK, count), 0
        for i in range(start, end):
            prefetch(key_at(keys, i + CHUNK))
            homes[i - start] = placing_hash(key_at(keys, i), width, salts) >> (64 - bits)
            prefetch(slots + homes[i - start])
        for i in range(start, end):
            held = slots[homes[i - start]]
            held |= -<uint32_t>(held == 0) & <uint32_t>(i + 1)
            slots[homes[i - start]], leaders[i] = held, held - 1
            prefetch(key_at(keys, held - 1))
        for i in range(start, end):
            displaced[strays] = i
            strays += not same_words(key_at(keys, leaders[i]), key_at(keys, i), width)
        for j in range(strays):
            i = displaced[j]
            slot = (homes[i - start] + 1) & mask
            while slots[slot] and not same_words(key_at(keys, slots[slot] - 1), key_at(keys, i), width):
                slot = (slot + 1) & mask
            if not slots[slot]:
                slots[slot] = i + 1
            leaders[i] = slots[slot] - 1
        start = end


def find_leaders(const uint64_t[:, :] keys):
    """For each row, the first row that has the same key."""
    cdef Keys rows = checked_keys(keys)
    cdef Py_ssize_t count = keys.shape[0], width = keys.shape[1]
    found = np.empty(count, np.uint32)
    cdef uint32_t[::1] leaders = found
    cdef int bits = slot_bits_for(count)
    cdef uint32_t* slots = <uint32_t*>calloc(1 << bits, 4)
    if slots == NULL:
        raise MemoryError("no room to group a window's flows")
    with nogil:
        # Constant widths let the compiler unroll the common cases.
        if width == 1:
            find(rows, count, 1, slots, bits, &leaders[0])
        elif width == 2:
            find(rows, count, 2, slots, bits, &leaders[0])
        elif width == 4:
            find(rows, count, 4, slots, bits, &leaders[0])
        else:
            find(rows, count, width, slots, bits, &leaders[0])
        free(slots)
    return found


def number_groups(const uint32_t[::1] leaders, const uint8_t[::1] members):
    """Numbers the groups in the order of their leaders.

    Returns each row's number, each number's leader, and for each row whether another is in its group. A row that is not
    among the `members`, which may be None, gets NO_GROUP. It must be its own leader, and no other's.
    """
    cdef Py_ssize_t i, size = 0, followers = 0, count = leaders.shape[0]
    if count > MAX_ROWS or (members is not None and members.shape[0] != count):
        raise ValueError("the columns do not match")
    found, is_repeated = np.empty((2, count + 1), np.uint32), np.zeros(count, np.bool_)
    cdef uint32_t[:, ::1] out = found
    cdef uint8_t[::1] flags = is_repeated
    cdef const uint32_t* leader = &leaders[0]
    cdef uint32_t* numbers = &out[0, 0]
    cdef uint32_t* firsts = &out[1, 0]
    cdef uint8_t* repeated = &flags[0]
    cdef uint32_t* others = firsts + count  # the rows that follow a leader, listed backwards behind the leaders
    cdef uint32_t row
    cdef bint are_all_members = members is None
    with nogil:
        for i in range(count):
            numbers[i] = size
            firsts[size] = others[-followers] = i
            followers += leader[i] < i
            size += (leader[i] >= i) & (are_all_members or members[i] != 0)
        for i in range(followers):
            row = others[-i]
            numbers[row] = numbers[leader[row]]
            repeated[row] = repeated[leader[row]] = True
        if not are_all_members:
            for i in range(count):
                numbers[i] |= -<uint32_t>(members[i] == 0)
    return found[0, :count], found[1, :size], is_repeated


cdef inline void gather(
    Keys keys, const uint32_t* rows, Py_ssize_t count, Py_ssize_t width, uint64_t* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(out + i * width, key_at(keys, rows[i]), 8 * width)


def sum_groups(const uint64_t[:, :] keys, const int64_t[::1] packets, const int64_t[::1] octets,
               const uint32_t[::1] numbers, const uint32_t[::1] firsts):
    """Returns each group's key, its packets and its bytes, given what `number_groups` returned."""
    cdef Keys rows = checked_keys(keys)
    cdef Py_ssize_t i, number, count = keys.shape[0], width = keys.shape[1], size = firsts.shape[0]
    cdef uint32_t last = 0
    for i in range(size):
        last = max(last, firsts[i])
    if not count == packets.shape[0] == octets.shape[0] == numbers.shape[0] or (size and last >= count):
        raise ValueError("the columns do not match")
    found_keys, found_sums = np.empty((size, width), np.uint64), np.empty((2, size + 1), np.int64)
    cdef uint64_t[:, ::1] out = found_keys
    cdef int64_t[:, ::1] sums = found_sums  # the last column takes the rows that are in no group
    cdef uint64_t* packet_sums = <uint64_t*>&sums[0, 0]
    cdef uint64_t* byte_sums = <uint64_t*>&sums[1, 0]
    with nogil:
        memset(packet_sums, 0, 16 * (size + 1))
        for i in range(count):
            number = min(<Py_ssize_t>numbers[i], size)
            packet_sums[number] += packets[i]
            byte_sums[number] += octets[i]
        if width == 1:
            gather(rows, &firsts[0], size, 1, &out[0, 0])
        elif width == 2:
            gather(rows, &firsts[0], size, 2, &out[0, 0])
        else:
            gather(rows, &firsts[0], size, width, &out[0, 0])
    return found_keys, found_sums[0, :size], found_sums[1, :size]
