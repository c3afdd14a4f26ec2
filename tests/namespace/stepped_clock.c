/* For LD_PRELOAD: steps one process's wall clock by the seconds in the file that STEPPED_CLOCK names. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time), seconds;
    FILE *file = clock == CLOCK_REALTIME ? fopen(getenv("STEPPED_CLOCK"), "r") : NULL;
    if (file && fscanf(file, "%d", &seconds) == 1) time->tv_sec += seconds;
    if (file) fclose(file);
    return result;
}
