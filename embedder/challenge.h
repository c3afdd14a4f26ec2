/* One challenge: its packets wait in one queue, and leave at its gates.
 * _engine/challenge.py is the readable twin, and _mark/challenge/release.py has the rule. */
#pragma once
#include "queues.h"
#include "way.h"

enum { MAX_GATES = 128 }; /* that a challenge is given at a time */

/* A large release is spread. These are as in release.py. */
enum { AT_THE_GATE = 16 };
enum { SPREADS_PER_HOLD = 6 };
#define LONGEST_SPACING_NS 500000

/* The release that is under way. An offloaded packet takes a place for each of its segments. */
typedef struct {
    int64_t gate;
    int64_t spacing;
    uint32_t place; /* of the next packet */
    uint32_t left;  /* packets; with none, no release is under way */
} Release;

/* A challenge, as Python sees it. */
typedef struct {
    FlowName name; /* of its first packet */
    Account account;
    int64_t first;   /* arrival */
    int64_t arrival; /* the latest */
    bool is_own;     /* the router sends its packets */
    bool enters_tunnel;
    int64_t came;   /* packets, whether they have left or not */
    int64_t missed; /* those that left before their gate, for whatever reason */
} Tally;

typedef struct {
    FlowEntry entry; /* a flow, or only its source, with the selector for a network */
    Tally tally;
    DelayQueue held; /* with their arrivals */
    Release release;
    int64_t hold;
    int64_t released;  /* when a packet last left */
    int64_t last_gate; /* that it has been given */
    uint32_t gate_count;
    bool decided; /* Python has given it gates, or has refused it with none */
    bool has_news;
    bool is_counted; /* it is a case's sender, and is not held */
    bool is_untold;  /* it has sent, or missed a gate, since `tell_of` */
    Way way;
    int64_t gates[MAX_GATES];
} Challenge;

static inline int64_t sooner(int64_t one, int64_t other) {
    return one < other ? one : other;
}

/* The first at or after this time, or FOREVER. */
static inline int64_t gate_for(const Challenge *self, int64_t arrival) {
    uint32_t low = 0;
    uint32_t high = self->gate_count;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (self->gates[middle] < arrival)
            low = middle + 1;
        else
            high = middle;
    }
    return low < self->gate_count ? self->gates[low] : FOREVER;
}

/* When the oldest packet is to leave. With no gate in time, that is at the end of its hold. */
static inline int64_t due_of(const Challenge *self, const Pool *pool) {
    const Release *release = &self->release;
    int64_t arrival = oldest(pool, &self->held)->time;
    if (!release->left) return sooner(gate_for(self, arrival), arrival + self->hold);
    int64_t behind = release->place < AT_THE_GATE ? 0 : release->place + 1 - AT_THE_GATE;
    return sooner(release->gate + behind * release->spacing, arrival + self->hold);
}

/* Begins the release of all the packets that came by this gate. There must be one. */
static inline void open_gate(Challenge *self, const Pool *pool, int64_t gate) {
    uint32_t packets = 0;
    int64_t segments = 0;
    const Held *packet = oldest(pool, &self->held);
    for (; packets < self->held.count && packet->time <= gate; packet = &pool->packets[packet->next]) {
        packets++;
        segments += packet->segments;
    }
    int64_t spacing = sooner(LONGEST_SPACING_NS, self->hold / SPREADS_PER_HOLD / segments);
    self->release = (Release){.gate = gate, .spacing = spacing, .left = packets};
}

/* The oldest packet leaves, and counts as held until `until`. */
static inline void let_oldest_go(Challenge *self, Queues *queues, int64_t due, int64_t until, int64_t now) {
    int64_t dwell = until - oldest(&queues->pool, &self->held)->time;
    count_dwell(queues, &self->tally.account, dwell > 0 ? dwell : 0);
    let_go(queues, &self->held, due, now);
    self->released = now;
}

static inline void note_miss(Challenge *self) {
    self->tally.missed++;
    self->is_untold = true;
}

/* Lets go of the packets that are due. Returns when the next one is, or FOREVER. */
static inline int64_t release_challenge(Challenge *self, Queues *queues, int64_t now) {
    Release *release = &self->release;
    while (self->held.count) {
        int64_t due = due_of(self, &queues->pool);
        if (due > now) return due;
        const Held *packet = oldest(&queues->pool, &self->held);
        if (!release->left && due == gate_for(self, packet->time)) open_gate(self, &queues->pool, due);
        if (release->left) {
            release->left--;
            release->place += packet->segments;
        } else {
            note_miss(self);
            count_overflow(queues, &self->tally.account);
        }
        let_oldest_go(self, queues, due, due, now);
    }
    return FOREVER;
}

/* Every packet leaves now. With `overflows`, those whose gate has not come count as such. */
static inline void empty_challenge(Challenge *self, Queues *queues, bool overflows, int64_t now) {
    for (uint32_t place = 0; self->held.count; place++) {
        if (place >= self->release.left) note_miss(self);
        if (overflows && place >= self->release.left) count_overflow(queues, &self->tally.account);
        int64_t end_of_hold = oldest(&queues->pool, &self->held)->time + self->hold;
        let_oldest_go(self, queues, FOREVER, sooner(now, end_of_hold), now);
    }
    self->release.left = 0;
}
