cimport cython
from libc.stdint cimport int64_t, uint64_t

from sketchmon.flows._conversation_table cimport Packets, Table


@cython.final
cdef class PacketRows:
    cdef Packets columns
    cdef Py_ssize_t count
    # These keep the columns' memory alive.
    cdef const uint64_t[:, ::1] words
    cdef const int64_t[::1] packets, octets, times_ns
    cdef const uint64_t[::1] fragments
    cdef const unsigned char[::1] records


@cython.final
cdef class ConversationTable:
    cdef Table table
    cdef tuple buffers

    cdef Py_ssize_t follow_rows(self, PacketRows batch, Py_ssize_t start, Py_ssize_t end, int64_t second) noexcept nogil
    cdef bint has_waiting(self, Py_ssize_t count, int64_t until_ns) noexcept nogil
    cdef Py_ssize_t judge(self, int64_t until_ns) noexcept nogil
    cdef double take_pressure(self) noexcept nogil
    cdef bint take_probing(self, double least) noexcept nogil
    cdef const float* clues_of(self, int64_t second) noexcept nogil
