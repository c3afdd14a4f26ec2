/* One flow as seen at one step: its recent trains, and when they deserve a look.
 * A train is packets that follow each other closely. Nothing here knows a key. */
#pragma once
#include <string.h>

#include "rhythm.h"

/* Joining packets into trains. */
enum {
    TRAIN_TICKS = 16,  /* a packet this close behind another joins its train */
    CROWD_TICKS = 80,  /* or this close, where packets come in crowds: a path smears those, all but the first */
    CROWD = 6,         /* packets */
    COARSE_CROWD = 16, /* the same on a coarse lane, where a relay's few trains must stay apart */
    CROWD_MEMORY = 4,  /* crowds that the running mean of their size remembers */
    REORDER_TICKS = 64 * TICKS, /* a packet up to this much out of order is late; beyond it, the clock stepped back */
};

/* The history. */
enum {
    FIRST_TRAINS = 8,  /* room that a new lane gets; it doubles from there */
    IDLE_TRAINS = 128, /* kept off the grid */
    WARM_TRAINS = 512, /* kept while a test is promising, since a faint grid takes long to pass */
    LEAD = 48,         /* trains before the onset that a look includes, since the onset is an estimate, */
    LEAD_DIVISOR = 8,  /* and this part of the run besides, since a faint grid's is poorer */
    MAX_GAP = 1 << 28, /* ticks; the history begins anew after a longer pause */
};

/* Offers of a look. */
enum {
    MIN_TRAINS = 40, /* fewer cannot carry a tag */
    STRIDE = 8,      /* trains between offers */
};

/* Levels of the best test. */
#define PASS_NATS 7.0f /* the flow comes onto the grid */
#define WARM_NATS 3.0f /* the test is promising; below this the flow leaves the grid */
#define COLD_NATS 1.0f /* a longer history is given up */

/* What a packet can bring about. */
enum { NOTHING, LOOK_DUE, LEFT_GRID };

typedef struct {
    uint32_t gap : 31; /* ticks since the train before began */
    uint32_t bare : 1; /* all its packets may be mere acknowledgements */
    uint16_t length;   /* ticks from its first packet to its last; this and the next stop at their largest value */
    uint16_t packets;
} Train;

typedef struct {
    Train *ring;
    uint32_t capacity, kept;
    int64_t head, tail; /* ticks of the latest train's first and last packet */
    uint64_t trains;    /* so far; the next three count in these too */
    uint64_t onset;     /* where the present run on the grid began */
    uint64_t offered_at;
    uint64_t wake_at; /* offers before this are counted, but not announced */
    uint64_t offers;
    Rhythm rhythm;
    float crowds;  /* a running mean of the packets in a crowd */
    uint8_t crowd; /* packets in the present one */
    bool on_grid;
} Lane;

static inline Train *lane_train(const Lane *lane, uint64_t train) {
    return &lane->ring[train & (lane->capacity - 1)];
}

/* Trains that a look at the whole run would take. */
static inline uint32_t lane_run(const Lane *lane) {
    uint64_t run = lane->trains - lane->onset;
    run += LEAD + run / LEAD_DIVISOR;
    return run < lane->kept ? run : lane->kept;
}

static inline uint32_t beyond_idle(uint32_t capacity) {
    return capacity > IDLE_TRAINS ? capacity : 0;
}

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

/* Gives an unused lane all that another has. With no room for the history, it goes without. */
static inline void lane_copy(Lane *lane, const Lane *other, int64_t *spare) {
    lane_resize(lane, other->capacity, spare);
    if (!lane->ring) return;
    Train *ring = memcpy(lane->ring, other->ring, other->capacity * sizeof *ring);
    *lane = *other;
    lane->ring = ring;
    lane->wake_at = 0;
}

/* The most trains that the flow deserves to have kept. */
static inline uint32_t lane_limit(const Lane *lane) {
    bool warm = best_nats(&lane->rhythm) > (lane->capacity > IDLE_TRAINS ? COLD_NATS : WARM_NATS);
    if (lane->on_grid) return MAX_TRAINS;
    return warm ? WARM_TRAINS : IDLE_TRAINS;
}

/* Grows a full ring, or shrinks one that the flow no longer deserves. */
static inline void lane_make_room(Lane *lane, int64_t *spare) {
    uint32_t limit = lane_limit(lane);
    if (lane->capacity > limit)
        lane_resize(lane, limit, spare);
    else if (lane->kept == lane->capacity && lane->capacity < limit)
        lane_resize(lane, lane->capacity ? 2 * lane->capacity : FIRST_TRAINS, spare);
}

