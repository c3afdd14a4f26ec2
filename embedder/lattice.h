/* The lattice's release rule: find a packet's flow, set its release, hold it until then.
 * _engine/lattice.py is the readable twin. */
#pragma once
#include "admission.h"
#include "flow.h"
#include "queues.h"
#include "timers.h"
#include "turns.h"

enum { MAX_RESTLESS = 1024 }; /* flows that can wait to be handed to the kernel; others wait for their next packet */

typedef struct {
    Queues *queues;

    /* What Python sets. */
    Policy policy;
    Symbols symbols[MAX_RUNGS];
    int64_t wall; /* added to a time, it gives wall-clock time */
    Turns turns[SELECTORS];

    FlowTable table;
    Admission admission;
    Timers timers;

    /* What waits for Python to fetch it. */
    uint32_t undecided[MOST_WAITING]; /* a ring of new flows; `admission.waiting` counts them */
    uint32_t undecided_first;
    uint32_t restless[MAX_RESTLESS]; /* flows that have sent a packet during a rest */
    uint32_t restless_count;
} Lattice;

static bool lattice_open(Lattice *self, Queues *queues, uint32_t max_flows) {
    self->queues = queues;
    self->policy = (Policy){.steps = {SLOTS_PER_STEP}, .rungs = 1}; /* safe to divide by, until Python sets one */
    admission_open(&self->admission, max_flows);
    return timers_open(&self->timers, queues->max_held) && table_open(&self->table, max_flows, sizeof(Flow));
}

static void free_symbols(Symbols symbols[MAX_RUNGS]) {
    for (int rung = 0; rung < MAX_RUNGS; rung++)
        free((void *)symbols[rung].words);
}

static void lattice_close(Lattice *self) {
    table_close(&self->table);
    free(self->timers.heap);
    free_symbols(self->symbols);
}

/* Adds a flow to the table. Otherwise it returns 0, with the reason. */
static inline uint32_t start_flow(Lattice *self, const Arrival *arrival, int64_t now, int *reason) {
    uint32_t ahead = self->admission.waiting.taken;
    *reason = admit(&self->admission, &arrival->name, flow_hash(&self->table.seed, &arrival->name), now);
    if (*reason != NO_REASON) return 0;
    uint32_t index = table_add(&self->table, &arrival->name);
    Flow *flow = flow_at(&self->table, index);
    flow->first = now;
    flow->pace = pace_start(&self->policy, now);
    flow->route = arrival->route;
    flow->account.selector = UNDECIDED;
    self->queues->calls_python |= !ahead;
    self->undecided[(self->undecided_first + ahead) % MOST_WAITING] = index;
    return index;
}

/* The new flow that has waited longest to be shown to Python, or NULL. */
static inline const Flow *take_undecided(Lattice *self) {
    if (!self->admission.waiting.taken) return NULL;
    const Flow *flow = flow_at(&self->table, self->undecided[self->undecided_first]);
    self->undecided_first = (self->undecided_first + 1) % MOST_WAITING;
    return_share(&self->admission.waiting, origin_of(&flow->entry.name));
    return flow;
}

/* The reason to give for a flow that has this in place of a selector. */
static inline int unselected_reason(int selector) {
    if (selector == UNDECIDED) return NEW_FLOW;
    return selector == OUTER ? TUNNEL : NOT_SELECTED;
}

/* Why the flow's next packet cannot be marked, or NO_REASON. */
static inline int obstacle(const Lattice *self, const Flow *flow, int kind, int64_t now) {
    int selector = flow->account.selector;
    if (selector < 0) return unselected_reason(selector);
    if (self->queues->stopping) return STOPPING;
    if (is_resting(self->turns[selector], flow->first, now)) return RESTING;
    if (kind == IP_FIRST_FRAGMENT) return FRAGMENT; /* the later ones name no flow, and would overtake it */
    if (flow->bit == NO_BIT) return NO_SYMBOLS;
    return has_room(self->queues, &flow->held) ? NO_REASON : HELD_LIMIT;
}

static inline void note_restless(Lattice *self, uint32_t index, Flow *flow) {
    if (flow->restless || self->restless_count == MAX_RESTLESS) return;
    flow->restless = true;
    self->restless[self->restless_count] = index;
    self->restless_count++;
}

/* Done at once, since by the flow's next packet the slot may have left the table. */
static inline void choose_bit(Lattice *self, Flow *flow) {
    const Symbols *symbols = &self->symbols[pace_rung(&flow->pace, &self->policy)];
    flow->bit = pace_bit(&flow->pace, &self->policy, symbols, flow->account.tag, self->wall);
}

