/* The ways in which the trains could have been released, weighed from timing alone.
 *
 * A node says "this train is real, and `seen` packets of its slot have come so far". An edge joins two
 * real trains a whole number of slots apart; the trains between them are extra. A path may also leave
 * the grid and come back, which covers unmarked stretches and jumps in delay. Weights are likelihood
 * ratios against unmarked traffic, scaled so that all paths up to any train sum to 1. */
#pragma once
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

enum { TICKS = 256, LOOKBACK = 6, TRAIN_NODES = 6, NODE_EDGES = 8, MAX_SEEN = 8, SPREADS = 16, BINS = 32 };
#define LEAVE 1e-3f
#define TRUST 0.99f

/* GAPS: each gap has its own noise. PHASES: each packet has, around a delay that changes slowly. */
enum { GAPS, PHASES, KINDS };
static const struct { float extra, loss; } DAMAGE[] = {{.005, .01}, {.05, .06}, {.17, .2}, {.45, .06}};
enum { DAMAGES = sizeof DAMAGE / sizeof *DAMAGE };

typedef struct {
    int count;
    const uint8_t *sizes;
    int32_t *ticks;  /* from the start of the first train's slot */
    int32_t *phased; /* the same, less the grid's local phase */
    float residuals[KINDS][BINS], coherence[KINDS], mean_gap;
} Trains;

typedef struct {
    int from, shift; /* the offset grows by `shift` along the edge */
    float weight;
    float vote; /* for bit 0 if positive, for bit 1 if negative; 0 within one slot */
} Edge;

typedef struct {
    int train, slot, seen, edges;
    float entry, mass; /* the weight of coming from off the grid; the total without pilots */
    Edge edge[NODE_EDGES];
} Node;

typedef struct {
    int first; /* node */
    float scale;
} Stage;

typedef struct {
    int kind, damage, spread, count;
    double bits; /* of evidence for the grid */
    Node *nodes;
    Stage *stages; /* one per train, and one more */
} Trellis;

static float density[SPREADS][TICKS + 1], unit[TICKS][2];

/* The standard deviation of the noise, in slots. */
static inline double spread_of(int index) { return 0.02 * pow(1.21, index); }

/* The tails are heavier than Gaussian, so that one late packet does not derail a path. */
static void trellis_prepare(void) {
    for (int index = 0; index < SPREADS; index++)
        for (int tick = 0; tick <= TICKS; tick++) {
            double spread = spread_of(index), z = tick / (spread * TICKS);
            density[index][tick] =
                (0.94 * exp(-z * z / 2) + 0.05 / 2.5 * exp(-z * z / 12.5)) / (spread * 2.5066) + 0.005;
        }
    for (int tick = 0; tick < TICKS; tick++) {
        unit[tick][0] = cos(2 * M_PI * tick / TICKS);
        unit[tick][1] = sin(2 * M_PI * tick / TICKS);
    }
}

static inline int nearest_slot(int ticks) { return (ticks + TICKS / 2) >> 8; }
static inline int residual_of(int ticks) { return ticks - nearest_slot(ticks) * TICKS; }

/* The mean phase of each train's neighbours, and how well the trains agree with it. */
static float neighbour_phases(const Trains *trains, float memory, float (*mean)[2]) {
    float x = 0, y = 0, agreement = 0, keep = 1 - 1 / memory;
    for (int j = 0; j < trains->count; j++) {
        const float *own = unit[trains->ticks[j] & (TICKS - 1)];
        mean[j][0] = x, mean[j][1] = y;
        x = x * keep + own[0], y = y * keep + own[1];
    }
    x = y = 0;
    for (int j = trains->count; j-- > 0;) {
        const float *own = unit[trains->ticks[j] & (TICKS - 1)];
        float *sum = mean[j];
        sum[0] += x, sum[1] += y;
        agreement += (own[0] * sum[0] + own[1] * sum[1]) / sqrtf(sum[0] * sum[0] + sum[1] * sum[1] + 1e-6f);
        x = x * keep + own[0], y = y * keep + own[1];
    }
    return agreement / trains->count;
}

static inline void count_residual(Trains *trains, int kind, int ticks) {
    trains->residuals[kind][abs(residual_of(ticks)) * (2 * BINS - 1) / TICKS]++;
}

/* Fills in all that follows from `ticks`. */
static void measure(Trains *trains, float (*scratch)[2]) {
    float brief = neighbour_phases(trains, 10, scratch), lasting = neighbour_phases(trains, 60, scratch);
    trains->coherence[PHASES] = brief > lasting ? neighbour_phases(trains, 10, scratch) : lasting;
    int phase = 0, gaps = 0;
    for (int j = trains->count; j-- > 0;) {
        phase += residual_of((int)lrintf(atan2f(scratch[j][1], scratch[j][0]) * (TICKS / 2 / M_PI)) - phase);
        trains->phased[j] = trains->ticks[j] - phase;
        count_residual(trains, PHASES, trains->phased[j]);
        int gap = j ? trains->ticks[j] - trains->ticks[j - 1] : 0;
        if (gap < TICKS / 2) continue;
        count_residual(trains, GAPS, gap);
        trains->coherence[GAPS] += unit[gap & (TICKS - 1)][0];
        gaps++;
    }
    trains->coherence[GAPS] /= gaps + !gaps;
    trains->mean_gap = (trains->ticks[trains->count - 1] + 1.0f) / TICKS / trains->count;
}

