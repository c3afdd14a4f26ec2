/* How far a flow's trains lie from the grid, and which level of noise explains that. Nothing here knows a key. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "grid.h"

/* GAPS: each gap has its own noise. PHASES: each packet has, around a delay that changes slowly. */
enum { GAPS, PHASES, KINDS };

/* The levels of noise that are tried, as deviations in slots: from 0.02, which is as good as none, up to 0.35. */
enum { SPREADS = 16 };
#define LEAST_SPREAD 0.02
#define SPREAD_RATIO 1.21

/* Noise is Gaussian with heavier tails, so that one late packet does not derail a path. */
#define CORE_SHARE 0.94
#define TAIL_SHARE 0.05
#define TAIL_WIDTH 2.5      /* times the core's deviation */
#define STRAY_DENSITY 0.005 /* the last hundredth, spread evenly over the two slots around a release */
#define ROOT_TWO_PI 2.5066

/* Trains over which the grid's phase is averaged. The brief mean follows a wandering delay; the other is steadier. */
#define BRIEF_MEMORY 10
#define LASTING_MEMORY 60
#define NO_LENGTH 1e-6f /* keeps a mean of no trains from dividing by zero */

enum { BINS = 32 }; /* of residuals, over half a slot */

typedef struct {
    float x, y;
} Vector;

typedef struct {
    int count;
    const uint8_t *sizes;
    const float *spills;          /* the odds that a train is only the rest of the release before it; or NULL */
    int32_t *ticks;               /* from the start of the first train's slot */
    int32_t *phased;              /* the same, less the grid's local phase */
    float residuals[KINDS][BINS]; /* histograms */
    float coherence[KINDS];       /* 1 on a perfect grid, and about 0 off it */
    float mean_gap;               /* in slots */
} Trains;

/* Filled when the module loads, and only read afterwards. */
static float density[SPREADS][TICKS + 1]; /* of a residual, against one that is spread evenly over a slot */
static Vector direction[TICKS];           /* a phase, as a unit vector */

static void noise_prepare(void) {
    for (int index = 0; index < SPREADS; index++)
        for (int tick = 0; tick <= TICKS; tick++) {
            double spread = LEAST_SPREAD * pow(SPREAD_RATIO, index);
            double z = tick / (spread * TICKS);
            double core = CORE_SHARE * exp(-z * z / 2);
            double tail = TAIL_SHARE / TAIL_WIDTH * exp(-z * z / (2 * TAIL_WIDTH * TAIL_WIDTH));
            density[index][tick] = (core + tail) / (spread * ROOT_TWO_PI) + STRAY_DENSITY;
        }
    for (int tick = 0; tick < TICKS; tick++)
        direction[tick] = (Vector){cos(2 * M_PI * tick / TICKS), sin(2 * M_PI * tick / TICKS)};
}

static inline Vector direction_of(int ticks) {
    return direction[ticks & (TICKS - 1)];
}

static inline Vector fade_and_add(Vector sum, float keep, Vector own) {
    return (Vector){sum.x * keep + own.x, sum.y * keep + own.y};
}

/* Fills `means` with the phase of each train's neighbours. Returns how well the trains agree with them. */
static float neighbour_phases(const Trains *trains, float memory, Vector *means) {
    float keep = 1 - 1 / memory;
    Vector earlier = {0, 0};
    for (int j = 0; j < trains->count; j++) {
        means[j] = earlier;
        earlier = fade_and_add(earlier, keep, direction_of(trains->ticks[j]));
    }
    Vector later = {0, 0};
    float agreement = 0;
    for (int j = trains->count; j-- > 0;) {
        Vector own = direction_of(trains->ticks[j]);
        Vector mean = {means[j].x + later.x, means[j].y + later.y};
        means[j] = mean;
        agreement += (own.x * mean.x + own.y * mean.y) / sqrtf(mean.x * mean.x + mean.y * mean.y + NO_LENGTH);
        later = fade_and_add(later, keep, own);
    }
    return agreement / trains->count;
}

static inline void count_residual(Trains *trains, int kind, int ticks) {
    trains->residuals[kind][abs(residual_of(ticks)) * (2 * BINS - 1) / TICKS]++;
}

static void measure_phases(Trains *trains, Vector *means) {
    float brief = neighbour_phases(trains, BRIEF_MEMORY, means);
    float lasting = neighbour_phases(trains, LASTING_MEMORY, means);
    trains->coherence[PHASES] = brief > lasting ? neighbour_phases(trains, BRIEF_MEMORY, means) : lasting;
    int phase = 0; /* it moves the shorter way round, so it can leave the slot in which it began */
    for (int j = trains->count; j-- > 0;) {
        int local = lrintf(atan2f(means[j].y, means[j].x) * (TICKS / 2 / M_PI));
        phase += residual_of(local - phase);
        trains->phased[j] = trains->ticks[j] - phase;
        count_residual(trains, PHASES, trains->phased[j]);
    }
}

static void measure_gaps(Trains *trains) {
    int gaps = 0;
    for (int j = trains->count; j-- > 1;) {
        int gap = trains->ticks[j] - trains->ticks[j - 1];
        if (gap < TICKS / 2) continue; /* short gaps are common in any flow */
        count_residual(trains, GAPS, gap);
        trains->coherence[GAPS] += direction_of(gap).x;
        gaps++;
    }
    if (gaps) trains->coherence[GAPS] /= gaps;
    trains->mean_gap = (trains->ticks[trains->count - 1] + 1.0f) / TICKS / trains->count;
}

/* The level of noise that best explains the residuals, given the share of trains that are extra. */
static int fit_spread(const Trains *trains, int kind, float extra) {
    float real = kind == GAPS ? (1 - extra) * (1 - extra) : 1 - extra; /* a gap needs two real trains */
    float most = -INFINITY;
    int best = 0;
    for (int index = 0; index < SPREADS; index++) {
        float score = 0;
        for (int bin = 0; bin < BINS; bin++) {
            if (!trains->residuals[kind][bin]) continue;
            int middle = (2 * bin + 1) * TICKS / (4 * BINS);
            float from_either_side = density[index][middle] + density[index][TICKS - middle];
            score += trains->residuals[kind][bin] * logf(1 - real + real * from_either_side);
        }
        if (score > most) {
            most = score;
            best = index;
        }
    }
    return best;
}
