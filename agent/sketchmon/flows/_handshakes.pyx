"""The table of TCP connections whose SYN was seen."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from sketchmon.flows._layout cimport ACK, FLOW_WORDS, RST, SYN, TCP, FlowKey, endpoint_hash, flow_keys
from streamsketch.core._cache cimport has_bit, set_bit, warm
from streamsketch.core._hashing cimport leading_zeros, prefetch, rehash

import os

import numpy as np

cdef enum:
    CHUNK = 512
    AHEAD = 64  # rows
    SIGNS_FOR_A_SLOT = 8
    LEAST_SLOTS = 4 * CHUNK
    PORT_WORDS = 1024  # a bit for each 16-bit number
    ROW_MASK = 0x1FFFFFF


cdef struct Connection:
    FlowKey key
    uint64_t hash
    int64_t opened_ns
    int64_t seen_ns  # of the latest SYN
    uint32_t level  # it stands for 2^level connections
    uint8_t closed
    uint8_t reported


cdef inline bint is_syn(const FlowKey* flow) noexcept nogil:
    return flow.tcp_flags & (SYN | ACK | RST) == SYN


cdef inline Py_ssize_t choose_by_ports(
    const FlowKey* flows, Py_ssize_t count, uint64_t* ports, uint32_t* chosen
) noexcept nogil:
    """Lists the SYNs, and the packets whose two ports have the same bit as an earlier SYN's."""
    cdef Py_ssize_t i = 0, found = 0
    cdef uint64_t passes
    while True:
        while i < count:
            prefetch(flows + i + AHEAD)
            passes = has_bit(ports, flows[i].src_port ^ flows[i].dst_port)
            if is_syn(flows + i) > passes:  # one branch, which even a flood of SYNs seldom takes
                break
            chosen[found] = <uint32_t>i
            found += passes
            i += 1
        if i == count:
            return found
        set_bit(ports, flows[i].src_port ^ flows[i].dst_port)


cdef inline uint64_t distance(int64_t first, int64_t second) noexcept nogil:
    return <uint64_t>max(first, second) - <uint64_t>min(first, second)


@cython.final
cdef class Changes:
    """Room for `most` signed updates. `columns` gives the key words, weights and opening times of those written."""

    cdef uint64_t[::1] memory
    cdef object array
    cdef Py_ssize_t most, size

    def __cinit__(self, Py_ssize_t most):
        self.most = most
        self.memory = self.array = np.empty(most * (FLOW_WORDS + 2), np.uint64)

    cdef inline void add(self, const Connection* row) noexcept nogil:
        cdef int64_t weight = 1LL << row.level
        (<FlowKey*>&self.memory[0])[self.size] = row.key
        self.memory[FLOW_WORDS * self.most + self.size] = -weight if row.closed else weight
        self.memory[(FLOW_WORDS + 1) * self.most + self.size] = row.opened_ns
        self.size += 1

    cdef tuple columns(self):
        cdef Py_ssize_t weights = FLOW_WORDS * self.most, times = weights + self.most
        signed = self.array.view(np.int64)
        keys = self.array[:FLOW_WORDS * self.size]
        return keys, signed[weights:weights + self.size], signed[times:times + self.size]


