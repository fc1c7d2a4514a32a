"""Some of a sample's conversations, as a set that can be narrowed, grouped and added up without copying any.

suspects.py and flood_signs.py ask hundreds of small questions of a sample. Here each is one loop over row numbers.
"""

cimport cython
from cpython.mem cimport PyMem_Free
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from sketchmon.flows._conversation_keys cimport ANSWERED, KIND_ACK, KIND_OTHER, KIND_PING, KIND_SYN, KIND_UDP, REFUSED
from sketchmon.flows._conversation_rows cimport RECENT_SECONDS, is_group
from sketchmon.flows._layout cimport FLOW_WORDS, FlowKey, flow_keys, swap64
from sketchmon.monitors._heaviest_groups cimport Group, sort_heaviest
from sketchmon.monitors._key_numbers cimport KeyNumbers, known_number, number_of, resized
from sketchmon.monitors._traits cimport SOURCE, TO_SAME_PORT, value_of

cdef enum:
    SYN_PRESSURE = 5  # as in suspects.py

cdef enum:  # Amount in conversation_rows.py
    WEIGHT, ALL_PACKETS, ALL_REPLIES, SEEN_PACKETS, SIZE, SAMPLING_RATE, LASTED_NS, PACKET_RATE, PRESSURE, CLUES


@cython.final
@cython.internal
cdef class Columns:
    """A sample's columns, and the working memory that all sets of its rows share."""

    cdef const uint64_t[:, ::1] words
    cdef const FlowKey* keys
    cdef const double[::1] weights, packets, sizes, replies, sampling_rates
    cdef const uint8_t[::1] kinds, states
    cdef const int64_t[::1] opened_ns, lasted_ns
    cdef const float[:, :] recent
    cdef uint32_t* tags  # for each row, the `network_tag` of its source and of its destination
    cdef KeyNumbers numbers
    cdef double* amounts  # one for each row of the set that is at work
    cdef uint64_t* values  # the same
    cdef uint32_t* chosen  # the same
    cdef Group* groups

    def __dealloc__(self):
        PyMem_Free(self.tags)
        PyMem_Free(self.amounts)
        PyMem_Free(self.values)
        PyMem_Free(self.chosen)
        PyMem_Free(self.groups)


def all_rows(words, weights, kinds, states, opened_ns, lasted_ns, packets, sizes, replies, recent, sampling_rates):
    """The set of all rows of these columns of a Conversations. The columns must not change while it is in use."""
    cdef Columns table = Columns()
    table.words, table.weights, table.kinds, table.states = words, weights, kinds, states
    table.opened_ns, table.lasted_ns, table.packets, table.sizes = opened_ns, lasted_ns, packets, sizes
    table.replies, table.recent, table.sampling_rates = replies, recent, sampling_rates
    cdef Py_ssize_t i, count = len(words)
    for column in (weights, kinds, states, opened_ns, lasted_ns, packets, sizes, replies, recent, sampling_rates):
        if len(column) != count:
            raise ValueError("the columns do not match")
    if table.recent.shape[1] != RECENT_SECONDS or count >> 28:
        raise ValueError("the columns do not match")
    table.keys, table.numbers = flow_keys(table.words), KeyNumbers(1)
    table.amounts = <double*>resized(NULL, count * sizeof(double))
    table.values = <uint64_t*>resized(NULL, count * sizeof(uint64_t))
    table.chosen = <uint32_t*>resized(NULL, count * sizeof(uint32_t))
    table.groups = <Group*>resized(NULL, count * sizeof(Group))
    table.tags = <uint32_t*>resized(NULL, 2 * count * sizeof(uint32_t))
    for i in range(count):
        table.chosen[i] = <uint32_t>i
        table.tags[2 * i], table.tags[2 * i + 1] = network_tag(table.keys[i].src_ip), network_tag(table.keys[i].dst_ip)
    return chosen_rows(table, count)


