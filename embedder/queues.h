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
    Ticket *leaving; /* in order */
    uint32_t leaving_count;
    bool calls_python; /* there is something new for it to decide */

    Counts counts;
} Queues;

/* `batch` is the most packets that arrive between two emptyings of `leaving`. */
static bool queues_open(Queues *self, uint32_t max_held, uint32_t batch) {
    self->max_held = max_held;
    self->pool.packets = calloc(max_held + 1, sizeof(Held)); /* index 0 is not used */
    self->leaving = calloc(max_held + batch, sizeof(Ticket));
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

static inline void leave(Queues *self, Ticket ticket) {
    self->leaving[self->leaving_count] = ticket;
    self->leaving_count++;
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
