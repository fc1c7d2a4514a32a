"""Finds the new targets of sources that have probed in vain, and adds them up. scan_counts.py explains it."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, FLAGLESS, KIND_ACK, KIND_ODD_FLAGS, KIND_PING, KIND_SYN, KIND_UDP
)
from sketchmon.flows._conversation_rows cimport Conversation, address_id, count_rows, weight_of
from sketchmon.flows._id_groups cimport IdGroups, close_groups, group_of, open_groups
from sketchmon.flows._layout cimport ACK, FlowKey, is_ipv4, swap16, swap64
from sketchmon.flows._ports cimport looks_like_an_answer
from streamsketch.core._hashing cimport fold_words, make_salts, scramble

import os

import numpy as np

from sketchmon.monitors import flood_signs

cdef enum:
    CELL_BITS = 19
    CELL_WORDS = (1 << CELL_BITS) // 64
    CROWDED = (1 << CELL_BITS) // 32  # cells in use, from which a generation is forgotten early
    KEY_WORDS = 5  # of a SCAN_KEY
    FAST_PROBES = 16  # in one batch; such a source's keys with a single probe are noise
    FIRST_TRACEROUTE_PORT = 33434
    LAST_TRACEROUTE_PORT = 33690

cdef enum:  # Scope in scan_counts.py
    HOSTS, BLOCK, PORTS, SERVICES, SCOPES

cdef double PROBE_BYTES = flood_signs.PROBE_BYTES

CELL_BYTES = 2 * 8 * CELL_WORDS


cdef struct Probe:
    const Conversation* row
    uint32_t cell  # of its source, and later of its target
    uint32_t source  # the number of its source among those of the batch
    bint failed  # or else it was answered


cdef struct Tally:
    double failed
    double answered
    double variance
    uint32_t first  # of its probes
    uint32_t scope
    uint32_t probes


cdef struct Ranked:
    double targets
    uint64_t hash
    const Tally* tally


@cython.final
cdef class ProbeTable:
    """Two generations of hashed cells, which say which sources have failed and which targets have been counted."""

    cdef uint64_t cells[CELL_WORDS][2]  # a bit for each, in the newer and in the older generation
    cdef int64_t filled, renewed_ns, memory_ns
    cdef Py_ssize_t most_counts
    cdef uint64_t seed, secret, target_start, key_start
    cdef uint64_t target_salts[4]
    cdef uint64_t key_salts[KEY_WORDS + 1]

    def __cinit__(self, uint64_t seed, int64_t memory_ns, Py_ssize_t most_counts):
        if memory_ns < 1 or most_counts < 1:
            raise ValueError("the memory and the number of counts must be positive")
        self.seed, self.memory_ns, self.most_counts = seed, memory_ns, most_counts
        self.secret = int.from_bytes(os.urandom(8), "little")
        self.target_start = make_salts(seed, 3, self.target_salts)
        self.key_start = make_salts(0, KEY_WORDS, self.key_salts)

    def count(self, const unsigned char[::1] memory, const uint64_t[:, ::1] flooded, bint sees_both):
        """Returns the columns of a ScanCounts for the new targets among CONVERSATION rows, or None without any.

        Each row of `flooded` has the two words of a prefix, and the two of its mask. Nothing sent there is a probe.
        """
        cdef Py_ssize_t count = count_rows(memory)
        if flooded is not None and flooded.shape[1] != 4:
            raise ValueError("these are not prefixes")
        cdef const uint64_t* prefixes = &flooded[0, 0] if flooded is not None else NULL
        cdef Py_ssize_t victims = flooded.shape[0] if flooded is not None else 0
        cdef const Conversation* rows = <const Conversation*>&memory[0]
        cdef Probe* probes = <Probe*>malloc((count + 1) * sizeof(Probe))
        if probes == NULL:
            raise MemoryError()
        try:
            count = self.new_targets(probes, self.of_suspects(rows, count, prefixes, victims, sees_both, probes))
            return self.summed(probes, count) if count else None
        finally:
            free(probes)

    cdef Py_ssize_t of_suspects(self, const Conversation* rows, Py_ssize_t count, const uint64_t* flooded,
                                Py_ssize_t victims, bint sees_both, Probe* probes) noexcept nogil:
        """Lists the probes that failed, and the answered conversations of the sources that have had a failure."""
        cdef Py_ssize_t i, listed = 0, failures = 0, kept = 0
        cdef bint answered, failed
        cdef uint64_t source[2]
        for i in range(count):
            answered = is_answered(rows + i)
            failed = is_probe(rows + i, sees_both) & (answered ^ 1)
            if victims and failed:
                failed = not is_within(rows[i].key.dst_ip, flooded, victims)
            probes[listed].row, probes[listed].failed = rows + i, failed
            listed += failed | answered
            failures += failed
        if not count or not (self.filled or failures):
            return 0
        self.age(rows[count - 1].opened_ns)
        for i in range(listed):
            source_of(&probes[i].row.key, source)
            probes[i].cell = cell_of(address_id(source) + self.seed)
            self.filled += probes[i].failed & (self.has(probes[i].cell, 0) ^ 1)
        for i in range(listed):
            self.mark(probes[i].cell, probes[i].failed)
        for i in range(listed):
            probes[kept] = probes[i]
            kept += self.knows(probes[kept].cell)
        return kept

    cdef Py_ssize_t new_targets(self, Probe* probes, Py_ssize_t count) noexcept nogil:
        """Keeps the first probe of each target that its source has not tried lately with the same outcome."""
        cdef Py_ssize_t i, kept = 0
        cdef const FlowKey* key
        cdef uint64_t source[2]
        cdef uint64_t target[3]
        cdef Probe probe
        for i in range(count):
            key = &probes[i].row.key
            source_of(key, source)
            target[0], target[1] = address_id(source), address_id(key.dst_ip)
            target[2] = <uint64_t>swap16(key.dst_port) << 8 | key.protocol
            probes[i].cell = cell_of(
                scramble(self.target_start + fold_words(target, 3, self.target_salts)) + probes[i].failed
            )
            self.filled += self.has(probes[i].cell, 0) ^ 1
        for i in range(count):
            probe = probes[i]
            probes[kept] = probe
            kept += (self.knows(probe.cell) | is_group(probe.row.key.dst_ip)) ^ 1
            self.mark(probe.cell, True)
        return kept

    cdef object summed(self, Probe* probes, Py_ssize_t count):
        cdef IdGroups sources, keys
        cdef bint has_room = open_groups(&sources, count, self.secret) & open_groups(&keys, SCOPES * count, self.secret)
        cdef uint32_t* by_source = <uint32_t*>malloc(count * sizeof(uint32_t))
        cdef Tally* tallies = <Tally*>malloc(SCOPES * count * sizeof(Tally))
        cdef Ranked* ranks = <Ranked*>malloc(2 * SCOPES * count * sizeof(Ranked))
        cdef Py_ssize_t i, most, kept = 0
        cdef const Tally* tally
        try:
            if not has_room or by_source == NULL or tallies == NULL or ranks == NULL:
                raise MemoryError()
            count_by_source(probes, count, &sources, by_source)
            self.add_up(probes, count, &keys, tallies)
            for i in range(keys.count):
                tally = tallies + i
                ranks[kept] = Ranked(tally.failed + tally.answered, keys.ids[i], tally)
                kept += (tally.probes > 1) | (by_source[probes[tally.first].source] < FAST_PROBES)
            most = min(kept, self.most_counts)
            return as_columns(probes, in_order(ranks, ranks + kept, kept, most), most)
        finally:
            close_groups(&sources)
            close_groups(&keys)
            free(by_source)
            free(tallies)
            free(ranks)

    cdef void add_up(self, const Probe* probes, Py_ssize_t count, IdGroups* keys, Tally* tallies) noexcept nogil:
        cdef uint64_t key[KEY_WORDS]
        cdef Py_ssize_t i, known
        cdef uint32_t scope
        cdef double weight
        cdef Tally* tally
        for scope in range(SCOPES):
            for i in range(count):
                scan_key(&probes[i].row.key, scope, key)
                known, weight = keys.count, weight_of(probes[i].row)
                tally = tallies + group_of(keys, scramble(self.key_start + fold_words(key, KEY_WORDS, self.key_salts)))
                if keys.count > known:
                    tally[0] = Tally(0, 0, 0, <uint32_t>i, scope, 0)
                tally.failed += weight * probes[i].failed
                tally.answered += weight * (probes[i].failed ^ 1)
                tally.variance += weight * (weight - 1) * probes[i].failed
                tally.probes += 1

    cdef inline bint has(self, uint32_t cell, int generation) noexcept nogil:
        return self.cells[cell >> 6][generation] >> (cell & 63) & 1

    cdef inline bint knows(self, uint32_t cell) noexcept nogil:
        return self.has(cell, 0) | self.has(cell, 1)

    cdef inline void mark(self, uint32_t cell, uint64_t bit) noexcept nogil:
        self.cells[cell >> 6][0] |= bit << (cell & 63)

    cdef void age(self, int64_t now_ns) noexcept nogil:
        if not self.filled:
            self.renewed_ns = now_ns
        cdef int64_t passed = (max(now_ns, self.renewed_ns) - min(now_ns, self.renewed_ns)) // self.memory_ns
        cdef Py_ssize_t i
        if passed or self.filled > CROWDED:
            for i in range(CELL_WORDS):
                self.cells[i][1] = self.cells[i][0] if passed < 2 else 0
                self.cells[i][0] = 0
            self.filled, self.renewed_ns = 1, now_ns


cdef inline uint32_t cell_of(uint64_t number) noexcept nogil:
    return (number ^ number >> 31) * 0x9E3779B97F4A7C15ULL >> (64 - CELL_BITS)


cdef inline bint is_answered(const Conversation* row) noexcept nogil:
    """A SYN's own ACK is seldom sampled, but a real client's other packets are."""
    return (row.state & ANSWERED != 0) | ((row.sampling_rate > 1) & (row.kind == KIND_ACK))


cdef inline bint is_probe(const Conversation* row, bint sees_both) noexcept nogil:
    """Whether it looks like a probe, if it goes unanswered. Most kinds do only where an answer would be seen."""
    cdef bint is_small = row.bytes < PROBE_BYTES * row.packets
    cdef bint is_tcp_probe = (row.kind == KIND_SYN) | ((row.kind == KIND_ODD_FLAGS) & is_small)
    if not sees_both:
        return is_tcp_probe
    cdef unsigned int port = swap16(row.key.dst_port)
    cdef bint is_traceroute = (port >= FIRST_TRACEROUTE_PORT) & (port <= LAST_TRACEROUTE_PORT)
    cdef bint is_bare = (row.key.tcp_flags == ACK) | (row.state & FLAGLESS != 0)
    cdef bint is_bare_ack = (row.kind == KIND_ACK) & is_bare & is_small
    cdef bint is_question = is_bare_ack | ((row.kind == KIND_UDP) & (is_traceroute ^ 1))
    is_question = (is_question & (looks_like_an_answer(&row.key) ^ 1)) | (row.kind == KIND_PING)
    return is_tcp_probe | (is_question & (row.packets <= 3) & (row.sampling_rate <= 1))


cdef inline bint is_within(const uint64_t* address, const uint64_t* prefixes, Py_ssize_t count) noexcept nogil:
    cdef const uint64_t* prefix
    cdef Py_ssize_t i
    for i in range(count):
        prefix = prefixes + 4 * i
        if address[0] & prefix[2] == prefix[0] and address[1] & prefix[3] == prefix[1]:
            return True
    return False


cdef inline bint is_group(const uint64_t* address) noexcept nogil:
    """Multicast addresses and 255.255.255.255 never answer, by design."""
    cdef uint32_t last = <uint32_t>swap64(address[1])
    return (last >> 28 == 0xE) | (last == 0xFFFFFFFFU) if is_ipv4(address) else swap64(address[0]) >> 56 == 0xFF


cdef inline void source_of(const FlowKey* flow, uint64_t* words) noexcept nogil:
    """An IPv4 source, or an IPv6 source's /64."""
    words[0], words[1] = flow.src_ip[0], flow.src_ip[1] & -<uint64_t>is_ipv4(flow.src_ip)


