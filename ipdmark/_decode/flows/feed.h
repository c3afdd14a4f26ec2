/* The detector's per-packet work: find the flow, feed the readers, and tell them when it pauses and ends. */
#pragma once
#include "flows.h"

/* The dissector's keyed digests serve as the hash. */
static FlowKey key_in(const Packet *packet) {
    return (FlowKey){
        .name = &packet->flow, .network = packet->network, .hash = packet->stream + (packet->network >> 32)};
}

static void unlist(Flows *flows, Flow *flow) {
    if (flow->older)
        flow_at(flows, flow->older)->newer = flow->newer;
    else
        flows->lists[flow->list].oldest = flow->newer;
    if (flow->newer)
        flow_at(flows, flow->newer)->older = flow->older;
    else
        flows->lists[flow->list].newest = flow->older;
}

/* Makes a flow the newest of a list. */
static void enlist(Flows *flows, uint32_t index, int list) {
    Flow *flow = flow_at(flows, index);
    flow->list = list;
    flow->older = flows->lists[list].newest;
    flow->newer = 0;
    if (flow->older)
        flow_at(flows, flow->older)->newer = index;
    else
        flows->lists[list].oldest = index;
    flows->lists[list].newest = index;
}

static void forget(Flows *flows, uint32_t index) {
    Flow *flow = flow_at(flows, index);
    TELL_READERS(flows, forget, index);
    if (flow->outer_twin) flow_at(flows, flow->outer_twin)->inner_twin = 0;
    if (flow->inner_twin) flow_at(flows, flow->inner_twin)->outer_twin = 0;
    if (flows->previous == index) flows->previous = 0;
    unlist(flows, flow);
    table_remove(&flows->table, index);
}

/* Readies a table whose `readers`, `idle` and `keep` the caller has set, for at most `limit` flows. False with no
 * memory. Close it in either case. */
static bool flows_open(Flows *flows, uint32_t limit) {
    size_t size = sizeof(Flow);
    for (Reader **reader = flows->readers; *reader; reader++) {
        (*reader)->flows = flows;
        (*reader)->slice_at = size;
        size += (*reader)->slice_size;
    }
    return table_open(&flows->table, limit, size);
}

static void flows_close(Flows *flows) {
    for (int list = BUSY; list < LISTS; list++)
        while (flows->lists[list].oldest)
            forget(flows, flows->lists[list].oldest);
    for (Reader **reader = flows->readers; *reader; reader++)
        (*reader)->flows = NULL;
    table_close(&flows->table);
}

static void pause_flow(Flows *flows, uint32_t index) {
    Flow *flow = flow_at(flows, index);
    TELL_READERS(flows, pause, index);
    unlist(flows, flow);
    enlist(flows, index, flow->watched ? WATCHED : QUIET);
}

/* This takes two calls, so that Python can still read the flow when it hears of the last call. */
static void end_flow(Flows *flows, uint32_t index) {
    Flow *flow = flow_at(flows, index);
    if (!flow->ending) {
        flow->ending = true;
        TELL_READERS(flows, last_call, index);
        return;
    }
    if (flow->watched) notify(flows, ENDED, index, 0);
    forget(flows, index);
}

/* Moves one flow along that has paused or ended by `now`, which may have stepped back. False if none. */
static bool age_one(Flows *flows, int64_t now) {
    for (int list = BUSY; list < LISTS; list++) {
        uint32_t index = flows->lists[list].oldest;
        if (!index) continue;
        int64_t silence = llabs(now - flow_at(flows, index)->last);
        if (silence < (list == BUSY ? PAUSE_NS : flows->idle)) continue;
        bool is_kept = list == QUIET && flows->table.count <= flows->keep && now != END_OF_TIME;
        if (is_kept) continue;
        if (list == BUSY)
            pause_flow(flows, index);
        else
            end_flow(flows, index);
        return true;
    }
    return false;
}

/* A full table gives up its stalest flow that is not watched. 0 if it cannot. */
static uint32_t start_flow(Flows *flows, const Packet *packet) {
    if (flows->table.count == flows->table.limit) {
        uint32_t stalest = flows->lists[QUIET].oldest;
        if (!stalest) stalest = flows->lists[BUSY].oldest;
        if (!stalest || flow_at(flows, stalest)->watched) return 0;
        forget(flows, stalest);
        flows->evicted++;
    }
    uint32_t index = table_add_key(&flows->table, key_in(packet));
    flow_at(flows, index)->born = packet->time / SECOND_NS;
    flows->started++;
    return index;
}

/* For an outer flow that parts from its twin. If that has not moved on, its history is still the outer one's. */
static void inherit(Flows *flows, uint32_t outer, uint32_t inner) {
    while (flow_at(flows, inner)->inner_twin)
        inner = flow_at(flows, inner)->inner_twin;
    if (flow_at(flows, inner)->packets != flow_at(flows, outer)->packets) return;
    TELL_READERS(flows, inherit, outer, inner);
}

/* A tunnel often gives each inner flow an outer flow of its own. While the two have had packets at just the same times,
 * the outer one is its twin: no reader is fed it, so nothing is found of it, and it spends none of its allowance.
 * This takes the outer flow's packet, which follows the inner one's, and says whether it is a twin still. */
static bool follows_twin(Flows *flows, uint32_t index, const Packet *packet) {
    Flow *outer = flow_at(flows, index);
    bool may_begin = !outer->packets && packet->wraps && !flow_at(flows, flows->previous)->outer_twin;
    uint32_t twin = may_begin ? flows->previous : outer->inner_twin;
    if (!twin) return false;
    Flow *inner = flow_at(flows, twin);
    bool alike = twin == flows->previous && inner->last == packet->time && inner->packets == outer->packets + 1;
    inner->outer_twin = alike ? index : 0;
    outer->inner_twin = alike ? twin : 0;
    if (!alike) inherit(flows, index, twin);
    return alike;
}

static void take_packet(Flows *flows, const Packet *packet) {
    uint32_t index = table_find_key(&flows->table, key_in(packet));
    if (index)
        unlist(flows, flow_at(flows, index));
    else
        index = start_flow(flows, packet);
    if (!index) {
        flows->refused++;
        return;
    }
    enlist(flows, index, BUSY);
    bool is_twin = follows_twin(flows, index, packet);
    if (!is_twin) TELL_READERS(flows, take, index, packet);
    Flow *flow = flow_at(flows, index);
    flow->last = packet->time;
    flow->packets++;
    if (flow->packets > flows->longest) flows->longest = flow->packets;
    flow->wraps |= packet->wraps;
    flows->previous = index;
}

/* Has the processor fetch what coming packets will need: first a flow's bucket, and then the flow.
 * Unless this is inlined, gcc sees a function with no effect, and drops it. */
static inline __attribute__((always_inline)) void fetch_ahead(Flows *flows, const Packet *packet, ptrdiff_t remaining) {
    enum { AHEAD = 6 }; /* packets between each fetch and its use */
    enum { CACHE_LINE = 64 };
    enum { FETCHED = 5 * CACHE_LINE }; /* of a flow: its own fields, and its first lane */
    if (remaining <= 2 * AHEAD) return;
    __builtin_prefetch(table_bucket(&flows->table, key_in(packet + 2 * AHEAD).hash));
    uint32_t index = *table_bucket(&flows->table, key_in(packet + AHEAD).hash);
    const char *flow = table_at(&flows->table, index);
    for (size_t at = 0; at < FETCHED && at < flows->table.stride; at += CACHE_LINE)
        __builtin_prefetch(flow + at);
}
