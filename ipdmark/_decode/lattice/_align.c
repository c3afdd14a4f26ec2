/* Finds the clock offset and the model that fit a flow's pilots, and gives soft values for its other symbols.
 * docs/architecture.md follows the three passes. */
#include "job.h"
#include "soft.h"

/* The least share of the paths that an edge must carry. Each pass tries fewer offsets, and so affords more edges. */
#define ACQUIRING_FLOOR 0.01f
#define CHOOSING_FLOOR 0.003f
#define READING_FLOOR 0.001f

/* Under PHASES, the squared coherence of the phases equals that of the gaps. These shares of it... */
#define SURELY_PHASES 0.7f  /* ...make it the model for acquiring, */
#define PERHAPS_PHASES 0.3f /* ...and make it worth trying afterwards. */

enum { CHUNK = 2048, OVERLAP = 64 }; /* offsets acquired at once, which keeps the rows in the cache */
enum { NARROW_BAND = 32, WIDE_BAND = 64, FEW_TRAINS = 400 }; /* offsets read; more trains can slip further */

#define WORSE_DAMAGE_BITS 2 /* that the timing must gain before acquiring assumes more damage */
#define HOPELESS_BITS 4     /* behind the best, at which no worse damage is tried */
#define LOCK_BITS -8.0      /* go on with an offset that is merely possible: the tag has more symbols to prove it */
#define CHANCE_GRID_BITS 12 /* but not with a grid as faint as chance gives: no tag can be read from so little */
enum { NO_MODEL = -1 };

typedef struct {
    double bits;     /* for the pilots, in the best band */
    double all_bits; /* in all bands together */
    int offset;      /* where the latest trains lie */
} Lock;

static int number_of(Model model) {
    return model.kind * DAMAGES + model.damage;
}

static Model model_numbered(int number) {
    return (Model){.kind = number / DAMAGES, .damage = number % DAMAGES};
}

static bool is_model_or_none(int number) {
    return number >= NO_MODEL && number < KINDS * DAMAGES;
}

static bool keeps_phase(const Trains *trains, float share) {
    float coherence = trains->coherence[PHASES];
    return coherence > 0 && coherence * coherence > share * trains->coherence[GAPS];
}

/* Builds the trellis that the timing alone suggests. */
static void guess_model(Job *job) {
    Model best = {.kind = keeps_phase(&job->trains, SURELY_PHASES) ? PHASES : GAPS, .damage = 1};
    double most = -INFINITY;
    for (Model model = best; model.damage < DAMAGES; model.damage++) {
        trellis_build(&job->trellis, &job->trains, model, ACQUIRING_FLOOR);
        if (job->trellis.bits < most + WORSE_DAMAGE_BITS) break;
        most = job->trellis.bits;
        best = model;
    }
    if (job->trellis.model.damage != best.damage) trellis_build(&job->trellis, &job->trains, best, ACQUIRING_FLOOR);
}

static int peak_of(const float *values, int count) {
    int peak = 0;
    for (int at = 0; at < count; at++)
        if (values[at] > values[peak]) peak = at;
    return peak;
}

/* Every offset is equally likely beforehand, so a band has only its share of the weight. */
static double band_bits(const Job *job, Band band) {
    return log2((double)band.width / job->offsets);
}

/* The first pass: searches every offset, on the trellis as it stands. False with no memory. */
static bool acquire(Job *job, bool once, Lock *lock) {
    *lock = (Lock){.bits = -INFINITY, .all_bits = -INFINITY};
    for (int lowest = 0; !lowest || lowest + OVERLAP < job->offsets; lowest += CHUNK - OVERLAP) {
        Band band = {lowest, job->offsets - lowest < CHUNK ? job->offsets - lowest : CHUNK};
        float belief[CHUNK] = {0};
        Sweep sweep = {.modes = 1, .once = once, .belief = belief};
        if (!sweep_open(&sweep, job, band)) return false;
        double bits = forward(&job->trellis, &sweep) + band_bits(job, band);
        lock->all_bits = fmax(bits, lock->all_bits) + log2(1 + exp2(-fabs(bits - lock->all_bits)));
        if (bits > lock->bits) {
            lock->bits = bits;
            lock->offset = lowest + peak_of(belief, band.width);
        }
    }
    return true;
}

static Band band_around(const Job *job, int offset) {
    int width = job->trains.count > FEW_TRAINS ? WIDE_BAND : NARROW_BAND;
    if (width > job->offsets) width = job->offsets;
    int lowest = offset < width / 2 ? 0 : offset - width / 2;
    if (lowest + width > job->offsets) lowest = job->offsets - width;
    return (Band){lowest, width};
}

/* The second pass. Timing alone cannot tell jitter from loss and extra packets, but pilots can. Within a kind the
 * damage is chosen by timing and pilots together. The kinds' timing bits do not compare, so pilots alone choose
 * between them. False with no memory. */
static bool choose_model(Job *job, Band band, Model *chosen) {
    int kinds = keeps_phase(&job->trains, PERHAPS_PHASES) ? KINDS : GAPS + 1;
    double chosen_pilot_bits = -INFINITY;
    for (int kind = 0; kind < kinds; kind++) {
        Model best = {.kind = kind};
        double most = -INFINITY;
        double best_pilot_bits = 0;
        for (Model model = best; model.damage < DAMAGES; model.damage++) {
            trellis_build(&job->trellis, &job->trains, model, CHOOSING_FLOOR);
            Sweep sweep = {.modes = 1};
            if (!sweep_open(&sweep, job, band)) return false;
            double pilot_bits = forward(&job->trellis, &sweep);
            double bits = pilot_bits + job->trellis.bits;
            if (bits < most - HOPELESS_BITS) break;
            if (bits <= most) continue;
            most = bits;
            best = model;
            best_pilot_bits = pilot_bits;
        }
        if (best_pilot_bits > chosen_pilot_bits) {
            chosen_pilot_bits = best_pilot_bits;
            *chosen = best;
        }
    }
    return true;
}

