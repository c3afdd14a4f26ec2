/* Forward-backward over the trellis, for a band of clock offsets at once. It reads pilots and nothing
 * else of the code, which is the guarantee's second condition.
 *
 * At offset o, a node's release fell in slot `node.slot + o` of the band's pilot table. Packets that share
 * a slot are either symbols of rising rank (PACED) or riders with no bit (RIDING); a path keeps its mode
 * for long stretches. A sweep with one mode takes the mean of the two, at half the cost. */
#pragma once
#include <stddef.h>
#include <string.h>

#include "trellis.h"

#include "vectorised.h"
#define INLINE static inline __attribute__((always_inline))

enum { RANKS = 6, MARGIN = 8, RING = 64 /* nodes; at least (LOOKBACK + 1) * TRAIN_NODES */ };
enum { PACED, RIDING, EITHER };
#define SWITCH 0.004f

/* Per node and mode, a row of each. The first three are forward, the rest backward. */
enum { MASS, PLAIN, VOTED, SAME_SLOT, ANY_BIT, BIT, ROWS };

typedef struct {
    const int8_t *pilots; /* by [rank * pitch + slot]: +1 for a 0, -1 for a 1, 0 for no pilot */
    ptrdiff_t pitch;
    int width, modes;
    bool whole;  /* keep every node, for a backward sweep; otherwise a ring of them */
    float *rows; /* sweep_floats() of them, zeroed */
    float *shrink; /* per train: what the values of the train before are scaled by */
    float *belief; /* per offset, where the latest trains lay; or NULL */
    float total;
    float rise; /* the pilots' evidence since it was lowest, */
    int trough; /* which was at this train */
} Sweep;

typedef struct {
    int32_t *symbols; /* slot * RANKS + rank */
    float *values;
    int count, room;
    int32_t *path; /* per train: the symbol that the gap after it most likely carries, or -1 */
} Soft;

INLINE size_t sweep_floats(const Sweep *sweep, int nodes) {
    return (size_t)((sweep->whole ? nodes * ROWS : RING * SAME_SLOT) * sweep->modes + 4) * (sweep->width + MARGIN);
}

/* Rows lie MARGIN zeros apart, so that an edge's shift needs no bounds. The first three are scratch. */
INLINE float *scratch(const Sweep *sweep, size_t index) {
    return sweep->rows + index * (sweep->width + MARGIN) + MARGIN;
}

INLINE float *row(const Sweep *sweep, int node, int mode, int which) {
    if (sweep->whole) return scratch(sweep, 3 + (node * sweep->modes + mode) * ROWS + which);
    return scratch(sweep, 3 + (node % RING * sweep->modes + mode) * SAME_SLOT + which);
}

/* The chance of each rank that the slot's last symbol could have. Returns one more than the highest. */
INLINE int rank_chances(const Trellis *trellis, const Sweep *sweep, int seen, int mode, float chance[RANKS]) {
    memset(chance, 0, RANKS * sizeof *chance);
    if (sweep->modes == 1) mode = EITHER;
    if (mode == RIDING || (mode == EITHER && seen > RANKS)) return chance[0] = 1;
    if (seen > RANKS) return chance[0] = 0.03f, 1;
    float fewer = seen > 1 ? 0.03f + fminf(0.5f, 1.5f * DAMAGE[trellis->damage].extra) : 0;
    float more = seen < RANKS ? DAMAGE[trellis->damage].loss * (seen > 1 ? 0.5f : 0.1f) : 0;
    float share = mode == EITHER ? 0.5f : 1;
    if (more < 0.01f) more = 0;
    chance[0] = 1 - share;
    chance[seen - 1] += share * (1 - fewer - more);
    if (fewer) chance[seen - 2] += share * fewer;
    if (more) chance[seen] = share * more;
    return seen + (more > 0);
}

