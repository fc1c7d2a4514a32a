/* Shortens a message without changing its CRC-32, by carry-less multiplication, where the processor has that. */
#ifndef STREAMSKETCH_CHECKSUM_H
#define STREAMSKETCH_CHECKSUM_H

#include "vectors.h"

#define SS_FOLDED_BYTES 64

#ifdef SS_X86
/* x^power modulo the CRC's polynomial, in its reversed order of bits, and shifted as a product of those needs. */
static inline uint64_t ss_crc_factor(int power) {
    uint32_t remainder = 0x80000000;
    while (power--)
        remainder = remainder >> 1 ^ (remainder & 1 ? 0xEDB88320 : 0);
    return (uint64_t)remainder << 1;
}

/* Each 16 bytes are multiplied by the power of x that moves them 64 bytes on, and added to the bytes there. */
static __attribute__((target("pclmul"), unused)) void ss_fold_blocks(const uint8_t *data, size_t blocks, uint8_t *out) {
    const __m128i *words = (const __m128i *)data;
    const __m128i factors = _mm_set_epi64x(ss_crc_factor(512 - 32), ss_crc_factor(512 + 32));
    __m128i lanes[4];
    for (int lane = 0; lane < 4; lane++)
        lanes[lane] = _mm_loadu_si128(words + lane);
    lanes[0] = _mm_xor_si128(lanes[0], _mm_cvtsi32_si128(-1)); /* the CRC's initial value */
    for (size_t block = 1; block < blocks; block++)
        for (int lane = 0; lane < 4; lane++) {
            __m128i low = _mm_clmulepi64_si128(lanes[lane], factors, 0x00);
            __m128i high = _mm_clmulepi64_si128(lanes[lane], factors, 0x11);
            lanes[lane] = _mm_xor_si128(_mm_xor_si128(low, high), _mm_loadu_si128(words + 4 * block + lane));
        }
    memcpy(out, lanes, SS_FOLDED_BYTES);
}
#endif

/* Writes SS_FOLDED_BYTES that stand for the start of the data, with the CRC's initial value already in them. Returns
 * how many bytes they stand for, or 0 if it wrote none. */
static inline size_t ss_fold_for_crc(const uint8_t *data, size_t length, uint8_t *out) {
#ifdef SS_X86
    if (length >= SS_FOLDED_BYTES && ss_vector_level() != SS_PORTABLE && __builtin_cpu_supports("pclmul")) {
        ss_fold_blocks(data, length / SS_FOLDED_BYTES, out);
        return length - length % SS_FOLDED_BYTES;
    }
#endif
    return 0;
}

#endif
