/* The forward sweep over the trellis, for a band of clock offsets at once. It reads pilots and nothing
 * else of the code, which is the guarantee's condition A. See docs/architecture.md.
 *
 * At offset o, a node's release fell in slot `node.slot + o` of the band's pilot table. Packets that share
 * a slot are either symbols of rising rank (PACED) or riders with no bit (RIDING); a path keeps its mode
 * for long stretches. A sweep with one mode mixes the two in every slot, at half the cost. */
#pragma once
#include <stddef.h>
#include <string.h>

#include "trellis.h"
#include "vectorised.h"

enum { RANKS = 6 };  /* the higher ones are too rare to be worth reading */
enum { MARGIN = 8 }; /* zeros between rows, so that an edge's shift needs no bounds */
enum { RING = 64 };  /* nodes that a sweep keeps unless it is whole */
_Static_assert(RING >= (LOOKBACK + 1) * TRAIN_NODES, "an edge's source must still be in the ring");

enum { PACED, RIDING, EITHER };
#define SWITCH 0.004f /* the chance, at each train, that a path changes its mode */

/* A stretch is foreign if it sits on the grid, but not by this code: another key's mark, or another rung's. The
 * trellis explains its timing, and pilots say nothing of it. These are the weights of a path that... */
#define FOREIGN_AT_FIRST 1e-3f /* ...begins in one, */
#define INTO_FOREIGN 1e-3f     /* ...comes into one after a train, */
#define OUT_OF_FOREIGN 0.02f   /* ...and leaves it at a train. */

/* How the packets seen in a slot can mislead about its last rank, under PACED. */
#define MISCOUNT 0.03f        /* on any path: one was a copy, or a burst has passed for a paced slot */
#define EXTRA_IN_SLOT 1.5f    /* times the share of extra trains: one of several was extra */
#define MOST_EXTRA_IN_SLOT 0.5f
#define LOST_AMONG_SEVERAL 0.5f /* times the loss rate: one more was sent */
#define LOST_BESIDE_ONE 0.1f
#define NEGLIGIBLE 0.01f /* a chance or a soft value below this is not worth its cost */

/* The belief about the offset is sampled every few trains, and older samples fade. */
enum { BELIEF_STRIDE = 8 };
#define BELIEF_KEEP 0.9f

/* Each node has these rows for each mode, with one value for each offset. */
enum {
    MASS,  /* forward: the weight of all paths that end here */
    PLAIN, /* MASS times the fit of the slot's pilots, if the gap after it says nothing */
    VOTED, /* what a vote of +1 adds to PLAIN */
    FORWARD_ROWS,
    SAME_SLOT = FORWARD_ROWS, /* backward: the weight of the ways on within this slot, and in the end of all ways */
    ANY_BIT,                  /* that of the ways on to a later slot */
    BIT,                      /* the same, each times its vote */
    ROWS
};
enum { PLAIN_SCRATCH, VOTED_SCRATCH, ZEROS_SCRATCH, SCRATCH_ROWS };

typedef struct {
    const int8_t *pilots; /* by [rank * pitch + slot]: +1 for a 0, -1 for a 1, 0 for no pilot */
    ptrdiff_t pitch;
    int width, modes;
    bool once;     /* count only paths that never come back to the code, and so read no symbol twice */
    bool whole;    /* keep every node, for a backward sweep; otherwise a ring of them */
    float *rows;   /* sweep_floats() of them */
    float *shrink; /* per train: what the values of the train before are scaled by */
    float *belief; /* per offset, where the latest trains lay; or NULL */
    float total;   /* the weight of the paths that end with the last train */
} Sweep;

/* Weights that belong to no node. */
typedef struct {
    float off, foreign;
} Outside;

INLINE size_t sweep_floats(const Sweep *sweep, int nodes) {
    size_t rows = (size_t)(sweep->whole ? nodes * ROWS : RING * FORWARD_ROWS) * sweep->modes;
    return (SCRATCH_ROWS + rows + 1) * (sweep->width + MARGIN); /* one more, for the last row's margin */
}

