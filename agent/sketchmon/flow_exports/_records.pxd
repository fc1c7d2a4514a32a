"""The data records of NetFlow 9 and IPFIX: flows, and options that state sampling rates."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from sketchmon.capture._bytes cimport big16, little32, little64
from sketchmon.decode._packet cimport DETAILS, DSCP_BIT, HAS_PORTS_BIT, ICMP, ICMPV6, PORTS, TTL_BIT, vlan_bits
from sketchmon.flow_exports._domains cimport Domain
from sketchmon.flow_exports._rows cimport (
    FLOW_WITHOUT_FLAGS,
    ONE_PACKET,
    WHOLE_FLOW,
    Flow,
    add_frame,
    add_row,
    uptime_span_ns,
    write_addresses,
    write_transport,
)
from sketchmon.flow_exports._state cimport MILLISECOND_NS, Direction, Message, Parser, Protocol, Tally
from sketchmon.flow_exports._tables cimport Kind, Number, add_entry, discard, find_entry, follow_drop_counter
from sketchmon.flow_exports._templates cimport (
    ADDRESS_PAIRS,
    VARIABLE_LENGTH,
    Column,
    Field,
    Slot,
    Template,
    columns_of,
)
from sketchmon.flows._layout cimport swap64


cdef enum:
    ETHERNET_LINK = 1
    FLOW_DELETED = 2  # firewall events
    FLOW_UPDATED = 5


cdef struct Values:  # one record
    const uint8_t* start
    const Field* fields


cdef struct DataSet:
    const Template* template
    Domain* domain
    uint32_t rate  # of its template or its domain; 0 if none
    bint has_sampler  # the latest record's, so that a run of records with the same one needs one look-up
    uint64_t sampler
    uint32_t sampler_rate


cdef inline uint64_t big64(const uint8_t* at) noexcept nogil:
    return swap64(little64(at))


cdef inline bint has(Values values, Slot slot) noexcept nogil:
    return values.fields[<int>slot].length != 0


cdef inline uint64_t number(Values values, Slot slot) noexcept nogil:
    """Of any width up to eight bytes. 0 if the record has no such field.

    It loads the eight bytes that end with the field. A record always has that many before it: the headers of its
    message, or a WaitingSet.
    """
    cdef Field field = values.fields[<int>slot]
    if field.length == 0:
        return 0
    return big64(values.start + field.offset + field.length - 8) & 0xFFFFFFFFFFFFFFFFULL >> (64 - 8 * field.length)


cdef inline Py_ssize_t locate_fields(
    const Template* template, const uint8_t* record, Py_ssize_t room, Field* fields
) noexcept nogil:
    """For a template with fields of variable length. Returns the record's length, or -1 if it overruns its set."""
    cdef const Column* columns = columns_of(template)
    cdef Py_ssize_t offset = 0, length, index
    for index in range(template.column_count):
        length = columns[index].length
        if length == VARIABLE_LENGTH:
            if offset >= room:
                return -1
            length = record[offset]
            offset += 1
            if length == 255:
                if room - offset < 2:
                    return -1
                length = big16(record + offset)
                offset += 2
        if length > room - offset:
            return -1
        fields[columns[index].slot] = Field(offset, length)
        offset += length
    return offset


cdef inline uint32_t stated_rate(Values values) noexcept nogil:
    """0 if the record states none."""
    cdef uint64_t size = number(values, Slot.SAMPLE_SIZE), population = number(values, Slot.POPULATION)
    cdef uint64_t interval = number(values, Slot.PACKET_INTERVAL), rate
    if size and population:
        rate = population // size
    elif interval and has(values, Slot.PACKET_SPACE):
        rate = 1 + number(values, Slot.PACKET_SPACE) // interval
    else:
        rate = number(values, Slot.RANDOM_INTERVAL) or number(values, Slot.SAMPLING_INTERVAL) or interval
    return <uint32_t>min(rate, 0xFFFFFFFFULL)


cdef inline uint32_t announced_rate(Parser* parser, Kind kind, uint64_t scope) noexcept nogil:
    cdef Number* rate = <Number*>find_entry(parser, kind, scope)
    return 0 if rate == NULL else rate.value


