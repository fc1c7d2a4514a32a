"""Counts packets in the rows of their conversations. It is the inner loop of a ConversationTable.

A chunk of packets is hashed first, so that each slot and row can be fetched from memory well before its turn.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, FRAGMENTED, KIND_ACK, KIND_ICMP, KIND_OTHER, KIND_PING, KIND_RST, KIND_SYN, KIND_SYN_ACK, KIND_UDP, LATER,
    ORPHAN, PACKET, REFUSED, REPLIED, ROW_MASK, SCTP, WENT_ON, WHOLE, is_icmp_error, kind_of
)
from sketchmon.flows._conversation_rows cimport SECOND_NS, Conversation, weight_of
from sketchmon.flows._conversation_table cimport (
    CELLS, CLUE_CELLS, KINDS, Index, Packets, Table, find, home_of, is_in_sample, sign_of
)
from sketchmon.flows._layout cimport FIN, ICMP, ICMPV6, PSH, TCP, UDP, FlowKey, endpoint_hash, is_ipv4
from streamsketch.core._cache cimport has_bit, set_bit
from streamsketch.core._hashing cimport prefetch

cdef enum:
    CHUNK = 1024
    FLOWS_AHEAD = 32  # packets, by which each of these is fetched ahead
    SLOTS_AHEAD = 24
    ROWS_AHEAD = 12
    SYN_PRESSURE = 5  # a SYN weighs more, since a flood of them has a lower threshold


ctypedef fused Variant:  # of a loop: uint8_t for a batch with fragments or records, and uint16_t for one without
    uint8_t
    uint16_t


cdef struct Chosen:  # a packet that may belong to a conversation in the sample
    uint64_t hash
    uint16_t number  # within its chunk
    uint8_t side  # whether its source has the larger hash
    uint8_t kind


cdef struct Moment:  # what is the same for all packets of a second
    int64_t last_ns
    int64_t clock_second
    int64_t clock_second_end_ns
    float* clues
    uint64_t unexpired[5][2]  # masks for a row's `by_second`, by the seconds since its last packet


cdef uint8_t after_packet(uint8_t first, uint8_t kind, bint is_reply) noexcept:
    """What a packet of this kind adds to the state of a conversation that began with one of the kind `first`."""
    if is_reply:
        if kind == KIND_RST:
            return REFUSED
        # Any host answers a forged SYN. Only what follows shows that the client is real.
        return REPLIED if first == KIND_SYN and kind == KIND_SYN_ACK else REPLIED | ANSWERED
    if first <= KIND_SYN_ACK and kind == KIND_ACK:
        return WENT_ON | ANSWERED
    return ANSWERED if first == KIND_SYN and kind == KIND_RST else 0  # as a health check ends


# Looking these up spares branches, which a mix of traffic would often mispredict.
cdef uint8_t AFTER_PACKET[KINDS][16][2]
cdef uint8_t KIND_BY_FLAGS[3 * 32]  # the lowest five flags, of another protocol, of TCP, and of UDP
cdef uint8_t FLAGS_AT[256]  # where each protocol begins there


cdef void fill_tables() noexcept:
    cdef FlowKey flow
    cdef int first, kind, protocol, flags
    for first in range(KINDS):
        for kind in range(KINDS):
            AFTER_PACKET[first][kind][0] = after_packet(first, kind, False)
            AFTER_PACKET[first][kind][1] = after_packet(first, kind, True)
    memset(&flow, 0, sizeof(FlowKey))
    FLAGS_AT[TCP], FLAGS_AT[UDP] = 32, 64
    for protocol in (0, TCP, UDP):
        for flags in range(32):
            flow.has_ports, flow.protocol, flow.tcp_flags = True, protocol, flags
            KIND_BY_FLAGS[FLAGS_AT[protocol] + flags] = kind_of(&flow, WHOLE)


fill_tables()


cdef Py_ssize_t follow_packets(Table* table, const Packets* batch, Py_ssize_t start, Py_ssize_t end,
                               int64_t last_ns) noexcept nogil:
    """Takes in some rows, as none later than `last_ns`. Returns `end`, or else the row that found the table full."""
    cdef Chosen chosen[CHUNK + SLOTS_AHEAD]
    cdef Py_ssize_t count, found, taken
    cdef Moment moment
    cdef Packets chunk
    describe_moment(table, last_ns, &moment)
    while start < end:
        chunk = from_row(batch, start)
        count = min(<Py_ssize_t>CHUNK, end - start)
        if chunk.fragments or chunk.records:
            found = choose(table, &chunk, count, chosen, <uint8_t>0)
            taken = take_all(table, &chunk, chosen, found, &moment, <uint8_t>0)
        else:
            found = choose(table, &chunk, count, chosen, <uint16_t>0)
            taken = take_all(table, &chunk, chosen, found, &moment, <uint16_t>0)
        if taken < found:
            return start + chosen[taken].number
        start += CHUNK
    return end


cdef inline Packets from_row(const Packets* batch, Py_ssize_t start) noexcept nogil:
    cdef Packets rest = batch[0]
    rest.flows += start
    rest.packets += start
    rest.octets += start
    rest.times_ns += start
    rest.fragments = batch.fragments + start if batch.fragments else NULL
    rest.records = batch.records + start if batch.records else NULL
    return rest


cdef inline void describe_moment(Table* table, int64_t last_ns, Moment* moment) noexcept nogil:
    cdef uint32_t masks[4]
    cdef int silence
    moment.last_ns, moment.clock_second = last_ns, table.clock_ns // SECOND_NS
    moment.clock_second_end_ns = (moment.clock_second + 1) * SECOND_NS - 1
    moment.clues = table.clues[table.clue_second & 3]
    memset(masks, 0xFF, sizeof(masks))
    for silence in range(5):
        memcpy(moment.unexpired[silence], masks, sizeof(masks))
        masks[(moment.clock_second - silence) & 3] = 0


cdef Py_ssize_t choose(Table* table, const Packets* chunk, Py_ssize_t count, Chosen* chosen,
                       Variant variant) noexcept nogil:
    """Lists the packets that may begin a conversation in the sample, or belong to one. Returns how many."""
    cdef uint64_t salts[3]
    cdef uint64_t limits[KINDS]
    cdef uint64_t key_hash, sign, piece = 0
    cdef uint64_t* signs = table.signs if table.is_sampling else NULL
    cdef Index index = table.index
    cdef const FlowKey* flows = chunk.flows
    cdef const FlowKey* flow
    cdef Chosen* last = chosen
    cdef Py_ssize_t i
    cdef uint8_t kind
    salts[0], salts[1], salts[2] = table.salts[0], table.salts[1], table.salts[2]
    for i in range(KINDS):
        limits[i] = 0xFFFFFFFFFFFFFFFFULL >> table.levels[i]
    for i in range(count):
        flow, last.number = flows + i, <uint16_t>i
        prefetch(flow + FLOWS_AHEAD)
        if Variant is uint8_t:
            piece = chunk.fragments[i] if chunk.fragments else 0
        kind = KIND_BY_FLAGS[FLAGS_AT[flow.protocol] + flow.tcp_flags % 32]
        if piece or not flow.has_ports or kind == KIND_OTHER:
            key_hash = describe_unusual(flow, piece, table.salts, last)
            kind = last.kind
        else:
            key_hash = hash_with_side(flow, salts, last)
            last.kind = kind
        if signs:
            sign = sign_of(&index, key_hash)
            if key_hash <= limits[kind]:  # the sign is set at once, for the conversation's next packets in this chunk
                set_bit(signs, sign)
            last += has_bit(signs, sign)
        else:
            last += 1
    return last - chosen


cdef inline uint64_t hash_with_side(const FlowKey* flow, const uint64_t* salts, Chosen* out) noexcept nogil:
    """The hash is that of `hash_of`."""
    cdef uint64_t source = endpoint_hash(flow.src_ip, flow.src_port, salts)
    cdef uint64_t destination = endpoint_hash(flow.dst_ip, flow.dst_port, salts)
    cdef uint64_t key_hash = source + destination + flow.protocol * salts[2]
    out.hash, out.side = key_hash, source > destination
    return key_hash


cdef uint64_t describe_unusual(const FlowKey* flow, uint64_t piece, const uint64_t* salts, Chosen* out) noexcept nogil:
    """Fills in a fragment, or a packet that is not TCP or UDP. Returns its hash."""
    cdef FlowKey tied
    cdef bint has_ports = flow.has_ports
    flow = with_ports(flow, piece, &tied)
    hash_with_side(flow, salts, out)
    out.kind = kind_of(flow, fragment_of(piece))
    # An error is no answer to a ping, and a stray fragment none to anything.
    if not has_ports and fragment_of(piece) == ORPHAN:
        out.hash += salts[0]
    elif not has_ports and (flow.protocol == ICMP or flow.protocol == ICMPV6) and is_icmp_error(flow):
        out.hash += salts[1]
    return out.hash


cdef Py_ssize_t take_all(Table* table, const Packets* chunk, Chosen* chosen, Py_ssize_t count, const Moment* moment,
                         Variant variant) noexcept nogil:
    """Counts the chosen packets in their conversations. Returns how many it took before the table was full."""
    cdef Index index = table.index
    cdef Packets batch = chunk[0]
    cdef Py_ssize_t i, j
    cdef int64_t clock_ns = table.clock_ns, last_ns = moment.last_ns
    cdef uint64_t key_hash, piece = 0
    cdef uint32_t* slot
    cdef uint32_t number
    cdef FlowKey tied
    cdef Conversation* row
    cdef uint8_t kind, fragmented = 0
    memset(chosen + count, 0, SLOTS_AHEAD * sizeof(Chosen))
    for j in range(SLOTS_AHEAD):
        prefetch(index.slots + home_of(&index, chosen[j].hash))
    for j in range(ROWS_AHEAD):
        prefetch_row(&index, chosen[j].hash)
    for j in range(count):
        prefetch(index.slots + home_of(&index, chosen[j + SLOTS_AHEAD].hash))
        prefetch_row(&index, chosen[j + ROWS_AHEAD].hash)
        i, key_hash, kind = chosen[j].number, chosen[j].hash, chosen[j].kind
        if batch.packets[i] <= 0 or not batch.flows[i].ip_version:
            continue
        if Variant is uint8_t:
            if batch.records:
                if batch.records[i].kind != PACKET:
                    continue
                batch.sampling_rate = batch.records[i].sampling_rate
            piece = batch.fragments[i] if batch.fragments else 0
            fragmented = FRAGMENTED * (fragment_of(piece) != WHOLE)
        slot = find(&index, key_hash)
        number = (slot[0] & ROW_MASK) - 1
        if slot[0] and not begins_again(index.rows + number, kind):
            row, clock_ns = index.rows + number, max(clock_ns, min(batch.times_ns[i], last_ns))
            expire_seconds(row, moment)
            go_on(table, row, &chosen[j], fragmented, batch.packets[i], batch.octets[i], moment)
        elif is_in_sample(key_hash, table.levels[kind]):
            clock_ns = max(clock_ns, min(batch.times_ns[i], last_ns))
            if table.size == table.capacity:
                table.clock_ns = clock_ns
                return j
            number, row = <uint32_t>table.size, index.rows + table.size
            prefetch(row + ROWS_AHEAD)
            prefetch(&row[ROWS_AHEAD].key)
            table.size += 1
            slot[0] = <uint32_t>(key_hash & ~ROW_MASK | (number + 1))
            row.opened_ns, row.sampling_rate = clock_ns, batch.sampling_rate
            begin(
                table, row, &chosen[j], with_ports(batch.flows + i, piece, &tied), fragmented, batch.packets[i],
                batch.octets[i], moment
            )
        else:
            continue
        row.seen_ns, table.seen[number] = clock_ns, <uint8_t>moment.clock_second
    table.clock_ns = clock_ns
    return count


cdef inline void prefetch_row(const Index* index, uint64_t key_hash) noexcept nogil:
    """The row that the hash's first slot leads to, unless the slot shows that it is another's."""
    cdef uint32_t entry = index.slots[home_of(index, key_hash)] ^ (<uint32_t>key_hash & ~ROW_MASK)
    prefetch(<const char*>index.rows + (<Py_ssize_t>(entry * (entry <= ROW_MASK)) - 1) * sizeof(Conversation))


cdef inline bint begins_again(const Conversation* row, uint8_t kind) noexcept nogil:
    """The same ports may be used again, and the reply to a ping may have been seen before any request."""
    return (kind == KIND_SYN and row.state & ANSWERED) or (kind == KIND_PING and row.kind == KIND_ICMP)


cdef inline void begin(Table* table, Conversation* row, const Chosen* packet, const FlowKey* flow, uint8_t fragmented,
                       float packets, float octets, const Moment* moment) noexcept nogil:
    """Fills in a new row from its first packet."""
    cdef uint8_t kind = packet.kind, level = table.levels[kind]
    cdef uint64_t network = either(is_ipv4(flow.dst_ip), flow.dst_ip[1] >> 32 & 0xFFFF, flow.dst_ip[0] << 32)
    cdef uint64_t source = either(is_ipv4(flow.src_ip), flow.src_ip[1] >> 32, flow.src_ip[0] ^ flow.src_ip[0] >> 32)
    row.key, row.hash, row.side = flow[0], packet.hash, packet.side
    row.kind, row.level, row.counted = kind, level, False
    row.network = network * 0x9E3779B97F4A7C15ULL >> 53  # by the destination's /16, or its IPv6 /32
    row.prober = source * 0x9E3779B97F4A7C15ULL >> 56  # by the source, or its IPv6 /64
    memset(row.by_second, 0, sizeof(row.by_second))
    row.by_second[moment.clock_second & 3] = row.packets = packets
    row.bytes, row.first_bytes, row.replies, row.reply_bytes = octets, octets / packets, 0, 0
    row.state = fragmented
    count_probe(table, row, 1)
    if (kind == KIND_SYN_ACK) & (flow.tcp_flags & (PSH | FIN) != 0):  # a flow record, with all its packets' flags
        row.state |= WENT_ON | ANSWERED
    else:
        count_pressure(table, row, packets, 1, moment)


cdef inline void expire_seconds(Conversation* row, const Moment* moment) noexcept nogil:
    """Clears the counts of the seconds that have begun since the row's last packet."""
    cdef uint64_t silence = <uint64_t>(moment.clock_second_end_ns - row.seen_ns) // SECOND_NS
    cdef const uint64_t* unexpired = moment.unexpired[min(silence, 4U)]
    cdef uint64_t counts[2]
    memcpy(counts, row.by_second, sizeof(counts))
    counts[0] &= unexpired[0]
    counts[1] &= unexpired[1]
    memcpy(row.by_second, counts, sizeof(counts))


