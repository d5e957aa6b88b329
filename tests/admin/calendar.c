// Preloaded into mubfs to put its calendar ahead, by a second for each byte of the file $MUBFS_TEST_AHEAD.
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int outcome = syscall(SYS_clock_gettime, clock, now);
    const char *path = getenv("MUBFS_TEST_AHEAD");
    struct stat ahead;
    if (outcome == 0 && clock == CLOCK_REALTIME && path && stat(path, &ahead) == 0) now->tv_sec += ahead.st_size;
    return outcome;
}
