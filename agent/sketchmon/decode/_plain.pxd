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


cdef struct Transport:  # how to read a protocol's header without a branch, since TCP and UDP come mixed
    uint64_t ports  # the rest of the word that holds them
    uint8_t length_at
    uint8_t length_shift
    uint16_t length_mask
    uint16_t flags_mask
    uint16_t too_short


cdef inline void list_transports(Transport* transports, bint udp_is_plain) noexcept nogil:
    """One for each protocol number. No length is enough for those that need the walk by layers."""
    cdef uint64_t protocol
    for protocol in range(256):
        transports[protocol] = Transport(1ULL << HAS_PORTS_BIT | protocol << PROTOCOL_BIT, 0, 0, 0, 0, 0)
    transports[TCP] = Transport(transports[TCP].ports, 12, 10, 0xF000, 0xFF << TCP_FLAGS_BIT, 19)
    if udp_is_plain:
        transports[UDP] = Transport(transports[UDP].ports, 4, 0, 0xFFFF, 0, 7)


cdef inline Py_ssize_t decode_plain_run(
    const Frames* frames, Py_ssize_t row, const Transport* transports, uint64_t* keys
) noexcept nogil:
    """Decode from `row` on, and return the first row that needs the walk by layers."""
    cdef Frames local = frames[0]  # which the stores to keys cannot alias
    cdef uint64_t* key = keys + row * KEY_WORDS
    cdef uint64_t details
    cdef const Transport* transport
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
            payload, transport = <int64_t>big16(at + 4) - 20, transports + at[11]
            details |= write_ipv4(key, at + 2)
            at, on_wire = at + 22, on_wire - 34
        elif little32(at) & 0xF0FFFF == 0x60DD86 and captured >= 74:
            payload, transport = big16(at + 6), transports + at[8]
            details |= write_ipv6(key, at + 2)
            at, on_wire = at + 42, on_wire - 54
        else:
            break

        claimed = (big16(at + transport.length_at) & transport.length_mask) >> transport.length_shift
        if unlikely(claimed <= transport.too_short or claimed > payload or payload > on_wire):
            break
        key[PORTS] = transport.ports | little32(at)
        key[DETAILS] = details | little16(at + 12) & transport.flags_mask
        key += KEY_WORDS
        row += 1
    return row
