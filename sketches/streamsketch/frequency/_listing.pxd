cimport cython
from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._ranking cimport Ranking


@cython.final
cdef class Listing:
    cdef const uint64_t* keys
    cdef const int64_t* least
    cdef const int64_t* most  # the same as `least` if the counts are known to be exact
    cdef const int64_t* values  # NULL if it was given no estimates, and is not exact
    cdef readonly Py_ssize_t size, width
    cdef readonly int64_t unlisted
    cdef bytes block  # which the pointers are into, unless they are into `arrays`
    cdef tuple arrays

    cdef object array_at(self, const void* start, tuple shape, dtype)
    cdef tuple made_arrays(self)


cdef const int64_t* estimates_of(Listing listing) except? NULL
cdef object ranked_words(const Ranking* ranking)
