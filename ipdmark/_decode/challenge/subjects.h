/* What is weighed against gates: each flow, and each group of connections that share their addresses, protocol and
 * service port. This is the challenges' reader of the flow table. */
#pragma once
#include "../flows/flows.h"
#include "history.h"

enum { FLAG_FIN = 0x01, FLAG_SYN = 0x02, FLAG_ACK = 0x10 }; /* TCP's */

/* Which end opened a connection. reported.py has the same numbers. */
enum { NOT_SEEN, BY_SOURCE, BY_DESTINATION };

typedef struct Pair Pair;

typedef struct {
    History history;
    const FlowEntry *entry; /* NULL until its first packet. A group's name has 0 for the client's port. */
    int64_t birth;
    uint32_t known, live; /* challenges at its birth: all so far, and those that had not ended */
    Pair *pairs;          /* by the challenge's slot */
    uint32_t slots;       /* that have a pair */
    uint32_t group;       /* of a flow; 0 if it has no ports */
    uint16_t client_port; /* of a flow */
    uint8_t opened_by;
    bool is_group;
    bool wraps; /* other flows have been found inside it */
} Subject;

/* With one connection so far it is the same as that flow, and keeps no history. */
typedef struct {
    FlowEntry entry;
    Subject subject;
    uint32_t members; /* flows in the table */
    uint32_t founder; /* its only one so far, or else 0 */
} Group;

typedef struct Subjects {
    Reader reader; /* whose slice is a Subject */
    FlowTable groups;
    Store store;
    uint32_t known, live;                          /* challenges */
    void (*release)(struct Subjects *, Subject *); /* frees its pairs */
} Subjects;

static inline Group *group_at(Subjects *subjects, uint32_t index) {
    return table_at(&subjects->groups, index);
}

static inline int tcp_flags_of(const FlowName *flow) {
    return flow->protocol == IPPROTO_TCP ? flow->tcp_flags : 0;
}

static inline int opener_of(const FlowName *flow) {
    if (!(tcp_flags_of(flow) & FLAG_SYN)) return NOT_SEEN;
    return tcp_flags_of(flow) & FLAG_ACK ? BY_DESTINATION : BY_SOURCE;
}

/* A relay passes on the opening and the closing of a connection, as it does its data. */
static inline bool is_full(const FlowName *flow) {
    return is_icmp(flow->protocol) || !flow->bare || tcp_flags_of(flow) & (FLAG_SYN | FLAG_FIN);
}

/* Where the opening was not seen, the service has the lower port. */
static uint8_t *client_port_in(FlowName *name, int opened_by) {
    bool source_is_higher = big16(name->source_port) > big16(name->destination_port);
    bool source_is_client = opened_by == NOT_SEEN ? source_is_higher : opened_by == BY_SOURCE;
    return source_is_client ? name->source_port : name->destination_port;
}

/* The group's second connection has come. With no room for the first one's history, it goes without. */
static void begin_group(Subjects *subjects, Group *group) {
    const History *first = &((Subject *)slice_of(&subjects->reader, group->founder))->history;
    History *history = &group->subject.history;
    if (!first->ring || !history_copy(history, first, first->capacity, &subjects->store))
        history->whole_from = first->latest + 1;
    group->founder = 0;
}

static void join_group(Subjects *subjects, uint32_t index, Subject *flow) {
    FlowName name = flow->entry->name;
    uint8_t *port = client_port_in(&name, flow->opened_by);
    flow->client_port = big16(port);
    if (!flow->client_port) return;
    memset(port, 0, sizeof name.source_port);
    FlowKey key = key_of(&subjects->groups, &name);
    key.network = flow->entry->network;
    key.hash += key.network >> 32;

    flow->group = table_find_key(&subjects->groups, key);
    bool is_new = !flow->group;
    if (is_new) flow->group = table_add_key(&subjects->groups, key); /* there is room for one a flow */
    Group *group = group_at(subjects, flow->group);
    group->members++;
    if (is_new) {
        group->subject = *flow;
        group->subject.entry = &group->entry;
        group->subject.is_group = true;
        group->founder = index;
    } else if (group->founder) {
        begin_group(subjects, group);
    }
}

static inline void record(Subjects *subjects, Subject *subject, const Packet *packet, uint16_t port) {
    history_add(&subject->history, packet->time, is_full(&packet->flow), port, &subjects->store);
    if (subject->history.latest < subject->birth) subject->birth = subject->history.latest; /* the clock stepped back */
    subject->wraps |= packet->wraps;
}

static void subjects_take(Reader *reader, uint32_t index, const Packet *packet) {
    Subjects *subjects = (Subjects *)reader;
    Subject *flow = slice_of(reader, index);
    if (!flow->entry) {
        *flow = (Subject){
            .entry = &flow_at(reader->flows, index)->entry,
            .birth = packet->time,
            .known = subjects->known,
            .live = subjects->live,
            .opened_by = opener_of(&packet->flow),
        };
        join_group(subjects, index, flow);
    }
    record(subjects, flow, packet, flow->client_port);
    if (!flow->group) return;
    Group *group = group_at(subjects, flow->group);
    if (!group->founder) record(subjects, &group->subject, packet, flow->client_port);
}

static void close_subject(Subjects *subjects, Subject *subject) {
    subjects->release(subjects, subject);
    history_close(&subject->history, &subjects->store);
}

static void subjects_forget(Reader *reader, uint32_t index) {
    Subjects *subjects = (Subjects *)reader;
    Subject *flow = slice_of(reader, index);
    close_subject(subjects, flow);
    if (!flow->group) return;
    Group *group = group_at(subjects, flow->group);
    if (--group->members) return;
    close_subject(subjects, &group->subject);
    table_remove(&subjects->groups, flow->group);
}

/* Subjects are numbered from 0, the flows first. Many numbers have none. */
static inline uint32_t subject_numbers(const Subjects *subjects) {
    return subjects->reader.flows ? subjects->reader.flows->table.used + subjects->groups.used : 0;
}

static inline Subject *subject_at(Subjects *subjects, uint32_t number) {
    Flows *flows = subjects->reader.flows;
    if (number < flows->table.used) return has_flow(flows, number + 1) ? slice_of(&subjects->reader, number + 1) : NULL;
    Group *group = group_at(subjects, number - flows->table.used + 1);
    return group->entry.live ? &group->subject : NULL;
}

/* For a table of at most `limit` flows. False with no memory. Close it in either case, after that table. */
static bool subjects_open(Subjects *subjects, uint32_t limit) {
    subjects->reader = (Reader){.slice_size = sizeof(Subject), .take = subjects_take, .forget = subjects_forget};
    subjects->store.spare = SPARE_BEATS;
    return table_open(&subjects->groups, limit, sizeof(Group));
}

static void subjects_close(Subjects *subjects) {
    table_close(&subjects->groups);
}
