"""A cache of the commonest keys' sums. What misses it, or is pushed out of it, goes to a buffer of rows."""

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from streamsketch.core._cache cimport warm
from streamsketch.core._hashing cimport prefetch
from streamsketch.core._vectors cimport same_words

import numpy as np

from streamsketch.core.memory import table

cdef enum:
    MAX_WORDS = 2
    CHUNK = 128
    AHEAD = 24  # rows
    # Once a cache has had so many misses, only one in 2^3 may take a slot, so that rare keys seldom push out others.
    EAGER_MISSES = 65536
    CHALLENGE_BITS = 3


cdef struct Pair:
    uint64_t words[2]


# Cython makes a copy of a function for each of these, in which the width of the keys is a constant.
ctypedef fused Key:
    uint64_t
    Pair


cdef struct Rows:
    uint64_t* keys
    Py_ssize_t stride  # in words
    uint64_t* packets
    uint64_t* octets


cdef struct Cache:
    uint64_t* entries  # key words, packets, bytes
    uint32_t* marks  # an entry's packets beyond its mark are its credit, which challenges use up
    int shift
    Py_ssize_t misses


cdef inline uint64_t slot_of(const uint64_t* key, Py_ssize_t width, int shift) noexcept nogil:
    """It can be weak, and public: keys that share a slot only miss."""
    return (key[0] ^ (key[1] if width > 1 else 0)) * 0x9E3779B97F4A7C15ULL >> shift


cdef inline void write(Rows out, Py_ssize_t row, const uint64_t* key, Py_ssize_t width,
                       uint64_t packets, uint64_t octets) noexcept nogil:
    memcpy(out.keys + row * width, key, 8 * width)
    out.packets[row], out.octets[row] = packets, octets


cdef inline uint32_t* mark_of(Cache cache, const uint64_t* entry, Py_ssize_t width) noexcept nogil:
    return cache.marks + <size_t>(entry - cache.entries) // <size_t>(width + 2)


cdef inline bint defends(Cache cache, const uint64_t* entry, Py_ssize_t width, uint64_t packets) noexcept nogil:
    """Whether an entry keeps its slot from a challenger with so many packets."""
    cdef uint32_t* mark = mark_of(cache, entry, width)
    cdef uint32_t credit = <uint32_t>entry[width] - mark[0]
    if credit > packets:
        mark[0] += (credit + 3) // 4
        return True
    mark[0] = 0
    return False


cdef inline Py_ssize_t add_chunk(
    Cache* shared, Rows given, Py_ssize_t count, Rows out, Py_ssize_t size, Key* kind
) noexcept nogil:
    cdef Py_ssize_t width = sizeof(kind[0]) // 8
    cdef Cache cache = shared[0]  # a copy, which the stores below cannot alias
    cdef uint64_t* entries[CHUNK]
    cdef uint32_t found[CHUNK]
    cdef uint32_t missed[CHUNK]
    cdef uint64_t* entry
    cdef const uint64_t* key = given.keys
    cdef uint64_t ousted[MAX_WORDS + 2]
    cdef Py_ssize_t i, j, first, row, last, challengers, hits = 0
    for i in range(count):
        prefetch(key + AHEAD * given.stride)
        entries[i] = cache.entries + slot_of(key, width, cache.shift) * (width + 2)
        prefetch(entries[i])
        key += given.stride
    for i in range(count):  # no branch: whether a key is cached cannot be predicted
        found[hits] = missed[i - hits] = <uint32_t>i
        hits += same_words(entries[i], given.keys + i * given.stride, width)
    cdef int bits = CHALLENGE_BITS if cache.misses > EAGER_MISSES else 0
    shared.misses += count - hits
    last = count - hits - 1 - (shared.misses & ((1 << bits) - 1))  # of the misses that challenge their entry
    challengers = (last + (1 << bits)) >> bits
    for j in range(challengers):
        prefetch(mark_of(cache, entries[missed[last - (j << bits)]], width))
    for j in range(hits):
        i = found[j]
        entry = entries[i]
        entry[width] += given.packets[i]
        entry[width + 1] += given.octets[i]
    for j in range(count - hits):
        i = missed[j]
        write(out, size + j, given.keys + i * given.stride, width, given.packets[i], given.octets[i])
    first, size = size, size + count - hits
    # The last one first, so that a row which is moved to fill a gap has had its turn.
    for i in range(challengers):
        j = last - (i << bits)
        entry, row = entries[missed[j]], first + j
        if not defends(cache, entry, width, out.packets[row]):
            memcpy(ousted, entry, 8 * (width + 2))
            memcpy(entry, out.keys + row * width, 8 * width)
            entry[width], entry[width + 1] = out.packets[row], out.octets[row]
            if ousted[width] | ousted[width + 1]:
                write(out, row, ousted, width, ousted[width], ousted[width + 1])
            else:
                size -= 1
                memcpy(ousted, out.keys + size * width, 8 * width)
                write(out, row, ousted, width, out.packets[size], out.octets[size])
    return size


