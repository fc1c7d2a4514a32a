cimport cython
from cpython.mem cimport PyMem_Realloc
from libc.stdint cimport uint32_t, uint64_t

from sketchmon.summing._slots cimport placing_hash
from streamsketch.core._hashing cimport prefetch
from streamsketch.core._vectors cimport same_words

cdef enum:
    MOST_KEY_WORDS = 6


@cython.final
cdef class KeyNumbers:
    cdef uint64_t* keys  # `width` words for each number
    cdef uint32_t* slots  # 0, or a key's number + 1
    cdef Py_ssize_t width, size, room, allocated
    cdef int shift
    cdef uint64_t salts[MOST_KEY_WORDS]

    cdef void empty(self) noexcept nogil
    cdef int clear(self, Py_ssize_t count) except -1
    cdef int reserve(self, Py_ssize_t count) except -1


cdef inline uint64_t home_of(KeyNumbers numbers, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """The first slot that a key tries. Callers pass the `width`, so that the loops unroll."""
    return placing_hash(key, width, numbers.salts) >> numbers.shift


cdef inline void expect(KeyNumbers numbers, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """Begins to fetch a key's slot, for a table that is used too seldom to stay in the cache."""
    prefetch(numbers.slots + home_of(numbers, key, width))


cdef inline uint32_t* slot_of(KeyNumbers numbers, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """The key's slot, or the empty one that it would take."""
    cdef uint64_t slot = home_of(numbers, key, width)
    while numbers.slots[slot] and not same_words(numbers.keys + (numbers.slots[slot] - 1) * width, key, width):
        slot = (slot + 1) & (0xFFFFFFFFFFFFFFFFULL >> numbers.shift)
    return numbers.slots + slot


cdef inline Py_ssize_t known_number(KeyNumbers numbers, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """The key's number, or -1 if it has none."""
    return <Py_ssize_t>slot_of(numbers, key, width)[0] - 1


cdef inline Py_ssize_t number_of(KeyNumbers numbers, const uint64_t* key, Py_ssize_t width) noexcept nogil:
    """The key's number, which is the next one if the key is new. There must be room for it."""
    cdef uint32_t* slot = slot_of(numbers, key, width)
    cdef Py_ssize_t word
    if not slot[0]:
        for word in range(width):
            numbers.keys[numbers.size * width + word] = key[word]
        numbers.size += 1
        slot[0] = <uint32_t>numbers.size
    return slot[0] - 1


cdef inline void* resized(void* memory, size_t size) except NULL:
    """Raises MemoryError, and then leaves the memory as it was."""
    cdef void* moved = PyMem_Realloc(memory, max(size, <size_t>1))
    if moved == NULL:
        raise MemoryError()
    return moved
