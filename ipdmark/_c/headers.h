/* Names the flow of an IP packet from its headers. Never reads past `size`. _flows/flow.py has the same layout. */
#pragma once
#include <netinet/in.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Lengths, and where fields are, in bytes. */
enum {
    IPV4_LENGTH_AT = 2, /* with the header */
    IPV4_ID_AT = 4,
    IPV4_FRAGMENT_AT = 6,
    IPV4_TTL_AT = 8,
    IPV4_PROTOCOL_AT = 9,
    IPV4_SOURCE_AT = 12,
    IPV4_DESTINATION_AT = 16,
    IPV4_HEADER = 20, /* without options */
};
enum {
    IPV6_LENGTH_AT = 4, /* without the header */
    IPV6_NEXT_HEADER_AT = 6,
    IPV6_HOP_LIMIT_AT = 7,
    IPV6_SOURCE_AT = 8,
    IPV6_DESTINATION_AT = 24,
    IPV6_HEADER = 40,
};
enum {
    EXTENSION_NEXT_HEADER_AT = 0,
    EXTENSION_LENGTH_AT = 1,
    EXTENSION_FRAGMENT_AT = 2, /* this and the next are in a fragment header only */
    EXTENSION_ID_AT = 4,
    SHORTEST_EXTENSION = 8, /* as a fragment header always is */
};
enum { ICMP_TYPE_AT = 0, ICMP_CODE_AT = 1 };
enum { TCP_HEADER_LENGTH_AT = 12, TCP_FLAGS_AT = 13 };
enum { HEADER_WORD = 4 }; /* the unit in which IPv4, TCP and AH give their headers' lengths */

enum { IPV4_HEADER_WORDS = 0x0f }; /* the bits of the first byte that are not the version */

/* The bits at IPV4_FRAGMENT_AT, and at EXTENSION_FRAGMENT_AT. */
enum { IPV4_FRAGMENT_OFFSET = 0x1fff, IPV4_MORE_FRAGMENTS = 0x2000 };
enum { IPV6_FRAGMENT_OFFSET = 0xfff8, IPV6_MORE_FRAGMENTS = 0x0001 };

/* Bytes from the UDP or ESP header on. A TCP acknowledgement over IPv4 takes 104 in WireGuard, and fewer in OpenVPN and
 * IPsec. An SSH keystroke takes 120 or more. */
enum { TUNNELLED_ACKNOWLEDGEMENT = 108 };

typedef struct {
    uint8_t source[16]; /* IPv4 fills the first four bytes */
    uint8_t destination[16];
    uint8_t source_port[2]; /* as on the wire */
    uint8_t destination_port[2];
    uint8_t protocol;
    uint8_t version;
    union {      /* of one packet, and no part of the flow's identity */
        struct { /* for the community id */
            uint8_t icmp_type;
            uint8_t icmp_code;
        };
        struct {          /* other protocols */
            uint8_t bare; /* it may be a mere acknowledgement */
            uint8_t tcp_flags;
        };
    };
} FlowName;
enum { FLOW_IDENTITY = offsetof(FlowName, icmp_type) };

/* The kinds of packet. The first two name a flow. The rest are reasons to skip a packet. */
enum { IP_WHOLE, IP_FIRST_FRAGMENT, IP_LATER_FRAGMENT, IP_TRUNCATED, IP_NOT_IP };

static inline bool names_a_flow(int kind) {
    return kind <= IP_FIRST_FRAGMENT;
}

static inline bool is_icmp(int protocol) {
    return protocol == IPPROTO_ICMP || protocol == IPPROTO_ICMPV6;
}

static inline unsigned big16(const uint8_t *bytes) {
    return (unsigned)bytes[0] << 8 | bytes[1];
}

static inline uint32_t big32(const uint8_t *bytes) {
    return (uint32_t)big16(bytes) << 16 | big16(bytes + 2);
}

static inline int ip_version(const uint8_t *ip) {
    return ip[0] >> 4;
}

/* As the header states it. */
static inline size_t ip_length(const uint8_t *ip) {
    return ip_version(ip) == 4 ? big16(ip + IPV4_LENGTH_AT) : IPV6_HEADER + big16(ip + IPV6_LENGTH_AT);
}

/* Takes the addresses and the protocol, sets `*end` to where the header ends, and returns the packet's kind. */
static inline int parse_ipv4(const uint8_t *ip, size_t size, FlowName *flow, size_t *end) {
    if (size < IPV4_HEADER) return IP_TRUNCATED;
    *end = (ip[0] & IPV4_HEADER_WORDS) * HEADER_WORD;
    if (*end < IPV4_HEADER) return IP_NOT_IP;
    flow->protocol = ip[IPV4_PROTOCOL_AT];
    memcpy(flow->source, ip + IPV4_SOURCE_AT, sizeof(struct in_addr));
    memcpy(flow->destination, ip + IPV4_DESTINATION_AT, sizeof(struct in_addr));
    unsigned fragment = big16(ip + IPV4_FRAGMENT_AT);
    if (fragment & IPV4_FRAGMENT_OFFSET) return IP_LATER_FRAGMENT;
    return fragment & IPV4_MORE_FRAGMENTS ? IP_FIRST_FRAGMENT : IP_WHOLE;
}

static inline bool is_ipv6_extension(int type) {
    switch (type) {
    case IPPROTO_HOPOPTS:
    case IPPROTO_ROUTING:
    case IPPROTO_DSTOPTS:
    case IPPROTO_FRAGMENT:
    case IPPROTO_AH:
        return true;
    }
    return false;
}

