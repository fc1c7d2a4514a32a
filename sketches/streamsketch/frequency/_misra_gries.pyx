"""The update loop of MisraGries; its docstring explains counts, slack, floors and filter cells."""

from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree, PyMem_RawMalloc, PyMem_RawRealloc
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._cache cimport has_bit, set_bit, warm
from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, prefetch
from streamsketch.core._selection cimport select
from streamsketch.core._vectors cimport same_words
from streamsketch.frequency._listing cimport Listing

import os

import numpy as np

cdef enum:
    LONGEST_STEP = 512
    CELLS_PER_KEY = 8
    MAX_WORDS = 128

cdef uint64_t SALTS[MAX_WORDS]  # secret, so that nobody can pick keys that share a slot
make_salts(int.from_bytes(os.urandom(8)), MAX_WORDS, SALTS)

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
    uint64_t floors[2]
    uint64_t totals[2]  # of the updates before `summed` in the batch
    Py_ssize_t summed
    uint64_t last_cell
    uint64_t last_slot
    uint64_t last_sign
    int shift
    Py_ssize_t size
    Py_ssize_t allocated  # rows, which grow with the stream up to `room`
    Py_ssize_t room
    Py_ssize_t step  # updates between two looks at the room
    Py_ssize_t capacity
    Py_ssize_t width
    Py_ssize_t columns
    bint is_filtering  # until then, every key that had any weight is listed, and the cells are not used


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
    return (fold_words(key, width, SALTS) * 0x9E3779B97F4A7C15ULL) >> table.shift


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
            table.floors[column] = select(scratch, above, table.capacity, scratch + table.room, scratch, SALTS[0]).value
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


cdef inline Py_ssize_t list_all(Table* table, const Batch* batch, Py_ssize_t width, Columns kind) noexcept nogil:
    """Lists every key, until the table is so full that the filter must begin. Returns how many updates it took."""
    cdef Py_ssize_t i, column, word, columns = sizeof(kind), stride = width + 2 * columns + 1
    cdef const uint64_t* key
    cdef uint64_t* row
    cdef uint64_t slot
    for i in range(batch.count):
        key = <const uint64_t*>(batch.keys + i * batch.stride)
        slot = find(table, key, width, stride)
        if table.slots[slot]:
            for column in range(columns):
                table.rows[(table.slots[slot] - 1) * stride + width + column] += batch.weights[column][i]
        elif table.size == table.room - table.step:
            return i
        elif batch.weights[0][i] | batch.weights[columns - 1][i]:
            row = table.rows + table.size * stride
            for word in range(width):
                row[word] = key[word]
            for column in range(columns):
                row[width + column], row[width + columns + column] = batch.weights[column][i], 0
            row[stride - 1] = batch.hashes[i]
            set_bit(table.signs, sign_of(table, batch.hashes[i]))
            table.size += 1
            table.slots[slot] = <uint32_t>table.size
    return batch.count


cdef inline void add_batch(Table* table, const Batch* batch, Py_ssize_t into_step,
                           Py_ssize_t width, Columns kind) noexcept nogil:
    """Room is made only between steps, so within one the listed keys can go first without changing the result."""
    cdef Step step
    cdef Py_ssize_t column, start = 0, columns = sizeof(kind)
    if not table.is_filtering:
        start = list_all(table, batch, width, kind)
        if start == batch.count:
            return
        table.is_filtering, into_step = True, (into_step + start) % table.step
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


cdef inline uint64_t slots_for(uint64_t rows) noexcept:
    return 1ULL << (64 - leading_zeros(4 * max(rows, 4ULL) - 1))


def table_shape(capacity, columns):
    """The numbers of rows, of slots and of filter cells in a table that has grown to its full size."""
    room = capacity * (columns + 1)
    return room, 1 << (4 * max(room, 4) - 1).bit_length(), 1 << (CELLS_PER_KEY * capacity - 1).bit_length()


