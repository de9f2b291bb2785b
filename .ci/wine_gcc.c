/* A Windows program that runs the cross compiler COMPILER on the Linux side of Wine and waits for
 * it, so that Windows Python has a gcc.exe. Paths on drive Z: are Linux's own. */
#include <string.h>
#include <windows.h>

static void to_linux_paths(char *word)
{
    char *drive = strstr(word, "Z:");
    if (drive) memmove(drive, drive + 2, strlen(drive + 2) + 1);
    while ((word = strchr(word, '\\'))) *word = '/';
}

int main(int argc, char **argv)
{
    LONG (*spawn)(char **argv, int wait) =
        (void *)GetProcAddress(GetModuleHandleA("ntdll"), "__wine_unix_spawnvp");
    argv[0] = COMPILER;
    for (int i = 1; i < argc; i++) to_linux_paths(argv[i]);
    return spawn(argv, TRUE);
}
