/* The ways in which the trains could have been released, weighed from timing alone. See docs/architecture.md.
 *
 * A node says "this train is real, and `seen` packets of its slot have come so far". An edge joins two
 * real trains a whole number of slots apart; the trains between them are extra. A path may also leave
 * the grid and come back, which covers unmarked stretches and jumps in delay. Weights are likelihood
 * ratios against unmarked traffic, scaled so that all paths up to any train sum to 1. */
#pragma once
#include <stdbool.h>

#include "noise.h"

/* The trellis's size. Whatever would pass these is left out. */
enum {
    LOOKBACK = 6,    /* trains that an edge may reach back */
    TRAIN_NODES = 6, /* nodes for one train */
    NODE_EDGES = 8,  /* edges into one node */
    MAX_SEEN = 8,    /* more packets than this in a slot all mean the same: a burst */
};

/* Chances, at each train, that a path comes onto the grid or leaves it. */
#define FIRST_ENTRY 0.3f /* a look usually begins within the mark */
#define LATER_ENTRY 0.01f
#define LEAVE 1e-3f

#define TRUST 0.99f           /* the most that one gap can say about a bit */
#define SAME_SLOT_WEIGHT 0.7f /* two trains in one slot are rarer than the noise alone suggests */

/* The longer a gap, the likelier that it hides a lost packet, which makes its parity say nothing. These give that
 * chance as a multiple of the loss rate, from the gap's length in mean gaps. */
#define HIDING_IN_ONE_SLOT 0.05f
#define HIDING_LEAST 0.1f
#define HIDING_GROWTH 0.8f /* times the length squared */
#define HIDING_MOST 3

#define BEST_FIT 64       /* no density is much above this, so a lighter edge cannot reach the floor */
#define SKIPPING_FLOOR 2  /* an edge that skips trains must clear the floor by this factor */

/* The kinds of damage that are tried, as shares of extra trains and of lost packets. */
static const struct {
    float extra, loss;
} DAMAGE[] = {
    {.005, .01}, /* a clean path */
    {.05, .06},  /* a poor one */
    {.17, .2},   /* a very poor one */
    {.45, .06},  /* a tunnel that carries as much other traffic */
};
enum { DAMAGES = sizeof DAMAGE / sizeof *DAMAGE };

/* What is assumed of the path. The level of noise then follows from the trains. */
typedef struct {
    int kind, damage;
} Model;

typedef struct {
    int from;  /* a node */
    int shift; /* the offset grows by this along the edge */
    float weight;
    float vote; /* for bit 0 if positive, for bit 1 if negative; 0 within one slot */
} Edge;

typedef struct {
    int train, slot, seen, edges;
    float entry; /* the weight of coming from off the grid */
    float mass;  /* of all paths that end here, without pilots */
    Edge edge[NODE_EDGES];
} Node;

typedef struct {
    int first;   /* the train's first node */
    float scale; /* by which its weights were multiplied */
} Stage;

typedef struct {
    Model model;
    int trains, count;
    double bits;               /* of evidence for the grid */
    Node *nodes;               /* room for TRAIN_NODES per train; `count` are in use */
    Stage *stages;             /* one per train, and one more */
    float paced[MAX_SEEN + 1]; /* by `seen`: the chance, from timing alone, that a slot's packets are all symbols */
} Trellis;

/* The weight of all paths up to a train, by where they stand. */
typedef struct {
    float off;     /* off the grid */
    float latest;  /* on it, at this train */
    float pending; /* on it, at this train or at an earlier one with only extra trains since */
} Standing;

static inline float entry_chance(int train) {
    return train ? LATER_ENTRY : FIRST_ENTRY;
}

/* Finds or adds a node of the latest train. NULL if there is no room. */
static Node *node_for(Trellis *trellis, int train, int slot, int seen) {
    Node *node = &trellis->nodes[trellis->stages[train].first];
    Node *end = &trellis->nodes[trellis->count];
    if (seen > MAX_SEEN) seen = MAX_SEEN;
    for (; node < end; node++)
        if (node->slot == slot && node->seen == seen) return node;
    if (trellis->count - trellis->stages[train].first == TRAIN_NODES) return NULL;
    trellis->count++;
    *node = (Node){.train = train, .slot = slot, .seen = seen};
    return node;
}

/* An even number of slots says 0, and an odd number says 1. */
static inline float vote_of(const Trellis *trellis, const Trains *trains, int slots) {
    if (!slots) return 0;
    float length = slots / trains->mean_gap;
    float hiding = slots == 1 ? HIDING_IN_ONE_SLOT : fminf(HIDING_MOST, HIDING_LEAST + HIDING_GROWTH * length * length);
    float vote = TRUST * (1 - DAMAGE[trellis->model.damage].loss * hiding);
    return slots & 1 ? -vote : vote;
}

