/* The detector's per-packet work: find the flow, keep its times, and say when it deserves a look. It needs no Python.
 * Flows are named by their index in the table, and 0 is "none". */
#pragma once
#include "flowtable.h"
#include "packet.h"
#include "suggest.h"

enum { MAX_LANES = 16 };          /* one for each step that is searched; _mark/limits.py has the same number */
enum { LONG_HISTORY = 16 << 20 }; /* trains, over all flows: 128 MiB */
#define PAUSE_NS 500000000        /* of silence, after which a flow gets a look at all that it has sent */
#define SHORTEST_SLOT_NS 900000   /* that is suggested; a step of 2 ms needs a cleaner path than any network */
#define END_OF_TIME INT64_MAX     /* at which every flow ends */

/* Kinds of notice. decoder.py and track.py have the same numbers. */
enum {
    LOOK,       /* a lane on the grid has enough new trains */
    PAUSE,      /* its flow has fallen silent */
    LEAVE,      /* it has left the grid */
    END,        /* a watched flow is forgotten */
    OTHER_GRID, /* a flow is about to end, and its gaps suggest a slot */
};

typedef struct {
    int kind;
    int lane;
    uint32_t index;
} Notice;

/* Each flow is on one of these lists. */
enum {
    BUSY,    /* it has sent within PAUSE_NS */
    QUIET,   /* it has not */
    WATCHED, /* it is quiet too, but is not evicted */
    LISTS
};

typedef struct {
    uint32_t oldest, newest;
} List;

typedef struct {
    FlowEntry entry;
    uint32_t older, newer;           /* its neighbours on its list */
    uint32_t inner_twin, outer_twin; /* see follows_twin */
    int64_t last;                    /* the time of its latest packet */
    uint64_t packets;
    uint8_t list;
    bool watched; /* the decoder has been told of it, and must be told of its end */
    bool wraps;   /* other flows have been found inside it */
    bool advised; /* its gaps have been searched for another grid, as it is about to end */
    Lane lanes[];
} Flow;

typedef struct {
    FlowTable table;
    List lists[LISTS];
    int lanes;                 /* of each flow */
    int pending;               /* notices */
    uint32_t previous;         /* the flow of the latest packet */
    uint32_t keep;             /* a table this small lets no QUIET flow expire before the end of time */
    int64_t slots[MAX_LANES];  /* of the lanes, in nanoseconds, from the shortest up */
    int64_t idle;              /* the silence after which a flow ends */
    int64_t spare;             /* what is left of LONG_HISTORY */
    int64_t coarse;            /* the shortest slot that makes a lane coarse */
    Notice notices[MAX_LANES]; /* a packet or a pause brings at most one for each lane */

    unsigned long long started, evicted; /* flows */
    unsigned long long refused;          /* packets of flows for which there was no room */
    unsigned long long longest;          /* the most packets that a flow has had */
} Screen;

static Flow *flow_at(Screen *screen, uint32_t index) {
    return table_at(&screen->table, index);
}

/* The dissector's keyed digests serve as the hash. */
static FlowKey key_in(const Packet *packet) {
    return (FlowKey){
        .name = &packet->flow, .network = packet->network, .hash = packet->stream + (packet->network >> 32)};
}

static void unlist(Screen *screen, Flow *flow) {
    if (flow->older)
        flow_at(screen, flow->older)->newer = flow->newer;
    else
        screen->lists[flow->list].oldest = flow->newer;
    if (flow->newer)
        flow_at(screen, flow->newer)->older = flow->older;
    else
        screen->lists[flow->list].newest = flow->older;
}

/* Makes a flow the newest of a list. */
static void enlist(Screen *screen, uint32_t index, int list) {
    Flow *flow = flow_at(screen, index);
    flow->list = list;
    flow->older = screen->lists[list].newest;
    flow->newer = 0;
    if (flow->older)
        flow_at(screen, flow->older)->newer = index;
    else
        screen->lists[list].oldest = index;
    screen->lists[list].newest = index;
}

