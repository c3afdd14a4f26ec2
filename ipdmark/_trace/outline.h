/* One line of a log as a row. outline.py has the same layout, and says what each field means. */
#pragma once
#include "values.h"

enum { START, END, SEEN, REQUEST, UNDECODED, HEALTH, OTHER, UNCLEAR }; /* kinds of row */
enum { NAMED_HOST = 1, NAMED_PORT = 2, NAMED_COMMUNITY = 4 };
enum { MILLISECOND = 1000 * MICROSECOND };

typedef struct {
    int64_t flow, pair, code; /* hashes */
    int64_t start, until;     /* times */
    uint32_t tag;
    uint32_t line, offset, size; /* where its text is */
    uint32_t batch;
    uint8_t kind;
    uint8_t named;
    uint8_t bystander;
    uint8_t plain;
} Row;

/* Of a flow. What has a size of 0, or is NO_PORT, is not asked. */
typedef struct {
    const unsigned char *first, *last; /* of a range of addresses */
    size_t size;
    int32_t port;
    Slice community;
} Asked;

/* An event's members. The last of them are named after the types of event, and hold the details of one. */
enum { TIMESTAMP, TYPE, VERSION, HOST, SRC_IP, SRC_PORT, DEST_IP, DEST_PORT, PROTO, COMMUNITY, FIRST_TYPE };
enum { OF_START = FIRST_TYPE, OF_END, OF_DETECTION, OF_BYSTANDER, OF_SIGHTING, OF_SELECTOR };
enum { OF_UNDECODED = OF_SELECTOR + 1, OF_HEARTBEAT, OF_GAP, MEMBER_COUNT };
static const Slice MEMBERS[MEMBER_COUNT] = {
    [TIMESTAMP] = NAME("timestamp"),
    [TYPE] = NAME("event_type"),
    [VERSION] = NAME("format_version"),
    [HOST] = NAME("host"),
    [SRC_IP] = NAME("src_ip"),
    [SRC_PORT] = NAME("src_port"),
    [DEST_IP] = NAME("dest_ip"),
    [DEST_PORT] = NAME("dest_port"),
    [PROTO] = NAME("proto"),
    [COMMUNITY] = NAME("community_id"),
    [OF_START] = NAME("mark_start"),
    [OF_END] = NAME("mark_end"),
    [OF_DETECTION] = NAME("detection"),
    [OF_BYSTANDER] = NAME("bystander"),
    [OF_SIGHTING] = NAME("sighting"),
    [OF_SELECTOR] = NAME("selector"),
    [OF_UNDECODED] = NAME("undecoded"),
    [OF_HEARTBEAT] = NAME("heartbeat"),
    [OF_GAP] = NAME("gap"),
};

/* The kind of row for each type. A request is left to outline.py. */
static const uint8_t KINDS[MEMBER_COUNT] = {
    [OF_START] = START,         [OF_END] = END,          [OF_DETECTION] = SEEN,
    [OF_BYSTANDER] = SEEN,      [OF_SIGHTING] = SEEN,    [OF_SELECTOR] = UNCLEAR,
    [OF_UNDECODED] = UNDECODED, [OF_HEARTBEAT] = HEALTH, [OF_GAP] = HEALTH,
};

/* The members of its details. Those from KEY_ID to HOLD make the code. */
enum { TAG, KEY_ID, STEP, LADDER, HOLD, SELECTOR, BEGAN, LAST_PACKET, MAX_DWELL, SCHEME, PER, DETAIL_COUNT };
static const Slice DETAILS[DETAIL_COUNT] = {
    [TAG] = NAME("tag"),
    [KEY_ID] = NAME("key_id"),
    [STEP] = NAME("step_seconds"),
    [LADDER] = NAME("ladder_seconds"),
    [HOLD] = NAME("hold_seconds"),
    [SELECTOR] = NAME("selector"),
    [BEGAN] = NAME("start"),
    [LAST_PACKET] = NAME("last_packet"),
    [MAX_DWELL] = NAME("max_dwell_seconds"),
    [SCHEME] = NAME("scheme"),
    [PER] = NAME("per"),
};

/* The values of SCHEME, and of PER. */
static const Slice LATTICE = NAME("lattice"), CHALLENGE = NAME("challenge");
static const Slice PER_HOST = NAME("host"), PER_FLOW = NAME("flow");

