"""Templates of NetFlow 9 and IPFIX, compiled to the places of the fields that we read.

The numbers are IANA's information elements.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from sketchmon.capture._bytes cimport big16, big32
from sketchmon.flow_exports._domains cimport Domain
from sketchmon.flow_exports._state cimport Entry, Parser, Protocol, Tally
from sketchmon.flow_exports._tables cimport Kind, add_entry, discard, find_entry, remove_entry


cdef enum:
    MAX_FIELDS = 512
    FIRST_DATA_SET = 256
    VARIABLE_LENGTH = 65535
    REVERSE_ENTERPRISE = 29305  # RFC 5103
    V9_TEMPLATE_SCOPE = 5
    ADDRESS_PAIRS = 3  # a dual-stack template has two, and a tunnel adds one


cdef enum Slot:  # what a field is used for
    UNUSED
    PACKETS
    OCTETS
    OUT_PACKETS
    OUT_OCTETS
    REVERSE_PACKETS
    REVERSE_OCTETS
    IP_PROTOCOL
    SOURCE_PORT
    DESTINATION_PORT
    TCP_FLAGS
    REVERSE_TCP_FLAGS
    ICMP_TYPE_AND_CODE
    ICMP_TYPE
    ICMP_CODE
    ICMPV6_TYPE_AND_CODE
    ICMPV6_TYPE
    ICMPV6_CODE
    TYPE_OF_SERVICE
    DSCP
    TTL
    VLAN
    INPUT
    OUTPUT
    FLOW_DIRECTION
    START
    END
    DURATION_MS
    SYSTEM_START_MS
    SAMPLER
    SAMPLING_INTERVAL
    RANDOM_INTERVAL
    PACKET_INTERVAL
    PACKET_SPACE
    SAMPLE_SIZE
    POPULATION
    TEMPLATE_ID
    FIRST_SCOPE
    NOT_SENT
    FRAME_SIZE
    FRAME_SECTION
    FLOW_ID
    FIREWALL_EVENT
    ADDRESSES  # a source and a destination for each pair
    SLOTS = ADDRESSES + 2 * ADDRESS_PAIRS


cdef struct Field:  # where a value is in its record; a length of 0 means that there is none
    uint16_t offset, length


cdef struct Column:  # a field that is read or of variable length, or else a run of other fields
    uint16_t length
    uint8_t slot


cdef struct Template:  # followed by room for a Column for each field, and then the definition
    Entry entry
    uint16_t port, field_count, definition_bytes
    uint16_t column_count  # at most `field_count`
    uint16_t start_element, end_element  # which say how the times are written
    bint is_options, is_variable, states_rate
    uint32_t least_bytes  # of a record
    uint8_t address_sizes[ADDRESS_PAIRS]
    Field fields[<int>Slot.SLOTS]  # unless it is variable


cdef struct Definition:  # a template record in a datagram
    const uint8_t* start
    Py_ssize_t size, header_bytes
    uint16_t template_id
    uint32_t field_count, scope_count
    bint is_options


cdef struct Use:
    Slot slot
    int rank  # of several fields for one slot, the first of the lowest rank counts


cdef inline Column* columns_of(const Template* template) noexcept nogil:
    return <Column*>(template + 1)


cdef inline uint8_t* definition_of(const Template* template) noexcept nogil:
    return <uint8_t*>(columns_of(template) + template.field_count)


cdef inline Use counter_use(unsigned element) noexcept nogil:
    """Deltas go before totals, and totals before a firewall's counts for the initiator and the responder."""
    if element in (2, 86, 298):
        return Use(Slot.PACKETS, element)
    if element in (1, 85, 231):
        return Use(Slot.OCTETS, element)
    if element in (24, 23):
        return Use(Slot.OUT_PACKETS if element == 24 else Slot.OUT_OCTETS, 0)
    if element in (299, 232):
        return Use(Slot.REVERSE_PACKETS if element == 299 else Slot.REVERSE_OCTETS, element)
    if element in (166, 167):
        return Use(Slot.NOT_SENT, element)
    return Use(Slot.UNUSED, 0)


cdef inline Use reverse_use(unsigned element) noexcept nogil:
    if element in (2, 86):
        return Use(Slot.REVERSE_PACKETS, element)
    if element in (1, 85):
        return Use(Slot.REVERSE_OCTETS, element)
    return Use(Slot.REVERSE_TCP_FLAGS if element == 6 else Slot.UNUSED, 0)


cdef inline Use ranked_use(unsigned element) noexcept nogil:
    if element in (7, 180, 182):
        return Use(Slot.SOURCE_PORT, element)
    if element in (11, 181, 183):
        return Use(Slot.DESTINATION_PORT, element)
    if element in (10, 252):
        return Use(Slot.INPUT, element)
    if element in (14, 253):
        return Use(Slot.OUTPUT, element)
    if element in (243, 58):
        return Use(Slot.VLAN, element == 58)
    if element in (192, 52):
        return Use(Slot.TTL, element == 52)
    if element in (302, 48):
        return Use(Slot.SAMPLER, element == 48)
    if element in (233, 40005):  # the second is what older Cisco ASAs send
        return Use(Slot.FIREWALL_EVENT, element)
    if element in (152, 154, 156, 158, 22, 150):  # whole seconds are the last resort
        return Use(Slot.START, 2 if element == 150 else element == 22)
    if element in (153, 155, 157, 159, 21, 151):
        return Use(Slot.END, 2 if element == 151 else element == 21)
    return counter_use(element)


