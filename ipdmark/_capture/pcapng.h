/* The blocks of a pcapng file. Places count from a block's start. */
#pragma once
#include "cursor.h"
#include "frame.h"

/* The types of block that are read. */
enum { NG_INTERFACE = 1, NG_OLD_PACKET = 2, NG_SIMPLE_PACKET = 3, NG_PACKET = 6, NG_SECTION = 0x0a0d0d0a };

/* Every block begins with its type and its size, and ends with its size again. */
enum { NG_SIZE_AT = 4, NG_BODY_AT = 8, NG_TRAILER = 4, NG_LEAST_BLOCK = NG_BODY_AT + NG_TRAILER };

#define NG_BYTE_ORDER UINT32_C(0x1a2b3c4d) /* begins a section's body */

/* For less than a second's ticks. */
static inline uint64_t nanos_of(const Interface *interface, uint64_t ticks) {
    uint64_t unit = interface->ticks_per_second;
    if (unit <= UINT64_MAX / NANOS) return ticks * NANOS / unit;
    if (interface->resolution < BINARY_RESOLUTION) return ticks / (unit / NANOS);
    /* In two halves, since the product needs more than 64 bits. */
    uint64_t upper = (ticks >> 32) * NANOS;
    uint64_t lower = (ticks & UINT32_MAX) * NANOS;
    return (upper + (lower >> 32)) / (unit >> 32);
}

static inline int64_t ng_time(const Interface *interface, uint64_t ticks) {
    uint64_t unit = interface->ticks_per_second;
    if (!unit) return BAD_TIME;
    int64_t seconds;
    if (__builtin_add_overflow(ticks / unit, interface->offset, &seconds)) return BAD_TIME;
    if (seconds < 0 || seconds > LAST_SECOND) return BAD_TIME;
    return seconds * NANOS + nanos_of(interface, ticks % unit);
}

static inline int ng_section(Cursor *cursor, const uint8_t *data, uint32_t size) {
    enum { VERSION_AT = 12, OPTIONS_AT = 24 };
    enum { VERSION = 1 };
    if (size < OPTIONS_AT + NG_TRAILER || read16(cursor, data + VERSION_AT) != VERSION)
        return damaged(cursor, "an unknown pcapng version");
    cursor->format = FORMAT_PCAPNG;
    cursor->interface_count = 0;
    return BLOCK_OTHER;
}

/* Reads the `size` bytes of options at `data`. False if one reaches beyond them. */
static inline bool ng_interface_options(const Cursor *cursor, const uint8_t *data, uint32_t size,
                                        Interface *interface) {
    enum { LENGTH_AT = 2, VALUE_AT = 4 }; /* in an option, which begins with its code */
    enum { OPTION_END = 0, OPTION_RESOLUTION = 9, OPTION_OFFSET = 14 };
    uint32_t at = 0;
    while (at + VALUE_AT <= size) {
        uint32_t code = read16(cursor, data + at);
        uint32_t length = read16(cursor, data + at + LENGTH_AT);
        const uint8_t *value = data + at + VALUE_AT;
        if (code == OPTION_END) break;
        if (at + VALUE_AT + length > size) return false;
        if (code == OPTION_RESOLUTION && length == 1) set_resolution(interface, *value);
        if (code == OPTION_OFFSET && length == sizeof(int64_t)) interface->offset = (int64_t)read64(cursor, value);
        at += VALUE_AT + padded_to_words(length);
    }
    return true;
}

