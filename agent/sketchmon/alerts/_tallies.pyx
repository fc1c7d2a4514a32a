"""One period's tallies of failed and answered probes, and the scans among them. scans.py has the rules for that."""

cimport cython
from cpython.mem cimport PyMem_Free
from libc.math cimport ceil, floor, rint, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from sketchmon.monitors._key_numbers cimport KeyNumbers, expect, known_number, number_of, resized

from streamsketch import Figure
from streamsketch.core.intervals import DEVIATIONS

cdef double HALF_DEVIATIONS = DEVIATIONS / 2

cdef enum:  # of a SCAN_KEY
    KEY_WORDS = 5
    KEY_BYTES = 40
    SOURCE_BYTES = 16
    SCOPE_AT = 32
    SENSOR_AT = 36


cdef struct Tally:
    double failed
    double answered
    double variance
    bint is_going_on


cdef struct Bounded:
    double value
    double lower
    double upper


cdef inline Bounded bounds_of(double value, double variance) noexcept:
    if not (variance > 0 and value > 0):
        return Bounded(rint(value), rint(value), rint(value))
    cdef double part = variance / value
    cdef double below = max(sqrt(value / part) - HALF_DEVIATIONS, 0), above = sqrt(value / part) + HALF_DEVIATIONS
    return Bounded(rint(value), floor(part * (below * below)), ceil(part * (above * above)))


cdef figure_of(Bounded count):
    return Figure(int(count.value), int(count.lower), int(count.upper))


def bounded(double value, double variance):
    """Gives 99% bounds to a count that was estimated from a sample with this variance.

    They are those of a Poisson count of equal parts, with as many parts as give the variance.
    """
    return figure_of(bounds_of(value, variance))


@cython.final
@cython.no_gc
cdef class Scan:
    """A source that has tried enough hosts or ports in vain to be a scanner."""

    cdef readonly bytes key  # of its tally
    cdef readonly object probing
    cdef bint is_mixed
    cdef public tuple sensors
    cdef Bounded count

    @property
    def failed(self):
        """How many targets have not answered, as a Figure."""
        return figure_of(self.count)

    def is_outside(self, double lowest, double highest):
        """Whether `failed` is certainly below the one limit or above the other."""
        return self.count.lower > highest or self.count.upper < lowest

    def __lt__(self, Scan other not None):
        if self.is_mixed != other.is_mixed:
            return other.is_mixed
        return self.count.value > other.count.value


@cython.final
cdef class TallyTable:
    """A tally for each SCAN_KEY, in the order in which the keys first came. It grows until `keep` is called."""

    cdef KeyNumbers numbers
    cdef Tally* tallies
    cdef uint32_t* going_on  # the tallies that have had failures since `take_scans`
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
            expect(self.numbers, &keys[i, 0], KEY_WORDS)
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

    def take_scans(self, TallyTable earlier not None, double least, dict demands not None, dict named not None, name):
        """The tallies that have had failures since the last call and, with the `earlier` ones, are scans.

        For each Scope, `demands` has the share of the targets that must have failed, and how many times `least` the
        failures' lower bound must exceed. Once is enough for a key in `named`, which gives its scan's `probing`. Other
        scans' keys are added to that, with what `name` makes of them. The largest come first, but mixed ones last.
        """
        cdef double failing, times
        cdef Bounded failures
        cdef Scan scan
        cdef Py_ssize_t i, number, count = self.going_on_count
        cdef const uint64_t* key
        cdef Tally both
        cdef list found = []
        self.going_on_count = 0
        for i in range(count):
            self.tallies[self.going_on[i]].is_going_on = False
            expect(earlier.numbers, self.numbers.keys + KEY_WORDS * self.going_on[i], KEY_WORDS)
        for i in range(count):
            key, both = self.numbers.keys + KEY_WORDS * self.going_on[i], self.tallies[self.going_on[i]]
            number = known_number(earlier.numbers, key, KEY_WORDS)
            if number >= 0:
                both.failed += earlier.tallies[number].failed
                both.answered += earlier.tallies[number].answered
                both.variance += earlier.tallies[number].variance
            if both.failed <= least or (demand := demands.get((<const unsigned char*>key)[SCOPE_AT])) is None:
                continue
            failing, times = demand
            if both.failed < failing * (both.failed + both.answered):
                continue
            packed, failures = (<const char*>key)[:KEY_BYTES], bounds_of(both.failed, both.variance)
            probing = named.get(packed)
            if failures.lower > (times * least if probing is None else least):
                if probing is None:
                    probing = named[packed] = name(packed)
                scan = Scan.__new__(Scan)
                scan.is_mixed = probing.is_mixed
                scan.key, scan.probing, scan.sensors, scan.count = packed, probing, (), failures
                found.append(scan)
        found.sort()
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
