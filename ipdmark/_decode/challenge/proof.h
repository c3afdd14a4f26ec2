/* The proof: bets on each gate which no queue can win. docs/challenges.md has the argument.
 *
 * Each bettor has a lens, a level and a reach. It waits for the first time that `level` packets come within one span.
 * That is *early* if it is before the gate, a *hit* if they all lie within reach of the gate, and else *silent*. */
#pragma once
#include "challenge.h"

/* One packet suits a flow that the gates hold whole, and more suit a tunnel that has other traffic too. */
static const int LEVELS[] = {1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 180, 256};
enum { ALL_LEVELS = sizeof LEVELS / sizeof *LEVELS };

/* Which packets count. No queue changes that. */
typedef struct {
    bool full;     /* only those that are more than an acknowledgement */
    double skip;   /* the part of the window that is passed over, while the last release may still be draining */
    int levels;    /* the first so many */
    double weight; /* of its bettors at the first level */
} Lens;

static const Lens LENSES[] = {
    {.full = true, .levels = ALL_LEVELS, .weight = 0.30},
    {.full = true, .skip = 0.08, .levels = 1, .weight = 0.12},
    {.full = true, .skip = 0.2, .levels = 1, .weight = 0.06},
    {.full = true, .skip = 0.4, .levels = 1, .weight = 0.03},
    {.levels = ALL_LEVELS, .weight = 0.12},
    {.skip = 0.2, .levels = 1, .weight = 0.04},
    {.skip = 0.4, .levels = 1, .weight = 0.03},
};
#define CROWD_WEIGHT 0.01 /* of a lens's bettors at each further level; with the weights above, these sum to 1 */
enum { ALL_LENSES = sizeof LENSES / sizeof *LENSES };
enum { ROWS = 2 * ALL_LEVELS + 5 }; /* the levels of all lenses */

/* A bettor keeps back the part of its capital that was early before, and bets steadily as far as it has met no
 * silence. These counts stand in for what it has not yet seen. */
#define PRIOR_HITS 1.0f
#define PRIOR_EARLY 0.15f
#define PRIOR_LAPSES 0.6f
#define MEMORY (31.0f / 32) /* of its counts, at each gate that tells it something */

enum { PATIENCE = 8 }; /* gates with packets, before a proof may be given up */
#define LEAST_GROWTH 0.3 /* bits for each of those, with which one bettor keeps it going */

/* The bettors of one lens and level. */
typedef struct {
    double gain[REACHES];
    float hits[REACHES], early[REACHES];
    float lapses[REACHES]; /* silences that followed a gate with none */
    float awake[REACHES];  /* 1, or 0 after a silence */
} Row;

typedef struct {
    Row rows[ROWS];
    double weight;   /* of its beginning */
    double capital;  /* the weighted mean of the gains; for a flow that is not held, its mean is at most 1 */
    double top_gain; /* of the bettor with the most capital */
    int top_reach;
    int bets;    /* gates with packets */
    bool asleep; /* the last gate had none, so that another such changes nothing */
} Proof;

/* What a lens shows at one gate, for each reach. */
typedef struct {
    int before[REACHES];       /* the most packets within one span, before the gate */
    int after[REACHES];        /* packets within reach of the gate */
    float steady[REACHES];     /* what a hit pays on a stake that a silence loses, */
    float abstaining[REACHES]; /* and on one that a silence keeps */
} Showing;

static void proof_begin(Proof *proof, double weight) {
    *proof = (Proof){.weight = weight, .capital = 1, .top_gain = 1};
    for (Row *row = proof->rows; row < proof->rows + ROWS; row++)
        for (int reach = 0; reach < REACHES; reach++)
            row->gain[reach] = row->awake[reach] = 1;
}

static inline int counted(const Lens *lens, const Beat *beat) {
    return lens->full ? beat->full : beat->packets;
}

/* The most packets that lie within one span, among these places. It stops once that is `enough`. */
static int most_within(const History *history, const Lens *lens, uint32_t from, uint32_t to, int64_t span, int enough) {
    int most = 0;
    int within = 0;
    for (uint32_t head = from, tail = from; head < to && most < enough; head++) {
        const Beat *beat = beat_at(history, head);
        within += counted(lens, beat);
        for (; beat_at(history, tail)->time < beat->time - span; tail++)
            within -= counted(lens, beat_at(history, tail));
        if (within > most) most = within;
    }
    return most;
}

