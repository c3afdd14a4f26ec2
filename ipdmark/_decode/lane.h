/* One flow as seen at one step: its recent trains, and whether they sit on the half-step grid.
 * A train is packets that follow each other closely. Nothing here knows a key. */
#pragma once
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

enum {
    TICKS = 256,       /* in a slot */
    TRAIN_TICKS = 16,  /* a packet this close behind another joins its train */
    CROWD_TICKS = 80,  /* or this close, where packets come in crowds: a path smears those, all but the first */
    CROWD = 6,         /* packets */
    IDLE_TRAINS = 256, /* history kept off the grid */
    MAX_TRAINS = 4096, /* history kept on it */
    LEAD = 48,         /* trains before the onset that a look includes, since the onset is an estimate */
    MIN_TRAINS = 40,   /* fewer cannot carry a tag */
    STRIDE = 8,        /* trains between offers of a look */
    MONOTONY = 24,     /* a mark repeats one bit this often with chance 2^-24; periodic traffic always does */
};
#define PASS_NATS 7.0f
#define WARM_NATS 3.0f /* from here on the history is longer, since a faint grid takes long to pass */
#define CAP_NATS 12.0f /* so that a flow leaves the grid soon after its mark ends */

/* A cumulative-sum test, and the train at which it last stood at zero. */
typedef struct {
    float nats;
    uint64_t onset;
} Cusum;

typedef struct {
    uint32_t *ring; /* per train: ticks since the train before << 4 | packets, at most 15 */
    uint32_t capacity, kept;
    int64_t head, tail; /* ticks of the latest train's first and last packet */
    uint64_t trains, onset, offers, offered_at, wake_at;
    Cusum gaps, phases;
    float phase_x, phase_y; /* a running mean of the trains' phases */
    float crowds;           /* a running mean of the packets in a crowd */
    uint8_t crowd, pattern, repeats;
    bool on_grid;
} Lane;

static float cosine[TICKS];

static inline void lanes_prepare(void) {
    for (int i = 0; i < TICKS; i++) cosine[i] = cos(2 * M_PI * i / TICKS);
}

static inline uint32_t *lane_train(const Lane *lane, uint64_t train) {
    return &lane->ring[train & (lane->capacity - 1)];
}

/* Trains that a look at the whole run would take. */
static inline uint32_t lane_run(const Lane *lane) {
    uint64_t run = lane->trains - lane->onset;
    run += LEAD + run / 8;
    return run < lane->kept ? run : lane->kept;
}

static inline uint32_t beyond_idle(uint32_t capacity) { return capacity > IDLE_TRAINS ? capacity : 0; }

/* `spare` is the table's allowance for long histories. A ring that cannot be had stays as it is. */
static inline void lane_resize(Lane *lane, uint32_t capacity, int64_t *spare) {
    int64_t more = (int64_t)beyond_idle(capacity) - beyond_idle(lane->capacity);
    uint32_t *ring = NULL;
    if (more > *spare || (capacity && !(ring = malloc(capacity * sizeof *ring)))) return;
    if (lane->kept > capacity) lane->kept = capacity;
    for (uint64_t train = lane->trains - lane->kept; train < lane->trains; train++)
        ring[train & (capacity - 1)] = *lane_train(lane, train);
    free(lane->ring);
    lane->ring = ring;
    lane->capacity = capacity;
    *spare -= more;
}

static inline void cusum_add(Cusum *cusum, float nats, uint64_t train) {
    nats += cusum->nats;
    cusum->nats = nats < 0 ? 0 : nats > CAP_NATS ? CAP_NATS : nats;
    if (nats <= 0) cusum->onset = train;
}

/* Two tests, since paths differ: one that gaps are whole slots, which survives a wandering delay,
 * and one that trains keep a common phase, which survives more jitter and extra packets. */
