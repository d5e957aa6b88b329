// Preloaded into mubfs to count its calls on the backends, and to hold up one of them. See gate.rs.
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

// The values of `Calls` in gate.rs.
enum { READ = 1, WRITE = 2, MKDIR = 4 };

// The file that TEST_GATE names. Only calls of these kinds count, and only on paths that have `part`.
static struct {
    _Atomic uint64_t kinds, count, held_number, is_holding;
    char part[256];
} *gate;

__attribute__((constructor)) static void map_gate(void) {
    int file = open(getenv("TEST_GATE"), O_RDWR | O_CLOEXEC);
    gate = mmap(NULL, sizeof *gate, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
}

static void pass(uint64_t kind, const char *path) {
    if (!(gate->kinds & kind) || !strstr(path, gate->part) || strstr(path, "/index/")) return;
    uint64_t number = ++gate->count;
    if (number != gate->held_number) return;
    gate->is_holding = 1;
    while (gate->held_number == number) usleep(1000);
}

static void pass_file(uint64_t kind, int file) {
    if (!(gate->kinds & kind)) return;
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0) pass(kind, path);
}

ssize_t pread64(int file, void *bytes, size_t length, off64_t offset) {
    pass_file(READ, file);
    return syscall(SYS_pread64, file, bytes, length, offset);
}

ssize_t pwrite64(int file, const void *bytes, size_t length, off64_t offset) {
    pass_file(WRITE, file);
    return syscall(SYS_pwrite64, file, bytes, length, offset);
}

int mkdir(const char *path, mode_t mode) {
    pass(MKDIR, path);
    return mkdirat(AT_FDCWD, path, mode);
}
