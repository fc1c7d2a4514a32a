"""A set of the hashes up to a limit, each with a row of payload."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from streamsketch.core._cache cimport warm
from streamsketch.core._hashing cimport fold_words, leading_zeros, make_salts, multiply_high, prefetch, trailing_zeros
from streamsketch.core._packed_keys cimport KEY_LANES, Cursor, read_key, rewind, write_key
from streamsketch.core._repeats cimport rows_differ
from streamsketch.core._tag_index cimport GROUP, Index, Place, claim_slot, claim_tag, place_of
from streamsketch.core._vectors cimport match_eight, scramble_all, select_at_most

import os

import numpy as np

from streamsketch.core.memory import table

cdef enum:
    CHUNK = 1024
    SHORT_CHUNK = 256
    MAX_WORDS = 128  # of a key
    AHEAD = 12  # rows
    HEAP_BYTES = 512 << 10  # a smaller array comes from the heap, whose pages need no faults to come into use

cdef uint64_t SECRET = int.from_bytes(os.urandom(8), "little")


cdef struct Reader:
    Cursor cursor
    uint64_t key[4]


cdef struct Keys:
    const char* rows
    Py_ssize_t stride
    Py_ssize_t width
    const uint32_t* numbers  # the row of each hash's key; NULL if it is the hash's own place


cdef inline const uint64_t* key_of(Keys keys, Py_ssize_t place) noexcept nogil:
    return <const uint64_t*>(keys.rows + (place if keys.numbers == NULL else keys.numbers[place]) * keys.stride)


cdef inline Keys keys_from(Keys keys, Py_ssize_t start) noexcept nogil:
    if keys.numbers == NULL:
        keys.rows += start * keys.stride
    else:
        keys.numbers += start
    return keys


cdef inline Py_ssize_t keep_weighted(uint32_t* rows, Py_ssize_t count, const int64_t* weights) noexcept nogil:
    cdef Py_ssize_t i, kept = 0
    cdef uint32_t row
    for i in range(count):
        row = rows[i]
        rows[kept] = row
        kept += weights[row] != 0
    return kept


cdef inline Py_ssize_t keep_rows(uint64_t* rows, Py_ssize_t count, Py_ssize_t stride, uint64_t limit, Index index,
                                 uint32_t* row_numbers) noexcept nogil:
    """Move the rows up to the limit to the front, index them, and return how many they are."""
    cdef Place places[SHORT_CHUNK]
    cdef Py_ssize_t i, word, length, start = 0, kept = 0
    cdef uint64_t key_hash
    cdef uint32_t slot
    while start < count:
        length = 0
        for i in range(start, min(start + SHORT_CHUNK, count)):
            prefetch(rows + i * stride + 256)
            key_hash = rows[i * stride]
            for word in range(stride):
                rows[(kept + length) * stride + word] = rows[i * stride + word]
            length += key_hash <= limit
        for i in range(length):
            places[i] = place_of(index, rows[(kept + i) * stride])
            prefetch(index.tags + places[i].slot)
        for i in range(length):
            slot = claim_slot(index, places[i])
            if row_numbers != NULL:
                row_numbers[slot] = <uint32_t>(kept + i)
        start, kept = start + SHORT_CHUNK, kept + length
    return kept


cdef uncleared(tuple shape, object dtype, Py_ssize_t size, bint dense):
    """An array of `size` bytes, whose contents may be anything."""
    return np.empty(shape, dtype) if size < HEAP_BYTES else table(shape, dtype, dense=dense)


@cython.final
cdef class SampleTable:
    """Rows of (hash, payload...) in order of arrival, behind groups of 32-bit tags.

    The payload is the sum of the weights, nothing, or with `holds_keys` the first key. Rows of keys are large, and
    never visited again: a hash whose group has its tag is taken to be there, which is wrong once in a billion. Such
    hashes must have all their 64 bits.

    With a `prefix` of 12 bytes, a key of 32 whose halves both start with it goes to `short_cells`, as what is left.
    The other keys are then packed (see _packed_keys.pxd), and `cells` has only their hashes.
    A new table has no room, and so costs nothing, until `resize`.
    """

    cdef readonly Py_ssize_t size, room
    cdef readonly uint64_t limit
    cdef Py_ssize_t short_size  # which `size` includes
    cdef Py_ssize_t payload_words
    cdef Py_ssize_t stride  # the words of a row of `cells`
    cdef bint holds_keys, shortens
    cdef object rows, short_rows, packed, slots  # own the memory of the pointers
    cdef uint64_t* cells
    cdef uint64_t* short_cells
    cdef uint8_t* masks
    cdef uint32_t* lanes
    cdef Cursor packer
    cdef uint32_t* row_numbers  # of each slot, unless the table holds keys
    cdef uint64_t prefix[2]
    cdef Index index

    def __cinit__(self, Py_ssize_t payload_words, bint holds_keys, bytes prefix not None, uint64_t limit):
        if prefix and len(prefix) != 12:
            raise ValueError("the prefix does not fit the keys")
        if prefix:
            self.prefix[0], self.prefix[1] = int.from_bytes(prefix[:8], "little"), int.from_bytes(prefix[8:], "little")
        self.holds_keys, self.shortens, self.limit = holds_keys, len(prefix) > 0, limit
        self.resize(0, payload_words)

    def resize(self, Py_ssize_t room, Py_ssize_t payload_words):
        """Make room for more rows, or longer keys."""
        cdef Py_ssize_t row, stride = 1 if self.shortens else 1 + payload_words
        cdef Py_ssize_t most_words = MAX_WORDS if self.holds_keys else 1
        if not self.room <= room < 1 << 30 or not self.payload_words <= payload_words <= most_words:
            raise ValueError("impossible table size")
        if self.shortens and payload_words != 4:
            raise ValueError("the prefix does not fit the keys")
        cdef uint64_t[:, ::1] cells, short_cells
        if room:
            cells = rows = uncleared((room, stride), np.uint64, 8 * room * stride, False)
            if self.shortens:
                short_cells = short_rows = uncleared((room, 2), np.uint64, 16 * room, False)
                if self.short_size:
                    memcpy(&short_cells[0, 0], self.short_cells, 16 * self.short_size)
                self.short_rows, self.short_cells = short_rows, &short_cells[0, 0]
                self.resize_packed(room)
            for row in range(self.size - self.short_size):
                memset(&cells[row, 0], 0, 8 * stride)
                memcpy(&cells[row, 0], self.cells + row * self.stride, 8 * self.stride)
            self.rows, self.cells = rows, &cells[0, 0]
        self.room, self.stride, self.payload_words = room, stride, payload_words
        self.drop_index()

    cdef resize_packed(self, Py_ssize_t room):
        cdef Py_ssize_t keys = self.packer.masks - self.masks, used = self.packer.lanes - self.lanes
        cdef Py_ssize_t length = KEY_LANES * room + room // 4 + 1
        cdef uint32_t[::1] packed = uncleared((length,), np.uint32, 4 * length, False)
        cdef uint8_t* masks = <uint8_t*>&packed[KEY_LANES * room]
        if keys:
            memcpy(masks, self.masks, keys)
            memcpy(&packed[0], self.lanes, 4 * used)
        self.packed, self.masks, self.lanes = packed, masks, &packed[0]
        self.packer.masks, self.packer.lanes = masks + keys, self.lanes + used

    def drop_index(self):
        """Free what only adding needs."""
        self.slots, self.index.tags, self.row_numbers = None, NULL, NULL

    cdef make_index(self):
        cdef Py_ssize_t count = max(1ULL << (64 - leading_zeros(2 * self.room - 1)), <uint64_t>GROUP)
        cdef Py_ssize_t length = count * (1 if self.holds_keys else 2) + GROUP
        cdef uint32_t[::1] slots = uncleared((length,), np.uint32, 4 * length, True)
        cdef uint32_t* tags = &slots[-(<size_t>&slots[0] // 4) % GROUP]  # so that no group straddles two cache lines
        self.index = Index(tags, count - 1, SECRET, self.holds_keys)
        self.slots, self.row_numbers = slots, NULL if self.holds_keys else tags + count
        with nogil:
            self.index_rows()

    def column(self, Py_ssize_t word):
        """A copy of the hashes (0), or of the weights (1)."""
        cdef Py_ssize_t row, others = self.size - self.short_size
        if not 0 <= word < (1 if self.holds_keys else self.stride):
            raise ValueError("the table has no such column")
        column = np.empty(self.size, np.uint64)
        cdef uint64_t[::1] out = column
        cdef Py_ssize_t stride = self.stride
        for row in range(others):
            out[row] = self.cells[row * stride + word]
        for row in range(self.short_size):
            out[others + row] = self.short_cells[2 * row]
        return column

    def keys(self, const Py_ssize_t[::1] places, Py_ssize_t first, Py_ssize_t end):
        """The words from `first` to `end` of the keys at some places of `column`, which must not fall."""
        cdef Py_ssize_t i, word
        cdef Reader reader
        self.begin_reading(&reader, first, end)
        keys = np.empty((places.shape[0], end - first), np.uint64)
        cdef uint64_t[:, ::1] out = keys
        cdef const uint64_t* key
        with nogil:
            for i in range(places.shape[0]):
                if not (places[i - 1] if i else 0) <= places[i] < self.size:
                    raise ValueError("a place is out of order, or outside the table")
                key = self.key_at(&reader, places[i])
                for word in range(first, end):
                    out[i, word - first] = key[word]
        return keys

    def key_hashes(self, Py_ssize_t first, Py_ssize_t end, uint64_t seed):
        """The seeded hashes of the words from `first` to `end` of all keys."""
        cdef Py_ssize_t place
        cdef Reader reader
        self.begin_reading(&reader, first, end)
        cdef uint64_t salts[MAX_WORDS]
        cdef uint64_t start = make_salts(seed, end - first, salts)
        hashes = np.empty(self.size, np.uint64)
        cdef uint64_t[::1] out = hashes
        with nogil:
            for place in range(self.size):
                out[place] = start + fold_words(self.key_at(&reader, place) + first, end - first, salts)
            scramble_all(&out[0], self.size)
        return hashes

    cdef begin_reading(self, Reader* reader, Py_ssize_t first, Py_ssize_t end):
        if not self.holds_keys or not 0 <= first < end <= self.payload_words:
            raise ValueError("the table has no such words")
        rewind(&reader.cursor, self.masks, self.lanes)

    cdef inline const uint64_t* key_at(self, Reader* reader, Py_ssize_t place) noexcept nogil:
        """For places that do not fall."""
        cdef uint64_t rest
        cdef Py_ssize_t others = self.size - self.short_size
        if not self.shortens:
            return self.cells + place * self.stride + 1
        if place < others:
            while reader.cursor.masks <= self.masks + place:
                read_key(&reader.cursor)
            memcpy(reader.key, reader.cursor.previous, sizeof(reader.key))
        else:
            rest = self.short_cells[2 * (place - others) + 1]
            reader.key[0] = reader.key[2] = self.prefix[0]
            reader.key[1], reader.key[3] = self.prefix[1] | rest << 32, self.prefix[1] | rest >> 32 << 32
        return reader.key

    cdef void keep_packed(self) noexcept nogil:
        """Forgets the packed keys above the limit.

        A key can gain only lanes that the dropped keys before it had, so the writer never overtakes the reader.
        """
        cdef Cursor reader, writer
        cdef Py_ssize_t row
        rewind(&reader, self.masks, self.lanes)
        writer = reader
        for row in range(self.size - self.short_size):
            read_key(&reader)
            if self.cells[row] <= self.limit:
                write_key(&writer, reader.previous)
        self.packer = writer

    cdef void index_rows(self) noexcept nogil:
        """Anew. Forgets those above the limit."""
        cdef Py_ssize_t others = self.size - self.short_size
        if self.shortens:
            self.keep_packed()
        memset(self.index.tags, 0, 4 * (<size_t>self.index.last_slot + 1))
        others = keep_rows(self.cells, others, self.stride, self.limit, self.index, self.row_numbers)
        self.short_size = keep_rows(self.short_cells, self.short_size, 2, self.limit, self.index, NULL)
        self.size = others + self.short_size

    def candidates(self, const uint64_t[::1] hashes, uint64_t mask):
        """The places of the hashes that `add` would take, as things stand."""
        if hashes.shape[0] >> 32:
            raise ValueError("a batch holds fewer than 2^32 updates")
        places = np.empty(hashes.shape[0], np.uint32)
        cdef uint32_t[::1] out = places
        cdef size_t found
        with nogil:
            found = select_at_most(&hashes[0], hashes.shape[0], self.limit | ~mask, &out[0])
        return places[:found]

    def start(self, const uint64_t[::1] hashes not None, uint64_t mask, const int64_t[::1] weights, list limits,
              Py_ssize_t capacity):
        """Fill an empty table as `add` would, under the first of some falling `limits` that leaves `capacity` hashes.

        Returns False, and takes none, if the hashes may repeat or the first limit was needlessly low.
        """
        cdef Py_ssize_t i, found, kept, count = hashes.shape[0]
        if self.size or self.holds_keys or (weights is not None and weights.shape[0] != count):
            raise ValueError("the table is in use, or the hashes and their payload do not match")
        if not 0 < count < 1 << 30:
            return False
        cdef uint32_t[::1] chosen = np.empty(count, np.uint32)
        cdef uint64_t limit = min(<uint64_t>limits[0], self.limit)
        cdef bint is_usable
        with nogil:
            found = select_at_most(&hashes[0], count, limit | ~mask, &chosen[0])
            if weights is not None:
                found = keep_weighted(&chosen[0], found, &weights[0])
            is_usable = (limit == self.limit or found > capacity) and rows_differ(&hashes[0], &chosen[0], found, mask)
        if not is_usable:
            return False
        for lower in limits[1:]:
            if found > capacity:
                limit, kept = lower, 0
                for i in range(found):
                    chosen[kept] = chosen[i]
                    kept += hashes[chosen[i]] & mask <= limit
                found = kept
        if found > capacity:
            return False
        self.resize(max(found, self.room), self.payload_words)
        cdef Py_ssize_t stride = self.stride
        for i in range(found):
            self.cells[i * stride + stride - 1] = 0 if weights is None else weights[chosen[i]]
            self.cells[i * stride] = hashes[chosen[i]] & mask
        self.size, self.limit = found, limit
        return True

    def add(self, const uint64_t[::1] hashes, uint64_t mask, const int64_t[::1] weights,
            const uint64_t[:, :] keys, const uint32_t[::1] key_rows, Py_ssize_t start):
        """Add the masked hashes from `start` on, and return where the table ran out of room, or the end.

        One whose weight is zero is left out. `key_rows`, unless it is None, says which of the keys each hash has.
        """
        cdef Py_ssize_t count = hashes.shape[0], length, found, done, j, visits
        cdef bint weighted = weights is not None
        if start < 0 or (weighted and weights.shape[0] != count) or self.holds_keys == (keys is None):
            raise ValueError("the hashes and their payload do not match")
        if start >= count or not self.room:
            return min(start, count)
        cdef Keys given
        if self.holds_keys:
            given = Keys(<const char*>&keys[0, 0], keys.strides[0], keys.shape[1], NULL)
            if (keys.shape[0] if key_rows is None else key_rows.shape[0]) != count:
                raise ValueError("the hashes and their keys do not match")
            if key_rows is not None:
                given.numbers = &key_rows[0]
                for j in range(start, count):
                    if key_rows[j] >= keys.shape[0]:
                        raise ValueError("a row is outside the keys")
            if given.width > self.payload_words or (self.shortens and given.width != 4):
                raise ValueError("the keys do not fit the table")
            if given.width > 1 and keys.strides[1] != 8:
                raise ValueError("the words of a key must be adjacent")
        cdef uint32_t chosen[CHUNK]
        cdef Place places[CHUNK]
        if self.index.tags == NULL:
            self.make_index()
        cdef Index index = self.index
        cdef const uint64_t* chunk
        with nogil:
            visits = multiply_high(count - start, self.limit)
            warm(index.tags, 4 * (<size_t>index.last_slot + 1), visits)
            if not self.holds_keys:
                warm(self.row_numbers, 4 * (<size_t>index.last_slot + 1), visits)
                warm(self.cells, 8 * self.stride * self.size, visits)
            while start < count:
                length, chunk = min(<Py_ssize_t>CHUNK, count - start), &hashes[start]
                found = select_at_most(chunk, length, self.limit | ~mask, chosen)
                if weighted:
                    found = keep_weighted(chosen, found, &weights[start])
                for j in range(found):
                    places[j] = place_of(index, chunk[chosen[j]] & mask)
                    prefetch(index.tags + places[j].slot)
                if self.holds_keys:
                    done = self.add_keys(chunk, mask, keys_from(given, start), chosen, places, found)
                else:
                    done = self.add_weights(chunk, mask, &weights[start] if weighted else NULL, chosen, places, found)
                if done < found:
                    count = start + chosen[done]
                start += length
        return count

    cdef inline Py_ssize_t add_keys(self, const uint64_t* hashes, uint64_t mask, Keys keys, const uint32_t* chosen,
                                    const Place* places, Py_ssize_t count) noexcept nogil:
        """Returns how many were taken."""
        cdef uint32_t new[CHUNK]
        cdef Index index = self.index
        cdef Py_ssize_t done = 0, added = 0, room = self.room - self.size
        while done < count and added < room:
            prefetch(key_of(keys, chosen[done]))
            prefetch(key_of(keys, chosen[done]) + keys.width - 1)
            prefetch(index.tags + places[min(done + AHEAD, count - 1)].slot)
            new[added] = chosen[done]
            added += claim_tag(index, places[done])
            done += 1
        while done < count and self.has_tag(places[done]):
            done += 1
        self.append(hashes, mask, keys, new, added)
        return done

    cdef inline void append(self, const uint64_t* hashes, uint64_t mask, Keys keys, const uint32_t* new,
                            Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t j, word, short_size = self.short_size, stride = self.stride
        cdef bint shortens = self.shortens
        cdef uint64_t high = self.prefix[0], low = self.prefix[1]
        cdef uint64_t* short_rows = self.short_cells
        cdef uint64_t* row = self.cells + (self.size - short_size) * stride
        cdef const uint64_t* key
        for j in range(count):
            key = key_of(keys, new[j])
            if shortens and not (key[0] ^ high) | (key[2] ^ high) | ((key[1] ^ low) | (key[3] ^ low)) << 32:
                short_rows[2 * short_size] = hashes[new[j]] & mask
                short_rows[2 * short_size + 1] = key[1] >> 32 | key[3] >> 32 << 32
                short_size += 1
            else:
                row[0] = hashes[new[j]] & mask
                if shortens:
                    write_key(&self.packer, key)
                for word in range(stride - 1):
                    row[1 + word] = key[word] if word < keys.width else 0
                row += stride
        self.size, self.short_size = self.size + count, short_size

    cdef inline bint has_tag(self, Place place) noexcept nogil:
        while not match_eight(self.index.tags + place.slot, place.tag):
            if match_eight(self.index.tags + place.slot, 0):
                return False
            place.slot = (place.slot + GROUP) & self.index.last_slot
        return True

    cdef inline Py_ssize_t add_weights(self, const uint64_t* hashes, uint64_t mask, const int64_t* weights,
                                       const uint32_t* chosen, const Place* places, Py_ssize_t count) noexcept nogil:
        """Returns how many were taken."""
        cdef Py_ssize_t j, stride = self.stride
        cdef uint64_t* row
        for j in range(count):
            row = self.find(hashes[chosen[j]] & mask, places[j])
            if row == NULL:
                if self.size == self.room:
                    return j
                self.row_numbers[claim_slot(self.index, places[j])] = <uint32_t>self.size
                row = self.cells + self.size * stride
                row[stride - 1] = 0
                row[0] = hashes[chosen[j]] & mask
                self.size += 1
            if stride > 1 and weights != NULL:
                row[1] += <uint64_t>weights[chosen[j]]
        return count

    cdef inline uint64_t* find(self, uint64_t key_hash, Place place) noexcept nogil:
        cdef uint32_t same
        cdef uint64_t* row
        while True:
            same = match_eight(self.index.tags + place.slot, place.tag)
            while same:
                row = self.cells + self.row_numbers[place.slot + trailing_zeros(same)] * self.stride
                if row[0] == key_hash:
                    return row
                same &= same - 1
            if match_eight(self.index.tags + place.slot, 0):
                return NULL
            place.slot = (place.slot + GROUP) & self.index.last_slot

    def lower_limit(self, uint64_t limit):
        """Forget the hashes above `limit`."""
        if limit >= self.limit:
            return
        self.limit = limit
        if self.index.tags != NULL:
            with nogil:
                self.index_rows()
        elif self.size:
            self.make_index()