cdef inline Slot plain_slot(unsigned element) noexcept nogil:
    if element == 4:
        return Slot.IP_PROTOCOL
    elif element == 5:
        return Slot.TYPE_OF_SERVICE
    elif element == 6:
        return Slot.TCP_FLAGS
    elif element == 32:
        return Slot.ICMP_TYPE_AND_CODE
    elif element == 34:
        return Slot.SAMPLING_INTERVAL
    elif element == 50:
        return Slot.RANDOM_INTERVAL
    elif element == 61:
        return Slot.FLOW_DIRECTION
    elif element == 139:
        return Slot.ICMPV6_TYPE_AND_CODE
    elif element == 145:
        return Slot.TEMPLATE_ID
    elif element == 148:
        return Slot.FLOW_ID
    elif element == 160:
        return Slot.SYSTEM_START_MS
    elif element == 161:
        return Slot.DURATION_MS
    elif element == 176:
        return Slot.ICMP_TYPE
    elif element == 177:
        return Slot.ICMP_CODE
    elif element == 178:
        return Slot.ICMPV6_TYPE
    elif element == 179:
        return Slot.ICMPV6_CODE
    elif element == 195:
        return Slot.DSCP
    elif element == 305:
        return Slot.PACKET_INTERVAL
    elif element == 306:
        return Slot.PACKET_SPACE
    elif element == 309:
        return Slot.SAMPLE_SIZE
    elif element == 310:
        return Slot.POPULATION
    elif element == 312:
        return Slot.FRAME_SIZE
    return Slot.UNUSED


cdef inline Use address_use(Template* template, const int* holders, unsigned element, unsigned length) noexcept nogil:
    """The first pair of this family that still lacks this end."""
    cdef unsigned size = 4 if element in (8, 12) else 16
    cdef int pair, slot
    for pair in range(ADDRESS_PAIRS if length == size else 0):
        slot = <int>Slot.ADDRESSES + 2 * pair + (element in (12, 28))
        if template.address_sizes[pair] in (0, size) and holders[slot] < 0:
            template.address_sizes[pair] = size
            return Use(<Slot>slot, 0)
    return Use(Slot.UNUSED, 0)


cdef inline Use use_of(
    Template* template, const int* holders, uint32_t enterprise, unsigned element, unsigned length
) noexcept nogil:
    if enterprise == 0 and element == 315 and length:
        return Use(Slot.FRAME_SECTION, 0)
    if enterprise == 0 and element in (8, 12, 27, 28):
        return address_use(template, holders, element, length)
    if not 1 <= length <= 8:  # all else that we read is a number
        return Use(Slot.UNUSED, 0)
    if enterprise:
        return reverse_use(element) if enterprise == REVERSE_ENTERPRISE else Use(Slot.UNUSED, 0)
    if plain_slot(element) != Slot.UNUSED:
        return Use(plain_slot(element), 0)
    return ranked_use(element)


cdef inline bint parse_definition(
    const uint8_t* at, Py_ssize_t size, Protocol protocol, bint is_options, Definition* definition
) noexcept nogil:
    """Finds the end of the template record at `at`, where at least four bytes are. False if it is malformed."""
    cdef Py_ssize_t end = 4
    cdef uint32_t _field
    definition[0] = Definition(at, 4, 4, big16(at), big16(at + 2), 0, is_options)
    if protocol == Protocol.IPFIX and definition.field_count == 0:
        return True  # a withdrawal
    if is_options:
        if size < 6:
            return False
        definition.header_bytes = end = 6
        if protocol == Protocol.IPFIX:
            definition.scope_count = big16(at + 4)
        else:  # which gives the bytes of the scopes, and of the other fields
            definition.scope_count = big16(at + 2) // 4
            definition.field_count = definition.scope_count + big16(at + 4) // 4
    for _field in range(definition.field_count):
        if size - end < 4:
            return False
        end += 8 if protocol == Protocol.IPFIX and at[end] & 0x80 else 4
    definition.size = end
    return end <= size and definition.template_id >= FIRST_DATA_SET


cdef inline void join_unused_columns(Template* template) noexcept nogil:
    """Leaves only columns that take at least a byte, so that a record costs no more steps than it has bytes."""
    cdef Column* columns = columns_of(template)
    cdef Column column
    cdef int index, count = 0
    for index in range(template.field_count):
        column = columns[index]
        if column.length == 0:
            continue
        if (
            count and column.slot == columns[count - 1].slot == Slot.UNUSED
            and column.length + columns[count - 1].length < VARIABLE_LENGTH
        ):
            columns[count - 1].length += column.length
        else:
            columns[count] = column
            count += 1
    template.column_count = count