cdef inline void announce_rate(
    Parser* parser, Domain* domain, Kind kind, uint64_t scope, uint32_t value
) noexcept nogil:
    cdef Number* rate = <Number*>find_entry(parser, kind, scope)
    if rate == NULL:
        rate = <Number*>add_entry(parser, kind, scope, sizeof(Number))
    if rate == NULL:
        discard(parser, Tally.TOO_MANY_TEMPLATES)
        return
    parser.changes += rate.value != value
    rate.value, domain.has_rate = value, True


cdef inline void read_options(Parser* parser, DataSet* data, Values values) noexcept nogil:
    cdef uint32_t rate = stated_rate(values) if data.template.states_rate else 0
    if rate and has(values, Slot.SAMPLER):
        announce_rate(parser, data.domain, Kind.SAMPLER_RATE, number(values, Slot.SAMPLER), rate)
    elif rate and has(values, Slot.TEMPLATE_ID):
        announce_rate(parser, data.domain, Kind.TEMPLATE_RATE, number(values, Slot.TEMPLATE_ID), rate)
    elif rate:
        announce_rate(parser, data.domain, Kind.DOMAIN_RATE, 0, rate)
    if has(values, Slot.SYSTEM_START_MS):
        data.domain.started_ms = plausible_ms(number(values, Slot.SYSTEM_START_MS))
    if has(values, Slot.NOT_SENT):
        follow_drop_counter(
            parser,
            number(values, Slot.FIRST_SCOPE) << 16 | <uint16_t>data.template.entry.number,
            number(values, Slot.NOT_SENT),
        )


cdef inline uint32_t rate_of(Parser* parser, DataSet* data, Values values) noexcept nogil:
    """The record's own rate, or that of its sampler, its template or its domain."""
    cdef uint32_t rate = stated_rate(values) if data.template.states_rate else 0
    if rate or not data.domain.has_rate:
        return rate
    if not has(values, Slot.SAMPLER):
        return data.rate
    cdef uint64_t sampler = number(values, Slot.SAMPLER)
    if not data.has_sampler or sampler != data.sampler:
        data.has_sampler, data.sampler = True, sampler
        data.sampler_rate = announced_rate(parser, Kind.SAMPLER_RATE, sampler)
    return data.sampler_rate or data.rate


cdef inline int64_t plausible_ms(uint64_t time_ms) noexcept nogil:
    """0 for a time after 2109, so that differences fit in nanoseconds."""
    return 0 if time_ms >> 42 else time_ms


