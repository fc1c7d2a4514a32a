"""Counts the votes of conversations on which directions a sensor sees. directions.py explains them."""

from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._conversation_keys cimport KIND_ACK, KIND_ICMP, REFUSED, REPLIED, WENT_ON
from sketchmon.flows._conversation_rows cimport SECOND_NS, Conversation, address_id, count_rows, weight_of
from sketchmon.flows._id_groups cimport IdGroups, close_groups, group_of, open_groups, slot_of

cdef enum:
    LONGEST_SECONDS = 600  # conversations that began still later than the first vote as those of one second


cdef struct Votes:
    double both
    double one
    int64_t latest_ns


def count_votes(const unsigned char[::1] memory, double most_a_second, uint64_t secret):
    """Returns the votes for "both" and for "one", and when the last voter began.

    `memory` holds CONVERSATION rows in the order of their beginning. Those seen through packet sampling have no vote.
    """
    cdef Py_ssize_t i, errors = 0, count = count_rows(memory)
    cdef const Conversation* rows = <const Conversation*>&memory[0]
    cdef IdGroups ways_back
    cdef Votes votes = Votes(0, 0, 0)
    for i in range(count):
        errors += is_error(rows + i)
    try:
        if not open_groups(&ways_back, 8 * errors, secret):  # a sparse table, since nearly every look finds nothing
            raise MemoryError()
        for i in range(count if errors else 0):
            if is_error(rows + i):
                group_of(&ways_back, pair_id(rows[i].key.dst_ip, rows[i].key.src_ip))
        add_votes(rows, count, &ways_back, most_a_second, &votes)
    finally:
        close_groups(&ways_back)
    return votes.both, votes.one, votes.latest_ns


cdef inline bint is_error(const Conversation* row) noexcept nogil:
    """An ICMP error is no reply, but it also shows the way back."""
    return (row.kind == KIND_ICMP) & (row.state & (REPLIED | REFUSED) == 0) & (row.sampling_rate <= 1)


cdef inline uint64_t pair_id(const uint64_t* source, const uint64_t* destination) noexcept nogil:
    return 3 * address_id(source) + address_id(destination)


cdef void add_votes(const Conversation* rows, Py_ssize_t count, const IdGroups* ways_back, double most_a_second,
                    Votes* votes) noexcept nogil:
    cdef const Conversation* row = rows
    cdef const Conversation* end = rows + count
    cdef int64_t second, both, one
    cdef uint64_t first_ns, limit_ns
    cdef bint replied, carried_on
    cdef double scale
    while row < end and row.sampling_rate > 1:
        row += 1
    first_ns = row.opened_ns if row < end else 0
    while row < end:
        second, both, one = (<uint64_t>row.opened_ns - first_ns) // SECOND_NS, 0, 0
        limit_ns = (second + 1) * SECOND_NS - 1 if second < LONGEST_SECONDS else 0xFFFFFFFFFFFFFFFFULL
        while row < end and <uint64_t>row.opened_ns - first_ns <= limit_ns:
            if row.sampling_rate <= 1:
                replied = row.state & (REPLIED | REFUSED) != 0
                if ways_back.count:
                    replied |= slot_of(ways_back, pair_id(row.key.src_ip, row.key.dst_ip))[0] != 0
                carried_on = (row.state & WENT_ON != 0) | ((row.kind == KIND_ACK) & (row.packets >= 3))
                both += weight_of(row) * replied
                one += weight_of(row) * (carried_on & (replied ^ 1))
                votes.latest_ns = row.opened_ns
            row += 1
        scale = min(most_a_second / max(both + one, 1), 1)
        votes.both += both * scale
        votes.one += one * scale
