"""The loops over flow records that spread them over the seconds. playout.py explains them."""

cimport cython
from libc.math cimport INFINITY, fabs, fmod
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from sketchmon.flows._conversation_keys cimport Record
from streamsketch.core._hashing cimport rehash

import numpy as np

from streamsketch.core.memory import table

cdef double SECOND_NS = 1e9, UNIT = 2.0 ** -53

cdef enum:
    DIRECTIONS = 5


cdef struct Arrival:  # times are in seconds, from the beginning of the second in which the record arrived
    double start, duration
    double amounts[2]  # packets and bytes
    float scale  # how many records it stands for among those that are kept whole; 0 if it is not one of them
    uint8_t direction
    uint8_t is_timed  # the others count in the second of their arrival


cdef struct Cell:  # of a second and a direction; each pair is of packets and bytes
    double amounts[2]
    double steps[2]  # in the rate, from this second on


ARRIVAL = np.dtype(
    [("start", "f8"), ("duration", "f8"), ("amounts", "f8", 2), ("scale", "f4"), ("direction", "u1"), ("timed", "?")],
    align=True,
)


@cython.final
cdef class Arrivals:
    """Holds the records that arrived in one second, until all are known and can be given their delay."""

    cdef object memory
    cdef double[::1] cell_memory
    cdef Arrival* held
    cdef Py_ssize_t capacity
    cdef readonly Py_ssize_t size
    cdef readonly double needed_delay  # so that no record that is recent begins in the past
    cdef double oldest_start, old_before, longest
    cdef uint64_t draws

    def __cinit__(self, Py_ssize_t capacity, double old_before, double longest):
        """A record that starts before `old_before` needs no delay. None is played for more than `longest`."""
        if capacity < 1 or ARRIVAL.itemsize != sizeof(Arrival):
            raise ValueError("the records do not fit")
        self.memory = table((capacity,), ARRIVAL)
        seconds = int(max(longest, -old_before) + longest) + 2  # to the end of the longest record that starts last
        self.cell_memory = table((seconds * DIRECTIONS * sizeof(Cell) // sizeof(double),), np.float64)
        cdef uint8_t[::1] view = self.memory.view(np.uint8)
        self.held, self.capacity, self.old_before, self.longest = <Arrival*>&view[0], capacity, old_before, longest

    @property
    def rows(self):
        return self.memory[: self.size]

    def clear(self):
        self.size = 0
        self.needed_delay = self.oldest_start = 0

    def hold(self, const int64_t[::1] times_ns, const uint8_t[::1] records, const int64_t[::1] packets,
             const int64_t[::1] octets, const uint8_t[::1] directions, Py_ssize_t begin, Py_ssize_t end,
             int64_t second_ns):
        """Takes some rows of a batch. Returns `end`, or else the first row for which there is no room."""
        cdef Py_ssize_t i, count = times_ns.shape[0]
        if not 0 <= begin < end <= count == packets.shape[0] == octets.shape[0] == directions.shape[0]:
            raise ValueError("the columns do not match")
        if records.shape[0] != count * sizeof(Record):
            raise ValueError("the columns do not match")
        cdef const Record* facts = <const Record*>&records[0]
        cdef Arrival* new = self.held + self.size
        cdef double start, duration, earliest = -self.needed_delay, old_before = self.old_before
        end = min(end, begin + self.capacity - self.size)
        with nogil:
            for i in range(begin, end):
                duration = max(facts[i].duration_ns, 0) / SECOND_NS
                start = (max(times_ns[i] - second_ns, 0) - max(facts[i].age_ns, 0)) / SECOND_NS - duration
                new.start, new.duration, new.direction = start, duration, directions[i]
                new.amounts[0], new.amounts[1], new.scale = packets[i], octets[i], 0
                new.is_timed = (facts[i].duration_ns > 0) | (facts[i].age_ns > 0)
                if start < old_before:
                    self.oldest_start = min(self.oldest_start, start)
                else:
                    earliest = min(earliest, start)
                new += 1
        self.size, self.needed_delay = self.size + end - begin, -earliest
        return end

    def choose(self, Py_ssize_t count, double packet_rate, double byte_rate):
        """Draws from the last `count` records those to keep whole, and returns their places among these.

        One with either of the rates is certain to be drawn, and a slower one has a chance in proportion.
        """
        if not 0 <= count <= self.size:
            raise ValueError("there are fewer records than that")
        places = np.empty(count + 1, np.int64)
        cdef int64_t[::1] chosen = places
        cdef Arrival* row = self.held + self.size - count
        cdef Py_ssize_t i, found = 0
        cdef bint takes_all = not (packet_rate > 0 and byte_rate > 0)
        cdef double per_packet = 1 / packet_rate, per_byte = 1 / byte_rate, weight, seconds
        with nogil:
            for i in range(count):
                seconds = max(row.duration, 1)
                weight = max(fabs(row.amounts[0]) * per_packet, fabs(row.amounts[1]) * per_byte)
                weight = INFINITY if takes_all else weight
                if row.is_timed and <int64_t>(rehash(0, self.draws + i) >> 11) * UNIT * seconds < weight:
                    row.scale, chosen[found] = max(seconds / weight, 1), i
                    found += 1
                row += 1
        self.draws += count
        return places[:found]

    def spread(self, double delay):
        """Moves each start to when it is played, and adds the records up by the second.

        Returns the time from the first start to the last end, and an array of [second, direction, packets or bytes].
        """
        cdef Cell* cells = <Cell*>&self.cell_memory[0]
        cdef Py_ssize_t i, room = self.cell_memory.shape[0] * sizeof(double) // sizeof(Cell) // DIRECTIONS
        cdef double old_before = self.old_before, longest = self.longest
        cdef double start, end, first_start = INFINITY, last_end = 0, played_until = 0
        cdef Arrival* row
        with nogil:
            for i in range(self.size):
                row = self.held + i
                if row.start < old_before:  # these keep their distances, and the earliest begins now
                    start = fmod(row.start - self.oldest_start, longest)
                else:
                    start = row.start + delay if row.is_timed else 0
                row.start, end = start, start + min(row.duration, longest)
                if not 0 <= start <= end < room or row.direction >= DIRECTIONS:
                    raise ValueError("a record is outside the seconds that can be played")
                first_start, last_end = min(first_start, start), max(last_end, start + row.duration)
                played_until = max(played_until, end)
                add_to_cells(cells + row.direction, row, end)
        return last_end - first_start, taken_amounts(cells, <Py_ssize_t>played_until + 1)


cdef inline void add_to_cells(Cell* cells, const Arrival* row, double end) noexcept nogil:
    """A long record is a rate that is switched on and off, so it costs no more than a short one.

    A step counts in full in its own second, so the amounts make up for the part of that second which came before it.
    """
    cdef Py_ssize_t column, first = <Py_ssize_t>row.start, last = <Py_ssize_t>end
    cdef Cell* opening = cells + first * DIRECTIONS
    cdef Cell* closing = cells + last * DIRECTIONS
    cdef double before = row.start - first, after = end - last, duration = row.duration, rate
    for column in range(2):
        if duration <= 1:
            opening.amounts[column] += row.amounts[column]
        else:
            rate = row.amounts[column] / duration
            opening.steps[column] += rate
            opening.amounts[column] -= rate * before
            closing.steps[column] -= rate
            closing.amounts[column] += rate * after


cdef taken_amounts(Cell* cells, Py_ssize_t seconds):
    """What the cells of the first seconds add up to. It clears them."""
    found = np.empty((seconds, DIRECTIONS, 2))
    cdef double[:, :, ::1] amounts = found
    cdef Py_ssize_t second, direction, column
    cdef double rate
    for direction in range(DIRECTIONS):
        for column in range(2):
            rate = 0
            for second in range(seconds):
                rate += cells[second * DIRECTIONS + direction].steps[column]
                amounts[second, direction, column] = cells[second * DIRECTIONS + direction].amounts[column] + rate
    memset(cells, 0, seconds * DIRECTIONS * sizeof(Cell))
    return found
