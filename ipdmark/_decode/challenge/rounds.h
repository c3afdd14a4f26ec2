/* Weighs every subject against every challenge, a round at a time, at a bounded cost. It needs no Python.
 *
 * Each pair is screened at each gate. One that passes gets a trial, which catches up from the history. So the screen
 * and the limits here decide only which tests are made, and can cost a finding but never make one. */
#pragma once
#include "trial.h"

/* terms.py has the first, and docs/challenges.md states them all. */
enum {
    MAX_CHALLENGES = 1024,
    MAX_PAIRS = 1 << 20, /* 152 MiB */
    MAX_TRIALS = 2048,   /* 120 MiB */
    PLENTY_OF_TRIALS = MAX_TRIALS * 3 / 4,
};

enum { FEWEST_BEATS = 4 };   /* with which a subject is screened, so that a scan costs no pairs */
enum { CHANCE_TRIALS = 64 }; /* that pass the screen by chance at one gate. While there are no more pairs, all pass. */

/* With so many bits, a trial stays open whatever the screen says: while there is plenty of room, and otherwise. */
#define LEAD_BITS 3
#define CLEAR_LEAD_BITS 12

typedef struct {
    Subjects subjects;
    int64_t clock_error, hastening;
    double least_price; /* of any test */
    Challenge challenges[MAX_CHALLENGES];
    uint32_t slots; /* up to the last that is in use */
    Trial *trials[MAX_TRIALS];
    uint32_t open;    /* trials */
    int64_t pairs;    /* over all subjects */
    bool needs_pairs; /* a subject has gone without, so silent ones must give up theirs */

    /* Screenings that were left out, for lack of room. */
    unsigned long long without_pair, without_trial;
} Rounds;

static void open_trial(Rounds *rounds, Subject *subject, uint32_t slot) {
    Trial *trial = rounds->open < MAX_TRIALS ? calloc(1, sizeof *trial) : NULL;
    if (!trial) {
        rounds->without_trial++;
        return;
    }
    trial->subject = subject;
    trial->challenge = &rounds->challenges[slot];
    trial->pair = &subject->pairs[slot];
    trial->pair->trial = trial;
    for (int test = 0; test < TESTS; test++) {
        trial->tests[test].next = trial->pair->resume;
        trial->tests[test].price = rounds->least_price;
    }
    trial->place = rounds->open++;
    rounds->trials[trial->place] = trial;
}

static void close_trial(Rounds *rounds, Trial *trial) {
    Trial *last = rounds->trials[--rounds->open];
    last->place = trial->place;
    rounds->trials[last->place] = last;
    trial->pair->trial = NULL;
    free(trial);
}

static void release_pairs(Subjects *subjects, Subject *subject) {
    Rounds *rounds = (Rounds *)subjects;
    for (uint32_t slot = 0; slot < subject->slots; slot++)
        if (subject->pairs[slot].trial) close_trial(rounds, subject->pairs[slot].trial);
    free(subject->pairs);
    rounds->pairs -= subject->slots;
    subject->pairs = NULL;
    subject->slots = 0;
}

/* False if there is no room. */
static bool provide_pairs(Rounds *rounds, Subject *subject) {
    if (subject->slots >= rounds->slots) return true;
    uint32_t more = rounds->slots - subject->slots;
    Pair *pairs = rounds->pairs + more <= MAX_PAIRS ? realloc(subject->pairs, rounds->slots * sizeof *pairs) : NULL;
    if (!pairs) return false;
    memset(pairs + subject->slots, 0, more * sizeof *pairs);
    for (Pair *pair = pairs; pair < pairs + subject->slots; pair++)
        if (pair->trial) pair->trial->pair = pair;
    subject->pairs = pairs;
    subject->slots = rounds->slots;
    rounds->pairs += more;
    return true;
}

/* Whether its pairs hold nothing that a later screening could not find again. */
static bool can_spare_pairs(const Rounds *rounds, const Subject *subject) {
    for (uint32_t slot = 0; slot < subject->slots; slot++) {
        const Pair *pair = &subject->pairs[slot];
        bool is_current = pair->serial == rounds->challenges[slot].serial;
        if (is_current && (pair->trial || pair->reported[SIGHTING] || pair->reported[PROOF])) return false;
    }
    return true;
}

/* The gates that are screened in one round. */
typedef struct {
    struct {
        uint32_t slot;
        uint64_t from, to;
    } of[MAX_CHALLENGES];
    int challenges;
    int64_t since; /* no earlier packet bears on any */
} Due;

static void find_due(Due *due, Rounds *rounds, int64_t now) {
    due->challenges = 0;
    due->since = INT64_MAX;
    for (uint32_t slot = 0; slot < rounds->slots; slot++) {
        Challenge *challenge = &rounds->challenges[slot];
        uint64_t from = challenge->screened > oldest_gate(challenge) ? challenge->screened : oldest_gate(challenge);
        uint64_t to = from;
        while (to < challenge->supplied && sighting_due(challenge, gate_at(challenge, to)) <= now)
            to++;
        challenge->screened = to;
        if (to == from) continue;
        due->of[due->challenges].slot = slot;
        due->of[due->challenges].from = from;
        due->of[due->challenges].to = to;
        due->challenges++;
        int64_t since = untouched_until(challenge, gate_at(challenge, from));
        if (since < due->since) due->since = since;
    }
}