/* Those of MurmurHash3's finaliser. */
#define MIXING_MULTIPLIER UINT64_C(0xff51afd7ed558ccd)
enum { MIXING_SHIFT = 33 };

/* Takes in eight bytes at a time. The size fills what the bytes leave of the last word. */
static inline uint64_t mixed(uint64_t hash, const void *bytes, size_t size) {
    for (size_t at = 0; at <= size; at += sizeof(uint64_t)) {
        uint64_t word = size;
        size_t left = size - at;
        if (at < size) memcpy(&word, (const char *)bytes + at, left < sizeof word ? left : sizeof word);
        hash = (hash ^ word) * MIXING_MULTIPLIER;
        hash ^= hash >> MIXING_SHIFT;
    }
    return hash;
}

static inline bool is_among(Address address, const Asked *asked) {
    if (address.size != asked->size) return !asked->size;
    return memcmp(asked->first, address.bytes, asked->size) <= 0 &&
           memcmp(address.bytes, asked->last, asked->size) <= 0;
}

/* One of another length may be the same, with an escape or a space. */
static inline bool may_be_community(Slice value, const Asked *asked) {
    if (!asked->community.size) return true;
    return value.size && (value.size != asked->community.size || is_same(value, asked->community));
}

/* A shipper may have made an object of it. */
static inline bool is_host(Slice value) {
    return is_string_or_absent(value) || is_object(value);
}

/* This and the next leave a hash of the ends in `pair`. It is of values, and so the same however they are spelled. */
static inline bool read_flow(const Slice *members, const Asked *asked, Row *row) {
    Address source, destination;
    int32_t ports[2];
    if (!read_address(members[SRC_IP], &source)) return false;
    if (!read_address(members[DEST_IP], &destination)) return false;
    if (!read_port(members[SRC_PORT], &ports[0])) return false;
    if (!read_port(members[DEST_PORT], &ports[1])) return false;
    uint64_t hash = mixed(0, ports, sizeof ports);
    hash = mixed(hash, source.bytes, source.size);
    row->pair = mixed(hash, destination.bytes, destination.size);
    if (is_among(source, asked) || is_among(destination, asked)) row->named |= NAMED_HOST;
    if (asked->port == NO_PORT || asked->port == ports[0] || asked->port == ports[1]) row->named |= NAMED_PORT;
    if (may_be_community(members[COMMUNITY], asked)) row->named |= NAMED_COMMUNITY;
    return is_string(members[PROTO]) && is_host(members[HOST]) && is_string_or_absent(members[COMMUNITY]);
}

/* For a host that was challenged as a whole, of whose flow only the source counts. */
static inline bool read_sender(const Slice *members, const Asked *asked, Row *row) {
    Address source;
    if (!read_address(members[SRC_IP], &source)) return false;
    row->pair = mixed(0, source.bytes, source.size);
    if (is_among(source, asked)) row->named |= NAMED_HOST;
    if (asked->port == NO_PORT) row->named |= NAMED_PORT;
    if (!asked->community.size) row->named |= NAMED_COMMUNITY;
    return is_host(members[HOST]);
}

/* Whether a mark is plainly the lattice's, or plainly a challenge. Only the second has PER. */
static inline bool has_clear_scheme(const Slice *details) {
    if (!details[HOLD].size) {
        bool is_lattice = !details[SCHEME].size || is_same(details[SCHEME], LATTICE);
        return is_lattice && !details[PER].size;
    }
    if (!is_digit(*details[HOLD].at) || !is_same(details[SCHEME], CHALLENGE)) return false;
    return is_same(details[PER], PER_HOST) || is_same(details[PER], PER_FLOW);
}

static inline bool read_times(Slice timestamp, const Slice *details, int kind, Row *row) {
    int64_t began = 0;
    if (!read_time(timestamp, &row->until)) return false;
    if (details[BEGAN].size && !read_time(details[BEGAN], &began)) return false;
    if (kind != END) {
        bool began_earlier = kind == SEEN && began && began < row->until;
        row->start = began_earlier ? began : row->until;
        return true;
    }
    row->start = began;
    if (details[LAST_PACKET].size && !read_time(details[LAST_PACKET], &row->until)) return false;
    if (!details[MAX_DWELL].size) return true;
    int64_t dwell;
    if (!read_dwell(details[MAX_DWELL], &dwell)) return false;
    row->until += dwell;
    return true;
}