cdef inline void compile_template(Template* template, const Definition* definition, Protocol protocol) noexcept nogil:
    cdef int holders[<int>Slot.SLOTS]  # the field that each slot is read from
    cdef int ranks[<int>Slot.SLOTS]
    cdef Column* columns = columns_of(template)
    cdef const uint8_t* at = definition.start + definition.header_bytes
    cdef uint32_t index, enterprise, element, length
    cdef Use use
    memset(holders, 0xFF, sizeof(holders))
    for index in range(definition.field_count):
        element, length, enterprise = big16(at), big16(at + 2), 0
        at += 4
        if protocol == Protocol.IPFIX and element & 0x8000:
            element, enterprise = element & 0x7FFF, big32(at)
            at += 4
        if protocol == Protocol.NETFLOW9 and index < definition.scope_count:  # scopes have numbers of their own
            use = Use(Slot.TEMPLATE_ID if element == V9_TEMPLATE_SCOPE and length <= 8 else Slot.UNUSED, 0)
        else:
            use = use_of(template, holders, enterprise, element, length)
        if use.slot == Slot.UNUSED and index == 0 and definition.scope_count and length <= 8:
            use.slot = Slot.FIRST_SCOPE
        columns[index] = Column(length, Slot.UNUSED)
        if use.slot != Slot.UNUSED and (holders[<int>use.slot] < 0 or use.rank < ranks[<int>use.slot]):
            if holders[<int>use.slot] >= 0:
                columns[holders[<int>use.slot]].slot = Slot.UNUSED
            holders[<int>use.slot], ranks[<int>use.slot], columns[index].slot = index, use.rank, use.slot
            template.fields[<int>use.slot] = Field(<uint16_t>template.least_bytes, length)
            if use.slot == Slot.START:
                template.start_element = element
            elif use.slot == Slot.END:
                template.end_element = element
            template.states_rate |= Slot.SAMPLING_INTERVAL <= use.slot <= Slot.POPULATION
        template.is_variable |= length == VARIABLE_LENGTH
        template.least_bytes += 1 if length == VARIABLE_LENGTH else length
    join_unused_columns(template)


cdef inline Template* store_template(
    Parser* parser, Kind kind, uint64_t number, const Definition* definition
) noexcept nogil:
    """NULL if there is no room. A template that has been redefined is forgotten even then."""
    cdef Template* template = <Template*>find_entry(parser, kind, number)
    if template != NULL:
        if (
            template.is_options == definition.is_options
            and template.definition_bytes == definition.size
            and memcmp(definition_of(template), definition.start, definition.size) == 0
        ):
            template.port = parser.message.port
            return template
        remove_entry(parser, parser.message.exporter, &template.entry)
        parser.changes += 1
    if definition.field_count > MAX_FIELDS:
        return NULL
    cdef int64_t size = sizeof(Template) + definition.field_count * sizeof(Column) + definition.size
    template = <Template*>add_entry(parser, kind, number, size)
    if template != NULL:
        template.port, template.is_options = parser.message.port, definition.is_options
        template.field_count, template.definition_bytes = definition.field_count, definition.size
        memcpy(definition_of(template), definition.start, definition.size)
        compile_template(template, definition, parser.message.protocol)
        parser.changes += 1
    return template


cdef inline uint64_t port_number(uint16_t port, uint16_t template_id) noexcept nogil:
    return <uint64_t>port << 16 | template_id


cdef inline void define_template(Parser* parser, Domain* domain, const Definition* definition) noexcept nogil:
    """Template ids are local to a source port, but some routers send a template and its data from different ones.

    So the latest definition of an id serves all ports, and one that it displaces is kept for its own port.
    """
    cdef uint16_t template_id = definition.template_id, port = parser.message.port
    cdef Template* latest = <Template*>find_entry(parser, Kind.TEMPLATE, template_id)
    cdef Definition displaced
    if definition.field_count == 0:
        return  # over UDP a withdrawal is ignored (RFC 7011, 8.4)
    if latest != NULL and latest.port != port:
        parse_definition(
            definition_of(latest), latest.definition_bytes, parser.message.protocol, latest.is_options, &displaced
        )
        store_template(parser, Kind.PORT_TEMPLATE, port_number(latest.port, template_id), &displaced)
    latest = store_template(parser, Kind.TEMPLATE, template_id, definition)
    if latest == NULL:
        discard(parser, Tally.TOO_MANY_FIELDS if definition.field_count > MAX_FIELDS else Tally.TOO_MANY_TEMPLATES)
        return
    if not domain.has_templates:
        domain.has_templates, domain.first_template_ns = True, parser.now_ns
    domain.promises_rate |= latest.is_options and latest.states_rate


cdef inline Template* find_template(Parser* parser, uint16_t template_id) noexcept nogil:
    cdef Template* latest = <Template*>find_entry(parser, Kind.TEMPLATE, template_id)
    if latest == NULL or latest.port == parser.message.port:
        return latest
    cdef Entry* own = find_entry(parser, Kind.PORT_TEMPLATE, port_number(parser.message.port, template_id))
    return latest if own == NULL else <Template*>own
