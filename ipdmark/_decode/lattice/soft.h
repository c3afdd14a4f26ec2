/* The backward sweep, which turns a whole forward sweep into soft values and a likeliest path. See
 * docs/architecture.md. */
#pragma once
#include "sweep.h"

#define ON_PATH 0.25f /* a train whose likeliest place has less chance than this is left off the path */
enum { NO_SYMBOL = -1 };

/* Symbols are named slot * RANKS + rank. One may be listed many times: its soft value is the sum. */
typedef struct {
    int32_t *symbols;
    float *values;
    int count, room;
    int32_t *path; /* per train: the symbol that the gap after it most likely carries, or NO_SYMBOL */
    int origin;    /* the slot that the band's first column stands for */
} Soft;

static inline int32_t symbol_at(const Soft *soft, int slot, int rank) {
    return (soft->origin + slot) * RANKS + rank;
}

static inline void add_soft(Soft *soft, int slot, int rank, float value) {
    if (fabsf(value) < NEGLIGIBLE || soft->count == soft->room) return;
    soft->symbols[soft->count] = symbol_at(soft, slot, rank);
    soft->values[soft->count++] = value;
}

/* For each symbol of the slot that is no pilot: how much likelier the timing is if it was a 0. */
INLINE void read_slot(const Trellis *trellis, const Sweep *sweep, int n, int mode, int o, Soft *soft) {
    const Node *node = &trellis->nodes[n];
    const int8_t *pilot = sweep->pilots + node->slot + o;
    float any = row(sweep, n, mode, ANY_BIT)[o];
    float bit = row(sweep, n, mode, BIT)[o];
    float chance[RANKS];
    int ranks = rank_chances(trellis, sweep, node->seen, mode, chance);

    float zeros[RANKS]; /* the weight of coming here, with a 0 in every lower rank */
    zeros[0] = row(sweep, n, mode, MASS)[o];
    for (int rank = 1; rank < ranks; rank++)
        zeros[rank] = zeros[rank - 1] * (1 + TRUST * pilot[(rank - 1) * sweep->pitch]);
    float higher = 0; /* the weight of the paths with a higher last rank, on which this one was a 0 */
    for (int rank = ranks; rank-- > 0;) {
        float last = chance[rank] * zeros[rank];
        if (!pilot[rank * sweep->pitch]) add_soft(soft, node->slot + o, rank, last * bit + TRUST * higher);
        higher += last * (any + pilot[rank * sweep->pitch] * bit);
    }
}

/* Completes node n's backward value, and reads the offsets at which it is likely. `likeliest` is its train's best. */
INLINE void read_node(const Trellis *trellis, const Sweep *sweep, int n, int mode, float leaving, float *likeliest,
                      Soft *soft) {
    const Node *node = &trellis->nodes[n];
    int width = sweep->width;
    float *restrict plain = row_at(sweep, PLAIN_SCRATCH);
    float *restrict voted = row_at(sweep, VOTED_SCRATCH);
    float *restrict back = row(sweep, n, mode, SAME_SLOT);
    const float *restrict mass = row(sweep, n, mode, MASS);
    const float *restrict any = row(sweep, n, mode, ANY_BIT);
    const float *restrict bit = row(sweep, n, mode, BIT);
    pilot_fit(trellis, sweep, node, mode, plain, voted);
    for (int o = 0; o < width; o++)
        back[o] += plain[o] * any[o] + voted[o] * bit[o] + leaving;

    int last_rank = mode == RIDING || node->seen > RANKS ? 0 : node->seen - 1;
    for (int o = 0; o < width; o++) {
        float posterior = mass[o] * back[o];
        if (posterior < NEGLIGIBLE) continue;
        read_slot(trellis, sweep, n, mode, o, soft);
        if (posterior < *likeliest) continue;
        *likeliest = posterior;
        soft->path[node->train] = symbol_at(soft, node->slot + o, last_rank);
    }
}

/* Hands node n's backward value along its edges. Returns its mean over the offsets and modes. */
INLINE float scatter(const Trellis *trellis, const Sweep *sweep, int n, int mode) {
    const Node *node = &trellis->nodes[n];
    int width = sweep->width;
    const float *restrict back = row(sweep, n, mode, SAME_SLOT);
    for (const Edge *edge = node->edge; edge < node->edge + node->edges; edge++) {
        float weight = edge_weight(trellis, sweep, edge, node->train);
        float vote = weight * edge->vote;
        float *restrict any = row(sweep, edge->from, mode, edge->vote ? ANY_BIT : SAME_SLOT);
        float *restrict bit = row(sweep, edge->from, mode, BIT);
        for (int o = 0; o < width; o++) {
            any[o] += weight * back[o + edge->shift];
            bit[o] += vote * back[o + edge->shift];
        }
    }
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int o = 0; o < width; o++)
        sum += back[o];
    return sum / (width * sweep->modes);
}

VECTORISED static void backward(const Trellis *trellis, const Sweep *sweep, Soft *soft) {
    float end = 1 / sweep->total;
    Outside onward = {.off = end, .foreign = end}; /* the weight of the ways on from there */
    float leaving = end;                           /* that of the ways on that leave the code after this train */
    for (int j = trellis->trains; j-- > 0;) {
        const Stage *stage = &trellis->stages[j];
        Outside entering = {0, 0};
        float likeliest = ON_PATH;
        for (int n = stage->first; n < stage[1].first; n++) {
            for (int mode = 0; mode < sweep->modes; mode++)
                read_node(trellis, sweep, n, mode, leaving, &likeliest, soft);
            if (sweep->modes == 2)
                switch_modes(row(sweep, n, PACED, SAME_SLOT), row(sweep, n, RIDING, SAME_SLOT), sweep->width);
            for (int mode = 0; mode < sweep->modes; mode++) {
                float back = scatter(trellis, sweep, n, mode);
                entering.off += back * trellis->nodes[n].entry;
                entering.foreign += back * OUT_OF_FOREIGN * trellis->nodes[n].mass;
            }
        }
        float shrink = sweep->shrink[j];
        leaving = (onward.off * LEAVE * stage->scale + onward.foreign * INTO_FOREIGN) * shrink;
        onward.off = (onward.off * (1 - entry_chance(j)) * stage->scale + entering.off) * shrink;
        onward.foreign = (onward.foreign + entering.foreign) * shrink;
    }
}
