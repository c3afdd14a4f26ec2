/* The lattice's reader of flows: keeps each one's trains at every step, and says when it deserves a look. */
#pragma once
#include "../flows/flows.h"
#include "suggest.h"

enum { MAX_LANES = MAX_NOTICES }; /* one for each step that is searched; _mark/limits.py has the same number */
enum { LONG_HISTORY = 16 << 20 }; /* trains, over all flows: 128 MiB */
#define SHORTEST_SLOT_NS 900000   /* that is suggested; a step of 2 ms needs a cleaner path than any network */

/* Kinds of notice. reader.py and track.py have the same numbers. */
enum {
    LOOK,       /* a lane on the grid has enough new trains */
    PAUSE,      /* its flow has fallen silent */
    LEAVE,      /* it has left the grid */
    OTHER_GRID, /* a flow is about to end, and its gaps suggest a slot */
};

typedef struct {
    Reader reader;            /* whose slice is the flow's lanes */
    int lanes;                /* of each flow */
    int64_t slots[MAX_LANES]; /* of the lanes, in nanoseconds, from the shortest up */
    int64_t spare;            /* what is left of LONG_HISTORY */
    int64_t coarse;           /* the shortest slot that makes a lane coarse */
} Screen;

static Lane *lanes_of(Screen *screen, uint32_t index) {
    return slice_of(&screen->reader, index);
}

/* In nanoseconds, from the lane with the finest ticks. 0 if there is none. */
static int64_t slot_suggested_by(Screen *screen, uint32_t index) {
    double tick = (double)screen->slots[0] / TICKS;
    return suggested_slot(lanes_of(screen, index), SHORTEST_SLOT_NS / tick) * tick;
}

static void screen_take(Reader *reader, uint32_t index, const Packet *packet) {
    Screen *screen = (Screen *)reader;
    bool bare = !is_icmp(packet->flow.protocol) && packet->flow.bare;
    for (int lane = 0; lane < screen->lanes; lane++) {
        int64_t slot = screen->slots[lane];
        int64_t tick = packet->time / slot * TICKS + packet->time % slot * TICKS / slot; /* in parts, to fit 64 bits */
        bool coarse = slot >= screen->coarse;
        int news = lane_add(&lanes_of(screen, index)[lane], tick, bare, coarse, &screen->spare);
        if (news != NOTHING) notify(reader->flows, news == LOOK_DUE ? LOOK : LEAVE, index, lane);
    }
}

static void screen_pause(Reader *reader, uint32_t index) {
    Screen *screen = (Screen *)reader;
    for (int lane = 0; lane < screen->lanes; lane++)
        if (lane_offer(&lanes_of(screen, index)[lane], 0)) notify(reader->flows, PAUSE, index, lane);
}

static void screen_last_call(Reader *reader, uint32_t index) {
    if (slot_suggested_by((Screen *)reader, index)) notify(reader->flows, OTHER_GRID, index, 0);
}

static void screen_inherit(Reader *reader, uint32_t outer, uint32_t inner) {
    Screen *screen = (Screen *)reader;
    for (int lane = 0; lane < screen->lanes; lane++)
        lane_copy(&lanes_of(screen, outer)[lane], &lanes_of(screen, inner)[lane], &screen->spare);
}

static void screen_forget(Reader *reader, uint32_t index) {
    Screen *screen = (Screen *)reader;
    for (int lane = 0; lane < screen->lanes; lane++)
        lane_resize(&lanes_of(screen, index)[lane], 0, &screen->spare);
}

static void screen_open(Screen *screen, const int64_t *slots, int lanes, int64_t coarse) {
    *screen = (Screen){.lanes = lanes, .spare = LONG_HISTORY, .coarse = coarse};
    memcpy(screen->slots, slots, lanes * sizeof *slots);
    screen->reader = (Reader){
        .slice_size = lanes * sizeof(Lane),
        .take = screen_take,
        .forget = screen_forget,
        .pause = screen_pause,
        .last_call = screen_last_call,
        .inherit = screen_inherit,
    };
}