cdef Rows unfilled_rows(Columns table, Py_ssize_t room):
    cdef Rows made = Rows.__new__(Rows)
    made.table, made.rows = table, <uint32_t*>resized(NULL, room * sizeof(uint32_t))
    return made


cdef Rows chosen_rows(Columns table, Py_ssize_t count):
    """The set of the first `count` of `table.chosen`."""
    cdef Rows made = unfilled_rows(table, count)
    memcpy(made.rows, table.chosen, count * sizeof(uint32_t))
    made.count = count
    return made


@cython.final
@cython.no_gc
cdef class Rows:
    """A set of one sample's rows, which never changes. `|` and `-` work as for any set, and an empty one is false.

    All sets of a sample share their working memory, so they keep the GIL.
    """

    cdef Columns table
    cdef uint32_t* rows  # ascending
    cdef Py_ssize_t count

    def __init__(self):
        raise TypeError("sets of rows come from all_rows")

    def __dealloc__(self):
        PyMem_Free(self.rows)

    def __len__(self):
        return self.count

    def numbers(self):
        """The rows' numbers in the sample, as the bytes of an array of uint32."""
        return (<const char*>self.rows)[:self.count * sizeof(uint32_t)]

    def __or__(self, Rows other not None):
        return self.combined(other, True)

    def __sub__(self, Rows other not None):
        return self.combined(other, False)

    cdef inline Rows combined(self, Rows other, bint is_union):
        if other.table is not self.table:
            raise ValueError("the rows are of different samples")
        if not other.count:
            return self
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i = 0, j = 0, count = 0
        cdef uint32_t ours, theirs
        while i < self.count and j < other.count:
            ours, theirs = self.rows[i], other.rows[j]
            chosen[count] = min(ours, theirs)
            count += (ours < theirs) | is_union
            i += ours <= theirs
            j += theirs <= ours
        memcpy(chosen + count, self.rows + i, (self.count - i) * sizeof(uint32_t))
        count += self.count - i
        if is_union:
            memcpy(chosen + count, other.rows + j, (other.count - j) * sizeof(uint32_t))
            count += other.count - j
        return chosen_rows(self.table, count)

    def only_if(self, bint condition):
        """All of these rows, or none."""
        return self if condition else chosen_rows(self.table, 0)

    def of_kind(self, *kinds):
        """Those of any of these Kinds."""
        cdef uint64_t wanted = 0
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for kind in kinds:
            wanted |= 1ULL << (<unsigned int>kind & 63)
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += wanted >> (self.table.kinds[self.rows[i]] & 63) & 1
        return chosen_rows(self.table, count)

    def kinds(self):
        """The Kinds that are among them, as ascending numbers."""
        cdef uint64_t seen = 0
        cdef Py_ssize_t i
        for i in range(self.count):
            seen |= 1ULL << (self.table.kinds[self.rows[i]] & 63)
        return [i for i in range(KIND_OTHER + 1) if seen >> i & 1]

    def having(self, uint8_t state):
        """Those whose state has any of these bits."""
        return self.by_state(state, True)

    def lacking(self, uint8_t state):
        """Those whose state has none of these bits."""
        return self.by_state(state, False)

    cdef inline Rows by_state(self, uint8_t state, bint is_set):
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += (self.table.states[self.rows[i]] & state != 0) == is_set
        return chosen_rows(self.table, count)

    def under_pressure(self, bint sees_both):
        """Those that may be part of a flood: pings and unanswered ones that have had packets lately.

        It leaves out those to a multicast address or 255.255.255.255, which by design never answer. Without
        `sees_both`, it leaves out connections that were under way too, unless they were reset or sampled.
        """
        cdef Columns table = self.table
        cdef uint32_t* chosen = table.chosen
        cdef Py_ssize_t i, row, open_count = 0, count = 0
        cdef uint8_t kind, state
        for i in range(self.count):
            row = self.rows[i]
            kind, state, chosen[open_count] = table.kinds[row], table.states[row], <uint32_t>row
            open_count += ((state & ANSWERED == 0) | (kind == KIND_PING)) & (
                sees_both | (kind != KIND_ACK) | (state & REFUSED != 0) | (table.sampling_rates[row] > 1)
            )
        for i in range(open_count):
            row = chosen[count] = chosen[i]
            count += (amount_of(table, PRESSURE, row) > 0) & (not is_group(table.keys[row].dst_ip))
        return chosen_rows(table, count)

    def opened(self, since_ns=None, before_ns=None):
        """Those that began at `since_ns` or later, and before `before_ns`."""
        cdef int64_t first = INT64_MIN if since_ns is None else clamped(since_ns)
        cdef int64_t end = INT64_MAX if before_ns is None else clamped(before_ns)
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += (self.table.opened_ns[self.rows[i]] >= first) & (self.table.opened_ns[self.rows[i]] < end)
        return chosen_rows(self.table, count)

    def opening_span_ns(self):
        """The time from the earliest opening to the latest, or zero without rows."""
        cdef int64_t first = INT64_MAX, last = INT64_MIN
        cdef Py_ssize_t i
        for i in range(self.count):
            first = min(first, self.table.opened_ns[self.rows[i]])
            last = max(last, self.table.opened_ns[self.rows[i]])
        return <uint64_t>last - <uint64_t>first if self.count else 0

    def to(self, prefix):
        """Those whose destination is in the Prefix."""
        return self.within(prefix, 1)

    def sent_from(self, prefix):
        """Those whose source is in the Prefix."""
        return self.within(prefix, 0)

    cdef Rows within(self, prefix, Py_ssize_t side):
        cdef int bits = prefix[1]
        if not 0 <= bits <= 128:
            raise ValueError("a prefix has at most 128 bits")
        cdef uint64_t high = swap64(prefix[0] >> 64), low = swap64(prefix[0] & 0xFFFFFFFFFFFFFFFF)
        cdef uint64_t high_mask = swap64(leading_ones(min(bits, 64))), low_mask = swap64(leading_ones(bits - 64))
        cdef const uint64_t* words = <const uint64_t*>self.table.keys + 2 * side
        cdef const uint64_t* address
        cdef uint32_t* chosen = self.table.chosen
        cdef const uint32_t* tags = self.table.tags + side
        cdef uint64_t first[2]
        first[0], first[1] = high, low
        # A prefix within one network has a tag, which spares a look at the keys of most other rows.
        cdef uint32_t row, tag = network_tag(first)
        cdef bint has_tag = bits >= 112 or (bits >= 32 and <uint32_t>high != 0)
        cdef Py_ssize_t count = 0
        for row in self.rows[:self.count]:
            if tags[2 * row] == tag or not has_tag:
                address, chosen[count] = words + FLOW_WORDS * <Py_ssize_t>row, row
                count += not ((address[0] & high_mask ^ high) | (address[1] & low_mask ^ low))
        return chosen_rows(self.table, count)

    def first_destination(self):
        """The first row's destination, as the number that a Prefix has."""
        if not self.count:
            raise IndexError("there are no rows")
        cdef const FlowKey* key = self.table.keys + self.rows[0]
        return <object>swap64(key.dst_ip[0]) << 64 | <object>swap64(key.dst_ip[1])

    # By amounts

    cdef const double* amounts_of(self, int amount) except NULL:
        """Each row's Amount. They last until the next call."""
        cdef Columns table = self.table
        cdef Py_ssize_t i
        if not WEIGHT <= amount <= CLUES:
            raise ValueError("there is no such amount")
        if amount == WEIGHT:  # the commonest have loops of their own
            for i in range(self.count):
                table.amounts[i] = amount_of(table, WEIGHT, self.rows[i])
        elif amount == PRESSURE:
            for i in range(self.count):
                table.amounts[i] = amount_of(table, PRESSURE, self.rows[i])
        else:
            for i in range(self.count):
                table.amounts[i] = amount_of(table, amount, self.rows[i])
        return table.amounts

    def above(self, int amount, double limit):
        """Those whose Amount is more than the limit."""
        return self.beyond(amount, limit, 1)

    def below(self, int amount, double limit):
        """Those whose Amount is less than the limit."""
        return self.beyond(amount, limit, -1)

    cdef Rows beyond(self, int amount, double limit, double sign):
        cdef const double* amounts = self.amounts_of(amount)
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += sign * amounts[i] > sign * limit
        return chosen_rows(self.table, count)

    def total(self, int amount):
        """The sum of an Amount."""
        return summed(self.amounts_of(amount), self.count)

    def mean_and_deviation(self, int amount):
        """The mean of an Amount, and its standard deviation. Both are NaN without rows."""
        cdef const double* amounts = self.amounts_of(amount)
        cdef double mean = summed(amounts, self.count) / self.count, squares = 0
        cdef Py_ssize_t i
        for i in range(self.count):
            squares += (amounts[i] - mean) * (amounts[i] - mean)
        return mean, sqrt(squares / self.count)

    def by_second(self):
        """The packets that the rows stand for in each of the RECENT_SECONDS, the latest last."""
        cdef double sums[RECENT_SECONDS]
        cdef Py_ssize_t i, second
        sums[:] = [0, 0, 0]
        for i in range(self.count):
            for second in range(RECENT_SECONDS):
                sums[second] += self.table.weights[self.rows[i]] * self.table.recent[self.rows[i], second]
        return sums

    # By traits

    cdef const uint64_t* values_of(self, int trait) except NULL:
        """Each row's value of a Trait. They last until the next call."""
        cdef uint64_t* values = self.table.values
        cdef const FlowKey* keys = self.table.keys
        cdef Py_ssize_t i
        if not SOURCE <= trait <= TO_SAME_PORT:
            raise ValueError("there is no such trait")
        for i in range(self.count):
            values[i] = value_of(keys + self.rows[i], trait)
        return values

    def first(self, int trait):
        """The first row's value of a Trait."""
        if not self.count:
            raise IndexError("there are no rows")
        return value_of(self.table.keys + self.rows[0], trait)

    def where(self, int trait, uint64_t value):
        """Those that have this value of a Trait."""
        cdef const uint64_t* values = self.values_of(trait)
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += values[i] == value
        return chosen_rows(self.table, count)

    def count_distinct(self, int trait):
        """How many values of a Trait they have."""
        return self.numbered(trait).size

    cdef KeyNumbers numbered(self, int trait):
        """Numbers the values of a Trait, and leaves each row's number in `table.chosen`."""
        cdef const uint64_t* values = self.values_of(trait)
        cdef KeyNumbers numbers = self.table.numbers
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i
        numbers.clear(self.count)
        for i in range(self.count):
            chosen[i] = <uint32_t>number_of(numbers, values + i, 1)
        return numbers

    def with_source_among(self, Rows others not None, int trait):
        """Those whose source is the SOURCE, or the DESTINATION, of one of the `others`."""
        if others.table is not self.table:
            raise ValueError("the rows are of different samples")
        cdef KeyNumbers numbers = others.numbered(trait)
        cdef const uint64_t* values = self.values_of(SOURCE)
        cdef uint32_t* chosen = self.table.chosen
        cdef Py_ssize_t i, count = 0
        for i in range(self.count):
            chosen[count] = self.rows[i]
            count += known_number(numbers, values + i, 1) >= 0
        return chosen_rows(self.table, count)

    def heaviest(self, int trait, int amount, double least=-INFINITY, most=None):
        """Groups the rows by a Trait. Returns the total Amount and the rows of each group, heaviest first.

        It gives only the groups that have at least `least`, and no more than `most` of them. Of two that weigh the
        same, the one with the lower value comes first.
        """
        cdef KeyNumbers numbers = self.numbered(trait)
        cdef const double* amounts = self.amounts_of(amount)
        cdef const uint32_t* number_of_row = self.table.chosen
        cdef Group* groups = self.table.groups
        cdef Py_ssize_t i, count = 0, size = numbers.size
        for i in range(size):
            groups[i] = Group(0, numbers.keys[i], i)
        for i in range(self.count):
            groups[number_of_row[i]].total += amounts[i]
        for i in range(size):
            groups[count] = groups[i]
            count += groups[i].total >= least
        count = sort_heaviest(groups, count, count if most is None else max(<Py_ssize_t>most, 0))
        return self.split(groups, count, size)

    cdef list split(self, const Group* groups, Py_ssize_t count, Py_ssize_t size):
        """The totals and rows of `count` groups, out of the `size` whose numbers are in `table.chosen`."""
        cdef const uint32_t* number_of_row = self.table.chosen
        cdef uint64_t* ends = self.table.values  # of each group, among the rows once those are in order of groups
        cdef uint32_t* ordered = <uint32_t*>self.table.amounts
        cdef Py_ssize_t i, start, end = 0
        cdef Rows part
        cdef list parts = []
        if not count:
            return parts
        for i in range(size):
            ends[i] = 0
        for i in range(self.count):
            ends[number_of_row[i]] += 1
        for i in range(size):
            start = end
            end += ends[i]
            ends[i] = start
        for i in range(self.count):
            ordered[ends[number_of_row[i]]] = self.rows[i]
            ends[number_of_row[i]] += 1
        for i in range(count):
            start, end = ends[groups[i].number - 1] if groups[i].number else 0, ends[groups[i].number]
            part = unfilled_rows(self.table, end - start)
            memcpy(part.rows, ordered + start, (end - start) * sizeof(uint32_t))
            part.count = end - start
            parts.append((groups[i].total, part))
        return parts


