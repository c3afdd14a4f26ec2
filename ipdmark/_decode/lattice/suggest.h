/* Which slot a lane's latest gaps suggest, whatever the lane's own is. This is only advice, and knows no key. */
#pragma once
#include <string.h>

#include "lane.h"
#include "vectorised.h"

enum {
    SUGGEST_GAPS = 128,     /* the latest that are used, */
    LEAST_GAPS = 40,        /* and the fewest of half a slot or more */
    LONGEST_GAP = 4,        /* in typical gaps; longer ones would need finer frequencies */
    FINENESS = 16,          /* frequencies for each slot in a typical gap */
    FIRST_FREQUENCY = 8,    /* a slot of two typical gaps */
    MAX_FREQUENCIES = 2048, /* bounds the cost, for a flow whose gaps are very many slots long */
    STRETCH = 32,           /* frequencies that are worked on at once */
    LEAST_CHANGES = 4,      /* a mark changes the pattern of gap and release at least once in this many */
    REFINEMENTS = 3,        /* rounds in which the chosen slot is fitted to the gaps */
};
#define LEAST_SCORE 4.5f /* deviations of chance, which reaches this at one frequency in 300,000 */
#define NEAR_BEST 0.85f  /* a grid fits its fractions too, so the longest slot is taken that scores this well */

/* The latest first. */
typedef struct {
    int count;
    float lengths[SUGGEST_GAPS];  /* ticks */
    unsigned sizes[SUGGEST_GAPS]; /* of the trains that they end in */
} Gaps;

static inline void gather_gaps(const Lane *lane, Gaps *gaps) {
    gaps->count = lane->kept > SUGGEST_GAPS ? SUGGEST_GAPS : lane->kept - 1;
    for (int i = 0; i < gaps->count; i++) {
        const Train *train = lane_train(lane, lane->trains - 1 - i);
        gaps->lengths[i] = train->gap;
        gaps->sizes[i] = train->packets;
    }
}

/* The upper quartile, to within a quarter of an octave. Where a path breaks up releases, the median lies within
 * them. */
static inline float typical_gap(const Gaps *gaps) {
    enum { SHIFT = 21 };               /* leaves a float's exponent and two bits more, */
    enum { BINS = 1 << (31 - SHIFT) }; /* and no gap has the sign bit */
    uint8_t counts[BINS] = {0};
    uint32_t bin = 0; /* the highest, and then the quartile's */
    for (int i = 0; i < gaps->count; i++) {
        uint32_t bits;
        memcpy(&bits, gaps->lengths + i, sizeof bits);
        counts[bits >> SHIFT]++;
        if (bits >> SHIFT > bin) bin = bits >> SHIFT;
    }
    for (int from_here = counts[bin]; from_here <= gaps->count / 4; from_here += counts[bin])
        bin--;
    uint32_t upper_edge = (bin + 1) << SHIFT;
    float gap;
    memcpy(&gap, &upper_edge, sizeof gap);
    return gap;
}

/* Adds cos(k · angle) to sums[k], from the k at which the angle is π on: a gap under half a slot would fit any.
 * The cosines of multiples come from their recurrence, run side by side for a stretch of them. */
INLINE void add_cosines(double angle, int frequencies, float *sums) {
    int first = ceil(M_PI / angle);
    float older[STRETCH], newer[STRETCH];
    float x = cosf(angle);
    float y = sinf(angle);
    float real[2 * STRETCH], imaginary[2 * STRETCH];
    real[0] = cosf((first - STRETCH) * angle);
    imaginary[0] = sinf((first - STRETCH) * angle);
    /* Each round turns all that are known by as many steps, and then doubles the turn. */
    float twice_stretch = 0;
#pragma GCC unroll 8
    for (int known = 1; known < 2 * STRETCH; known *= 2) {
        for (int i = 0; i < known; i++) {
            real[known + i] = real[i] * x - imaginary[i] * y;
            imaginary[known + i] = real[i] * y + imaginary[i] * x;
        }
        twice_stretch = 2 * x;
        float doubled = x * x - y * y;
        y *= 2 * x;
        x = doubled;
    }
    memcpy(older, real, sizeof older);
    memcpy(newer, real + STRETCH, sizeof newer);
    for (float *stretch = sums + first; stretch < sums + frequencies; stretch += STRETCH) {
#pragma omp simd
        for (int i = 0; i < STRETCH; i++) {
            float next = twice_stretch * newer[i] - older[i];
            stretch[i] += newer[i];
            older[i] = newer[i];
            newer[i] = next;
        }
    }
}

