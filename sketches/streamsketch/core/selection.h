/* The loops of selection, with vector versions that are chosen at run time. All versions give the same results. */
#ifndef STREAMSKETCH_SELECTION_H
#define STREAMSKETCH_SELECTION_H

#include "vectors.h"

SS_INLINE size_t ss_pick_from(size_t i, const uint64_t *tested, size_t count, uint64_t least, uint64_t most,
                              const uint64_t *items, uint64_t *out) {
    size_t found = 0;
    for (; i < count; i++) { /* no branch: whether a value passes cannot be predicted */
        out[found] = items[i];
        found += tested[i] - least <= most - least;
    }
    return found;
}

#ifdef SS_X86
SS_FOR_AVX2 size_t ss_pick_avx2(const uint64_t *tested, size_t count, uint64_t least, uint64_t most,
                                const uint64_t *items, uint64_t *out) {
    /* For each set of four lanes, a byte for each 32-bit half of those that are in it. */
    static const uint64_t halves_of[16] = {
        0,      0x0100,     0x0302,     0x03020100,     0x0504,     0x05040100,     0x05040302,     0x050403020100,
        0x0706, 0x07060100, 0x07060302, 0x070603020100, 0x07060504, 0x070605040100, 0x070605040302, 0x0706050403020100,
    };
    const uint64_t sign = 1ULL << 63; /* AVX2 compares only signed numbers */
    const __m256i start = _mm256_set1_epi64x((int64_t)(least ^ sign));
    const __m256i span = _mm256_set1_epi64x((int64_t)((most - least) ^ sign));
    size_t i = 0, found = 0;
    for (; i + 4 <= count; i += 4) {
        __m256i offsets = _mm256_sub_epi64(_mm256_loadu_si256((const __m256i *)(tested + i)), start);
        unsigned passed = 15 ^ _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpgt_epi64(offsets, span)));
        __m256i halves = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)(halves_of + passed)));
        __m256i four = _mm256_loadu_si256((const __m256i *)(items + i));
        _mm256_storeu_si256((__m256i *)(out + found), _mm256_permutevar8x32_epi32(four, halves));
        found += __builtin_popcount(passed);
    }
    return found + ss_pick_from(i, tested, count, least, most, items, out + found);
}

SS_FOR_AVX512 size_t ss_pick_avx512(const uint64_t *tested, size_t count, uint64_t least, uint64_t most,
                                    const uint64_t *items, uint64_t *out) {
    const __m512i start = _mm512_set1_epi64((int64_t)least), span = _mm512_set1_epi64((int64_t)(most - least));
    size_t i = 0, found = 0;
    for (; i + 8 <= count; i += 8) {
        __mmask8 passed = _mm512_cmple_epu64_mask(_mm512_sub_epi64(_mm512_loadu_si512(tested + i), start), span);
        _mm512_storeu_si512(out + found, _mm512_maskz_compress_epi64(passed, _mm512_loadu_si512(items + i)));
        found += __builtin_popcount(passed);
    }
    return found + ss_pick_from(i, tested, count, least, most, items, out + found);
}
#endif

/* Copy the items whose tested value is from `least` to `most`, and count them. `out` has room for `count`, and may
 * begin at or before `items`. */
static inline size_t ss_pick(const uint64_t *tested, size_t count, uint64_t least, uint64_t most, const uint64_t *items,
                             uint64_t *out) {
#ifdef SS_X86
    if (ss_vector_level() == SS_AVX512)
        return ss_pick_avx512(tested, count, least, most, items, out);
    if (ss_vector_level() == SS_AVX2)
        return ss_pick_avx2(tested, count, least, most, items, out);
#endif
    return ss_pick_from(0, tested, count, least, most, items, out);
}

/* A column keeps the keys above `weight`, and those that tie with it whose tie-breaker is at most `breaker`. */
typedef struct {
    const uint64_t *weights;
    uint64_t weight, breaker;
    uint64_t floor; /* rises to the heaviest key that no column keeps */
} ss_cut;

/* Set `dropped` to zero for each key that has any weight and that either column keeps. Weights are below 2^63. */
SS_INLINE void ss_apply_cuts_portable(ss_cut *cuts, const uint64_t *breakers, size_t count,
                                      uint64_t *restrict dropped) {
    const ss_cut first = cuts[0], second = cuts[1];
    int64_t first_floor = (int64_t)first.floor, second_floor = (int64_t)second.floor;
    for (size_t i = 0; i < count; i++) {
        int64_t one = (int64_t)first.weights[i], other = (int64_t)second.weights[i];
        int64_t drop = -(int64_t)(one - (breakers[i] > first.breaker) < (int64_t)first.weight);
        drop &= -(int64_t)(other - (breakers[i] > second.breaker) < (int64_t)second.weight);
        first_floor = (one & drop) > first_floor ? (one & drop) : first_floor;
        second_floor = (other & drop) > second_floor ? (other & drop) : second_floor;
        dropped[i] = (uint64_t)drop | ((one | other) == 0);
    }
    cuts[0].floor = (uint64_t)first_floor, cuts[1].floor = (uint64_t)second_floor;
}

SS_VECTORISED(ss_apply_cuts, (ss_cut *cuts, const uint64_t *breakers, size_t count, uint64_t *dropped),
              (cuts, breakers, count, dropped))

#endif
