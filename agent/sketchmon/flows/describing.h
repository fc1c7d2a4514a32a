/* `describe` in _following.pyx, for eight packets at a time where the processor has AVX-512. */
#ifndef SKETCHMON_DESCRIBING_H
#define SKETCHMON_DESCRIBING_H

#include "streamsketch/core/vectors.h"

#define SM_CHUNK 1024
#define SM_SPARE 24 /* so that a loop may look ahead */

typedef struct {
    uint64_t salts[3];
    uint64_t secret;
    uint64_t sign_shift;
    uint64_t limits[16]; /* for each kind, the largest hash that may begin a conversation */
    uint64_t kinds[16];  /* of a TCP packet by its flags SYN, RST and ACK as bits 0 to 2, and at 8 of a UDP packet */
} sm_hashing;

typedef struct {
    uint64_t hashes[SM_CHUNK + SM_SPARE];
    uint32_t signs[SM_CHUNK + SM_SPARE];
    uint8_t traits[SM_CHUNK];
} sm_described;

enum { SM_KIND = 15, SM_SIDE = 16, SM_MAY_BEGIN = 32, SM_IGNORED = 64 }; /* the bits of a packet's traits */

#ifdef SS_X86
#define SM_ALL(value) _mm512_set1_epi64((int64_t)(value))

SS_FOR_AVX512 inline __m512i sm_multiply_fold(__m512i a, __m512i b) {
    __m512i a_high = _mm512_srli_epi64(a, 32), b_high = _mm512_srli_epi64(b, 32);
    __m512i lowest = _mm512_mul_epu32(a, b);
    __m512i first = _mm512_add_epi64(_mm512_mul_epu32(a, b_high), _mm512_srli_epi64(lowest, 32));
    __m512i second = _mm512_add_epi64(_mm512_mul_epu32(a_high, b), _mm512_maskz_mov_epi32(0x5555, first));
    __m512i carries = _mm512_add_epi64(_mm512_srli_epi64(first, 32), _mm512_srli_epi64(second, 32));
    __m512i low = _mm512_mask_mov_epi32(_mm512_slli_epi64(second, 32), 0x5555, lowest);
    return _mm512_xor_si512(low, _mm512_add_epi64(_mm512_mul_epu32(a_high, b_high), carries));
}

SS_FOR_AVX512 inline __m512i sm_endpoint_hash(const __m512i *address, __m512i port, const uint64_t *salts) {
    __m512i first = _mm512_xor_si512(address[0], SM_ALL(salts[0]));
    first = _mm512_add_epi64(first, _mm512_mullo_epi64(port, SM_ALL(salts[2])));
    return sm_multiply_fold(first, _mm512_xor_si512(address[1], SM_ALL(salts[1])));
}

SS_FOR_AVX512 inline __m512i sm_bits(__m512i words, unsigned first, uint64_t mask) {
    return _mm512_and_si512(_mm512_srli_epi64(words, first), SM_ALL(mask));
}

/* Turns eight flow keys of six words into a vector for each word. */
SS_FOR_AVX512 inline void sm_load_keys(const uint64_t *keys, __m512i *words) {
    __m512i pairs[2][3]; /* for four keys: two of their words, one in each half */
    for (int half = 0; half < 2; half++) {
        const uint64_t *four = keys + 24 * half;
        __m512i first = _mm512_loadu_si512(four), second = _mm512_loadu_si512(four + 8);
        __m512i third = _mm512_loadu_si512(four + 16);
        for (int pair = 0; pair < 3; pair++) {
            __m512i places = _mm512_add_epi64(_mm512_setr_epi64(0, 6, 12, 18, 1, 7, 13, 19), SM_ALL(2 * pair));
            __mmask8 in_third = pair == 2 ? 0xCC : 0x88;
            __m512i early = _mm512_permutex2var_epi64(first, places, second);
            pairs[half][pair] = _mm512_mask_permutexvar_epi64(early, in_third, places, third);
        }
    }
    for (int pair = 0; pair < 3; pair++) {
        words[2 * pair] = _mm512_shuffle_i64x2(pairs[0][pair], pairs[1][pair], 0x44);
        words[2 * pair + 1] = _mm512_shuffle_i64x2(pairs[0][pair], pairs[1][pair], 0xEE);
    }
}

