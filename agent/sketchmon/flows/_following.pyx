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
from sketchmon.flows._conversation_table cimport CELLS, CLUE_CELLS, KINDS, SIGN_BITS, Index, Packets, Table, find
from sketchmon.flows._layout cimport ACK, FIN, ICMP, ICMPV6, PSH, RST, SYN, TCP, UDP, FlowKey, endpoint_hash, is_ipv4
from streamsketch.core._cache cimport has_bit, set_bit
from streamsketch.core._hashing cimport prefetch, trailing_zeros


cdef extern from "sketchmon/flows/describing.h" nogil:
    enum:
        CHUNK "SM_CHUNK"
        SLOTS_AHEAD "SM_SPARE"  # packets, by which a slot is fetched ahead
        # The bits of a packet's traits.
        KIND "SM_KIND"
        SIDE "SM_SIDE"  # its source has the larger hash
        MAY_BEGIN "SM_MAY_BEGIN"  # it is in the sample of its own kind
        IGNORED "SM_IGNORED"

    ctypedef struct Hashing "sm_hashing":
        uint64_t salts[3]
        uint64_t secret
        uint64_t sign_shift
        uint64_t limits[16]
        uint64_t kinds[16]

    ctypedef struct Described "sm_described":
        uint64_t* hashes
        uint32_t* signs
        uint8_t* traits

    size_t describe_usual "sm_describe_usual"(const FlowKey* keys, size_t count, const Hashing* hashing, Described* out,
                                              uint32_t* others)

cdef enum:
    ROWS_AHEAD = 12
    SYN_PRESSURE = 5  # a SYN weighs more, since a flood of them has a lower threshold
    UDP_PLACE = 8  # in KIND_BY_FLAGS


ctypedef fused Variant:  # of a loop: uint8_t for a batch with fragments or records, and uint16_t for one without
    uint8_t
    uint16_t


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
cdef uint64_t KIND_BY_FLAGS[16]  # as `kinds` in describing.h
cdef uint32_t EVERY_PACKET[CHUNK]


cdef void fill_tables() noexcept:
    cdef FlowKey flow
    cdef int first, kind, i
    for first in range(KINDS):
        for kind in range(KINDS):
            AFTER_PACKET[first][kind][0] = after_packet(first, kind, False)
            AFTER_PACKET[first][kind][1] = after_packet(first, kind, True)
    memset(&flow, 0, sizeof(FlowKey))
    for i in range(16):
        flow.has_ports, flow.protocol = True, TCP if i < UDP_PLACE else UDP
        flow.tcp_flags = SYN * (i & 1) | RST * (i >> 1 & 1) | ACK * (i >> 2 & 1)
        KIND_BY_FLAGS[i] = kind_of(&flow, WHOLE)
    for i in range(CHUNK):
        EVERY_PACKET[i] = i


fill_tables()


cdef Py_ssize_t follow_packets(Table* table, const Packets* batch, Py_ssize_t start, Py_ssize_t end,
                               int64_t last_ns) noexcept nogil:
    """Takes in some rows, as none later than `last_ns`. Returns `end`, or else the row that found the table full."""
    cdef Described described
    cdef uint32_t scratch[CHUNK]
    cdef const uint32_t* numbers = &scratch[0] if table.is_sampling else &EVERY_PACKET[0]
    cdef Py_ssize_t count, taken
    cdef Hashing hashing
    cdef Moment moment
    cdef Packets chunk
    prepare_hashing(table, &hashing)
    prepare_moment(table, last_ns, &moment)
    while start < end:
        chunk, count = from_row(batch, start), min(<Py_ssize_t>CHUNK, end - start)
        describe_all(&chunk, count, &hashing, &described, scratch)
        if table.is_sampling:
            count = keep_sampled(table.signs, count, &described, scratch)
        if chunk.fragments or chunk.records:
            taken = take_all(table, &chunk, &described, numbers, count, &moment, <uint8_t>0)
        else:
            taken = take_all(table, &chunk, &described, numbers, count, &moment, <uint16_t>0)
        if taken < count:
            return start + numbers[taken]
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


cdef inline void prepare_hashing(const Table* table, Hashing* hashing) noexcept nogil:
    cdef int kind
    memcpy(hashing.salts, table.salts, sizeof(table.salts))
    memcpy(hashing.kinds, KIND_BY_FLAGS, sizeof(KIND_BY_FLAGS))
    hashing.secret, hashing.sign_shift = table.index.secret, table.index.shift - SIGN_BITS
    for kind in range(16):
        hashing.limits[kind] = 0xFFFFFFFFFFFFFFFFULL >> table.levels[kind] if kind < KINDS else 0


