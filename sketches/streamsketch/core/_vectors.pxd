from libc.stdint cimport uint32_t, uint64_t


cdef extern from "streamsketch/core/vectors.h" nogil:
    ctypedef struct Sums "ss_sums":
        uint64_t low, high, negatives, zeros

    int vector_level "ss_vector_level"()
    void scramble_all "ss_scramble_all"(uint64_t* values, size_t count)
    void sum_all "ss_sum_all"(const uint64_t* values, size_t count, Sums* out)
    size_t select_at_most "ss_select"(const uint64_t* values, size_t count, uint64_t limit, uint32_t* rows)
    uint32_t match_eight "ss_match_eight"(const uint32_t* numbers, uint32_t wanted)
    bint same_words "ss_same_words"(const uint64_t* first, const uint64_t* second, size_t count)