@cython.final
cdef class SumCache:
    """No weight may be negative, nor any key's sum overflow.

    Rows wait until they fill a chunk, so that the cuts between batches make no difference.
    """

    cdef readonly object keys, weights  # of the buffer; packets, then bytes
    cdef public Py_ssize_t size
    cdef list arrays
    cdef Cache cache
    cdef Rows out
    cdef Py_ssize_t width, slots, room, waiting
    cdef uint64_t waiting_keys[CHUNK * MAX_WORDS]
    cdef uint64_t waiting_weights[2][CHUNK]

    def __cinit__(self, Py_ssize_t width, int slot_bits, Py_ssize_t room):
        if not 1 <= width <= MAX_WORDS or not 1 <= slot_bits <= 20 or not CHUNK <= room <= 1 << 24:
            raise ValueError("impossible cache size")
        self.width, self.slots, self.room = width, 1 << slot_bits, room
        rows = room + CHUNK + self.slots  # so that the cache can always be emptied
        self.keys, self.weights = table((rows, width), np.uint64), table((2, rows), np.int64)
        cdef uint64_t[:, ::1] keys = self.keys, weights = self.weights.view(np.uint64)
        cdef uint64_t[::1] entries = table((self.slots * (width + 2),), np.uint64)
        cdef uint32_t[::1] marks = np.zeros(self.slots, np.uint32)
        self.arrays = [entries, marks]
        self.out = Rows(&keys[0, 0], width, &weights[0, 0], &weights[1, 0])
        self.cache = Cache(&entries[0], &marks[0], 64 - slot_bits, 0)

    def add(self, const uint64_t[:, :] keys, const int64_t[::1] packets, const int64_t[::1] octets,
            Py_ssize_t start, Py_ssize_t end):
        """Add some of the rows, and return where the buffer ran out of room, or `end`."""
        cdef Py_ssize_t width = self.width
        if not 0 <= start <= end <= keys.shape[0] == packets.shape[0] == octets.shape[0] or self.size < 0:
            raise ValueError("the columns do not match")
        if keys.shape[1] != width or (width > 1 and keys.strides[1] != 8) or keys.strides[0] % 8:
            raise ValueError("the keys do not fit the cache")
        cdef uint64_t* key
        with nogil:
            warm(self.cache.entries, 8 * (width + 2) * self.slots, end - start)
            warm(self.cache.marks, 4 * self.slots, (end - start) >> CHALLENGE_BITS)
            while start < end and self.size + CHUNK <= self.room:
                key = <uint64_t*>&keys[start, 0]
                if self.waiting or end - start < CHUNK:
                    write(self.waiting_rows(), self.waiting, key, width, packets[start], octets[start])
                    self.waiting += 1
                    start += 1
                    if self.waiting == CHUNK:
                        self.add_waiting()
                else:
                    self.add_rows(
                        Rows(key, keys.strides[0] // 8, <uint64_t*>&packets[start], <uint64_t*>&octets[start]), CHUNK
                    )
                    start += CHUNK
        return start

    def spill(self):
        """Move all that it holds to the buffer. The cached sums go in front, since they are the heaviest."""
        cdef Py_ssize_t slot, front = 0, width = self.width
        cdef uint64_t* entry
        cdef Rows out = self.out
        if not 0 <= self.size <= self.room:
            raise ValueError("the buffer has no room")
        self.add_waiting()
        for slot in range(self.slots):
            entry = self.cache.entries + slot * (width + 2)
            if entry[width] | entry[width + 1]:
                if front < self.size:
                    write(out, self.size, out.keys + front * width, width, out.packets[front], out.octets[front])
                write(out, front, entry, width, entry[width], entry[width + 1])
                front += 1
                self.cache.marks[slot] -= <uint32_t>entry[width]
                entry[width] = entry[width + 1] = 0
                self.size += 1

    cdef Rows waiting_rows(self) noexcept nogil:
        return Rows(&self.waiting_keys[0], self.width, &self.waiting_weights[0][0], &self.waiting_weights[1][0])

    cdef void add_waiting(self) noexcept nogil:
        self.add_rows(self.waiting_rows(), self.waiting)
        self.waiting = 0

    cdef void add_rows(self, Rows given, Py_ssize_t count) noexcept nogil:
        if self.width == 1:
            self.size = add_chunk(&self.cache, given, count, self.out, self.size, <uint64_t*>NULL)
        else:
            self.size = add_chunk(&self.cache, given, count, self.out, self.size, <Pair*>NULL)
