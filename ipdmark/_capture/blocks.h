/* Splits pcap and pcapng bytes into blocks: file headers, packet records and the rest. It needs no Python,
 * allocates nothing, and never reads past `size`. */
#pragma once
#include <stdlib.h>

#include "frame.h"
#include "pcap.h"
#include "pcapng.h"

/* Whether another file begins here, as after `cat`. A record's time can equal a magic number, so its lengths decide:
 * where they stand, a pcap header has a zero, and a pcapng section has a number too large for one. */
static inline bool begins_a_file(const Cursor *cursor, const uint8_t *data, size_t size) {
    uint32_t magic = read32(cursor, data);
    if (cursor->format == FORMAT_PCAPNG) return is_pcap_magic(magic);
    if (size < RECORD_HEADER) return false;
    if (!read32(cursor, data + RECORD_LENGTH_AT)) return is_pcap_magic(magic);
    return magic == NG_SECTION && is_either_way(read32(cursor, data + RECORD_CAPTURED_AT), NG_BYTE_ORDER);
}

/* Reads the block at `data`. After BLOCK_INCOMPLETE, call again from the same place with more bytes. */
static inline int next_block(Cursor *cursor, const uint8_t *data, size_t size, Block *block) {
    enum { MAGIC_BYTES = 4 };
    if (size < MAGIC_BYTES) return BLOCK_INCOMPLETE;
    if (cursor->format != FORMAT_UNSEEN && begins_a_file(cursor, data, size)) cursor->format = FORMAT_UNSEEN;
    if (cursor->format == FORMAT_PCAP) return pcap_record(cursor, data, size, block);
    if (cursor->format == FORMAT_PCAPNG || read32(cursor, data) == NG_SECTION)
        return ng_block(cursor, data, size, block);
    return pcap_header(cursor, data, size, block);
}

static inline bool is_file_header(const Block *block) {
    return block->type == PCAP_MICRO || block->type == NG_SECTION;
}

/* The time of the packet at `data`, if several follow one another there and agree on the hour. Else NO_TIME. */
static inline int64_t time_of_chain(Cursor *cursor, const uint8_t *data, size_t size) {
    enum { CHAIN = 4, MOST_APART = 3600 }; /* packets, and seconds */
    int64_t first = NO_TIME;
    for (int link = 0; link < CHAIN; link++) {
        Block block;
        bool is_ng = cursor->format == FORMAT_PCAPNG;
        if (size < RECORD_HEADER || (is_ng && read32(cursor, data) != NG_PACKET)) return NO_TIME;
        int found = is_ng ? ng_block(cursor, data, size, &block) : pcap_record(cursor, data, size, &block);
        if (found != BLOCK_PACKET || block.time < 0 || !block.captured) return NO_TIME;
        uint32_t length = read32(cursor, data + RECORD_LENGTH_AT);
        if (!is_ng && (length < block.captured || length > USUAL_SNAPLEN)) return NO_TIME;
        if (!link) first = block.time;
        if (llabs(block.time - first) > MOST_APART * (int64_t)NANOS) return NO_TIME;
        data += block.size;
        size -= block.size;
    }
    return first;
}

/* A guess at the time of some bytes from the middle of the file whose start the cursor has read. */
static inline int64_t time_in_sample(Cursor *cursor, const uint8_t *data, size_t size) {
    const char *damage = cursor->damage;
    int64_t time = NO_TIME;
    for (size_t at = 0; at < size && time == NO_TIME; at++)
        time = time_of_chain(cursor, data + at, size - at);
    cursor->damage = damage;
    return time;
}

static inline Frame frame_of(const Block *block) {
    size_t lost = block->length > block->captured ? block->length - block->captured : 0;
    return (Frame){.data = block->frame, .size = block->captured, .lost = lost, .place = block->interface};
}

/* NFLOG hands over packets in batches, up to a second late, so only the kernel's own time shows their spacing. */
static inline int64_t time_of_frame(const Block *block, const Frame *frame) {
    enum { SECONDS_AT = 0, MICROS_AT = 8 };
    enum { MOST_DELAY = 3600 }; /* seconds; beyond it, the records have been given new times on purpose */
    if (!frame->stamp) return block->time;
    uint64_t seconds = big64(frame->stamp + SECONDS_AT);
    uint64_t micros = big64(frame->stamp + MICROS_AT);
    bool is_sound = seconds < LAST_SECOND && micros < NANOS / NANOS_IN_MICRO;
    if (!is_sound || block->time < 0) return block->time;
    int64_t delay = block->time / (int64_t)NANOS - (int64_t)seconds;
    if (llabs(delay) > MOST_DELAY) return block->time;
    return seconds * NANOS + micros * NANOS_IN_MICRO;
}
