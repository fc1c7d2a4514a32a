"""The table that joins the flow records of a conversation's two directions. record_tracker.py explains it."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, CONTINUED, FLAGLESS, FLOW_WITHOUT_FLAGS, KIND_ACK, KIND_FRAGMENT, KIND_ICMP, KIND_ODD_FLAGS, KIND_PING,
    KIND_RST, KIND_SYN, KIND_SYN_ACK, KIND_UDP, PACKET, REFUSED, REPLIED, ROW_MASK, WENT_ON, WHOLE, Record, hash_of,
    is_icmp_error, kind_of
)
from sketchmon.flows._layout cimport ACK, FIN, ICMP, ICMPV6, PSH, RST, SYN, TCP, FlowKey, flow_keys
from sketchmon.flows._ports cimport looks_like_an_answer
from streamsketch.core._cache cimport has_bit, set_bit
from streamsketch.core._hashing cimport leading_zeros, rehash

import os

cdef enum:
    BARE_BYTES = 128  # a TCP packet that is larger has data
    MOST_RESETS = 3  # a record with more packets, and with ACK among its flags, is a connection that was cut off
    SKEWS = 64
    CHUNK = 512
    SIGN_BITS = 17
    SIGN_WORDS = 1 << SIGN_BITS - 6

cdef enum:  # RecordGroup in record_tracker.py
    PROBES, OTHER_TCP, DATAGRAMS, OTHERS, GROUPS

cdef int64_t SECOND_NS = 1000000000
cdef int64_t LONGEST_NS = 1LL << 60  # for an age or a duration, so that no time overflows

SKEW_SECONDS = SKEWS


cdef struct Pair:  # PAIR in record_tracker.py
    FlowKey key
    uint64_t hash
    int64_t arrived_ns
    int64_t opened_ns
    int64_t start_ns
    int64_t end_ns
    float packets
    float bytes
    float replies
    float reply_bytes
    uint32_t sampling_rate
    uint8_t level
    uint8_t group
    uint8_t kind
    uint8_t state
    uint8_t counted


cdef inline void stretch(Pair* row) noexcept nogil:
    """Three packets in two seconds are one a second: the first and the last also stand for the time around them."""
    cdef double gaps = row.packets / row.sampling_rate - 1
    cdef int64_t margin_ns
    if gaps >= 1 and row.end_ns - row.start_ns > SECOND_NS:
        margin_ns = <int64_t>((row.end_ns - row.start_ns) / (2 * gaps))
        row.start_ns -= margin_ns
        row.end_ns += margin_ns


cdef inline void classify(Pair* row) noexcept nogil:
    """Sets the kind and state that a record shows by itself. Its TCP flags are those of all its packets together."""
    cdef uint8_t flags = row.key.tcp_flags
    cdef float seen = row.packets / row.sampling_rate
    cdef bint has_data = flags & (PSH | FIN) or row.bytes >= BARE_BYTES * row.packets
    row.kind, row.state, row.group = kind_of(&row.key, WHOLE), 0, OTHER_TCP
    if row.key.has_ports and not row.key.src_port and not row.key.dst_port:  # exporters find no ports in a fragment
        row.kind, row.group, row.key.has_ports = KIND_FRAGMENT, OTHERS, 0
    elif row.kind > KIND_ACK:
        row.group = DATAGRAMS if row.kind == KIND_UDP else OTHERS
    elif not flags:  # some exporters have the field and never fill it
        row.kind, row.state = KIND_ACK, FLAGLESS
    elif flags & SYN and flags & ACK:
        if has_data or (seen > 1 and not looks_like_an_answer(&row.key)):
            row.kind, row.state = KIND_SYN, WENT_ON | ANSWERED
        else:
            row.kind = KIND_SYN_ACK
    elif flags & SYN:
        row.kind, row.state, row.group = KIND_SYN, ANSWERED if flags & RST else 0, PROBES  # a health check ends so
    elif row.kind == KIND_ODD_FLAGS:
        row.group = PROBES
    elif row.kind == KIND_RST and flags & ACK and (has_data or seen > MOST_RESETS):
        row.kind = KIND_ACK


cdef inline int initiative(const Pair* row) noexcept nogil:
    """How likely a record is to be of the end that began."""
    if row.group == PROBES or row.kind == KIND_PING:
        return 4
    if row.kind == KIND_RST:
        return 0
    if row.kind == KIND_SYN_ACK or row.kind == KIND_ICMP:
        return 1
    return 2 if looks_like_an_answer(&row.key) else 3


cdef inline void add_reply(Pair* row, const Pair* reply) noexcept nogil:
    cdef uint8_t flags = reply.key.tcp_flags
    cdef bint is_waiting = row.kind == KIND_SYN and not row.state & ANSWERED
    if reply.kind == KIND_RST or (is_waiting and flags & RST and not flags & SYN):
        row.state |= REFUSED
    elif is_waiting and flags & SYN and not flags & (PSH | FIN):  # any host answers a forged SYN
        row.state |= REPLIED
    else:
        row.state |= REPLIED | ANSWERED
    row.replies += reply.packets
    row.reply_bytes += reply.bytes


@cython.final
cdef class PairTable:
    """Rows in the order of their arrival, in the caller's `memory`, and a hash index to them in its `slots`."""

    cdef unsigned char[::1] memory
    cdef uint32_t[::1] slots  # 0, or the number + 1 of a conversation's latest row, below bits of its hash
    cdef Pair* rows
    cdef Py_ssize_t capacity
    cdef readonly Py_ssize_t size
    cdef readonly int64_t clock_ns  # never goes back, so the rows are in the order of their arrival
    cdef readonly bint has_pairs
    cdef uint8_t levels[GROUPS]
    cdef uint64_t salts[3]
    cdef uint64_t secret  # so that nobody can pick conversations that share a slot
    cdef int shift
    cdef double[::1] skews
    # By hash, whether there may be a row of TCP that is only in the sample of probes. It spares most visits to slots.
    cdef uint64_t probe_signs[SIGN_WORDS]

    def __cinit__(self, unsigned char[::1] memory, uint32_t[::1] slots, double[::1] skews, uint64_t seed):
        """`skews` gets a count, for each number of seconds, of the pairs whose records arrived that far apart.

        It leaves out those whose first record showed by its own flags what became of the conversation.
        """
        self.capacity = memory.shape[0] // sizeof(Pair)
        if not 1 <= self.capacity <= min(ROW_MASK, slots.shape[0] // 2) or slots.shape[0] & (slots.shape[0] - 1):
            raise ValueError("the rows and slots do not match")
        if skews.shape[0] != SKEWS:
            raise ValueError("the array does not fit")
        self.memory, self.slots, self.skews, self.rows = memory, slots, skews, <Pair*>&memory[0]
        self.shift = leading_zeros(slots.shape[0] - 1)
        self.secret = int.from_bytes(os.urandom(8), "little") | 1
        for i in range(3):
            self.salts[i] = rehash(~seed, 3 + i) | 1
        self.keep(b"")

    cdef inline uint64_t find(self, uint64_t key_hash) noexcept nogil:
        cdef uint64_t slot = (key_hash * self.secret) >> self.shift
        cdef uint32_t entry = self.slots[slot]
        while entry:
            if not (entry ^ <uint32_t>key_hash) & ~ROW_MASK and self.rows[(entry & ROW_MASK) - 1].hash == key_hash:
                break
            slot = (slot + 1) & (self.slots.shape[0] - 1)
            entry = self.slots[slot]
        return slot

    def keep(self, const unsigned char[::1] kept):
        """Forget the rows whose flag is zero."""
        if kept.shape[0] != self.size:
            raise ValueError("there must be a flag for each row")
        cdef Py_ssize_t i, size = 0
        cdef uint64_t key_hash
        with nogil:
            memset(&self.slots[0], 0, 4 * self.slots.shape[0])
            memset(self.probe_signs, 0, sizeof(self.probe_signs))
            for i in range(self.size):
                if kept[i]:
                    self.rows[size] = self.rows[i]
                    key_hash = self.rows[size].hash
                    size += 1
                    self.slots[self.find(key_hash)] = <uint32_t>(key_hash & ~ROW_MASK | size)
                    if self.rows[size - 1].key.protocol == TCP and key_hash > self.limit_of(OTHER_TCP):
                        set_bit(self.probe_signs, self.sign_of(key_hash))
        self.size = size

    def set_levels(self, const uint8_t[::1] levels):
        """From now on a conversation is followed if its hash has as many leading zeros as its group's level.

        `keep` must follow.
        """
        if levels.shape[0] != GROUPS or max(levels) > 62:
            raise ValueError("there must be a level below 63 for each group")
        for i in range(GROUPS):
            self.levels[i] = levels[i]

    def follow(self, const uint64_t[:, ::1] words, const int64_t[::1] packets, const int64_t[::1] octets,
               const int64_t[::1] times_ns, const unsigned char[::1] records, Py_ssize_t start, Py_ssize_t end,
               int64_t second):
        """Take in the flows among some rows, as arrivals of one second. Returns `end`, or else the row that found
        the table full."""
        cdef const FlowKey* flows = flow_keys(words)
        cdef Py_ssize_t i, count = words.shape[0]
        if not (0 <= start <= end <= count == packets.shape[0] == octets.shape[0] == times_ns.shape[0]):
            raise ValueError("the columns do not match")
        if records.shape[0] != count * sizeof(Record):
            raise ValueError("the columns do not match")
        if start == end or not 0 <= second < 9223372036:
            return end
        cdef const Record* facts = <const Record*>&records[0]
        cdef uint32_t chosen[CHUNK]
        cdef Py_ssize_t j
        self.clock_ns = max(self.clock_ns, second * SECOND_NS)
        with nogil:
            while start < end:
                for j in range(self.choose(flows + start, min(<Py_ssize_t>CHUNK, end - start), chosen)):
                    i = start + chosen[j]
                    if facts[i].kind == PACKET or packets[i] <= 0 or not flows[i].ip_version:
                        continue
                    if not self.take_record(flows + i, facts + i, packets[i], octets[i], times_ns[i]):
                        with gil:
                            return i
                start += CHUNK
        return end

    cdef inline Py_ssize_t choose(self, const FlowKey* flows, Py_ssize_t count, uint32_t* chosen) noexcept nogil:
        """Lists the records that may be in the sample, or belong to a row that is. Returns how many."""
        cdef uint64_t salts[3]
        cdef uint64_t limits[3]  # without TCP, for TCP without ACK, and with it, which is no probe
        cdef uint64_t key_hash, sign, is_tcp, passes
        cdef const FlowKey* flow
        cdef Py_ssize_t i, found = 0
        salts[0], salts[1], salts[2] = self.salts[0], self.salts[1], self.salts[2]
        limits[0], limits[2] = self.limit_of(DATAGRAMS), self.limit_of(OTHER_TCP)
        limits[1] = max(self.limit_of(PROBES), limits[2])
        for i in range(count):
            flow, chosen[found] = flows + i, <uint32_t>i
            if not flow.has_ports or not (flow.src_port | flow.dst_port):
                found += 1
                continue
            key_hash, is_tcp = hash_of(flow, salts), flow.protocol == TCP
            passes, sign = key_hash <= limits[is_tcp << (flow.tcp_flags & ACK != 0)], self.sign_of(key_hash)
            if passes & is_tcp & (key_hash > limits[2]):
                set_bit(self.probe_signs, sign)
            found += passes | (is_tcp & (key_hash <= limits[1]) & has_bit(self.probe_signs, sign))
        return found

    cdef inline uint64_t limit_of(self, int group) noexcept nogil:
        return 0xFFFFFFFFFFFFFFFFULL >> self.levels[group]

    cdef inline uint64_t sign_of(self, uint64_t key_hash) noexcept nogil:
        return (key_hash * self.secret) >> (64 - SIGN_BITS)

    cdef inline bint take_record(self, const FlowKey* flow, const Record* facts, int64_t packets, int64_t octets,
                                 int64_t time_ns) noexcept nogil:
        cdef Pair new
        memset(&new, 0, sizeof(Pair))
        new.key, new.hash, new.arrived_ns = flow[0], hash_of(flow, self.salts), self.clock_ns
        if flow.has_ports and (flow.src_port or flow.dst_port):
            # With ACK it is no probe. So, outside the sample, it matters only to a row that is there already.
            if flow.protocol == TCP and flow.tcp_flags & ACK and new.hash > self.limit_of(OTHER_TCP):
                if not self.slots[self.find(new.hash)]:
                    return True
        elif (flow.protocol == ICMP or flow.protocol == ICMPV6) and is_icmp_error(flow):
            new.hash += self.salts[1]  # an error is no answer to a ping
        new.end_ns = time_ns - min(max(facts.age_ns, 0), LONGEST_NS)
        new.opened_ns = new.start_ns = new.end_ns - min(max(facts.duration_ns, 0), LONGEST_NS)
        new.packets, new.bytes, new.sampling_rate = packets, octets, max(facts.sampling_rate, 1U)
        if facts.kind == FLOW_WITHOUT_FLAGS:
            new.key.tcp_flags = 0
        stretch(&new)
        classify(&new)
        new.level = self.levels[new.group]
        return self.take(&new)

    cdef inline bint take(self, Pair* new) noexcept nogil:
        """False, with the table unchanged, if the record needs a new row and there is no room."""
        cdef uint64_t slot = self.find(new.hash)
        cdef Pair* row = self.rows + (self.slots[slot] & ROW_MASK) - 1 if self.slots[slot] else NULL
        if row != NULL and not (
            new.key.src_port == row.key.src_port and new.key.src_ip[0] == row.key.src_ip[0]
            and new.key.src_ip[1] == row.key.src_ip[1]
        ):
            return self.join(slot, row, new)
        if row == NULL and new.hash > 0xFFFFFFFFFFFFFFFFULL >> new.level:
            return True
        if self.size == self.capacity:
            return False
        if row != NULL:
            go_on(row, new)
        self.append(slot, new)
        return True

    cdef inline void append(self, uint64_t slot, const Pair* new) noexcept nogil:
        self.rows[self.size] = new[0]
        self.size += 1
        self.slots[slot] = <uint32_t>(new.hash & ~ROW_MASK | self.size)

    cdef inline bint join(self, uint64_t slot, Pair* row, Pair* new) noexcept nogil:
        """A record of the other direction has come. It may be the one that began."""
        if row.replies or row.state & CONTINUED:
            add_reply(row, new)
            return True
        cdef int lead = initiative(new) - initiative(row)
        if lead < 0 or (lead == 0 and new.opened_ns >= row.opened_ns):
            self.note_pair(row, new)
            add_reply(row, new)
        elif not row.counted:
            self.note_pair(row, new)
            add_reply(new, row)
            new.arrived_ns = row.arrived_ns
            row[0] = new[0]
        elif self.size < self.capacity:  # as when a reset is exported at once, and its SYN only after a timeout
            self.note_pair(row, new)
            add_reply(new, row)
            row.state |= ANSWERED  # which takes back its count
            self.append(slot, new)
        else:
            return False
        return True

    cdef inline void note_pair(self, const Pair* row, const Pair* new) noexcept nogil:
        self.has_pairs = True
        # An answer that was slow by itself says nothing of the exporter.
        cdef bint overlaps = new.start_ns - SECOND_NS <= row.end_ns and row.start_ns - SECOND_NS <= new.end_ns
        if overlaps and (row.kind == KIND_UDP or row.kind == KIND_ACK):
            self.skews[min((self.clock_ns - row.arrived_ns) // SECOND_NS, SKEWS - 1)] += 1


cdef inline void go_on(Pair* earlier, Pair* later) noexcept nogil:
    """A further record from the end that began has a row of its own, since its rate may differ."""
    later.level, later.group = earlier.level, earlier.group
    if later.kind == KIND_SYN and earlier.state & ANSWERED and later.opened_ns > earlier.start_ns:
        return  # the same ports are used again
    if earlier.kind <= KIND_SYN_ACK and (later.kind == KIND_ACK or later.state & WENT_ON):
        earlier.state |= WENT_ON | ANSWERED
    elif earlier.kind == KIND_SYN and later.kind == KIND_RST:
        earlier.state |= ANSWERED
    later.kind, later.state = earlier.kind, later.state | earlier.state | CONTINUED
    later.opened_ns = min(earlier.opened_ns, later.opened_ns)
