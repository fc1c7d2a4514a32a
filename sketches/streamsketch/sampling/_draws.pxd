# What the compiled loops of WeightedSample share.

from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._hashing cimport rehash

cdef enum:
    COLUMNS = 4
    WORDS = 128


cdef extern from * nogil:
    const uint64_t GOLDEN "0x9E3779B97F4A7C15ULL"
    const double UNIT "0x1p-53"


cdef inline double uniform(uint64_t salt, uint64_t index) noexcept nogil:
    return <int64_t>(rehash(salt, index) >> 11) * UNIT


cdef inline Py_ssize_t read_columns(weights, Py_ssize_t count, const int64_t** columns) except -1:
    """Points to each column of `count` weights, which the caller keeps alive. Returns how many columns there are."""
    cdef const int64_t[::1] column_view
    cdef Py_ssize_t column
    if not 1 <= len(weights) <= COLUMNS:
        raise ValueError("there are too many columns of weights, or none")
    for column in range(len(weights)):
        column_view = weights[column]
        if column_view.shape[0] != count:
            raise ValueError("the weights do not fit the keys")
        columns[column] = &column_view[0]
    return len(weights)
