/* What every release rule shares: the room for held packets, the way out, and the counts.
 * _engine/queues.py is the readable twin. */
#pragma once
#include "counts.h"
#include "held.h"

/* Near the limit on held packets, only queues that hold few may hold more. */
enum { LIGHT_HOLD = 16 };    /* packets, from which a queue is heavy */
enum { HEAVY_QUARTERS = 3 }; /* of the limit, at which heavy queues are refused */

#define FOREVER INT64_MAX

/* For a packet's main steps, which the compiler would find too long to inline. */
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    /* What Python sets. */
    Bounds bounds;
    uint32_t max_held; /* in segments */
    bool stopping;

    Pool pool;

    /* What waits for the loop to send it. */
    Ticket *leaving; /* a ring */
    uint32_t leaving_room;
    uint32_t leaving_first;
    uint32_t leaving_count;
    bool calls_python; /* there is something new for it to decide */

    Counts counts;
} Queues;

/* At most `batch` packets arrive between two calls of `take_leaving`, each of which has room for as many. */
static bool queues_open(Queues *self, uint32_t max_held, uint32_t batch) {
    self->max_held = max_held;
    self->pool.packets = calloc(max_held + 1, sizeof(Held)); /* index 0 is not used */
    self->leaving_room = max_held + batch;
    self->leaving = calloc(self->leaving_room, sizeof(Ticket));
    return self->pool.packets && self->leaving;
}

static void queues_close(Queues *self) {
    free(self->pool.packets);
    free(self->leaving);
}

static inline bool has_room(const Queues *self, const DelayQueue *queue) {
    uint32_t limit = queue->count < LIGHT_HOLD ? self->max_held : self->max_held / 4 * HEAVY_QUARTERS;
    return self->pool.segments < limit;
}

static inline void hold(Queues *self, DelayQueue *queue, Held packet) {
    enqueue(&self->pool, queue, packet);
    self->counts.held++;
}

/* The place in the ring that is so far behind the first. */
static inline uint32_t leaving_place(const Queues *self, uint32_t behind) {
    uint32_t place = self->leaving_first + behind;
    return place < self->leaving_room ? place : place - self->leaving_room;
}

static inline void leave(Queues *self, Ticket ticket) {
    self->leaving[leaving_place(self, self->leaving_count)] = ticket;
    self->leaving_count++;
}

/* Moves out the first of those that are leaving, and returns how many. */
static inline uint32_t take_leaving(Queues *self, Ticket *tickets, uint32_t room) {
    uint32_t count = self->leaving_count < room ? self->leaving_count : room;
    for (uint32_t i = 0; i < count; i++)
        tickets[i] = self->leaving[leaving_place(self, i)];
    self->leaving_count -= count;
    self->leaving_first = self->leaving_count ? leaving_place(self, count) : 0; /* the start is still in the cache */
    return count;
}

/* The queue's oldest packet leaves. It was `due` then. */
static inline void let_go(Queues *self, DelayQueue *queue, int64_t due, int64_t now) {
    if (now >= due) observe(&self->counts.lateness, self->bounds.lateness, now - due);
    leave(self, dequeue(&self->pool, queue));
    self->counts.held--;
}

/* A packet leaves without having been held. */
static inline void pass(Queues *self, Ticket ticket, int reason) {
    leave(self, ticket);
    self->counts.unmarked[reason]++;
}

/* Counts the delay of one packet, for its mark and for its selector. */
static inline void count_dwell(Queues *self, Account *account, int64_t dwell) {
    account->packets++;
    account->dwell += dwell;
    if (dwell > account->max_dwell) account->max_dwell = dwell;
    observe(&self->counts.selectors[account->selector].dwell, self->bounds.dwell, dwell);
}

static inline void count_overflow(Queues *self, Account *account) {
    account->overflows++;
    self->counts.selectors[account->selector].overflows++;
}
