/* What the readers of pcap and pcapng share: the place in a file, and the block that is found there. */
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* These bound what a damaged or hostile file can make a reader hold. */
enum { MAX_BLOCK = 16 << 20, MAX_INTERFACES = 4096 };

/* What a reader finds. The first two are blocks. */
enum { BLOCK_PACKET, BLOCK_OTHER, BLOCK_INCOMPLETE, BLOCK_DAMAGED };

/* Times are nanoseconds since 1970, or one of these. parse.py has the same numbers. */
enum { NO_TIME = -1, BAD_TIME = -2 };
#define NANOS UINT64_C(1000000000)      /* in a second */
#define LAST_SECOND INT64_C(4611686000) /* in 2116: sums of two times still fit 63 bits */
enum { NANOS_IN_MICRO = 1000 };

/* A resolution says that a tick is 10^-resolution seconds, or a power of two when the top bit is set. */
enum { MICRO_RESOLUTION = 6, NANO_RESOLUTION = 9, BINARY_RESOLUTION = 0x80 };

typedef struct {
    uint64_t ticks_per_second; /* 0 when the resolution is absurd */
    int64_t offset;            /* seconds to add to each time */
    uint32_t snaplen;
    uint16_t link_type;
    uint8_t resolution;
} Interface;

/* What the bytes so far have said. All zero at the start of a file. */
typedef struct {
    enum { FORMAT_UNSEEN, FORMAT_PCAP, FORMAT_PCAPNG } format;
    bool swapped;       /* the file's byte order is not this machine's */
    bool modified;      /* it is a pcap file of the kind PCAP_MODIFIED */
    const char *damage; /* what stands in the way of the next block, or NULL */
    uint32_t interface_count;
    Interface interfaces[MAX_INTERFACES]; /* of the present section; a pcap file has only the first */
} Cursor;

typedef struct {
    uint32_t size;
    uint32_t type;        /* pcapng's block type; in pcap, PCAP_MICRO for a header, and PCAP_MODIFIED or 0 */
    const uint8_t *frame; /* this and the rest are for packets only */
    uint32_t captured;
    uint32_t length; /* on the wire, as the file has it */
    int link_type;
    int64_t time;
    uint32_t interface;
} Block;

/* read16, read32 and read64 take a number in the file's byte order. */
#define DEFINE_READ(bits)                                                             \
    static inline uint##bits##_t read##bits(const Cursor *cursor, const uint8_t *at) { \
        uint##bits##_t value;                                                         \
        memcpy(&value, at, sizeof value);                                             \
        return cursor->swapped ? __builtin_bswap##bits(value) : value;                \
    }
DEFINE_READ(16)
DEFINE_READ(32)
DEFINE_READ(64)

static inline int damaged(Cursor *cursor, const char *damage) {
    cursor->damage = damage;
    return BLOCK_DAMAGED;
}

/* Sets the byte order so that the word at `at` reads as `magic`, if either order does. */
static inline bool has_magic(Cursor *cursor, const uint8_t *at, uint32_t magic) {
    if (read32(cursor, at) == __builtin_bswap32(magic)) cursor->swapped = !cursor->swapped;
    return read32(cursor, at) == magic;
}

static inline bool is_either_way(uint32_t word, uint32_t magic) {
    return word == magic || word == __builtin_bswap32(magic);
}

static inline void set_resolution(Interface *interface, uint8_t resolution) {
    enum { MOST_BINARY = 63, MOST_DECIMAL = 19 }; /* the exponents of the highest powers that fit 64 bits */
    bool binary = resolution & BINARY_RESOLUTION;
    unsigned exponent = resolution & ~BINARY_RESOLUTION;
    interface->resolution = resolution;
    interface->ticks_per_second = 0;
    if (exponent > (binary ? MOST_BINARY : MOST_DECIMAL)) return;
    interface->ticks_per_second = 1;
    for (unsigned power = 0; power < exponent; power++)
        interface->ticks_per_second *= binary ? 2 : 10;
}
