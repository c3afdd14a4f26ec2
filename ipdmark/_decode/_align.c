/* Finds the clock offset and the model that fit a flow's pilots, and gives soft values for its other symbols.
 * docs/aligner.md follows the three passes. */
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
#define RISE_BITS 8         /* that the pilots of the latest trains must reach to count as a new beginning */
enum { CATCH_UP = 64 };     /* trains that a true path needs to overtake the false ones before it */
enum { NO_MODEL = -1 };

typedef struct {
    double bits; /* for the pilots */
    int offset;  /* where the latest trains lie */
    int onset;   /* a train from which on the pilots fit, though they do not fit the whole; or 0 */
} Lock;

static int number_of(Model model) { return model.kind * DAMAGES + model.damage; }
static Model model_numbered(int number) { return (Model){.kind = number / DAMAGES, .damage = number % DAMAGES}; }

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
static double band_bits(const Job *job, Band band) { return log2((double)band.width / job->offsets); }

/* The first pass: searches every offset. False with no memory. */
static bool acquire(Job *job, Lock *lock) {
    guess_model(job);
    lock->bits = -INFINITY;
    double steepest = RISE_BITS;
    for (int lowest = 0; !lowest || lowest + OVERLAP < job->offsets; lowest += CHUNK - OVERLAP) {
        Band band = {lowest, job->offsets - lowest < CHUNK ? job->offsets - lowest : CHUNK};
        float belief[CHUNK] = {0};
        Sweep sweep = {.modes = 1, .belief = belief};
        if (!sweep_open(&sweep, job, band)) return false;
        double bits = forward(&job->trellis, &sweep) + band_bits(job, band);
        if (bits > lock->bits) {
            lock->bits = bits;
            lock->offset = lowest + peak_of(belief, band.width);
        }
        if (sweep.rise > steepest && sweep.rise > bits + 2 * RISE_BITS + log2(job->offsets)) {
            steepest = sweep.rise;
            lock->onset = sweep.trough > CATCH_UP ? sweep.trough - CATCH_UP : 0;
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

static PyStructSequence_Field fit_fields[] = {{"onset", NULL},     {"written", NULL},   {"model", NULL}, {"pilot_bits", NULL},
                                              {"grid_bits", NULL}, {"coherence", NULL}, {0}};
static PyStructSequence_Desc fit_description = RECORD("_align.Fit", fit_fields);
static PyTypeObject FitType;

static PyObject *align(PyObject *module UNUSED, PyObject *args) {
    BUFFER(ticks);
    BUFFER(sizes);
    BUFFER(pilots);
    BUFFER(symbols);
    BUFFER(values);
    BUFFER(path);
    long long column;
    int offsets, number;
    if (!PyArg_ParseTuple(args, "y*y*y*Liiw*w*w*", &ticks, &sizes, &pilots, &column, &offsets, &number, &symbols,
                          &values, &path))
        return NULL;
    if (COUNT(path, int32_t) != sizes.len || symbols.len != values.len || number < NO_MODEL || number >= KINDS * DAMAGES)
        return value_error("the arrays do not match");
    JOB(job);
    if (!job_open(&job, &ticks, &sizes, &pilots, column, offsets)) return NULL;
    Soft soft = {
        .symbols = symbols.buf, .values = values.buf, .room = COUNT(values, float), .path = path.buf, .origin = column};
    for (int j = 0; j < job.trains.count; j++) soft.path[j] = NO_SYMBOL;

    Lock lock = {0};
    if (number == NO_MODEL) {
        if (!acquire(&job, &lock)) return PyErr_NoMemory();
        if (lock.bits > LOCK_BITS && !lock.onset) {
            Model model = {0};
            if (!choose_model(&job, band_around(&job, lock.offset), &model)) return PyErr_NoMemory();
            number = number_of(model);
        }
    }
    Band band = band_around(&job, lock.offset);
    if (number != NO_MODEL && !read_symbols(&job, band, model_numbered(number), &lock, &soft)) return PyErr_NoMemory();
    return named(&FitType, Py_BuildValue("iiiddd", lock.onset, soft.count, number, lock.bits, job.trellis.bits,
                                             (double)job.trains.coherence[GAPS]));
}

static PyMethodDef methods[] = {{"align", align, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_align", .m_methods = methods};
PyMODINIT_FUNC PyInit__align(void) {
    noise_prepare();
    if (PyStructSequence_InitType2(&FitType, &fit_description) < 0) return NULL;
    return module_with(&definition, &FitType);
}
