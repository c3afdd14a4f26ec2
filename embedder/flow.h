/* What the native engine keeps for one flow. */
#pragma once
#include "counts.h"
#include "flowtable.h"
#include "held.h"
#include "rule.h"

#define SAME_ROUTE_NS 1000000000 /* after a flow's latest release, in which a second pass is taken for one */

typedef struct {
    FlowEntry entry;
    Pace pace;
    DelayQueue held;
    int16_t bit;   /* for its next gap, or NO_BIT */
    bool restless; /* it is in the schedule's list of such flows */
    Route route;
    int64_t first; /* arrival */
    Account account;
} Flow;

static inline Flow *flow_at(const FlowTable *table, uint32_t index) {
    return table_at(table, index);
}

/* Whether a packet has been here already, and has come round again. If not, the flow takes its route.
 * That happens through a veth pair, a bridge or a VRF. The packet has then lost a hop, or is taken for our own. */
static inline bool comes_again(Flow *flow, Route route, int64_t now) {
    if (route.in_interface == flow->route.in_interface) return false;
    bool lost_a_hop = route.hops < flow->route.hops;
    bool seems_our_own = route.hops == flow->route.hops && !route.in_interface;
    if ((lost_a_hop || seems_our_own) && now - flow->pace.release < SAME_ROUTE_NS) return true;
    flow->route = route;
    return false;
}

static inline Record record_of(const Flow *flow) {
    return (Record){
        .name = flow->entry.name,
        .account = flow->account,
        .first = flow->first,
        .arrival = flow->pace.arrival,
        .release = flow->pace.release,
        .mean_gap = flow->pace.mean_gap,
        .route = flow->route,
        .bursting = flow->pace.bursting,
        .rung = flow->pace.rung,
    };
}