static void notify(Screen *screen, int kind, uint32_t index, int lane) {
    screen->notices[screen->pending++] = (Notice){.kind = kind, .lane = lane, .index = index};
    flow_at(screen, index)->watched = true;
}

static void forget(Screen *screen, uint32_t index) {
    Flow *flow = flow_at(screen, index);
    for (int lane = 0; lane < screen->lanes; lane++)
        lane_resize(&flow->lanes[lane], 0, &screen->spare);
    if (flow->outer_twin) flow_at(screen, flow->outer_twin)->inner_twin = 0;
    if (flow->inner_twin) flow_at(screen, flow->inner_twin)->outer_twin = 0;
    if (screen->previous == index) screen->previous = 0;
    unlist(screen, flow);
    table_remove(&screen->table, index);
}

/* Readies a screen whose `lanes`, `coarse`, `idle` and `keep` the caller has set, for at most `limit` flows. False with
 * no memory. Close it in either case. */
static bool screen_open(Screen *screen, const int64_t *slots, uint32_t limit) {
    memcpy(screen->slots, slots, screen->lanes * sizeof *slots);
    screen->spare = LONG_HISTORY;
    return table_open(&screen->table, limit, sizeof(Flow) + screen->lanes * sizeof(Lane));
}

static void screen_close(Screen *screen) {
    for (int list = BUSY; list < LISTS; list++)
        while (screen->lists[list].oldest)
            forget(screen, screen->lists[list].oldest);
    table_close(&screen->table);
}

/* In nanoseconds, from the lane with the finest ticks. 0 if there is none. */
static int64_t slot_suggested_by(Screen *screen, const Flow *flow) {
    double tick = (double)screen->slots[0] / TICKS;
    return suggested_slot(&flow->lanes[0], SHORTEST_SLOT_NS / tick) * tick;
}

static void pause_flow(Screen *screen, uint32_t index) {
    Flow *flow = flow_at(screen, index);
    for (int lane = 0; lane < screen->lanes; lane++)
        if (lane_offer(&flow->lanes[lane], 0)) notify(screen, PAUSE, index, lane);
    unlist(screen, flow);
    enlist(screen, index, flow->watched ? WATCHED : QUIET);
}

/* This takes two calls, so that the decoder can still read the flow when it hears of another grid. */
static void end_flow(Screen *screen, uint32_t index) {
    Flow *flow = flow_at(screen, index);
    if (!flow->advised) {
        flow->advised = true;
        if (slot_suggested_by(screen, flow)) notify(screen, OTHER_GRID, index, 0);
        return;
    }
    if (flow->watched) notify(screen, END, index, 0);
    forget(screen, index);
}

/* Moves one flow along that has paused or ended by `now`, which may have stepped back. False if none. */
static bool age_one(Screen *screen, int64_t now) {
    for (int list = BUSY; list < LISTS; list++) {
        uint32_t index = screen->lists[list].oldest;
        if (!index) continue;
        int64_t silence = llabs(now - flow_at(screen, index)->last);
        if (silence < (list == BUSY ? PAUSE_NS : screen->idle)) continue;
        bool is_kept = list == QUIET && screen->table.count <= screen->keep && now != END_OF_TIME;
        if (is_kept) continue;
        if (list == BUSY)
            pause_flow(screen, index);
        else
            end_flow(screen, index);
        return true;
    }
    return false;
}

/* A full table gives up its stalest flow that has never shown the grid. 0 if it cannot. */
static uint32_t start_flow(Screen *screen, const Packet *packet) {
    if (screen->table.count == screen->table.limit) {
        uint32_t stalest = screen->lists[QUIET].oldest;
        if (!stalest) stalest = screen->lists[BUSY].oldest;
        if (!stalest || flow_at(screen, stalest)->watched) return 0;
        forget(screen, stalest);
        screen->evicted++;
    }
    uint32_t index = table_add_key(&screen->table, key_in(packet));
    screen->started++;
    return index;
}

