/* How a challenge's packets come to the router, which tells their second pass from their first.
 * `Way` in _engine/challenge.py is the readable twin. */
#pragma once
#include "flow.h"

enum { HOP_COUNTS = 256 };
enum { LONGEST_DETOUR = 4 }; /* hops that a packet loses between two passes, at most */

typedef struct {
    uint32_t in_interface;
    bool hops[HOP_COUNTS + LONGEST_DETOUR]; /* that packets have had left there: a host's flows may differ in that */
} Way;

static inline bool is_further_on(const Way *way, Route route) {
    if (way->hops[route.hops]) return !route.in_interface; /* it is taken for our own */
    for (int lost = 1; lost <= LONGEST_DETOUR; lost++)
        if (way->hops[route.hops + lost]) return true;
    return false;
}

/* As `comes_again` for a flow. The challenge last let a packet go so long `ago`. */
static inline bool comes_round(Way *way, Route route, int64_t ago) {
    if (route.in_interface != way->in_interface) {
        if (ago < SAME_ROUTE_NS && is_further_on(way, route)) return true;
        *way = (Way){.in_interface = route.in_interface};
    }
    way->hops[route.hops] = true;
    return false;
}