static inline void lane_screen(Lane *lane, int64_t gap, unsigned packets) {
    if (gap < TICKS / 2) return; /* short gaps are common in any flow */
    uint8_t pattern = ((gap + TICKS / 2) / TICKS & 1) | packets << 1;
    lane->repeats = pattern != lane->pattern ? 0 : lane->repeats + (lane->repeats < MONOTONY);
    lane->pattern = pattern;
    float veto = lane->repeats == MONOTONY ? 2 * CAP_NATS : 0;

    float x = cosine[lane->head & (TICKS - 1)], y = cosine[(lane->head - TICKS / 4) & (TICKS - 1)];
    float mean_x = lane->phase_x, mean_y = lane->phase_y;
    float agreement = x * mean_x + y * mean_y, strength = mean_x * mean_x + mean_y * mean_y;
    lane->phase_x += (x - mean_x) / 64;
    lane->phase_y += (y - mean_y) / 64;
    cusum_add(&lane->gaps, 0.3f * cosine[gap & (TICKS - 1)] - 0.0225f - veto, lane->trains);
    cusum_add(&lane->phases, 1.5f * agreement - 0.6f * strength - 0.005f - veto, lane->trains);

    const Cusum *best = lane->gaps.nats > lane->phases.nats ? &lane->gaps : &lane->phases;
    if (!lane->on_grid && best->nats >= PASS_NATS && lane->repeats < MONOTONY / 2) {
        lane->on_grid = true;
        lane->onset = best->onset;
    } else if (best->nats < WARM_NATS) {
        lane->on_grid = false;
    }
}

/* Counts an offer of a look if `fresh` trains have come since the last. Offers depend on timing alone. */
static inline bool lane_offer(Lane *lane, unsigned fresh) {
    if (!lane->on_grid || lane->kept < MIN_TRAINS || lane->trains - lane->offered_at < fresh) return false;
    lane->offered_at = lane->trains;
    lane->offers++;
    return true;
}

/* Whether a packet that comes `space` ticks behind the last belongs to the same train. */
static inline bool lane_joins(Lane *lane, int64_t space) {
    if (space >= CROWD_TICKS) {
        lane->crowds += (lane->crowd - lane->crowds) / 4;
        lane->crowd = 1;
        return false;
    }
    lane->crowd += lane->crowd < 2 * CROWD;
    return space < TRAIN_TICKS || lane->crowd >= CROWD || lane->crowds > CROWD / 2;
}

/* Takes one packet, and says whether a look is due. */
static inline bool lane_add(Lane *lane, int64_t tick, int64_t *spare) {
    if (lane->kept && tick < lane->tail && lane->tail - tick < 64 * TICKS) tick = lane->tail;
    int64_t gap = tick - lane->head, space = tick - lane->tail;
    lane->tail = tick;
    if (space < 0 || gap >= 1 << 28) lane->kept = 0; /* the clock stepped back, or a very long pause */
    unsigned packets = lane->kept ? *lane_train(lane, lane->trains - 1) & 15 : 0;
    if (packets && lane_joins(lane, space)) {
        *lane_train(lane, lane->trains - 1) += packets < 15;
        return false;
    }

    float nats = fmaxf(lane->gaps.nats, lane->phases.nats);
    bool warm = nats > (lane->capacity > IDLE_TRAINS ? 1 : WARM_NATS);
    uint32_t limit = lane->on_grid ? MAX_TRAINS : IDLE_TRAINS << warm;
    if (lane->capacity > limit)
        lane_resize(lane, limit, spare);
    else if (lane->kept == lane->capacity && lane->capacity < limit)
        lane_resize(lane, lane->capacity ? 2 * lane->capacity : 8, spare);
    if (!lane->ring) return false;
    *lane_train(lane, lane->trains++) = (packets ? gap : 0) << 4 | 1;
    lane->kept += lane->kept < lane->capacity;
    lane->head = tick;
    if (packets) lane_screen(lane, gap, packets);
    return lane_offer(lane, STRIDE) && lane->trains >= lane->wake_at;
}
