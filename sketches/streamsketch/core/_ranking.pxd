"""Keeps the few heaviest of the keys that it is offered. Keys are rows of words that compare as their bytes do."""

from cpython.mem cimport PyMem_RawMalloc
from libc.stdint cimport INT64_MAX, int64_t, uint64_t


cdef extern from * nogil:
    uint64_t swap64 "__builtin_bswap64"(uint64_t value)


cdef struct Ranked:
    int64_t weight
    const uint64_t* key
    Py_ssize_t row
    int64_t bound  # the most that it can truly weigh


cdef struct Ranking:
    Ranked* heap  # whose top comes last
    Py_ssize_t size
    Py_ssize_t room
    Py_ssize_t width
    int64_t least  # a lighter key cannot enter
    int64_t left_out  # the largest bound of the keys that are not in the heap


cdef inline int compared(const uint64_t* first, const uint64_t* second, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t word
    for word in range(width):
        if first[word] != second[word]:
            return 1 if swap64(first[word]) > swap64(second[word]) else -1
    return 0


cdef inline int begin_ranking(Ranking* ranking, Py_ssize_t room, Py_ssize_t width, int64_t left_out) except -1:
    """For up to `room` keys that weigh anything. The caller frees `heap` with PyMem_RawFree."""
    room = max(room, 0)
    ranking[0] = Ranking(<Ranked*>PyMem_RawMalloc(room * sizeof(Ranked)), 0, room, width, 1, left_out)
    if ranking.heap == NULL:
        raise MemoryError
    if room == 0:
        ranking.least = INT64_MAX
    return 0


cdef inline bint comes_after(const Ranked* first, const Ranked* second, Py_ssize_t width) noexcept nogil:
    cdef int order
    if first.weight != second.weight:
        return first.weight < second.weight
    order = compared(first.key, second.key, width)
    return order > 0 or (order == 0 and first.row > second.row)


cdef inline void replace_top(Ranked* heap, Py_ssize_t size, Py_ssize_t width, Ranked entry) noexcept nogil:
    cdef Py_ssize_t place = 0, child = 1
    while child < size:
        child += child + 1 < size and comes_after(heap + child + 1, heap + child, width)
        if not comes_after(heap + child, &entry, width):
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = entry


cdef inline void offer(Ranking* ranking, Ranked entry) noexcept nogil:
    cdef Ranked* heap = ranking.heap
    cdef Py_ssize_t place = ranking.size
    if entry.weight >= ranking.least and place < ranking.room:
        while place and comes_after(&entry, heap + (place - 1) // 2, ranking.width):
            heap[place] = heap[(place - 1) // 2]
            place = (place - 1) // 2
        heap[place] = entry
        ranking.size += 1
    elif entry.weight >= ranking.least and place and comes_after(heap, &entry, ranking.width):
        ranking.left_out = max(ranking.left_out, heap.bound)
        replace_top(heap, place, ranking.width, entry)
        ranking.least = heap.weight
    else:
        ranking.left_out = max(ranking.left_out, entry.bound)


cdef inline void end_ranking(Ranking* ranking) noexcept nogil:
    """Puts the heap in order: the heaviest first, and ties by their bytes."""
    cdef Py_ssize_t place
    cdef Ranked entry
    for place in range(ranking.size - 1, 0, -1):
        entry = ranking.heap[place]
        ranking.heap[place] = ranking.heap[0]
        replace_top(ranking.heap, place, ranking.width, entry)
