/* The blocks of a pcap file: one header, and a record for each packet. */
#pragma once
#include "cursor.h"

/* The magic numbers with which a file may begin. */
#define PCAP_MICRO UINT32_C(0xa1b2c3d4)
#define PCAP_NANO UINT32_C(0xa1b23c4d)
#define PCAP_MODIFIED UINT32_C(0xa1b2cd34) /* microseconds, and more of a header to each record */

/* A record's header. */
enum {
    RECORD_SECONDS_AT = 0,
    RECORD_TICKS_AT = 4,
    RECORD_CAPTURED_AT = 8,
    RECORD_LENGTH_AT = 12,
    RECORD_HEADER = 16,
    MODIFIED_RECORD_HEADER = 24,
};

enum { USUAL_SNAPLEN = 262144 }; /* tcpdump's; a record up to this long is believed, whatever the file's header says */

static inline bool is_pcap_magic(uint32_t word) {
    return is_either_way(word, PCAP_MICRO) || is_either_way(word, PCAP_NANO) || is_either_way(word, PCAP_MODIFIED);
}

static inline int pcap_header(Cursor *cursor, const uint8_t *data, size_t size, Block *block) {
    enum { VERSION_AT = 4, SNAPLEN_AT = 16, LINK_TYPE_AT = 20, HEADER = 24 };
    enum { VERSION = 2 };
    bool nano = has_magic(cursor, data, PCAP_NANO);
    cursor->modified = has_magic(cursor, data, PCAP_MODIFIED);
    bool is_pcap = nano || cursor->modified || has_magic(cursor, data, PCAP_MICRO);
    if (!is_pcap) return damaged(cursor, "no pcap or pcapng header");
    if (size < HEADER) return BLOCK_INCOMPLETE;
    if (read16(cursor, data + VERSION_AT) != VERSION) return damaged(cursor, "an unknown pcap version");
    cursor->format = FORMAT_PCAP;
    cursor->interfaces[0] = (Interface){
        .snaplen = read32(cursor, data + SNAPLEN_AT),
        .link_type = read32(cursor, data + LINK_TYPE_AT), /* less its upper half, on the frame check sequence */
    };
    set_resolution(&cursor->interfaces[0], nano ? NANO_RESOLUTION : MICRO_RESOLUTION);
    *block = (Block){.size = HEADER, .type = PCAP_MICRO};
    return BLOCK_OTHER;
}

static inline int64_t pcap_time(const Interface *interface, uint32_t seconds, uint32_t ticks) {
    if (ticks > interface->ticks_per_second) return BAD_TIME; /* some writers round up to one whole second */
    uint64_t tick = interface->resolution == NANO_RESOLUTION ? 1 : NANOS_IN_MICRO;
    return seconds * NANOS + ticks * tick;
}

static inline int pcap_record(Cursor *cursor, const uint8_t *data, size_t size, Block *block) {
    uint32_t header = cursor->modified ? MODIFIED_RECORD_HEADER : RECORD_HEADER;
    if (size < header) return BLOCK_INCOMPLETE;
    const Interface *interface = &cursor->interfaces[0];
    uint32_t seconds = read32(cursor, data + RECORD_SECONDS_AT);
    uint32_t ticks = read32(cursor, data + RECORD_TICKS_AT);
    uint32_t captured = read32(cursor, data + RECORD_CAPTURED_AT);
    uint32_t length = read32(cursor, data + RECORD_LENGTH_AT);
    bool beyond_snaplen = captured > USUAL_SNAPLEN && captured > interface->snaplen;
    if (captured > MAX_BLOCK || beyond_snaplen) return damaged(cursor, "an impossible packet length");
    if (!(seconds | ticks | captured | length)) return damaged(cursor, "zeros in place of a packet");
    if (size - header < captured) return BLOCK_INCOMPLETE;
    *block = (Block){
        .size = header + captured,
        .type = cursor->modified ? PCAP_MODIFIED : 0,
        .frame = data + header,
        .captured = captured,
        .length = length,
        .link_type = interface->link_type,
        .time = pcap_time(interface, seconds, ticks),
    };
    return BLOCK_PACKET;
}
