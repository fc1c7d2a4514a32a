"""A list of 32-byte keys in which each has only those of its eight 4-byte lanes that differ from the key before it.

In a flood one address of most pairs is the same, so that takes about half the room. It can be read only in order.
"""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._hashing cimport trailing_zeros

cdef enum:
    KEY_LANES = 8


cdef struct Cursor:  # where a writer or a reader is in the list
    uint8_t* masks  # for each key, a bit for each of its lanes that is in `lanes`
    uint32_t* lanes
    uint32_t previous[KEY_LANES]


cdef inline void rewind(Cursor* cursor, uint8_t* masks, uint32_t* lanes) noexcept nogil:
    cursor.masks, cursor.lanes = masks, lanes
    memset(cursor.previous, 0, sizeof(cursor.previous))


cdef inline void write_key(Cursor* cursor, const void* key) noexcept nogil:
    cdef uint32_t own[KEY_LANES]
    cdef uint64_t mask = 0
    cdef int lane
    memcpy(own, key, sizeof(own))
    for lane in range(KEY_LANES):
        mask |= <uint64_t>(own[lane] != cursor.previous[lane]) << lane
    memcpy(cursor.previous, own, sizeof(own))
    cursor.masks[0] = <uint8_t>mask
    cursor.masks += 1
    while mask:
        cursor.lanes[0] = own[trailing_zeros(mask)]
        cursor.lanes += 1
        mask &= mask - 1


cdef inline void read_key(Cursor* cursor) noexcept nogil:
    """Into `cursor.previous`."""
    cdef uint64_t mask = cursor.masks[0]
    cursor.masks += 1
    while mask:
        cursor.previous[trailing_zeros(mask)] = cursor.lanes[0]
        cursor.lanes += 1
        mask &= mask - 1
