"""FLOW_KEY, for compiled loops."""

from libc.stdint cimport uint8_t, uint16_t, uint64_t

from streamsketch.core._hashing cimport multiply_fold

cdef enum:
    FLOW_WORDS = 6
    ICMP = 1
    TCP = 6
    UDP = 17
    ICMPV6 = 58
    FIN = 0x01
    SYN = 0x02
    RST = 0x04
    PSH = 0x08
    ACK = 0x10


cdef struct FlowKey:
    uint64_t src_ip[2]
    uint64_t dst_ip[2]
    uint16_t src_port  # big-endian, like dst_port and vlan
    uint16_t dst_port
    uint8_t protocol
    uint8_t has_ports
    uint16_t reserved
    uint8_t ip_version
    uint8_t tcp_flags
    uint8_t dscp
    uint8_t ttl
    uint8_t icmp_type
    uint8_t icmp_code
    uint16_t vlan


cdef extern from * nogil:
    uint16_t swap16 "__builtin_bswap16"(uint16_t value)
    uint64_t swap64 "__builtin_bswap64"(uint64_t value)


cdef inline bint is_ipv4(const uint64_t* address) noexcept nogil:
    return (address[0] == 0) & ((address[1] & 0xFFFFFFFFULL) == 0xFFFF0000ULL)


cdef inline uint64_t endpoint_hash(const uint64_t* address, uint64_t port, const uint64_t* salts) noexcept nogil:
    return multiply_fold((address[0] ^ salts[0]) + port * salts[2], address[1] ^ salts[1])


cdef inline const FlowKey* flow_keys(const uint64_t[:, ::1] words) except? NULL:
    if words.shape[1] != FLOW_WORDS:
        raise ValueError("these are not flow keys")
    return <const FlowKey*>&words[0, 0]
