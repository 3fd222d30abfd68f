/* Preloaded into the services, this adds to their system clock the seconds that a shared file
 * holds. The machine's own clock is never touched. libfaketime 0.9.10 would do the same, but makes
 * Python's time.sleep fail. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const volatile int64_t *offset_s;

__attribute__((constructor)) static void map_offset(void) {
    int file = open(getenv("CHAOS_CLOCK_OFFSET"), O_RDONLY);
    void *shared = mmap(NULL, sizeof *offset_s, PROT_READ, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) abort();
    offset_s = shared;
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int status = syscall(SYS_clock_gettime, clock, now);
    if (status == 0 && clock == CLOCK_REALTIME && offset_s) now->tv_sec += *offset_s;
    return status;
}