cdef inline void scan_key(const FlowKey* flow, uint32_t scope, uint64_t* words) noexcept nogil:
    source_of(flow, words)
    words[2] = words[3] = 0
    if scope == PORTS:
        words[2], words[3] = flow.dst_ip[0], flow.dst_ip[1]
    elif scope != HOSTS:  # BLOCK_BITS
        words[2] = flow.dst_ip[0] & 0xFFFFFFFFFFFFULL
        words[3] = flow.dst_ip[1] & 0xFFFFFFFFFFFFULL & -<uint64_t>is_ipv4(flow.dst_ip)
    words[4] = scope | <uint64_t>flow.protocol << 8 | <uint64_t>(flow.dst_port if scope < PORTS else 0) << 16


cdef void count_by_source(Probe* probes, Py_ssize_t count, IdGroups* sources, uint32_t* by_source) noexcept nogil:
    cdef uint64_t source[2]
    cdef Py_ssize_t i
    memset(by_source, 0, count * sizeof(uint32_t))
    for i in range(count):
        source_of(&probes[i].row.key, source)
        probes[i].source = group_of(sources, address_id(source))
        by_source[probes[i].source] += 1


cdef const Ranked* in_order(Ranked* ranks, Ranked* spare, Py_ssize_t count, Py_ssize_t most) noexcept nogil:
    """Merge sort, by the most targets and then by hash. Only the first `most` of each run are worked out."""
    cdef Py_ssize_t start, left, right, middle, end, out, width = 1
    cdef bint is_right_first
    while width < count:
        start = 0
        while start < count:
            middle, end = min(start + width, count), min(start + 2 * width, count)
            left, right, out = start, middle, start
            while left < middle and right < end and out < start + most:
                is_right_first = (ranks[right].targets > ranks[left].targets) | (
                    (ranks[right].targets == ranks[left].targets) & (ranks[right].hash < ranks[left].hash)
                )
                spare[out] = ranks[left + (right - left) * is_right_first]
                left, right, out = left + 1 - is_right_first, right + is_right_first, out + 1
            left = left if left < middle else right
            while out < min(end, start + most):
                spare[out] = ranks[left]
                left, out = left + 1, out + 1
            start = end
        ranks, spare, width = spare, ranks, 2 * width
    return ranks


