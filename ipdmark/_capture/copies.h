/* Tells the copies of a packet, as a mirror of both sides of a device makes, from packets that only look alike.
 * docs/inputs.md gives the rules. Both tables have a fixed size, and forget what is oldest. */
#pragma once
#include "frame.h"
#include "packet.h"

/* Times count in units of 2^16 ns, and wrap after three days. */
typedef uint32_t Moment;
enum { MOMENT_BITS = 16 };
enum {
    TRANSIT = 100000000 >> MOMENT_BITS, /* the most that a device holds a packet; TCP repeats one after 200 ms */
    MEMORY = 2000000000 >> MOMENT_BITS, /* the most by which two taps' clocks differ */
    RECALL = 30 * MEMORY,               /* for which a packet that comes again shows that its flow repeats itself */
    EPOCH_BITS = 14,                    /* about a second */
};

enum {
    USUAL_COPIES = 4,  /* of one packet at one vantage; more may be the sender's own doing */
    LEAST_REPEATS = 3, /* different packets that must have come twice before a flow counts as doubled, */
    REPEAT_SHARE = 4,  /* and one in this many of its packets */
    FADING_FROM = 32,  /* packets, above which those counts are halved in each epoch */
    LEAST_ORPHANS = 4, /* packets that come only at shunned vantages, before the kept one is taken to be gone */
    MAX_SHUNNED = 3,   /* vantages of one stream; at any others, each copy is judged by itself */
};

/* In each table a digest's upper bits choose a set, in which it may take any way. */
enum { SIGHTING_SET_BITS = 15, SIGHTING_WAYS = 5 }; /* the latest 160,000 packets, with a set in one cache line */
enum { STREAM_SET_BITS = 16, STREAM_WAYS = 4 };     /* a quarter of a million streams */
enum { CACHE_LINE = 64 };

/* A packet that was passed on. */
typedef struct {
    uint32_t check; /* its `print`; `print_top` chooses the set */
    Moment time;    /* of the first, or for a common one of the latest */
    uint16_t vantage;
    uint8_t count; /* of times that it has come, up to USUAL_COPIES; 0 while the way is free */
    bool common;   /* the flow sends such packets again and again */
} Sighting;

/* What a flow has shown of its copies. */
typedef struct {
    uint32_t name; /* its packets' `stream`; 0 while the way is free */
    Moment seen;   /* when its latest packet came */

    /* Copies at the same vantage. */
    uint16_t fresh;         /* packets that came for the first time, */
    uint16_t repeats;       /* and those of them that came again */
    uint32_t last_repeated; /* the check of the latest such, so that one packet is not counted over and over */

    /* Copies at others. */
    Moment matched;                /* when the latest came */
    Moment orphaned;               /* when the first of the orphans came */
    uint16_t shunned[MAX_SHUNNED]; /* vantages that are left out */
    uint8_t shunned_count;
    uint8_t orphans; /* packets at shunned vantages since the last at the kept one, up to LEAST_ORPHANS */
} Stream;

/* A packet is in doubt if what its flow does next can tell. */
typedef enum { ORIGINAL, COPY, IN_DOUBT } Judgement;

typedef struct {
    _Alignas(CACHE_LINE) Sighting ways[SIGHTING_WAYS];
} SightingSet;

typedef struct {
    SightingSet sightings[1 << SIGHTING_SET_BITS];
    Stream streams[1 << STREAM_SET_BITS][STREAM_WAYS];
} Copies;

static inline Moment apart(Moment one, Moment other) {
    Moment forward = one - other;
    Moment backward = other - one;
    return forward < backward ? forward : backward;
}

static inline Sighting *sighting_set(Copies *copies, const Packet *packet) {
    return copies->sightings[packet->print_top >> (16 - SIGHTING_SET_BITS)].ways;
}

static inline Stream *stream_set(Copies *copies, const Packet *packet) {
    return copies->streams[packet->stream >> (32 - STREAM_SET_BITS)];
}

/* The first way that is free, or else the one that has been silent for longest. */
static inline Stream *stalest_stream(Stream *set, Moment now) {
    Stream *stalest = set;
    for (Stream *stream = set; stream < set + STREAM_WAYS; stream++) {
        if (!stream->name) return stream;
        if (apart(now, stream->seen) > apart(now, stalest->seen)) stalest = stream;
    }
    return stalest;
}

/* Finds or adds it. */
static inline Stream *stream_for(Copies *copies, const Packet *packet, Moment now) {
    Stream *set = stream_set(copies, packet);
    for (Stream *stream = set; stream < set + STREAM_WAYS; stream++)
        if (stream->name == packet->stream) return stream;
    Stream *added = stalest_stream(set, now);
    *added = (Stream){.name = packet->stream, .seen = now};
    return added;
}

/* A set is kept with its newest sighting first. */
static inline Sighting *find_sighting(Sighting *set, uint32_t check, Moment now) {
    for (Sighting *sighting = set; sighting < set + SIGHTING_WAYS; sighting++)
        if (sighting->check == check && sighting->count && apart(now, sighting->time) <= RECALL) return sighting;
    return NULL;
}

static inline void add_sighting(Sighting *set, Sighting sighting) {
    for (int way = SIGHTING_WAYS - 1; way > 0; way--)
        set[way] = set[way - 1];
    set[0] = sighting;
}

static inline bool would_overflow(const Stream *stream) {
    return stream->fresh == UINT16_MAX || stream->repeats == UINT16_MAX;
}

