"""The state of a ConversationTable, and its hash index."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from sketchmon.flows._conversation_keys cimport (
    KIND_ACK, KIND_ODD_FLAGS, KIND_OTHER, KIND_PING, KIND_SYN, KIND_UDP, ROW_MASK, Record
)
from sketchmon.flows._conversation_rows cimport Conversation
from sketchmon.flows._layout cimport FlowKey

cdef enum:
    KINDS = KIND_OTHER + 1
    CELLS = 256
    CLUE_CELLS = 2048
    SIGN_BITS = 4  # so many more than a slot's number has
    # Kinds of conversations, as bits, that may be probes; the silent ones only where their answers would be seen.
    PROBES = 1 << KIND_SYN | 1 << KIND_ODD_FLAGS
    SILENT_PROBES = 1 << KIND_ACK | 1 << KIND_UDP | 1 << KIND_PING


cdef struct Index:
    Conversation* rows
    uint32_t* slots  # 0, or a row number + 1 below bits of its hash, which spare most visits to rows
    uint64_t last_slot
    uint64_t secret  # so that nobody can pick conversations that share a slot
    int shift


cdef struct Table:
    Index index
    uint64_t* signs  # while it samples, a bit for each sixteenth of a slot: whether any row's hash may lead there
    uint8_t* seen  # for each row, the low bits of the second of its last packet, which spare visits to silent rows
    Py_ssize_t capacity
    Py_ssize_t size
    Py_ssize_t judged  # rows at the front that have had their time to be answered
    Py_ssize_t reported  # of those, the ones that `take_counts` has been through
    Py_ssize_t late  # rows that were counted as unanswered, and have been answered since
    int64_t forgotten_ns  # rows whose last packet was before this count as absent; it is never after the clock
    bint holds_forgotten  # whether some of those may still take room
    int64_t clock_ns  # never goes back, so the rows are in the order of their times
    bint is_sampling
    uint32_t probe_kinds  # a bit for each kind of conversation that counts in `probers`
    uint64_t salts[3]
    uint8_t levels[KINDS]
    double victims[CELLS]  # packets that await an answer, since `take_pressure`
    double probers[CELLS]  # conversations that await one, since `take_probing`
    int64_t clue_second
    float clues[4][CLUE_CELLS]  # for the last seconds, at second % 4; `clues_of` says what they are


cdef struct Packets:  # the columns of a batch
    const FlowKey* flows
    const int64_t* packets
    const int64_t* octets
    const int64_t* times_ns
    const uint64_t* fragments  # or NULL
    const Record* records  # or NULL
    uint32_t sampling_rate  # without records


cdef inline bint is_in_sample(uint64_t key_hash, uint8_t level) noexcept nogil:
    return key_hash <= 0xFFFFFFFFFFFFFFFFULL >> level


cdef inline uint64_t home_of(const Index* index, uint64_t key_hash) noexcept nogil:
    return (key_hash * index.secret) >> index.shift


cdef inline uint64_t sign_of(const Index* index, uint64_t key_hash) noexcept nogil:
    return (key_hash * index.secret) >> (index.shift - SIGN_BITS)


cdef inline uint32_t* find(const Index* index, uint64_t key_hash, uint64_t slot) noexcept nogil:
    """The slot of the conversation's latest row, or the empty one where it would go. `slot` is its `home_of`."""
    cdef uint32_t entry = index.slots[slot]
    while entry:
        if not (entry ^ <uint32_t>key_hash) & ~ROW_MASK and index.rows[(entry & ROW_MASK) - 1].hash == key_hash:
            break
        slot = (slot + 1) & index.last_slot
        entry = index.slots[slot]
    return index.slots + slot