/* False if the gate lies in the part that the lens skips. */
static bool look(Showing *showing, const Lens *lens, const History *history, const Challenge *terms, const Gate *gate) {
    int64_t skipped = lens->skip * terms->window;
    if (gate->at < gate->opens + skipped) return false;
    int64_t window = terms->window - skipped;
    int64_t left = gate->opens + terms->window - gate->at;
    uint32_t from = place_of(history, untouched_until(terms, gate) + skipped);
    uint32_t to = place_of(history, gate->at - terms->clock_error);
    int enough = LEVELS[lens->levels - 1];

    uint32_t place = to;
    int after = 0;
    for (int reach = 0; reach < REACHES; reach++) {
        int64_t span = terms->spans[reach];
        for (; place < history->kept && beat_at(history, place)->time < gate->at + terms->reaches[reach]; place++)
            if (after < enough) after += counted(lens, beat_at(history, place));
        showing->after[reach] = after;
        showing->before[reach] = most_within(history, lens, from, to, span, enough);
        showing->steady[reach] = (double)window / span;
        showing->abstaining[reach] = (left + span - 1) / span;
    }
    return true;
}

/* The stakes follow from earlier gates alone. */
static void settle(Row *row, int level, const Showing *showing) {
#pragma omp simd
    for (int reach = 0; reach < REACHES; reach++) {
        float hits = row->hits[reach] + PRIOR_HITS;
        float staked = hits / (hits + row->early[reach] + PRIOR_EARLY);
        float steady = staked * row->awake[reach] * hits / (hits + row->lapses[reach] + PRIOR_LAPSES);
        float abstaining = staked - steady;

        float early = showing->before[reach] >= level;
        float hit = (1 - early) * (showing->after[reach] >= level);
        float silent = 1 - early - hit;
        float winnings = steady * showing->steady[reach] + abstaining * showing->abstaining[reach];
        row->gain[reach] *= 1 - staked + silent * abstaining + hit * winnings;

        float lapse = silent * row->awake[reach];
        float fading = 1 - (1 - MEMORY) * (early + hit + lapse);
        row->hits[reach] = row->hits[reach] * fading + hit;
        row->early[reach] = row->early[reach] * fading + early;
        row->lapses[reach] = row->lapses[reach] * fading + lapse;
        row->awake[reach] = 1 - silent;
    }
}

static inline double weight_of(const Lens *lens, int level) {
    return (level ? CROWD_WEIGHT : lens->weight) / REACHES;
}

static void proof_total(Proof *proof) {
    const Row *row = proof->rows;
    double top = 0;
    proof->capital = 0;
    for (const Lens *lens = LENSES; lens < LENSES + ALL_LENSES; lens++)
        for (int level = 0; level < lens->levels; level++, row++)
            for (int reach = 0; reach < REACHES; reach++) {
                double capital = weight_of(lens, level) * row->gain[reach];
                proof->capital += capital;
                if (capital <= top) continue;
                top = capital;
                proof->top_gain = row->gain[reach];
                proof->top_reach = reach;
            }
}

/* When the bets on a gate are settled. */
static inline int64_t proof_due(const Challenge *challenge, const Gate *gate) {
    return gate->at + challenge->reaches[REACHES - 1];
}

/* Takes each gate in turn, with none left out. `any` says that some packet came from its window until it was due. */
static void proof_take(Proof *proof, const History *history, const Challenge *challenge, const Gate *gate, bool any) {
    if (proof->asleep && !any) return;
    bool all_looked = true;
    Row *row = proof->rows;
    for (const Lens *lens = LENSES; lens < LENSES + ALL_LENSES; lens++) {
        Showing showing;
        bool looked = look(&showing, lens, history, challenge, gate);
        for (int level = 0; looked && level < lens->levels; level++)
            settle(&row[level], LEVELS[level], &showing);
        row += lens->levels;
        all_looked &= looked;
    }
    proof->asleep = all_looked && !any;
    proof->bets += any;
    proof_total(proof);
}

static inline double proof_bits(const Proof *proof) {
    return log2(proof->weight * proof->capital);
}

/* Giving up is always safe. A proof that begins afresh is not burdened by what this one has learnt. */
static inline bool proof_is_lost(const Proof *proof) {
    return proof->bets >= PATIENCE && proof->capital < 1 && log2(proof->top_gain) < LEAST_GROWTH * proof->bets;
}
