/* Finds the tag that fits the soft values best: among candidates, or among all by ordered-statistics search.
 *
 * For that, solve for the tag from 32 reliable symbols, try every way in which up to three of them could be wrong,
 * and begin again from another 32. A search that misses only loses a detection: the bound covers all tags. */
#include "module.h"

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#include "vectorised.h"

enum { BITS = 32 }; /* in a tag */
enum { WORD_BITS = 64 };
enum { WORDS = 8, TOP = WORD_BITS * WORDS }; /* the most reliable symbols, on which tags are first judged */
enum { MAX_SYMBOLS = 1 << 22 };              /* far more than a look gives; it keeps their count within an int */

/* After the first attempt, each reliable symbol is passed over with a chance from this range. */
#define LEAST_SHAKE 0.3f
#define SHAKE_RANGE 0.45f

/* A tag is weighed in full if it beats a random one by this many deviations, after its own errors are allowed for. */
#define DEVIATIONS 3.6f
enum { FLIPS = 3 }; /* the most errors that are tried: one for each loop of try_flips */

/* Knuth's MMIX generator. */
#define RANDOM_MULTIPLIER 6364136223846793005ULL
#define RANDOM_INCREMENT 1442695040888963407ULL

/* A tag, and its parities with the masks of the most reliable symbols. */
typedef struct {
    uint64_t word[WORDS];
    uint32_t tag;
} Row;

typedef struct {
    const uint32_t *masks;
    const double *values;
    int count;
    int top, words;         /* symbols and words in a Row */
    float *cost;            /* of disagreeing with each symbol */
    float word_cost[WORDS]; /* its mean over each word */
    float limit;            /* the cost in a Row under which a tag is weighed in full */
    float least;            /* the cost of the best tag so far */
    uint32_t best;          /* that tag */
    uint64_t random;        /* the generator's state */
} Search;

static inline Row combine(Row row, const Row *other) {
    for (int w = 0; w < WORDS; w++)
        row.word[w] ^= other->word[w];
    row.tag ^= other->tag;
    return row;
}

static inline bool has(const Row *row, int symbol) {
    return row->word[symbol / WORD_BITS] >> symbol % WORD_BITS & 1;
}

static inline int symbols_in_word(const Search *search, int w) {
    int left = search->top - WORD_BITS * w;
    return left < WORD_BITS ? left : WORD_BITS;
}

/* From a fixed seed, so that a search can be repeated. */
static inline float uniform(Search *search) {
    enum { FLOAT_BITS = 24 }; /* as many as a float holds exactly */
    search->random = search->random * RANDOM_MULTIPLIER + RANDOM_INCREMENT;
    return (search->random >> (64 - FLOAT_BITS)) / (float)(1 << FLOAT_BITS);
}

static inline void weigh(Search *search, uint32_t tag) {
    float cost = 0;
    for (int i = 0; i < search->count; i++)
        cost += search->cost[i] * (__builtin_parity(search->masks[i] & tag) ^ (search->values[i] < 0));
    if (cost >= search->least) return;
    search->least = cost;
    search->best = tag;
}

/* Only a tag that does far better than chance on the reliable symbols is weighed in full. */
static inline void consider(Search *search, const Row *errors, const Row *flip) {
    float cost = 0;
    for (int w = 0; w < search->words; w++)
        cost += search->word_cost[w] * __builtin_popcountll(errors->word[w] ^ flip->word[w]);
    if (cost < search->limit) weigh(search, errors->tag ^ flip->tag);
}

/* Gaussian elimination, which leaves `errors` with none on the symbols that it solves from. It counts those in
 * `solved`, by word, and returns how many they are. Each has one of the first rows, which flips it alone among them. */
INLINE int eliminate(Search *search, Row *rows, Row *errors, int *solved, float shake) {
    int rank = 0;
    /* The second pass takes the symbols passed over, if the first left too few. */
    for (int pass = 0; pass < 2; pass++)
        for (int symbol = 0; symbol < search->top && rank < BITS; symbol++) {
            int pivot = rank;
            while (pivot < BITS && !has(&rows[pivot], symbol))
                pivot++;
            if (pivot == BITS) continue;
            if (pass == 0 && uniform(search) < shake) continue;
            Row row = rows[pivot];
            rows[pivot] = rows[rank];
            for (int other = 0; other < BITS; other++)
                if (has(&rows[other], symbol)) rows[other] = combine(rows[other], &row);
            rows[rank] = row;
            rank++;
            if (has(errors, symbol)) *errors = combine(*errors, &row);
            solved[symbol / WORD_BITS]++;
        }
    return rank;
}

/* A random tag disagrees with each symbol that was not solved from with a chance of a half. */
INLINE void set_limit(Search *search, const int *solved) {
    float mean = 0;
    float variance = 0;
    for (int w = 0; w < search->words; w++) {
        int others = symbols_in_word(search, w) - solved[w];
        mean += search->word_cost[w] * others / 2;
        variance += search->word_cost[w] * search->word_cost[w] * others / 4;
    }
    search->limit = mean + FLIPS * search->word_cost[0] - DEVIATIONS * sqrtf(variance);
}

