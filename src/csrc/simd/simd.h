/* The vector operations of the instruction set that this translation unit is built for.
 *
 * Each header defines `vec`, a vector of LANES doubles, and the same v_* functions on it. */
#ifndef FGP_SIMD_H
#define FGP_SIMD_H

#if defined(_MSC_VER)
#define INLINE static __forceinline
#define UNROLL
#else
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")
#endif

#if defined(FGP_AVX512)
#include "avx512.h"
#elif defined(FGP_AVX2)
#include "avx2.h"
#elif defined(FGP_NEON)
#include "neon.h"
#else
#include "portable.h"
#endif

#if LANES > 1
#include "elementary.h"
#endif

#endif
