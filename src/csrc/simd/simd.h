/* The vector operations of the instruction set that this translation unit is built for.
 *
 * Each header defines `vec`, a vector of LANES doubles, and the same v_* functions on it.
 * With FGP_SINGLE the lanes are floats, and only what the profiles need is there. */
#ifndef FGP_SIMD_H
#define FGP_SIMD_H

#if defined(_MSC_VER)
#define INLINE static __forceinline
#define UNROLL
#define ROLLED
#else
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")
#define ROLLED _Pragma("GCC unroll 1")
#endif

#if defined(FGP_SINGLE) && defined(FGP_AVX512)
#include "single/avx512.h"
#elif defined(FGP_SINGLE) && defined(FGP_AVX2)
#include "single/avx2.h"
#elif defined(FGP_SINGLE) && defined(FGP_NEON)
#include "single/neon.h"
#elif defined(FGP_SINGLE)
#include "single/portable.h"
#elif defined(FGP_AVX512)
#include "avx512.h"
#elif defined(FGP_AVX2)
#include "avx2.h"
#elif defined(FGP_NEON)
#include "neon.h"
#else
#include "portable.h"
#endif

/* Far-apart points fill a factor with subnormal numbers, and an operation on one takes an x86
 * core over a hundred cycles. Loops that multiply such entries treat them as zeros. */
#if defined(FGP_AVX512) || defined(FGP_AVX2)
INLINE unsigned flush_subnormals(void)
{
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
INLINE void restore_subnormals(unsigned mode) { _mm_setcsr(mode); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned mode) { (void)mode; }
#endif

#if defined(FGP_SINGLE)
/* For the constants of profiles.h. Those that stand for "huge" stay finite. */
INLINE vec v_set(double a) { return v_splat((float)(a < 1e37 ? a : 1e37)); }
#endif

#if LANES > 1 && defined(FGP_SINGLE)
#include "single/elementary.h"
#elif LANES > 1
#include "elementary.h"
#endif

#endif
