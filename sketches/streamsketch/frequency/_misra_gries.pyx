"""The update loop of MisraGries; its docstring explains counts, slack, floors and filter cells."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._cache cimport has_bit, set_bit, warm
from streamsketch.core._hashing cimport fold_words, leading_zeros, prefetch
from streamsketch.core._vectors cimport same_words

import os

import numpy as np

cdef enum:
    LONGEST_STEP = 512

# In a cell's first counter: a key of this cell was listed during this step. It makes the cell look full.
cdef uint64_t JUST_LISTED = 1ULL << 63


# Cython makes a copy of a function for each of these, in which the number of columns, their size, is a constant.
ctypedef fused Columns:
    uint8_t
    uint16_t


cdef struct Table:
    uint64_t* rows  # key words, a count for each column, a slack for each column, the key's hash
    uint32_t* slots  # row number + 1, or 0
    uint64_t* cells  # a counter for each column
    uint64_t* signs  # a bit for the hash of each listed key, which spares most other keys the search
    const uint64_t* salts  # secret, so that nobody can pick keys that share a slot
    uint64_t floors[2]
    uint64_t totals[2]  # of the updates before `summed` in the batch
    Py_ssize_t summed
    uint64_t last_cell
    uint64_t last_slot
    uint64_t last_sign
    int shift
    Py_ssize_t size
    Py_ssize_t room
    Py_ssize_t step  # updates between two looks at the room
    Py_ssize_t capacity
    Py_ssize_t width
    Py_ssize_t columns


cdef struct Batch:
    const char* keys
    Py_ssize_t stride
    const uint64_t* hashes
    const uint64_t* weights[2]
    Py_ssize_t count


cdef struct Step:
    const char* keys
    Py_ssize_t stride
    const uint64_t* hashes
    Py_ssize_t count
    uint64_t weights[2][LONGEST_STEP]  # zero once they have been added


cdef inline uint64_t home(const Table* table, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    return (fold_words(key, width, table.salts) * 0x9E3779B97F4A7C15ULL) >> table.shift


cdef inline uint64_t sign_of(const Table* table, uint64_t key_hash) noexcept nogil:
    return (key_hash >> 32) & table.last_sign


cdef inline uint64_t find(const Table* table, const uint64_t* key, Py_ssize_t width, Py_ssize_t stride) noexcept nogil:
    """The key's slot, or the empty one where it would go."""
    cdef uint64_t slot = home(table, key, width)
    while table.slots[slot] and not same_words(table.rows + (table.slots[slot] - 1) * stride, key, width):
        slot = (slot + 1) & table.last_slot
    return slot


