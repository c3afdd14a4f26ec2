/* One flow as seen at one step: its recent trains, and whether they sit on the half-step grid.
 * A train is packets that follow each other closely. Nothing here knows a key. */
#pragma once
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#include "grid.h"

/* Joining packets into trains. */
enum {
    TRAIN_TICKS = 16, /* a packet this close behind another joins its train */
    CROWD_TICKS = 80, /* or this close, where packets come in crowds: a path smears those, all but the first */
    CROWD = 6,        /* packets */
    CROWD_MEMORY = 4, /* crowds that the running mean of their size remembers */
    REORDER_TICKS = 64 * TICKS, /* a packet up to this much out of order is late; beyond it, the clock stepped back */
};

/* The history. */
enum {
    FIRST_TRAINS = 8,  /* room that a new lane gets; it doubles from there */
    IDLE_TRAINS = 256, /* kept off the grid */
    LEAD = 48,         /* trains before the onset that a look includes, since the onset is an estimate, */
    LEAD_DIVISOR = 8,  /* and this part of the run besides, since a faint grid's is poorer */
    SIZE_BITS = 4,
    MAX_SIZE = (1 << SIZE_BITS) - 1,
    MAX_GAP = 1 << (32 - SIZE_BITS), /* ticks; the history begins anew after a longer pause */
};

/* Offers of a look. */
enum {
    MIN_TRAINS = 40, /* fewer cannot carry a tag */
    STRIDE = 8,      /* trains between offers */
};

/* The screen's tests add up log-likelihood ratios, of a faint grid against none. */
#define PASS_NATS 7.0f
#define WARM_NATS 3.0f /* from here on the history is longer, since a faint grid takes long to pass */
#define COLD_NATS 1.0f /* and below this it is short again */
#define CAP_NATS 12.0f /* so that a flow leaves the grid soon after its mark ends */
#define GAP_GAIN 0.3f      /* the concentration of a von Mises law for the gaps' phase, */
#define GAP_COST 0.0225f   /* and the log of its normaliser */
#define PHASE_GAIN 1.5f    /* the same for the trains' phase, in units of the running mean's length, */
#define PHASE_COST 0.6f    /* and of its square */
#define PHASE_DRIFT 0.005f /* brings a test with no evidence back to zero */
#define PHASE_MEMORY 64    /* trains */
enum { MONOTONY = 24 };    /* a mark repeats one bit this often with chance 2^-24; periodic traffic always does */

/* A cumulative-sum test, and the train at which it last stood at zero. */
typedef struct {
    float nats;
    uint64_t onset;
} Cusum;

typedef struct {
    uint32_t gap : 32 - SIZE_BITS; /* ticks since the train before began */
    uint32_t size : SIZE_BITS;     /* packets, up to MAX_SIZE */
} Train;

typedef struct {
    Train *ring;
    uint32_t capacity, kept;
    int64_t head, tail; /* ticks of the latest train's first and last packet */
    uint64_t trains;    /* so far; the next four count in these too */
    uint64_t onset;     /* where the present run on the grid began */
    uint64_t offered_at;
    uint64_t wake_at; /* offers before this are counted, but not announced */
    uint64_t offers;
    Cusum gaps, phases;
    float phase_x, phase_y; /* a running mean of the trains' phases */
    float crowds;           /* a running mean of the packets in a crowd */
    uint8_t crowd;          /* packets in the present one */
    uint8_t pattern;        /* the latest gap's parity, and the size of the train before it */
    uint8_t repeats;        /* of that pattern, up to MONOTONY */
    bool on_grid;
} Lane;

static float cosine[TICKS]; /* filled when the module loads, and only read afterwards */

static inline void lanes_prepare(void) {
    for (int i = 0; i < TICKS; i++) cosine[i] = cos(2 * M_PI * i / TICKS);
}

static inline float cosine_of(int64_t ticks) { return cosine[ticks & (TICKS - 1)]; }

static inline Train *lane_train(const Lane *lane, uint64_t train) { return &lane->ring[train & (lane->capacity - 1)]; }

/* Trains that a look at the whole run would take. */
static inline uint32_t lane_run(const Lane *lane) {
    uint64_t run = lane->trains - lane->onset;
    run += LEAD + run / LEAD_DIVISOR;
    return run < lane->kept ? run : lane->kept;
}

static inline uint32_t beyond_idle(uint32_t capacity) { return capacity > IDLE_TRAINS ? capacity : 0; }