/* These hashes are of spellings. Where one differs, a start merely seems to lack its end, and is read in full. */
static inline bool read_mark(const Slice *members, const Slice *details, Row *row) {
    uint64_t code = 0;
    for (int i = KEY_ID; i <= HOLD; i++)
        code = mixed(code, details[i].at, details[i].size);
    uint64_t pair = mixed(row->flow ^ code, members[HOST].at, members[HOST].size);
    if (!is_same(details[PER], PER_HOST)) pair = mixed(pair, members[PROTO].at, members[PROTO].size);
    row->pair = pair ^ row->start / MILLISECOND; /* a log store may have cut one of the two to that */
    row->code = code;
    if (!has_clear_scheme(details)) return false;
    if (details[STEP].size && !is_digit(*details[STEP].at)) return false;
    if (details[LADDER].size && *details[LADDER].at != '[') return false;
    return is_string_or_absent(details[KEY_ID]) && is_string_or_absent(details[SELECTOR]);
}

/* False unless the line is one object, and its type a string with no escape. */
static inline bool read_members(const char *line, Slice *members) {
    if (*line != '{') return false;
    const char *end = pass_object(line, 0, (Wanted){.names = MEMBERS, .values = members, .count = MEMBER_COUNT});
    if (!end || *pass_spaces(end) != '\n') return false;
    return is_string(members[TYPE]) && pass_string(members[TYPE].at, false);
}

/* The member that holds the details for this type of event, or MEMBER_COUNT if tracing has no use for it. */
static inline int member_for(Slice type) {
    int member = FIRST_TYPE;
    while (member < MEMBER_COUNT && !is_same(type, MEMBERS[member]))
        member++;
    return member;
}

static inline bool is_known_version(Slice version) {
    return !version.size || (version.size == 1 && (*version.at == '1' || *version.at == '2'));
}

/* Whether a string, or none, has only printable ASCII with no space or escape, and so needs no tidying. */
static inline bool is_plain_word(Slice value) {
    for (size_t at = 0; at < value.size; at++)
        if (value.at[at] <= ' ' || value.at[at] > '~' || value.at[at] == '\\') return false;
    return true;
}

/* Returns the row's kind. */
static inline int outline_line(const char *line, const Asked *asked, Row *row) {
    Slice members[MEMBER_COUNT] = {0};
    if (!read_members(line, members)) return UNCLEAR;
    int type = member_for(members[TYPE]);
    if (type == MEMBER_COUNT) return OTHER;
    int kind = KINDS[type];
    if (kind == UNCLEAR || !is_known_version(members[VERSION]) || !is_object(members[type])) return UNCLEAR;
    row->plain = kind != UNDECODED && is_plain_word(members[COMMUNITY]);
    if (kind > SEEN) return read_time(members[TIMESTAMP], &row->until) ? kind : UNCLEAR;

    Slice details[DETAIL_COUNT] = {0};
    pass_object(members[type].at, 1, (Wanted){.names = DETAILS, .values = details, .count = DETAIL_COUNT});
    /* In this order, since each hash takes in what was read before it. */
    if (!read_tag(details[TAG], &row->tag)) return UNCLEAR;
    bool is_per_host = kind != SEEN && is_same(details[PER], PER_HOST);
    bool has_ends = is_per_host ? read_sender(members, asked, row) : read_flow(members, asked, row);
    if (!has_ends) return UNCLEAR;
    row->flow = mixed(row->pair, &row->tag, sizeof row->tag);
    if (!read_times(members[TIMESTAMP], details, kind, row)) return UNCLEAR;
    if (kind != SEEN && !read_mark(members, details, row)) return UNCLEAR;
    row->bystander = type == OF_BYSTANDER;
    return kind;
}

/* Fills in a row for each line that is not empty, and returns how many. The text ends with a newline. */
static inline size_t outline_text(const char *text, size_t size, const Asked *asked, Row *rows, size_t room) {
    size_t count = 0;
    uint32_t line = 1;
    for (const char *at = text; at < text + size && count < room; line++) {
        const char *end = memchr(at, '\n', text + size - at);
        if (pass_spaces(at) != end) {
            Row *row = &rows[count];
            *row = (Row){.line = line, .offset = at - text, .size = end - at};
            row->kind = outline_line(at, asked, row);
            count++;
        }
        at = end + 1;
    }
    return count;
}