cdef void reindex(Table* table) noexcept nogil:
    cdef Py_ssize_t i, stride = table.width + 2 * table.columns + 1
    cdef uint64_t slot
    cdef uint64_t* row
    memset(table.slots, 0, (table.last_slot + 1) * sizeof(uint32_t))
    memset(table.signs, 0, (table.last_sign + 1) // 8)
    for i in range(table.size):
        row = table.rows + i * stride
        slot = home(table, row, table.width)
        while table.slots[slot]:
            slot = (slot + 1) & table.last_slot
        table.slots[slot] = <uint32_t>(i + 1)
        set_bit(table.signs, sign_of(table, row[stride - 1]))


cdef uint64_t select(uint64_t* values, uint64_t* spare, Py_ssize_t count, Py_ssize_t rank,
                     uint64_t random) noexcept nogil:
    """The value with `rank` others above it. Partitions without branches, and is quick on the usual many ties."""
    cdef Py_ssize_t i, above, below
    cdef uint64_t pivot, value
    while True:
        random = random * 6364136223846793005ULL + 1
        pivot = values[(random >> 33) % <uint64_t>count]
        above = below = 0
        for i in range(count):
            value = values[i]
            values[above] = value
            spare[below] = value
            above += value > pivot
            below += value < pivot
        if rank < above:
            count = above
        elif rank < count - below:
            return pivot
        else:
            rank -= count - below
            count = below
            values, spare = spare, values


cdef void decrement(Table* table, const Batch* batch, Py_ssize_t done) noexcept nogil:
    """Raise each floor until at most `capacity` keys are above it, and forget the keys that are above none.

    A floor also rises to three times the mean cell, or a flood would push its cells over it again and again. With at
    least eight cells for each key, the weight outside the table can pay for that, so the guarantee holds.
    """
    cdef Py_ssize_t width = table.width, columns = table.columns, stride = width + 2 * columns + 1
    cdef Py_ssize_t i, column, word, above, kept = 0
    cdef uint64_t upper, keep, unlisted
    cdef uint64_t* scratch = <uint64_t*>table.slots  # two words for each row, free until the index is rebuilt
    cdef uint64_t* row
    cdef uint64_t* cell
    for column in range(columns):
        unlisted = table.totals[column]
        for i in range(table.summed, done):
            unlisted += batch.weights[column][i]
        above, table.totals[column] = 0, unlisted
        for i in range(table.size):
            row = table.rows + i * stride + width + column
            unlisted -= min(row[0], unlisted)
            upper = row[0] + row[columns]
            scratch[above] = upper
            above += upper > table.floors[column]
        if above > table.capacity:
            table.floors[column] = select(scratch, scratch + table.room, above, table.capacity, table.salts[0])
        table.floors[column] = max(table.floors[column], unlisted // ((table.last_cell + 3) // 3))
    table.summed = done
    for i in range(table.size):
        row = table.rows + i * stride
        cell = table.cells + (row[stride - 1] & table.last_cell) * columns
        keep = 0
        for column in range(columns):
            keep |= row[width + column] + row[width + columns + column] > table.floors[column]
        for column in range(columns):
            upper = (row[width + column] + row[width + columns + column]) & (keep - 1)
            cell[column] = max(cell[column], upper)
        for word in range(stride):
            table.rows[kept * stride + word] = row[word]
        kept += keep
    table.size = kept
    reindex(table)


cdef inline void add_listed(const Table* shared, Step* step, Py_ssize_t width, Columns kind) noexcept nogil:
    """Add the updates whose key is listed. Each pass is without a branch, and leaves fewer for the next."""
    cdef Py_ssize_t columns = sizeof(kind)
    cdef Table table = shared[0]  # a copy, which the stores below cannot alias
    cdef uint32_t waiting[LONGEST_STEP]
    cdef uint32_t found[LONGEST_STEP]
    cdef Py_ssize_t i, j, column, count = 0, left = 0, stride = width + 2 * columns + 1, key_stride = step.stride
    cdef const char* keys = step.keys
    cdef const uint64_t* hashes = step.hashes
    cdef uint64_t* row
    cdef uint64_t hit, weight
    cdef uint32_t entry
    for i in range(step.count):
        waiting[count] = <uint32_t>i
        count += has_bit(table.signs, sign_of(&table, hashes[i]))
    for j in range(count):
        prefetch(keys + waiting[j] * key_stride)
    for j in range(count):
        found[j] = table.slots[home(&table, <const uint64_t*>(keys + waiting[j] * key_stride), width)]
        prefetch(table.rows + found[j] * stride - stride)
    for j in range(count):
        i, entry = waiting[j], found[j]
        row = table.rows + (entry - (entry != 0)) * stride  # for an empty slot, any row will do
        hit = same_words(row, <const uint64_t*>(keys + i * key_stride), width)
        for column in range(columns):
            weight = step.weights[column][i] & -hit
            row[width + column] += weight
            step.weights[column][i] -= weight
        waiting[left] = <uint32_t>i
        left += (entry != 0) & (hit ^ 1)
    for j in range(left):
        i = waiting[j]
        entry = table.slots[find(&table, <const uint64_t*>(keys + i * key_stride), width, stride)]
        if entry:
            for column in range(columns):
                table.rows[(entry - 1) * stride + width + column] += step.weights[column][i]
                step.weights[column][i] = 0


cdef inline void add_beyond_cell(Table* table, const Step* step, Py_ssize_t i, uint64_t* cell,
                                 Py_ssize_t width, Columns kind) noexcept nogil:
    cdef const uint64_t* key = <const uint64_t*>(step.keys + i * step.stride)
    cdef Py_ssize_t column, word, columns = sizeof(kind), stride = width + 2 * columns + 1
    cdef uint64_t slot = find(table, key, width, stride)
    cdef uint64_t* row
    cdef bint fits = True
    if table.slots[slot]:
        for column in range(columns):
            table.rows[(table.slots[slot] - 1) * stride + width + column] += step.weights[column][i]
        return
    for column in range(columns):
        fits &= (cell[column] & ~JUST_LISTED) + step.weights[column][i] <= table.floors[column]
    if fits:
        for column in range(columns):
            cell[column] += step.weights[column][i]
        return
    row = table.rows + table.size * stride
    for word in range(width):
        row[word] = key[word]
    for column in range(columns):
        row[width + column] = step.weights[column][i]
        row[width + columns + column] = cell[column] & ~JUST_LISTED
    row[stride - 1] = step.hashes[i]
    set_bit(table.signs, sign_of(table, step.hashes[i]))
    cell[0] |= JUST_LISTED
    table.size += 1
    table.slots[slot] = <uint32_t>table.size


cdef inline void add_unlisted(Table* table, const Step* step, Py_ssize_t width, Columns kind) noexcept nogil:
    cdef Py_ssize_t i, size_before = table.size, columns = sizeof(kind), stride = width + 2 * columns + 1
    cdef uint64_t first, second = 0, floor = table.floors[0], second_floor = table.floors[1]
    cdef uint64_t last_cell = table.last_cell
    cdef const uint64_t* hashes = step.hashes
    cdef uint64_t* cells = table.cells
    cdef uint64_t* cell
    for i in range(step.count):
        cell = cells + (hashes[i] & last_cell) * columns
        first = cell[0] + step.weights[0][i]
        if columns == 2:
            second = cell[1] + step.weights[1][i]
        if first > floor or second > second_floor:
            add_beyond_cell(table, step, i, cell, width, kind)
        else:
            cell[0] = first
            if columns == 2:
                cell[1] = second
    for i in range(size_before, table.size):
        cells[(table.rows[i * stride + stride - 1] & last_cell) * columns] &= ~JUST_LISTED


cdef inline void add_batch(Table* table, const Batch* batch, Py_ssize_t into_step,
                           Py_ssize_t width, Columns kind) noexcept nogil:
    """Room is made only between steps, so within one the listed keys can go first without changing the result."""
    cdef Step step
    cdef Py_ssize_t column, start = 0, columns = sizeof(kind)
    warm(table.cells, 8 * columns * (table.last_cell + 1), batch.count)
    warm(table.slots, 4 * (table.last_slot + 1), batch.count)
    warm(table.rows, 8 * (width + 2 * columns + 1) * table.size, batch.count)
    while start < batch.count:
        step.count = min(table.step - into_step, batch.count - start)
        # A table that merges have left nearly full cannot wait for the next step.
        if table.size > table.room - (step.count if into_step else table.step):
            decrement(table, batch, start)
        step.keys, step.stride, step.hashes = batch.keys + start * batch.stride, batch.stride, batch.hashes + start
        for column in range(columns):
            memcpy(step.weights[column], batch.weights[column] + start, 8 * step.count)
        add_listed(table, &step, width, kind)
        add_unlisted(table, &step, width, kind)
        start, into_step = start + step.count, 0


cdef inline void add_by_width(Table* table, const Batch* batch, Py_ssize_t into_step,
                              Columns kind) noexcept nogil:
    # Constant sizes let the compiler unroll the common cases.
    if table.width == 1:
        add_batch(table, batch, into_step, 1, kind)
    elif table.width == 2:
        add_batch(table, batch, into_step, 2, kind)
    elif table.width == 5:
        add_batch(table, batch, into_step, 5, kind)
    else:
        add_batch(table, batch, into_step, table.width, kind)


def table_shape(capacity, columns):
    """The numbers of rows, of slots and of signs."""
    room = capacity * (columns + 1)
    slots = 1 << (4 * room - 1).bit_length()
    return room, slots, max(4 * slots, 64)


cdef class CounterTable:
    cdef Table table
    cdef readonly object rows
    cdef list buffers

    def __cinit__(self, Py_ssize_t capacity, Py_ssize_t filter_cells, const uint64_t[:, ::1] rows, floors):
        """A table that holds `rows`. Any other key may have had up to `floors`, one for each column."""
        cdef Table* table = &self.table
        table.columns = len(floors)
        table.width = rows.shape[1] - 2 * table.columns - 1
        room, slot_count, sign_count = table_shape(capacity, table.columns)
        if not (1 <= table.columns <= 2 and table.width >= 1 and 1 <= capacity and rows.shape[0] <= room < 1 << 30):
            raise ValueError("impossible table size")
        if filter_cells < 8 * capacity or filter_cells & (filter_cells - 1):
            raise ValueError("the number of cells must be a power of two, and at least eight for each key")
        self.rows = np.empty((room, rows.shape[1]), np.uint64)
        self.rows[:rows.shape[0]] = rows
        cdef uint64_t[:, ::1] own_rows = self.rows
        cdef uint64_t[::1] slots = np.empty(slot_count // 2, np.uint64), signs = np.empty(sign_count // 64, np.uint64)
        cdef uint64_t[::1] cells = np.zeros(filter_cells * table.columns, np.uint64)
        cdef const uint64_t[::1] salts = np.frombuffer(os.urandom(8 * table.width + 8), np.uint64).copy()
        self.buffers = [slots, cells, signs, salts]
        table.rows, table.slots, table.cells = &own_rows[0, 0], <uint32_t*>&slots[0], &cells[0]
        table.signs, table.salts = &signs[0], &salts[0]
        table.size, table.room, table.capacity = rows.shape[0], room, capacity
        table.step = min(max(capacity // 4, 1), <Py_ssize_t>LONGEST_STEP)
        table.last_cell, table.last_slot, table.last_sign = filter_cells - 1, slot_count - 1, sign_count - 1
        table.shift = leading_zeros(table.last_slot)
        cdef Py_ssize_t column, cell
        for column in range(table.columns):
            table.floors[column] = floors[column]
            if table.floors[column]:
                for cell in range(filter_cells):
                    cells[cell * table.columns + column] = table.floors[column]
        reindex(table)

    @property
    def size(self):
        return self.table.size

    @property
    def floors(self):
        return [self.table.floors[column] for column in range(self.table.columns)]

    def add(self, const uint64_t[:, :] keys, const uint64_t[::1] hashes,
            const int64_t[::1] first, const int64_t[::1] second, totals, uint64_t updates):
        """`totals` and the number of `updates` are those before this batch.

        No weight may be negative, nor a total pass 2^63. With one column, pass it twice.
        """
        self.table.totals[0], self.table.totals[1], self.table.summed = totals[0], totals[len(totals) - 1], 0
        cdef Batch batch
        batch.count = keys.shape[0]
        if not batch.count == hashes.shape[0] == first.shape[0] == second.shape[0]:
            raise ValueError("the keys, hashes and weights do not match")
        if batch.count == 0:
            return
        if keys.shape[1] != self.table.width or (keys.shape[1] > 1 and keys.strides[1] != 8):
            raise ValueError("the keys do not fit the table")
        batch.keys, batch.stride, batch.hashes = <const char*>&keys[0, 0], keys.strides[0], &hashes[0]
        batch.weights[0], batch.weights[1] = <const uint64_t*>&first[0], <const uint64_t*>&second[0]
        with nogil:
            if self.table.columns == 1:
                add_by_width(&self.table, &batch, updates % self.table.step, <uint8_t>0)
            else:
                add_by_width(&self.table, &batch, updates % self.table.step, <uint16_t>0)
