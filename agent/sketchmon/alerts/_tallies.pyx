"""One period's tallies of failed and answered probes. scans.py says what becomes of them."""

cimport cython
from cpython.mem cimport PyMem_Free
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from sketchmon.monitors._key_numbers cimport KeyNumbers, known_number, number_of, resized

cdef enum:  # of a SCAN_KEY
    KEY_WORDS = 5
    KEY_BYTES = 40
    SOURCE_BYTES = 16
    SENSOR_AT = 36


cdef struct Tally:
    double failed
    double answered
    double variance
    bint is_going_on


@cython.final
cdef class TallyTable:
    """A tally for each SCAN_KEY, in the order in which the keys first came. It grows until `keep` is called."""

    cdef KeyNumbers numbers
    cdef Tally* tallies
    cdef uint32_t* going_on  # the tallies that have had failures since `take_going_on`
    cdef Py_ssize_t going_on_count

    def __cinit__(self):
        self.numbers = KeyNumbers(KEY_WORDS)

    def __dealloc__(self):
        PyMem_Free(self.tallies)
        PyMem_Free(self.going_on)

    def __len__(self):
        return self.numbers.size

    def __contains__(self, bytes key not None):
        cdef uint64_t words[KEY_WORDS]
        if len(key) != KEY_BYTES:
            return False
        memcpy(words, <const char*>key, KEY_BYTES)
        return known_number(self.numbers, words, KEY_WORDS) >= 0

    cdef int reserve(self, Py_ssize_t count) except -1:
        if count > self.numbers.room or self.tallies == NULL:
            # A table's room is under twice what is asked for, and at least four.
            self.going_on = <uint32_t*>resized(self.going_on, (2 * count + 4) * sizeof(uint32_t))
            self.tallies = <Tally*>resized(self.tallies, (2 * count + 4) * sizeof(Tally))
            self.numbers.reserve(count)
        return 0

    def add(self, const uint64_t[:, ::1] keys not None, const double[:] failed not None,
            const double[:] answered not None, const double[:] variance not None):
        """Adds the columns of a ScanCounts. Returns the keys that only say which sensor saw a source."""
        cdef Py_ssize_t i, number, size, count = keys.shape[0]
        if keys.shape[1] != KEY_WORDS or not count == failed.shape[0] == answered.shape[0] == variance.shape[0]:
            raise ValueError("the columns do not match")
        cdef const char* key
        cdef uint32_t sensor
        cdef Tally* tally
        cdef list of_sensors = []
        self.reserve(self.numbers.size + count)
        for i in range(count):
            key = <const char*>&keys[i, 0]
            memcpy(&sensor, key + SENSOR_AT, sizeof(sensor))
            if sensor:
                of_sensors.append(key[:KEY_BYTES])
                continue
            size = self.numbers.size
            number = number_of(self.numbers, &keys[i, 0], KEY_WORDS)
            tally = self.tallies + number
            if number == size:
                memset(tally, 0, sizeof(Tally))
            tally.failed += failed[i]
            tally.answered += answered[i]
            tally.variance += variance[i]
            if failed[i] != 0 and not tally.is_going_on:
                tally.is_going_on = True
                self.going_on[self.going_on_count] = <uint32_t>number
                self.going_on_count += 1
        return of_sensors

    def take_going_on(self, TallyTable earlier not None, double least):
        """The tallies that have had failures since the last call, and over `least` together with the `earlier` ones.

        Each is its key, and the two periods' sums of failed, answered and variance.
        """
        cdef Py_ssize_t i, number, count = self.going_on_count
        cdef const uint64_t* key
        cdef Tally both
        cdef list found = []
        self.going_on_count = 0
        for i in range(count):
            self.tallies[self.going_on[i]].is_going_on = False
        for i in range(count):
            key, both = self.numbers.keys + KEY_WORDS * self.going_on[i], self.tallies[self.going_on[i]]
            number = known_number(earlier.numbers, key, KEY_WORDS)
            if number >= 0:
                both.failed += earlier.tallies[number].failed
                both.answered += earlier.tallies[number].answered
                both.variance += earlier.tallies[number].variance
            if both.failed > least:
                found.append(((<const char*>key)[:KEY_BYTES], both.failed, both.answered, both.variance))
        return found

    def count_targets(self, double[::1] out not None):
        """Fills `out` with each tally's failed and answered targets."""
        if out.shape[0] != self.numbers.size:
            raise ValueError("there must be a place for each tally")
        cdef Py_ssize_t number
        for number in range(out.shape[0]):
            out[number] = self.tallies[number].failed + self.tallies[number].answered

    def keep(self, const Py_ssize_t[::1] kept not None):
        """Drops all tallies but those with these numbers, which take this order."""
        cdef TallyTable smaller = TallyTable()
        cdef Py_ssize_t i
        smaller.reserve(kept.shape[0])
        for i in range(kept.shape[0]):
            if not 0 <= kept[i] < self.numbers.size:
                raise ValueError("there is no such tally")
            smaller.take_from(self, kept[i])
        self.become(smaller)

    def forget(self, bytes source not None):
        """Drops the tallies of the source with these 16 bytes."""
        if len(source) != SOURCE_BYTES:
            raise ValueError("an address has 16 bytes")
        cdef TallyTable smaller = TallyTable()
        cdef Py_ssize_t number
        smaller.reserve(self.numbers.size)
        for number in range(self.numbers.size):
            if memcmp(self.numbers.keys + KEY_WORDS * number, <const char*>source, SOURCE_BYTES):
                smaller.take_from(self, number)
        self.become(smaller)

    cdef inline void take_from(self, TallyTable other, Py_ssize_t theirs) noexcept:
        cdef Py_ssize_t ours = number_of(self.numbers, other.numbers.keys + KEY_WORDS * theirs, KEY_WORDS)
        self.tallies[ours] = other.tallies[theirs]
        self.tallies[ours].is_going_on = False

    cdef void become(self, TallyTable other) noexcept:
        """Copies a table that is no larger. This one's memory is kept, since it will soon be filled again."""
        cdef Py_ssize_t number
        self.numbers.empty()
        self.going_on_count = 0
        for number in range(other.numbers.size):
            self.take_from(other, number)
