/* What an engine counts and reports. _engine/__init__.py has the same layouts. */
#pragma once
#include "netlink.h"

enum { BOUNDS = 18 };       /* between a histogram's buckets */
enum { SELECTORS = 3072 };  /* the config's, those of `ipdmark select`, and those of cases */
enum { FIRST_CASE = 3056 }; /* the last have the numbers from this on */

/* Why a packet passed with no delay. */
enum {
    NEW_FLOW,
    NOT_SELECTED,
    FLOW_LIMIT,
    HELD_LIMIT,
    QUEUE_FULL,
    FRAGMENT,
    MALFORMED,
    NO_SYMBOLS,
    STOPPING,
    RESTING,
    FLOW_RATE,
    SECOND_PASS,
    TUNNEL,
    CHALLENGE_LIMIT,
    COUNTED,
    REASONS,
    NO_REASON = -1
};

/* In place of a selector's number. */
enum {
    UNDECIDED = -1,
    DECLINED = -2,
    OUTER = -3, /* declined as a tunnel's outer flow */
};

typedef struct {
    int64_t counts[BOUNDS + 1];
    int64_t sum;
} Histogram;

typedef struct {
    int64_t dwell[BOUNDS];
    int64_t lateness[BOUNDS];
} Bounds;

typedef struct {
    int64_t turns; /* of the loop */
    int64_t held;  /* packets, at present */
    int64_t flows; /* in the table, at present */
    int64_t errors;
    int64_t flushed; /* packets that the kernel dropped while they were held */
    int64_t seen;    /* packets that came from the queue */
    int64_t unmarked[REASONS];
    Histogram lateness;
    struct {
        Histogram dwell;
        int64_t overflows;
    } selectors[SELECTORS];
} Counts;

/* What Python has decided about a flow, and what marking has cost it. */
typedef struct {
    int64_t started; /* on the wall clock */
    int64_t packets;
    int64_t dwell; /* summed */
    int64_t max_dwell;
    int64_t overflows;
    uint32_t tag;
    int32_t selector;
} Account;

/* A flow, as Python sees it. */
typedef struct {
    FlowName name;
    Account account;
    int64_t first;   /* arrival */
    int64_t arrival; /* the latest */
    int64_t release;
    int64_t mean_gap;
    Route route;
    uint32_t bursting;
    uint32_t rung;
} Record;

static inline void observe(Histogram *histogram, const int64_t bounds[BOUNDS], int64_t value) {
    int bucket = 0;
    for (int i = 0; i < BOUNDS; i++)
        bucket += value > bounds[i];
    histogram->counts[bucket]++;
    histogram->sum += value;
}