cdef inline int64_t epoch_ms(const Message* message, unsigned element, uint64_t value) noexcept nogil:
    """Of a start or an end that is not an uptime. 0 if unknown."""
    if element in (152, 153):
        return plausible_ms(value)
    if element in (150, 151):
        return plausible_ms(<uint32_t>value * 1000ULL)
    if element in (158, 159):  # microseconds before the export
        return max(message.export_ms - <uint32_t>value // 1000, 0)
    if value == 0:
        return 0
    # NTP's format: seconds since 1900, which wrap in 2036, and a fraction.
    return <uint32_t>((value >> 32) - 2208988800ULL) * 1000LL + (<uint32_t>value * 1000ULL >> 32)


cdef inline void read_times(const Message* message, const DataSet* data, Values values, Flow* flow) noexcept nogil:
    cdef const Template* template = data.template
    cdef uint64_t start = number(values, Slot.START), end = number(values, Slot.END)
    cdef int64_t start_ms = 0, end_ms = 0, started_ms
    flow.duration_ns = <int64_t><uint32_t>number(values, Slot.DURATION_MS) * MILLISECOND_NS
    flow.age_ns = 0
    if template.end_element == 21:
        if template.start_element == 22:
            flow.duration_ns = uptime_span_ns(start, end)
        if message.protocol == Protocol.NETFLOW9:
            flow.age_ns = uptime_span_ns(end, message.uptime_ms)
            return
        started_ms = plausible_ms(number(values, Slot.SYSTEM_START_MS)) or data.domain.started_ms
        if started_ms:  # an IPFIX header has no uptime
            flow.age_ns = uptime_span_ns(end, message.export_ms - started_ms)
    elif template.end_element:
        end_ms = epoch_ms(message, template.end_element, end)
        if template.start_element not in (0, 22):
            start_ms = epoch_ms(message, template.start_element, start)
        if 0 < start_ms <= end_ms:
            flow.duration_ns = (end_ms - start_ms) * MILLISECOND_NS
        if 0 < end_ms <= message.export_ms:
            flow.age_ns = (message.export_ms - end_ms) * MILLISECOND_NS


cdef inline bint is_zero(const uint8_t* address, Py_ssize_t size) noexcept nogil:
    return little32(address) == 0 if size == 4 else (little64(address) | little64(address + 8)) == 0


cdef inline bint write_pair(uint64_t* key, const Template* template, Values values, bint is_reverse) noexcept nogil:
    """Writes the first pair of addresses that is not all zeros, or else the first. False if there is none."""
    cdef uint64_t zeros[2]
    cdef const uint8_t* ends[2]
    cdef Field field
    cdef int pair, end
    if template.address_sizes[0] == 0:
        return False
    zeros[0] = zeros[1] = 0
    for pair in range(ADDRESS_PAIRS):
        if template.address_sizes[pair] == 0:
            break
        for end in range(2):
            field = values.fields[<int>Slot.ADDRESSES + 2 * pair + end]
            ends[end ^ is_reverse] = values.start + field.offset if field.length else <const uint8_t*>zeros
        if not (is_zero(ends[0], template.address_sizes[pair]) and is_zero(ends[1], template.address_sizes[pair])):
            write_addresses(key, ends[0], ends[1], template.address_sizes[pair])
            return True
    write_addresses(key, <const uint8_t*>zeros, <const uint8_t*>zeros, template.address_sizes[0])
    return True


cdef inline uint16_t icmp_type_and_code(Values values, uint8_t protocol) noexcept nogil:
    """0 if no field of its own has them. Some exporters use the fields of ICMP for ICMPv6 too."""
    cdef uint16_t found = 0
    if protocol == ICMPV6:
        found = number(values, Slot.ICMPV6_TYPE_AND_CODE)
        found = found or number(values, Slot.ICMPV6_TYPE) << 8 | <uint8_t>number(values, Slot.ICMPV6_CODE)
    found = found or number(values, Slot.ICMP_TYPE_AND_CODE)
    return found or number(values, Slot.ICMP_TYPE) << 8 | <uint8_t>number(values, Slot.ICMP_CODE)


cdef inline void write_key(uint64_t* key, const Template* template, Values values, bint is_reverse) noexcept nogil:
    key[DETAILS] = vlan_bits(number(values, Slot.VLAN))
    if not write_pair(key, template, values, is_reverse):
        return
    cdef uint8_t protocol = number(values, Slot.IP_PROTOCOL)
    cdef uint16_t source = number(values, Slot.SOURCE_PORT), destination = number(values, Slot.DESTINATION_PORT)
    if protocol in (ICMP, ICMPV6):
        destination = 0 if is_reverse else icmp_type_and_code(values, protocol) or destination
    elif is_reverse:
        source, destination = destination, source
    write_transport(
        key, protocol, source, destination, number(values, Slot.REVERSE_TCP_FLAGS if is_reverse else Slot.TCP_FLAGS)
    )
    if not (has(values, Slot.SOURCE_PORT) or has(values, Slot.DESTINATION_PORT)):
        key[PORTS] &= ~(1ULL << HAS_PORTS_BIT)
    if not is_reverse:
        key[DETAILS] |= ((number(values, Slot.DSCP) or number(values, Slot.TYPE_OF_SERVICE) >> 2) & 0x3F) << DSCP_BIT
        key[DETAILS] |= (number(values, Slot.TTL) & 0xFF) << TTL_BIT


cdef inline bint repeats_update(Domain* domain, Values values) noexcept nogil:
    """When a connection ends, a Cisco ASA reports its last bytes in an update, and at once again in the teardown."""
    cdef uint64_t event = number(values, Slot.FIREWALL_EVENT)
    cdef int64_t flow[3]
    flow[0], flow[1] = number(values, Slot.FLOW_ID), number(values, Slot.OCTETS)
    flow[2] = number(values, Slot.REVERSE_OCTETS)
    if event == FLOW_UPDATED:
        memcpy(domain.updated_flow, flow, sizeof(flow))
    return event == FLOW_DELETED and memcmp(domain.updated_flow, flow, sizeof(flow)) == 0


cdef inline void read_counters(Values values, Flow* flow) noexcept nogil:
    """The out counters mostly repeat the in counters, so they count only in their absence."""
    flow.packets, flow.octets = number(values, Slot.PACKETS), number(values, Slot.OCTETS)
    cdef bint is_empty = not (flow.packets | flow.octets)
    if is_empty or not has(values, Slot.PACKETS):
        flow.packets = number(values, Slot.OUT_PACKETS)
    if is_empty or not has(values, Slot.OCTETS):
        flow.octets = number(values, Slot.OUT_OCTETS)


cdef inline void read_flow(Parser* parser, DataSet* data, Values values) noexcept nogil:
    cdef const Template* template = data.template
    cdef Field section = values.fields[<int>Slot.FRAME_SECTION]
    cdef uint32_t entered = number(values, Slot.INPUT), left = number(values, Slot.OUTPUT)
    cdef bint is_egress = number(values, Slot.FLOW_DIRECTION) == 1
    cdef Flow flow
    if has(values, Slot.FIREWALL_EVENT) and has(values, Slot.FLOW_ID) and repeats_update(data.domain, values):
        return
    read_counters(values, &flow)
    read_times(&parser.message, data, values, &flow)
    flow.stated_rate = rate_of(parser, data, values)
    flow.direction = Direction.EGRESS if is_egress else Direction.INGRESS
    flow.interface = left if is_egress else entered
    flow.kind = WHOLE_FLOW if has(values, Slot.TCP_FLAGS) else FLOW_WITHOUT_FLAGS
    if section.length:
        flow.packets, flow.octets = flow.packets or 1, flow.octets or number(values, Slot.FRAME_SIZE)
        flow.kind = ONE_PACKET
    cdef uint64_t* key = add_row(parser, &flow)
    if key != NULL:
        write_key(key, template, values, False)
        if section.length:
            add_frame(
                parser, values.start + section.offset, section.length, frame_length(values, &flow), ETHERNET_LINK
            )

    flow.packets, flow.octets = number(values, Slot.REVERSE_PACKETS), number(values, Slot.REVERSE_OCTETS)
    if flow.packets | flow.octets:
        flow.interface = (entered if is_egress else left) or flow.interface  # a probe has only one
        flow.kind = WHOLE_FLOW if has(values, Slot.REVERSE_TCP_FLAGS) else FLOW_WITHOUT_FLAGS
        key = add_row(parser, &flow)
        if key != NULL:
            write_key(key, template, values, True)


cdef inline uint64_t frame_length(Values values, const Flow* flow) noexcept nogil:
    """Without a stated size, one that no IP length can contradict."""
    return number(values, Slot.FRAME_SIZE) or max(flow.octets, 1ULL << 17)


cdef inline bint read_data_set(
    Parser* parser, Domain* domain, const Template* template, const uint8_t* at, Py_ssize_t size
) noexcept nogil:
    """False if a record overruns the set. What is too short for another record is padding."""
    cdef Field located[<int>Slot.SLOTS]
    cdef Values values = Values(at, &template.fields[0])
    cdef DataSet data = DataSet(template, domain, 0, False, 0, 0)
    cdef Py_ssize_t length = template.least_bytes
    if domain.has_rate and not template.is_options:
        data.rate = announced_rate(parser, Kind.TEMPLATE_RATE, <uint16_t>template.entry.number)
        data.rate = data.rate or announced_rate(parser, Kind.DOMAIN_RATE, 0)
    if template.is_variable:
        memcpy(located, template.fields, sizeof(located))
        values.fields = located
    while 0 < template.least_bytes <= size:
        if template.is_variable:
            length = locate_fields(template, values.start, size, located)
            if length < 0:
                return False
        parser.message.records += 1
        if template.is_options:
            read_options(parser, &data, values)
        else:
            parser.message.flows += 1
            read_flow(parser, &data, values)
        values.start += length
        size -= length
    return True
