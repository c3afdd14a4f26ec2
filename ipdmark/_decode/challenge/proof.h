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
    {.full = true, .levels = ALL_LEVELS, .weight = 0.24},
    {.full = true, .skip = 0.04, .levels = 1, .weight = 0.08},
    {.full = true, .skip = 0.1, .levels = 1, .weight = 0.1},
    {.full = true, .skip = 0.2, .levels = 1, .weight = 0.06},
    {.full = true, .skip = 0.4, .levels = 1, .weight = 0.03},
    {.levels = ALL_LEVELS, .weight = 0.12},
    {.skip = 0.2, .levels = 1, .weight = 0.04},
    {.skip = 0.4, .levels = 1, .weight = 0.03},
};
#define CROWD_WEIGHT 0.01 /* of a lens's bettors at each further level */
enum { ALL_LENSES = sizeof LENSES / sizeof *LENSES };
enum { ROWS = 2 * ALL_LEVELS + 6 }; /* the levels of all lenses */

/* A bettor keeps back the part of its capital that was early before, and bets steadily as far as it has met no
 * silence. The first three stand in for what it has not yet seen. */
#define PRIOR_HITS 1.0f
#define PRIOR_EARLY 0.15f
#define PRIOR_LAPSES 0.3f
#define LAPSE_COST 1.6f     /* a hit pays 2.5 times more if steady, which is worth it while under 1 in 1.6 lapse */
#define MEMORY (31.0f / 32) /* of its counts, at each gate that tells it something */

/* A proof is given up once it has had this many gates with packets, unless it has won enough, or one bettor has. */
enum { PATIENCE = 8 };
#define ENOUGH_CAPITAL 16
#define ENOUGH_GROWTH 0.3 /* bits for each of those gates */

/* The bettors of one lens and level. */
typedef struct {
    double gain[REACHES]; /* what each would have won by itself */
    float hits[REACHES], early[REACHES];
    float streaks[REACHES], lapses[REACHES]; /* hits and silences, after a gate that was not silent */
    float awake[REACHES];                    /* 1, or 0 after a silence */
} Row;

typedef struct {
    Row rows[ROWS];
    double weight;  /* of its beginning */
    double capital; /* for a flow that is not held, its mean is at most 1 */
    int bets;       /* gates with packets */
    bool asleep;    /* the last gate had none, so that another such changes nothing */
} Proof;

/* At each gate the capital is divided among the bettors. Each one's claim is its weight times the square of its gain,
 * which finds the best of them sooner than to let each keep its own. */
typedef struct {
    double claims;
    double returns; /* each claim, times the factor of its bet */
} Pool;

/* What a lens shows at one gate, for each reach. */
typedef struct {
    int before[REACHES];       /* the most packets within one span, before the gate */
    int after[REACHES];        /* packets within reach of the gate */
    float steady[REACHES];     /* what a hit pays on a stake that a silence loses, */
    float abstaining[REACHES]; /* and on one that a silence keeps */
} Showing;

static void proof_begin(Proof *proof, double weight) {
    *proof = (Proof){.weight = weight, .capital = 1};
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

static inline double weight_of(const Lens *lens, int level) {
    return level ? CROWD_WEIGHT : lens->weight;
}

/* The stakes follow from earlier gates alone. */
static void settle(Row *row, double weight, int level, const Showing *showing, Pool *pool) {
    float factors[REACHES];
#pragma omp simd
    for (int reach = 0; reach < REACHES; reach++) {
        float hits = row->hits[reach] + PRIOR_HITS;
        float lapses = row->lapses[reach] + PRIOR_LAPSES;
        float steadiness = 1 - LAPSE_COST * lapses / (lapses + row->streaks[reach] + PRIOR_HITS);
        float staked = hits / (hits + row->early[reach] + PRIOR_EARLY);
        float steady = staked * row->awake[reach] * (steadiness + fabsf(steadiness)) / 2; /* none below 0 */
        float abstaining = staked - steady;

        float early = showing->before[reach] >= level;
        float hit = (showing->before[reach] < level) & (showing->after[reach] >= level);
        float silent = 1 - early - hit;
        float winnings = steady * showing->steady[reach] + abstaining * showing->abstaining[reach];
        factors[reach] = 1 - staked + silent * abstaining + hit * winnings;

        float lapse = silent * row->awake[reach];
        float fading = 1 - (1 - MEMORY) * (early + hit + lapse);
        row->hits[reach] = row->hits[reach] * fading + hit;
        row->early[reach] = row->early[reach] * fading + early;
        row->streaks[reach] = row->streaks[reach] * fading + hit * row->awake[reach];
        row->lapses[reach] = row->lapses[reach] * fading + lapse;
        row->awake[reach] = 1 - silent;
    }
    double claims = 0;
    double returns = 0;
#pragma omp simd reduction(+ : claims, returns)
    for (int reach = 0; reach < REACHES; reach++) {
        double claim = row->gain[reach] * row->gain[reach];
        claims += claim;
        returns += claim * factors[reach];
        row->gain[reach] *= factors[reach];
    }
    pool->claims += weight * claims;
    pool->returns += weight * returns;
}

/* For bettors that leave a gate out, and keep what they have. */
static void sit_out(const Row *row, double weight, Pool *pool) {
    for (int reach = 0; reach < REACHES; reach++) {
        double claim = weight * row->gain[reach] * row->gain[reach];
        pool->claims += claim;
        pool->returns += claim;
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
    Pool pool = {0};
    Row *row = proof->rows;
    for (const Lens *lens = LENSES; lens < LENSES + ALL_LENSES; lens++) {
        Showing showing;
        bool looked = look(&showing, lens, history, challenge, gate);
        for (int level = 0; level < lens->levels; level++, row++)
            if (looked)
                settle(row, weight_of(lens, level), LEVELS[level], &showing, &pool);
            else
                sit_out(row, weight_of(lens, level), &pool);
        all_looked &= looked;
    }
    proof->capital *= pool.returns / pool.claims;
    proof->asleep = all_looked && !any;
    proof->bets += any;
}

/* Of the bettor that has won most. */
typedef struct {
    double gain;
    int reach;
} Leader;

static Leader leader_of(const Proof *proof) {
    Leader leader = {0};
    for (const Row *row = proof->rows; row < proof->rows + ROWS; row++)
        for (int reach = 0; reach < REACHES; reach++)
            if (row->gain[reach] > leader.gain) leader = (Leader){.gain = row->gain[reach], .reach = reach};
    return leader;
}

static inline double proof_bits(const Proof *proof) {
    return log2(proof->weight * proof->capital);
}

/* Giving up is always safe. A proof that begins afresh is not burdened by what this one has learnt. */
static inline bool proof_is_lost(const Proof *proof) {
    if (proof->bets < PATIENCE || proof->capital >= ENOUGH_CAPITAL) return false;
    return log2(leader_of(proof).gain) < ENOUGH_GROWTH * proof->bets;
}
