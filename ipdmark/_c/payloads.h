/* Tells IP from Ethernet where no header says which follows, as in MPLS and GTP-U. The first four bits cannot, since
 * a MAC address may begin with 4 or 6. Nothing here reads past `size`; `lost` more bytes were on the wire.
 * One sign may be chance and gives PERHAPS. Two give LIKELY, which an IP packet needs if its source is like a type. */
#pragma once
#include "ethertypes.h"
#include "frame.h"

typedef enum { UNLIKE, PERHAPS, LIKELY, SURELY } Likeness;

enum { MOST_TRAILER = 32 }; /* bytes behind a packet: a short frame's padding, a check sequence, a tap's stamp */

static inline bool ends_with_frame(size_t length, size_t size) {
    return length <= size && size <= length + MOST_TRAILER;
}

static inline bool has_sound_checksum(const uint8_t *header, size_t length) {
    uint32_t sum = 0;
    for (size_t at = 0; at < length; at += sizeof(uint16_t))
        sum += big16(header + at);
    return sum % UINT16_MAX == 0;
}

static inline bool is_usual_protocol(int protocol) {
    return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_ICMP ||
           protocol == IPPROTO_ICMPV6 || protocol == IPPROTO_ESP || protocol == IPPROTO_GRE ||
           protocol == IPPROTO_SCTP || protocol == IPPROTO_FRAGMENT;
}

/* Offloading and anonymising leave wrong checksums, so a packet may do without. */
static inline Likeness like_ipv4(const uint8_t *ip, size_t size, size_t lost) {
    enum { USUAL_START = 0x45 }; /* as a MAC address, that of a group which no protocol uses */
    enum { CHECKSUM_AT = 10 };
    size_t header = (ip[0] & IPV4_HEADER_WORDS) * HEADER_WORD;
    if (header < IPV4_HEADER) return UNLIKE;
    if (size < header) return PERHAPS;
    bool fits = ends_with_frame(ip_length(ip), size + lost);
    if (ip_length(ip) >= header && has_sound_checksum(ip, header)) return fits ? SURELY : LIKELY;
    bool starts_well = ip[0] == USUAL_START;
    int signs = fits + starts_well + !big16(ip + CHECKSUM_AT) + is_usual_protocol(ip[IPV4_PROTOCOL_AT]);
    if (signs >= 2) return fits && signs > 2 ? SURELY : LIKELY;
    return fits || starts_well ? PERHAPS : UNLIKE;
}

/* By its first byte: global, local or multicast, or in ::/8 with the loopback's and NAT64's. */
static inline bool is_ipv6_in_use(const uint8_t *address) {
    enum { GLOBAL_SHIFT = 5, GLOBAL = 1, FIRST_LOCAL = 0xfc, NAT64 = 0x64 };
    if (!address[0]) return !address[1] || address[1] == NAT64;
    return address[0] >> GLOBAL_SHIFT == GLOBAL || address[0] >= FIRST_LOCAL;
}

/* Whether a header of UDP or TCP follows, as announced. Not every capture has the length on the wire. */
static inline bool has_sound_transport(const uint8_t *ip, size_t size) {
    enum { UDP_LENGTH_AT = 4, SHORTEST_TCP = 0x50, TCP_RESERVED = 0x0e };
    if (size <= IPV6_HEADER + TCP_HEADER_LENGTH_AT) return false;
    const uint8_t *transport = ip + IPV6_HEADER;
    int next = ip[IPV6_NEXT_HEADER_AT];
    if (next == IPPROTO_UDP) return big16(transport + UDP_LENGTH_AT) == big16(ip + IPV6_LENGTH_AT);
    unsigned length = transport[TCP_HEADER_LENGTH_AT];
    return next == IPPROTO_TCP && length >= SHORTEST_TCP && !(length & TCP_RESERVED);
}

/* Anonymising leaves any addresses, so a usual protocol may stand in for them. */
static inline Likeness like_ipv6(const uint8_t *ip, size_t size, size_t lost) {
    if (size < IPV6_HEADER) return PERHAPS;
    size_t length = ip_length(ip);
    int next = ip[IPV6_NEXT_HEADER_AT];
    bool in_use = is_ipv6_in_use(ip + IPV6_SOURCE_AT) && is_ipv6_in_use(ip + IPV6_DESTINATION_AT);
    if (ends_with_frame(length, size + lost)) return in_use ? SURELY : is_usual_protocol(next) ? LIKELY : PERHAPS;
    bool may_go_on = length > size || length == IPV6_HEADER; /* it was cut, or offloading left its length 0 */
    if (!may_go_on) return UNLIKE;
    if (in_use && has_sound_transport(ip, size)) return LIKELY;
    return in_use || next == IPPROTO_TCP || next == IPPROTO_UDP ? PERHAPS : UNLIKE;
}

static inline Likeness like_ip(const uint8_t *ip, size_t size, size_t lost) {
    if (!size) return PERHAPS;
    if (ip_version(ip) == 4) return like_ipv4(ip, size, lost);
    return ip_version(ip) == 6 ? like_ipv6(ip, size, lost) : UNLIKE;
}

/* Whether the bytes behind an ethertype are what it announces. */
static inline Likeness like_type(unsigned type, const uint8_t *body, size_t size, size_t lost) {
    enum { ARP_FOR_IPV4 = 0x00010800 };                                 /* its kinds of address */
    enum { SNAP = 0xaaaa03, SPANNING_TREE = 0x424203, OSI = 0xfefe03 }; /* LLC headers */
    enum { IEEE_BLOCK = 0x88, LATER_BLOCK = 0x89 };                     /* the upper bytes of nearly all other types */
    if (type == TYPE_IPV4 || type == TYPE_IPV6) {
        if (size && ip_version(body) != (type == TYPE_IPV4 ? 4 : 6)) return UNLIKE;
        Likeness packet = like_ip(body, size, lost);
        return packet >= LIKELY ? packet : packet + 1; /* since the type agrees */
    }
    if (size < WORD_BYTES) return UNLIKE;
    if (type == TYPE_ARP) return big32(body) == ARP_FOR_IPV4 ? SURELY : UNLIKE;
    if (type > MAX_LENGTH_FIELD) return type >> 8 == IEEE_BLOCK || type >> 8 == LATER_BLOCK ? PERHAPS : UNLIKE;
    uint32_t llc = upper24(body);
    return llc == SNAP || llc == SPANNING_TREE || llc == OSI ? SURELY : UNLIKE;
}

static inline Likeness like_ethernet(const uint8_t *frame, size_t size, size_t lost) {
    enum { VLAN_TAG = 4 };
    for (size_t body = ETHERNET_HEADER; body <= size; body += VLAN_TAG) {
        unsigned type = big16(frame + body - ETHERTYPE_BYTES);
        if (!is_vlan(type)) return like_type(type, frame + body, size - body, lost);
    }
    return UNLIKE;
}

/* TYPE_IP or TYPE_ETHERNET, or 0 if it is like neither. A tie goes to Ethernet, which makes up no flow. */
static inline int type_by_likeness(const Frame *frame) {
    Likeness ethernet = like_ethernet(here(frame), bytes_left(frame), frame->lost);
    if (like_ip(here(frame), bytes_left(frame), frame->lost) > ethernet) return TYPE_IP;
    return ethernet == UNLIKE ? 0 : TYPE_ETHERNET;
}
