/* One call of the aligner: its checked inputs, and the memory that it works in. Nothing outlasts the call. */
#pragma once
#include "module.h"

#include "sweep.h"

enum { MAX_SPAN = 1 << 22, MAX_PITCH = 1 << 27 }; /* slots, so that ticks and symbols fit 32 bits */

typedef struct {
    Trains trains;
    Trellis trellis;
    const int8_t *pilots; /* at the first train's slot and the lowest offset */
    ptrdiff_t pitch;
    int offsets;
    Vector *means;
    float *shrink;
    float *rows; /* for one sweep after another */
    size_t room;
} Job;

static void job_close(Job *job) {
    free(job->trains.ticks);
    free(job->trains.phased);
    free(job->trellis.nodes);
    free(job->trellis.stages);
    free(job->means);
    free(job->shrink);
    free(job->rows);
}
#define JOB(name) __attribute__((cleanup(job_close))) Job name = {0}

/* Why these arguments would make a sweep read out of bounds, or NULL. */
static const char *job_fault(const Py_buffer *ticks, const Py_buffer *sizes, int64_t pitch, int64_t column,
                             int offsets) {
    const int64_t *tick = ticks->buf;
    const uint8_t *size = sizes->buf;
    Py_ssize_t count = sizes->len;
    if (count < 2 || count > MAX_TRAINS || COUNT(*ticks, int64_t) != count || offsets < 1)
        return "the arrays do not match";
    for (int j = 0; j < count; j++)
        if ((j && tick[j] < tick[j - 1]) || !size[j]) return "these are no trains";
    int64_t span = (tick[count - 1] - (tick[0] & -TICKS)) / TICKS;
    int64_t drift = count / 2 + 2; /* tracking the phase moves a train by at most half a slot per train */
    bool too_long = span >= MAX_SPAN || pitch >= MAX_PITCH;
    if (too_long || column < drift || column + span + offsets + drift > pitch)
        return "the pilots do not cover the trains";
    return NULL;
}

/* On failure an exception is set. */
static bool job_open(Job *job, const Py_buffer *ticks, const Py_buffer *sizes, const Py_buffer *spills,
                     const Py_buffer *pilots, int64_t column, int offsets) {
    job->pitch = pilots->len / RANKS;
    const char *fault = job_fault(ticks, sizes, job->pitch, column, offsets);
    if (fault) return value_error(fault);
    if (spills->len && COUNT(*spills, float) != sizes->len) return value_error("the arrays do not match");
    job->pilots = (const int8_t *)pilots->buf + column;
    job->offsets = offsets;

    int count = sizes->len;
    Trains *trains = &job->trains;
    trains->count = count;
    trains->sizes = sizes->buf;
    trains->spills = spills->len ? spills->buf : NULL;
    trains->ticks = malloc(count * sizeof *trains->ticks);
    trains->phased = malloc(count * sizeof *trains->phased);
    job->trellis.nodes = malloc(count * TRAIN_NODES * sizeof(Node));
    job->trellis.stages = malloc((count + 1) * sizeof(Stage));
    job->means = malloc(count * sizeof *job->means);
    job->shrink = malloc(count * sizeof *job->shrink);
    bool has_trains = trains->ticks && trains->phased;
    bool has_trellis = job->trellis.nodes && job->trellis.stages;
    if (!has_trains || !has_trellis || !job->means || !job->shrink) return PyErr_NoMemory();

    const int64_t *tick = ticks->buf;
    for (int j = 0; j < count; j++)
        trains->ticks[j] = tick[j] - (tick[0] & -TICKS);
    measure_phases(trains, job->means);
    measure_gaps(trains);
    return true;
}

/* The offsets that one sweep tries. */
typedef struct {
    int lowest, width;
} Band;

/* Readies a sweep of the job's trellis, whose `modes` and `whole` the caller has set. False with no memory. */
static bool sweep_open(Sweep *sweep, Job *job, Band band) {
    sweep->pilots = job->pilots + band.lowest;
    sweep->pitch = job->pitch;
    sweep->width = band.width;
    sweep->shrink = job->shrink;
    size_t floats = sweep_floats(sweep, job->trellis.count);
    if (floats > job->room) {
        free(job->rows);
        job->rows = malloc(floats * sizeof(float));
        job->room = job->rows ? floats : 0;
    }
    sweep->rows = job->rows;
    if (!sweep->rows) return false;
    if (sweep->whole)
        memset(sweep->rows, 0, floats * sizeof(float));
    else /* a forward sweep writes each row before it reads it */
        for (size_t at = 0; at < floats; at += band.width + MARGIN)
            memset(sweep->rows + at, 0, MARGIN * sizeof(float));
    return true;
}