cdef inline void prepare_moment(Table* table, int64_t last_ns, Moment* moment) noexcept nogil:
    cdef uint32_t masks[4]
    cdef int silence
    moment.last_ns, moment.clock_second = last_ns, table.clock_ns // SECOND_NS
    moment.clock_second_end_ns = (moment.clock_second + 1) * SECOND_NS - 1
    moment.clues = table.clues[table.clue_second & 3]
    memset(masks, 0xFF, sizeof(masks))
    for silence in range(5):
        memcpy(moment.unexpired[silence], masks, sizeof(masks))
        masks[(moment.clock_second - silence) & 3] = 0


cdef void describe_all(const Packets* chunk, Py_ssize_t count, const Hashing* hashing, Described* out,
                       uint32_t* scratch) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(<Py_ssize_t>describe_usual(chunk.flows, count, hashing, out, scratch)):
        prefetch(chunk.flows + scratch[i] + 2 * ROWS_AHEAD)
        describe(chunk.flows + scratch[i], 0, hashing, out, scratch[i])
    for i in range(count if chunk.fragments else 0):
        if chunk.fragments[i]:
            describe(chunk.flows + i, chunk.fragments[i], hashing, out, i)


cdef inline void describe(const FlowKey* flow, uint64_t piece, const Hashing* hashing, Described* out,
                          Py_ssize_t place) noexcept nogil:
    """Works out a packet's hash as `hash_of` does, the sign that it leads to, and its traits."""
    cdef FlowKey tied
    cdef bint has_ports = flow.has_ports
    flow = with_ports(flow, piece, &tied)
    cdef uint64_t source = endpoint_hash(flow.src_ip, flow.src_port, hashing.salts)
    cdef uint64_t destination = endpoint_hash(flow.dst_ip, flow.dst_port, hashing.salts)
    cdef uint64_t key_hash = source + destination + flow.protocol * hashing.salts[2]
    cdef uint8_t kind, flags = flow.tcp_flags
    if has_ports and not piece and ((flow.protocol == TCP) | (flow.protocol == UDP)):
        kind = hashing.kinds[flags >> 1 & 3 | flags >> 2 & 4 | UDP_PLACE * (flow.protocol == UDP)]
    else:
        kind = kind_of(flow, fragment_of(piece))
        # An error is no answer to a ping, and a stray fragment none to anything.
        if not has_ports and fragment_of(piece) == ORPHAN:
            key_hash += hashing.salts[0]
        elif not has_ports and (flow.protocol == ICMP or flow.protocol == ICMPV6) and is_icmp_error(flow):
            key_hash += hashing.salts[1]
    out.hashes[place], out.signs[place] = key_hash, key_hash * hashing.secret >> hashing.sign_shift
    out.traits[place] = (
        kind | SIDE * (source > destination) | MAY_BEGIN * (key_hash <= hashing.limits[kind])
        | IGNORED * (flow.ip_version == 0)
    )


