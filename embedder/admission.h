/* Which new flows get a place in the table. _admission.py is the readable twin, and gives the reasons. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum { ADMISSION_BURST = 2000, ADMISSION_PROOF = 3, ADMISSION_PLACES = 1 << 16 };
#define ADMISSION_INTERVAL_NS 10000000LL

typedef struct {
    uint16_t check; /* the part of a flow's hash that its place does not give */
    uint16_t packets;
} Trial;

typedef struct {
    int64_t spent_until;
    Trial on_trial[ADMISSION_PLACES];
} Admission;

static inline void admission_open(Admission *self) { self->spent_until = -ADMISSION_BURST * ADMISSION_INTERVAL_NS; }

/* Takes a packet of a flow that is not in the table. */
static inline bool admits(Admission *self, uint32_t hash, int64_t now) {
    int64_t earliest = now - ADMISSION_BURST * ADMISSION_INTERVAL_NS;
    if (self->spent_until < earliest) self->spent_until = earliest;
    if (self->spent_until + ADMISSION_INTERVAL_NS <= now) {
        self->spent_until += ADMISSION_INTERVAL_NS;
        return true;
    }
    Trial *trial = &self->on_trial[hash % ADMISSION_PLACES];
    uint16_t check = hash / ADMISSION_PLACES;
    int packets = trial->check == check ? trial->packets + 1 : 1;
    *trial = (Trial){.check = check, .packets = packets % ADMISSION_PROOF};
    return packets == ADMISSION_PROOF;
}