/* For an outer flow that parts from its twin. If that has not moved on, its history is still the outer one's. */
static void inherit_lanes(Screen *screen, Flow *outer, const Flow *inner) {
    while (inner->inner_twin)
        inner = flow_at(screen, inner->inner_twin);
    if (inner->packets != outer->packets) return;
    for (int lane = 0; lane < screen->lanes; lane++)
        lane_copy(&outer->lanes[lane], &inner->lanes[lane], &screen->spare);
}

/* A tunnel often gives each inner flow an outer flow of its own. While the two have had packets at just the same times,
 * the outer one is its twin: it keeps no lanes, and what is found of the inner one holds for both.
 * This takes the outer flow's packet, which follows the inner one's, and says whether it is a twin still. */
static bool follows_twin(Screen *screen, uint32_t index, const Packet *packet) {
    Flow *outer = flow_at(screen, index);
    bool may_begin = !outer->packets && packet->wraps && !flow_at(screen, screen->previous)->outer_twin;
    uint32_t twin = may_begin ? screen->previous : outer->inner_twin;
    if (!twin) return false;
    Flow *inner = flow_at(screen, twin);
    bool alike = twin == screen->previous && inner->last == packet->time && inner->packets == outer->packets + 1;
    inner->outer_twin = alike ? index : 0;
    outer->inner_twin = alike ? twin : 0;
    if (!alike) inherit_lanes(screen, outer, inner);
    return alike;
}

/* 0 if it has none, or one that has fallen behind. The twin's copy of the latest packet may be yet to come. */
static uint32_t outer_twin_of(Screen *screen, const Flow *flow) {
    bool keeps_up = flow->outer_twin && flow_at(screen, flow->outer_twin)->packets + 1 >= flow->packets;
    return keeps_up ? flow->outer_twin : 0;
}

static void add_to_lanes(Screen *screen, uint32_t index, const Packet *packet) {
    bool bare = !is_icmp(packet->flow.protocol) && packet->flow.bare;
    for (int lane = 0; lane < screen->lanes; lane++) {
        int64_t slot = screen->slots[lane];
        int64_t tick = packet->time / slot * TICKS + packet->time % slot * TICKS / slot; /* in parts, to fit 64 bits */
        bool coarse = slot >= screen->coarse;
        int news = lane_add(&flow_at(screen, index)->lanes[lane], tick, bare, coarse, &screen->spare);
        if (news != NOTHING) notify(screen, news == LOOK_DUE ? LOOK : LEAVE, index, lane);
    }
}

static void take_packet(Screen *screen, const Packet *packet) {
    uint32_t index = table_find_key(&screen->table, key_in(packet));
    if (index)
        unlist(screen, flow_at(screen, index));
    else
        index = start_flow(screen, packet);
    if (!index) {
        screen->refused++;
        return;
    }
    enlist(screen, index, BUSY);
    if (!follows_twin(screen, index, packet)) add_to_lanes(screen, index, packet);
    Flow *flow = flow_at(screen, index);
    flow->last = packet->time;
    flow->packets++;
    if (flow->packets > screen->longest) screen->longest = flow->packets;
    flow->wraps |= packet->wraps;
    screen->previous = index;
}

/* Has the processor fetch what coming packets will need: first a flow's bucket, and then the flow.
 * Unless this is inlined, gcc sees a function with no effect, and drops it. */
INLINE void fetch_ahead(Screen *screen, const Packet *packet, ptrdiff_t remaining) {
    enum { AHEAD = 6 }; /* packets between each fetch and its use */
    enum { CACHE_LINE = 64 };
    if (remaining <= 2 * AHEAD) return;
    __builtin_prefetch(table_bucket(&screen->table, key_in(packet + 2 * AHEAD).hash));
    uint32_t index = *table_bucket(&screen->table, key_in(packet + AHEAD).hash);
    const char *flow = table_at(&screen->table, index);
    for (size_t at = 0; at < sizeof(Flow) + sizeof(Lane); at += CACHE_LINE)
        __builtin_prefetch(flow + at);
}