/* How well a slot's pilots fit a gap that votes v is plain + v * voted. Every lower rank carried a 0. */
INLINE void pilot_fit(const Trellis *trellis, const Sweep *sweep, const Node *node, int mode, float *restrict plain,
                      float *restrict voted) {
    float chance[RANKS], *restrict zeros = scratch(sweep, 2);
    int ranks = rank_chances(trellis, sweep, node->seen, mode, chance), width = sweep->width;
    const int8_t *restrict pilot = sweep->pilots + node->slot;
    float first = chance[0];
    for (int o = 0; o < width; o++) plain[o] = first, voted[o] = first * pilot[o];
    if (ranks > 1)
        for (int o = 0; o < width; o++) zeros[o] = 1 + TRUST * pilot[o];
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
        paced[o] -= moved, riding[o] += moved;
    }
}

INLINE float edge_weight(const Trellis *trellis, const Sweep *sweep, const Edge *edge, int train) {
    float weight = edge->weight;
    for (int j = trellis->nodes[edge->from].train + 1; j <= train; j++) weight *= sweep->shrink[j];
    return weight;
}

INLINE float forward_node(const Trellis *trellis, Sweep *sweep, int n, float off) {
    const Node *node = &trellis->nodes[n];
    int width = sweep->width;
    float sum = 0, entering = off * node->entry / (width * sweep->modes);
    for (int mode = 0; mode < sweep->modes; mode++) {
        float *restrict mass = row(sweep, n, mode, MASS);
        for (int o = 0; o < width; o++) mass[o] = entering;
        for (const Edge *edge = node->edge; edge < node->edge + node->edges; edge++) {
            float weight = edge_weight(trellis, sweep, edge, node->train), vote = weight * edge->vote;
            const float *restrict plain = row(sweep, edge->from, mode, edge->vote ? PLAIN : MASS) - edge->shift;
            const float *restrict voted = row(sweep, edge->from, mode, VOTED) - edge->shift;
            for (int o = 0; o < width; o++) mass[o] += weight * plain[o] + vote * voted[o];
        }
    }
    if (sweep->modes == 2) switch_modes(row(sweep, n, PACED, MASS), row(sweep, n, RIDING, MASS), width);
    for (int mode = 0; mode < sweep->modes; mode++) {
        float *restrict mass = row(sweep, n, mode, MASS);
        float *restrict plain = row(sweep, n, mode, PLAIN), *restrict voted = row(sweep, n, mode, VOTED);
        pilot_fit(trellis, sweep, node, mode, plain, voted);
#pragma omp simd reduction(+ : sum)
        for (int o = 0; o < width; o++) sum += mass[o], plain[o] *= mass[o], voted[o] *= mass[o];
    }
    return sum;
}

/* Returns the bits of evidence that the pilots add to the timing. */
VECTORISED static double forward(const Trellis *trellis, int trains, Sweep *sweep) {
    float off = 1, pending = 0, latest = 0, total = 1;
    double bits = 0;
    for (int j = 0; j < trains; j++) {
        const Stage *stage = &trellis->stages[j];
        float shrink = sweep->shrink[j] = 1 / total, sum = 0;
        for (int n = stage->first; n < stage[1].first; n++) sum += forward_node(trellis, sweep, n, off * shrink);
        off = (off * (1 - entry_chance(j)) + latest * LEAVE) * shrink * stage->scale;
        pending = pending * DAMAGE[trellis->damage].extra * shrink * stage->scale + sum;
        latest = sum;
        total = pending + off;
        float gain = log2f(total);
        bits += gain;
        if ((sweep->rise += gain) < 0) sweep->rise = 0, sweep->trough = j;
        if (sweep->belief && (trains - 1 - j) % 8 == 0) {
            float *restrict belief = sweep->belief, *restrict mass = row(sweep, stage->first, 0, MASS);
            for (int o = 0; o < sweep->width; o++) belief[o] = 0.9f * belief[o] + mass[o] / total;
        }
    }
    sweep->total = latest + off;
    return bits;
}

static inline void add_soft(Soft *soft, int slot, int rank, float value) {
    if (fabsf(value) < 0.01f || soft->count == soft->room) return;
    soft->symbols[soft->count] = slot * RANKS + rank;
    soft->values[soft->count++] = value;
}

