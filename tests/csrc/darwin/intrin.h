#define __cpuidex fake_cpuid
#define _xgetbv fake_xgetbv
void fake_cpuid(int *r, int leaf, int subleaf);
uint64_t fake_xgetbv(int index);