cdef object as_columns(const Probe* probes, const Ranked* ranks, Py_ssize_t count):
    key_array, figure_array = np.empty((count, KEY_WORDS), np.uint64), np.empty((3, count))
    cdef uint64_t[:, ::1] keys = key_array
    cdef double[:, ::1] figures = figure_array
    cdef const Tally* tally
    cdef Py_ssize_t i
    for i in range(count):
        tally = ranks[i].tally
        scan_key(&probes[tally.first].row.key, tally.scope, &keys[i, 0])
        figures[0, i], figures[1, i], figures[2, i] = tally.failed, tally.answered, tally.variance
    return key_array, figure_array[0], figure_array[1], figure_array[2]


def stored_rows(const uint64_t[:, ::1] keys, const int64_t[::1] failed, const int64_t[::1] answered, uint32_t sensor):
    """The keys, failures and answers for a window's sketch.

    They are the given rows, and after each failing one of the scope SERVICES a row that ties its source to the sensor.
    """
    cdef Py_ssize_t i, size = 0, count = keys.shape[0]
    if keys.shape[1] != KEY_WORDS or not count == failed.shape[0] == answered.shape[0]:
        raise ValueError("the columns do not match")
    key_array, weight_array = np.empty((2 * count, KEY_WORDS), np.uint64), np.empty((2, 2 * count), np.int64)
    cdef uint64_t[:, ::1] rows = key_array
    cdef int64_t[:, ::1] weights = weight_array
    for i in range(count):
        memcpy(&rows[size, 0], &keys[i, 0], 8 * KEY_WORDS)
        weights[0, size], weights[1, size] = failed[i], answered[i]
        size += 1
        rows[size, 0], rows[size, 1], rows[size, 2], rows[size, 3] = keys[i, 0], keys[i, 1], 0, 0
        rows[size, 4] = SERVICES | <uint64_t>sensor << 32
        weights[0, size], weights[1, size] = failed[i], 0
        size += (<uint8_t>keys[i, 4] == SERVICES) & (failed[i] > 0)
    return key_array[:size], weight_array[0, :size], weight_array[1, :size]
