"""The loops that fill a RowTable: with all rows, or with the heavy ones and by chance some of the light."""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, multiply_fold, prefetch, trailing_zeros
from streamsketch.core._vectors cimport same_words
from streamsketch.sampling._draws cimport COLUMNS, GOLDEN, WORDS, read_columns, uniform

cdef enum:
    BLOCK = 256  # rows
    AHEAD = 32  # rows between fetching a key and reading it

MAX_COLUMNS = COLUMNS


cdef struct Table:
    uint32_t* slots  # a row's number plus one, under some bits of its hash that spare most looks at other rows
    uint32_t row_mask
    uint8_t* marks
    uint64_t* keys
    uint32_t* labels
    int64_t* weights  # a column after another, each `room` long
    double* variances
    uint64_t slot_mask, mark_mask, hash_start
    uint64_t salts[WORDS + 2]
    Py_ssize_t size, room, width, columns


cdef struct Arrivals:
    const char* keys
    Py_ssize_t key_step, label_step
    const uint32_t* labels
    const uint64_t* label_salts
    const int64_t* weights[COLUMNS]
    const double* scales
    uint64_t position


cdef struct Search:
    uint64_t slot
    uint32_t tag


cdef inline const uint64_t* key_at(const Arrivals* rows, Py_ssize_t row) noexcept nogil:
    return <const uint64_t*>(rows.keys + row * rows.key_step)


