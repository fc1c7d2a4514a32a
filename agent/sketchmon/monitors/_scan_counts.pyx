"""Finds the new targets of the sources that have probed in vain, and adds them up into ScanCounts."""

cimport cython
from libc.math cimport rint, sqrt
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from sketchmon.flows._conversation_keys cimport (
    ANSWERED, FLAGLESS, KIND_ACK, KIND_ODD_FLAGS, KIND_PING, KIND_SYN, KIND_UDP
)
from sketchmon.flows._conversation_rows cimport Conversation, address_id, count_rows, is_group, weight_of
from sketchmon.flows._id_groups cimport IdGroups, close_groups, empty_groups, group_of, open_groups
from sketchmon.flows._layout cimport ACK, FlowKey, is_ipv4, swap16
from sketchmon.flows._ports cimport looks_like_an_answer
from streamsketch.core._hashing cimport fold_words, make_salts, prefetch, scramble

import os

import numpy as np

from sketchmon.monitors import flood_signs, scan_counts
from sketchmon.monitors.scan_counts import ScanCounts
from streamsketch.core import intervals

cdef enum:
    CROWDED = (1 << CELL_BITS) // 32  # cells in use, from which a generation is forgotten early
    FAST_PROBES = 16  # in one batch; such a source's keys with a single probe are noise
    FIRST_TRACEROUTE_PORT = 33434
    LAST_TRACEROUTE_PORT = 33690

cdef enum:  # Scope in scan_counts.py
    HOSTS, BLOCK, PORTS, SERVICES, SCOPES

cdef double PROBE_BYTES = flood_signs.PROBE_BYTES, DEVIATIONS = intervals.DEVIATIONS
cdef int64_t MEMORY_NS = scan_counts.MEMORY_NS


cdef struct Probe:
    const Conversation* row
    uint32_t cell  # of its source, and later of its target
    uint32_t source  # the number of its source among those of the batch
    bint failed  # or else it was answered
    bint is_fast  # whether its source has FAST_PROBES


cdef struct Tally:
    double failed
    double answered
    double variance
    uint64_t hash
    const Probe* first
    uint32_t scope
    uint32_t probes