static inline int ng_interface(Cursor *cursor, const uint8_t *data, uint32_t size) {
    enum { LINK_TYPE_AT = 8, SNAPLEN_AT = 12, OPTIONS_AT = 16 };
    if (size < OPTIONS_AT + NG_TRAILER) return damaged(cursor, "an interface block that is too short");
    if (cursor->interface_count == MAX_INTERFACES) return damaged(cursor, "over 4,096 interfaces in one section");
    Interface interface = {
        .link_type = read16(cursor, data + LINK_TYPE_AT),
        .snaplen = read32(cursor, data + SNAPLEN_AT),
    };
    set_resolution(&interface, MICRO_RESOLUTION);
    if (!ng_interface_options(cursor, data + OPTIONS_AT, size - OPTIONS_AT - NG_TRAILER, &interface))
        return damaged(cursor, "an interface option longer than its block");
    cursor->interfaces[cursor->interface_count++] = interface;
    return BLOCK_OTHER;
}

/* The number of a packet's interface. A simple block names none, and is of the first. */
static inline uint32_t ng_interface_of(const Cursor *cursor, const uint8_t *data, uint32_t type) {
    if (type == NG_SIMPLE_PACKET) return 0;
    return type == NG_PACKET ? read32(cursor, data + NG_BODY_AT) : read16(cursor, data + NG_BODY_AT);
}

/* Completes a block whose size and type are set. */
static inline int ng_packet(Cursor *cursor, const uint8_t *data, Block *block) {
    enum { UPPER_TICKS_AT = 12, LOWER_TICKS_AT = 16, CAPTURED_AT = 20, LENGTH_AT = 24, HEADER = 28 };
    enum { SIMPLE_LENGTH_AT = 8, SIMPLE_HEADER = 12 };
    bool simple = block->type == NG_SIMPLE_PACKET;
    uint32_t header = simple ? SIMPLE_HEADER : HEADER;
    if (block->size < header + NG_TRAILER) return damaged(cursor, "a packet block that is too short");
    uint32_t number = ng_interface_of(cursor, data, block->type);
    if (number >= cursor->interface_count) return damaged(cursor, "a packet on an undeclared interface");
    const Interface *interface = &cursor->interfaces[number];
    block->interface = number;
    block->frame = data + header;
    block->link_type = interface->link_type;
    if (simple) {
        block->time = NO_TIME;
        block->captured = block->length = read32(cursor, data + SIMPLE_LENGTH_AT);
        if (interface->snaplen && block->captured > interface->snaplen) block->captured = interface->snaplen;
    } else {
        uint64_t ticks = (uint64_t)read32(cursor, data + UPPER_TICKS_AT) << 32 | read32(cursor, data + LOWER_TICKS_AT);
        block->time = ng_time(interface, ticks);
        block->captured = read32(cursor, data + CAPTURED_AT);
        block->length = read32(cursor, data + LENGTH_AT);
    }
    if (block->captured > block->size - header - NG_TRAILER) return damaged(cursor, "a packet longer than its block");
    return BLOCK_PACKET;
}

static inline int ng_block(Cursor *cursor, const uint8_t *data, size_t size, Block *block) {
    if (size < NG_LEAST_BLOCK) return BLOCK_INCOMPLETE;
    uint32_t type = read32(cursor, data); /* a section's reads the same in either byte order */
    if (type == NG_SECTION && !has_magic(cursor, data + NG_BODY_AT, NG_BYTE_ORDER))
        return damaged(cursor, "a section with no byte-order mark");
    *block = (Block){.size = read32(cursor, data + NG_SIZE_AT), .type = type};
    if (block->size < NG_LEAST_BLOCK || block->size % WORD_BYTES || block->size > MAX_BLOCK)
        return damaged(cursor, "an impossible block length");
    if (size < block->size) return BLOCK_INCOMPLETE;
    if (read32(cursor, data + block->size - NG_TRAILER) != block->size)
        return damaged(cursor, "a block whose two lengths differ");
    switch (type) {
    case NG_SECTION:
        return ng_section(cursor, data, block->size);
    case NG_INTERFACE:
        return ng_interface(cursor, data, block->size);
    case NG_PACKET:
    case NG_OLD_PACKET:
    case NG_SIMPLE_PACKET:
        return ng_packet(cursor, data, block);
    }
    return BLOCK_OTHER;
}