cdef Py_ssize_t keep_sampled(uint64_t* signs, Py_ssize_t count, Described* described, uint32_t* numbers) noexcept nogil:
    """Keeps the packets that may begin a conversation in the sample, or belong to one, and lists their numbers."""
    cdef Py_ssize_t i, place, found = 0
    cdef uint64_t eight
    # The signs of new conversations are set first, for their further packets in this chunk.
    memset(described.traits + count, 0, -count & 7)
    for i in range(0, count, 8):
        memcpy(&eight, described.traits + i, 8)
        eight &= MAY_BEGIN * 0x0101010101010101ULL
        while eight:
            set_bit(signs, described.signs[i + trailing_zeros(eight) // 8])
            eight &= eight - 1
    for i in range(count):
        numbers[found] = <uint32_t>i
        found += has_bit(signs, described.signs[i])
    for i in range(found):
        place = numbers[i]
        described.hashes[i], described.signs[i] = described.hashes[place], described.signs[place]
        described.traits[i] = described.traits[place]
    return found


cdef Py_ssize_t take_all(Table* table, const Packets* chunk, Described* described, const uint32_t* numbers,
                         Py_ssize_t count, const Moment* moment, Variant variant) noexcept nogil:
    """Counts packets in their conversations. Returns how many it took before the table was full."""
    cdef Index index = table.index
    cdef Packets batch = chunk[0]
    cdef Py_ssize_t i, j
    cdef int64_t clock_ns = table.clock_ns, last_ns = moment.last_ns, forgotten_ns = table.forgotten_ns
    cdef uint64_t key_hash, piece = 0
    cdef uint32_t* slot
    cdef uint32_t number
    cdef FlowKey tied
    cdef Conversation* row
    cdef uint8_t traits, fragmented = 0
    memset(described.hashes + count, 0, SLOTS_AHEAD * sizeof(uint64_t))
    memset(described.signs + count, 0, SLOTS_AHEAD * sizeof(uint32_t))
    for j in range(SLOTS_AHEAD):
        prefetch(index.slots + (described.signs[j] >> SIGN_BITS))
    for j in range(count if table.is_sampling else 0):
        prefetch(batch.times_ns + numbers[j])
        prefetch(batch.octets + numbers[j])
    for j in range(ROWS_AHEAD):
        prefetch_row(&index, described, j)
    for j in range(count):
        prefetch(index.slots + (described.signs[j + SLOTS_AHEAD] >> SIGN_BITS))
        prefetch_row(&index, described, j + ROWS_AHEAD)
        i, key_hash, traits = numbers[j], described.hashes[j], described.traits[j]
        if batch.packets[i] <= 0 or traits & IGNORED:
            continue
        if Variant is uint8_t:
            if batch.records:
                if batch.records[i].kind != PACKET:
                    continue
                batch.sampling_rate = batch.records[i].sampling_rate
            piece = batch.fragments[i] if batch.fragments else 0
            fragmented = FRAGMENTED * (fragment_of(piece) != WHOLE)
        slot = find(&index, key_hash, described.signs[j] >> SIGN_BITS)
        number = (slot[0] & ROW_MASK) - 1
        if slot[0] and not begins_again(index.rows + number, traits & KIND, forgotten_ns):
            row, clock_ns = index.rows + number, max(clock_ns, min(batch.times_ns[i], last_ns))
            expire_seconds(row, moment)
            go_on(table, row, traits, fragmented, batch.packets[i], batch.octets[i], moment)
        elif traits & MAY_BEGIN:
            clock_ns = max(clock_ns, min(batch.times_ns[i], last_ns))
            if table.size == table.capacity:
                table.clock_ns = clock_ns
                return j
            number, row = <uint32_t>table.size, index.rows + table.size
            prefetch(row + ROWS_AHEAD)
            prefetch(&row[ROWS_AHEAD].key)
            table.size += 1
            slot[0] = <uint32_t>(key_hash & ~ROW_MASK | (number + 1))
            row.hash, row.opened_ns, row.sampling_rate = key_hash, clock_ns, batch.sampling_rate
            begin(
                table, row, with_ports(batch.flows + i, piece, &tied), traits, fragmented, batch.packets[i],
                batch.octets[i], moment
            )
        else:
            continue
        row.seen_ns, table.seen[number] = clock_ns, <uint8_t>moment.clock_second
    table.clock_ns = clock_ns
    return count


cdef inline void prefetch_row(const Index* index, const Described* described, Py_ssize_t place) noexcept nogil:
    """The row that a packet's first slot leads to, unless the slot shows that it is another's."""
    cdef uint32_t entry = index.slots[described.signs[place] >> SIGN_BITS] ^ described.hashes[place] & ~ROW_MASK
    prefetch(index.rows + entry * (entry <= ROW_MASK) - 1)


cdef inline bint begins_again(const Conversation* row, uint8_t kind, int64_t forgotten_ns) noexcept nogil:
    """The same ports may be used again, and the reply to a ping may have been seen before any request."""
    if row.seen_ns < forgotten_ns:
        return True
    return (kind == KIND_SYN and row.state & ANSWERED) or (kind == KIND_PING and row.kind == KIND_ICMP)


cdef inline void begin(Table* table, Conversation* row, const FlowKey* flow, uint8_t traits, uint8_t fragmented,
                       float packets, float octets, const Moment* moment) noexcept nogil:
    """Fills in a new row from its first packet."""
    cdef uint8_t kind = traits & KIND
    cdef uint64_t network = either(is_ipv4(flow.dst_ip), flow.dst_ip[1] >> 32 & 0xFFFF, flow.dst_ip[0] << 32)
    row.key, row.side, row.kind, row.level, row.counted = flow[0], traits & SIDE, kind, table.levels[kind], False
    row.network = network * 0x9E3779B97F4A7C15ULL >> 53  # by the destination's /16, or its IPv6 /32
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


cdef inline void go_on(Table* table, Conversation* row, uint8_t traits, uint8_t fragmented, float packets,
                       float octets, const Moment* moment) noexcept nogil:
    """Counts a further packet, from either end."""
    cdef uint8_t before = row.state, first = row.kind, state
    if traits & SIDE == row.side:
        state = before | AFTER_PACKET[first][traits & KIND][False] | fragmented
        if (first == KIND_PING) | ((state & ANSWERED == 0) & ((first != KIND_ACK) | (state & REFUSED != 0))):
            count_pressure(table, row, packets, (first != KIND_UDP) & (first != KIND_OTHER), moment)
        row.by_second[moment.clock_second & 3] += packets
        row.packets += packets
        row.bytes += octets
    else:
        state = before | AFTER_PACKET[first][traits & KIND][True]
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
    """By the source, or its IPv6 /64."""
    cdef const uint64_t* address = &row.key.src_ip[0]
    cdef uint64_t source
    if table.probe_kinds >> row.kind & 1:
        source = either(is_ipv4(address), address[1] >> 32, address[0] ^ address[0] >> 32)
        table.probers[source * 0x9E3779B97F4A7C15ULL >> 56] += sign * weight_of(row)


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
