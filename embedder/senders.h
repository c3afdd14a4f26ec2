/* A case's senders: hosts or flows that are counted, and held when Python says so.
 * Each has a challenge's entry. _engine/senders.py is the readable twin. */
#pragma once
#include "challenges.h"

static inline Tally fresh_tally(const Tally *old, int64_t now) {
    return (Tally){.name = old->name, .account.selector = old->account.selector, .first = now, .arrival = now};
}

/* Its packets wait from now on, whether it has sent any or not. Returns its index, or 0 if there is no room. */
static inline uint32_t hold_sender(Challenges *self, const Match *match, const FlowName *flow, int64_t now) {
    uint32_t index = index_for(self, match, flow, true, now);
    Challenge *sender = challenge_at(self, index);
    if (!sender || !sender->is_counted) return index;
    sender->tally = fresh_tally(&sender->tally, now);
    sender->hold = match->hold;
    sender->is_counted = false;
    return index;
}

/* Its packets leave, and it is only counted again. Gives the tally of its hold. */
static inline Tally release_sender(Challenges *self, Challenge *sender, int64_t now) {
    bool has_sent = sender->is_untold;
    interrupt(self, sender, false, now);
    Tally tally = sender->tally;
    sender->tally = fresh_tally(&tally, now);
    sender->is_counted = true;
    sender->is_untold = has_sent;
    sender->decided = false;
    sender->gate_count = 0;
    return tally;
}

/* Fills in `told` if this is a sender of the selector, with something to tell. Forgets it if it is counted and idle. */
static inline bool tell_of(Challenges *self, uint32_t index, int32_t selector, int64_t before, FlowName *told) {
    Challenge *sender = challenge_at(self, index);
    if (!sender || sender->tally.account.selector != selector) return false;
    bool is_untold = sender->is_untold;
    if (is_untold) *told = sender->tally.name;
    sender->is_untold = false;
    if (sender->is_counted && is_idle_since(sender, before)) end_challenge(self, index, before);
    return is_untold;
}
