from libc.stdint cimport uint64_t


cdef extern from "streamsketch/core/intrinsics.h" nogil:
    uint64_t multiply_fold "ss_multiply_fold"(uint64_t a, uint64_t b)
    uint64_t multiply_high "ss_multiply_high"(uint64_t a, uint64_t b)
    uint64_t scramble "ss_scramble"(uint64_t value)
    int leading_zeros "__builtin_clzll"(uint64_t nonzero)
    int trailing_zeros "__builtin_ctzll"(uint64_t nonzero)
    void prefetch "__builtin_prefetch"(const void* address)


cdef inline uint64_t rehash(uint64_t key_hash, uint64_t index) noexcept nogil:
    """The index-th of a family of hashes of one key, for sketches with several rows."""
    return scramble(key_hash + (index + 1) * 0x9E3779B97F4A7C15ULL)


cdef inline uint64_t fold_words(const uint64_t* key, Py_ssize_t width, const uint64_t* salts) noexcept nogil:
    """Sum the folded products of salted pairs of words. `salts` holds `width` words, rounded up to even."""
    cdef uint64_t total = 0
    cdef Py_ssize_t pair
    for pair in range(width >> 1):
        total += multiply_fold(key[2 * pair] ^ salts[2 * pair], key[2 * pair + 1] ^ salts[2 * pair + 1])
    if width & 1:
        total += multiply_fold(key[width - 1] ^ salts[width - 1], salts[width])
    return total


cdef inline uint64_t make_salts(uint64_t seed, Py_ssize_t width, uint64_t* salts) noexcept nogil:
    """Returns `start`: a key's hash is then `scramble(start + fold_words(key, width, salts))`."""
    cdef uint64_t start = scramble(seed)
    cdef Py_ssize_t i
    for i in range(width + (width & 1)):
        salts[i] = rehash(start, i)
    # Taking away what zero words add makes the hash independent of how far a key is padded.
    for i in range(0, width, 2):
        start -= multiply_fold(salts[i], salts[i + 1])
    return start
