/* Shares something limited among hosts, so that none can take it all. _engine/shares.py is the readable twin, and
 * explains it. */
#pragma once
#include <endian.h>

#include "headers.h"

enum { SHARE_BITS = 14, SHARE_COUNTERS = 1 << SHARE_BITS };
enum { NEIGHBOURS = 16 };   /* so many of its network's count against a host as one of its own does */
enum { RESERVED_PART = 8 }; /* of a table: the last eighth is shared out, and the rest goes to whoever comes */
enum { IPV4_HOST_SHIFT = 32, IPV4_NETWORK_SHIFT = 40 }; /* from the first 64 bits of a source */
#define GOLDEN UINT64_C(0x9e3779b97f4a7c15)             /* 2^64 over the golden ratio */

/* The counters of a source address, and of its /24 or /64. */
typedef struct {
    uint16_t host;
    uint16_t network;
} Origin;

typedef struct {
    uint32_t limit;
    uint32_t reserve; /* the part of it that is shared out */
    uint32_t taken;
    uint32_t by_host[SHARE_COUNTERS];
    uint32_t by_network[SHARE_COUNTERS];
} Shares;

static inline uint16_t counter_of(uint64_t number) {
    return number * GOLDEN >> (64 - SHARE_BITS);
}

static inline Origin origin_of(const FlowName *name) {
    uint64_t halves[2];
    memcpy(halves, name->source, sizeof halves);
    uint64_t high = be64toh(halves[0]);
    if (name->version == 4)
        return (Origin){counter_of(high >> IPV4_HOST_SHIFT), counter_of(high >> IPV4_NETWORK_SHIFT)};
    return (Origin){counter_of(high * GOLDEN + be64toh(halves[1])), counter_of(high)};
}

/* For memory that is zero. */
static inline void shares_open(Shares *self, uint32_t limit, uint32_t reserve) {
    self->limit = limit;
    self->reserve = reserve;
}

static inline bool may_take(const Shares *self, Origin origin) {
    uint32_t left = self->taken < self->limit ? self->limit - self->taken : 0;
    uint32_t load = self->by_host[origin.host] + self->by_network[origin.network] / NEIGHBOURS;
    return left > self->reserve || load < left;
}

static inline void take_share(Shares *self, Origin origin) {
    self->taken++;
    self->by_host[origin.host]++;
    self->by_network[origin.network]++;
}

static inline void return_share(Shares *self, Origin origin) {
    self->taken--;
    self->by_host[origin.host]--;
    self->by_network[origin.network]--;
}

/* Halves all that has been taken, so many times: fewer than 32. */
static inline void halve_shares(Shares *self, int times) {
    self->taken >>= times;
    for (int i = 0; i < SHARE_COUNTERS; i++) {
        self->by_host[i] >>= times;
        self->by_network[i] >>= times;
    }
}
