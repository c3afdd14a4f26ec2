/* Finds the clock offset and the channel that fit a flow's pilots, and gives soft values for its other symbols. */
#include "module.h"

#include "sweep.h"

enum { CHUNK = 2048, OVERLAP = 64, MAX_TRAINS = 4096, MAX_BAND = 64 };
enum { RISE_BITS = 8, CATCH_UP = 64 /* trains that a true path needs to overtake the false ones before it */ };
#define LOCK_BITS -8.0 /* go on with an offset that is merely possible: the tag has more symbols to prove it */

typedef struct {
    Trains trains;
    Trellis trellis;
    const int8_t *pilots; /* at the first train's slot and the lowest offset */
    ptrdiff_t pitch;
    int offsets;
    float *shrink;
    int onset; /* a train from which on the pilots fit, though they do not fit the whole; or 0 */
} Job;

/* Rows are kept between calls, which the GIL serialises: fresh pages would cost more than the sweep. */
static bool sweep_open(Sweep *sweep, const Job *job, int lowest, int width, int modes, bool whole) {
    static float *rows;
    static size_t room;
    *sweep = (Sweep){job->pilots + lowest, job->pitch, width, modes, whole, .shrink = job->shrink};
    size_t floats = sweep_floats(sweep, job->trellis.count);
    if (floats > room) {
        free(rows);
        rows = malloc(floats * sizeof *rows);
        room = rows ? floats : 0;
    }
    if (!(sweep->rows = rows)) return false;
    if (whole)
        memset(rows, 0, floats * sizeof *rows);
    else
        for (size_t at = 0; at < floats; at += width + MARGIN) memset(rows + at, 0, MARGIN * sizeof *rows);
    return true;
}

/* Packets keep a common phase about as well as their gaps say they could. */
static bool keeps_phase(const Trains *trains, float share) {
    float coherence = trains->coherence[PHASES];
    return coherence > 0 && coherence * coherence > share * trains->coherence[GAPS];
}

/* Searches every offset. Returns the pilots' evidence, or NAN with no memory. */
static double acquire(Job *job, int *offset) {
    int kind = keeps_phase(&job->trains, 0.7f) ? PHASES : GAPS, best = 1;
    double most = -INFINITY;
    for (int damage = 1; damage < DAMAGES; damage++) {
        trellis_build(&job->trellis, &job->trains, kind, damage, 0.01f);
        if (job->trellis.bits < most + 2) break;
        most = job->trellis.bits, best = damage;
    }
    if (job->trellis.damage != best) trellis_build(&job->trellis, &job->trains, kind, best, 0.01f);

    most = -INFINITY;
    double steepest = RISE_BITS;
    for (int lowest = 0; !lowest || lowest + OVERLAP < job->offsets; lowest += CHUNK - OVERLAP) {
        float belief[CHUNK] = {0};
        int width = job->offsets - lowest < CHUNK ? job->offsets - lowest : CHUNK, peak = 0;
        Sweep sweep;
        if (!sweep_open(&sweep, job, lowest, width, 1, false)) return NAN;
        sweep.belief = belief;
        double bits = forward(&job->trellis, job->trains.count, &sweep) + log2((double)width / job->offsets);
        for (int o = 0; o < width; o++) peak = belief[o] > belief[peak] ? o : peak;
        if (bits > most) most = bits, *offset = lowest + peak;
        if (sweep.rise > steepest && sweep.rise > bits + 2 * RISE_BITS + log2(job->offsets))
            steepest = sweep.rise, job->onset = sweep.trough > CATCH_UP ? sweep.trough - CATCH_UP : 0;
    }
    return most;
}

/* Timing alone cannot tell jitter from loss and extra packets, but pilots can. Returns a model, or -1. */
static int choose_model(Job *job, int lowest, int width) {
    int chosen = 0;
    double chosen_lock = -INFINITY;
    for (int kind = 0; kind < KINDS && (kind == GAPS || keeps_phase(&job->trains, 0.3f)); kind++) {
        int best = 0;
        double most = -INFINITY, best_lock = 0;
        for (int damage = 0; damage < DAMAGES; damage++) {
            Sweep sweep;
            trellis_build(&job->trellis, &job->trains, kind, damage, 0.003f);
            if (!sweep_open(&sweep, job, lowest, width, 1, false)) return -1;
            double lock = forward(&job->trellis, job->trains.count, &sweep), bits = lock + job->trellis.bits;
            if (bits < most - 4) break;
            if (bits > most) most = bits, best = damage, best_lock = lock;
        }
        if (best_lock > chosen_lock) chosen_lock = best_lock, chosen = kind * DAMAGES + best;
    }
    return chosen;
}

