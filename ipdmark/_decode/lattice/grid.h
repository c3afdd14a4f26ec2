/* The decoder's units. Time is counted in ticks, and a marked flow's releases lie whole slots apart. */
#pragma once

enum { TICK_BITS = 8, TICKS = 1 << TICK_BITS /* in a slot */ };
enum { MAX_SIZE = 15 };     /* trains of more packets than this all look alike to the aligner */
enum { MAX_TRAINS = 4096 }; /* the most that a lane keeps, and that one look takes */

static inline int nearest_slot(int ticks) {
    return (ticks + TICKS / 2) >> TICK_BITS;
}

/* How far `ticks` lies from a whole number of slots, from -TICKS / 2 up. */
static inline int residual_of(int ticks) {
    return ticks - nearest_slot(ticks) * TICKS;
}