INLINE void try_flips(Search *search, const Row *rows, int rank, const Row *errors) {
    for (int a = 0; a < rank; a++) {
        consider(search, errors, &rows[a]);
        Row one = combine(*errors, &rows[a]);
        for (int b = 0; b < a; b++) {
            consider(search, &one, &rows[b]);
            Row two = combine(one, &rows[b]);
            for (int c = 0; c < b; c++)
                consider(search, &two, &rows[c]);
        }
    }
}

/* `shake` is the chance that a symbol is passed over. */
VECTORISED static void attempt(Search *search, const Row *basis, Row errors, float shake) {
    Row rows[BITS];
    memcpy(rows, basis, sizeof rows);
    int solved[WORDS] = {0};
    int rank = eliminate(search, rows, &errors, solved, shake);
    set_limit(search, solved);
    weigh(search, errors.tag);
    try_flips(search, rows, rank, &errors);
}

/* Fills in the costs. Returns the bits of a tag that agreed with every symbol. */
static double set_costs(Search *search) {
    double perfect = 0;
    for (int i = 0; i < search->count; i++) {
        float size = fabs(search->values[i]);
        search->cost[i] = log2f((1 + size) / (1 - size));
        perfect += log2f(1 + size);
        if (i >= TOP) continue;
        int w = i / WORD_BITS;
        search->word_cost[w] += search->cost[i] / symbols_in_word(search, w);
    }
    return perfect;
}

/* Fills rows that were zero: one of `basis` for each bit of a tag, and `errors` with those of the tag 0. */
static void set_rows(const Search *search, Row *basis, Row *errors) {
    for (int bit = 0; bit < BITS; bit++)
        basis[bit].tag = 1U << bit;
    for (int i = 0; i < search->top; i++) {
        int w = i / WORD_BITS;
        int shift = i % WORD_BITS;
        errors->word[w] |= (uint64_t)(search->values[i] < 0) << shift;
        for (int bit = 0; bit < BITS; bit++)
            basis[bit].word[w] |= (uint64_t)(search->masks[i] >> bit & 1) << shift;
    }
}

static PyObject *best_tag(PyObject *module UNUSED, PyObject *args) {
    BUFFER(masks);
    BUFFER(values);
    int attempts;
    double enough;
    if (!PyArg_ParseTuple(args, "y*y*id", &masks, &values, &attempts, &enough)) return NULL;
    if (values.len != 2 * masks.len || COUNT(masks, uint32_t) > MAX_SYMBOLS)
        return value_error("the arrays do not match");
    Search search = {.masks = masks.buf, .values = values.buf, .count = COUNT(masks, uint32_t), .least = INFINITY};
    search.top = search.count < TOP ? search.count : TOP;
    search.words = (search.top + WORD_BITS - 1) / WORD_BITS;
    search.cost = malloc(search.count * sizeof *search.cost + 1); /* never 0 bytes, for which NULL is no failure */
    if (!search.cost) return PyErr_NoMemory();

    double perfect = set_costs(&search);
    Row basis[BITS] = {0};
    Row errors = {0};
    set_rows(&search, basis, &errors);
    for (int n = 0; n < attempts && perfect - search.least < enough; n++) {
        float shake = n ? LEAST_SHAKE + SHAKE_RANGE * uniform(&search) : 0;
        attempt(&search, basis, errors, shake);
    }
    free(search.cost);
    return PyLong_FromUnsignedLong(search.best);
}

enum { BLOCK = 512 }; /* candidates scored at once, which keeps their sums in the cache */

/* A tag's score is the most bits that it gets from any symbol to the last. */
VECTORISED static void score_block(const uint32_t *masks, const float *if_even, const float *if_odd, int symbols,
                                   const uint32_t *tags, float *restrict scores, int count) {
    for (int c = 0; c < count; c++)
        scores[c] = 0;
    for (int i = 0; i < symbols; i++)
        for (int c = 0; c < count; c++) {
            uint32_t folded = masks[i] & tags[c]; /* by shifts, since those vectorise */
            for (int shift = BITS / 2; shift; shift /= 2)
                folded ^= folded >> shift;
            float even = if_even[i];
            float odd = if_odd[i];
            scores[c] = (scores[c] > 0 ? scores[c] : 0) + (folded & 1 ? odd : even);
        }
}

static PyObject *score_tags(PyObject *module UNUSED, PyObject *args) {
    BUFFER(masks);
    BUFFER(gains);
    BUFFER(tags);
    BUFFER(scores);
    if (!PyArg_ParseTuple(args, "y*y*y*w*", &masks, &gains, &tags, &scores)) return NULL;
    Py_ssize_t symbols = COUNT(masks, uint32_t);
    Py_ssize_t count = COUNT(tags, uint32_t);
    if (symbols > MAX_SYMBOLS || COUNT(gains, float) != 2 * symbols || COUNT(scores, float) != count)
        return value_error("the arrays do not match");
    const float *if_even = gains.buf;
    const float *if_odd = if_even + symbols;
    for (Py_ssize_t at = 0; at < count; at += BLOCK) {
        int size = count - at < BLOCK ? count - at : BLOCK;
        score_block(masks.buf, if_even, if_odd, symbols, (uint32_t *)tags.buf + at, (float *)scores.buf + at, size);
    }
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"best_tag", best_tag, METH_VARARGS, NULL},
    {"score_tags", score_tags, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_search", .m_methods = methods};

PyMODINIT_FUNC PyInit__search(void) {
    return PyModule_Create(&definition);
}
