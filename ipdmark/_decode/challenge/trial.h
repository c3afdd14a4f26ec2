/* One subject against one challenge, in full: a sighting and a proof, each taken from gate to gate. */
#pragma once
#include "proof.h"
#include "sighting.h"
#include "subjects.h"

enum { SIGHTING, PROOF, TESTS }; /* reported.py has the same numbers */
enum { MOST_PORTS = 256 };       /* that a test tells apart */

typedef struct {
    uint16_t port;
    uint16_t times; /* that it has been noted */
} Port;

/* The latest last. */
typedef struct {
    int count;
    Port ports[MOST_PORTS];
} Ports;

/* What a test's evidence rests on. */
typedef struct {
    int64_t start; /* the time of its first packet */
    int64_t time;  /* up to which it has been weighed */
    uint64_t packets;
    uint32_t gates; /* that had packets */
    Ports sent;     /* the clients' */
    Ports hit;
} Basis;

typedef struct {
    uint64_t next; /* gate */
    double price;  /* in bits, as far as it is known */
    Basis basis;
} Test;

typedef struct {
    Subject *subject;
    const Challenge *challenge;
    Pair *pair;
    uint32_t place; /* among the open trials */
    Test tests[TESTS];
    Sighting sighting;
    Proof proof;
} Trial;

struct Pair {
    float odds[COARSE_DELAYS]; /* the screen's */
    Trial *trial;
    uint64_t resume; /* the gate with which a new trial begins; those before it have led nowhere */
    uint32_t serial; /* of the challenge that this is for */
    bool hot;        /* it passed the screen at the latest gate that had packets */
    bool reported[TESTS];
};

/* Asked when a test has reached its price. It returns the true price, which if it is met has been reported. */
typedef struct {
    double (*ask)(void *context, const Trial *, int test);
    void *context;
} Judge;

static void note_port(Ports *set, uint16_t port) {
    int at = set->count - 1;
    while (at >= 0 && set->ports[at].port != port)
        at--;
    Port noted = {.port = port, .times = at < 0 ? 0 : set->ports[at].times};
    if (noted.times < UINT16_MAX) noted.times++;
    if (at < 0 && set->count < MOST_PORTS) at = set->count++;
    if (at < 0) at = 0; /* the oldest makes room */
    memmove(set->ports + at, set->ports + at + 1, (set->count - 1 - at) * sizeof noted);
    set->ports[set->count - 1] = noted;
}

/* Adds the packets from a gate's window until the next one's. False if there are none. */
static bool extend_basis(Basis *basis, const History *history, const Challenge *challenge, const Gate *gate) {
    uint32_t from = place_of(history, untouched_until(challenge, gate));
    uint32_t to = place_of(history, proof_due(challenge, gate));
    if (from == to) return false;
    if (!basis->gates) basis->start = beat_at(history, from)->time;
    basis->gates++;
    for (uint32_t place = from; place < to; place++) {
        basis->packets += beat_at(history, place)->packets;
        note_port(&basis->sent, beat_at(history, place)->port);
    }
    return true;
}

/* Of the connections that sent within reach of a gate, the one with the clearest onset is taken to have hit. */
static void note_hit(Basis *basis, const History *history, int64_t earliest, int64_t latest) {
    const Beat *clearest = NULL;
    uint32_t to = place_of(history, latest);
    for (uint32_t place = place_of(history, earliest); place < to; place++)
        if (!clearest || beat_at(history, place)->onset > clearest->onset) clearest = beat_at(history, place);
    if (clearest) note_port(&basis->hit, clearest->port);
}

/* After a gate, within which the packets come, as far as the test has found. */
static int64_t delay_of(const Trial *trial, int test) {
    return test == PROOF ? trial->challenge->reaches[leader_of(&trial->proof).reach] : trial->sighting.delay;
}

static inline double bits_of(const Trial *trial, int test) {
    return test == PROOF ? proof_bits(&trial->proof) : log2(trial->sighting.total);
}

