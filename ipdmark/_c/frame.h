/* A captured frame, and how far it has been read. */
#pragma once
#include "headers.h"

/* Why a frame holds no packet. These go on from parse_ip's codes, and _capture/skips.py has the same numbers. */
enum { NO_TIME_GIVEN = IP_NOT_IP + 1, TIME_IS_BAD, TUNNEL_CUT, TUNNEL_TOO_DEEP };

/* A type that is not read is given as the sort of its number, plus that number. */
enum {
    OTHER_LINK = 1 << 16,
    OTHER_ETHERTYPE = 2 << 16,
    OTHER_LLC = 3 << 16,
    OTHER_PPP = 4 << 16,
    OTHER_FAMILY = 5 << 16,
    OTHER_LINUX = 6 << 16, /* the small protocol numbers of a cooked capture */
    OTHER_WIFI = 7 << 16,  /* a frame's type and subtype */
    ENCRYPTED = 8 << 16,   /* plus the ethertype of MACsec, or 0 for Wi-Fi */
};

enum { MAX_VLANS = 2 };   /* that tell flows apart: a provider's and its customer's */
enum { VLAN_ID = 0xfff }; /* the bits of a tag below its priority */
enum { WORD_BYTES = 4 };  /* many headers count their length in these, or are padded to a whole one */

typedef struct {
    const uint8_t *data;
    size_t size;               /* of what was captured; once an IP header is read, of no more than its packet */
    size_t lost;               /* bytes behind those, that were not captured */
    size_t at;                 /* the first byte that is not yet read */
    uint64_t place;            /* a digest of all that tells where it was seen, and that forwarding changes */
    uint16_t vlans[MAX_VLANS]; /* the outer ones since the last IP header, then zeros */
    const uint8_t *stamp;      /* NFLOG's own time, if there is one */
} Frame;

static inline bool has(const Frame *frame, size_t count) {
    return frame->at + count <= frame->size;
}

static inline const uint8_t *here(const Frame *frame) {
    return frame->data + frame->at;
}

static inline size_t bytes_left(const Frame *frame) {
    return frame->size - frame->at;
}

/* Steps over `count` bytes and returns them, or NULL if they were not captured. */
static inline const uint8_t *take_bytes(Frame *frame, size_t count) {
    if (!has(frame, count)) return NULL;
    frame->at += count;
    return here(frame) - count;
}

static inline unsigned padded_to_words(unsigned length) {
    return (length + WORD_BYTES - 1) / WORD_BYTES * WORD_BYTES;
}

/* Reads the byte after the three as well. */
static inline uint32_t upper24(const uint8_t *bytes) {
    return big32(bytes) >> 8;
}

static inline uint64_t big64(const uint8_t *bytes) {
    return (uint64_t)big32(bytes) << 32 | big32(bytes + 4);
}

static inline unsigned little16(const uint8_t *bytes) {
    return (unsigned)bytes[1] << 8 | bytes[0];
}

#define GOLDEN_MULTIPLIER UINT64_C(0x9e3779b97f4a7c15) /* 2^64 over the golden ratio */

/* Spreads every bit over the upper half. */
static inline uint64_t stirred(uint64_t value) {
    return (value ^ value >> 32) * GOLDEN_MULTIPLIER;
}

static inline void note_place(Frame *frame, uint64_t detail) {
    frame->place = stirred(frame->place + detail);
}

static inline void note_vlan(Frame *frame, unsigned tag) {
    note_place(frame, tag & VLAN_ID);
    for (int i = 0; i < MAX_VLANS; i++) {
        if (frame->vlans[i]) continue;
        frame->vlans[i] = tag & VLAN_ID; /* a tag with no id only gives a priority, and so takes no place */
        return;
    }
}
