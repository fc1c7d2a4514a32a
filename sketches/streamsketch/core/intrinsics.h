/* What Cython cannot say by itself. Portable across the 64-bit targets of GCC and Clang. */
#ifndef STREAMSKETCH_INTRINSICS_H
#define STREAMSKETCH_INTRINSICS_H

#include <stddef.h>
#include <stdint.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "keys are hashed as little-endian words; a big-endian build would not merge with others"
#endif

/* -DSS_NO_INTRINSICS builds on x86-64 what other processors get. */
#if defined(__x86_64__) && !defined(SS_NO_INTRINSICS)
#define SS_X86
#endif

static inline uint64_t ss_multiply_fold(uint64_t a, uint64_t b) {
#if defined(SS_X86) && !defined(__clang__) /* GCC would pass the product's halves through the stack */
    __asm__("mulq %1" : "+a"(a), "+d"(b) : : "cc");
    return a ^ b;
#else
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
#endif
}

static inline uint64_t ss_multiply_high(uint64_t a, uint64_t b) {
    return (uint64_t)(((__uint128_t)a * b) >> 64);
}

/* The SplitMix64 finaliser: a bijection in which each input bit moves every output bit. */
static inline uint64_t ss_scramble(uint64_t value) {
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL;
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL;
    return value ^ (value >> 31);
}

/* Bring a table into the cache before `visits` random visits to it, if that pays: reading it in order costs less than
 * an eighth of what the same cache lines cost one miss at a time. */
static inline void ss_warm(const void *table, size_t length, size_t visits) {
    if (length > (4 << 20) || length / 512 > visits)
        return;
    for (size_t offset = 0; offset < length; offset += 64)
        (void)((const volatile char *)table)[offset];
}

#endif
