/* The challenge's release rule: find a packet's challenge, and hold it there. A new one holds packets at once, while
 * Python draws its tag and gates. A case's senders are only counted, until Python asks for one to be held.
 * _engine/challenges.py is the readable twin. */
#pragma once
#include "challenge.h"
#include "matcher.h"
#include "shares.h"
#include "timers.h"

enum { MAX_CHALLENGES = 4096 };

typedef struct {
    Queues *queues;
    Matcher matcher;
    FlowTable table;
    Shares places; /* in it */
    Timers timers;
    uint32_t news_count;  /* challenges that Python has yet to look at */
    uint32_t news_cursor; /* the index of the one that it was given last */
} Challenges;

static bool challenges_open(Challenges *self, Queues *queues) {
    self->queues = queues;
    shares_open(&self->places, MAX_CHALLENGES, MAX_CHALLENGES / RESERVED_PART);
    return timers_open(&self->timers, MAX_CHALLENGES) && table_open(&self->table, MAX_CHALLENGES, sizeof(Challenge));
}

static void challenges_close(Challenges *self) {
    table_close(&self->table);
    free(self->timers.heap);
    matcher_close(&self->matcher);
}

/* NULL if none has this index. */
static inline Challenge *challenge_at(const Challenges *self, uint32_t index) {
    if (!index || index > self->table.used) return NULL;
    Challenge *challenge = table_at(&self->table, index);
    return challenge->entry.live ? challenge : NULL;
}

static inline Challenge *challenge_of(DelayQueue *held) {
    return (Challenge *)((char *)held - offsetof(Challenge, held));
}

static inline void note_news(Challenges *self, Challenge *challenge) {
    if (challenge->has_news) return;
    challenge->has_news = true;
    self->queues->calls_python |= !self->news_count;
    self->news_count++;
}

/* The index of a challenge that is new, or has begun to enter a tunnel. Otherwise 0. */
static inline uint32_t take_news(Challenges *self) {
    while (self->news_count) {
        self->news_cursor = self->news_cursor % self->table.used + 1;
        Challenge *challenge = challenge_at(self, self->news_cursor);
        if (!challenge || !challenge->has_news) continue;
        challenge->has_news = false;
        self->news_count--;
        return self->news_cursor;
    }
    return 0;
}

/* The index of a flow's challenge, which begins now if need be. 0 if there is none, and none can begin.
 * A case's senders are not held to their share, since its verdicts need them all. */
static inline uint32_t index_for(Challenges *self, const Match *match, const FlowName *flow, bool may_begin,
                                 int64_t now) {
    FlowName name = *flow;
    if (!match->per_flow) {
        name = (FlowName){.version = name.version};
        memcpy(name.source, flow->source, sizeof name.source);
    }
    FlowKey key = {.name = &name, .network = match->selector, .hash = flow_hash(&self->table.seed, &name)};
    uint32_t index = table_find_key(&self->table, key);
    if (index || !may_begin) return index;

    bool is_of_case = match->selector >= FIRST_CASE;
    Origin origin = origin_of(flow);
    if (!is_of_case && !may_take(&self->places, origin)) return 0;
    index = table_add_key(&self->table, key);
    Challenge *challenge = challenge_at(self, index);
    if (!challenge) return 0;
    take_share(&self->places, origin);
    challenge->tally = (Tally){.name = *flow, .account.selector = match->selector, .first = now, .arrival = now};
    challenge->hold = match->hold;
    challenge->released = now;
    challenge->is_counted = is_of_case;
    if (!challenge->is_counted) note_news(self, challenge);
    return index;
}

static inline void interrupt(Challenges *self, Challenge *challenge, bool overflows, int64_t now) {
    if (!challenge->held.count) return;
    remove_timer(&self->timers, &challenge->held);
    empty_challenge(challenge, self->queues, overflows, now);
}

/* Why the challenge cannot hold its next packet, or NO_REASON. */
static inline int hindrance(const Challenges *self, const Challenge *challenge, bool strays, int64_t now) {
    if (self->queues->stopping) return STOPPING;
    if (strays) return FRAGMENT;
    if (challenge->decided && !challenge->gate_count) return CHALLENGE_LIMIT;
    if (challenge->decided && challenge->last_gate < now) return NO_SYMBOLS;
    return has_room(self->queues, &challenge->held) ? NO_REASON : HELD_LIMIT;
}

/* What the matcher makes of a packet. */
typedef struct {
    const Match *match; /* NULL unless a challenge takes it */
    bool strays;        /* it is a first fragment whose later ones go another way, and would overtake it */
    bool enters_tunnel;
} Claim;