cdef inline uint64_t glance_at(const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """A cheap hash without a secret, for the marks and the draws."""
    cdef uint64_t glance = 0
    cdef Py_ssize_t word
    for word in range(width):
        glance = (glance << 23 | glance >> 41) ^ key[word]
    return multiply_fold(glance, GOLDEN)


cdef inline Search search_for(const Table* table, const uint64_t* key, uint32_t label, Py_ssize_t width) noexcept nogil:
    cdef uint64_t key_hash = multiply_fold(table.hash_start + fold_words(key, width, table.salts) + label, GOLDEN)
    return Search(key_hash & table.slot_mask, <uint32_t>(key_hash >> 32) & ~table.row_mask)


cdef inline Py_ssize_t next_match(const Table* table, Search* search) noexcept nogil:
    """Moves on to the next slot that has the search's tag, and returns its row; or to an empty one, and returns -1."""
    cdef uint32_t held = table.slots[search.slot]
    while held and (held ^ search.tag) > table.row_mask:
        search.slot = (search.slot + 1) & table.slot_mask
        held = table.slots[search.slot]
    return <Py_ssize_t>(held & table.row_mask) - 1


cdef inline Py_ssize_t place_of(
    const Table* table, const uint64_t* key, uint32_t label, Search* search, Py_ssize_t width,
) noexcept nogil:
    """The row that has this key and label, or -1, and then the search is at the slot for such a row."""
    cdef Py_ssize_t row
    while True:
        row = next_match(table, search)
        if row < 0 or (same_words(table.keys + row * width, key, width) and table.labels[row] == label):
            return row
        search.slot = (search.slot + 1) & table.slot_mask


cdef inline Py_ssize_t new_row(
    Table* table, const uint64_t* key, uint32_t label, Search search, Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t row = table.size
    table.size += 1
    table.slots[search.slot], table.labels[row] = search.tag | table.size, label
    memcpy(table.keys + row * width, key, 8 * width)
    return row


cdef inline double chance_of(const Arrivals* rows, Py_ssize_t row, Py_ssize_t columns) noexcept nogil:
    cdef double chance = rows.weights[0][row] * rows.scales[0]
    cdef Py_ssize_t column
    for column in range(1, columns):
        chance = max(chance, rows.weights[column][row] * rows.scales[column])
    return chance


cdef inline double coin_of(const Arrivals* rows, Py_ssize_t row, uint64_t glance) noexcept nogil:
    return uniform(rows.label_salts[rows.labels[row * rows.label_step]] + glance, rows.position + row)


cdef inline Py_ssize_t flagged(const uint8_t* flags, Py_ssize_t size, uint32_t* places) noexcept nogil:
    """Lists the places of the flags that are 1, and returns their number. Those from `size` to BLOCK must be 0."""
    cdef Py_ssize_t i, first, count = 0
    cdef uint64_t eight, bits
    for first in range(0, size, 64):
        bits = 0
        for i in range(8):
            memcpy(&eight, flags + first + 8 * i, 8)
            bits |= (eight * 0x0102040810204080ULL >> 56) << (8 * i)  # gathers the lowest bit of each byte
        while bits:
            places[count] = first + trailing_zeros(bits)
            count += 1
            bits &= bits - 1
    return count


cdef inline Py_ssize_t find_candidates(
    Table* table, Arrivals rows, Py_ssize_t start, Py_ssize_t end, uint32_t* found,
    Py_ssize_t width, Py_ssize_t columns,
) noexcept nogil:
    """The rows from `start` that win their draw, or whose key may be held.

    Most rows are neither, so it has no branch on that, and no row's work waits for another's.
    """
    cdef uint64_t bits[BLOCK]
    cdef uint8_t flags[BLOCK]
    cdef Py_ssize_t i, size = end - start
    cdef uint8_t* marks = table.marks
    cdef uint64_t glance, mark_mask = table.mark_mask
    memset(flags, 0, BLOCK)
    for i in range(size):
        glance = glance_at(key_at(&rows, start + i), width)
        prefetch(key_at(&rows, start + i + AHEAD))
        bits[i] = glance & mark_mask
        prefetch(marks + (bits[i] >> 3))
        flags[i] = coin_of(&rows, start + i, glance) < chance_of(&rows, start + i, columns)
    for i in range(flagged(flags, size, found)):  # at once, since a key may come again within these rows
        marks[bits[found[i]] >> 3] |= 1 << (bits[found[i]] & 7)
    for i in range(size):
        flags[i] = (marks[bits[i] >> 3] >> (bits[i] & 7)) & 1
    return flagged(flags, size, found)


cdef inline void take(
    Table* table, const Arrivals* rows, Py_ssize_t arrival, Search search, Py_ssize_t width, Py_ssize_t columns,
) noexcept nogil:
    """Adds a candidate to its key's row, which is new if it won its draw."""
    cdef const uint64_t* key = key_at(rows, arrival)
    cdef uint32_t label = rows.labels[arrival * rows.label_step]
    cdef Py_ssize_t column, cell, row = place_of(table, key, label, &search, width)
    cdef int64_t weight, scaled
    if row >= 0:
        for column in range(columns):
            cell = column * table.room + row
            table.weights[cell] += min(rows.weights[column][arrival], INT64_MAX - table.weights[cell])
        return
    cdef double chance = chance_of(rows, arrival, columns), coin = coin_of(rows, arrival, glance_at(key, width))
    if coin < chance:
        row = new_row(table, key, label, search, width)
        for column in range(columns):
            weight = scaled = rows.weights[column][arrival]
            if chance < 1 and weight:
                # coin / chance is uniform again, and rounds the weight without a bias.
                scaled = max(weight, <int64_t>min((weight + coin) / chance, 2.0 ** 62))
            cell = column * table.room + row
            table.weights[cell], table.variances[cell] = scaled, <double>scaled * (scaled - weight)


cdef inline void admit_block(
    Table* table, const Arrivals* rows, Py_ssize_t start, Py_ssize_t end, Py_ssize_t width, Py_ssize_t columns,
) noexcept nogil:
    cdef uint32_t candidates[BLOCK]
    cdef Search searches[BLOCK]
    cdef Py_ssize_t number, row, column, found = find_candidates(table, rows[0], start, end, candidates, width, columns)
    # The table is larger than the cache, so each step asks for what the next will read.
    for number in range(found):
        row = start + candidates[number]
        searches[number] = search_for(table, key_at(rows, row), rows.labels[row * rows.label_step], width)
        prefetch(table.slots + searches[number].slot)
    for number in range(found):
        row = max(next_match(table, &searches[number]), 0)
        prefetch(table.keys + row * width)
        prefetch(table.keys + row * width + width - 1)
        prefetch(table.labels + row)
        for column in range(columns):
            prefetch(table.weights + column * table.room + row)
    for number in range(found):
        take(table, rows, start + candidates[number], searches[number], width, columns)


cdef inline void insert_block(
    Table* table, const Arrivals* rows, const double** variances, Py_ssize_t start, Py_ssize_t end,
    Py_ssize_t width, Py_ssize_t columns,
) noexcept nogil:
    cdef Search searches[BLOCK]
    cdef Py_ssize_t arrival, row, column, cell
    cdef uint32_t label
    cdef int64_t any_weight
    for arrival in range(start, end):
        label = rows.labels[arrival * rows.label_step]
        searches[arrival - start] = search_for(table, key_at(rows, arrival), label, width)
        prefetch(table.slots + searches[arrival - start].slot)
    for arrival in range(start, end):
        any_weight = 0
        for column in range(columns):
            any_weight |= rows.weights[column][arrival] > 0
        if not any_weight:
            continue
        label = rows.labels[arrival * rows.label_step]
        row = place_of(table, key_at(rows, arrival), label, &searches[arrival - start], width)
        if row < 0:
            row = new_row(table, key_at(rows, arrival), label, searches[arrival - start], width)
            for column in range(columns):
                cell = column * table.room + row
                table.weights[cell], table.variances[cell] = rows.weights[column][arrival], variances[column][arrival]
        else:
            for column in range(columns):
                cell = column * table.room + row
                table.weights[cell] += min(rows.weights[column][arrival], INT64_MAX - table.weights[cell])
                table.variances[cell] += variances[column][arrival]


cdef int read_table(table, Table* held) except -1:
    """Points into a RowTable's arrays, which the table keeps alive."""
    cdef uint32_t[::1] slots = table.slots, labels = table.labels
    cdef uint64_t[:, ::1] keys = table.words
    cdef int64_t[:, ::1] weights = table.weights
    cdef double[:, ::1] variances = table.variances
    held.size, held.room, held.width, held.columns = table.size, keys.shape[0], keys.shape[1], weights.shape[0]
    if held.width > WORDS or held.columns > COLUMNS:
        raise ValueError("the table's rows are too long")
    if not held.size <= held.room < slots.shape[0] <= 1LL << 32:
        raise ValueError("the table's index does not fit its rows")
    held.slots, held.slot_mask, held.labels = &slots[0], slots.shape[0] - 1, &labels[0]
    held.keys, held.weights, held.variances = &keys[0, 0], &weights[0, 0], &variances[0, 0]
    held.row_mask = ~0ULL >> leading_zeros(held.room | 1)
    held.hash_start = make_salts(table.secret, held.width, held.salts)
    return 0


cdef int read_marks(table, Table* held) except -1:
    cdef uint8_t[::1] marks = table.marks
    if not marks.shape[0]:
        raise ValueError("the table has no marks")
    held.marks, held.mark_mask = &marks[0], 8 * marks.shape[0] - 1
    return 0


cdef int read_arrivals(
    const Table* held, const uint64_t[:, :] keys, const uint32_t[::1] labels, weights, Arrivals* rows,
) except -1:
    if keys.shape[1] != held.width or (held.width > 1 and keys.strides[1] != 8):
        raise ValueError("the keys do not fit the table")
    if read_columns(weights, keys.shape[0], rows.weights) != held.columns or labels.shape[0] not in (1, keys.shape[0]):
        raise ValueError("the weights or labels do not fit the keys")
    rows.keys, rows.key_step = <const char*>&keys[0, 0], keys.strides[0]
    rows.labels, rows.label_step = &labels[0], labels.shape[0] > 1
    return 0


def index_rows(table):
    """Notes a RowTable's rows, which are distinct, in its empty slots."""
    cdef Table held
    cdef Py_ssize_t row
    cdef Search search
    read_table(table, &held)
    with nogil:
        for row in range(held.size):
            search = search_for(&held, held.keys + row * held.width, held.labels[row], held.width)
            while held.slots[search.slot]:
                search.slot = (search.slot + 1) & held.slot_mask
            held.slots[search.slot] = search.tag | (row + 1)


def mark_rows(table):
    """Sets the mark of each of a RowTable's keys."""
    cdef Table held
    cdef Py_ssize_t row
    cdef uint64_t mark
    read_table(table, &held)
    read_marks(table, &held)
    with nogil:
        for row in range(held.size):
            mark = glance_at(held.keys + row * held.width, held.width) & held.mark_mask
            held.marks[mark >> 3] |= 1 << (mark & 7)


def insert(table, const uint64_t[:, :] keys, const uint32_t[::1] labels, weights, variances):
    """Add all rows that weigh anything to a RowTable that has room for them. It sets no marks.

    `labels` has a number for each row, or one for all. `weights` and `variances` are sequences of columns.
    """
    cdef Py_ssize_t column, end, start = 0, count = keys.shape[0]
    cdef const double[::1] column_view
    cdef const double* variance_columns[COLUMNS]
    cdef Table held
    cdef Arrivals rows
    if not count:
        return
    read_table(table, &held)
    read_arrivals(&held, keys, labels, weights, &rows)
    if count > held.room - held.size:
        raise ValueError("the table has no room for the rows")
    for column in range(held.columns):
        column_view = variances[column]
        if column_view.shape[0] != count:
            raise ValueError("the variances do not fit the weights")
        variance_columns[column] = &column_view[0]
    with nogil:
        while start < count:
            end = min(start + BLOCK, count)
            # The compiler unrolls for these constants: flows, pairs of hosts and services, with packets and bytes.
            if held.columns == 2 and held.width == 6:
                insert_block(&held, &rows, variance_columns, start, end, 6, 2)
            elif held.columns == 2 and held.width == 4:
                insert_block(&held, &rows, variance_columns, start, end, 4, 2)
            elif held.columns == 2 and held.width == 1:
                insert_block(&held, &rows, variance_columns, start, end, 1, 2)
            else:
                insert_block(&held, &rows, variance_columns, start, end, held.width, held.columns)
            start = end
    table.size = held.size


def admit(
    table, const uint64_t[:, :] keys, const uint32_t[::1] labels, weights, const double[::1] scales,
    const uint64_t[::1] label_salts, uint64_t position, Py_ssize_t start,
):
    """Add rows to a RowTable from `start` on, until it is full. Returns the first row that was not taken.

    A row whose key is held is added to it. Any other is admitted with a chance of its largest weight times that
    column's scale. `labels` has a number for each row, or one for all, and `label_salts` a salt for each number.
    `position` counts the rows that came before.
    """
    cdef Py_ssize_t end, count = keys.shape[0]
    cdef Table held
    cdef Arrivals rows
    if not 0 <= start < count:
        return count
    read_table(table, &held)
    read_marks(table, &held)
    read_arrivals(&held, keys, labels, weights, &rows)
    if scales.shape[0] != held.columns:
        raise ValueError("the scales do not fit the weights")
    rows.label_salts, rows.scales, rows.position = &label_salts[0], &scales[0], position
    with nogil:
        while start < count and held.size < held.room:
            end = min(start + min(<Py_ssize_t>BLOCK, held.room - held.size), count)  # so that all of them fit
            if held.width == 6 and held.columns == 2:  # flows with packets and bytes
                admit_block(&held, &rows, start, end, 6, 2)
            else:
                admit_block(&held, &rows, start, end, held.width, held.columns)
            start = end
    table.size = held.size
    return start
