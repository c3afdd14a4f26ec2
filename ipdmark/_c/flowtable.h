/* A bounded hash table of flows. Entries begin with a FlowEntry and are named by index; 0 is "none".
 * The memory is reserved at once but touched only as it is used, so the cost follows the flows seen. */
#pragma once
#include <stdbool.h>
#include <stdlib.h>
#include <sys/random.h>

#include "headers.h"

typedef struct {
    FlowName name;
    uint64_t network; /* as in a Packet; the embedder sees none */
    uint32_t chain; /* the next entry of the bucket, or of the free list */
    bool live;
} FlowEntry;

typedef struct {
    char *entries;
    uint32_t *buckets;
    size_t stride;
    uint32_t limit, count, used, free, mask;
    uint64_t seed[11];
} FlowTable;

static inline void *table_at(const FlowTable *table, uint32_t index) {
    return table->entries + index * table->stride;
}

static inline bool table_open(FlowTable *table, uint32_t limit, size_t stride) {
    uint32_t buckets = 64;
    while (buckets < limit) buckets *= 2;
    *table = (FlowTable){.entries = calloc(limit + 1, stride), .buckets = calloc(buckets, sizeof(uint32_t)),
                         .stride = stride, .limit = limit, .mask = buckets - 1};
    return table->entries && table->buckets &&
           getrandom(table->seed, sizeof table->seed, 0) == sizeof table->seed;
}

static inline void table_close(FlowTable *table) {
    free(table->entries);
    free(table->buckets);
}

/* Multiply-shift with random multipliers is strongly universal: no sender can aim flows at one bucket. */
static inline uint32_t flow_hash(const uint64_t seed[11], const FlowName *name) {
    uint32_t words[10] = {0};
    memcpy(words, name, FLOW_IDENTITY);
    uint64_t sum = seed[10];
    for (int i = 0; i < 10; i++) sum += seed[i] * words[i];
    return sum >> 32;
}

static inline uint32_t *table_bucket(const FlowTable *table, const FlowName *name, uint64_t network) {
    return &table->buckets[(flow_hash(table->seed, name) + (network >> 32)) & table->mask];
}

static inline uint32_t table_find_in(const FlowTable *table, const FlowName *name, uint64_t network) {
    uint32_t index = *table_bucket(table, name, network);
    while (index) {
        const FlowEntry *entry = table_at(table, index);
        if (memcmp(&entry->name, name, FLOW_IDENTITY) == 0 && entry->network == network) break;
        index = entry->chain;
    }
    return index;
}

/* A zeroed entry for a flow that is not in the table, or 0 when the table is full. */
static inline uint32_t table_add_in(FlowTable *table, const FlowName *name, uint64_t network) {
    if (table->count == table->limit) return 0;
    uint32_t index = table->free ? table->free : ++table->used, *bucket = table_bucket(table, name, network);
    FlowEntry *entry = table_at(table, index);
    if (table->free) table->free = entry->chain;
    memset(entry, 0, table->stride);
    *entry = (FlowEntry){*name, network, *bucket, true};
    table->count++;
    return *bucket = index;
}

static inline uint32_t table_find(const FlowTable *table, const FlowName *name) { return table_find_in(table, name, 0); }

static inline uint32_t table_add(FlowTable *table, const FlowName *name) { return table_add_in(table, name, 0); }

static inline void table_remove(FlowTable *table, uint32_t index) {
    FlowEntry *entry = table_at(table, index);
    uint32_t *link = table_bucket(table, &entry->name, entry->network);
    while (*link != index) link = &((FlowEntry *)table_at(table, *link))->chain;
    *link = entry->chain;
    entry->chain = table->free;
    entry->live = false;
    table->free = index;
    table->count--;
}