cdef class CounterTable:
    """A table that begins as small as its first batch, and gets its filter only when it may fill."""

    cdef Table table

    def __cinit__(self, capacity, Py_ssize_t width, floors):
        """An empty table for keys of `width` words. Any key may have had up to `floors`, one for each column."""
        cdef Table* table = &self.table
        cdef Py_ssize_t column
        table.columns, table.width = len(floors), width
        room, _, cells = table_shape(capacity, table.columns)
        if not (1 <= table.columns <= 2 and 1 <= width <= MAX_WORDS and 1 <= room < 1 << 30):
            raise ValueError("impossible table size")
        table.room, table.capacity, table.last_cell = room, capacity, cells - 1
        table.step = min(max(table.capacity // 4, 1), <Py_ssize_t>LONGEST_STEP)
        for column in range(table.columns):
            table.floors[column] = floors[column]
            table.is_filtering |= table.floors[column] != 0

    def __dealloc__(self):
        PyMem_RawFree(self.table.rows)
        PyMem_RawFree(self.table.slots)
        PyMem_RawFree(self.table.cells)

    cdef int make_room(self, Py_ssize_t more) except -1:
        """Allocates all that `more` updates can need, so that a lack of memory never leaves a batch half added."""
        cdef Table* table = &self.table
        cdef Py_ssize_t column, cell, rows = table.size + more
        if table.is_filtering or rows >= table.room - table.step:
            rows = table.room
            if table.cells == NULL:
                table.cells = <uint64_t*>PyMem_RawCalloc((table.last_cell + 1) * table.columns, 8)
                if table.cells == NULL:
                    raise MemoryError
                for column in range(table.columns):
                    for cell in range(table.last_cell + 1 if table.floors[column] else 0):
                        table.cells[cell * table.columns + column] = table.floors[column]
        if rows <= table.allocated:
            return 0
        cdef uint64_t slot_count = slots_for(rows)
        rows = min(<Py_ssize_t>slot_count // 4, table.room)
        cdef void* grown = PyMem_RawRealloc(table.rows, 8 * rows * (table.width + 2 * table.columns + 1))
        if grown == NULL:
            raise MemoryError
        table.rows = <uint64_t*>grown
        cdef uint32_t* slots = <uint32_t*>PyMem_RawMalloc(4 * slot_count + slot_count // 2)  # and four signs for each
        if slots == NULL:
            raise MemoryError
        PyMem_RawFree(table.slots)
        table.slots, table.signs, table.allocated = slots, <uint64_t*>(slots + slot_count), rows
        table.last_slot, table.last_sign = slot_count - 1, 4 * slot_count - 1
        table.shift = leading_zeros(table.last_slot)
        reindex(table)
        return 0

    def load(self, tuple listings not None, const uint64_t[::1] hashes):
        """Lists the keys of a listing for each column in a new table. They may be shorter than the table's."""
        cdef Table* table = &self.table
        cdef Py_ssize_t i, column, count = len(hashes), width = table.width, stride = width + 2 * table.columns + 1
        cdef Listing listing = None
        if table.size or len(listings) != table.columns or count > table.room:
            raise ValueError("the keys do not fit the table")
        self.make_room(max(count, 1))
        memset(table.rows, 0, 8 * count * stride)
        for column in range(table.columns):
            listing = listings[column]
            if listing is None or listing.size != count or listing.width > width:
                raise ValueError("the keys do not fit the table")
            for i in range(count):
                table.rows[i * stride + width + column] = listing.least[i]
                table.rows[i * stride + width + table.columns + column] = listing.most[i] - listing.least[i]
        for i in range(count):
            memcpy(table.rows + i * stride, listing.keys + i * listing.width, 8 * listing.width)
            table.rows[i * stride + stride - 1] = hashes[i]
        table.size = count
        table.is_filtering |= count > table.room - table.step
        reindex(table)

    def listings(self):
        """A copy of the listed keys for each column."""
        cdef const Table* table = &self.table
        cdef Py_ssize_t i, word, column, columns = table.columns, width = table.width
        keys, bounds = np.empty((table.size, width), np.uint64), np.empty((2 * columns, table.size), np.int64)
        cdef uint64_t[:, ::1] words = keys
        cdef int64_t[:, ::1] numbers = bounds
        cdef const uint64_t* row
        for i in range(table.size):
            row = table.rows + i * (width + 2 * columns + 1)
            for word in range(width):
                words[i, word] = row[word]
            for column in range(columns):
                numbers[column, i] = row[width + column]
                numbers[columns + column, i] = row[width + column] + row[width + columns + column]
        keys.setflags(False)
        bounds.setflags(False)
        listings = []
        for column in range(columns):
            lower = bounds[column]
            upper = bounds[columns + column] if table.is_filtering else lower
            listings.append(Listing(keys, lower, upper, table.floors[column]))
        return tuple(listings)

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
        self.make_room(batch.count)
        with nogil:
            if self.table.columns == 1:
                add_by_width(&self.table, &batch, updates % self.table.step, <uint8_t>0)
            else:
                add_by_width(&self.table, &batch, updates % self.table.step, <uint16_t>0)
