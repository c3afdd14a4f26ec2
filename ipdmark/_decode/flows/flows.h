/* The detector's flows: what the table keeps of them, and what a reader may ask. It needs no Python.
 * Flows are named by their index in the table, and 0 is "none". */
#pragma once
#include "flowtable.h"
#include "packet.h"

enum { MAX_FLOWS = 1 << 30 }; /* so that the table's indices and buckets fit 32 bits */
enum { MAX_READERS = 2 };
enum { MAX_NOTICES = 16 }; /* that one packet or pause may bring */
#define SECOND_NS 1000000000LL
#define PAUSE_NS 500000000    /* of silence, after which a flow has paused */
#define END_OF_TIME INT64_MAX /* at which every flow ends */

/* The table's own kinds of notice. Readers number theirs from 0. */
enum {
    ENDED = -1, /* a watched flow is forgotten */
    DUE = -2,   /* time has left the span that the caller gave */
};

/* A flow needs the attention of Python. */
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
    bool watched;  /* the decoder has been told of it, and must be told of its end */
    bool wraps;    /* other flows have been found inside it */
    bool ending;   /* the readers have had their last call */
    uint32_t born; /* the second of its first packet; beyond 2106 an earlier one, which only costs allowance */
} Flow;            /* each reader's slice follows */

typedef struct Flows Flows;
typedef struct Reader Reader;

#define READER_CAPSULE "ipdmark.Reader" /* the name under which Python hands one to the table */

/* One way to read flows. Each flow has a slice of memory for it, which begins as zeros. */
struct Reader {
    size_t slice_size; /* a multiple of 8 */
    void (*take)(Reader *, uint32_t index, const Packet *);
    void (*forget)(Reader *, uint32_t index);
    /* These may be NULL. */
    void (*pause)(Reader *, uint32_t index);
    void (*last_call)(Reader *, uint32_t index);               /* its notices are heard before the flow is forgotten */
    void (*inherit)(Reader *, uint32_t outer, uint32_t inner); /* see follows_twin */
    /* The table sets these. */
    Flows *flows;
    size_t slice_at;
};

struct Flows {
    FlowTable table;
    List lists[LISTS];
    Reader *readers[MAX_READERS + 1]; /* NULL follows the last */
    int pending;                      /* notices */
    uint32_t previous;                /* the flow of the latest packet */
    uint32_t keep;                    /* a table this small lets no QUIET flow expire before the end of time */
    int64_t idle;                     /* the silence after which a flow ends */
    Notice notices[MAX_NOTICES];

    unsigned long long started, evicted; /* flows */
    unsigned long long refused;          /* packets of flows for which there was no room */
    unsigned long long longest;          /* the most packets that a flow has had */
};

#define TELL_READERS(flows, what, ...)                               \
    for (Reader **reader = (flows)->readers; *reader; reader++) \
        if ((*reader)->what) (*reader)->what(*reader, __VA_ARGS__)

static inline Flow *flow_at(Flows *flows, uint32_t index) {
    return table_at(&flows->table, index);
}

static inline bool has_flow(Flows *flows, uint32_t index) {
    return flows && index <= flows->table.used && flow_at(flows, index)->entry.live;
}

static inline void *slice_of(const Reader *reader, uint32_t index) {
    return (char *)flow_at(reader->flows, index) + reader->slice_at;
}

static inline void notify(Flows *flows, int kind, uint32_t index, int lane) {
    flows->notices[flows->pending++] = (Notice){.kind = kind, .lane = lane, .index = index};
    flow_at(flows, index)->watched = true;
}
