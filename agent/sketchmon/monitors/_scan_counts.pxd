cimport cython
from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._conversation_rows cimport Conversation

cdef enum:
    CELL_BITS = 19
    CELL_WORDS = (1 << CELL_BITS) // 64
    KEY_WORDS = 5  # of a SCAN_KEY
    MOST_COUNTS = 1024  # of one batch; those with the most targets are kept
    LOG_ROWS = 5 * MOST_COUNTS


cdef struct Memory:  # two generations of hashed cells
    uint64_t cells[CELL_WORDS][2]  # a bit for each, in the newer and in the older generation
    int64_t filled
    int64_t renewed_ns


cdef struct Hashing:
    uint64_t seed
    uint64_t secret
    uint64_t target_start
    uint64_t target_salts[4]
    uint64_t key_start
    uint64_t key_salts[KEY_WORDS + 1]


cdef struct Log:
    uint64_t* keys
    double* failed
    double* answered
    double* variance
    Py_ssize_t size


@cython.final
cdef class ProbeCounter:
    cdef Memory memory
    cdef Hashing hashing
    cdef Log log
    cdef object keys, figures  # the log's arrays

    cdef bint has_room(self) noexcept nogil
    cdef int add_rows(self, const Conversation* rows, Py_ssize_t count, const uint64_t* flooded, Py_ssize_t victims,
                      bint sees_both) except -1 nogil
    cdef object logged(self, Py_ssize_t first, Py_ssize_t end)
