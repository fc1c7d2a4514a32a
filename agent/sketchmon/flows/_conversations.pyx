"""The table of sampled conversations, and whether each has been answered. conversation_tracker.py explains it."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, FRAGMENTED, KIND_ACK, KIND_ICMP, KIND_ODD_FLAGS, KIND_OTHER, KIND_PING, KIND_RST, KIND_SYN, KIND_SYN_ACK,
    KIND_UDP, LATER, ORPHAN, PACKET, REFUSED, REPLIED, ROW_MASK, SCTP, WENT_ON, WHOLE, Record, hash_of, is_icmp_error,
    kind_of
)
from sketchmon.flows._conversation_rows cimport LAST_SECOND, SECOND_NS, Conversation, count_rows, weight_of
from sketchmon.flows._layout cimport FIN, ICMP, ICMPV6, PSH, TCP, UDP, FlowKey, flow_keys, is_ipv4
from streamsketch.core._cache cimport has_bit, set_bit
from streamsketch.core._hashing cimport leading_zeros, prefetch, rehash

import os

import numpy as np

cdef enum:
    CHUNK = 256
    AHEAD = 24  # rows
    SYN_PRESSURE = 5  # a SYN weighs more, since a flood of them has a lower threshold
    SIGN_BITS = 3  # so many more than a slot's number has
    # Kinds of conversations, as bits, that may be probes; the others only where their answers would be seen.
    PROBES = 1 << KIND_SYN | 1 << KIND_ODD_FLAGS
    SILENT_PROBES = 1 << KIND_ACK | 1 << KIND_UDP | 1 << KIND_PING

cdef uint64_t ALL_BITS = 0xFFFFFFFFFFFFFFFFULL
cdef float NO_CLUES[CLUE_CELLS]
cdef uint8_t KIND_BY_FLAGS[64]  # of a TCP packet, and from 32 on of any other with ports


cdef struct Chosen:  # packets that may belong to a conversation in the sample
    uint64_t hashes[CHUNK]
    uint32_t numbers[CHUNK]
    uint8_t kinds[CHUNK]


cdef void list_kinds() noexcept:
    cdef FlowKey flow
    memset(&flow, 0, sizeof(FlowKey))
    for i in range(64):
        flow.has_ports, flow.protocol, flow.tcp_flags = True, TCP if i < 32 else UDP, i & 31
        KIND_BY_FLAGS[i] = kind_of(&flow, WHOLE)


list_kinds()


@cython.final
cdef class PacketRows:
    """The columns of a batch, which are checked once however many calls follow it.

    With `records`, each row has its own sampling rate, and those of whole flows are passed over.
    """

    def __cinit__(self, const uint64_t[:, ::1] words not None, const int64_t[::1] packets not None,
                  const int64_t[::1] octets not None, const int64_t[::1] times_ns not None,
                  const uint64_t[::1] fragments, const unsigned char[::1] records, uint32_t sampling_rate):
        self.flows, self.count, self.sampling_rate = flow_keys(words), words.shape[0], sampling_rate
        if not self.count == packets.shape[0] == octets.shape[0] == times_ns.shape[0]:
            raise ValueError("the columns do not match")
        if fragments is not None and fragments.shape[0] != self.count:
            raise ValueError("the columns do not match")
        if records is not None and records.shape[0] != self.count * sizeof(Record):
            raise ValueError("the columns do not match")
        self.held_words, self.held_packets, self.held_octets, self.held_times = words, packets, octets, times_ns
        self.held_fragments, self.held_records = fragments, records
        self.packets, self.octets, self.times_ns = &packets[0], &octets[0], &times_ns[0]
        self.fragments = &fragments[0] if fragments is not None else NULL
        self.records = <const Record*>&records[0] if records is not None else NULL


@cython.final
cdef class ConversationTable:
    """Rows in the order of their opening, in the caller's `memory`, and a hash index to them in its `slots`."""

    def __cinit__(self, unsigned char[::1] memory not None, uint32_t[::1] slots not None, uint64_t seed):
        cdef Table* table = &self.table
        table.capacity, table.last_slot = count_rows(memory), slots.shape[0] - 1
        if not 1 <= table.capacity <= min(ROW_MASK, slots.shape[0] // 2) or slots.shape[0] & table.last_slot:
            raise ValueError("the rows and slots do not match")
        cdef uint64_t[::1] signs = np.empty((table.last_slot << SIGN_BITS) // 64 + 1, np.uint64)
        self.buffers = memory, slots, signs
        table.rows, table.slots, table.signs = <Conversation*>&memory[0], &slots[0], &signs[0]
        table.shift, table.probe_kinds = leading_zeros(table.last_slot), PROBES
        table.secret = int.from_bytes(os.urandom(8), "little") | 1
        for i in range(3):
            table.salts[i] = rehash(~seed, 3 + i) | 1
        reindex(table)

    @property
    def size(self):
        return self.table.size

    @property
    def clock_ns(self):
        return self.table.clock_ns

    @property
    def memory_bytes(self):
        return sizeof(Table) + sum([buffer.nbytes for buffer in self.buffers])

    def set_sees_both(self, bint sees_both):
        self.table.probe_kinds = PROBES | SILENT_PROBES * sees_both

    def set_levels(self, const uint8_t[::1] levels not None):
        """From now on a conversation is followed if its hash has as many leading zeros as its kind's level."""
        check_levels(levels)
        memcpy(self.table.levels, &levels[0], KINDS)

    def follow(self, PacketRows batch not None, Py_ssize_t start, Py_ssize_t end, int64_t second):
        """Takes in some rows, as packets of one second. Returns `end`, or else the row that found the table full."""
        if not 0 <= start <= end <= batch.count:
            raise ValueError("there are no such rows")
        with nogil:
            end = self.follow_rows(batch, start, end, second)
        return end

    cdef Py_ssize_t follow_rows(self, PacketRows batch, Py_ssize_t start, Py_ssize_t end,
                                int64_t second) noexcept nogil:
        cdef Table* table = &self.table
        cdef Chosen chosen
        cdef Py_ssize_t found, taken
        cdef int64_t passed
        if start == end or not 0 <= second <= LAST_SECOND:
            return end
        table.clock_ns = max(table.clock_ns, second * SECOND_NS)
        for passed in range(max(table.clue_second + 1, second - 3), second + 1):
            memset(table.clues[passed & 3], 0, sizeof(float) * CLUE_CELLS)
        table.clue_second = max(table.clue_second, second)
        while start < end:
            found = choose(table, batch, start, min(<Py_ssize_t>CHUNK, end - start), &chosen)
            taken = take_all(table, batch, start, &chosen, found, (second + 1) * SECOND_NS - 1)
            if taken < found:
                return start + chosen.numbers[taken]
            start += CHUNK
        return end

    cdef bint has_waiting(self, Py_ssize_t count, int64_t until_ns) noexcept nogil:
        """Whether at least so many rows were opened before this time and are not judged yet."""
        cdef Py_ssize_t last = self.table.judged + count - 1
        return last < self.table.size and self.table.rows[last].opened_ns < until_ns

    def judge(self, int64_t until_ns):
        """Notes which of the further rows that were opened before a time are unanswered. Returns their first and end.

        In a sample of the packets hardly any answer is seen, so such a row never counts as unanswered.
        """
        cdef Py_ssize_t first = self.table.judged
        cdef Conversation* row = self.table.rows + first
        cdef Conversation* end = self.table.rows + self.table.size
        while row < end and row.opened_ns < until_ns:
            row.counted = (row.state & ANSWERED == 0) & (row.sampling_rate <= 1)
            row += 1
        self.table.judged = row - self.table.rows
        return first, self.table.judged

    def take_counts(self, Py_ssize_t most):
        """Returns the next changes to the count of unanswered conversations, or None if there are no more.

        They are the words of the source and the destination, and a number. It is positive for up to `most` of the rows
        that `judge` found unanswered, and after all of those negative for the ones that have been answered since.
        """
        cdef Table* table = &self.table
        cdef Py_ssize_t count = 0, waiting = table.judged - table.reported
        cdef Py_ssize_t room = most if waiting > most else waiting + table.late
        if room <= 0:
            return None
        address_array, count_array = np.empty((room, 4), np.uint64), np.empty(room, np.int64)
        cdef uint64_t[:, ::1] addresses = address_array
        cdef int64_t[::1] counts = count_array
        cdef Conversation* row = table.rows + table.reported
        cdef Conversation* end = table.rows + table.judged
        with nogil:
            while row < end and count < room:
                memcpy(&addresses[count, 0], &row.key, 32)
                counts[count] = weight_of(row)
                count, row = count + (row.counted != 0), row + 1
            table.reported, row = row - table.rows, table.rows
            while row < end and count < room and table.late:
                if row.counted and row.state & ANSWERED:
                    memcpy(&addresses[count, 0], &row.key, 32)
                    counts[count], row.counted = -weight_of(row), False
                    count, table.late = count + 1, table.late - 1
                row += 1
        return (address_array[:count], count_array[:count]) if count else None

    def active(self, int64_t since_ns):
        """The rows that have had a packet since this time: their numbers, and the packets of their last seconds.

        One such pair is for the rows that could be of a flood, which are the unanswered and pings. One is for the rest.
        """
        cdef Table* table = &self.table
        number_array, packet_array = np.empty((2, table.size), np.intp), np.empty((2, table.size))
        cdef Py_ssize_t[:, ::1] numbers = number_array
        cdef double[:, ::1] packets = packet_array
        cdef Py_ssize_t i, number, found = 0, open_rows = 0, calm_rows = 0
        cdef const Conversation* row
        cdef bint is_calm
        with nogil:
            for i in range(table.size):
                numbers[0, found] = i
                found += table.rows[i].seen_ns >= since_ns
            for i in range(found):
                number = numbers[0, i]
                row = table.rows + number
                is_calm = (row.state & ANSWERED != 0) & (row.kind != KIND_PING)
                numbers[0, open_rows] = numbers[1, calm_rows] = number
                packets[0, open_rows] = packets[1, calm_rows] = (
                    <double>row.by_second[0] + row.by_second[1] + row.by_second[2] + row.by_second[3]
                )
                open_rows, calm_rows = open_rows + (is_calm ^ 1), calm_rows + is_calm
        return (
            (number_array[0, :open_rows], packet_array[0, :open_rows]),
            (number_array[1, :calm_rows], packet_array[1, :calm_rows]),
        )

    def count_seen(self, int64_t since_ns):
        """How many rows have had a packet since this time."""
        cdef Py_ssize_t i, count = 0
        for i in range(self.table.size):
            count += self.table.rows[i].seen_ns >= since_ns
        return count

    def population(self, int64_t since_ns):
        """For each kind, how many conversations the rows stand for that have had a packet since this time."""
        cdef int64_t sums[KINDS]
        cdef Conversation* row
        memset(sums, 0, sizeof(sums))
        for row in self.table.rows[:self.table.size]:
            sums[row.kind] += weight_of(row) * (row.seen_ns >= since_ns)
        return sums

    def forget(self, int64_t since_ns, const uint8_t[::1] levels, Py_ssize_t most, Py_ssize_t room):
        """Forgets the rows that have had no packet since this time, and with `levels` any outside its kind's sample.

        A sender can choose hashes that stay in any sample. So if over `most` rows would stay, the newest `room` do.
        """
        if levels is not None:
            check_levels(levels)
        if not 0 <= room <= most:
            raise ValueError("the room does not fit")
        cdef Table* table = &self.table
        cdef const uint8_t* wanted = &levels[0] if levels is not None else NULL
        with nogil:
            drop_rows(table, since_ns, wanted, 0)
            if table.size > most:
                drop_rows(table, since_ns, NULL, table.size - room)
            reindex(table)

    cdef double take_pressure(self) noexcept nogil:
        """The most unanswered packets that one network can have had since the last call."""
        cdef double most = largest(self.table.victims)
        memset(self.table.victims, 0, sizeof(self.table.victims))
        return most

    cdef bint take_probing(self, double least) noexcept nogil:
        """Whether one source may have begun so many unanswered conversations since this was last true."""
        if largest(self.table.probers) < least:
            return False
        memset(self.table.probers, 0, sizeof(self.table.probers))
        return True

    cdef const float* clues_of(self, int64_t second) noexcept nogil:
        """Early signs of floods in one of the last seconds, for each of CLUE_CELLS groups of destination networks.

        Each figure is how many unanswered conversations the sample gained then. For kinds of which one conversation
        alone can be a flood, such as SYNs and pings, each packet counts.
        """
        if self.table.clue_second - 4 < second <= self.table.clue_second:
            return self.table.clues[second & 3]
        return NO_CLUES


cdef int check_levels(const uint8_t[::1] levels) except -1:
    if levels.shape[0] != KINDS or max([levels[i] for i in range(levels.shape[0])]) > 62:
        raise ValueError("there must be a level below 63 for each kind")
    return 0


cdef inline uint64_t sign_of(const Table* table, uint64_t key_hash) noexcept nogil:
    return (key_hash * table.secret) >> (table.shift - SIGN_BITS)


cdef inline uint64_t home_of(const Table* table, uint64_t key_hash) noexcept nogil:
    return (key_hash * table.secret) >> table.shift


cdef inline uint32_t* find(const Table* table, uint64_t key_hash) noexcept nogil:
    """The slot of the conversation's latest row, or the empty one where it would go."""
    cdef uint64_t slot = home_of(table, key_hash)
    cdef uint32_t entry = table.slots[slot]
    while entry:
        if not (entry ^ <uint32_t>key_hash) & ~ROW_MASK and table.rows[(entry & ROW_MASK) - 1].hash == key_hash:
            break
        slot = (slot + 1) & table.last_slot
        entry = table.slots[slot]
    return table.slots + slot


cdef void reindex(Table* table) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t key_hash
    memset(table.slots, 0, 4 * (table.last_slot + 1))
    memset(table.signs, 0, 8 * ((table.last_slot << SIGN_BITS) // 64 + 1))
    for i in range(table.size):
        prefetch(table.slots + home_of(table, table.rows[min(i + AHEAD, table.size - 1)].hash))
        key_hash = table.rows[i].hash
        find(table, key_hash)[0] = <uint32_t>(key_hash & ~ROW_MASK | (i + 1))
        set_bit(table.signs, sign_of(table, key_hash))


cdef void drop_rows(Table* table, int64_t since_ns, const uint8_t* levels, Py_ssize_t first) noexcept nogil:
    """Moves to the front the rows from `first` on that stay."""
    cdef uint32_t staying[CHUNK]
    cdef Py_ssize_t i, j, found, size = 0, judged = 0, reported = 0, late = 0
    cdef Conversation* row
    while first < table.size:
        found = 0
        for i in range(first, min(first + CHUNK, table.size)):
            row, staying[found] = table.rows + i, <uint32_t>i
            found += (row.seen_ns >= since_ns) & (row.hash <= ALL_BITS >> (levels[row.kind] if levels else 0))
        for j in range(found):
            i, row = staying[j], table.rows + size
            if i != size:
                row[0] = table.rows[i]
            if levels:  # a conversation that has been judged goes on only as one of those that are sampled from now on
                row.level = levels[row.kind] if i < table.judged else max(row.level, levels[row.kind])
            size, judged, reported = size + 1, judged + (i < table.judged), reported + (i < table.reported)
            late += (row.counted != 0) & (row.state & ANSWERED != 0)
        first += CHUNK
    table.size, table.judged, table.reported, table.late = size, judged, reported, late


cdef inline Py_ssize_t choose(Table* table, PacketRows batch, Py_ssize_t start, Py_ssize_t count,
                              Chosen* chosen) noexcept nogil:
    """Lists the packets that may begin a conversation in the sample, or belong to one. Returns how many."""
    cdef uint64_t salts[3]
    cdef uint64_t key_hash, limit, sign, may_open
    # A TCP packet may belong to a row of any of its kinds.
    cdef uint64_t tcp_limit = ALL_BITS >> min(table.levels[KIND_SYN], table.levels[KIND_ACK])
    cdef uint64_t udp_limit = ALL_BITS >> table.levels[KIND_UDP]
    cdef const FlowKey* flows = batch.flows + start
    cdef const FlowKey* flow
    cdef FlowKey tied
    cdef Py_ssize_t i, j, found = 0, kept = 0
    cdef uint8_t kind
    salts[0], salts[1], salts[2] = table.salts[0], table.salts[1], table.salts[2]
    for i in range(count):
        flow = flows + i
        prefetch(flow + AHEAD)
        if flow.has_ports:
            key_hash, limit = hash_of(flow, salts), tcp_limit if flow.protocol == TCP else udp_limit
        else:
            key_hash = hash_without_ports(flow, batch.fragments[start + i] if batch.fragments else 0, salts)
            limit = ALL_BITS
        chosen.numbers[found], chosen.hashes[found] = <uint32_t>i, key_hash
        found += key_hash <= limit
    for j in range(found):
        i, key_hash = chosen.numbers[j], chosen.hashes[j]
        flow = flows + i
        if batch.fragments and batch.fragments[start + i]:
            kind = kind_of(with_ports(flow, batch.fragments[start + i], &tied), fragment_of(batch.fragments[start + i]))
        elif flow.has_ports and ((flow.protocol == TCP) | (flow.protocol == UDP)):
            kind = KIND_BY_FLAGS[flow.tcp_flags & 31 | (flow.protocol != TCP) << 5]
        else:
            kind = kind_of(flow, WHOLE)
        # The sign is set at once, for the conversation's further packets among these.
        sign, may_open = sign_of(table, key_hash), key_hash <= ALL_BITS >> table.levels[kind]
        table.signs[sign >> 6] |= may_open << (sign & 63)
        chosen.numbers[kept], chosen.hashes[kept], chosen.kinds[kept] = <uint32_t>i, key_hash, kind
        kept += has_bit(table.signs, sign)
    return kept


cdef uint64_t hash_without_ports(const FlowKey* flow, uint64_t piece, const uint64_t* salts) noexcept nogil:
    """An error is no answer to a ping, and a stray fragment none to anything, so they hash differently."""
    cdef FlowKey tied
    flow = with_ports(flow, piece, &tied)
    if fragment_of(piece) == ORPHAN:
        return hash_of(flow, salts) + salts[0]
    if (flow.protocol == ICMP or flow.protocol == ICMPV6) and is_icmp_error(flow):
        return hash_of(flow, salts) + salts[1]
    return hash_of(flow, salts)


cdef inline Py_ssize_t take_all(Table* table, PacketRows batch, Py_ssize_t start, const Chosen* chosen,
                                Py_ssize_t count, int64_t last_ns) noexcept nogil:
    """Counts the chosen packets in their conversations. Returns how many it took before the table was full."""
    cdef Py_ssize_t i, j
    cdef int64_t second = table.clock_ns // SECOND_NS
    cdef uint32_t sampling_rate = batch.sampling_rate
    cdef uint64_t key_hash, piece = 0
    cdef uint32_t* slot
    cdef const FlowKey* flow
    cdef FlowKey tied
    cdef Conversation* row
    cdef uint8_t kind
    for j in range(count):
        prefetch(table.slots + home_of(table, chosen.hashes[j]))
        i = start + chosen.numbers[j]
        prefetch(batch.times_ns + i)
        prefetch(batch.octets + i)
    for j in range(count):
        i = table.slots[home_of(table, chosen.hashes[j])] & ROW_MASK
        row = table.rows + i - (i != 0)
        prefetch(row)
        prefetch(&row.opened_ns)
        prefetch(&row.counted)
    for j in range(count):
        i, key_hash, kind = start + chosen.numbers[j], chosen.hashes[j], chosen.kinds[j]
        flow = batch.flows + i
        if batch.packets[i] <= 0 or not flow.ip_version:
            continue
        if batch.records:
            if batch.records[i].kind != PACKET:
                continue
            sampling_rate = batch.records[i].sampling_rate
        if batch.fragments:
            piece = batch.fragments[i]
            flow = with_ports(flow, piece, &tied)
        slot = find(table, key_hash)
        if slot[0] and not begins_again(table.rows + (slot[0] & ROW_MASK) - 1, kind):
            row = table.rows + (slot[0] & ROW_MASK) - 1
            table.clock_ns = max(table.clock_ns, min(batch.times_ns[i], last_ns))
            go_on(table, row, flow, kind, piece, batch.packets[i], batch.octets[i], second)
        elif key_hash <= ALL_BITS >> table.levels[kind]:
            table.clock_ns = max(table.clock_ns, min(batch.times_ns[i], last_ns))
            if table.size == table.capacity:
                return j
            row = table.rows + table.size
            table.size += 1
            slot[0] = <uint32_t>(key_hash & ~ROW_MASK | table.size)
            row.key, row.hash, row.kind, row.sampling_rate = flow[0], key_hash, kind, sampling_rate
            begin(table, row, flow, piece, batch.packets[i], batch.octets[i], second)
    return count


cdef inline bint begins_again(const Conversation* row, uint8_t kind) noexcept nogil:
    """The same ports may be used again, and the reply to a ping may have been seen before any request."""
    return ((kind == KIND_SYN) & (row.state & ANSWERED != 0)) | ((kind == KIND_PING) & (row.kind == KIND_ICMP))


cdef inline void begin(Table* table, Conversation* row, const FlowKey* flow, uint64_t piece, double packets,
                       double octets, int64_t second) noexcept nogil:
    """Fills in a new row, which has its key and kind, from its first packet."""
    cdef uint8_t kind = row.kind
    # Only a flow record has these flags, which are those of all its packets.
    cdef bint is_answered = (kind == KIND_SYN_ACK) & (flow.tcp_flags & (PSH | FIN) != 0)
    row.opened_ns = row.seen_ns = table.clock_ns
    memset(row.by_second, 0, sizeof(row.by_second))
    row.by_second[second & 3] = row.packets = packets
    row.bytes, row.first_bytes, row.replies, row.reply_bytes = octets, octets / packets, 0, 0
    row.level, row.counted = table.levels[kind], False
    row.state = (WENT_ON | ANSWERED) * is_answered | FRAGMENTED * (fragment_of(piece) != WHOLE)
    count_probe(table, row, flow, 1)
    count_pressure(table, row, flow, packets * (is_answered ^ 1), is_answered ^ 1)


cdef inline void go_on(Table* table, Conversation* row, const FlowKey* flow, uint8_t kind, uint64_t piece,
                       double packets, double octets, int64_t second) noexcept nogil:
    """Counts a further packet, from either end."""
    cdef uint8_t before = row.state
    cdef bint is_pressing, is_stream
    cdef int64_t age
    if row.seen_ns < second * SECOND_NS:
        for age in range(4):
            row.by_second[(second - age) & 3] *= row.seen_ns >= (second - age) * SECOND_NS
    row.seen_ns = table.clock_ns
    if not (flow.src_port ^ row.key.src_port) | (flow.src_ip[0] ^ row.key.src_ip[0]) | (
        flow.src_ip[1] ^ row.key.src_ip[1]
    ):
        row.state |= after_more(row, kind) | FRAGMENTED * (fragment_of(piece) != WHOLE)
        is_pressing = (row.kind == KIND_PING) | (
            (row.state & ANSWERED == 0) & ((row.kind != KIND_ACK) | (row.state & REFUSED != 0))
        )
        is_stream = (row.kind == KIND_UDP) | (row.kind == KIND_OTHER)
        count_pressure(table, row, &row.key, packets * is_pressing, is_pressing & (is_stream ^ 1))
        row.by_second[second & 3] += packets
        row.packets += packets
        row.bytes += octets
    else:
        row.state |= after_reply(row, kind)
        row.replies += packets
        row.reply_bytes += octets
    if row.state & ~before & ANSWERED:
        table.late += row.counted != 0
        count_probe(table, row, &row.key, -1)
        if row.kind != KIND_PING:
            count_pressure(table, row, &row.key, -packets, -1)


cdef inline uint8_t after_reply(const Conversation* row, uint8_t kind) noexcept nogil:
    """What a packet of this kind, from the other end, adds to a conversation's state."""
    if kind == KIND_RST:
        return REFUSED
    # Any host answers a forged SYN. Only what follows shows that the client is real.
    return REPLIED if row.kind == KIND_SYN and kind == KIND_SYN_ACK else REPLIED | ANSWERED


cdef inline uint8_t after_more(const Conversation* row, uint8_t kind) noexcept nogil:
    """What a further packet from the end that began adds to a conversation's state."""
    cdef bint goes_on = (row.kind <= KIND_SYN_ACK) & (kind == KIND_ACK)
    cdef bint is_health_check = (row.kind == KIND_SYN) & (kind == KIND_RST)
    return (WENT_ON | ANSWERED) * goes_on | ANSWERED * is_health_check


cdef inline void count_pressure(Table* table, const Conversation* row, const FlowKey* first, double packets,
                                float clues) noexcept nogil:
    """By the /16, or the IPv6 /32, to which the conversation's first packet went."""
    cdef uint64_t network = either(is_ipv4(first.dst_ip), first.dst_ip[1] >> 32 & 0xFFFF, first.dst_ip[0] << 32)
    network *= 0x9E3779B97F4A7C15ULL
    table.victims[network >> 56] += packets * (weight_of(row) * (1 + (SYN_PRESSURE - 1) * (row.kind == KIND_SYN)))
    table.clues[table.clue_second & 3][network >> 53] += clues


cdef inline void count_probe(Table* table, const Conversation* row, const FlowKey* first, int64_t sign) noexcept nogil:
    """By the source of the conversation's first packet, or its IPv6 /64."""
    cdef uint64_t source = either(is_ipv4(first.src_ip), first.src_ip[1] >> 32, first.src_ip[0] ^ first.src_ip[0] >> 32)
    table.probers[source * 0x9E3779B97F4A7C15ULL >> 56] += sign * weight_of(row) * (table.probe_kinds >> row.kind & 1)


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


cdef inline double largest(const double* cells) noexcept nogil:
    cdef double first = 0, second = 0, third = 0, fourth = 0  # apart, so that no step waits for the one before
    cdef Py_ssize_t i
    for i in range(CELLS // 4):
        first, second = max(first, cells[4 * i]), max(second, cells[4 * i + 1])
        third, fourth = max(third, cells[4 * i + 2]), max(fourth, cells[4 * i + 3])
    return max(max(first, second), max(third, fourth))