cdef inline void go_on(Table* table, Conversation* row, const Chosen* packet, uint8_t fragmented, float packets,
                       float octets, const Moment* moment) noexcept nogil:
    """Counts a further packet, from either end."""
    cdef uint8_t before = row.state, first = row.kind, state
    if packet.side == row.side:
        state = before | AFTER_PACKET[first][packet.kind][False] | fragmented
        if (first == KIND_PING) | ((state & ANSWERED == 0) & ((first != KIND_ACK) | (state & REFUSED != 0))):
            count_pressure(table, row, packets, (first != KIND_UDP) & (first != KIND_OTHER), moment)
        row.by_second[moment.clock_second & 3] += packets
        row.packets += packets
        row.bytes += octets
    else:
        state = before | AFTER_PACKET[first][packet.kind][True]
        row.replies += packets
        row.reply_bytes += octets
    row.state = state
    if state & ~before & ANSWERED:
        table.late += row.counted != 0
        count_probe(table, row, -1)
        if first != KIND_PING:
            count_pressure(table, row, -packets, -1, moment)


cdef inline void count_pressure(Table* table, const Conversation* row, float packets, float clues,
                                const Moment* moment) noexcept nogil:
    cdef int64_t weight = weight_of(row) * (1 + (SYN_PRESSURE - 1) * (row.kind == KIND_SYN))
    table.victims[row.network // (CLUE_CELLS // CELLS)] += <double>packets * weight
    moment.clues[row.network] += clues


cdef inline void count_probe(Table* table, const Conversation* row, int64_t sign) noexcept nogil:
    table.probers[row.prober] += sign * weight_of(row) * (table.probe_kinds >> row.kind & 1)


cdef inline uint64_t either(uint64_t is_first, uint64_t first, uint64_t second) noexcept nogil:
    """Without a branch, which a mix of IPv4 and IPv6 would often mispredict."""
    return second ^ (first ^ second) & -is_first


cdef inline uint64_t fragment_of(uint64_t piece) noexcept nogil:
    return piece >> 32 & 3


cdef inline const FlowKey* with_ports(const FlowKey* flow, uint64_t piece, FlowKey* tied) noexcept nogil:
    """The packet's key; for a later fragment, a copy in `tied` with the ports of its first."""
    if fragment_of(piece) != LATER:
        return flow
    tied[0] = flow[0]
    tied.src_port, tied.dst_port = piece & 0xFFFF, piece >> 16 & 0xFFFF
    tied.has_ports = flow.protocol == TCP or flow.protocol == UDP or flow.protocol == SCTP
    return tied