@cython.final
cdef class ConnectionTable:
    """Up to `capacity` rows in the order of their SYNs, and a hash index to them. handshakes.py explains their use.

    Only as much of the index is in use as the rows need, so a nearly empty table is quick to search and to rebuild.
    """

    cdef uint64_t[::1] memory
    cdef uint32_t[::1] slots  # 0, or a row number + 1 below bits of its hash, which spare most visits to rows
    cdef uint64_t[::1] signs  # a bit for the hash of each row, which spares most other packets the search
    cdef uint64_t ports[PORT_WORDS]  # a bit for the two ports of each row, which spares most other packets the hash
    cdef Connection* rows
    cdef Py_ssize_t capacity
    cdef Py_ssize_t slots_used  # 0 while the index is out of date
    cdef Py_ssize_t older  # rows at the front that were all opened before `older_ns`
    cdef int64_t older_ns
    cdef readonly Py_ssize_t size, open, memory_bytes
    cdef readonly int64_t population  # that the rows stood for after the last `expire` or `thin`
    cdef uint64_t salts[3]
    cdef uint64_t secret  # so that nobody can pick connections that share a slot
    cdef int shift

    def __cinit__(self, Py_ssize_t capacity, uint64_t seed):
        if not 1 <= capacity <= ROW_MASK:
            raise ValueError("the capacity is out of range")
        cdef Py_ssize_t slots = max(1LL << (64 - leading_zeros(2 * capacity - 1)), LEAST_SLOTS)
        self.memory = np.empty(capacity * sizeof(Connection) // 8, np.uint64)
        self.slots, self.signs = np.empty(slots, np.uint32), np.empty(slots * SIGNS_FOR_A_SLOT // 64, np.uint64)
        self.capacity, self.rows = capacity, <Connection*>&self.memory[0]
        self.memory_bytes = self.memory.nbytes + self.slots.nbytes + self.signs.nbytes + sizeof(self.ports)
        self.secret = int.from_bytes(os.urandom(8), "little") | 1
        for i in range(3):
            self.salts[i] = rehash(~seed, i) | 1

    cdef inline uint64_t find(self, uint64_t key_hash) noexcept nogil:
        cdef uint64_t slot = (key_hash * self.secret) >> self.shift
        cdef uint32_t entry = self.slots[slot]
        while entry:
            if not (entry ^ <uint32_t>key_hash) & ~ROW_MASK and self.rows[(entry & ROW_MASK) - 1].hash == key_hash:
                break
            slot = (slot + 1) & (self.slots_used - 1)
            entry = self.slots[slot]
        return slot

    cdef void make_room(self, Py_ssize_t rows) noexcept nogil:
        """Rebuilds the index, unless it is up to date and so many rows would leave it at least half empty."""
        cdef Py_ssize_t i
        cdef const Connection* row
        if self.slots_used >= min(2 * rows, self.slots.shape[0]):
            return
        self.slots_used = LEAST_SLOTS
        while self.slots_used < min(4 * rows, self.slots.shape[0]):
            self.slots_used *= 2
        self.shift = leading_zeros(self.slots_used - 1)
        memset(&self.slots[0], 0, 4 * self.slots_used)
        memset(&self.signs[0], 0, SIGNS_FOR_A_SLOT * self.slots_used // 8)
        memset(self.ports, 0, sizeof(self.ports))
        for i in range(self.size):
            row = self.rows + i
            if not row.closed:
                set_bit(self.ports, row.key.src_port ^ row.key.dst_port)
                set_bit(&self.signs[0], row.hash & (SIGNS_FOR_A_SLOT * self.slots_used - 1))
                self.slots[self.find(row.hash)] = <uint32_t>(row.hash & ~ROW_MASK | (i + 1))

    cdef inline void keep(self, Py_ssize_t row, Py_ssize_t place) noexcept nogil:
        if place != row:
            self.rows[place] = self.rows[row]
        self.population += 1LL << self.rows[place].level

    cdef inline void cut_to(self, Py_ssize_t size) noexcept nogil:
        if size != self.size:
            self.slots_used = self.older = 0
        self.size = self.open = size

    def expire(self, int64_t now_ns, uint64_t memory_ns, bint report_all):
        """Drops the closed rows, and those whose last SYN is `memory_ns` away. Returns the changes to count now.

        A closed row is taken back if it was reported. An open one is reported as it leaves, or now with `report_all`.
        """
        cdef Changes changes = Changes(self.size)
        cdef Py_ssize_t i, size = 0
        cdef Connection* row
        cdef bint stays
        with nogil:
            self.population = 0
            for i in range(self.size):
                row = self.rows + i
                stays = not row.closed and distance(now_ns, row.seen_ns) < memory_ns
                if row.closed == row.reported and (report_all or not stays):
                    changes.add(row)
                    row.reported = 1
                if stays:
                    self.keep(i, size)
                    size += 1
            self.cut_to(size)
        return changes.columns()

    def thin(self, uint32_t level, bint keep_any):
        """Keeps only the open rows whose hash has `level` leading zeros, and raises them to that level."""
        if level >= 32:
            raise ValueError("the level is out of range")
        cdef Py_ssize_t i, size = 0
        with nogil:
            self.population = 0
            for i in range(self.size if keep_any else 0):
                if self.rows[i].hash <= 0xFFFFFFFFFFFFFFFFULL >> level and not self.rows[i].closed:
                    self.rows[i].level = max(self.rows[i].level, level)
                    self.keep(i, size)
                    size += 1
            self.cut_to(size)

    def still_open(self, int64_t after_ns, int64_t until_ns):
        """The open rows that were opened between two times, as changes."""
        cdef Py_ssize_t i
        if after_ns < self.older_ns:
            self.older = 0
        while self.older < self.size and self.rows[self.older].opened_ns < after_ns:
            self.older += 1
        self.older_ns = after_ns
        cdef Changes changes = Changes(self.size - self.older)
        for i in range(self.older, self.size):
            if after_ns <= self.rows[i].opened_ns < until_ns and not self.rows[i].closed:
                changes.add(self.rows + i)
        return changes.columns()

    def disown(self, int64_t after_ns, int64_t until_ns):
        """Marks the open rows that were opened between two times as reported."""
        cdef Py_ssize_t i
        for i in range(self.size):
            if after_ns <= self.rows[i].opened_ns < until_ns and not self.rows[i].closed:
                self.rows[i].reported = 1

    cdef inline Py_ssize_t choose(self, const FlowKey* flows, Py_ssize_t count, uint64_t limit,
                                  uint32_t* chosen, uint64_t* hashes) noexcept nogil:
        """List the sampled packets that open a connection, or may belong to an open one, and their hashes."""
        cdef uint64_t salts[3]
        cdef uint64_t* signs = &self.signs[0]
        cdef uint64_t key_hash, sign, last_sign = SIGNS_FOR_A_SLOT * self.slots_used - 1
        cdef const FlowKey* flow
        cdef Py_ssize_t i, likely = choose_by_ports(flows, count, self.ports, chosen), sampled = 0, found = 0
        salts[0], salts[1], salts[2] = self.salts[0], self.salts[1], self.salts[2]
        for i in range(likely):
            flow = flows + chosen[i]
            # A sum, so that both directions find the same row.
            key_hash = endpoint_hash(flow.src_ip, flow.src_port, salts)
            key_hash += endpoint_hash(flow.dst_ip, flow.dst_port, salts)
            chosen[sampled], hashes[sampled] = chosen[i], key_hash
            sampled += key_hash <= limit
        for i in range(sampled):
            key_hash, sign = hashes[i], hashes[i] & last_sign
            if is_syn(flows + chosen[i]):
                set_bit(signs, sign)
            chosen[found], hashes[found] = chosen[i], key_hash
            found += has_bit(signs, sign)
        return found

    def follow(self, const uint64_t[:, ::1] words, const int64_t[::1] packets, const int64_t[::1] times_ns,
               Py_ssize_t start, Py_ssize_t end, uint32_t level, int64_t sweep_ns):
        """Follow the connections whose hash has `level` leading zeros. Returns `end`, or else the row of a SYN that
        needs a sweep first: the table is full, or its time has reached `sweep_ns`."""
        cdef const FlowKey* flows = flow_keys(words)
        if not (0 <= start <= end <= words.shape[0] == packets.shape[0] == times_ns.shape[0] and level < 32):
            raise ValueError("the columns do not match")
        cdef uint32_t chosen[CHUNK]
        cdef uint64_t hashes[CHUNK]
        cdef uint64_t limit = 0xFFFFFFFFFFFFFFFFULL >> level, slot
        cdef Py_ssize_t i, j, found
        cdef const FlowKey* flow
        cdef Connection* row
        with nogil:
            warm(self.ports, sizeof(self.ports), end - start)
            warm(&self.signs[0], SIGNS_FOR_A_SLOT * self.slots_used // 8, (end - start) >> level)
            while start < end:
                self.make_room(self.size + CHUNK)
                found = self.choose(flows + start, min(<Py_ssize_t>CHUNK, end - start), limit, chosen, hashes)
                for j in range(found):
                    prefetch(&self.slots[(hashes[j] * self.secret) >> self.shift])
                    prefetch(&packets[start + chosen[j]])
                    prefetch(&times_ns[start + chosen[j]])
                for j in range(found):
                    i = start + chosen[j]
                    flow = flows + i
                    if flow.protocol != TCP or not flow.has_ports or packets[i] <= 0:
                        continue
                    slot = self.find(hashes[j])
                    row = self.rows + (self.slots[slot] & ROW_MASK) - 1 if self.slots[slot] else NULL
                    if is_syn(flow):
                        if row != NULL and not row.closed:
                            row.seen_ns = max(row.seen_ns, times_ns[i])
                        elif self.size == self.capacity or times_ns[i] >= sweep_ns:
                            with gil:
                                return i
                        else:
                            row = self.rows + self.size
                            row.key, row.hash, row.level = flow[0], hashes[j], level
                            row.opened_ns = row.seen_ns = times_ns[i]
                            row.closed = row.reported = 0
                            self.size += 1
                            self.open += 1
                            self.slots[slot] = <uint32_t>(hashes[j] & ~ROW_MASK | self.size)
                    elif row != NULL and (flow.tcp_flags & RST or (
                        (flow.tcp_flags & (SYN | ACK)) == ACK and flow.src_port == row.key.src_port
                        and flow.src_ip[0] == row.key.src_ip[0] and flow.src_ip[1] == row.key.src_ip[1]
                    )):
                        self.open -= not row.closed
                        row.closed = 1
                start += CHUNK
        return end
