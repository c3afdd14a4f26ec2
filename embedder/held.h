/* The packets that are held. They wait in delay queues, which are all lists in one pool.
 * A packet is named by its index in the pool; 0 is "none". */
#pragma once
#include <stdlib.h>

#include "netlink.h"

typedef struct {
    int64_t time; /* from which its rule tells when it leaves */
    Ticket ticket;
    uint32_t next;     /* in its delay queue, or in the free list */
    uint32_t segments; /* full-sized packets that it weighs as much as */
} Held;

typedef struct {
    Held *packets;
    uint32_t used;     /* the highest index that has been given out */
    uint32_t free;     /* the first of the free list */
    uint32_t segments; /* of all held packets together */
} Pool;

/* The indexes and the place mean nothing while it is empty. */
typedef struct {
    uint32_t oldest;
    uint32_t newest;
    uint32_t count;
    uint32_t place; /* of its timer in the heap */
} DelayQueue;

/* The index of a place that holds no packet: one from the free list, or else a new one. */
static inline uint32_t pool_take(Pool *pool) {
    uint32_t index = pool->free;
    if (!index) return ++pool->used;
    pool->free = pool->packets[index].next;
    return index;
}

/* The caller sees to it that the pool has room. */
static inline void enqueue(Pool *pool, DelayQueue *queue, Held packet) {
    uint32_t index = pool_take(pool);
    pool->packets[index] = packet;
    pool->segments += packet.segments;
    if (queue->count)
        pool->packets[queue->newest].next = index;
    else
        queue->oldest = index;
    queue->newest = index;
    queue->count++;
}

/* This and `dequeue` are for a queue that is not empty. */
static inline const Held *oldest(const Pool *pool, const DelayQueue *queue) {
    return &pool->packets[queue->oldest];
}

static inline Ticket dequeue(Pool *pool, DelayQueue *queue) {
    uint32_t index = queue->oldest;
    Held *packet = &pool->packets[index];
    queue->oldest = packet->next;
    queue->count--;
    pool->segments -= packet->segments;
    packet->next = pool->free;
    pool->free = index;
    return packet->ticket;
}
