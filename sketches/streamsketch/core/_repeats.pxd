from libc.stdint cimport uint32_t, uint64_t


cdef int rows_differ(const uint64_t* hashes, const uint32_t* rows, Py_ssize_t count, uint64_t mask) except -1 nogil
