cimport cython
from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._conversation_rows cimport Conversation

cdef enum Verdict:
    UNKNOWN, ONE, BOTH


@cython.final
cdef class DirectionVote:
    cdef double both, one
    cdef int64_t latest_ns
    cdef uint64_t secret
    cdef Verdict setting

    cdef Verdict decide(self) noexcept nogil
    cdef int add_rows(self, const Conversation* rows, Py_ssize_t count) except -1 nogil