/* For each symbol of the slot that is no pilot: how much likelier the timing is if it was a 0. */
INLINE void read_slot(const Trellis *trellis, const Sweep *sweep, int n, int mode, int o, Soft *soft) {
    const Node *node = &trellis->nodes[n];
    float chance[RANKS], zeros[RANKS], higher = 0;
    float any = row(sweep, n, mode, ANY_BIT)[o], bit = row(sweep, n, mode, BIT)[o];
    int ranks = rank_chances(trellis, sweep, node->seen, mode, chance);
    const int8_t *pilot = sweep->pilots + node->slot + o;
    zeros[0] = row(sweep, n, mode, MASS)[o];
    for (int rank = 1; rank < ranks; rank++)
        zeros[rank] = zeros[rank - 1] * (1 + TRUST * pilot[(rank - 1) * sweep->pitch]);
    for (int rank = ranks; rank-- > 0;) {
        float last = chance[rank] * zeros[rank];
        if (!pilot[rank * sweep->pitch]) add_soft(soft, node->slot + o, rank, last * bit + TRUST * higher);
        higher += last * (any + pilot[rank * sweep->pitch] * bit);
    }
}

/* Follows a whole forward sweep. The SAME_SLOT row of a node becomes its backward value. */
VECTORISED static void backward(const Trellis *trellis, int trains, const Sweep *sweep, Soft *soft) {
    int width = sweep->width;
    float off = 1 / sweep->total, leaving = off;
    for (int j = trains; j-- > 0;) {
        const Stage *stage = &trellis->stages[j];
        float entering = 0, likeliest = 0.25f;
        soft->path[j] = -1;
        for (int n = stage->first; n < stage[1].first; n++) {
            const Node *node = &trellis->nodes[n];
            for (int mode = 0; mode < sweep->modes; mode++) {
                float *restrict plain = scratch(sweep, 0), *restrict voted = scratch(sweep, 1);
                float *restrict back = row(sweep, n, mode, SAME_SLOT), *restrict mass = row(sweep, n, mode, MASS);
                const float *restrict any = row(sweep, n, mode, ANY_BIT), *restrict bit = row(sweep, n, mode, BIT);
                pilot_fit(trellis, sweep, node, mode, plain, voted);
                for (int o = 0; o < width; o++) back[o] += plain[o] * any[o] + voted[o] * bit[o] + leaving;
                for (int o = 0; o < width; o++) {
                    float posterior = mass[o] * back[o];
                    if (posterior < 0.01f) continue;
                    read_slot(trellis, sweep, n, mode, o, soft);
                    if (posterior < likeliest) continue;
                    likeliest = posterior;
                    soft->path[j] =
                        (node->slot + o) * RANKS + (mode == RIDING || node->seen > RANKS ? 0 : node->seen - 1);
                }
            }
            if (sweep->modes == 2)
                switch_modes(row(sweep, n, PACED, SAME_SLOT), row(sweep, n, RIDING, SAME_SLOT), width);
            for (int mode = 0; mode < sweep->modes; mode++) {
                const float *restrict back = row(sweep, n, mode, SAME_SLOT);
                float sum = 0;
#pragma omp simd reduction(+ : sum)
                for (int o = 0; o < width; o++) sum += back[o];
                entering += sum * node->entry / (width * sweep->modes);
                for (const Edge *edge = node->edge; edge < node->edge + node->edges; edge++) {
                    float weight = edge_weight(trellis, sweep, edge, j), vote = weight * edge->vote;
                    float *restrict any = row(sweep, edge->from, mode, edge->vote ? ANY_BIT : SAME_SLOT);
                    float *restrict bit = row(sweep, edge->from, mode, BIT);
                    for (int o = 0; o < width; o++)
                        any[o] += weight * back[o + edge->shift], bit[o] += vote * back[o + edge->shift];
                }
            }
        }
        leaving = off * LEAVE * stage->scale * sweep->shrink[j];
        off = (off * (1 - entry_chance(j)) * stage->scale + entering) * sweep->shrink[j];
    }
}
