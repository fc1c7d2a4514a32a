"""Numbers the distinct ids among some rows in the order of their first appearance, for compiled loops."""

from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from streamsketch.core._hashing cimport leading_zeros, scramble


cdef struct IdGroups:
    uint64_t* ids  # by their numbers
    uint32_t* slots  # 0, or a number + 1
    Py_ssize_t count
    uint64_t last_slot
    uint64_t secret  # so that nobody can pick ids that share a slot


cdef inline bint open_groups(IdGroups* groups, Py_ssize_t most, uint64_t secret) noexcept nogil:
    """Makes room for `most` ids, until `close_groups`. Returns False for want of memory."""
    groups.last_slot = 0xFFFFFFFFFFFFFFFFULL >> leading_zeros(2 * most + 63)
    groups.ids = <uint64_t*>malloc(most * sizeof(uint64_t) + (groups.last_slot + 1) * sizeof(uint32_t))
    if groups.ids == NULL:
        return False
    groups.slots, groups.secret = <uint32_t*>(groups.ids + most), secret
    empty_groups(groups)
    return True


cdef inline void empty_groups(IdGroups* groups) noexcept nogil:
    memset(groups.slots, 0, (groups.last_slot + 1) * sizeof(uint32_t))
    groups.count = 0


cdef inline void close_groups(IdGroups* groups) noexcept nogil:
    free(groups.ids)


cdef inline uint32_t* slot_of(const IdGroups* groups, uint64_t wanted) noexcept nogil:
    """The id's slot, or the empty one where it would go."""
    cdef uint64_t slot = scramble(wanted ^ groups.secret) & groups.last_slot
    while groups.slots[slot] and groups.ids[groups.slots[slot] - 1] != wanted:
        slot = (slot + 1) & groups.last_slot
    return groups.slots + slot


cdef inline uint32_t group_of(IdGroups* groups, uint64_t wanted) noexcept nogil:
    """The id's number, which is the next one if the id is new."""
    cdef uint32_t* slot = slot_of(groups, wanted)
    if not slot[0]:
        groups.ids[groups.count] = wanted
        groups.count += 1
        slot[0] = <uint32_t>groups.count
    return slot[0] - 1
