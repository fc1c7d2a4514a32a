from libc.stdint cimport int64_t

from sketchmon.flows._conversation_table cimport Packets, Table


cdef Py_ssize_t follow_packets(Table* table, const Packets* batch, Py_ssize_t start, Py_ssize_t end,
                               int64_t last_ns) noexcept nogil
