/* A packet's way through the native engine, from its message to the release rule of its selector.
 * It takes `now` and does no I/O. _engine/schedule.py is the readable twin, held equal by a test. */
#pragma once
#include "challenges.h"
#include "lattice.h"

typedef struct {
    Queues queues;
    Lattice lattice;
    Challenges challenges;
    bool own_rules;    /* see `Scheduler.use_own_rules` in _engine/__init__.py */
    bool last_in_hook; /* its `last` */
    uint32_t last_id;  /* of the latest packet */
    uint32_t echo;     /* the latest that has been read and not yet answered, or 0 */
} Schedule;

/* `batch` is as for `queues_open`. */
static bool schedule_open(Schedule *self, uint32_t max_flows, uint32_t max_held, uint32_t batch) {
    return queues_open(&self->queues, max_held, batch) && lattice_open(&self->lattice, &self->queues, max_flows) &&
           challenges_open(&self->challenges, &self->queues);
}

static void schedule_close(Schedule *self) {
    challenges_close(&self->challenges);
    lattice_close(&self->lattice);
    queues_close(&self->queues);
}

/* The kernel also numbers the packets that it passes because the queue is full. */
static inline void count_missed(Schedule *self, uint32_t id) {
    self->queues.counts.unmarked[QUEUE_FULL] += id - self->last_id - 1;
    self->last_id = id;
}

static inline Ticket ticket_for(const Schedule *self, const Arrival *arrival) {
    bool skips_hook = self->last_in_hook && (arrival->hook == NF_INET_FORWARD || arrival->hook == NF_INET_LOCAL_OUT);
    return (Ticket){.id = arrival->id, .verdict = skips_hook ? NF_STOP : NF_ACCEPT};
}

INLINE void arrive(Schedule *self, Arrival *arrival, int64_t now) {
    count_missed(self, arrival->id);
    self->queues.counts.seen++;
    bool is_our_own = self->own_rules && arrival->hook == NF_INET_POST_ROUTING;
    if (is_our_own) arrival->route.in_interface = 0;
    Ticket ticket = ticket_for(self, arrival);
    Claim claim = claim_of(&self->challenges.matcher, arrival);
    if (claim.match) {
        hand_over(&self->lattice, &arrival->name, now);
        challenge_arrive(&self->challenges, claim, arrival, ticket, now);
    } else if (names_a_flow(arrival->kind)) {
        lattice_arrive(&self->lattice, arrival, ticket, now);
    } else {
        pass(&self->queues, ticket, arrival->kind == IP_LATER_FRAGMENT ? FRAGMENT : MALFORMED);
    }
}

/* Takes one message from the queue. */
INLINE void receive(Schedule *self, const uint8_t *data, size_t size, int64_t now) {
    Arrival arrival;
    switch (parse_message(data, size, &arrival)) {
    case MESSAGE_PACKET:
        arrive(self, &arrival, now);
        break;
    case MESSAGE_GONE:
        self->queues.counts.flushed++;
        break;
    case MESSAGE_ECHO:
        self->echo = arrival.id;
        break;
    default:
        self->queues.counts.errors++;
    }
}

/* Returns when to come back, or FOREVER. */
static inline int64_t release_due(Schedule *self, int64_t now) {
    int64_t of_lattice = lattice_release_due(&self->lattice, now);
    return sooner(of_lattice, challenges_release_due(&self->challenges, now));
}
