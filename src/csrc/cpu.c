/* Finds the instruction sets that can run here. Built without any of them. */
#define _DARWIN_C_SOURCE /* for the types in Apple's sys/sysctl.h */
#include <stddef.h>

#include "fgp.h"

extern const fgp_loops fgp_avx512, fgp_avx2, fgp_neon, fgp_portable;

#if defined(__x86_64__) || defined(_M_X64)

#if defined(_MSC_VER)
#include <intrin.h>
static void cpuid(int leaf, unsigned r[4]) { __cpuidex((int *)r, leaf, 0); }
static uint64_t saved_registers(void) { return _xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(int leaf, unsigned r[4]) { __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]); }
static uint64_t saved_registers(void)
{
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return (uint64_t)high << 32 | low;
}
#endif

/* Darwin turns on the AVX-512 registers when a thread first uses them. Until then they are missing
 * from `saved_registers`, so the system is asked whether it will. */
#if defined(__APPLE__)
#include <sys/sysctl.h>
static int saves_avx512_on_demand(void)
{
    int present = 0;
    size_t size = sizeof present;
    return sysctlbyname("hw.optional.avx512f", &present, &size, NULL, 0) == 0 && present;
}
#else
static int saves_avx512_on_demand(void) { return 0; }
#endif

static int has_all(uint64_t bits, uint64_t wanted) { return (bits & wanted) == wanted; }

/* The CPU must have the instructions, and the system must save the registers they use. */
static int list_vector_sets(const fgp_loops **found)
{
    enum { EAX, EBX, ECX };
    const uint64_t fma = 1u << 12, xgetbv = 1u << 27, avx = 1u << 28, avx2 = 1u << 5;
    const uint64_t avx512 = 1u << 16 | 1u << 17 | 1u << 28 | 3u << 30; /* F, DQ, CD, BW and VL */
    unsigned top[4], basic[4], extended[4];
    int count = 0;

    cpuid(0, top);
    if (top[EAX] < 7) return 0;
    cpuid(1, basic);
    cpuid(7, extended);
    if (!has_all(basic[ECX], fma | xgetbv | avx) || !has_all(extended[EBX], avx2)) return 0;
    uint64_t saved = saved_registers();
    if (!has_all(saved, 0x06)) return 0;
    if (has_all(extended[EBX], avx512) && (has_all(saved, 0xe0) || saves_avx512_on_demand())) {
        found[count++] = &fgp_avx512;
    }
    found[count++] = &fgp_avx2;
    return count;
}

#else

static int list_vector_sets(const fgp_loops **found)
{
#if defined(__aarch64__) || defined(_M_ARM64)
    found[0] = &fgp_neon; /* every 64-bit Arm CPU has it */
    return 1;
#else
    (void)found;
    return 0;
#endif
}

#endif

const fgp_loops *fgp_supported(int index)
{
    const fgp_loops *found[3];
    int count = list_vector_sets(found);
    found[count++] = &fgp_portable;
    return index >= 0 && index < count ? found[index] : NULL;
}