static inline bool is_active(const Subject *subject, const Due *due) {
    return subject && subject->history.latest >= due->since && subject->history.beats >= FEWEST_BEATS;
}

/* A pair passes with mean odds above `bar`. */
static void screen_subject(Rounds *rounds, Subject *subject, const Due *due, float bar) {
    if (!provide_pairs(rounds, subject)) {
        rounds->without_pair += due->challenges;
        rounds->needs_pairs = true;
        return;
    }
    for (int each = 0; each < due->challenges; each++) {
        uint32_t slot = due->of[each].slot;
        const Challenge *challenge = &rounds->challenges[slot];
        Pair *pair = &subject->pairs[slot];
        if (pair->serial != challenge->serial) *pair = (Pair){.serial = challenge->serial};
        if (pair->reported[PROOF]) continue;
        bool passed = false;
        for (uint64_t gate = due->of[each].from; gate < due->of[each].to; gate++) {
            float odds = screen_take(pair->odds, &subject->history, challenge, gate_at(challenge, gate));
            if (odds) pair->hot = odds > bar;
            passed |= odds > bar;
        }
        if (passed && !pair->trial) open_trial(rounds, subject, slot);
    }
}

static void screen_all(Rounds *rounds, int64_t now) {
    Due due;
    find_due(&due, rounds, now);
    if (!due.challenges) return;
    Subjects *subjects = &rounds->subjects;
    int64_t active = 0;
    for (uint32_t number = 0; number < subject_numbers(subjects); number++) {
        Subject *subject = subject_at(subjects, number);
        if (is_active(subject, &due))
            active++;
        else if (subject && rounds->needs_pairs && can_spare_pairs(rounds, subject))
            release_pairs(subjects, subject);
    }
    rounds->needs_pairs = false;

    int64_t pairs = active * subjects->live;
    float bar = pairs > CHANCE_TRIALS ? (float)pairs / CHANCE_TRIALS : 0;
    for (uint32_t number = 0; number < subject_numbers(subjects); number++) {
        Subject *subject = subject_at(subjects, number);
        if (is_active(subject, &due)) screen_subject(rounds, subject, &due, bar);
    }
}

/* A trial that is closed opens again if its pair passes the screen, and then goes back to its last beginning. */
static bool deserves_trial(const Rounds *rounds, const Trial *trial, int64_t now) {
    bool has_plenty = rounds->open < PLENTY_OF_TRIALS;
    if (trial->pair->reported[PROOF]) return has_plenty; /* only so that it can be listed */
    if (lead_of(trial) >= (has_plenty ? LEAD_BITS : CLEAR_LEAD_BITS)) return true;
    bool is_silent = now - trial->subject->history.latest > rounds->subjects.store.span;
    bool has_lost = !trial->proof.weight;
    return !is_silent && (!has_lost || (trial->pair->hot && has_plenty));
}

/* Every packet before `now` has been taken. */
static void run_round(Rounds *rounds, int64_t now, Judge judge) {
    screen_all(rounds, now);
    for (uint32_t place = rounds->open; place-- > 0;) {
        Trial *trial = rounds->trials[place];
        advance_sighting(trial, now, judge);
        advance_proof(trial, now, judge);
        if (!deserves_trial(rounds, trial, now)) close_trial(rounds, trial);
    }
}

/* NULL if there is no room. */
static Challenge *add_challenge(Rounds *rounds, int64_t start, int64_t guard, int64_t window) {
    uint32_t slot = 0;
    while (slot < rounds->slots && rounds->challenges[slot].serial)
        slot++;
    Gate *gates = slot < MAX_CHALLENGES ? malloc(KEPT_GATES * sizeof *gates) : NULL;
    if (!gates) return NULL;
    if (slot == rounds->slots) rounds->slots++;
    rounds->subjects.live++;
    Challenge *challenge = &rounds->challenges[slot];
    *challenge = (Challenge){
        .serial = ++rounds->subjects.known,
        .start = start,
        .guard = guard,
        .window = window,
        .clock_error = rounds->clock_error,
        .gates = gates,
    };
    set_reaches(challenge, rounds->hastening);
    return challenge;
}

static void remove_challenge(Rounds *rounds, Challenge *challenge) {
    for (uint32_t place = rounds->open; place-- > 0;)
        if (rounds->trials[place]->challenge == challenge) close_trial(rounds, rounds->trials[place]);
    free(challenge->gates);
    *challenge = (Challenge){0};
    rounds->subjects.live--;
    while (rounds->slots && !rounds->challenges[rounds->slots - 1].serial)
        rounds->slots--;
    if (rounds->slots) return;
    for (uint32_t number = 0; rounds->pairs && number < subject_numbers(&rounds->subjects); number++) {
        Subject *subject = subject_at(&rounds->subjects, number);
        if (subject) release_pairs(&rounds->subjects, subject);
    }
}

/* False with no memory. Close it in either case. */
static bool rounds_open(Rounds *rounds, uint32_t max_flows) {
    rounds->subjects.release = release_pairs;
    return subjects_open(&rounds->subjects, max_flows);
}

static void rounds_close(Rounds *rounds) {
    for (uint32_t slot = 0; slot < rounds->slots; slot++)
        free(rounds->challenges[slot].gates);
    subjects_close(&rounds->subjects);
}
