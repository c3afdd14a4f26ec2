/* Which new flows get a place in the table. _engine/admission.py is the readable twin, and explains it. */
#pragma once
#include "counts.h"
#include "shares.h"

enum { MOST_WAITING = 512 }; /* for a decision: a tenth of a second of the main thread's work */
enum { ALLOWANCE = 2000 };   /* flows that have lately been admitted at their first packet */
#define HALF_LIFE_NS 5000000000  /* of "lately", so that one host may open about 100 a second */
enum { MOST_HALVINGS = 31 };   /* which leave nothing */
enum { ADMISSION_PROOF = 12 }; /* packets: more than a probe or a short exchange has, and an eighth of a tag's */

/* Flows on trial share buckets, each with a few places. */
enum { ADMISSION_BUCKETS = 1 << 17, ADMISSION_WAYS = 2 };

typedef struct {
    uint16_t check;  /* the part of a flow's hash that its bucket does not give */
    uint8_t packets; /* 0 if the place is free */
    uint8_t seen;    /* the half-life of the latest */
} Trial;

typedef struct {
    Shares places;  /* in the table */
    Shares waiting; /* flows that Python has not been shown */
    Shares allowance;
    int64_t half_lives; /* by which that has been halved */
    Trial on_trial[ADMISSION_BUCKETS][ADMISSION_WAYS];
} Admission;

static inline void admission_open(Admission *self, uint32_t max_flows) {
    shares_open(&self->places, max_flows, max_flows / RESERVED_PART);
    shares_open(&self->waiting, MOST_WAITING, MOST_WAITING);
    shares_open(&self->allowance, ALLOWANCE, ALLOWANCE);
}

static inline void renew_allowance(Admission *self, int64_t now) {
    int64_t due = now / HALF_LIFE_NS - self->half_lives;
    if (due <= 0) return;
    halve_shares(&self->allowance, due < MOST_HALVINGS ? due : MOST_HALVINGS);
    self->half_lives += due;
}

/* The packets that a flow on trial has to lose. One that has been silent for a whole half-life has none. */
static inline int stake_of(const Admission *self, const Trial *trial) {
    uint8_t age = self->half_lives - trial->seen;
    return age <= 1 ? trial->packets : 0;
}

/* The flow's own place in its bucket, or else the one with the least to lose. */
static inline Trial *place_for(const Admission *self, Trial bucket[ADMISSION_WAYS], uint16_t check) {
    Trial *least = bucket;
    for (Trial *trial = bucket; trial < bucket + ADMISSION_WAYS; trial++) {
        if (trial->packets && trial->check == check) return trial;
        if (stake_of(self, trial) < stake_of(self, least)) least = trial;
    }
    return least;
}

/* Counts a packet of a flow on trial, and says whether that admits it. */
static inline bool passes_trial(Admission *self, uint32_t hash, Origin origin, bool may_wait) {
    uint16_t check = hash / ADMISSION_BUCKETS;
    Trial *trial = place_for(self, self->on_trial[hash % ADMISSION_BUCKETS], check);
    int earlier = trial->check == check ? trial->packets : 0;
    if (!earlier) self->allowance.by_host[origin.host]++;
    bool has_lasted = earlier == ADMISSION_PROOF - 1;
    bool passes = has_lasted && may_wait;
    *trial = (Trial){.check = check, .packets = passes ? 0 : earlier + !has_lasted, .seen = self->half_lives};
    return passes;
}

/* Takes a packet of a flow that is not in the table. Gives NO_REASON if the flow is admitted. */
static inline int admit(Admission *self, const FlowName *name, uint32_t hash, int64_t now) {
    Origin origin = origin_of(name);
    if (!may_take(&self->places, origin)) return FLOW_LIMIT;
    renew_allowance(self, now);
    bool may_wait = may_take(&self->waiting, origin);
    if (may_wait && may_take(&self->allowance, origin))
        take_share(&self->allowance, origin);
    else if (!passes_trial(self, hash, origin, may_wait))
        return FLOW_RATE;
    take_share(&self->places, origin);
    take_share(&self->waiting, origin);
    return NO_REASON;
}