/* Adds an edge of `slots` slots to `train`, unless its share of the paths is under `floor`. */
static inline void add_edge(Trellis *trellis, const Trains *trains, int from, int train, int slot, int slots,
                            float weight, float floor) {
    const Node *source = &trellis->nodes[from];
    if (slots == 0) weight *= SAME_SLOT_WEIGHT;
    if (slots < 0 || source->mass * weight < floor) return;
    Node *node = node_for(trellis, train, slot, trains->sizes[train] + (slots ? 0 : source->seen));
    if (!node || node->edges == NODE_EDGES) return;
    node->edge[node->edges++] = (Edge){
        .from = from,
        .shift = source->slot + slots - slot,
        .weight = weight,
        .vote = vote_of(trellis, trains, slots),
    };
    node->mass += source->mass * weight;
}

/* Adds train j's nodes: one for paths that enter here, and those that edges from earlier trains need. Each earlier
 * node gets two edges, to the nearest whole number of slots and to the next nearest. */
static inline void add_train(Trellis *trellis, const Trains *trains, int j, const float *noise, float off,
                             float floor) {
    bool by_gaps = trellis->model.kind == GAPS;
    float extra = DAMAGE[trellis->model.damage].extra;
    const Stage *stages = trellis->stages;
    int slot = by_gaps ? trains->ticks[j] >> TICK_BITS : nearest_slot(trains->phased[j]);
    int phase_error = residual_of(trains->phased[j]);

    Node *fresh = node_for(trellis, j, slot, trains->sizes[j]);
    fresh->entry = entry_chance(j) * (by_gaps ? 1 : noise[abs(phase_error)]);
    fresh->mass = off * fresh->entry;

    float skip = 1 - extra; /* the weight of "train j is real, and those between i and j are extra" */
    float spill = 0;        /* that of "train j is real, and the one train between is the rest of train i" */
    for (int i = j - 1; i >= 0 && i >= j - LOOKBACK && skip + spill > floor / BEST_FIT; i--) {
        int gap = trains->ticks[j] - trains->ticks[i];
        int error = by_gaps ? residual_of(gap) : phase_error;
        int side = error < 0 ? -1 : 1;
        float near = (skip + spill) * noise[abs(error)];
        float far = (skip + spill) * noise[TICKS - abs(error)];
        float least = floor * fminf(1, noise[abs(error)] + extra) * (i == j - 1 ? 1 : SKIPPING_FLOOR);
        for (int from = stages[i].first; from < stages[i + 1].first; from++) {
            int slots = by_gaps ? nearest_slot(gap) : slot - trellis->nodes[from].slot;
            add_edge(trellis, trains, from, j, slot, slots, near, least);
            add_edge(trellis, trains, from, j, by_gaps ? slot : slot + side, slots + side, far, least);
        }
        bool may_spill = trains->spills && i == j - 1; /* its odds are against a real train, right on the grid */
        spill = may_spill ? skip * trains->spills[i] * (1 - extra) * noise[0] * stages[i].scale : 0;
        skip *= extra * stages[i].scale;
    }
}

/* Moves `standing` on to the latest train, j, and scales it and that train's weights to a sum of 1. */
static inline void close_stage(Trellis *trellis, int j, Standing *standing) {
    Node *first = &trellis->nodes[trellis->stages[j].first];
    Node *end = &trellis->nodes[trellis->count];
    float off = standing->off * (1 - entry_chance(j)) + standing->latest * LEAVE;
    float latest = 0;
    for (const Node *node = first; node < end; node++)
        latest += node->mass;
    float pending = standing->pending * DAMAGE[trellis->model.damage].extra + latest;

    float scale = 1 / (pending + off);
    trellis->stages[j].scale = scale;
    trellis->bits -= log2f(scale);
    *standing = (Standing){.off = off * scale, .latest = latest * scale, .pending = pending * scale};
    for (Node *node = first; node < end; node++) {
        node->mass *= scale;
        node->entry *= scale;
        for (int e = 0; e < node->edges; e++)
            node->edge[e].weight *= scale;
    }
}

/* A packet that carries a bit shares its predecessor's slot only after a 0, so each further one halves the share of
 * the slots that pacing can fill so far. Where more slots than that have so many, the others hold bursts. */
static void weigh_pacing(Trellis *trellis) {
    float slots[MAX_SEEN + 1] = {0}; /* by their packets */
    float possible = 0;
    for (const Node *node = trellis->nodes; node < trellis->nodes + trellis->count; node++) {
        slots[node->seen] += node->mass;
        possible += node->mass;
    }
    for (int seen = 1; seen <= MAX_SEEN; seen++) {
        float odds = slots[seen] > possible ? possible / slots[seen] : 1;
        trellis->paced[seen] = odds / (1 + odds);
        possible /= 2;
    }
}

/* A lower `floor` keeps more edges, which is slower and more exact. */
static void trellis_build(Trellis *trellis, const Trains *trains, Model model, float floor) {
    const float *noise = density[fit_spread(trains, model.kind, DAMAGE[model.damage].extra)];
    Standing standing = {.off = 1};
    trellis->model = model;
    trellis->trains = trains->count;
    trellis->count = 0;
    trellis->bits = 0;
    for (int j = 0; j < trains->count; j++) {
        trellis->stages[j].first = trellis->count;
        add_train(trellis, trains, j, noise, standing.off, floor);
        close_stage(trellis, j, &standing);
    }
    trellis->stages[trains->count].first = trellis->count;
    weigh_pacing(trellis);
}
