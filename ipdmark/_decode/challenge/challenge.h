/* A challenge as the detector holds it: its latest gates, and the terms of a bet on one. It has no key. */
#pragma once
#include <math.h>

#include "history.h"

enum { KEPT_GATES = 2048 }; /* a power of two; a trial can go back this far, less those that are supplied ahead */
enum { REACHES = 48 };      /* that are bet on, in even ratios */

#define SHORTEST_REACH_NS (2 * TICK_NS)
#define FROM_FIRST_GATE 0.75 /* the weight of a test that begins as soon as it can; later beginnings share the rest */

/* One that was drawn from its whole window. live.py has the same layout. */
typedef struct {
    int64_t before; /* where the window of the gate before this one opened; 0 for a challenge's first */
    int64_t opens;  /* its own window */
    int64_t at;
} Gate;

typedef struct {
    uint32_t serial; /* from 1, in the order in which they became known; 0 for a free slot */
    int64_t start;   /* no window opens before this */
    int64_t guard, window;
    int64_t clock_error;
    int64_t reaches[REACHES]; /* how long after a gate a hit may come */
    int64_t spans[REACHES];   /* in which a gate must fall, for a flow that it does not hold to hit by chance */
    Gate *gates;
    uint64_t supplied; /* gates so far, which this and the next count */
    uint64_t screened;
} Challenge;

static inline const Gate *gate_at(const Challenge *challenge, uint64_t number) {
    return &challenge->gates[number % KEPT_GATES];
}

static inline uint64_t oldest_gate(const Challenge *challenge) {
    return challenge->supplied > KEPT_GATES ? challenge->supplied - KEPT_GATES : 0;
}

/* Packets that are stamped before this cannot have been moved by the gate. */
static inline int64_t untouched_until(const Challenge *challenge, const Gate *gate) {
    return gate->opens - challenge->clock_error;
}

/* The longest reach ends where the next gate could first touch a packet. So each bet is settled before the next is
 * placed, and may guide it. */
static void set_reaches(Challenge *challenge, int64_t hastening) {
    int64_t margin = challenge->clock_error + (hastening + TICK_NS - 1) / TICK_NS * TICK_NS;
    int64_t longest = challenge->guard - challenge->clock_error;
    double ratio = (double)(longest + margin) / (SHORTEST_REACH_NS + margin);
    for (int reach = 0; reach < REACHES; reach++) {
        int64_t span = (SHORTEST_REACH_NS + margin) * pow(ratio, reach / (REACHES - 1.0));
        challenge->reaches[reach] = span - margin < longest ? span - margin : longest;
        challenge->spans[reach] = challenge->reaches[reach] + margin;
    }
}

/* What is left for beginnings later than this long after the first. It fades so slowly that a day costs 29 bits. */
static inline double weight_left(const Challenge *challenge, int64_t since) {
    return (1 - FROM_FIRST_GATE) / log2(2 + (double)since / challenge->window);
}

/* The weight of a test that begins with this gate, for a flow that began at `birth`. It is known before the gate is
 * drawn, and the weights of all gates sum to at most 1. So a test may be begun anywhere, even with hindsight. */
static inline double beginning_weight(const Challenge *challenge, const Gate *gate, int64_t birth) {
    int64_t first = birth + challenge->clock_error;
    if (first < challenge->start) first = challenge->start;
    if (gate->opens < first) return 0;
    if (gate->before < first) return FROM_FIRST_GATE;
    return weight_left(challenge, gate->before - first) - weight_left(challenge, gate->opens - first);
}
