from libc.stdint cimport uint32_t, uint64_t


cdef struct RowIndex:
    const uint64_t* words
    Py_ssize_t size
    Py_ssize_t width
    uint32_t* slots  # which its user frees with PyMem_RawFree
    uint64_t last_slot


cdef int make_index(RowIndex* index, const uint64_t* words, Py_ssize_t size, Py_ssize_t width) except -1
cdef Py_ssize_t row_in(const RowIndex* index, const uint64_t* key) noexcept nogil
