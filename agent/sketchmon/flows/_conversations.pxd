cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from sketchmon.flows._conversation_keys cimport KIND_OTHER, Record
from sketchmon.flows._conversation_rows cimport Conversation
from sketchmon.flows._layout cimport FlowKey

cdef enum:
    KINDS = KIND_OTHER + 1
    CELLS = 256
    CLUE_CELLS = 2048


cdef struct Table:
    Conversation* rows
    uint32_t* slots  # 0, or a row number + 1 below bits of its hash, which spare most visits to rows
    uint64_t* signs  # a bit for each eighth of a slot: whether any row's hash may lead there
    Py_ssize_t capacity
    Py_ssize_t size
    Py_ssize_t judged  # rows at the front that have had their time to be answered
    Py_ssize_t reported  # of those, the ones that `take_counts` has been through
    Py_ssize_t late  # rows that were counted as unanswered, and have been answered since
    int64_t clock_ns  # never goes back, so the rows are in the order of their times
    uint64_t last_slot
    uint64_t secret  # so that nobody can pick conversations that share a slot
    int shift
    uint32_t probe_kinds  # a bit for each kind of conversation that counts in `probers`
    uint64_t salts[3]
    uint8_t levels[KINDS]
    double victims[CELLS]  # packets that await an answer, since `take_pressure`
    double probers[CELLS]  # conversations that await one, since `take_probing`
    int64_t clue_second
    float clues[4][CLUE_CELLS]  # for the last seconds, at second % 4; `clues_of` says what they are


@cython.final
cdef class PacketRows:
    cdef const uint64_t[:, ::1] held_words  # these keep the columns' memory alive
    cdef const int64_t[::1] held_packets, held_octets, held_times
    cdef const uint64_t[::1] held_fragments
    cdef const unsigned char[::1] held_records
    cdef Py_ssize_t count
    cdef const FlowKey* flows
    cdef const int64_t* packets
    cdef const int64_t* octets
    cdef const int64_t* times_ns
    cdef const uint64_t* fragments  # or NULL
    cdef const Record* records  # or NULL
    cdef uint32_t sampling_rate


@cython.final
cdef class ConversationTable:
    cdef Table table
    cdef tuple buffers

    cdef Py_ssize_t follow_rows(self, PacketRows batch, Py_ssize_t start, Py_ssize_t end, int64_t second) noexcept nogil
    cdef bint has_waiting(self, Py_ssize_t count, int64_t until_ns) noexcept nogil
    cdef double take_pressure(self) noexcept nogil
    cdef bint take_probing(self, double least) noexcept nogil
    cdef const float* clues_of(self, int64_t second) noexcept nogil
