"""The table of sampled conversations, and whether each has been answered. conversation_tracker.py explains it."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from sketchmon.flows._conversation_keys cimport ANSWERED, KIND_PING, PACKET, ROW_MASK, Record
from sketchmon.flows._conversation_rows cimport LAST_SECOND, SECOND_NS, Conversation, count_rows, weight_of
from sketchmon.flows._conversation_table cimport (
    CELLS, CLUE_CELLS, KINDS, PROBES, SIGN_BITS, Index, Table, find, home_of, is_in_sample, sign_of
)
from sketchmon.flows._following cimport follow_packets
from sketchmon.flows._layout cimport flow_keys
from streamsketch.core._cache cimport set_bit
from streamsketch.core._hashing cimport leading_zeros, prefetch, rehash

import os

import numpy as np

cdef enum:
    AHEAD = 24  # rows

cdef float NO_CLUES[CLUE_CELLS]


@cython.final
cdef class PacketRows:
    """The columns of a batch, which are checked once however many calls follow it.

    With `records`, each row has its own sampling rate, and those of whole flows are passed over.
    """

    def __cinit__(self, const uint64_t[:, ::1] words not None, const int64_t[::1] packets not None,
                  const int64_t[::1] octets not None, const int64_t[::1] times_ns not None,
                  const uint64_t[::1] fragments, const unsigned char[::1] records, uint32_t sampling_rate):
        cdef Py_ssize_t count = words.shape[0]
        if not count == packets.shape[0] == octets.shape[0] == times_ns.shape[0]:
            raise ValueError("the columns do not match")
        if fragments is not None and fragments.shape[0] != count:
            raise ValueError("the columns do not match")
        if records is not None and records.shape[0] != count * sizeof(Record):
            raise ValueError("the columns do not match")
        self.words, self.packets, self.octets, self.times_ns = words, packets, octets, times_ns
        self.fragments, self.records, self.count = fragments, records, count
        self.columns.flows, self.columns.sampling_rate = flow_keys(words), sampling_rate
        self.columns.packets, self.columns.octets, self.columns.times_ns = &packets[0], &octets[0], &times_ns[0]
        self.columns.fragments = &fragments[0] if fragments is not None else NULL
        self.columns.records = <const Record*>&records[0] if records is not None else NULL

    def survey(self, Py_ssize_t start, Py_ssize_t end):
        """Whether any of some rows is a flow record, and the lowest sampling rate of the packets, or 0 without any."""
        if not 0 <= start < end <= self.count:
            raise ValueError("there are no such rows")
        cdef const Record* records = self.columns.records
        cdef Py_ssize_t i, packets = 0
        cdef uint32_t lowest = 0xFFFFFFFFU
        if records == NULL:
            return False, self.columns.sampling_rate
        for i in range(start, end):
            if records[i].kind == PACKET:
                packets, lowest = packets + 1, min(lowest, records[i].sampling_rate)
        return packets < end - start, max(lowest, 1U) if packets else 0


@cython.final
cdef class ConversationTable:
    """Rows in the order of their opening, in the caller's `memory`, and a hash index to them in its `slots`."""

    def __cinit__(self, unsigned char[::1] memory not None, uint32_t[::1] slots not None, uint64_t seed):
        cdef Table* table = &self.table
        table.capacity = count_rows(memory)
        if not 1 <= table.capacity <= min(ROW_MASK, slots.shape[0] // 2) or slots.shape[0] & (slots.shape[0] - 1):
            raise ValueError("the rows and slots do not match")
        cdef uint64_t[::1] signs = np.empty((slots.shape[0] << SIGN_BITS) // 64 + 1, np.uint64)
        cdef uint8_t[::1] seen = np.empty(table.capacity, np.uint8)
        self.buffers = memory, slots, signs, seen
        table.signs, table.seen, table.probe_kinds = &signs[0], &seen[0], PROBES
        table.index.rows, table.index.slots = <Conversation*>&memory[0], &slots[0]
        table.index.last_slot, table.index.shift = slots.shape[0] - 1, leading_zeros(slots.shape[0] - 1)
        table.index.secret = int.from_bytes(os.urandom(8), "little") | 1
        for i in range(3):
            table.salts[i] = rehash(~seed, 3 + i) | 1
        keep(table, NULL, 0, NULL)

    @property
    def size(self):
        return self.table.size

    @property
    def clock_ns(self):
        return self.table.clock_ns

    @property
    def memory_bytes(self):
        return sizeof(Table) + sum([buffer.nbytes for buffer in self.buffers])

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
        cdef int64_t passed
        if start == end or not 0 <= second <= LAST_SECOND:
            return end
        table.clock_ns = max(table.clock_ns, second * SECOND_NS)
        for passed in range(max(table.clue_second + 1, second - 3), second + 1):
            memset(table.clues[passed & 3], 0, sizeof(float) * CLUE_CELLS)
        table.clue_second = max(table.clue_second, second)
        return follow_packets(table, &batch.columns, start, end, (second + 1) * SECOND_NS - 1)

    cdef bint has_waiting(self, Py_ssize_t count, int64_t until_ns) noexcept nogil:
        """Whether at least so many rows were opened before this time and are not judged yet."""
        cdef Py_ssize_t last = self.table.judged + count - 1
        return last < self.table.size and self.table.index.rows[last].opened_ns < until_ns

    cdef Py_ssize_t judge(self, int64_t until_ns) noexcept nogil:
        """Notes which of the further rows that were opened before a time are unanswered. Returns the first of them.

        In a sample of the packets hardly any answer is seen, so such a row never counts as unanswered.
        """
        cdef Py_ssize_t first = self.table.judged
        cdef Conversation* row = self.table.index.rows + first
        cdef Conversation* end = self.table.index.rows + self.table.size
        while row < end and row.opened_ns < until_ns:
            prefetch(row + AHEAD)
            prefetch(&row[AHEAD].key)
            row.counted = (row.state & ANSWERED == 0) & (row.sampling_rate <= 1)
            row += 1
        self.table.judged = row - self.table.index.rows
        return first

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
        cdef Conversation* row = table.index.rows + table.reported
        cdef Conversation* end = table.index.rows + table.judged
        with nogil:
            while row < end and count < room:
                prefetch(row + AHEAD)
                prefetch(&row[AHEAD].key)
                memcpy(&addresses[count, 0], &row.key, 32)
                counts[count] = weight_of(row)
                count, row = count + (row.counted != 0), row + 1
            table.reported, row = row - table.index.rows, table.index.rows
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
        cdef uint32_t[::1] recent = np.empty(table.size + 1, np.uint32)
        since_ns = max(since_ns, table.forgotten_ns)
        cdef Py_ssize_t i, open_rows = 0, calm_rows = 0, found = list_recent(table, since_ns, &recent[0])
        number_array, packet_array = np.empty((2, found + 1), np.intp), np.empty((2, found + 1))
        cdef Py_ssize_t[:, ::1] numbers = number_array
        cdef double[:, ::1] packets = packet_array
        cdef const Conversation* row
        cdef bint is_calm, is_active
        for i in range(found):
            prefetch(table.index.rows + recent[min(i + AHEAD, found - 1)])
            row = table.index.rows + recent[i]
            is_active, is_calm = row.seen_ns >= since_ns, (row.state & ANSWERED != 0) & (row.kind != KIND_PING)
            numbers[0, open_rows] = numbers[1, calm_rows] = recent[i]
            packets[0, open_rows] = packets[1, calm_rows] = (
                <double>row.by_second[0] + row.by_second[1] + row.by_second[2] + row.by_second[3]
            )
            open_rows, calm_rows = open_rows + (is_active & (is_calm ^ 1)), calm_rows + (is_active & is_calm)
        return (
            (number_array[0, :open_rows], packet_array[0, :open_rows]),
            (number_array[1, :calm_rows], packet_array[1, :calm_rows]),
        )

    def has_seen_more(self, Py_ssize_t count, int64_t since_ns):
        """Whether more than so many rows have had a packet since this time."""
        cdef Py_ssize_t i, seen = 0, size = self.table.size
        since_ns = max(since_ns, self.table.forgotten_ns)
        if not 0 <= count < size:
            return count < size
        if self.table.index.rows[size - count - 1].opened_ns >= since_ns:
            return True
        for i in range(size):
            seen += self.table.index.rows[i].seen_ns >= since_ns
        return seen > count

    def population(self, int64_t since_ns):
        """For each kind, how many conversations the rows stand for that have had a packet since this time."""
        cdef uint32_t[::1] recent = np.empty(self.table.size + 1, np.uint32)
        since_ns = max(since_ns, self.table.forgotten_ns)
        cdef Py_ssize_t i, found = list_recent(&self.table, since_ns, &recent[0])
        cdef int64_t sums[KINDS]
        cdef const Conversation* row
        memset(sums, 0, sizeof(sums))
        for i in range(found):
            prefetch(self.table.index.rows + recent[min(i + AHEAD, found - 1)])
            row = self.table.index.rows + recent[i]
            sums[row.kind] += weight_of(row) * (row.seen_ns >= since_ns)
        return sums

    def forget(self, int64_t since_ns):
        """Forgets the rows that have had no packet since this time. While there is much room, they stay in place."""
        if since_ns <= self.table.forgotten_ns:
            return
        self.table.forgotten_ns, self.table.holds_forgotten = since_ns, True
        if 2 * self.table.size > self.table.capacity or since_ns > self.table.clock_ns:
            self.drop_forgotten()

    def drop_forgotten(self):
        """Frees the rows that `forget` has left in place. Returns whether there were any."""
        cdef Py_ssize_t size = self.table.size
        if not self.table.holds_forgotten:
            return False
        cdef uint32_t[::1] numbers = np.empty(size + 1, np.uint32)
        with nogil:
            keep(&self.table, &numbers[0], list_staying(&self.table, NULL, &numbers[0]), NULL)
        return self.table.size < size

    def thin_out(self, int64_t since_ns, const uint8_t[::1] levels not None, const uint8_t[::1] opening not None,
                 Py_ssize_t most, Py_ssize_t room):
        """As `forget`, and keeps only the rows whose hash has as many leading zeros as their kind has `levels`.

        From now on a new conversation needs as many as `opening` has for its kind. A sender can choose hashes that stay
        in any sample, so if over `most` rows would stay, the newest `room` do.
        """
        if not levels.shape[0] == opening.shape[0] == KINDS or max(bytes(levels) + bytes(opening)) > 62:
            raise ValueError("there must be a level below 63 for each kind")
        if not 0 <= room <= most:
            raise ValueError("the room does not fit")
        memcpy(self.table.levels, &opening[0], KINDS)
        self.table.is_sampling, self.table.forgotten_ns = any(bytes(opening)), max(since_ns, self.table.forgotten_ns)
        cdef uint32_t[::1] numbers = np.empty(self.table.size + 1, np.uint32)
        cdef Py_ssize_t count, first
        with nogil:
            count = list_staying(&self.table, &levels[0], &numbers[0])
            first = count - room if count > most else 0
            keep(&self.table, &numbers[first], count - first, &levels[0])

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


cdef Py_ssize_t list_recent(const Table* table, int64_t since_ns, uint32_t* numbers) noexcept nogil:
    """Lists the rows that have had a packet since this time, and a few that have not, without visiting any."""
    cdef int64_t second = table.clock_ns // SECOND_NS
    cdef int64_t oldest = min(second - max(since_ns, 0) // SECOND_NS, 255)
    cdef const uint8_t* seen = table.seen
    cdef Py_ssize_t i, found = 0
    for i in range(table.size):
        numbers[found] = <uint32_t>i
        found += <uint8_t>(second - seen[i]) <= oldest
    return found


cdef Py_ssize_t list_staying(const Table* table, const uint8_t* levels, uint32_t* numbers) noexcept nogil:
    """Lists the rows that are not forgotten, and with `levels` only those in their kind's sample."""
    cdef int64_t since_ns = table.forgotten_ns
    cdef Py_ssize_t i, count = 0, found = list_recent(table, since_ns, numbers)
    cdef const Conversation* row
    for i in range(found):
        prefetch(table.index.rows + numbers[min(i + AHEAD, found - 1)])
        row, numbers[count] = table.index.rows + numbers[i], numbers[i]
        count += (row.seen_ns >= since_ns) & is_in_sample(row.hash, levels[row.kind] if levels else 0)
    return count


cdef void keep(Table* table, const uint32_t* numbers, Py_ssize_t count, const uint8_t* levels) noexcept nogil:
    """Moves the rows with these ascending numbers to the front, and forgets the others."""
    cdef Index index = table.index
    cdef Py_ssize_t i, number, judged = 0, reported = 0, late = 0
    cdef Conversation* row
    memset(index.slots, 0, 4 * (index.last_slot + 1))
    if table.is_sampling:
        memset(table.signs, 0, 8 * ((index.last_slot + 1 << SIGN_BITS) // 64 + 1))
    for i in range(count):
        row = index.rows + numbers[min(i + AHEAD, count - 1)]
        prefetch(row)
        prefetch(&row.key)
        prefetch(index.slots + home_of(&index, index.rows[numbers[min(i + AHEAD // 3, count - 1)]].hash))
        number, row = numbers[i], index.rows + i
        if number != i:
            row[0], table.seen[i] = index.rows[number], table.seen[number]
        if levels:  # a conversation that has been judged goes on only as one of those that are sampled from now on
            row.level = levels[row.kind] if number < table.judged else max(row.level, levels[row.kind])
        find(&index, row.hash, home_of(&index, row.hash))[0] = <uint32_t>(row.hash & ~ROW_MASK | (i + 1))
        if table.is_sampling:
            set_bit(table.signs, sign_of(&index, row.hash))
        judged, reported = judged + (number < table.judged), reported + (number < table.reported)
        late += (row.counted != 0) & (row.state & ANSWERED != 0)
    table.size, table.judged, table.reported, table.late = count, judged, reported, late
    table.forgotten_ns, table.holds_forgotten = min(table.forgotten_ns, table.clock_ns), False


cdef inline double largest(const double* cells) noexcept nogil:
    cdef double first = 0, second = 0, third = 0, fourth = 0  # apart, so that no step waits for the one before
    cdef Py_ssize_t i
    for i in range(CELLS // 4):
        first, second = max(first, cells[4 * i]), max(second, cells[4 * i + 1])
        third, fourth = max(third, cells[4 * i + 2]), max(fourth, cells[4 * i + 3])
    return max(max(first, second), max(third, fourth))