/* `spare` is the table's allowance for long histories. A ring that cannot be had stays as it is. */
static inline void lane_resize(Lane *lane, uint32_t capacity, int64_t *spare) {
    int64_t more = (int64_t)beyond_idle(capacity) - beyond_idle(lane->capacity);
    if (more > *spare) return;
    Train *ring = capacity ? malloc(capacity * sizeof *ring) : NULL;
    if (capacity && !ring) return;
    if (lane->kept > capacity) lane->kept = capacity;
    for (uint64_t train = lane->trains - lane->kept; train < lane->trains; train++)
        ring[train & (capacity - 1)] = *lane_train(lane, train);
    free(lane->ring);
    lane->ring = ring;
    lane->capacity = capacity;
    *spare -= more;
}

/* Grows a full ring, or shrinks one that the flow no longer deserves. */
static inline void lane_make_room(Lane *lane, int64_t *spare) {
    float nats = fmaxf(lane->gaps.nats, lane->phases.nats);
    bool warm = nats > (lane->capacity > IDLE_TRAINS ? COLD_NATS : WARM_NATS);
    uint32_t limit = lane->on_grid ? MAX_TRAINS : warm ? 2 * IDLE_TRAINS : IDLE_TRAINS;
    if (lane->capacity > limit)
        lane_resize(lane, limit, spare);
    else if (lane->kept == lane->capacity && lane->capacity < limit)
        lane_resize(lane, lane->capacity ? 2 * lane->capacity : FIRST_TRAINS, spare);
}

static inline void cusum_add(Cusum *cusum, float nats, uint64_t train) {
    nats += cusum->nats;
    cusum->nats = nats < 0 ? 0 : nats > CAP_NATS ? CAP_NATS : nats;
    if (nats <= 0) cusum->onset = train;
}

static inline void count_repeats(Lane *lane, int64_t gap, unsigned size) {
    uint8_t pattern = (nearest_slot(gap) & 1) | size << 1;
    if (pattern != lane->pattern)
        lane->repeats = 0;
    else if (lane->repeats < MONOTONY)
        lane->repeats++;
    lane->pattern = pattern;
}

/* How well the latest train keeps the phase of those before it. Then it joins their mean. */
static inline float phase_nats(Lane *lane) {
    float x = cosine_of(lane->head);
    float y = cosine_of(lane->head - TICKS / 4);
    float agreement = x * lane->phase_x + y * lane->phase_y;
    float strength = lane->phase_x * lane->phase_x + lane->phase_y * lane->phase_y;
    lane->phase_x += (x - lane->phase_x) / PHASE_MEMORY;
    lane->phase_y += (y - lane->phase_y) / PHASE_MEMORY;
    return PHASE_GAIN * agreement - PHASE_COST * strength - PHASE_DRIFT;
}

/* Two tests, since paths differ: one that gaps are whole slots, which survives a wandering delay,
 * and one that trains keep a common phase, which survives more jitter and extra packets. */
static inline void lane_screen(Lane *lane, int64_t gap, unsigned size) {
    if (gap < TICKS / 2) return; /* short gaps are common in any flow */
    count_repeats(lane, gap, size);
    float veto = lane->repeats == MONOTONY ? 2 * CAP_NATS : 0;
    cusum_add(&lane->gaps, GAP_GAIN * cosine_of(gap) - GAP_COST - veto, lane->trains);
    cusum_add(&lane->phases, phase_nats(lane) - veto, lane->trains);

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
        lane->crowds += (lane->crowd - lane->crowds) / CROWD_MEMORY;
        lane->crowd = 1;
        return false;
    }
    if (lane->crowd < 2 * CROWD) lane->crowd++; /* one huge crowd must not outweigh all later ones */
    return space < TRAIN_TICKS || lane->crowd >= CROWD || lane->crowds > CROWD / 2;
}

/* Takes one packet, and says whether a look is due. */
static inline bool lane_add(Lane *lane, int64_t tick, int64_t *spare) {
    if (lane->kept && tick < lane->tail && lane->tail - tick < REORDER_TICKS) tick = lane->tail;
    int64_t gap = tick - lane->head;
    int64_t space = tick - lane->tail;
    lane->tail = tick;
    if (space < 0 || gap >= MAX_GAP) lane->kept = 0;
    unsigned size = lane->kept ? lane_train(lane, lane->trains - 1)->size : 0;
    if (size && lane_joins(lane, space)) {
        if (size < MAX_SIZE) lane_train(lane, lane->trains - 1)->size++;
        return false;
    }

    lane_make_room(lane, spare);
    if (!lane->ring) return false;
    *lane_train(lane, lane->trains++) = (Train){.gap = size ? gap : 0, .size = 1};
    if (lane->kept < lane->capacity) lane->kept++;
    lane->head = tick;
    if (size) lane_screen(lane, gap, size);
    return lane_offer(lane, STRIDE) && lane->trains >= lane->wake_at;
}
