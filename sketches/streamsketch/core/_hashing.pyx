"""The seeded key hash, specified in docs/snapshot-format.md. Changing it would break every stored sketch."""

from libc.stdint cimport int64_t, uint64_t

from streamsketch.core._vectors cimport Sums, scramble_all, sum_all, vector_level

cdef enum:
    MAX_WORDS = 128
    CHUNK = 512

MAX_KEY_BYTES = MAX_WORDS * 8
VECTORS = ("none", "avx2", "avx512")[vector_level()]


cdef inline void hash_rows(
    const char* row, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t width,
    const uint64_t* salts, uint64_t start, uint64_t* hashes,
) noexcept nogil:
    cdef Py_ssize_t i, end, first = 0
    while first < count:
        end = min(first + CHUNK, count)
        for i in range(first, end):
            hashes[i] = start + fold_words(<const uint64_t*>(row + i * stride), width, salts)
        scramble_all(hashes + first, end - first)
        first = end


def hash_words(const uint64_t[:, :] words, uint64_t seed, uint64_t[::1] out):
    cdef Py_ssize_t count = words.shape[0], width = words.shape[1], stride = words.strides[0]
    if not 1 <= width <= MAX_WORDS or out.shape[0] != count:
        raise ValueError("the keys and the room for their hashes do not match")
    if count == 0:
        return
    if width > 1 and words.strides[1] != 8:
        raise ValueError("the words of a key must be adjacent")
    cdef uint64_t salts[MAX_WORDS]
    cdef uint64_t start = make_salts(seed, width, salts)
    cdef const char* rows = <const char*>&words[0, 0]
    with nogil:
        # Constant widths let the compiler unroll the common cases.
        if width == 1:
            hash_rows(rows, stride, count, 1, salts, start, &out[0])
        elif width == 2:
            hash_rows(rows, stride, count, 2, salts, start, &out[0])
        elif width == 4:
            hash_rows(rows, stride, count, 4, salts, start, &out[0])
        elif width == 5:
            hash_rows(rows, stride, count, 5, salts, start, &out[0])
        else:
            hash_rows(rows, stride, count, width, salts, start, &out[0])


def hash_pairs(const uint64_t[::1] first, const uint64_t[::1] second, uint64_t[::1] out):
    cdef Py_ssize_t i, count = out.shape[0]
    if first.shape[0] != count or second.shape[0] != count:
        raise ValueError("the hashes and the room for their pairs do not match")
    with nogil:
        for i in range(count):
            out[i] = scramble(first[i] + second[i] * 0x9E3779B97F4A7C15ULL)


def sum_weights(const int64_t[::1] weights):
    """The exact sum, whether any weight is negative, and whether any is zero."""
    cdef Sums sums
    if weights.shape[0] >> 32:
        raise ValueError("a batch holds fewer than 2^32 updates")
    with nogil:
        sum_all(<const uint64_t*>&weights[0], weights.shape[0], &sums)
    total = (int(sums.high) << 32) + int(sums.low) - (int(sums.negatives) << 64)
    return total, sums.negatives != 0, sums.zeros >> 63 != 0
