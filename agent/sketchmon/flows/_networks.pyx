"""Finds the network that an address is in, and adds up traffic by direction, network and observation point."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from sketchmon.flows._layout cimport FlowKey, flow_keys, is_ipv4, swap64
from streamsketch.core._hashing cimport prefetch

import numpy as np


cdef enum:
    AHEAD = 32  # rows
    CHUNK_ROWS = 512
    TRANSIT = 4  # the values below it are those of Direction too
    _UNPLACED = 5  # all traffic of a site that has no addresses of its own
    _CLASSES = 6
    INTO = 0  # of a network
    OUT_OF = 1
    WITHIN = 2

UNPLACED, CLASSES = _UNPLACED, _CLASSES


cdef struct Ranges:
    const uint32_t* trie  # see flows/address_ranges.py; NULL if IPv4 addresses are searched for like the others
    const uint64_t* starts  # the high word, then the low one
    const uint32_t* numbers
    Py_ssize_t root, count


cdef inline uint32_t number_of(const Ranges* ranges, const uint64_t* address) noexcept nogil:
    """Neither way branches on the address, since the processor could not guess it."""
    cdef const uint8_t* octets = <const uint8_t*>address
    cdef uint32_t entry
    if is_ipv4(address) and ranges.trie != NULL:
        entry = ranges.trie[ranges.root + (octets[12] << 8 | octets[13])]
        entry = ranges.trie[(entry >> 8) + (entry & octets[14])]
        return ranges.trie[(entry >> 8) + (entry & octets[15])] >> 8
    cdef uint64_t high = swap64(address[0]), low = swap64(address[1])
    cdef Py_ssize_t at = 0, half, count = ranges.count
    cdef const uint64_t* start
    while count > 1:
        half = count >> 1
        start = ranges.starts + 2 * (at + half)
        at += half & -<Py_ssize_t>((start[0] < high) | ((start[0] == high) & (start[1] <= low)))
        count -= half
    return ranges.numbers[at]


cdef inline int direction_of(uint32_t source, uint32_t destination) noexcept nogil:
    cdef int ours = 2 * (source != 0) + (destination != 0)
    return ours | (ours - 1) & TRANSIT  # the bit of TRANSIT is set only in -1


cdef struct Chunk:  # for each row, the pairs of sums that it is added to
    uint32_t classes[CHUNK_ROWS]
    uint32_t networks[CHUNK_ROWS]
    uint32_t other_networks[CHUNK_ROWS]


cdef void classify(Ranges ranges, const FlowKey* flow, Py_ssize_t count, Chunk* chunk) noexcept nogil:
    """In a loop of its own, since additions to places that depend on a lookup would hold up the next lookup."""
    cdef Py_ssize_t i
    cdef uint32_t source, destination, same
    for i in range(count):
        prefetch(flow + i + AHEAD)
        source = destination = chunk.classes[i] = 0
        if flow[i].ip_version:
            source, destination = number_of(&ranges, flow[i].src_ip), number_of(&ranges, flow[i].dst_ip)
            chunk.classes[i] = direction_of(source, destination)
        # Traffic within a network is added to it once, and the second time to network 0, which nobody reads.
        same = source == destination
        chunk.networks[i] = 3 * source + OUT_OF + same * (WITHIN - OUT_OF)
        chunk.other_networks[i] = 3 * (destination & (same - 1)) + INTO


cdef inline void add_up(
    const uint32_t* places, Py_ssize_t count, const int64_t* packets, const int64_t* octets, int64_t* pairs
) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t* pair
    for i in range(count):
        pair = <uint64_t*>pairs + 2 * <size_t>places[i]
        pair[0] += packets[i]
        pair[1] += octets[i]


@cython.final
cdef class AddressRanges:
    """Gives each 16-byte address the number of the range that it is in. `address_ranges.compiled` makes one."""

    cdef Ranges ranges
    cdef object arrays
    cdef uint32_t largest

    def __cinit__(
        self, const uint64_t[:, ::1] starts not None, const uint32_t[::1] numbers not None, const uint32_t[::1] trie
    ):
        if starts.shape[1] != 2 or not 0 < starts.shape[0] == numbers.shape[0]:
            raise ValueError("each range needs a start and a number")
        self.arrays, self.largest = (starts, numbers, trie), np.max(numbers)
        self.ranges = Ranges(NULL, &starts[0, 0], &numbers[0], self.largest + 1, numbers.shape[0])
        if trie is not None:
            self.ranges.trie = &trie[0]

    def numbers(self, const uint64_t[:, ::1] addresses):
        cdef Py_ssize_t i
        if addresses.shape[1] != 2:
            raise ValueError("these are not addresses")
        found = np.empty(addresses.shape[0], np.uint32)
        cdef uint32_t[::1] rows = found
        with nogil:
            for i in range(addresses.shape[0]):
                rows[i] = number_of(&self.ranges, &addresses[i, 0])
        return found

    def directions(self, const uint64_t[:, ::1] words):
        """The Direction of each flow key, where every number but 0 is ours."""
        cdef const FlowKey* flow = flow_keys(words)
        cdef Ranges ranges = self.ranges
        cdef Py_ssize_t i
        found = np.zeros(words.shape[0], np.uint8)
        cdef uint8_t[::1] rows = found
        with nogil:
            for i in range(words.shape[0]):
                if flow[i].ip_version:
                    rows[i] = direction_of(number_of(&ranges, flow[i].src_ip), number_of(&ranges, flow[i].dst_ip))
        return found


def tally(
    AddressRanges ours,
    const uint64_t[:, ::1] words,
    const int64_t[::1] packets,
    const int64_t[::1] octets,
    const Py_ssize_t[::1] run_starts,
    const uint32_t[::1] points,
    int64_t[:, :, ::1] by_run,
    int64_t[:, :, ::1] by_point,
    int64_t[:, :, ::1] by_network,
):
    """Adds each row's packets and bytes to its class, in its run of rows and at its point, and to its two networks.

    A class is a Direction, or UNPLACED if `ours` is None. `points` may be None too, and `by_point` then gets nothing.
    That goes by class first, so that classes which do not occur take no memory.
    """
    cdef const FlowKey* flow = flow_keys(words)
    cdef Py_ssize_t i, run, count = words.shape[0], runs = run_starts.shape[0]
    cdef bint is_placed = ours is not None, has_points = points is not None
    if not packets.shape[0] == octets.shape[0] == count or (has_points and points.shape[0] != count):
        raise ValueError("the columns do not match")
    if count == 0:
        return
    if runs == 0 or np.min(run_starts) < 0 or np.max(run_starts) > count:
        raise ValueError("the runs are outside the rows")
    if (
        (by_run.shape[0], by_run.shape[1], by_run.shape[2]) != (runs, _CLASSES, 2)
        or (by_point.shape[0], by_point.shape[2], by_network.shape[1], by_network.shape[2]) != (_CLASSES, 2, 3, 2)
        or (has_points and np.max(points) >= by_point.shape[1])
        or by_point.shape[1] >> 29
        or (is_placed and ours.largest >= by_network.shape[0])
    ):
        raise ValueError("the tallies have the wrong sizes")
    cdef Chunk chunk
    cdef Py_ssize_t first, end, size
    with nogil:
        for run in range(runs):
            first, end = run_starts[run], run_starts[run + 1] if run + 1 < runs else count
            while first < end:
                size = min(end - first, <Py_ssize_t>CHUNK_ROWS)
                if is_placed:
                    classify(ours.ranges, flow + first, size, &chunk)
                    add_up(chunk.networks, size, &packets[first], &octets[first], &by_network[0, 0, 0])
                    add_up(chunk.other_networks, size, &packets[first], &octets[first], &by_network[0, 0, 0])
                else:
                    for i in range(size):
                        chunk.classes[i] = _UNPLACED
                add_up(chunk.classes, size, &packets[first], &octets[first], &by_run[run, 0, 0])
                if has_points:
                    for i in range(size):
                        chunk.classes[i] = chunk.classes[i] * by_point.shape[1] + points[first + i]
                    add_up(chunk.classes, size, &packets[first], &octets[first], &by_point[0, 0, 0])
                first += size