/* Of any but a fragment header. The stated length leaves out the first eight bytes, and AH has a unit of its own. */
static inline size_t extension_length(const uint8_t *extension, int type) {
    size_t unit = type == IPPROTO_AH ? HEADER_WORD : SHORTEST_EXTENSION;
    return SHORTEST_EXTENSION + extension[EXTENSION_LENGTH_AT] * unit;
}

/* As `parse_ipv4`. The protocol is the one behind all extensions, and they count as part of the header. */
static inline int parse_ipv6(const uint8_t *ip, size_t size, FlowName *flow, size_t *end) {
    if (size < IPV6_HEADER) return IP_TRUNCATED;
    flow->protocol = ip[IPV6_NEXT_HEADER_AT];
    memcpy(flow->source, ip + IPV6_SOURCE_AT, sizeof(struct in6_addr));
    memcpy(flow->destination, ip + IPV6_DESTINATION_AT, sizeof(struct in6_addr));

    int kind = IP_WHOLE;
    *end = IPV6_HEADER;
    while (is_ipv6_extension(flow->protocol)) {
        if (*end + SHORTEST_EXTENSION > size) return IP_TRUNCATED;
        const uint8_t *extension = ip + *end;
        int type = flow->protocol;
        flow->protocol = extension[EXTENSION_NEXT_HEADER_AT];
        if (type == IPPROTO_FRAGMENT) {
            unsigned fragment = big16(extension + EXTENSION_FRAGMENT_AT);
            if (fragment & IPV6_FRAGMENT_OFFSET) return IP_LATER_FRAGMENT;
            if (fragment & IPV6_MORE_FRAGMENTS) kind = IP_FIRST_FRAGMENT;
            *end += SHORTEST_EXTENSION;
        } else {
            *end += extension_length(extension, type);
        }
    }
    return kind;
}

/* Whether the packet is TCP with no payload, or so small that a tunnel could hold nothing else in it. Its transport
 * header is at `at`. False if it was not captured far enough to tell. */
static inline bool is_bare(const uint8_t *ip, size_t size, size_t at, int protocol) {
    size_t length = ip_length(ip);
    if (protocol == IPPROTO_UDP || protocol == IPPROTO_ESP)
        return at < length && length <= at + TUNNELLED_ACKNOWLEDGEMENT;
    if (protocol != IPPROTO_TCP || at + TCP_HEADER_LENGTH_AT >= size) return false;
    size_t tcp_header = (ip[at + TCP_HEADER_LENGTH_AT] >> 4) * HEADER_WORD;
    return length == at + tcp_header;
}

/* Takes the rest of the name from the transport header, at `at`. False if it has ports that were not captured. */
static inline bool parse_transport(const uint8_t *ip, size_t size, size_t at, FlowName *flow) {
    const size_t port = sizeof flow->source_port;
    switch (flow->protocol) {
    case IPPROTO_TCP:
    case IPPROTO_UDP:
    case IPPROTO_DCCP:
    case IPPROTO_SCTP:
    case IPPROTO_UDPLITE:
        if (at + 2 * port > size) return false;
        memcpy(flow->source_port, ip + at, port);
        memcpy(flow->destination_port, ip + at + port, port);
        if (flow->protocol == IPPROTO_TCP && at + TCP_FLAGS_AT < size) flow->tcp_flags = ip[at + TCP_FLAGS_AT];
        break;
    case IPPROTO_ICMP:
    case IPPROTO_ICMPV6:
        if (at + ICMP_CODE_AT >= size) break;
        flow->icmp_type = ip[at + ICMP_TYPE_AT];
        flow->icmp_code = ip[at + ICMP_CODE_AT];
    }
    return true;
}

/* Returns the packet's kind. If it names a flow, `*header` is the IP header's length, with options and extensions.
 * That may exceed `size`. */
static inline int parse_ip_header(const uint8_t *ip, size_t size, FlowName *flow, size_t *header) {
    memset(flow, 0, sizeof *flow);
    if (size == 0) return IP_TRUNCATED;
    flow->version = ip_version(ip);
    int kind;
    size_t end;
    if (flow->version == 4)
        kind = parse_ipv4(ip, size, flow, &end);
    else if (flow->version == 6)
        kind = parse_ipv6(ip, size, flow, &end);
    else
        return IP_NOT_IP;
    if (!names_a_flow(kind)) return kind;
    *header = end;
    flow->bare = is_bare(ip, size, end, flow->protocol);
    return parse_transport(ip, size, end, flow) ? kind : IP_TRUNCATED;
}

static inline int parse_ip(const uint8_t *ip, size_t size, FlowName *flow) {
    size_t header;
    return parse_ip_header(ip, size, flow, &header);
}

/* The number that the fragments of one datagram share. Only for a packet that parse_ip calls a fragment,
 * which vouches for every byte read here. */
static inline uint32_t datagram_of(const uint8_t *ip) {
    if (ip_version(ip) == 4) return (uint32_t)ip[IPV4_PROTOCOL_AT] << 16 | big16(ip + IPV4_ID_AT);
    const uint8_t *extension = ip + IPV6_HEADER;
    int type = ip[IPV6_NEXT_HEADER_AT];
    while (type != IPPROTO_FRAGMENT) {
        size_t length = extension_length(extension, type);
        type = extension[EXTENSION_NEXT_HEADER_AT];
        extension += length;
    }
    return big32(extension + EXTENSION_ID_AT);
}