SS_FOR_AVX512 size_t sm_describe_avx512(const uint64_t *keys, size_t count, const sm_hashing *given, sm_described *out,
                                        uint32_t *others) {
    const sm_hashing hashing = *given;
    const __m512i limits[2] = {_mm512_loadu_si512(hashing.limits), _mm512_loadu_si512(hashing.limits + 8)};
    const __m512i tcp_kinds = _mm512_loadu_si512(hashing.kinds);
    size_t i = 0, listed = 0;
    for (; i + 8 <= count; i += 8) {
        __m512i words[6];
        for (int line = 0; line < 6; line++)
            __builtin_prefetch(keys + 6 * (i + 48) + 8 * line);
        sm_load_keys(keys + 6 * i, words);
        __m512i source = sm_endpoint_hash(words, sm_bits(words[4], 0, 0xFFFF), hashing.salts);
        __m512i destination = sm_endpoint_hash(words + 2, sm_bits(words[4], 16, 0xFFFF), hashing.salts);
        __m512i protocol = sm_bits(words[4], 32, 0xFF);
        __m512i hashes = _mm512_mullo_epi64(protocol, SM_ALL(hashing.salts[2]));
        hashes = _mm512_add_epi64(hashes, _mm512_add_epi64(source, destination));
        __m512i signs = _mm512_mullo_epi64(hashes, SM_ALL(hashing.secret));
        signs = _mm512_srlv_epi64(signs, SM_ALL(hashing.sign_shift));

        __mmask8 is_tcp = _mm512_cmpeq_epi64_mask(protocol, SM_ALL(6));
        __mmask8 is_usual = is_tcp | _mm512_cmpeq_epi64_mask(protocol, SM_ALL(17));
        is_usual &= _mm512_test_epi64_mask(words[4], SM_ALL(0xFFULL << 40)); /* it has ports */
        is_usual &= _mm512_test_epi64_mask(words[5], SM_ALL(0xFF));          /* and an IP version */
        __m512i flags = _mm512_or_si512(sm_bits(words[5], 9, 3), sm_bits(words[5], 10, 4));
        __m512i traits = _mm512_mask_permutexvar_epi64(SM_ALL(hashing.kinds[8]), is_tcp, flags, tcp_kinds);
        __mmask8 may_begin = _mm512_cmple_epu64_mask(hashes, _mm512_permutex2var_epi64(limits[0], traits, limits[1]));
        traits = _mm512_mask_or_epi64(traits, may_begin, traits, SM_ALL(SM_MAY_BEGIN));
        traits = _mm512_mask_or_epi64(traits, _mm512_cmpgt_epu64_mask(source, destination), traits, SM_ALL(SM_SIDE));

        _mm512_storeu_si512(out->hashes + i, hashes);
        _mm256_storeu_si256((__m256i *)(out->signs + i), _mm512_cvtepi64_epi32(signs));
        _mm_storel_epi64((__m128i *)(out->traits + i), _mm512_cvtepi64_epi8(traits));
        for (unsigned unusual = 0xFF ^ is_usual; unusual; unusual &= unusual - 1)
            others[listed++] = (uint32_t)i + __builtin_ctz(unusual);
    }
    for (; i < count; i++)
        others[listed++] = (uint32_t)i;
    return listed;
}
#endif

/* Describes those of up to SM_CHUNK packets that it can, as if none were a fragment. Lists the numbers of the others,
 * and returns how many those are. */
static inline size_t sm_describe_usual(const void *keys, size_t count, const sm_hashing *hashing, sm_described *out,
                                       uint32_t *others) {
#ifdef SS_X86
    if (ss_vector_level() == SS_AVX512)
        return sm_describe_avx512(keys, count, hashing, out, others);
#endif
    for (size_t i = 0; i < count; i++)
        others[i] = (uint32_t)i;
    return count;
}

#endif