/* Counts a packet whose release is set, and readies its flow for the next. */
static inline void account(Lattice *self, Flow *flow, int64_t dwell) {
    if (flow->account.selector < 0) {
        flow->account.packets++;
        return;
    }
    count_dwell(self->queues, &flow->account, dwell);
    choose_bit(self, flow);
}

/* Sets the packet's release, in its flow's pace. */
static inline void apply_rule(Lattice *self, Flow *flow, int segments, int64_t now) {
    for (int i = 1; i < segments; i++)
        pace_arrive(&flow->pace, flow->pace.arrival); /* they count for ρ */
    int outcome = pace_advance(&flow->pace, &self->policy, now, flow->bit, self->wall);
    if (outcome == OVERFLOW) count_overflow(self->queues, &flow->account);
    account(self, flow, flow->pace.release - now);
}

/* Lets go of the flow's packets that are scheduled up to `until`. */
static inline void release_flow(Lattice *self, DelayQueue *held, int64_t until, int64_t now) {
    if (!held->count) return;
    while (held->count) {
        int64_t due = oldest(&self->queues->pool, held)->time;
        if (due > until) return move_timer(&self->timers, held, due);
        let_go(self->queues, held, due, now);
    }
    remove_timer(&self->timers, held);
}

/* The packet leaves now, unmarked, behind whatever its flow still holds. */
INLINE void pass_behind(Lattice *self, Flow *flow, Ticket ticket, int reason, int64_t now) {
    release_flow(self, &flow->held, FOREVER, now);
    pace_skip(&flow->pace, now);
    account(self, flow, 0);
    pass(self->queues, ticket, reason);
}

/* Takes a packet that names a flow. */
INLINE void lattice_arrive(Lattice *self, const Arrival *arrival, Ticket ticket, int64_t now) {
    int reason;
    uint32_t index = table_find(&self->table, &arrival->name);
    if (!index) index = start_flow(self, arrival, now, &reason);
    if (!index) return pass(self->queues, ticket, reason);
    Flow *flow = flow_at(&self->table, index);
    if (comes_again(flow, arrival->route, now)) return pass(self->queues, ticket, SECOND_PASS);

    reason = obstacle(self, flow, arrival->kind, now);
    if (reason == RESTING) note_restless(self, index, flow);
    if (reason != NO_REASON) return pass_behind(self, flow, ticket, reason, now);
    int64_t period = self->turns[flow->account.selector].period;
    if (period && take_turn(&flow->pace, &self->policy, flow->first, period, now))
        return pass_behind(self, flow, ticket, RESTING, now); /* like a flow's first packet, it only begins a gap */

    apply_rule(self, flow, arrival->segments, now);
    int64_t release = flow->pace.release;
    if (!flow->held.count) add_timer(&self->timers, &flow->held, release);
    hold(self->queues, &flow->held, (Held){.time = release, .ticket = ticket, .segments = arrival->segments});
}

/* A challenge takes the flow's next packet, which must not overtake those that are held here. */
static inline void hand_over(Lattice *self, const FlowName *name, int64_t now) {
    uint32_t index = self->timers.count ? table_find(&self->table, name) : 0;
    if (index) release_flow(self, &flow_at(&self->table, index)->held, FOREVER, now);
}

/* Returns when to come back, or FOREVER. */
static inline int64_t lattice_release_due(Lattice *self, int64_t now) {
    int64_t until = self->queues->stopping ? FOREVER : now;
    while (self->timers.count) {
        Timer earliest = self->timers.heap[EARLIEST];
        if (earliest.release > until) return earliest.release;
        release_flow(self, earliest.queue, until, now);
    }
    return FOREVER;
}

/* Python's answer about an undecided flow. The packets that have passed so far count as the selector's. */
static inline void decide(Lattice *self, Flow *flow, const Account *answer) {
    flow->account = (Account){
        .started = answer->started,
        .packets = flow->account.packets,
        .tag = answer->tag,
        .selector = answer->selector,
    };
    if (answer->selector < 0) return;
    self->queues->counts.selectors[answer->selector].dwell.counts[0] += flow->account.packets;
    choose_bit(self, flow);
}

/* Forgets a flow, unless Python has yet to decide on it, or it has sent a packet after `before`. */
static inline bool end_flow(Lattice *self, uint32_t index, int64_t before, int64_t now) {
    Flow *flow = flow_at(&self->table, index);
    if (flow->account.selector == UNDECIDED || flow->pace.release > before) return false;
    release_flow(self, &flow->held, FOREVER, now);
    return_share(&self->admission.places, origin_of(&flow->entry.name));
    table_remove(&self->table, index);
    return true;
}
