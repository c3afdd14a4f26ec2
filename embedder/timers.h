/* Which delay queue is due next: a binary heap with one timer for each that holds packets.
 * A queue knows its timer's place, so that the timer can be moved or removed with no search. */
#pragma once
#include "held.h"

enum { EARLIEST = 1 }; /* the heap's root. The children of place n are at 2n and 2n + 1. */

typedef struct {
    int64_t release; /* of the queue's oldest packet */
    DelayQueue *queue;
} Timer;

typedef struct {
    Timer *heap;
    uint32_t count; /* and so the last place in use */
} Timers;

static inline bool timers_open(Timers *timers, uint32_t limit) {
    timers->heap = calloc(EARLIEST + limit, sizeof(Timer));
    return timers->heap;
}

static inline void put_timer(Timers *timers, uint32_t place, Timer timer) {
    timers->heap[place] = timer;
    timer.queue->place = place;
}

/* Moves a hole at `place` towards the root, past all timers that are later than `release`. Returns where it ends. */
static inline uint32_t hole_up(Timers *timers, uint32_t place, int64_t release) {
    const Timer *heap = timers->heap;
    while (place > EARLIEST && heap[place / 2].release > release) {
        put_timer(timers, place, heap[place / 2]);
        place /= 2;
    }
    return place;
}

/* The same away from the root, past those that are earlier. */
static inline uint32_t hole_down(Timers *timers, uint32_t place, int64_t release) {
    const Timer *heap = timers->heap;
    while (2 * place <= timers->count) {
        uint32_t child = 2 * place;
        bool sibling_is_earlier = child < timers->count && heap[child + 1].release < heap[child].release;
        child += sibling_is_earlier;
        if (heap[child].release >= release) break;
        put_timer(timers, place, heap[child]);
        place = child;
    }
    return place;
}

/* Puts `timer` where it belongs, starting from the hole at `place`. */
static inline void settle(Timers *timers, uint32_t place, Timer timer) {
    place = hole_up(timers, place, timer.release);
    place = hole_down(timers, place, timer.release);
    put_timer(timers, place, timer);
}

static inline void add_timer(Timers *timers, DelayQueue *queue, int64_t release) {
    timers->count++;
    settle(timers, timers->count, (Timer){.release = release, .queue = queue});
}

static inline void move_timer(Timers *timers, DelayQueue *queue, int64_t release) {
    settle(timers, queue->place, (Timer){.release = release, .queue = queue});
}

static inline void remove_timer(Timers *timers, const DelayQueue *queue) {
    uint32_t last = timers->count;
    timers->count--;
    if (queue->place < last) settle(timers, queue->place, timers->heap[last]);
}
