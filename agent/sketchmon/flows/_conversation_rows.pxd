"""CONVERSATION rows, and their addresses as numbers, for compiled loops."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from sketchmon.flows._layout cimport FlowKey, is_ipv4, swap64

cdef enum:
    SECOND_NS = 1000000000
    RECENT_SECONDS = 3  # as in conversations.py

cdef extern from *:
    const int64_t LAST_SECOND "9223372035LL"  # whose end, in nanoseconds, a 64-bit time can hold


cdef struct Conversation:  # CONVERSATION in conversations.py
    uint64_t hash
    int64_t opened_ns
    int64_t seen_ns
    float by_second[4]
    float packets
    float bytes
    float replies
    float reply_bytes
    uint16_t network
    uint16_t side
    uint8_t level
    uint8_t kind
    uint8_t state
    uint8_t counted
    FlowKey key
    float first_bytes
    uint32_t sampling_rate
    uint64_t unused


cdef inline Py_ssize_t count_rows(const unsigned char[::1] memory) except -1:
    if memory.shape[0] % sizeof(Conversation):
        raise ValueError("these are not rows of conversations")
    return memory.shape[0] // sizeof(Conversation)


cdef inline int64_t weight_of(const Conversation* row) noexcept nogil:
    """How many conversations a row stands for."""
    return 1LL << (row.level & 63)


cdef inline uint64_t address_id(const uint64_t* address) noexcept nogil:
    """One number for an address. Two IPv6 addresses share one only by rare chance."""
    return swap64(address[0]) * 0x9E3779B97F4A7C15ULL + swap64(address[1])


cdef inline bint is_group(const uint64_t* address) noexcept nogil:
    """Multicast addresses and 255.255.255.255 never answer, by design."""
    cdef uint32_t last = <uint32_t>swap64(address[1])
    return (last >> 28 == 0xE) | (last == 0xFFFFFFFFU) if is_ipv4(address) else swap64(address[0]) >> 56 == 0xFF