/* Fragments are held only if their addresses and protocol settle which challenge they belong to. */
INLINE Claim claim_of(const Matcher *matcher, const Arrival *arrival) {
    if (!matcher->match_count || !has_addresses(arrival->kind)) return (Claim){0};
    Facts facts = facts_of(matcher, arrival);
    bool is_whole = arrival->kind == IP_WHOLE;
    Claim claim = {.match = find_challenge(matcher, &facts, is_whole), .enters_tunnel = enters_tunnel(matcher, &facts)};
    if (is_whole || (claim.match && !claim.match->by_port && !claim.match->per_flow)) return claim;
    claim.match = arrival->kind == IP_FIRST_FRAGMENT ? find_challenge(matcher, &facts, true) : NULL;
    claim.strays = true;
    return claim;
}

INLINE void challenge_arrive(Challenges *self, Claim claim, const Arrival *arrival, Ticket ticket, int64_t now) {
    Queues *queues = self->queues;
    Challenge *challenge = challenge_at(self, index_for(self, claim.match, &arrival->name, !queues->stopping, now));
    if (!challenge) return pass(queues, ticket, queues->stopping ? STOPPING : CHALLENGE_LIMIT);
    if (claim.enters_tunnel && !challenge->tally.enters_tunnel && !challenge->is_counted) {
        challenge->tally.enters_tunnel = true;
        note_news(self, challenge);
    }
    if (comes_round(&challenge->way, arrival->route, now - challenge->released))
        return pass(queues, ticket, SECOND_PASS);
    challenge->tally.arrival = now;
    challenge->is_untold = true;
    if (challenge->is_counted) {
        challenge->released = now;
        return pass(queues, ticket, COUNTED);
    }
    challenge->tally.is_own |= !arrival->route.in_interface;
    challenge->tally.came++;

    int reason = hindrance(self, challenge, claim.strays, now);
    if (reason != NO_REASON) {
        note_miss(challenge);
        interrupt(self, challenge, reason != STOPPING, now);
        count_dwell(queues, &challenge->tally.account, 0);
        challenge->released = now;
        return pass(queues, ticket, reason);
    }
    hold(queues, &challenge->held, (Held){.time = now, .ticket = ticket, .segments = arrival->segments});
    if (challenge->held.count == 1) add_timer(&self->timers, &challenge->held, due_of(challenge, &queues->pool));
}

/* Returns when to come back, or FOREVER. */
static inline int64_t challenges_release_due(Challenges *self, int64_t now) {
    while (self->timers.count) {
        Timer earliest = self->timers.heap[EARLIEST];
        Challenge *challenge = challenge_of(earliest.queue);
        if (self->queues->stopping) {
            interrupt(self, challenge, false, now);
            continue;
        }
        if (earliest.release > now) return earliest.release;
        int64_t due = release_challenge(challenge, self->queues, now);
        if (due == FOREVER)
            remove_timer(&self->timers, earliest.queue);
        else
            move_timer(&self->timers, earliest.queue, due);
    }
    return FOREVER;
}

/* At most MAX_GATES. With none, the challenge is refused. */
static inline void set_gates(Challenges *self, Challenge *challenge, const void *gates, uint32_t count, int64_t now) {
    challenge->decided = true;
    challenge->gate_count = count;
    if (!count) return interrupt(self, challenge, false, now);
    memcpy(challenge->gates, gates, count * sizeof *challenge->gates);
    challenge->last_gate = challenge->gates[count - 1];
    if (challenge->held.count) move_timer(&self->timers, &challenge->held, due_of(challenge, &self->queues->pool));
}

/* Forgets a challenge, and gives its final tally. */
static inline Tally end_challenge(Challenges *self, uint32_t index, int64_t now) {
    Challenge *challenge = challenge_at(self, index);
    interrupt(self, challenge, false, now);
    self->news_count -= challenge->has_news;
    return_share(&self->places, origin_of(&challenge->tally.name));
    table_remove(&self->table, index);
    return challenge->tally;
}

static inline bool is_idle_since(const Challenge *challenge, int64_t before) {
    return before == FOREVER || (!challenge->held.count && challenge->released <= before);
}

/* Takes the matcher over, and leaves the old one in its place. See `Scheduler.set_matcher` in _engine/__init__.py. */
static inline void swap_matcher(Challenges *self, Matcher *matcher, const uint32_t *disturbed, size_t count,
                                int64_t now) {
    for (size_t i = 0; i < count; i++) {
        Challenge *challenge = challenge_at(self, disturbed[i]);
        if (challenge) interrupt(self, challenge, false, now);
    }
    for (uint32_t index = 1; index <= self->table.used; index++) {
        const Challenge *challenge = challenge_at(self, index);
        if (challenge && !challenge->decided && !challenge->is_counted) end_challenge(self, index, now);
    }
    Matcher old = self->matcher;
    self->matcher = *matcher;
    *matcher = old;
}
