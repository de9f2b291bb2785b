/* cpu.c as an Intel Mac compiles it, on a made-up CPU. It prints the best instruction set.
 * The arguments: whether the CPU has AVX-512, the saved registers, and the system's answer. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The intrinsics of MSVC are functions, so those in this folder can stand in for the CPU. */
#define _MSC_VER 1
#define _M_X64 1
#define __APPLE__ 1
#include "cpu.c"

const fgp_loops fgp_avx512 = {.name = "avx512"}, fgp_avx2 = {.name = "avx2"};
const fgp_loops fgp_portable = {.name = "portable"};
static int has_avx512, saved, answer;

void fake_cpuid(int *r, int leaf, int subleaf)
{
    memset(r, 0xff, 4 * sizeof *r);
    if (leaf == 7 && subleaf == 0 && !has_avx512) r[1] = 1 << 5;
}

uint64_t fake_xgetbv(int index) { return index == 0 ? (uint64_t)saved : 0; }

int fake_sysctlbyname(const char *name, void *value, size_t *size, void *set, size_t set_size)
{
    if (strcmp(name, "hw.optional.avx512f") || *size != sizeof answer || set || set_size) abort();
    memcpy(value, &answer, sizeof answer);
    return answer < 0 ? -1 : 0;
}

int main(int count, char **arguments)
{
    if (count != 4) return 2;
    has_avx512 = atoi(arguments[1]), saved = atoi(arguments[2]), answer = atoi(arguments[3]);
    puts(fgp_supported(0)->name);
    return 0;
}
