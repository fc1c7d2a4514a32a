"""What conversations can have in common, such as a source or a port, each as one number."""

from libc.stdint cimport uint64_t

from sketchmon.flows._conversation_rows cimport address_id
from sketchmon.flows._layout cimport FlowKey, is_ipv4, swap16
from sketchmon.flows._ports cimport looks_like_an_answer

cdef enum:  # Trait in conversation_rows.py
    SOURCE, DESTINATION, SENDER, NETWORK, TARGET, SRC_PORT, DST_PORT, PROTOCOL, TCP_FLAGS, ICMP_TYPE, FROM_SERVICE
    TO_SAME_PORT


cdef inline uint64_t prefix_id(uint64_t first_word, uint64_t second_word) noexcept:
    """The `address_id` of an address whose last bits the caller has cleared."""
    cdef uint64_t address[2]
    address[0], address[1] = first_word, second_word
    return address_id(address)


cdef inline uint64_t value_of(const FlowKey* key, int trait) noexcept:
    if trait == SOURCE:
        return address_id(key.src_ip)
    if trait == DESTINATION:
        return address_id(key.dst_ip)
    if trait == SENDER:
        return prefix_id(key.src_ip[0], key.src_ip[1] if is_ipv4(key.src_ip) else 0)
    if trait == NETWORK:
        if is_ipv4(key.dst_ip):
            return prefix_id(0, key.dst_ip[1] & 0xFFFFFFFFFFFFULL)
        return prefix_id(key.dst_ip[0] & 0xFFFFFFFFULL, 0)
    if trait == TARGET:
        return address_id(key.dst_ip) + swap16(key.dst_port) * 0x1000000000001ULL
    if trait == SRC_PORT:
        return swap16(key.src_port)
    if trait == DST_PORT:
        return swap16(key.dst_port)
    if trait == PROTOCOL:
        return key.protocol
    if trait == TCP_FLAGS:
        return key.tcp_flags
    if trait == ICMP_TYPE:
        return key.icmp_type
    if trait == FROM_SERVICE:
        return looks_like_an_answer(key)
    return key.src_port == key.dst_port
