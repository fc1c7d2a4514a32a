"""The short cut for sound TCP and UDP on Ethernet with at most one tag. It must agree with the walk by layers."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from sketchmon.capture._bytes cimport big16, likely, little16, little32, unlikely
from sketchmon.decode._packet cimport (
    DETAILS,
    HAS_PORTS_BIT,
    KEY_WORDS,
    PORTS,
    PROTOCOL_BIT,
    TCP,
    TCP_FLAGS_BIT,
    UDP,
    vlan_bits,
    write_ipv4,
    write_ipv6,
)


cdef struct Frames:
    const uint8_t* data
    const int64_t* offsets
    const uint32_t* captured_lengths
    const uint32_t* original_lengths
    const uint16_t* link_types
    Py_ssize_t count


cdef inline Py_ssize_t decode_plain_run(
    const Frames* frames, Py_ssize_t row, bint udp_is_plain, uint64_t* keys
) noexcept nogil:
    """Decode from `row` on, and return the first row that needs the walk by layers."""
    cdef Frames local = frames[0]  # which the stores to keys cannot alias
    cdef uint64_t* key = keys + row * KEY_WORDS
    cdef uint64_t details, protocol, tcp_mask, other_protocol = UDP if udp_is_plain else TCP
    cdef const uint8_t* at
    cdef int64_t captured, on_wire, payload, claimed
    while row < local.count:
        at = local.data + local.offsets[row] + 12
        captured, on_wire = local.captured_lengths[row], local.original_lengths[row]
        if unlikely(local.link_types[row] != 1 or captured < 54):
            break
        details = 0
        if unlikely(little16(at) == 0x0081):
            if captured < 58:
                break
            details = vlan_bits(big16(at + 2))
            at, captured, on_wire = at + 4, captured - 4, on_wire - 4

        # The EtherType and the first byte of IP, read together
        if likely(little32(at) & 0xFFFFFF == 0x450008 and little16(at + 8) & 0xFF3F == 0):
            payload, protocol = <int64_t>big16(at + 4) - 20, at[11]
            details |= write_ipv4(key, at + 2)
            at, on_wire = at + 22, on_wire - 34
        elif little32(at) & 0xF0FFFF == 0x60DD86 and captured >= 74:
            payload, protocol = big16(at + 6), at[8]
            details |= write_ipv6(key, at + 2)
            at, on_wire = at + 42, on_wire - 54
        else:
            break

        # TCP and UDP come mixed, so masks and sign bits stand in for branches that would be mispredicted.
        tcp_mask = -<uint64_t>(protocol == TCP)
        claimed = (at[12] >> 2 & 0x3C) & tcp_mask | big16(at + 4) & ~tcp_mask
        if unlikely((protocol ^ other_protocol) & ~tcp_mask != 0):
            break
        if unlikely((claimed - 8 - <int64_t>(12 & tcp_mask)) | (payload - claimed) | (on_wire - payload) < 0):
            break
        key[PORTS] = 1ULL << HAS_PORTS_BIT | little32(at) | protocol << PROTOCOL_BIT
        key[DETAILS] = details | (at[13] & tcp_mask) << TCP_FLAGS_BIT
        key += KEY_WORDS
        row += 1
    return row
