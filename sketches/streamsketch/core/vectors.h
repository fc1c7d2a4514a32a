/* Loops over a column, with vector versions that are chosen at run time. All versions give the same results. */
#ifndef STREAMSKETCH_VECTORS_H
#define STREAMSKETCH_VECTORS_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "intrinsics.h"

#define SS_INLINE static inline __attribute__((always_inline))

enum { SS_PORTABLE, SS_AVX2, SS_AVX512 };

SS_INLINE void ss_scramble_all_portable(uint64_t *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        values[i] = ss_scramble(values[i]);
}

typedef struct {
    uint64_t low, high; /* the sums of the lower and of the upper 32 bits */
    uint64_t negatives;
    uint64_t zeros; /* has its top bit if any is zero */
} ss_sums;

SS_INLINE void ss_sum_all_portable(const uint64_t *values, size_t count, ss_sums *out) {
    ss_sums sums = {0, 0, 0, 0};
    for (size_t i = 0; i < count; i++) {
        sums.low += values[i] & 0xFFFFFFFF;
        sums.high += values[i] >> 32;
        sums.negatives += values[i] >> 63;
        sums.zeros |= (values[i] - 1) & ~values[i];
    }
    *out = sums;
}

SS_INLINE size_t ss_select_from(size_t i, const uint64_t *values, size_t count, uint64_t limit, uint32_t *rows) {
    size_t found = 0;
    for (; i < count; i++) { /* no branch: whether a hash passes cannot be predicted */
        rows[found] = (uint32_t)i;
        found += values[i] <= limit;
    }
    return found;
}

SS_INLINE int ss_same_words_portable(const uint64_t *first, const uint64_t *second, size_t count) {
    uint64_t differ = 0;
    for (size_t i = 0; i < count; i++)
        differ |= first[i] ^ second[i];
    return differ == 0;
}

#ifdef SS_X86
#include <immintrin.h>

#define SS_FOR_AVX2 static __attribute__((target("avx2,popcnt"), unused))
#define SS_FOR_AVX512 static __attribute__((target("avx2,avx512f,avx512dq,avx512vl"), unused))

/* The best that the processor has, unless STREAMSKETCH_VECTORS is "avx2" or "none". */
static inline int ss_vector_level(void) {
    static int known = -1;
    int level = __atomic_load_n(&known, __ATOMIC_RELAXED);
    if (level < 0) {
        const char *most = getenv("STREAMSKETCH_VECTORS");
        level = SS_PORTABLE;
        if (__builtin_cpu_supports("avx2") && !(most && !strcmp(most, "none"))) {
            int wide = __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
            level = wide && !(most && !strcmp(most, "avx2")) ? SS_AVX512 : SS_AVX2;
        }
        __atomic_store_n(&known, level, __ATOMIC_RELAXED);
    }
    return level;
}

/* The compiler vectorises the portable loop for each target. */
#define SS_VECTORISED(name, parameters, arguments) \
    SS_FOR_AVX2 void name##_avx2 parameters { name##_portable arguments; } \
    SS_FOR_AVX512 void name##_avx512 parameters { name##_portable arguments; } \
    static inline void name parameters { \
        switch (ss_vector_level()) { \
        case SS_AVX512: name##_avx512 arguments; break; \
        case SS_AVX2: name##_avx2 arguments; break; \
        default: name##_portable arguments; \
        } \
    }

SS_FOR_AVX2 size_t ss_select_avx2(const uint64_t *values, size_t count, uint64_t limit, uint32_t *rows) {
    static const uint32_t lanes_of[16][4] = {
        {0}, {0},    {1},    {0, 1},    {2},    {0, 2},    {1, 2},    {0, 1, 2},
        {3}, {0, 3}, {1, 3}, {0, 1, 3}, {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3},
    };
    const __m256i sign = _mm256_set1_epi64x(INT64_MIN); /* AVX2 compares only signed numbers */
    const __m256i most = _mm256_xor_si256(_mm256_set1_epi64x((int64_t)limit), sign);
    __m128i first = _mm_setzero_si128();
    size_t i = 0, found = 0;
    for (; i + 4 <= count; i += 4) {
        __m256i four = _mm256_xor_si256(_mm256_loadu_si256((const __m256i *)(values + i)), sign);
        unsigned passed = 15 ^ _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpgt_epi64(four, most)));
        __m128i lanes = _mm_loadu_si128((const __m128i *)lanes_of[passed]);
        _mm_storeu_si128((__m128i *)(rows + found), _mm_add_epi32(first, lanes));
        found += __builtin_popcount(passed);
        first = _mm_add_epi32(first, _mm_set1_epi32(4));
    }
    return found + ss_select_from(i, values, count, limit, rows + found);
}

/* A bit for each of eight numbers that equals `wanted`. Every x86-64 processor has SSE2. */
SS_INLINE uint32_t ss_match_eight(const uint32_t *numbers, uint32_t wanted) {
    __m128i all = _mm_set1_epi32((int32_t)wanted);
    __m128i low = _mm_cmpeq_epi32(_mm_loadu_si128((const __m128i *)numbers), all);
    __m128i high = _mm_cmpeq_epi32(_mm_loadu_si128((const __m128i *)numbers + 1), all);
    return (uint32_t)_mm_movemask_epi8(_mm_packs_epi16(_mm_packs_epi32(low, high), _mm_setzero_si128()));
}

SS_INLINE int ss_same_words(const uint64_t *first, const uint64_t *second, size_t count) {
    if (count < 4)
        return ss_same_words_portable(first, second, count);
    __m128i equal = _mm_set1_epi8(-1);
    for (size_t i = 0; i < count; i += 2) {
        size_t at = i + 2 > count ? i - 1 : i;
        __m128i pair = _mm_loadu_si128((const __m128i *)(first + at));
        equal = _mm_and_si128(equal, _mm_cmpeq_epi32(pair, _mm_loadu_si128((const __m128i *)(second + at))));
    }
    return _mm_movemask_epi8(equal) == 0xFFFF;
}

#else
SS_INLINE int ss_same_words(const uint64_t *first, const uint64_t *second, size_t count) {
    return ss_same_words_portable(first, second, count);
}

SS_INLINE uint32_t ss_match_eight(const uint32_t *numbers, uint32_t wanted) {
    uint32_t bits = 0;
    for (int i = 0; i < 8; i++)
        bits |= (uint32_t)(numbers[i] == wanted) << i;
    return bits;
}

static inline int ss_vector_level(void) { return SS_PORTABLE; }

#define SS_VECTORISED(name, parameters, arguments) \
    static inline void name parameters { name##_portable arguments; }
#endif

SS_VECTORISED(ss_scramble_all, (uint64_t *values, size_t count), (values, count))
SS_VECTORISED(ss_sum_all, (const uint64_t *values, size_t count, ss_sums *out), (values, count, out))

/* List the places of the values up to `limit` in `rows`, which has room for `count`, and return how many they are. */
static inline size_t ss_select(const uint64_t *values, size_t count, uint64_t limit, uint32_t *rows) {
#ifdef SS_X86
    if (ss_vector_level() != SS_PORTABLE)
        return ss_select_avx2(values, count, limit, rows);
#endif
    return ss_select_from(0, values, count, limit, rows);
}

#endif