/* The bits that the better test has won, before the price of where it began. */
static inline double lead_of(const Trial *trial) {
    const Sighting *sighting = &trial->sighting;
    double sighted = trial->pair->reported[SIGHTING] || !sighting->staked ? 0 : sighting->total / sighting->staked;
    return log2(fmax(sighted, trial->proof.capital));
}

/* The test's next gate, if it is due by `now`. It passes over those that the history or the challenge has lost, and
 * then sets `*broken`. */
static const Gate *next_due(Trial *trial, int test, int64_t now, bool *broken) {
    const Challenge *challenge = trial->challenge;
    const Subject *subject = trial->subject;
    uint64_t *next = &trial->tests[test].next;
    *broken = *next < oldest_gate(challenge);
    if (*broken) *next = oldest_gate(challenge);
    for (; *next < challenge->supplied; ++*next) {
        const Gate *gate = gate_at(challenge, *next);
        int64_t due = test == PROOF ? proof_due(challenge, gate) : sighting_due(challenge, gate);
        int64_t from = untouched_until(challenge, gate);
        if (from < subject->birth || from < subject->history.whole_from) {
            *broken = true;
            continue;
        }
        if (due > now) return NULL;
        trial->tests[test].basis.time = due;
        ++*next;
        return gate;
    }
    return NULL;
}

/* Once a test has taken a gate. */
static void conclude(Trial *trial, int test, const Gate *gate, Judge judge) {
    const Subject *subject = trial->subject;
    if (subject->is_group && subject->history.latest >= gate->opens) {
        int64_t earliest = gate->at - trial->challenge->clock_error;
        note_hit(&trial->tests[test].basis, &subject->history, earliest, gate->at + delay_of(trial, test));
    }
    double bits = bits_of(trial, test);
    if (bits < trial->tests[test].price) return;
    trial->tests[test].price = judge.ask(judge.context, trial, test);
    trial->pair->reported[test] = bits >= trial->tests[test].price;
}

static void advance_sighting(Trial *trial, int64_t now, Judge judge) {
    const History *history = &trial->subject->history;
    Sighting *sighting = &trial->sighting;
    Basis *basis = &trial->tests[SIGHTING].basis;
    while (!trial->pair->reported[SIGHTING] && !trial->pair->reported[PROOF]) {
        bool broken;
        const Gate *gate = next_due(trial, SIGHTING, now, &broken);
        if (broken) *sighting = (Sighting){0};
        if (!gate) return;
        double weight = beginning_weight(trial->challenge, gate, trial->subject->birth);
        if (sighting->total < weight) *basis = (Basis){.time = basis->time}; /* what went before counts for nothing */
        extend_basis(basis, history, trial->challenge, gate);
        sighting_take(sighting, history, trial->challenge, gate, weight);
        conclude(trial, SIGHTING, gate, judge);
    }
}

/* A proof with no weight has yet to begin. */
static void give_up_proof(Trial *trial) {
    trial->proof.weight = 0;
    trial->proof.capital = 0;
}

static void advance_proof(Trial *trial, int64_t now, Judge judge) {
    const History *history = &trial->subject->history;
    Proof *proof = &trial->proof;
    Basis *basis = &trial->tests[PROOF].basis;
    while (!trial->pair->reported[PROOF]) {
        bool broken;
        const Gate *gate = next_due(trial, PROOF, now, &broken);
        if (broken) give_up_proof(trial); /* to skip a gate that depends on the packets would bend the bound */
        if (!gate) return;
        if (!proof->weight) {
            proof_begin(proof, beginning_weight(trial->challenge, gate, trial->subject->birth));
            *basis = (Basis){.time = basis->time};
        }
        bool any = extend_basis(basis, history, trial->challenge, gate);
        proof_take(proof, history, trial->challenge, gate, any);
        conclude(trial, PROOF, gate, judge);
        if (!proof_is_lost(proof)) continue;
        give_up_proof(trial);
        trial->pair->resume = trial->tests[PROOF].next;
    }
}
