"""Works out whether a sensor sees both directions of its traffic."""

cimport cython
from libc.math cimport exp2
from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._conversation_keys cimport KIND_ACK, KIND_ICMP, REFUSED, REPLIED, WENT_ON
from sketchmon.flows._conversation_rows cimport SECOND_NS, Conversation, address_id, count_rows, weight_of
from sketchmon.flows._id_groups cimport IdGroups, close_groups, group_of, open_groups, slot_of

import os

cdef enum:
    LEAST_VOTES = 5
    VOTES_A_SECOND = 50  # so that the first seconds of a flood cannot outvote the time before it
    HALF_LIFE_SECONDS = 120
    LONGEST_SECONDS = 600  # conversations that began still later than a batch's first vote as those of one second

# Of the telling conversations. With fewer, routing is asymmetric, and silence proves nothing.
cdef double LEAST_BOTH = 0.8


cdef struct Votes:
    double both
    double one
    int64_t latest_ns


@cython.final
cdef class DirectionVote:
    """Lets recent conversations vote on whether the sensor sees both directions.

    A reply of any kind is a vote for "both". A TCP connection that carries on without any reply is a vote for "one".
    In a sample of the packets hardly any reply is seen, so such conversations have no vote.
    """

    def __cinit__(self):
        self.secret = int.from_bytes(os.urandom(8), "little")

    @property
    def verdict(self):
        """What the setting or else the votes say: "both", "one", or "unknown" while they are too few."""
        return ("unknown", "one", "both")[self.decide()]

    def follow_setting(self, str setting):
        """Any other `capture.directions` than "auto" overrules the votes."""
        self.setting = <Verdict><int>("auto", "one", "both").index(setting)

    def add(self, const unsigned char[::1] memory not None):
        """Counts the votes of CONVERSATION rows that have had their time to be answered, in the order they began."""
        self.add_rows(<const Conversation*>&memory[0], count_rows(memory))

    cdef Verdict decide(self) noexcept nogil:
        if self.setting != UNKNOWN or self.both + self.one < LEAST_VOTES:
            return self.setting
        return BOTH if self.both >= LEAST_BOTH * (self.both + self.one) else ONE

    cdef int add_rows(self, const Conversation* rows, Py_ssize_t count) except -1 nogil:
        cdef Votes votes = Votes(0, 0, 0)
        cdef double elapsed, kept
        if not count_votes(rows, count, self.secret, &votes):
            raise MemoryError()
        if votes.both + votes.one:  # a silence takes nothing from what is known
            elapsed = max(votes.latest_ns - self.latest_ns, 0) / <double>SECOND_NS
            kept = exp2(-min(elapsed / HALF_LIFE_SECONDS, 0.25))
            self.both, self.one = kept * self.both + votes.both, kept * self.one + votes.one
            self.latest_ns = votes.latest_ns
        return 0


cdef bint count_votes(const Conversation* rows, Py_ssize_t count, uint64_t secret, Votes* votes) noexcept nogil:
    """False for want of memory."""
    cdef Py_ssize_t i, errors = 0
    cdef IdGroups ways_back
    for i in range(count):
        errors += is_error(rows + i)
    if not open_groups(&ways_back, min(8 * errors, count), secret):  # sparse, since nearly every look finds nothing
        return False
    for i in range(count if errors else 0):
        if is_error(rows + i):
            group_of(&ways_back, pair_id(rows[i].key.dst_ip, rows[i].key.src_ip))
    add_votes(rows, count, &ways_back, votes)
    close_groups(&ways_back)
    return True


cdef inline bint is_error(const Conversation* row) noexcept nogil:
    """An ICMP error is no reply, but it also shows the way back."""
    return (row.kind == KIND_ICMP) & (row.state & (REPLIED | REFUSED) == 0) & (row.sampling_rate <= 1)


cdef inline uint64_t pair_id(const uint64_t* source, const uint64_t* destination) noexcept nogil:
    return 3 * address_id(source) + address_id(destination)


cdef void add_votes(const Conversation* rows, Py_ssize_t count, const IdGroups* ways_back, Votes* votes) noexcept nogil:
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
        scale = min(<double>VOTES_A_SECOND / max(both + one, 1), 1)
        votes.both += both * scale
        votes.one += one * scale