static inline void age_stream(Stream *stream, Moment now) {
    bool new_epoch = (now ^ stream->seen) >> EPOCH_BITS;
    bool fades = new_epoch && stream->fresh > FADING_FROM;
    if (fades || would_overflow(stream)) {
        stream->fresh /= 2;
        stream->repeats /= 2;
    }
    stream->seen = now;
}

static inline bool is_shunned(const Stream *stream, uint16_t vantage) {
    for (int i = 0; i < stream->shunned_count; i++)
        if (stream->shunned[i] == vantage) return true;
    return false;
}

/* Whether a vantage that has shown copies is still to be left out. Even a packet that the kept vantage missed is,
 * since its time would not fit the others'. That ends when copies cease, or the kept vantage falls silent. */
static inline bool stays_shunned(Stream *stream, Moment now) {
    if (!stream->orphans) stream->orphaned = now;
    if (stream->orphans < LEAST_ORPHANS) stream->orphans++;
    bool alone = stream->orphans == LEAST_ORPHANS && apart(now, stream->orphaned) > TRANSIT;
    if (!alone && apart(now, stream->matched) <= MEMORY) return true;
    stream->shunned_count = 0;
    stream->orphans = 0;
    return false;
}

static inline bool is_doubled(const Stream *stream) {
    return stream->repeats >= LEAST_REPEATS && stream->repeats * REPEAT_SHARE >= stream->fresh;
}

/* For a packet that equals an earlier one at the same vantage. Only the flow's habit can tell which it is. */
static inline Judgement judge_repeat(Stream *stream, Sighting *first, Moment now) {
    if (first->common || apart(now, first->time) > TRANSIT) {
        first->common = true;
        first->time = now;
        return ORIGINAL;
    }
    if (first->count == USUAL_COPIES) return IN_DOUBT;
    first->count++;
    if (first->count == 2 && first->check != stream->last_repeated) {
        stream->last_repeated = first->check;
        stream->repeats++;
    }
    if (stream->repeats < LEAST_REPEATS) return IN_DOUBT;
    return is_doubled(stream) ? COPY : ORIGINAL;
}

/* Whether a packet that equals an earlier one is that one, seen at another vantage. */
static inline bool is_echo(const Sighting *first, uint16_t vantage, Moment now) {
    if (first->vantage == vantage) return false;
    return apart(now, first->time) <= (first->common ? TRANSIT : MEMORY);
}

/* Packets must come in order of time. */
static inline Judgement judge(Copies *copies, const Packet *packet) {
    Moment now = packet->time >> MOMENT_BITS;
    uint16_t vantage = packet->vantage + packet->tap;
    Stream *stream = stream_for(copies, packet, now);
    Sighting *set = sighting_set(copies, packet);
    Sighting *first = find_sighting(set, packet->print, now);
    age_stream(stream, now);

    bool echoes = first && is_echo(first, vantage, now);
    if (echoes) stream->matched = now;
    if (is_shunned(stream, vantage) && stays_shunned(stream, now)) return COPY;
    if (echoes) {
        /* If the first came at a vantage that is shunned by now, this one is the kept vantage, and must stay so. */
        if (stream->shunned_count < MAX_SHUNNED && !is_shunned(stream, first->vantage))
            stream->shunned[stream->shunned_count++] = vantage;
        return COPY;
    }

    stream->orphans = 0;
    if (first) {
        first->vantage = vantage;
        return judge_repeat(stream, first, now);
    }
    add_sighting(set, (Sighting){.check = packet->print, .time = now, .vantage = vantage, .count = 1});
    stream->fresh++;
    return ORIGINAL;
}

/* With hindsight: a copy, if its flow has proved to be doubled, and the packet has not gone on coming. */
static inline bool proved_a_copy(Copies *copies, const Packet *packet) {
    Moment now = packet->time >> MOMENT_BITS;
    const Sighting *first = find_sighting(sighting_set(copies, packet), packet->print, now);
    return first && !first->common && is_doubled(stream_for(copies, packet, now));
}

static inline void forget_print(Packet *packet) {
    packet->print_top = 0;
    packet->print = 0;
}

/* As `drop_copies`, for the packets in doubt. Only those still have their prints. */
static inline size_t settle_doubts(Copies *copies, Packet *packets, size_t count, uint64_t *frames) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if ((packets[i].print || packets[i].print_top) && proved_a_copy(copies, packets + i)) {
            *frames += !packets[i].wraps;
            continue;
        }
        if (kept < i) packets[kept] = packets[i];
        forget_print(packets + kept++);
    }
    return kept;
}

/* Moves the packets that are no copies to the front, without their prints, and returns how many they are.
 * `*frames` grows by the frames that were copies. */
static inline size_t drop_copies(Copies *copies, Packet *packets, size_t count, uint64_t *frames) {
    enum { AHEAD = 12 }; /* packets whose sets are fetched while this one is judged */
    bool any_doubt = false;
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (i + AHEAD < count) {
            __builtin_prefetch(sighting_set(copies, packets + i + AHEAD));
            __builtin_prefetch(stream_set(copies, packets + i + AHEAD));
        }
        Judgement judgement = judge(copies, packets + i);
        if (judgement == COPY) {
            *frames += !packets[i].wraps; /* a frame counts by its innermost packet */
            continue;
        }
        if (kept < i) packets[kept] = packets[i];
        if (judgement == IN_DOUBT)
            any_doubt = true;
        else
            forget_print(packets + kept);
        kept++;
    }
    return any_doubt ? settle_doubts(copies, packets, kept, frames) : kept;
}
