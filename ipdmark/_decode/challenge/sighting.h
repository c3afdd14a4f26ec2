/* The sighting: whether a flow's timing depends on the gates at all. A coarse copy of it screens every flow.
 *
 * For each delay, the flow's onsets make a guess at where in its window the gate lay. If the flow does not depend on
 * the gate, the guess's density there is 1 on average. Time is counted in bins, a fixed number to a window. */
#pragma once
#include <string.h>

#include "challenge.h"

enum {
    FINE_BINS = 128,
    DELAYS = 2 * FINE_BINS, /* so two windows, or 4/3 of the hold */
    WIDEST = FINE_BINS / 4,
    MOST_BINS = FINE_BINS + DELAYS + WIDEST,
};
static const int WIDTHS[] = {2, 8, WIDEST}; /* of the jitter, in bins */
enum { ALL_WIDTHS = sizeof WIDTHS / sizeof *WIDTHS };

enum { COARSE_BINS = 16, COARSE_DELAYS = 2 * COARSE_BINS, COARSE_WIDTH = 3 };

#define KEPT_BACK 0.15f /* of the capital at each gate, since any release may be missing or late */
#define MOST_ODDS 1e7f  /* of the screen, so that it cools soon after a challenge */

typedef struct {
    double capital[ALL_WIDTHS][DELAYS];
    double total;   /* their mean */
    double staked;  /* the weights of all its beginnings, which is the mean of `total` for a flow that is apart */
    double waiting; /* the weight of beginnings at gates with no packets, which is not yet in the capital */
    int64_t delay;  /* that fits best, with its width */
} Sighting;

/* The onsets around one gate. */
typedef struct {
    int bins;                     /* to a window */
    int gate;                     /* its bin */
    uint32_t sums[MOST_BINS + 2]; /* of the onsets before each bin */
    uint32_t sums_of_sums[MOST_BINS + 2];
} Onsets;

/* When all that a gate's guesses need has come. */
static inline int64_t sighting_due(const Challenge *challenge, const Gate *gate) {
    return untouched_until(challenge, gate) + challenge->window * MOST_BINS / FINE_BINS;
}

/* False if there are none. */
static inline bool gather(Onsets *onsets, int bins, const History *history, const Challenge *terms, const Gate *gate) {
    int64_t from = untouched_until(terms, gate);
    int64_t until = sighting_due(terms, gate);
    uint32_t place = place_of(history, from);
    if (place == history->kept || beat_at(history, place)->time >= until) return false;

    int count = MOST_BINS * bins / FINE_BINS + 1;
    double bins_per_ns = (double)bins / terms->window;
    onsets->bins = bins;
    onsets->gate = (gate->at - gate->opens) * bins / terms->window;
    memset(onsets->sums, 0, (count + 1) * sizeof *onsets->sums);
    for (; place < history->kept && beat_at(history, place)->time < until; place++) {
        const Beat *beat = beat_at(history, place);
        onsets->sums[1 + (int)((beat->time - from) * bins_per_ns)] += beat->onset;
    }
    uint32_t sum = 0;
    uint32_t sum_of_sums = 0;
    for (int bin = 0; bin <= count; bin++) {
        sum += onsets->sums[bin];
        onsets->sums[bin] = sum;
        onsets->sums_of_sums[bin] = sum_of_sums;
        sum_of_sums += sum;
    }
    return true;
}

/* What a guess with this delay and width multiplies its capital by. Over all of the gate's bins, the mean is 1. */
static inline float factor_of(const Onsets *onsets, int delay, int width) {
    const uint32_t *sums = onsets->sums + delay + onsets->gate;
    const uint32_t *twice = onsets->sums_of_sums + delay;
    int32_t here = sums[width] - sums[0];
    int32_t anywhere = twice[onsets->bins + width] - twice[width] - twice[onsets->bins] + twice[0];
    int32_t none = !anywhere; /* makes the density 1 */
    return KEPT_BACK + (1 - KEPT_BACK) * ((float)here * onsets->bins + none) / (anywhere + none);
}

/* Takes a gate into the screen's odds, which begin anew at each. Returns their mean, or 0 if the flow was silent. */
static inline float screen_take(float *odds, const History *history, const Challenge *challenge, const Gate *gate) {
    Onsets onsets;
    if (!gather(&onsets, COARSE_BINS, history, challenge, gate)) return 0;
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int delay = 0; delay < COARSE_DELAYS; delay++) {
        float factor = factor_of(&onsets, delay, COARSE_WIDTH);
        float grown = (odds[delay] + 1) * factor;
        odds[delay] = grown < MOST_ODDS ? grown : MOST_ODDS;
        sum += odds[delay];
    }
    return sum / COARSE_DELAYS;
}

/* Takes each gate in turn, with the weight of a beginning there. */
static void sighting_take(Sighting *sighting, const History *history, const Challenge *challenge, const Gate *gate,
                          double weight) {
    sighting->waiting += weight;
    Onsets onsets;
    if (!gather(&onsets, FINE_BINS, history, challenge, gate)) return;
    double sum = 0;
    double top = 0;
    double top_bin = 0;
    for (int width = 0; width < ALL_WIDTHS; width++) {
        double *capital = sighting->capital[width];
#pragma omp simd
        for (int delay = 0; delay < DELAYS; delay++)
            capital[delay] = (capital[delay] + sighting->waiting) * factor_of(&onsets, delay, WIDTHS[width]);
        for (int delay = 0; delay < DELAYS; delay++) {
            sum += capital[delay];
            if (capital[delay] <= top) continue;
            top = capital[delay];
            top_bin = delay + WIDTHS[width];
        }
    }
    sighting->total = sum / (ALL_WIDTHS * DELAYS);
    sighting->staked += sighting->waiting;
    sighting->waiting = 0;
    sighting->delay = top_bin * challenge->window / FINE_BINS - challenge->clock_error;
}