/* The third pass: forward and backward, with both modes. False with no memory. */
static bool read_symbols(Job *job, Band band, Model model, Lock *lock, Soft *soft) {
    trellis_build(&job->trellis, &job->trains, model, READING_FLOOR);
    Sweep sweep = {.modes = 2, .whole = true};
    if (!sweep_open(&sweep, job, band)) return false;
    lock->bits = forward(&job->trellis, &sweep) + band_bits(job, band);
    soft->origin += band.lowest;
    backward(&job->trellis, &sweep, soft);
    return true;
}

static PyStructSequence_Field fit_fields[] = {
    {.name = "written"},   {.name = "model"},  {.name = "pilot_bits"}, {.name = "grid_bits"},
    {.name = "coherence"}, {.name = "lowest"}, {.name = "width"},      {0},
};
static PyStructSequence_Desc fit_description = RECORD("_align.Fit", fit_fields);
static PyTypeObject *FitType;

static PyObject *align(PyObject *module UNUSED, PyObject *args) {
    BUFFER(ticks);
    BUFFER(sizes);
    BUFFER(spills);
    BUFFER(pilots);
    BUFFER(symbols);
    BUFFER(values);
    BUFFER(path);
    long long column;
    int offsets, number;
    if (!PyArg_ParseTuple(args, "y*y*y*y*Liiw*w*w*", &ticks, &sizes, &spills, &pilots, &column, &offsets, &number,
                          &symbols, &values, &path))
        return NULL;
    if (COUNT(path, int32_t) != sizes.len || symbols.len != values.len || !is_model_or_none(number))
        return value_error("the arrays do not match");
    JOB(job);
    if (!job_open(&job, &ticks, &sizes, &spills, &pilots, column, offsets)) return NULL;
    Soft soft = {
        .symbols = symbols.buf,
        .values = values.buf,
        .room = COUNT(values, float),
        .path = path.buf,
        .origin = column,
    };
    for (int j = 0; j < job.trains.count; j++)
        soft.path[j] = NO_SYMBOL;

    Lock lock = {0};
    if (number == NO_MODEL) {
        guess_model(&job);
        if (!acquire(&job, false, &lock)) return PyErr_NoMemory();
        if (lock.bits > (job.trellis.bits < CHANCE_GRID_BITS ? 0 : LOCK_BITS)) {
            Model model = {0};
            if (!choose_model(&job, band_around(&job, lock.offset), &model)) return PyErr_NoMemory();
            number = number_of(model);
        }
    }
    Band band = band_around(&job, lock.offset);
    if (number != NO_MODEL && !read_symbols(&job, band, model_numbered(number), &lock, &soft)) return PyErr_NoMemory();
    return named(FitType, Py_BuildValue("iidddii", soft.count, number, lock.bits, job.trellis.bits,
                                        (double)job.trains.coherence[GAPS], band.lowest, band.width));
}

static PyStructSequence_Field refit_fields[] = {{.name = "bits"}, {.name = "model"}, {.name = "offset"}, {0}};
static PyStructSequence_Desc refit_description = RECORD("_align.Refit", refit_fields);
static PyTypeObject *RefitType;

/* Weighs one table of signs: over the whole window as the first pass does, or else as the third does. */
static bool weigh_signs(Job *job, bool acquiring, bool once, Lock *lock) {
    if (acquiring) return acquire(job, once, lock);
    Sweep sweep = {.modes = 2, .once = once};
    if (!sweep_open(&sweep, job, (Band){0, job->offsets})) return false;
    lock->bits = forward(&job->trellis, &sweep);
    lock->all_bits = lock->bits;
    return true;
}

/* Sweeps one trellis twice: with the pilots alone, and with a tag's bit in every other symbol too. */
static PyObject *refit(PyObject *module UNUSED, PyObject *args) {
    BUFFER(ticks);
    BUFFER(sizes);
    BUFFER(spills);
    BUFFER(pilots);
    BUFFER(signs);
    long long column;
    int offsets, number;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*Lii", &ticks, &sizes, &spills, &pilots, &signs, &column, &offsets, &number))
        return NULL;
    bool acquiring = number == NO_MODEL;
    bool too_wide = !acquiring && offsets > WIDE_BAND;
    if (signs.len != pilots.len || !is_model_or_none(number) || too_wide) return value_error("the arrays do not match");
    JOB(job);
    if (!job_open(&job, &ticks, &sizes, &spills, &pilots, column, offsets)) return NULL;
    if (acquiring)
        guess_model(&job);
    else
        trellis_build(&job.trellis, &job.trains, model_numbered(number), READING_FLOOR);

    Lock without = {0}, with = {0};
    if (!weigh_signs(&job, acquiring, false, &without)) return PyErr_NoMemory();
    job.pilots = (const int8_t *)signs.buf + column;
    if (!weigh_signs(&job, acquiring, true, &with)) return PyErr_NoMemory();
    double bits = with.all_bits - without.all_bits;
    return named(RefitType, Py_BuildValue("dii", bits, number_of(job.trellis.model), with.offset));
}

static PyMethodDef methods[] = {{"align", align, METH_VARARGS, NULL}, {"refit", refit, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_align", .m_methods = methods};

PyMODINIT_FUNC PyInit__align(void) {
    noise_prepare();
    FitType = PyStructSequence_NewType(&fit_description);
    if (!FitType) return NULL;
    RefitType = PyStructSequence_NewType(&refit_description);
    if (!RefitType) return NULL;
    return PyModule_Create(&definition);
}
