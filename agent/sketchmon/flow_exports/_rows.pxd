"""Turns a record of any protocol into a row: chooses it, scales it, and says where it was seen."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.capture._bytes cimport little32, swap16
from sketchmon.decode._packet cimport (
    DESTINATION,
    DETAILS,
    HAS_PORTS_BIT,
    ICMP,
    ICMP_BIT,
    ICMPV6,
    KEY_WORDS,
    PORTS,
    PROTOCOL_BIT,
    SCTP,
    SOURCE,
    TCP,
    TCP_FLAGS_BIT,
    UDP,
    write_ipv6_address,
)
from sketchmon.flow_exports._allowance cimport is_plausible
from sketchmon.flow_exports._interfaces cimport point_of
from sketchmon.flow_exports._state cimport (
    MAX_DATAGRAM_BYTES,
    MAX_DATAGRAM_ROWS,
    MAX_LOSSES,
    MILLISECOND_NS,
    Direction,
    Exporter,
    Parser,
    Record,
    Rows,
    Rule,
    Tally,
)
from sketchmon.flow_exports._tables cimport count, count_loss, give_notice


cdef enum:
    ONE_PACKET = 0  # flows.records.RecordKind
    WHOLE_FLOW = 1
    FLOW_WITHOUT_FLAGS = 2

    MAX_FRAME_BYTES = 512  # of a sampled frame; the decoder needs no more


cdef struct Flow:  # one direction of a record, as the exporter states it
    uint64_t packets, octets
    uint32_t stated_rate  # 0 if none
    uint32_t interface  # 0 if unknown
    Direction direction
    uint32_t kind
    int64_t duration_ns, age_ns


cdef inline bint has_room(const Parser* parser) noexcept nogil:
    """Whether the batch can take whatever one more datagram may hold.

    Places need a test of their own: a malformed datagram's rows are taken back, but the places that they added stay.
    """
    cdef const Rows* rows = &parser.rows
    return (
        rows.count + MAX_DATAGRAM_ROWS <= rows.capacity
        and rows.frame_bytes + MAX_DATAGRAM_BYTES <= rows.frame_capacity
        and parser.place_count + MAX_DATAGRAM_ROWS <= parser.place_capacity
        and parser.loss_count < MAX_LOSSES // 2
    )


cdef inline bint is_chosen(const Parser* parser, const Flow* flow) noexcept nogil:
    cdef const Rule* rule = parser.message.exporter.rule
    if not rule.directions & flow.direction:
        return False
    if rule.interface_count == 0:
        return True
    cdef const uint32_t* chosen = parser.chosen_interfaces + rule.first_interface
    cdef uint32_t low = 0, high = rule.interface_count, middle
    while high - low > 1:
        middle = (low + high) // 2
        if chosen[middle] <= flow.interface:
            low = middle
        else:
            high = middle
    return chosen[low] == flow.interface


cdef inline uint64_t* add_row(Parser* parser, const Flow* flow) noexcept nogil:
    """Returns the row's key, which is all zeros, for the caller to fill in. NULL if the flow is not to be counted."""
    cdef Rows* rows = &parser.rows
    cdef Exporter* exporter = parser.message.exporter
    cdef Py_ssize_t row = rows.count
    cdef uint32_t rate = exporter.rule.sampling_rate or flow.stated_rate or exporter.rule.default_sampling_rate or 1
    if not (flow.packets | flow.octets):
        return NULL
    if not is_chosen(parser, flow):
        count(parser, Tally.NOT_CHOSEN, 1)
        return NULL
    # A row adds at most one place. Only a datagram with more than MAX_DATAGRAM_ROWS records can find either full.
    cdef bint is_full = row == rows.capacity or parser.place_count == parser.place_capacity
    if is_full or not is_plausible(parser, max(flow.packets, flow.octets), rate):
        count_loss(parser, Tally.IMPLAUSIBLE, 1, parser.now_ns)
        give_notice(parser, Tally.IMPLAUSIBLE, exporter.address)
        return NULL
    rows.count += 1
    exporter.tallies[<int>Tally.SAMPLING_RATE] = rate
    rows.packets[row] = flow.packets * rate
    rows.octets[row] = flow.octets * rate
    rows.times_ns[row] = parser.now_ns
    rows.points[row] = point_of(parser, flow.interface)
    rows.records[row] = Record(
        max(flow.duration_ns, parser.message.spread_ns), flow.age_ns + parser.message.waited_ns, rate, flow.kind
    )
    memset(rows.keys + row * KEY_WORDS, 0, KEY_WORDS * sizeof(uint64_t))
    return rows.keys + row * KEY_WORDS


cdef inline void add_frame(
    Parser* parser, const uint8_t* frame, Py_ssize_t captured, uint64_t length, uint16_t link_type
) noexcept nogil:
    """Keeps the start of a sampled frame, from which the decoder will take the key of the latest row."""
    cdef Rows* rows = &parser.rows
    cdef Py_ssize_t index = rows.frame_count
    captured = min(captured, <Py_ssize_t>MAX_FRAME_BYTES)
    memcpy(rows.frame_data + rows.frame_bytes, frame, captured)
    rows.frame_rows[index], rows.frame_offsets[index] = rows.count - 1, rows.frame_bytes
    rows.frame_captured[index], rows.frame_links[index] = captured, link_type
    rows.frame_lengths[index] = <uint32_t>min(length, 0xFFFFFFFFULL)
    rows.frame_count += 1
    rows.frame_bytes += captured


cdef inline void write_address(uint64_t* words, const uint8_t* address, Py_ssize_t size) noexcept nogil:
    if size == 4:
        words[0], words[1] = 0, <uint64_t>little32(address) << 32 | 0xFFFF0000U
    else:
        write_ipv6_address(words, address)


cdef inline void write_addresses(
    uint64_t* key, const uint8_t* source, const uint8_t* destination, Py_ssize_t size
) noexcept nogil:
    write_address(key + SOURCE, source, size)
    write_address(key + DESTINATION, destination, size)
    key[DETAILS] |= 4 if size == 4 else 6


cdef inline void write_transport(
    uint64_t* key, uint8_t protocol, uint16_t source_port, uint16_t destination_port, uint8_t tcp_flags
) noexcept nogil:
    """For ICMP, exporters put type * 256 + code in the place of the destination port."""
    key[PORTS] = <uint64_t>protocol << PROTOCOL_BIT
    if protocol in (TCP, UDP, SCTP):
        key[PORTS] |= swap16(source_port) | <uint64_t>swap16(destination_port) << 16 | 1ULL << HAS_PORTS_BIT
    if protocol == TCP:
        key[DETAILS] |= <uint64_t>tcp_flags << TCP_FLAGS_BIT
    elif protocol in (ICMP, ICMPV6):
        key[DETAILS] |= <uint64_t>swap16(destination_port) << ICMP_BIT


cdef inline int64_t uptime_span_ns(uint32_t from_ms, uint32_t until_ms) noexcept nogil:
    """Uptimes wrap after 49.7 days, and some routers put a flow's start just after its end."""
    return <int64_t>max(<int32_t>(until_ms - from_ms), 0) * MILLISECOND_NS
