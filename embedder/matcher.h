/* Finds the first selector that names a packet, with no state for its flow.
 * _engine/matcher.py is the readable twin, and packs the tables. */
#pragma once
#include <endian.h>
#include <stdlib.h>

#include "counts.h"

typedef unsigned __int128 Value; /* of any field, up to an IPv6 address */

/* The fields of a packet that a selector may ask about. The ports come last, since a fragment may have none. */
enum { SOURCE, DESTINATION, PROTOCOL, WAY_IN, WAY_OUT, SOURCE_PORT, DESTINATION_PORT, FIELDS };
enum { NO_PORT = 1 << 16 }; /* for a protocol that has none */

typedef struct {
    Value low;
    Value high; /* included */
} Range;

/* A stretch of one of the matcher's arrays, which is sorted. */
typedef struct {
    uint32_t start;
    uint32_t count;
} Span;

/* A selector for one IP version, and its release rule. */
typedef struct {
    int64_t hold; /* 0 for the lattice */
    uint32_t selector;
    uint32_t mark;
    uint32_t mask;
    uint8_t version;
    uint8_t per_flow;
    uint8_t takes_outer; /* packets of the router's own tunnels */
    uint8_t by_port;
    Span fields[FIELDS]; /* of ranges */
} Match;

/* A match that is worth trying on the packets of this address. */
typedef struct {
    Value address;
    uint32_t place;
} Filed;

enum { BY_SOURCE, BY_DESTINATION, BY_NEITHER, FILES };                   /* the last has all under address 0 */
enum { TUNNEL_PROTOCOLS, TUNNEL_PORTS, TUNNEL_ENTRANCES, TUNNEL_SIGNS }; /* as in _tunnels.py */

typedef struct {
    Span files[FILES];          /* of `filed` */
    Span tunnels[TUNNEL_SIGNS]; /* of `ranges` */
} Contents;

typedef struct {
    Contents contents;
    Match *matches; /* in order of precedence */
    Range *ranges;
    Filed *filed;
    uint32_t match_count;
    uint32_t range_count;
    uint32_t filed_count;
} Matcher;

/* What is asked about a packet. */
typedef struct {
    Value fields[FIELDS];
    uint32_t mark;
    uint8_t version;
    bool is_outer;
} Facts;

static void matcher_close(Matcher *self) {
    free(self->matches);
    free(self->ranges);
    free(self->filed);
}

static bool spans_fit(const Span *spans, int count, uint32_t room) {
    for (int i = 0; i < count; i++)
        if (spans[i].start > room || spans[i].count > room - spans[i].start) return false;
    return true;
}

/* Whether nothing in the tables leads outside them. */
static bool matcher_is_sound(const Matcher *self) {
    for (uint32_t i = 0; i < self->match_count; i++) {
        const Match *match = &self->matches[i];
        if (match->selector >= SELECTORS || !spans_fit(match->fields, FIELDS, self->range_count)) return false;
    }
    for (uint32_t i = 0; i < self->filed_count; i++)
        if (self->filed[i].place >= self->match_count) return false;
    return spans_fit(self->contents.files, FILES, self->filed_count) &&
           spans_fit(self->contents.tunnels, TUNNEL_SIGNS, self->range_count);
}

static inline bool within(const Matcher *self, Span span, Value value) {
    if (!span.count) return false;
    const Range *range = self->ranges + span.start;
    for (uint32_t left = span.count; left > 1; left -= left / 2)
        if (range[left / 2].low <= value) range += left / 2;
    return range->low <= value && value <= range->high;
}

static inline Value address_value(const uint8_t *address, int version) {
    if (version == 4) return big32(address);
    uint64_t halves[2];
    memcpy(halves, address, sizeof halves);
    return (Value)be64toh(halves[0]) << 64 | be64toh(halves[1]);
}

static inline bool protocol_has_ports(int protocol) {
    return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_DCCP || protocol == IPPROTO_SCTP ||
           protocol == IPPROTO_UDPLITE;
}

/* Whether one of the router's own tunnels has sent it. */
static inline bool is_outer(const Matcher *self, const Arrival *arrival) {
    const Span *signs = self->contents.tunnels;
    if (arrival->route.in_interface) return false;
    if (arrival->name.protocol != IPPROTO_UDP) return within(self, signs[TUNNEL_PROTOCOLS], arrival->name.protocol);
    return !arrival->route.has_owner || within(self, signs[TUNNEL_PORTS], big16(arrival->name.destination_port));
}

static inline Facts facts_of(const Matcher *self, const Arrival *arrival) {
    const FlowName *name = &arrival->name;
    bool has_ports = protocol_has_ports(name->protocol);
    return (Facts){
        .fields[SOURCE] = address_value(name->source, name->version),
        .fields[DESTINATION] = address_value(name->destination, name->version),
        .fields[PROTOCOL] = name->protocol,
        .fields[WAY_IN] = arrival->route.in_interface,
        .fields[WAY_OUT] = arrival->route.out_interface,
        .fields[SOURCE_PORT] = has_ports ? big16(name->source_port) : NO_PORT,
        .fields[DESTINATION_PORT] = has_ports ? big16(name->destination_port) : NO_PORT,
        .mark = arrival->route.mark,
        .version = name->version,
        .is_outer = is_outer(self, arrival),
    };
}

static inline bool enters_tunnel(const Matcher *self, const Facts *facts) {
    return !facts->is_outer && within(self, self->contents.tunnels[TUNNEL_ENTRANCES], facts->fields[WAY_OUT]);
}

/* By the first so many `fields`. */
static inline bool meets(const Matcher *self, const Match *match, const Facts *facts, int fields) {
    if (facts->version != match->version || (facts->mark & match->mask) != match->mark) return false;
    for (int field = 0; field < fields; field++)
        if (!within(self, match->fields[field], facts->fields[field])) return false;
    return match->takes_outer || !facts->is_outer;
}

/* The place of the first match under this address that the packet meets, or `best` if that comes sooner. */
static inline uint32_t search_file(const Matcher *self, int file, Value address, const Facts *facts, int fields,
                                   uint32_t best) {
    Span span = self->contents.files[file];
    if (!span.count) return best;
    const Filed *filed = self->filed + span.start;
    const Filed *end = filed + span.count;
    for (uint32_t left = span.count; left > 1; left -= left / 2)
        if (filed[left / 2].address < address) filed += left / 2;
    if (filed->address < address) filed++;
    for (; filed < end && filed->address == address && filed->place < best; filed++)
        if (meets(self, &self->matches[filed->place], facts, fields)) return filed->place;
    return best;
}

/* The first match that the packet meets, if that is a challenge's. Otherwise NULL. */
static inline const Match *find_challenge(const Matcher *self, const Facts *facts, bool with_ports) {
    int fields = with_ports ? FIELDS : SOURCE_PORT;
    uint32_t best = self->match_count;
    best = search_file(self, BY_SOURCE, facts->fields[SOURCE], facts, fields, best);
    best = search_file(self, BY_DESTINATION, facts->fields[DESTINATION], facts, fields, best);
    best = search_file(self, BY_NEITHER, 0, facts, fields, best);
    return best < self->match_count && self->matches[best].hold ? &self->matches[best] : NULL;
}