@cython.final
cdef class ProbeCounter:
    """Remembers in two generations of hashed cells which targets have been counted, and which sources have failed.

    A target that shares its cell with another is left out, so a count can be a little low, and never high. The counts
    of several batches wait in a log for `take_log`, since each update of a window's sketch has a cost of its own.
    """

    def __cinit__(self, uint64_t seed):
        self.hashing.seed, self.hashing.secret = seed, int.from_bytes(os.urandom(8), "little")
        self.hashing.target_start = make_salts(seed, 3, self.hashing.target_salts)
        self.hashing.key_start = make_salts(0, KEY_WORDS, self.hashing.key_salts)
        self.keys, self.figures = np.empty((LOG_ROWS, KEY_WORDS), np.uint64), tuple(np.empty((3, LOG_ROWS)))
        cdef uint64_t[:, ::1] keys = self.keys
        cdef double[::1] failed = self.figures[0], answered = self.figures[1], variance = self.figures[2]
        self.log = Log(&keys[0, 0], &failed[0], &answered[0], &variance[0], 0)

    @property
    def memory_bytes(self):
        return sizeof(Memory) + 8 * LOG_ROWS * (KEY_WORDS + 3)

    @property
    def is_full(self):
        """Whether `take_log` must come before the next `count`."""
        return not self.has_room()

    def count(self, const unsigned char[::1] memory not None, flooded, bint sees_both):
        """Counts the new targets among CONVERSATION rows whose outcome is known. None if there are none.

        What is sent to the `flooded` hosts and prefixes is no probe, since a flood's sources are not scanning.
        """
        if not self.has_room():
            raise ValueError("the log is full")
        cdef const uint64_t[::1] prefixes = with_masks(flooded)
        cdef Py_ssize_t first = self.log.size, count = count_rows(memory)
        self.add_rows(<const Conversation*>&memory[0], count, &prefixes[0], prefixes.shape[0] // 4, sees_both)
        return self.logged(first, self.log.size) if first < self.log.size else None

    def take_log(self):
        """Returns all counts since the last call, end to end. None if there are none."""
        cdef Py_ssize_t size = self.log.size
        self.log.size = 0
        return self.logged(0, size) if size else None

    cdef object logged(self, Py_ssize_t first, Py_ssize_t end):
        rows = slice(first, end)
        failed, answered, variance = self.figures
        columns = self.keys[rows].copy(), failed[rows].copy(), answered[rows].copy(), variance[rows].copy()
        return tuple.__new__(ScanCounts, columns)

    cdef bint has_room(self) noexcept nogil:
        return self.log.size + MOST_COUNTS <= LOG_ROWS

    cdef int add_rows(self, const Conversation* rows, Py_ssize_t count, const uint64_t* flooded, Py_ssize_t victims,
                      bint sees_both) except -1 nogil:
        """Adds to the log, which must have room. `flooded` is as `with_masks` gives it."""
        cdef Probe* probes = <Probe*>malloc((count + 1) * sizeof(Probe))
        cdef Py_ssize_t listed
        cdef bint is_done = probes != NULL
        if is_done:
            listed = list_outcomes(rows, count, flooded, victims, sees_both, probes)
            if count and (self.memory.filled or has_failures(probes, listed)):
                age(&self.memory, rows[count - 1].opened_ns)
                listed = of_failing_sources(&self.memory, &self.hashing, probes, listed)
                listed = of_new_targets(&self.memory, &self.hashing, probes, listed)
                is_done = not listed or add_to_log(&self.hashing, probes, listed, &self.log)
        free(probes)
        if not is_done:
            raise MemoryError()
        return 0


cdef object with_masks(prefixes):
    """For each prefix, the two words of its address and the two of its mask, in the byte order of a flow key."""
    everything = 2**128 - 1
    pairs = [address << 128 | everything ^ everything >> bits for address, bits in prefixes]
    return np.frombuffer(b"".join([pair.to_bytes(32, "big") for pair in pairs]), np.uint64)


cdef Py_ssize_t list_outcomes(const Conversation* rows, Py_ssize_t count, const uint64_t* flooded, Py_ssize_t victims,
                              bint sees_both, Probe* probes) noexcept nogil:
    """Lists the probes that failed, and the conversations that were answered."""
    cdef Py_ssize_t i, listed = 0
    cdef bint answered, failed
    for i in range(count):
        answered = is_answered(rows + i)
        failed = is_probe(rows + i, sees_both) & (answered ^ 1)
        if victims and failed:
            failed = not is_within(rows[i].key.dst_ip, flooded, victims)
        probes[listed].row, probes[listed].failed = rows + i, failed
        listed += failed | answered
    return listed


cdef bint has_failures(const Probe* probes, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if probes[i].failed:
            return True
    return False


cdef Py_ssize_t of_failing_sources(Memory* memory, const Hashing* hashing, Probe* probes,
                                   Py_ssize_t count) noexcept nogil:
    """Keeps those whose source has had a failure, among these or lately."""
    cdef Py_ssize_t i, kept = 0
    cdef uint64_t source[2]
    for i in range(count):
        source_of(&probes[i].row.key, source)
        probes[i].cell = cell_of(address_id(source) + hashing.seed)
        memory.filled += probes[i].failed & (has(memory, probes[i].cell, 0) ^ 1)
    for i in range(count):
        mark(memory, probes[i].cell, probes[i].failed)
    for i in range(count):
        probes[kept] = probes[i]
        kept += knows(memory, probes[kept].cell)
    return kept


cdef Py_ssize_t of_new_targets(Memory* memory, const Hashing* hashing, Probe* probes, Py_ssize_t count) noexcept nogil:
    """Keeps the first probe of each target that its source has not tried lately with the same outcome."""
    cdef Py_ssize_t i, kept = 0
    cdef const FlowKey* key
    cdef uint64_t source[2]
    cdef uint64_t target[3]
    cdef uint32_t cell
    for i in range(count):
        key = &probes[i].row.key
        source_of(key, source)
        target[0], target[1] = address_id(source), address_id(key.dst_ip)
        target[2] = <uint64_t>swap16(key.dst_port) << 8 | key.protocol
        cell = cell_of(scramble(hashing.target_start + fold_words(target, 3, hashing.target_salts)) + probes[i].failed)
        probes[i].cell = cell
        prefetch(memory.cells[cell >> 6])
    for i in range(count):
        memory.filled += has(memory, probes[i].cell, 0) ^ 1
    for i in range(count):
        probes[kept], cell, key = probes[i], probes[i].cell, &probes[i].row.key
        kept += (knows(memory, cell) | is_group(key.dst_ip)) ^ 1
        mark(memory, cell, True)
    return kept


cdef bint add_to_log(const Hashing* hashing, Probe* probes, Py_ssize_t count, Log* log) noexcept nogil:
    """Adds up the probes in each scope. False for want of memory."""
    cdef IdGroups groups
    cdef Tally* tallies = <Tally*>malloc(SCOPES * count * sizeof(Tally))
    cdef Py_ssize_t i, kept = 0
    cdef uint32_t scope
    if tallies == NULL or not open_groups(&groups, count, hashing.secret):
        free(tallies)
        return False
    mark_fast_sources(probes, count, &groups, tallies)
    for scope in range(SCOPES):
        empty_groups(&groups)
        kept += add_up(hashing, probes, count, scope, &groups, tallies + kept)
    if kept > MOST_COUNTS:
        put_largest_first(tallies, kept, MOST_COUNTS)
    for i in range(min(kept, <Py_ssize_t>MOST_COUNTS)):
        scan_key(&tallies[i].first.row.key, tallies[i].scope, log.keys + KEY_WORDS * log.size)
        log.failed[log.size], log.answered[log.size] = tallies[i].failed, tallies[i].answered
        log.variance[log.size] = tallies[i].variance
        log.size += 1
    close_groups(&groups)
    free(tallies)
    return True


cdef void mark_fast_sources(Probe* probes, Py_ssize_t count, IdGroups* sources, Tally* tallies) noexcept nogil:
    cdef uint64_t source[2]
    cdef Py_ssize_t i, known
    cdef Tally* tally
    for i in range(count):
        source_of(&probes[i].row.key, source)
        known, probes[i].source = sources.count, group_of(sources, address_id(source))
        tally = tallies + probes[i].source
        tally.probes = 1 if sources.count > known else tally.probes + 1
    for i in range(count):
        probes[i].is_fast = tallies[probes[i].source].probes >= FAST_PROBES


cdef Py_ssize_t add_up(const Hashing* hashing, const Probe* probes, Py_ssize_t count, uint32_t scope, IdGroups* keys,
                       Tally* tallies) noexcept nogil:
    """Fills in a tally for each key of one scope that is more than noise. Returns how many those are."""
    cdef uint64_t key[KEY_WORDS]
    cdef uint64_t key_hash
    cdef Py_ssize_t i, known, kept = 0
    cdef double weight, failed
    cdef Tally* tally
    for i in range(count):
        scan_key(&probes[i].row.key, scope, key)
        key_hash = scramble(hashing.key_start + fold_words(key, KEY_WORDS, hashing.key_salts))
        known, weight = keys.count, weight_of(probes[i].row)
        tally, failed = tallies + group_of(keys, key_hash), weight * probes[i].failed
        if keys.count > known:
            tally[0] = Tally(failed, weight - failed, failed * (weight - 1), key_hash, probes + i, scope, 1)
        else:
            tally.failed += failed
            tally.answered += weight - failed
            tally.variance += failed * (weight - 1)
            tally.probes += 1
    for i in range(keys.count):
        if tallies[i].probes > 1 or not tallies[i].first.is_fast:
            tallies[kept] = tallies[i]
            kept += 1
    return kept


cdef inline bint is_larger(const Tally* tally, const Tally* other) noexcept nogil:
    """By their targets. Ties go by hash, so that no scope or time is favoured."""
    cdef double ours = tally.failed + tally.answered, theirs = other.failed + other.answered
    return ours > theirs or (ours == theirs and tally.hash < other.hash)


cdef void put_largest_first(Tally* tallies, Py_ssize_t count, Py_ssize_t most) noexcept nogil:
    """Leaves the `most` largest at the front. They are a heap with the smallest on top, which any larger replaces."""
    cdef Py_ssize_t i
    for i in range(most // 2 - 1, -1, -1):
        sink(tallies, most, i, tallies[i])
    for i in range(most, count):
        if is_larger(tallies + i, tallies):
            sink(tallies, most, 0, tallies[i])


cdef inline void sink(Tally* heap, Py_ssize_t size, Py_ssize_t place, Tally tally) noexcept nogil:
    cdef Py_ssize_t child = 2 * place + 1
    while child < size:
        child += child + 1 < size and is_larger(heap + child, heap + child + 1)
        if not is_larger(&tally, heap + child):
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = tally


cdef inline bint has(const Memory* memory, uint32_t cell, int generation) noexcept nogil:
    return memory.cells[cell >> 6][generation] >> (cell & 63) & 1


cdef inline bint knows(const Memory* memory, uint32_t cell) noexcept nogil:
    return has(memory, cell, 0) | has(memory, cell, 1)


cdef inline void mark(Memory* memory, uint32_t cell, uint64_t bit) noexcept nogil:
    memory.cells[cell >> 6][0] |= bit << (cell & 63)


cdef void age(Memory* memory, int64_t now_ns) noexcept nogil:
    """Forgets the older generation after MEMORY_NS or when the newer is crowded, and both after twice that time."""
    if not memory.filled:
        memory.renewed_ns = now_ns
    cdef int64_t passed = (max(now_ns, memory.renewed_ns) - min(now_ns, memory.renewed_ns)) // MEMORY_NS
    cdef Py_ssize_t i
    if passed or memory.filled > CROWDED:
        for i in range(CELL_WORDS):
            memory.cells[i][1] = memory.cells[i][0] if passed < 2 else 0
            memory.cells[i][0] = 0
        memory.filled, memory.renewed_ns = 1, now_ns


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


def stored_rows(const uint64_t[:, ::1] keys not None, const double[::1] failed not None,
                const double[::1] answered not None, const double[::1] variance not None, uint32_t sensor):
    """Turns ScanCounts into the keys, failures and answers for a window's sketch.

    Failures are their lower bounds. After each failing row of the scope SERVICES, one ties its source to the sensor.
    """
    cdef Py_ssize_t i, size = 0, count = keys.shape[0]
    if keys.shape[1] != KEY_WORDS or not count == failed.shape[0] == answered.shape[0] == variance.shape[0]:
        raise ValueError("the columns do not match")
    key_array, weight_array = np.empty((2 * count, KEY_WORDS), np.uint64), np.empty((2, 2 * count), np.int64)
    cdef uint64_t[:, ::1] rows = key_array
    cdef int64_t[:, ::1] weights = weight_array
    cdef int64_t failures
    for i in range(count):
        failures = whole(failed[i] - DEVIATIONS * sqrt(variance[i]))
        memcpy(&rows[size, 0], &keys[i, 0], 8 * KEY_WORDS)
        weights[0, size], weights[1, size] = failures, whole(answered[i])
        size += 1
        if <uint8_t>keys[i, 4] == SERVICES and failures:
            rows[size, 0], rows[size, 1], rows[size, 2], rows[size, 3] = keys[i, 0], keys[i, 1], 0, 0
            rows[size, 4], weights[0, size], weights[1, size] = SERVICES | <uint64_t>sensor << 32, failures, 0
            size += 1
    return key_array[:size], weight_array[0, :size], weight_array[1, :size]


cdef inline int64_t whole(double weight) noexcept nogil:
    return <int64_t>rint(min(weight, <double>(1LL << 48))) if weight > 0 else 0