/* scores[k] says how well the gaps fit a slot of period / k: the sum of their phases' cosines, in deviations of chance.
 * It needs room for STRETCH more. */
VECTORISED static void periodogram(const Gaps *gaps, float period, int frequencies, float *scores) {
    uint8_t joining[MAX_FREQUENCIES] = {0}; /* gaps that count from each frequency on */
    memset(scores, 0, (frequencies + STRETCH) * sizeof *scores);
    for (int i = 0; i < gaps->count; i++) {
        double angle = 2 * M_PI * gaps->lengths[i] / period;
        if (angle * (frequencies - 1) <= M_PI) continue; /* under half of even the shortest slot */
        if (gaps->lengths[i] > period * LONGEST_GAP / FINENESS) continue;
        joining[(int)ceil(M_PI / angle)]++;
        add_cosines(angle, frequencies, scores);
    }
    float scale = 0;
    int count = 0;
    for (int k = 0; k < frequencies; k++) {
        if (joining[k]) {
            count += joining[k];
            if (count >= LEAST_GAPS) scale = sqrtf(2.0f / count);
        }
        scores[k] *= scale;
    }
}

/* The gaps between the first trains of releases, if trains under half a slot apart are of one release. */
static inline void join_releases(const Gaps *trains, float slot, Gaps *releases) {
    releases->count = 0;
    unsigned size = 0;
    for (int i = 0; i < trains->count; i++) {
        size += trains->sizes[i];
        if (trains->lengths[i] >= slot / 2) {
            releases->sizes[releases->count] = size;
            releases->lengths[releases->count] = trains->lengths[i];
            releases->count++;
            size = 0;
        } else if (releases->count) {
            releases->lengths[releases->count - 1] += trains->lengths[i];
        }
    }
}

/* Periodic traffic fits a grid too, but says the same with every gap. As in `veto_monotony`. */
static inline bool could_carry_bits(const Gaps *trains, float slot) {
    Gaps releases;
    join_releases(trains, slot, &releases);
    unsigned changes = 0;
    unsigned before = 0;
    for (int i = 0; i < releases.count; i++) {
        bool odd = lrintf(releases.lengths[i] / slot) & 1;
        unsigned pattern = odd ? 1 + releases.sizes[i] : 0;
        changes += pattern != before;
        before = pattern;
    }
    return changes * LEAST_CHANGES >= (unsigned)releases.count;
}

/* The time that the gaps take, over the slots in them. In that sum, the delays of all packets but two cancel. */
static inline double refined_slot(const Gaps *trains, double slot, float longest) {
    for (int round = 0; round < REFINEMENTS; round++) {
        Gaps releases;
        join_releases(trains, slot, &releases);
        double time = 0;
        double slots = 0;
        for (int i = 0; i < releases.count; i++) {
            if (releases.lengths[i] > longest) continue;
            time += releases.lengths[i];
            slots += rint(releases.lengths[i] / slot);
        }
        if (slots) slot = time / slots;
    }
    return slot;
}

/* In the lane's ticks, and no shorter than `shortest`. 0 if there is none. */
static inline double suggested_slot(const Lane *lane, float shortest) {
    if (lane->kept <= LEAST_GAPS) return 0;
    Gaps gaps;
    gather_gaps(lane, &gaps);
    float typical = typical_gap(&gaps);
    float period = FINENESS * typical;
    int frequencies = fminf(period / shortest + 2, MAX_FREQUENCIES); /* with 0, and a neighbour for the last peak */
    float scores[MAX_FREQUENCIES + STRETCH];
    periodogram(&gaps, period, frequencies, scores);
    float best = 0;
    int chosen = 0;
    for (int k = frequencies - 2; k >= FIRST_FREQUENCY; k--) {
        bool is_peak = scores[k] >= LEAST_SCORE && scores[k] >= scores[k - 1] && scores[k] >= scores[k + 1];
        if (!is_peak || scores[k] < NEAR_BEST * best || !could_carry_bits(&gaps, period / k)) continue;
        best = fmaxf(best, scores[k]);
        chosen = k;
    }
    return chosen ? refined_slot(&gaps, period / chosen, LONGEST_GAP * typical) : 0;
}
