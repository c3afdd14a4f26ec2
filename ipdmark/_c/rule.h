/* The embedding rules, shared by the native engine and by replay. _rules.py is the readable twin. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum { RULE_PACKET, RULE_BURST, RULE_AUTO };
enum { FIRST, SYMBOL, RIDER, OVERFLOW };
enum { RANKS = 32, MEMORY_SHIFT = 8 };

typedef struct {
    long long step, budget, min_gap;
    int rule;
} Policy;

typedef struct {
    int64_t arrival, release, mean_gap;
    uint32_t rank;
    bool bursting;
} Pace;

/* A table from Code.symbols. */
typedef struct {
    const uint64_t *words;
    long long start, slots;
} Symbols;

static inline int64_t floor_mod(int64_t value, int64_t unit) {
    int64_t rest = value % unit;
    return rest < 0 ? rest + unit : rest;
}

static inline int64_t floor_div(int64_t value, int64_t unit) { return value / unit - (value % unit < 0); }

static inline Pace pace_start(const Policy *policy, int64_t arrival) {
    return (Pace){arrival, arrival, policy->step, 0, policy->rule == RULE_BURST};
}

/* The bit for the gap after the flow's latest release, or -1 when the table lacks that slot. */
static inline int pace_bit(const Pace *pace, const Policy *policy, const Symbols *symbols, uint32_t tag,
                           int64_t wall) {
    int64_t column = floor_div(pace->release + wall, policy->step / 2) - symbols->start;
    if (column < 0 || column >= symbols->slots) return -1;
    return __builtin_parityll(symbols->words[pace->rank % RANKS * symbols->slots + column] & (1ULL << 32 | tag));
}

static inline void pace_arrive(Pace *pace, int64_t arrival) {
    pace->mean_gap += (arrival - pace->arrival - pace->mean_gap) >> MEMORY_SHIFT;
    pace->arrival = arrival;
}

static inline void pace_skip(Pace *pace, int64_t arrival) {
    pace_arrive(pace, arrival);
    pace->release = arrival;
    pace->rank = 0;
}

static inline int pace_advance(Pace *pace, const Policy *policy, int64_t arrival, int bit, int64_t wall) {
    int64_t step = policy->step, slot = step / 2, previous = pace->release;
    bool busy = arrival <= previous;
    pace_arrive(pace, arrival);

    if (policy->rule != RULE_AUTO)
        pace->bursting = policy->rule == RULE_BURST;
    else if (pace->bursting)
        pace->bursting = busy || 12 * pace->mean_gap <= 5 * step;
    else
        pace->bursting = previous + slot - arrival > policy->budget || 16 * pace->mean_gap < 5 * step;
    if (pace->bursting && busy) {
        pace->rank = 0;
        return RIDER;
    }

    int64_t interval = arrival - previous - policy->min_gap;
    if (interval < 0) interval = 0;
    int64_t wanted = previous + policy->min_gap + interval + floor_mod(bit * slot - interval, step);
    int64_t release = wanted - arrival > policy->budget ? arrival + policy->budget : wanted;
    pace->release = release < previous ? previous : release;
    bool same_slot = pace->release - previous < slot &&
                     floor_div(pace->release + wall, slot) == floor_div(previous + wall, slot);
    pace->rank = same_slot ? pace->rank + 1 : 0;
    return pace->release == wanted ? SYMBOL : OVERFLOW;
}