static PyObject *run(Job *job, int model, Soft *soft, int origin) {
    int count = job->trains.count, width = count > 400 ? MAX_BAND : MAX_BAND / 2, centre = 0;
    if (width > job->offsets) width = job->offsets;
    double lock = model < 0 ? acquire(job, &centre) : 0;
    if (model >= 0 || (lock > LOCK_BITS && !job->onset)) {
        int lowest = centre < width / 2 ? 0 : centre - width / 2;
        if (lowest + width > job->offsets) lowest = job->offsets - width;
        if (model < 0 && (model = choose_model(job, lowest, width)) < 0) return PyErr_NoMemory();
        Sweep sweep;
        trellis_build(&job->trellis, &job->trains, model / DAMAGES, model % DAMAGES, 0.001f);
        if (!sweep_open(&sweep, job, lowest, width, 2, true)) return PyErr_NoMemory();
        lock = forward(&job->trellis, count, &sweep) + log2((double)width / job->offsets);
        backward(&job->trellis, count, &sweep, soft);
        int32_t base = (origin + lowest) * RANKS;
        for (int i = 0; i < soft->count; i++) soft->symbols[i] += base;
        for (int j = 0; j < count; j++) soft->path[j] = soft->path[j] == -1 ? -1 : soft->path[j] + base;
    }
    if (isnan(lock)) return PyErr_NoMemory();
    return Py_BuildValue("iiiddd", job->onset, soft->count, model, lock, job->trellis.bits,
                         (double)job->trains.coherence[GAPS]);
}

static PyObject *align(PyObject *module UNUSED, PyObject *args) {
    BUFFER(ticks); BUFFER(sizes); BUFFER(pilots); BUFFER(symbols); BUFFER(values); BUFFER(path);
    long long column;
    int offsets, model;
    if (!PyArg_ParseTuple(args, "y*y*y*Liiw*w*w*", &ticks, &sizes, &pilots, &column, &offsets, &model, &symbols,
                          &values, &path))
        return NULL;
    int count = sizes.len;
    const int64_t *tick = ticks.buf;
    if (count < 2 || sizes.len > MAX_TRAINS || COUNT(ticks, int64_t) != count || COUNT(path, int32_t) != count ||
        symbols.len != values.len || offsets < 1 || model >= KINDS * DAMAGES)
        return value_error("the arrays do not match");
    int64_t start = tick[0] & -TICKS, span = (tick[count - 1] - start) / TICKS, pitch = pilots.len / RANKS;
    /* Tracking the phase moves a train by at most half a slot per train. */
    if (span >= 1 << 22 || column < count / 2 + 2 || column + span + offsets + count / 2 + 2 > pitch ||
        pitch >= 1 << 27)
        return value_error("the pilots do not cover the trains");
    for (int j = 0; j < count; j++)
        if ((j && tick[j] < tick[j - 1]) || !((uint8_t *)sizes.buf)[j]) return value_error("these are no trains");

    static int32_t relative[MAX_TRAINS], phased[MAX_TRAINS];
    static float shrink[MAX_TRAINS], phases[MAX_TRAINS][2];
    static Node nodes[MAX_TRAINS * TRAIN_NODES];
    static Stage stages[MAX_TRAINS + 1];
    Job job = {{.count = count, .sizes = sizes.buf, .ticks = relative, .phased = phased},
               {.nodes = nodes, .stages = stages}, (int8_t *)pilots.buf + column, pitch, offsets, shrink, 0};
    for (int j = 0; j < count; j++) relative[j] = tick[j] - start;
    measure(&job.trains, phases);
    Soft soft = {symbols.buf, values.buf, 0, COUNT(values, float), memset(path.buf, -1, path.len)};
    return run(&job, model, &soft, column);
}

static PyMethodDef methods[] = {{"align", align, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_align", .m_methods = methods};
PyMODINIT_FUNC PyInit__align(void) {
    trellis_prepare();
    return PyModule_Create(&definition);
}
