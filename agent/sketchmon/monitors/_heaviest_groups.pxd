"""Puts groups of conversations in the order of their totals."""

from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort


cdef struct Group:
    double total
    uint64_t value  # that its rows have in common; the lower one wins a tie
    Py_ssize_t number


cdef inline int heavier_first(const void* left, const void* right) noexcept nogil:
    cdef const Group* one = <const Group*>left
    cdef const Group* other = <const Group*>right
    if one.total != other.total:
        return -1 if one.total > other.total else 1
    return (one.value > other.value) - (one.value < other.value)


cdef inline Py_ssize_t sort_heaviest(Group* groups, Py_ssize_t count, Py_ssize_t most) noexcept:
    """Puts the heaviest groups first, in order, and returns how many: `most`, or all if they are fewer."""
    cdef Py_ssize_t i, place
    cdef Group group
    if most >= count:
        qsort(groups, count, sizeof(Group), heavier_first)
        return count
    qsort(groups, most, sizeof(Group), heavier_first)
    for i in range(most, count):
        group, place = groups[i], most
        while place and heavier_first(&group, groups + place - 1) < 0:
            groups[place] = groups[place - 1]
            place -= 1
        groups[place] = group
    return most
