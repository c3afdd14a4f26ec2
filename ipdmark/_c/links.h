/* Finds the IP packet inside a link-layer frame. Never reads past `size`. Link types are pcap's LINKTYPE. */
#pragma once
#include "headers.h"

enum { LINK_UNKNOWN = IP_NOT_IP + 1 };

enum {
    LINK_NULL = 0,
    LINK_ETHERNET = 1,
    LINK_PPP = 9,
    LINK_RAW_OLD = 12,
    LINK_RAW_OPENBSD = 14,
    LINK_PPP_HDLC = 50,
    LINK_PPPOE = 51,
    LINK_RAW = 101,
    LINK_CISCO_HDLC = 104,
    LINK_LOOP = 108,
    LINK_SLL = 113,
    LINK_IPV4 = 228,
    LINK_IPV6 = 229,
    LINK_SLL2 = 276,
};

/* Each `past_` function steps `*at` over one layer and those inside it. It returns IP_WHOLE when `*at`
 * has reached an IP header, and otherwise the reason why there is none. */

static inline int past_mpls(const uint8_t *data, size_t size, size_t *at) {
    do {
        if (*at + 4 > size) return IP_TRUNCATED;
        *at += 4;
    } while (!(data[*at - 2] & 1));
    return IP_WHOLE; /* MPLS does not name its payload: the version field decides */
}

static inline int past_ppp(const uint8_t *data, size_t size, size_t *at) {
    if (*at + 2 <= size && big16(data + *at) == 0xff03) *at += 2;
    if (*at + 2 > size) return IP_TRUNCATED;
    unsigned protocol = data[(*at)++];
    if (!(protocol & 1)) protocol = protocol << 8 | data[(*at)++]; /* an odd byte is a compressed field */
    if (protocol == 0x0281 || protocol == 0x0283) return past_mpls(data, size, at);
    return protocol == 0x21 || protocol == 0x57 ? IP_WHOLE : IP_NOT_IP;
}

static inline int past_ethertype(unsigned type, const uint8_t *data, size_t size, size_t *at) {
    for (;;) {
        switch (type) {
        case 0x0800:
        case 0x86dd:
            return IP_WHOLE;
        case 0x8100: /* VLAN tags */
        case 0x88a8:
        case 0x9100:
            *at += 4;
            break;
        case 0x8847:
        case 0x8848:
            return past_mpls(data, size, at);
        case 0x8864: /* PPPoE session */
            *at += 6;
            return past_ppp(data, size, at);
        default: /* up to 1500 it is a length, and LLC follows; only SNAP leads on to an ethertype */
            if (type > 1500) return IP_NOT_IP;
            if (*at + 3 <= size && memcmp(data + *at, "\xaa\xaa\x03", 3)) return IP_NOT_IP;
            if (*at + 8 > size) return IP_TRUNCATED;
            if (big16(data + *at + 3) || (data[*at + 5] && data[*at + 5] != 0xf8)) return IP_NOT_IP;
            *at += 8;
        }
        if (*at > size) return IP_TRUNCATED;
        type = big16(data + *at - 2);
    }
}

/* A header of fixed length, with an ethertype at `type_at`. */
static inline int past_fixed(size_t length, size_t type_at, const uint8_t *data, size_t size, size_t *at) {
    if (size < length) return IP_TRUNCATED;
    *at = length;
    return past_ethertype(big16(data + type_at), data, size, at);
}

static inline int past_sll(size_t length, size_t type_at, const uint8_t *data, size_t size, size_t *at) {
    if (size < length) return IP_TRUNCATED;
    unsigned type = big16(data + type_at); /* small values are Linux's own, and 4 is LLC */
    return type <= 1500 && type != 4 ? IP_NOT_IP : past_fixed(length, type_at, data, size, at);
}

static inline int past_loopback(const uint8_t *data, size_t size, size_t *at) {
    if (size < 4) return IP_TRUNCATED;
    *at = 4;
    if (data[1] || data[2] || (data[0] && data[3])) return IP_NOT_IP;
    switch (data[0] | data[3]) { /* an address family in either byte order; each system has its own IPv6 */
    case 2: case 10: case 23: case 24: case 28: case 30:
        return IP_WHOLE;
    }
    return IP_NOT_IP;
}

static inline int past_link(int link_type, const uint8_t *data, size_t size, size_t *at) {
    *at = 0;
    switch (link_type) {
    case LINK_ETHERNET:
        return past_fixed(14, 12, data, size, at);
    case LINK_SLL:
        return past_sll(16, 14, data, size, at);
    case LINK_SLL2:
        return past_sll(20, 0, data, size, at);
    case LINK_RAW:
    case LINK_RAW_OLD:
    case LINK_RAW_OPENBSD:
    case LINK_IPV4:
    case LINK_IPV6:
        return IP_WHOLE;
    case LINK_NULL:
    case LINK_LOOP:
        return past_loopback(data, size, at);
    case LINK_CISCO_HDLC:
        return past_fixed(4, 2, data, size, at);
    case LINK_PPP:
    case LINK_PPP_HDLC:
        return past_ppp(data, size, at);
    case LINK_PPPOE:
        if (size >= 2 && data[1]) return IP_NOT_IP; /* discovery */
        return past_ethertype(0x8864, data, size, at);
    }
    return LINK_UNKNOWN;
}

/* As parse_ip, from the start of a frame. It may also return LINK_UNKNOWN. */
static inline int parse_link(int link_type, const uint8_t *data, size_t size, FlowName *flow) {
    size_t at;
    int kind = past_link(link_type, data, size, &at);
    if (kind == IP_WHOLE) return parse_ip(data + at, size - at, flow);
    memset(flow, 0, sizeof *flow);
    return kind;
}