cdef inline double amount_of(Columns table, int amount, Py_ssize_t row) noexcept:
    cdef uint8_t kind
    if amount == WEIGHT:
        return table.weights[row]
    if amount == ALL_PACKETS:
        return table.weights[row] * table.packets[row]
    if amount == ALL_REPLIES:
        return table.weights[row] * table.replies[row]
    if amount == SIZE:
        return table.sizes[row]
    if amount == SAMPLING_RATE:
        return table.sampling_rates[row]
    if amount == LASTED_NS:
        return table.lasted_ns[row]
    if amount == PACKET_RATE:
        return table.packets[row] / max(table.lasted_ns[row] / 1e9, 1.0)
    kind = table.kinds[row]
    if amount == PRESSURE:
        return table.weights[row] * max(table.recent[row, 0], table.recent[row, 1], table.recent[row, 2]) * (
            1 + (SYN_PRESSURE - 1) * (kind == KIND_SYN)
        )
    if amount == CLUES and (
        (kind == KIND_UDP) | (kind == KIND_OTHER) | ((kind == KIND_ACK) & (table.states[row] & REFUSED == 0))
    ):
        return 1
    return table.packets[row] / table.sampling_rates[row]


cdef inline uint32_t network_tag(const uint64_t* address) noexcept:
    """An address's first 32 bits or, where those are zero as in IPv4, the 16 that follow its first 96."""
    return <uint32_t>address[0] if <uint32_t>address[0] else <uint32_t>(address[1] >> 32 & 0xFFFF)


cdef inline uint64_t leading_ones(int count) noexcept:
    return 0xFFFFFFFFFFFFFFFFULL << (64 - count) if count > 0 else 0


cdef inline int64_t clamped(time_ns) except? -1:
    return min(max(time_ns, <object>INT64_MIN), <object>INT64_MAX)


cdef inline double summed(const double* amounts, Py_ssize_t count) noexcept:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += amounts[i]
    return total