/* Puts the train that has just begun to the tests, and the end of the one before it. */
static inline void lane_test(Lane *lane, bool coarse) {
    Rhythm *rhythm = &lane->rhythm;
    uint64_t now = lane->trains;
    int64_t gap = lane_train(lane, now - 1)->gap;
    const Train *before = lane_train(lane, now - 2);
    if (coarse) add_nats(rhythm, BY_LINE, line_nats(rhythm, lane->head, gap, before->gap), now);
    if (gap < TICKS / 2) return; /* short gaps are common in any flow */
    add_nats(rhythm, BY_GAPS, gap_nats(gap), now);
    add_nats(rhythm, BY_PHASES, phase_nats(rhythm, lane->head), now);
    if (before->packets >= CROWD && lane->kept > 2) {
        int64_t between_ends = (int64_t)before->gap + before->length - lane_train(lane, now - 3)->length;
        add_nats(rhythm, BY_ENDS, gap_nats(between_ends), now);
    } else {
        add_nats(rhythm, BY_ENDS, -GAP_GAIN, now);
    }
    if (coarse && abs(residual_of(gap)) > TICKS / 4) rhythm->repeats = 0; /* a relay's own train, and not jitter */
    veto_monotony(rhythm, gap, before->packets, now);
}

/* Counts an offer of a look if `fresh` trains have come since the last. Offers depend on timing alone. */
static inline bool lane_offer(Lane *lane, unsigned fresh) {
    if (!lane->on_grid || lane->kept < MIN_TRAINS || lane->trains - lane->offered_at < fresh) return false;
    lane->offered_at = lane->trains;
    lane->offers++;
    return true;
}

/* Follows the tests onto the grid and off it. A run that ends is offered a last look. */
static inline int lane_judge(Lane *lane) {
    float nats = best_nats(&lane->rhythm);
    if (!lane->on_grid && nats >= PASS_NATS && lane->rhythm.repeats < MONOTONY / 2) {
        lane->on_grid = true;
        lane->onset = best_test(&lane->rhythm)->onset;
    } else if (lane->on_grid && nats < WARM_NATS) {
        lane->on_grid = false;
        if (!lane->offers && lane->kept < MIN_TRAINS) return NOTHING;
        lane->offered_at = lane->trains;
        lane->offers++;
        return LEFT_GRID;
    }
    return lane_offer(lane, STRIDE) && lane->trains >= lane->wake_at ? LOOK_DUE : NOTHING;
}

/* Whether a packet that comes `space` ticks behind the last belongs to the same train. */
static inline bool lane_joins(Lane *lane, int64_t space, bool coarse) {
    int crowd = coarse ? COARSE_CROWD : CROWD;
    if (space >= CROWD_TICKS) {
        lane->crowds += (lane->crowd - lane->crowds) / CROWD_MEMORY;
        lane->crowd = 1;
        return false;
    }
    if (lane->crowd < 2 * crowd) lane->crowd++; /* one huge crowd must not outweigh all later ones */
    return space < TRAIN_TICKS || lane->crowd >= crowd || lane->crowds > crowd / 2;
}

/* Takes one packet. A lane is `coarse` if its slot is so long that ordinary jitter is a small part of it. */
static inline int lane_add(Lane *lane, int64_t tick, bool bare, bool coarse, int64_t *spare) {
    if (lane->kept && tick < lane->tail && lane->tail - tick < REORDER_TICKS) tick = lane->tail;
    int64_t gap = tick - lane->head;
    int64_t space = tick - lane->tail;
    lane->tail = tick;
    if (space < 0 || gap >= MAX_GAP) lane->kept = 0;
    if (lane->kept && lane_joins(lane, space, coarse)) {
        Train *train = lane_train(lane, lane->trains - 1);
        train->length = gap < UINT16_MAX ? gap : UINT16_MAX;
        if (train->packets < UINT16_MAX) train->packets++;
        train->bare &= bare;
        return NOTHING;
    }

    lane_make_room(lane, spare);
    if (!lane->ring) return NOTHING;
    *lane_train(lane, lane->trains) = (Train){.gap = lane->kept ? gap : 0, .bare = bare, .packets = 1};
    lane->trains++;
    if (lane->kept < lane->capacity) lane->kept++;
    lane->head = tick;
    if (lane->kept > 1) lane_test(lane, coarse);
    return lane_judge(lane);
}
