/* A Windows program that runs the cross compiler COMPILER on the Linux side of Wine and waits for
 * it, so that Windows Python has a gcc.exe. The folder DRIVES holds a link for each drive. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <windows.h>

/* -IC:\a\b becomes -I<DRIVES>/c:/a/b. */
static char *for_linux(char *word)
{
    for (char *slash = word; (slash = strchr(slash, '\\'));) *slash = '/';
    char *colon = strstr(word, ":/");
    if (!colon || colon == word) return word;
    char *moved = malloc(strlen(word) + sizeof DRIVES + 1);
    sprintf(moved, "%.*s%s/%c%s", (int)(colon - 1 - word), word, DRIVES, tolower(colon[-1]), colon);
    return moved;
}

int main(int argc, char **argv)
{
    LONG (*spawn)(char **argv, int wait) =
        (void *)GetProcAddress(GetModuleHandleA("ntdll"), "__wine_unix_spawnvp");
    /* Linux programs cannot write to Windows pipes, so the messages go through a file. */
    char log[MAX_PATH], **command = calloc(argc + 4, sizeof *command);
    sprintf(log, "C:/compiler-%lu.log", GetCurrentProcessId());
    command[0] = "sh";
    command[1] = "-c";
    command[2] = "exec " COMPILER " \"$@\" > \"$0\" 2>&1";
    command[3] = for_linux(log);
    for (int i = 1; i < argc; i++) command[i + 3] = for_linux(argv[i]);
    int status = spawn(command, TRUE);

    FILE *messages = fopen(log, "r");
    if (!messages) return 1;
    for (int c; (c = getc(messages)) != EOF;) putc(c, stderr);
    fclose(messages);
    remove(log);
    return status;
}
