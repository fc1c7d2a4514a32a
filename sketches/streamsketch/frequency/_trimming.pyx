"""Chooses the keys that a compact MisraGries keeps: the `capacity` heaviest of each column."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t, uint32_t, uint64_t

from streamsketch.core._selection cimport Cut, Selected, apply_cuts, pick, select
from streamsketch.core._vectors cimport select_at_most
from streamsketch.frequency._listing cimport Listing

import os

cdef uint64_t PIVOTS = int.from_bytes(os.urandom(8))  # secret, so that no order of the keys makes selection slow


cdef struct Candidates:
    const char* keys
    Py_ssize_t stride  # in bytes
    Py_ssize_t width
    Py_ssize_t count
    Py_ssize_t columns
    const int64_t* lower[2]  # with one column, both are that one
    const int64_t* upper[2]
    int64_t floors[2]


cdef bint find_cut(Cut* cut, const uint64_t* breakers, Py_ssize_t count, Py_ssize_t capacity,
                   uint64_t* scratch) noexcept nogil:
    """Sets the cut that keeps `capacity` keys. Fails if equal tie-breakers would make it keep more."""
    cdef Selected lightest = select(cut.weights, count, capacity - 1, scratch, scratch + count, PIVOTS)
    cdef Py_ssize_t ties = pick(cut.weights, count, lightest.value, lightest.value, breakers, scratch)
    cdef Py_ssize_t dropped = lightest.above + ties - capacity
    cdef Selected last = select(scratch, ties, dropped, scratch + count, scratch, PIVOTS)
    cut.weight, cut.breaker = lightest.value, last.value
    return last.above == dropped


cdef void choose_rows(Cut* cuts, const uint64_t* hashes, Py_ssize_t count, Py_ssize_t capacity,
                      uint64_t* scratch) noexcept nogil:
    """Marks the rows to drop in `scratch`, which has three words for each, and raises the floors to cover them.

    Ties are broken by the hashes, so that the order of the rows does not matter. Only if equal hashes tie does it.
    Their lowest bits decide, which EntropySketch does not use: it samples the smallest hashes, and if just those keys
    were listed, its estimate with the help of the listed keys would be too low.
    """
    cdef Py_ssize_t i
    cdef uint64_t* breakers = scratch + 2 * count
    for i in range(count):
        breakers[i] = hashes[i] << 40 | hashes[i] >> 24
    while not (find_cut(cuts, breakers, count, capacity, scratch)
               and find_cut(cuts + 1, breakers, count, capacity, scratch)):
        for i in range(count):
            breakers[i] = i
    apply_cuts(cuts, breakers, count, scratch)


cdef inline void take(const char* items, Py_ssize_t stride, const uint32_t* rows, Py_ssize_t count, Py_ssize_t width,
                      uint64_t* out) noexcept nogil:
    cdef Py_ssize_t i, word
    for i in range(count):
        for word in range(width):
            out[i * width + word] = (<const uint64_t*>(items + rows[i] * stride))[word]


cdef tuple listed(const Candidates* given, const uint32_t* rows, Py_ssize_t count, const Cut* cuts):
    """Copies some rows into one block of memory, which the listings of the columns share."""
    cdef Py_ssize_t column, width = given.width
    cdef bint is_exact = given.lower[0] == given.upper[0] and given.lower[1] == given.upper[1]
    cdef bytes block = PyBytes_FromStringAndSize(NULL, 8 * count * (width + (1 if is_exact else 2) * given.columns))
    cdef uint64_t* keys = <uint64_t*>PyBytes_AS_STRING(block)
    cdef uint64_t* bounds = keys + count * width
    cdef Listing listing
    # Constant widths let the compiler unroll the common cases.
    if width == 1:
        take(given.keys, given.stride, rows, count, 1, keys)
    elif width == 2:
        take(given.keys, given.stride, rows, count, 2, keys)
    elif width == 5:
        take(given.keys, given.stride, rows, count, 5, keys)
    else:
        take(given.keys, given.stride, rows, count, width, keys)
    listings = []
    for column in range(given.columns):
        listing = Listing.__new__(Listing)
        listing.block, listing.keys, listing.size, listing.width = block, keys, count, width
        listing.unlisted, listing.least = cuts[column].floor, <int64_t*>bounds
        take(<const char*>given.lower[column], 8, rows, count, 1, bounds)
        if is_exact:
            listing.values = listing.least
        else:
            bounds += count
            take(<const char*>given.upper[column], 8, rows, count, 1, bounds)
        listing.most = <int64_t*>bounds
        bounds += count
        listings.append(listing)
    return tuple(listings)


cdef tuple heaviest(const Candidates* given, const uint64_t[::1] hashes, Py_ssize_t capacity):
    cdef Py_ssize_t i, count = given.count
    if capacity < 1 or count >> 32 or count > capacity and (hashes is None or hashes.shape[0] != count):
        raise ValueError("the keys, their hashes and the capacity do not match")
    cdef Cut cuts[2]
    for i in range(2):
        cuts[i] = Cut(<const uint64_t*>given.upper[i], 0, 0, given.floors[i])
    cdef uint64_t* scratch = <uint64_t*>PyMem_RawMalloc(3 * 8 * count)
    if scratch == NULL:
        raise MemoryError
    cdef uint32_t* rows = <uint32_t*>(scratch + count)
    try:
        if count > capacity:
            with nogil:
                choose_rows(cuts, &hashes[0], count, capacity, scratch)
        else:
            for i in range(count):
                scratch[i] = (given.upper[0][i] | given.upper[1][i]) == 0
        return listed(given, rows, select_at_most(scratch, count, 0, rows), cuts)
    finally:
        PyMem_RawFree(scratch)


def trim_listings(tuple listings not None, const uint64_t[::1] hashes, Py_ssize_t capacity):
    """The listings of a sketch's one or two columns, with only the keys to keep, and floors that cover the others."""
    if not 1 <= len(listings) <= 2 or None in listings:
        raise ValueError("a sketch has one or two columns")
    cdef Listing first = listings[0], second = listings[len(listings) - 1]
    if first.size != second.size:
        raise ValueError("the columns do not match")
    cdef Candidates given
    given.keys, given.stride, given.width = <const char*>first.keys, 8 * first.width, first.width
    given.count, given.columns = first.size, len(listings)
    given.lower[0], given.upper[0], given.floors[0] = first.least, first.most, first.unlisted
    given.lower[1], given.upper[1], given.floors[1] = second.least, second.most, second.unlisted
    return heaviest(&given, hashes, capacity)


def list_heaviest(const uint64_t[:, :] keys not None, const uint64_t[::1] hashes, const int64_t[::1] first not None,
                  const int64_t[::1] second not None, Py_ssize_t columns, Py_ssize_t capacity):
    """As `trim_listings`, for distinct keys with exact weights, none negative. With one column, pass it twice.

    A key without any weight is never kept. `hashes` may be None unless there are more than `capacity` keys.
    """
    if not keys.shape[0] == first.shape[0] == second.shape[0] or not 1 <= columns <= 2:
        raise ValueError("the keys and their weights do not match")
    if keys.shape[0] and keys.shape[1] > 1 and keys.strides[1] != 8:
        raise ValueError("the words of a key must be adjacent")
    cdef Candidates given
    given.keys, given.stride, given.width = <const char*>&keys[0, 0], keys.strides[0], keys.shape[1]
    given.count, given.columns, given.floors[0], given.floors[1] = keys.shape[0], columns, 0, 0
    given.lower[0] = given.upper[0] = &first[0]
    given.lower[1] = given.upper[1] = &second[0]
    return heaviest(&given, hashes, capacity)
