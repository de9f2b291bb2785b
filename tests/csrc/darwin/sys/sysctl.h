#define sysctlbyname fake_sysctlbyname
int fake_sysctlbyname(const char *name, void *value, size_t *size, void *set, size_t set_size);