INLINE float *row_at(const Sweep *sweep, size_t index) {
    return sweep->rows + index * (sweep->width + MARGIN) + MARGIN;
}

INLINE float *row(const Sweep *sweep, int node, int mode, int which) {
    if (sweep->whole) return row_at(sweep, SCRATCH_ROWS + (node * sweep->modes + mode) * ROWS + which);
    return row_at(sweep, SCRATCH_ROWS + (node % RING * sweep->modes + mode) * FORWARD_ROWS + which);
}

/* The chance of each rank that the slot's last symbol could have. Returns one more than the highest. */
INLINE int rank_chances(const Trellis *trellis, const Sweep *sweep, int seen, int mode, float chance[RANKS]) {
    memset(chance, 0, RANKS * sizeof *chance);
    if (sweep->modes == 1) mode = EITHER;
    if (mode == RIDING || seen > RANKS) {
        chance[0] = mode == PACED ? MISCOUNT : 1;
        return 1;
    }
    float extra = DAMAGE[trellis->model.damage].extra;
    float loss = DAMAGE[trellis->model.damage].loss;
    float fewer = seen > 1 ? MISCOUNT + fminf(MOST_EXTRA_IN_SLOT, EXTRA_IN_SLOT * extra) : 0;
    float more = seen < RANKS ? loss * (seen > 1 ? LOST_AMONG_SEVERAL : LOST_BESIDE_ONE) : 0;
    if (more < NEGLIGIBLE) more = 0;
    float paced = mode == EITHER ? trellis->paced[seen] : 1;
    chance[0] = 1 - paced;
    chance[seen - 1] += paced * (1 - fewer - more);
    if (fewer) chance[seen - 2] += paced * fewer;
    if (more) chance[seen] = paced * more;
    return seen + (more > 0);
}

/* How well a slot's pilots fit a gap that votes v is plain + v * voted. Every lower rank carried a 0. */
INLINE void pilot_fit(const Trellis *trellis, const Sweep *sweep, const Node *node, int mode, float *restrict plain,
                      float *restrict voted) {
    float chance[RANKS];
    int ranks = rank_chances(trellis, sweep, node->seen, mode, chance);
    int width = sweep->width;
    float *restrict zeros = row_at(sweep, ZEROS_SCRATCH); /* the fit of the lower ranks */
    const int8_t *restrict pilot = sweep->pilots + node->slot;
    float first = chance[0];
    for (int o = 0; o < width; o++) {
        plain[o] = first;
        voted[o] = first * pilot[o];
    }
    if (ranks > 1)
        for (int o = 0; o < width; o++)
            zeros[o] = 1 + TRUST * pilot[o];
    for (int rank = 1; rank < ranks; rank++) {
        float weight = chance[rank];
        pilot += sweep->pitch;
        for (int o = 0; o < width; o++) {
            plain[o] += weight * zeros[o];
            voted[o] += weight * zeros[o] * pilot[o];
            zeros[o] *= 1 + TRUST * pilot[o];
        }
    }
}

INLINE void switch_modes(float *restrict paced, float *restrict riding, int width) {
    for (int o = 0; o < width; o++) {
        float moved = SWITCH * (paced[o] - riding[o]);
        paced[o] -= moved;
        riding[o] += moved;
    }
}

/* An edge's weight on the scale of `train`, at which it ends. */
INLINE float edge_weight(const Trellis *trellis, const Sweep *sweep, const Edge *edge, int train) {
    float weight = edge->weight;
    for (int j = trellis->nodes[edge->from].train + 1; j <= train; j++)
        weight *= sweep->shrink[j];
    return weight;
}