/* The spread that best explains the residuals, given how many of them involve an extra train. */
static int fit_spread(const Trains *trains, int kind, float extra) {
    float real = kind == GAPS ? (1 - extra) * (1 - extra) : 1 - extra, most = -INFINITY;
    int best = 0;
    for (int index = 0; index < SPREADS; index++) {
        float score = 0;
        for (int bin = 0; bin < BINS; bin++) {
            int tick = (2 * bin + 1) * TICKS / (4 * BINS);
            if (trains->residuals[kind][bin])
                score += trains->residuals[kind][bin] *
                         logf(1 - real + real * (density[index][tick] + density[index][TICKS - tick]));
        }
        if (score > most) most = score, best = index;
    }
    return best;
}

static Node *node_for(Trellis *trellis, int train, int slot, int seen) {
    Node *node = &trellis->nodes[trellis->stages[train].first], *end = &trellis->nodes[trellis->count];
    if (seen > MAX_SEEN) seen = MAX_SEEN;
    for (; node < end; node++)
        if (node->slot == slot && node->seen == seen) return node;
    if (trellis->count - trellis->stages[train].first == TRAIN_NODES) return NULL;
    trellis->count++;
    node->train = train, node->slot = slot, node->seen = seen;
    node->edges = node->entry = node->mass = 0;
    return node;
}

/* Adds an edge of `slots` slots to `train`, unless its share of the paths is under `floor`. */
static inline void join(Trellis *trellis, const Trains *trains, int from, int train, int slot, int slots,
                        float weight, float floor) {
    const Node *source = &trellis->nodes[from];
    if (slots == 0) weight *= 0.7f;
    if (slots < 0 || source->mass * weight < floor) return;
    Node *node = node_for(trellis, train, slot, trains->sizes[train] + (slots ? 0 : source->seen));
    if (!node || node->edges == NODE_EDGES) return;
    /* The longer a gap, the likelier that it hides a lost packet, which makes its parity say nothing. */
    float length = slots / trains->mean_gap, hiding = slots == 1 ? 0.05f : fminf(3, 0.1f + 0.8f * length * length);
    float vote = slots ? TRUST * (1 - DAMAGE[trellis->damage].loss * hiding) : 0;
    node->edge[node->edges++] = (Edge){from, source->slot + slots - slot, weight, slots & 1 ? -vote : vote};
    node->mass += source->mass * weight;
}

static inline float entry_chance(int train) { return train ? 0.01f : 0.3f; }

static void trellis_build(Trellis *trellis, const Trains *trains, int kind, int damage, float floor) {
    float extra = DAMAGE[damage].extra, off = 1, pending = 0, latest = 0;
    trellis->kind = kind, trellis->damage = damage, trellis->count = trellis->bits = 0;
    trellis->spread = fit_spread(trains, kind, extra);
    const float *noise = density[trellis->spread];
    Stage *stages = trellis->stages;

    for (int j = 0; j < trains->count; j++) {
        stages[j].first = trellis->count;
        int own = kind == GAPS ? trains->ticks[j] >> 8 : nearest_slot(trains->phased[j]);
        int error = residual_of(trains->phased[j]), side = error < 0 ? -1 : 1;
        Node *fresh = node_for(trellis, j, own, trains->sizes[j]);
        fresh->entry = entry_chance(j) * (kind == GAPS ? 1 : noise[abs(error)]);
        fresh->mass = off * fresh->entry;

        float skip = 1 - extra;
        for (int i = j - 1; i >= 0 && i >= j - LOOKBACK && skip > floor / 64; skip *= extra * stages[i--].scale) {
            int gap = trains->ticks[j] - trains->ticks[i];
            if (kind == GAPS) error = residual_of(gap), side = error < 0 ? -1 : 1;
            float near = skip * noise[abs(error)], far = skip * noise[TICKS - abs(error)];
            float least = floor * fminf(1, noise[abs(error)] + extra) * (i == j - 1 ? 1 : 2);
            for (int from = stages[i].first; from < stages[i + 1].first; from++) {
                int slots = kind == GAPS ? nearest_slot(gap) : own - trellis->nodes[from].slot;
                join(trellis, trains, from, j, own, slots, near, least);
                join(trellis, trains, from, j, kind == GAPS ? own : own + side, slots + side, far, least);
            }
        }

        off = off * (1 - entry_chance(j)) + latest * LEAVE;
        latest = 0;
        for (int n = stages[j].first; n < trellis->count; n++) latest += trellis->nodes[n].mass;
        pending = pending * extra + latest;
        float scale = stages[j].scale = 1 / (pending + off);
        trellis->bits -= log2f(scale);
        off *= scale, latest *= scale, pending *= scale;
        for (Node *node = &trellis->nodes[stages[j].first]; node < &trellis->nodes[trellis->count]; node++) {
            node->mass *= scale, node->entry *= scale;
            for (int e = 0; e < node->edges; e++) node->edge[e].weight *= scale;
        }
    }
    stages[trains->count].first = trellis->count;
}
