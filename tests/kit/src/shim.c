// Preloaded into mubfs to make the disk of one backend misbehave. See shim.rs.
//
// A file DIR.fault beside a backend's directory DIR names a fault in its first byte. It grows by
// a byte for each call that the fault strikes.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

// The values of `Fault` in shim.rs.
enum { READS = 'r', SEGMENT_READS = 's', CELL_READS = 'c', METADATA_WRITES = 'm', SLOW = 'w', SEEKS = 'k', LONG_SEEKS = 'l',
       PAUSE = 'p' };
enum call { READ, WRITE, SYNC };
enum { SEGMENT_HEADER_BYTES = 4096 };

static bool starts_with(const char *name, const char *prefix) {
    return strncmp(name, prefix, strlen(prefix)) == 0;
}

static bool strikes(char fault, enum call call, const char *name, off64_t offset) {
    bool reads_segment = call == READ && starts_with(name, "segment.");
    switch (fault) {
    case SEEKS:
    case LONG_SEEKS:
    case READS: return call == READ;
    case SEGMENT_READS: return reads_segment;
    case CELL_READS:
    case SLOW: return reads_segment && offset >= SEGMENT_HEADER_BYTES;
    case METADATA_WRITES: return call == WRITE && starts_with(name, "metadata.");
    default: return fault == PAUSE;
    }
}

// Delays a call as its backend's fault demands, and says whether it is to fail.
static bool fails(int file, enum call call, size_t length, off64_t offset) {
    char link[32], path[PATH_MAX] = "", marker[PATH_MAX + 8], fault = 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    char *slash = readlink(link, path, sizeof path - 1) > 0 ? strrchr(path, '/') : NULL;
    if (!slash) return false;
    *slash = 0;
    // After a reshape, a backend's files lie in a subdirectory.
    char *array = strrchr(path, '/');
    if (array && starts_with(array, "/array.")) *array = 0;
    snprintf(marker, sizeof marker, "%s.fault", path);
    int tally = open(marker, O_RDWR | O_APPEND | O_CLOEXEC);
    if (tally < 0) return false;
    bool struck = read(tally, &fault, 1) == 1 && strikes(fault, call, slash + 1, offset)
        && write(tally, ".", 1) == 1;
    close(tally);
    if (!struck) return false;
    if (fault == SLOW) usleep(length);
    if (fault == SEEKS || fault == LONG_SEEKS) return usleep(fault == SEEKS ? 35000 : 150000), false;
    while (fault == PAUSE && access(marker, F_OK) == 0) usleep(10000);
    errno = EIO;
    return fault != SLOW && fault != PAUSE;
}

ssize_t pread64(int file, void *bytes, size_t length, off64_t offset) {
    return fails(file, READ, length, offset) ? -1 : syscall(SYS_pread64, file, bytes, length, offset);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
    return fails(file, WRITE, length, offset) ? -1 : syscall(SYS_pwrite64, file, bytes, length, offset);
}

int fdatasync(int file) {
    return fails(file, SYNC, 0, 0) ? -1 : syscall(SYS_fdatasync, file);
}
