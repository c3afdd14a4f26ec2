/* Which slot a lane's latest gaps suggest, whatever the lane's own is. This is only advice, and knows no key. */
#pragma once
#include "lane.h"
#include "vectorised.h"

enum {
    SUGGEST_GAPS = 128,    /* the latest that are used, */
    LEAST_GAPS = 60,       /* and the fewest: with these, chance reaches LEAST_FIT less than once in a million tries */
    LONGEST_GAP = 4,       /* in medians; longer ones would need finer frequencies */
    FINENESS = 16,         /* frequencies for each slot in a median gap */
    FIRST_FREQUENCY = 8,   /* a slot of two medians */
    MAX_FREQUENCIES = 2048,
    LEAST_CHANGES = 4,     /* a mark changes the pattern of gap and train at least once in this many */
};
#define LEAST_FIT 0.45f /* the mean cosine of the gaps' phases */
#define NEAR_BEST 0.85f /* a grid fits its multiples too, so the longest slot is taken that fits this well */

typedef struct {
    int count;
    float lengths[SUGGEST_GAPS]; /* ticks */
    uint8_t sizes[SUGGEST_GAPS]; /* of the trains that they end in */
} Gaps;

/* Near enough to the median, from a histogram of quarter octaves. */
static inline float typical_gap(const Gaps *gaps) {
    enum { SHIFT = 21 }; /* leaves a float's exponent and two bits more */
    uint8_t counts[1 << (31 - SHIFT)] = {0};
    uint32_t bits, bin = 0;
    for (int i = 0; i < gaps->count; i++) {
        memcpy(&bits, gaps->lengths + i, sizeof bits);
        counts[bits >> SHIFT]++;
    }
    for (int below = 0; (below += counts[bin]) <= gaps->count / 2;) bin++;
    float gap;
    bits = (bin + 1) << SHIFT;
    memcpy(&gap, &bits, sizeof gap);
    return gap;
}

/* Takes the lane's latest gaps of `least` ticks or more, up to `most`. */
static inline void gather_gaps(const Lane *lane, float least, float most, Gaps *gaps) {
    gaps->count = 0;
    for (uint32_t back = 1; back < lane->kept && gaps->count < SUGGEST_GAPS; back++) {
        const Train *train = lane_train(lane, lane->trains - back);
        if (train->gap < least || train->gap > most) continue;
        gaps->sizes[gaps->count] = train->packets < MAX_SIZE ? train->packets : MAX_SIZE;
        gaps->lengths[gaps->count++] = train->gap;
    }
}

/* fits[k] is the mean of cos(2πk · gap / period), by the recurrence of cosines of multiples. */
VECTORISED static void periodogram(const Gaps *gaps, float period, int frequencies, float *fits) {
    float twice_first[SUGGEST_GAPS], older[SUGGEST_GAPS], newer[SUGGEST_GAPS];
    for (int i = 0; i < gaps->count; i++) {
        older[i] = 1;
        newer[i] = cosf(2 * (float)M_PI * gaps->lengths[i] / period);
        twice_first[i] = 2 * newer[i];
    }
    for (int k = 2; k < frequencies; k++) {
        float sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int i = 0; i < gaps->count; i++) {
            float next = twice_first[i] * newer[i] - older[i];
            older[i] = newer[i];
            newer[i] = next;
            sum += next;
        }
        fits[k] = sum / gaps->count;
    }
}

/* Periodic traffic fits a grid too, but says the same with every gap. As in `veto_monotony`. */
static inline bool could_carry_bits(const Gaps *gaps, float slot) {
    int changes = 0, before = 0, within_a_slot = 0;
    for (int i = 0; i < gaps->count; i++) {
        long slots = lrintf(gaps->lengths[i] / slot);
        int pattern = slots & 1 ? 1 + gaps->sizes[i] : 0;
        changes += pattern != before;
        within_a_slot += !slots; /* such gaps fit any long slot */
        before = pattern;
    }
    return changes * LEAST_CHANGES >= gaps->count && within_a_slot < LEAST_FIT / 2 * gaps->count;
}

/* By least squares, each gap being its nearest number of slots. */
static inline double refined_slot(const Gaps *gaps, double slot) {
    for (int round = 0; round < 2; round++) {
        double product = 0, squares = 0;
        for (int i = 0; i < gaps->count; i++) {
            double slots = rint(gaps->lengths[i] / slot);
            product += slots * gaps->lengths[i];
            squares += slots * slots;
        }
        if (squares) slot = product / squares;
    }
    return slot;
}

/* In the lane's ticks, and no shorter than `shortest`. 0 if there is none. */
static inline double suggested_slot(const Lane *lane, float shortest) {
    Gaps gaps;
    if (lane->kept <= LEAST_GAPS) return 0;
    gather_gaps(lane, shortest / 2, MAX_GAP, &gaps);
    if (gaps.count < LEAST_GAPS) return 0;
    float median = typical_gap(&gaps), period = FINENESS * median;
    gather_gaps(lane, shortest / 2, LONGEST_GAP * median, &gaps);
    if (gaps.count < LEAST_GAPS) return 0;

    float fits[MAX_FREQUENCIES], best = 0;
    int frequencies = fminf(period / shortest + 2, MAX_FREQUENCIES);
    periodogram(&gaps, period, frequencies, fits);
    int chosen = 0;
    for (int k = frequencies - 2; k >= FIRST_FREQUENCY; k--) {
        bool is_peak = fits[k] >= LEAST_FIT && fits[k] >= fits[k - 1] && fits[k] >= fits[k + 1];
        if (!is_peak || fits[k] < NEAR_BEST * best || !could_carry_bits(&gaps, period / k)) continue;
        best = fmaxf(best, fits[k]);
        chosen = k;
    }
    return chosen ? refined_slot(&gaps, period / chosen) : 0;
}
