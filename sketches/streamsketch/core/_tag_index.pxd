"""The index of a sample's hashes: 32-bit tags, in groups that one comparison searches."""

from libc.stdint cimport uint32_t, uint64_t

from streamsketch.core._hashing cimport multiply_fold, trailing_zeros
from streamsketch.core._vectors cimport match_eight

cdef enum:
    GROUP = 8  # slots that are searched at once


cdef struct Place:
    uint32_t slot  # the first of a group
    uint32_t tag  # never 0, which marks a free slot


cdef struct Index:
    uint32_t* tags
    uint32_t last_slot
    uint64_t secret  # so that nobody can pick hashes that share a group
    bint trusts_tags


cdef inline uint64_t mixed(uint64_t value, uint64_t secret) noexcept nogil:
    return multiply_fold(value ^ secret, 0x9E3779B97F4A7C15ULL) * 0xBF58476D1CE4E5B9ULL


cdef inline Place place_of(Index index, uint64_t key_hash) noexcept nogil:
    cdef uint64_t group, both
    cdef uint32_t tag
    if index.trusts_tags:  # two hashes share both if they share their low bits, whatever the secret, so runs agree
        tag = max(<uint32_t>key_hash, 1U)
        group = (key_hash >> 32) * (index.secret | 1) + (mixed(tag, index.secret) >> 32)
    else:
        both = mixed(key_hash, index.secret)
        group, tag = both >> 32, max(<uint32_t>both, 1U)
    return Place(<uint32_t>group * GROUP & index.last_slot, tag)


cdef inline uint32_t claim_slot(Index index, Place place) noexcept nogil:
    cdef uint32_t unused
    while True:
        unused = match_eight(index.tags + place.slot, 0)
        if unused:
            index.tags[place.slot + trailing_zeros(unused)] = place.tag
            return place.slot + trailing_zeros(unused)
        place.slot = (place.slot + GROUP) & index.last_slot


cdef inline bint claim_tag(Index index, Place place) noexcept nogil:
    """Whether the tag is new. Only a full group costs a branch."""
    cdef uint32_t same, usable
    while True:
        same = match_eight(index.tags + place.slot, place.tag)
        usable = same | match_eight(index.tags + place.slot, 0)  # the free slots come last
        if usable:
            index.tags[place.slot + trailing_zeros(usable)] = place.tag
            return same == 0
        place.slot = (place.slot + GROUP) & index.last_slot