/* Fills node n's MASS row: the paths that enter here, at any offset, and those that come by an edge. */
INLINE void gather(const Trellis *trellis, const Sweep *sweep, int n, int mode, float entering) {
    const Node *node = &trellis->nodes[n];
    int width = sweep->width;
    float *restrict mass = row(sweep, n, mode, MASS);
    for (int o = 0; o < width; o++)
        mass[o] = entering;
    for (const Edge *edge = node->edge; edge < node->edge + node->edges; edge++) {
        float weight = edge_weight(trellis, sweep, edge, node->train);
        float vote = weight * edge->vote;
        const float *restrict plain = row(sweep, edge->from, mode, edge->vote ? PLAIN : MASS) - edge->shift;
        const float *restrict voted = row(sweep, edge->from, mode, VOTED) - edge->shift;
        for (int o = 0; o < width; o++)
            mass[o] += weight * plain[o] + vote * voted[o];
    }
}

/* Fills node n's forward rows, and returns the weight of all paths that end there. */
INLINE float forward_node(const Trellis *trellis, const Sweep *sweep, int n, Outside outside) {
    const Node *node = &trellis->nodes[n];
    int width = sweep->width;
    float from_outside = outside.off * node->entry + outside.foreign * OUT_OF_FOREIGN * node->mass;
    float entering = from_outside / (width * sweep->modes);
    float sum = 0;
    for (int mode = 0; mode < sweep->modes; mode++)
        gather(trellis, sweep, n, mode, entering);
    if (sweep->modes == 2) switch_modes(row(sweep, n, PACED, MASS), row(sweep, n, RIDING, MASS), width);
    for (int mode = 0; mode < sweep->modes; mode++) {
        float *restrict mass = row(sweep, n, mode, MASS);
        float *restrict plain = row(sweep, n, mode, PLAIN);
        float *restrict voted = row(sweep, n, mode, VOTED);
        pilot_fit(trellis, sweep, node, mode, plain, voted);
#pragma omp simd reduction(+ : sum)
        for (int o = 0; o < width; o++) {
            sum += mass[o];
            plain[o] *= mass[o];
            voted[o] *= mass[o];
        }
    }
    return sum;
}

INLINE void sample_belief(const Sweep *sweep, int node, float total) {
    float *restrict belief = sweep->belief;
    const float *restrict mass = row(sweep, node, 0, MASS);
    for (int o = 0; o < sweep->width; o++)
        belief[o] = BELIEF_KEEP * belief[o] + mass[o] / total;
}

/* Moves the paths that are outside the code on to train j, with those that leave it after the train before. */
INLINE Outside stay_outside(Outside outside, float leaving, int j, const Stage *stage, float shrink) {
    return (Outside){.off = (outside.off * (1 - entry_chance(j)) + leaving * LEAVE) * shrink * stage->scale,
                     .foreign = (outside.foreign + leaving * INTO_FOREIGN) * shrink};
}

/* Returns the bits of evidence that the pilots add to the timing. */
VECTORISED static double forward(const Trellis *trellis, Sweep *sweep) {
    float extra = DAMAGE[trellis->model.damage].extra;
    Standing standing = {.off = 1};
    float foreign = FOREIGN_AT_FIRST;
    Outside gone = {0, 0}; /* under `once`: paths that have left the code */
    float total = 1;
    double bits = 0;
    for (int j = 0; j < trellis->trains; j++) {
        const Stage *stage = &trellis->stages[j];
        float shrink = 1 / total;
        sweep->shrink[j] = shrink;
        float sum = 0;
        Outside outside = {.off = standing.off * shrink, .foreign = foreign * shrink};
        for (int n = stage->first; n < stage[1].first; n++)
            sum += forward_node(trellis, sweep, n, outside);
        outside = stay_outside((Outside){standing.off, foreign}, sweep->once ? 0 : standing.latest, j, stage, shrink);
        gone = stay_outside(gone, sweep->once ? standing.latest : 0, j, stage, shrink);
        foreign = outside.foreign;
        standing.off = outside.off;
        standing.pending = standing.pending * extra * shrink * stage->scale + sum;
        standing.latest = sum;
        total = standing.pending + standing.off + foreign + gone.off + gone.foreign;
        bits += log2f(total);
        if (sweep->belief && (trellis->trains - 1 - j) % BELIEF_STRIDE == 0) sample_belief(sweep, stage->first, total);
    }
    sweep->total = standing.latest + standing.off + foreign;
    return bits;
}
