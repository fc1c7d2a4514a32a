"""Numbers keys in the order in which they first come, for compiled loops that add up rows by key.

The table lasts between calls, and keeps a copy of each key. To group the rows of a single batch, summing/_groups.pyx is
quicker.
"""

cimport cython
from cpython.mem cimport PyMem_Free
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._hashing cimport leading_zeros

import os

cdef enum:
    SLOTS_FOR_EACH_KEY = 4  # so that few keys have to try a second slot
    MOST_KEYS = 0x10000000

cdef bytes SECRET = os.urandom(8 * MOST_KEY_WORDS)  # so that nobody can pick keys that share a slot


@cython.final
cdef class KeyNumbers:
    """A hash table from keys of `width` words to 0, 1, 2 and so on. The functions in its .pxd file look keys up."""

    def __cinit__(self, Py_ssize_t width):
        if not 1 <= width <= MOST_KEY_WORDS:
            raise ValueError("keys of this width cannot be numbered")
        self.width = width
        memcpy(self.salts, <const char*>SECRET, sizeof(self.salts))
        self.clear(0)

    def __dealloc__(self):
        PyMem_Free(self.keys)
        PyMem_Free(self.slots)

    cdef void empty(self) noexcept nogil:
        """Forgets all keys, and keeps its room."""
        self.size = 0
        memset(self.slots, 0, SLOTS_FOR_EACH_KEY * self.room * sizeof(uint32_t))

    cdef int clear(self, Py_ssize_t count) except -1:
        """Forgets all keys, and makes room for `count`. It takes time by that count, not by the table's last size."""
        self.size = self.room = 0
        return self.reserve(max(count, 1))

    cdef int reserve(self, Py_ssize_t count) except -1:
        """Makes room for `count` keys in all, which keep their numbers. The `room` is then a power of two."""
        if count <= self.room:
            return 0
        if count > MOST_KEYS:
            raise MemoryError()
        cdef Py_ssize_t number, room = <Py_ssize_t>1 << (64 - leading_zeros(max(count, 4) - 1))
        if room > self.allocated:
            self.keys = <uint64_t*>resized(self.keys, room * self.width * sizeof(uint64_t))
            self.slots = <uint32_t*>resized(self.slots, SLOTS_FOR_EACH_KEY * room * sizeof(uint32_t))
            self.allocated = room
        self.room, self.shift = room, leading_zeros(SLOTS_FOR_EACH_KEY * room - 1)
        memset(self.slots, 0, SLOTS_FOR_EACH_KEY * room * sizeof(uint32_t))
        for number in range(self.size):
            slot_of(self, self.keys + number * self.width, self.width)[0] = <uint32_t>(number + 1)
        return 0
