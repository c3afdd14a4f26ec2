/* The latest packets of a flow, to the millisecond. Nothing here knows a gate. */
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

#define TICK_NS 1000000         /* times are rounded up to this, which brings none forward */
#define STEP_BACK_NS 2000000000 /* a packet up to this much out of order is late; beyond it, the clock stepped back */

/* Room for beats, in powers of two. */
enum {
    FIRST_BEATS = 2,
    FREE_BEATS = 64,        /* that any history may have: several short connections, however far apart */
    MOST_BEATS = 1 << 15,   /* a beat at every tick, for three of the longest holds */
    SPARE_BEATS = 16 << 20, /* over all longer histories: 256 MiB */
};

/* A release shows as packets after a lull. A beat's onset is the square of its packets over those just before. */
#define LULL_NS 32e6f   /* in which earlier packets fade to a quarter */
#define BARE_LOAD 0.25f /* of a mere acknowledgement, which a relay sends at times of its own */
#define MOST_SURGE 2.0f /* so that one large release does not drown the next */
enum { ONSET_UNIT = 256 };

/* The packets of one connection within one tick. */
typedef struct {
    int64_t time;
    uint16_t packets;
    uint16_t full; /* those that are more than an acknowledgement */
    uint16_t onset;
    uint16_t port; /* the client's */
} Beat;

typedef struct {
    Beat *ring;
    uint32_t capacity, kept;
    uint64_t beats;     /* so far */
    int64_t latest;     /* the time of the last */
    int64_t whole_from; /* no packet is missing from this time on */
    float before;       /* the faded load of the beats before the last */
} History;

/* What all histories share. */
typedef struct {
    int64_t span;               /* that a history should reach back */
    int64_t spare;              /* what is left of SPARE_BEATS */
    unsigned long long refused; /* beats that were dropped within the span, for lack of room */
} Store;

/* Beats are numbered from the oldest that is kept. */
static inline Beat *beat_at(const History *history, uint32_t place) {
    return &history->ring[(history->beats - history->kept + place) & (history->capacity - 1)];
}

/* The place of the first beat at or after this time, or `kept`. */
static inline uint32_t place_of(const History *history, int64_t time) {
    if (history->latest < time) return history->kept;
    uint32_t low = 0;
    uint32_t high = history->kept;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        bool is_before = beat_at(history, middle)->time < time;
        low = is_before ? middle + 1 : low;
        high = is_before ? high : middle;
    }
    return low;
}

static inline int64_t beyond_free(uint32_t capacity) {
    return capacity > FREE_BEATS ? capacity : 0;
}

/* Gives `history` a ring of its own with the beats of `source`, which may be itself. False if there is no room. */
static bool history_copy(History *history, const History *source, uint32_t capacity, Store *store) {
    int64_t more = beyond_free(capacity) - beyond_free(history->capacity);
    Beat *ring = more <= store->spare ? malloc(capacity * sizeof *ring) : NULL;
    if (!ring) return false;
    for (uint32_t place = 0; place < source->kept; place++)
        ring[(source->beats - source->kept + place) & (capacity - 1)] = *beat_at(source, place);
    free(history->ring);
    *history = *source;
    history->ring = ring;
    history->capacity = capacity;
    store->spare -= more;
    return true;
}

static void history_close(History *history, Store *store) {
    store->spare += beyond_free(history->capacity);
    free(history->ring);
}

/* For one more beat: a full ring grows if it must, or else drops its oldest. False if there is no ring. */
static bool history_make_room(History *history, int64_t time, Store *store) {
    if (history->kept < history->capacity) return true;
    if (!history->ring) return history_copy(history, history, FIRST_BEATS, store);
    int64_t oldest = beat_at(history, 0)->time;
    bool is_short = history->capacity < FREE_BEATS || time - oldest < store->span;
    if (is_short && history->capacity < MOST_BEATS) {
        if (history_copy(history, history, 2 * history->capacity, store)) return true;
        store->refused++;
    }
    history->whole_from = oldest + 1;
    history->kept--;
    return true;
}

static inline float load_of(const Beat *beat) {
    return beat->full + BARE_LOAD * (beat->packets - beat->full);
}

static inline void history_add(History *history, int64_t stamp, bool full, uint16_t port, Store *store) {
    int64_t time = (stamp + TICK_NS - 1) / TICK_NS * TICK_NS;
    if (time < history->latest - STEP_BACK_NS) {
        history->kept = 0;
        history->whole_from = time;
    } else if (time < history->latest) {
        time = history->latest;
    }

    Beat *beat = history->kept ? beat_at(history, history->kept - 1) : NULL;
    if (!beat || beat->time != time || beat->port != port || beat->packets == UINT16_MAX) {
        float fading = beat ? LULL_NS / (LULL_NS + (time - beat->time)) : 0;
        history->before = beat ? (history->before + load_of(beat)) * fading * fading : 0;
        if (!history_make_room(history, time, store)) {
            history->whole_from = time + 1;
            return;
        }
        history->beats++;
        history->kept++;
        history->latest = time;
        beat = beat_at(history, history->kept - 1);
        *beat = (Beat){.time = time, .port = port};
    }
    beat->packets++;
    beat->full += full;
    float surge = load_of(beat) / (1 + history->before);
    if (surge > MOST_SURGE) surge = MOST_SURGE;
    beat->onset = 1 + ONSET_UNIT * surge * surge;
}
