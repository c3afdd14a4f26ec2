/* The screen's running tests of whether a flow's trains sit on a grid of slots. Nothing here knows a key.
 * Each adds up log-likelihood ratios, of a faint grid against none, and each suits another kind of path. */
#pragma once
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#include "grid.h"

enum {
    BY_GAPS,   /* gaps are whole slots: survives a wandering delay */
    BY_PHASES, /* trains keep a common phase: survives more jitter, and extra packets */
    BY_ENDS,   /* long trains end whole slots apart: survives a full queue */
    BY_LINE,   /* many trains share one exact phase: survives a relay that adds trains at other phases */
    TESTS
};

#define CAP_NATS 12.0f /* so that a flow leaves the grid soon after its mark ends */

#define GAP_GAIN 0.3f    /* the concentration of a von Mises law for the gaps' phase, */
#define GAP_COST 0.0225f /* and the log of its normaliser */

#define PHASE_GAIN 1.5f    /* the same for the trains' phase, in units of the running mean's length, */
#define PHASE_COST 0.6f    /* and of its square */
#define PHASE_DRIFT 0.005f /* brings a test with no evidence back to zero */
#define PHASE_MEMORY 64    /* trains */

enum {
    LINE_BINS = 32,       /* of a histogram of the trains' phases */
    LINE_WIDTH = 3,       /* bins that a line may cover */
    LINE_MEMORY = 64,     /* trains at which the histogram is halved */
    LINE_PRIOR = 12,      /* trains, spread evenly, that it is taken to hold besides */
    SAME_GAP = TICKS / 4, /* periodic traffic makes lines too, so a gap this like the last is no evidence */
};
#define LINE_SHARE 0.6f     /* of trains that are taken to follow the histogram */
#define PERIODIC_COST 0.05f /* nats for such a gap */

enum { MONOTONY = 24 }; /* a mark repeats one bit this often with chance 2^-24; periodic traffic always does */

/* A cumulative-sum test, and the train at which it last stood at zero. */
typedef struct {
    float nats;
    uint64_t onset;
} Cusum;

typedef struct {
    Cusum tests[TESTS];
    float phase_x, phase_y;    /* a running mean of the trains' phases */
    uint8_t phases[LINE_BINS]; /* a fading histogram of them, */
    uint8_t in_phases;         /* and its sum */
    uint8_t pattern;           /* what the latest gap and train would carry */
    uint8_t repeats;           /* of that pattern, up to MONOTONY */
} Rhythm;

static float cosine[TICKS]; /* filled when the module loads, and only read afterwards */

static inline void rhythm_prepare(void) {
    for (int i = 0; i < TICKS; i++)
        cosine[i] = cos(2 * M_PI * i / TICKS);
}

static inline float cosine_of(int64_t ticks) {
    return cosine[ticks & (TICKS - 1)];
}

static inline void add_nats(Rhythm *rhythm, int test, float nats, uint64_t train) {
    Cusum *cusum = &rhythm->tests[test];
    nats += cusum->nats;
    /* In arithmetic, since on unmarked traffic no branch on this could be predicted. */
    cusum->onset += (train - cusum->onset) & -(uint64_t)(nats <= 0);
    nats = (nats + fabsf(nats)) / 2;
    cusum->nats = nats < CAP_NATS ? nats : CAP_NATS;
}

static inline const Cusum *best_test(const Rhythm *rhythm) {
    const Cusum *best = rhythm->tests;
    for (int test = 1; test < TESTS; test++)
        if (rhythm->tests[test].nats >= best->nats) best = &rhythm->tests[test];
    return best;
}

static inline float best_nats(const Rhythm *rhythm) {
    float best = rhythm->tests[0].nats;
    for (int test = 1; test < TESTS; test++)
        best = rhythm->tests[test].nats > best ? rhythm->tests[test].nats : best;
    return best;
}

static inline float gap_nats(int64_t gap) {
    return GAP_GAIN * cosine_of(gap) - GAP_COST;
}

/* How well a train keeps the phase of those before it. Then it joins their mean. */
static inline float phase_nats(Rhythm *rhythm, int64_t tick) {
    float x = cosine_of(tick);
    float y = cosine_of(tick - TICKS / 4);
    float agreement = x * rhythm->phase_x + y * rhythm->phase_y;
    float strength = rhythm->phase_x * rhythm->phase_x + rhythm->phase_y * rhythm->phase_y;
    rhythm->phase_x += (x - rhythm->phase_x) / PHASE_MEMORY;
    rhythm->phase_y += (y - rhythm->phase_y) / PHASE_MEMORY;
    return PHASE_GAIN * agreement - PHASE_COST * strength - PHASE_DRIFT;
}

/* How well the histogram foretells a train's phase. Then the train joins it. */
static inline float line_nats(Rhythm *rhythm, int64_t tick, int64_t gap, int64_t gap_before) {
    if (llabs(gap - gap_before) < SAME_GAP) return -PERIODIC_COST;
    int bin = (tick & (TICKS - 1)) * LINE_BINS / TICKS;
    int near = 0;
    for (int other = bin - LINE_WIDTH / 2; other <= bin + LINE_WIDTH / 2; other++)
        near += rhythm->phases[other & (LINE_BINS - 1)];
    float density = ((float)near * LINE_BINS / LINE_WIDTH + LINE_PRIOR) / (rhythm->in_phases + LINE_PRIOR);

    rhythm->phases[bin]++;
    rhythm->in_phases++;
    if (rhythm->in_phases == LINE_MEMORY) {
        rhythm->in_phases = 0;
        for (int other = 0; other < LINE_BINS; other++) {
            rhythm->phases[other] /= 2;
            rhythm->in_phases += rhythm->phases[other];
        }
    }
    return logf(1 - LINE_SHARE + LINE_SHARE * density);
}

/* Starts every test again while the flow only repeats itself. In a backlog every gap is one slot, and the trains'
 * sizes carry the bits. Even gaps carry a 0 whatever the sizes, and are all that a ladder's higher rungs give. */
static inline void veto_monotony(Rhythm *rhythm, int64_t gap, unsigned packets, uint64_t train) {
    uint8_t pattern = (nearest_slot(gap) & 1) * (1 + (packets < MAX_SIZE ? packets : MAX_SIZE));
    rhythm->repeats = (pattern == rhythm->pattern) * (rhythm->repeats + (rhythm->repeats < MONOTONY));
    rhythm->pattern = pattern;
    if (rhythm->repeats < MONOTONY) return;
    for (int test = 0; test < TESTS; test++)
        rhythm->tests[test] = (Cusum){.nats = 0, .onset = train};
}
