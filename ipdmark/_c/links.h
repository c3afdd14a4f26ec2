/* The header that a frame begins with, by pcap's LINKTYPE. The `past_` functions are as in layers.h. */
#pragma once
#include "layers.h"
#include "wifi.h"

enum {
    LINK_NULL = 0,
    LINK_ETHERNET = 1,
    LINK_PPP = 9,
    LINK_FDDI = 10,
    LINK_RAW_OLD = 12,
    LINK_RAW_OPENBSD = 14,
    LINK_PPP_HDLC = 50,
    LINK_PPPOE = 51,
    LINK_RAW = 101,
    LINK_CISCO_HDLC = 104,
    LINK_WIFI = 105,
    LINK_FRAME_RELAY = 107,
    LINK_LOOP = 108,
    LINK_ENC = 109,
    LINK_SLL = 113,
    LINK_PFLOG = 117,
    LINK_RADIOTAP = 127,
    LINK_PPI = 192,
    LINK_IPNET = 226,
    LINK_IPV4 = 228,
    LINK_IPV6 = 229,
    LINK_NFLOG = 239,
    LINK_SLL2 = 276,
};

/* Lengths of the headers that have no function of their own. */
enum {
    LOOPBACK_HEADER = 4,
    ENC_HEADER = 12,
    CISCO_HDLC_HEADER = 4,
    FDDI_HEADER = 13,
};

/* The two versions of Linux's cooked header. */
enum { SLL_HEADER = 16, SLL_PROTOCOL_AT = 14 };
enum { SLL2_HEADER = 20, SLL2_PROTOCOL_AT = 0 };

/* Each system has its own number for IPv6. */
static inline int type_of_family(unsigned family) {
    enum { INET = 2, LINUX = 10, WINDOWS = 23, BSD = 24, SOLARIS = 26, FREEBSD = 28, DARWIN = 30 };
    switch (family) {
    case INET:
    case LINUX:
    case WINDOWS:
    case BSD:
    case SOLARIS:
    case FREEBSD:
    case DARWIN:
        return TYPE_IP;
    }
    return not_read(OTHER_FAMILY, family);
}

/* A header that begins with an address family, as a word in either byte order. */
static inline int past_family_word(Frame *frame, size_t length) {
    const uint8_t *word = take_bytes(frame, length);
    if (!word) return CUT;
    bool fits_an_end_byte = !word[1] && !word[2] && !(word[0] && word[3]);
    return fits_an_end_byte ? type_of_family(word[0] | word[3]) : -IP_NOT_IP;
}

/* What Linux calls a packet's protocol. Small values are its own, and not lengths. */
static inline int type_of_protocol(unsigned protocol) {
    enum { LINUX_LLC = 4 };
    if (protocol > MAX_LENGTH_FIELD || protocol == LINUX_LLC) return protocol;
    return not_read(OTHER_LINUX, protocol);
}

/* The header gives the direction and the sender, and in its second version the device. Only its first twelve bytes
 * count for the place, since what follows a MAC address is not always cleared. */
static inline int past_cooked(Frame *frame, size_t length, size_t protocol_at) {
    const uint8_t *header = take_bytes(frame, length);
    if (!header) return CUT;
    note_place(frame, big64(header));
    note_place(frame, big32(header + sizeof(uint64_t)));
    return type_of_protocol(big16(header + protocol_at));
}

/* PPP's link types also serve for Cisco's HDLC, which its address gives away. */
static inline int past_serial(Frame *frame) {
    enum { UNICAST = 0x0f, BROADCAST = 0x8f };
    bool is_cisco = has(frame, 1) && (*here(frame) == UNICAST || *here(frame) == BROADCAST);
    return is_cisco ? past_tag(frame, CISCO_HDLC_HEADER) : TYPE_PPP;
}

static inline int past_pppoe_link(Frame *frame) {
    enum { CODE_AT = 1 }; /* it is 0 within a session */
    bool discovery = has(frame, CODE_AT + 1) && here(frame)[CODE_AT];
    return discovery ? not_read(OTHER_ETHERTYPE, TYPE_PPPOE_DISCOVERY) : TYPE_PPPOE;
}

/* As in RFC 2427, or Cisco's form with an ethertype. */
static inline int past_frame_relay(Frame *frame) {
    enum { CONTROL_AT = 2, NLPID_AT = 3, HEADER = 4, WITH_SNAP = 10 };
    enum { UNNUMBERED = 3, NLPID_IPV4 = 0xcc, NLPID_IPV6 = 0x8e };
    enum { PADDED_SNAP = 0x00800000 }; /* a pad, SNAP's NLPID, and two of the organisation code's three zeros */
    enum { THIRD_ZERO_AT = 7 };
    if (!has(frame, HEADER)) return CUT;
    const uint8_t *header = here(frame);
    if (header[CONTROL_AT] != UNNUMBERED) return past_tag(frame, HEADER);
    if (header[NLPID_AT] == NLPID_IPV4 || header[NLPID_AT] == NLPID_IPV6) return past_bytes(frame, HEADER, TYPE_IP);
    if (!has(frame, WITH_SNAP)) return CUT;
    bool has_ethertype = big32(header + NLPID_AT) == PADDED_SNAP && !header[THIRD_ZERO_AT];
    return has_ethertype ? past_tag(frame, WITH_SNAP) : -IP_NOT_IP;
}

/* The log of OpenBSD's and FreeBSD's packet filter. The start of the interface's name gives the place. */
static inline int past_pflog(Frame *frame) {
    enum { LENGTH_AT = 0, FAMILY_AT = 1, INTERFACE_AT = 4 };
    if (!has(frame, INTERFACE_AT + sizeof(uint64_t))) return CUT;
    const uint8_t *header = here(frame);
    note_place(frame, big64(header + INTERFACE_AT));
    return past_bytes(frame, padded_to_words(header[LENGTH_AT]), type_of_family(header[FAMILY_AT]));
}

static inline int past_ipnet(Frame *frame) {
    enum { FAMILY_AT = 1, HEADER = 24 };
    const uint8_t *header = take_bytes(frame, HEADER);
    return header ? type_of_family(header[FAMILY_AT]) : CUT;
}

enum { NFLOG_ATTRIBUTE_HEADER = 4 };

typedef struct {
    unsigned length; /* with its header, and without its padding */
    unsigned name;
} NflogAttribute;

/* A length and a type, in the byte order of the host that logged them. */
static inline NflogAttribute nflog_attribute(const uint8_t *header) {
    enum { TYPE_AT = 2 };
    enum { BELOW_FLAGS = 0x3f }; /* the first byte of a big-endian type holds only flags */
    if (header[TYPE_AT] & BELOW_FLAGS) return (NflogAttribute){.length = little16(header), .name = header[TYPE_AT]};
    return (NflogAttribute){.length = big16(header), .name = header[TYPE_AT + 1]};
}

/* Netlink attributes follow the header. The packet is the last. */
static inline int past_nflog(Frame *frame) {
    enum { FAMILY_AT = 0, HEADER = 4 };
    enum { PACKET_HEADER = 1, TIMESTAMP = 3, IN_DEVICE = 4, OUT_DEVICE = 5, PAYLOAD = 9 }; /* names */
    enum { TIMESTAMP_BYTES = 16 };
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    int type = type_of_family(header[FAMILY_AT]);
    while (has(frame, NFLOG_ATTRIBUTE_HEADER)) {
        NflogAttribute attribute = nflog_attribute(here(frame));
        frame->at += NFLOG_ATTRIBUTE_HEADER;
        unsigned name = attribute.name;
        if (name == PAYLOAD) return type;
        if (attribute.length < NFLOG_ATTRIBUTE_HEADER) return -IP_NOT_IP;
        unsigned size = attribute.length - NFLOG_ATTRIBUTE_HEADER;
        const uint8_t *value = take_bytes(frame, padded_to_words(size));
        if (!value) break;
        if (size < sizeof(uint32_t)) continue;
        if (name == PACKET_HEADER && type < 0) type = type_of_protocol(big16(value)); /* from a bridge */
        if (name == PACKET_HEADER || name == IN_DEVICE || name == OUT_DEVICE) note_place(frame, big32(value));
        if (name == TIMESTAMP && size == TIMESTAMP_BYTES) frame->stamp = value;
    }
    return CUT;
}

/* Radiotap and PPI both give their length in the same place. */
static inline bool skip_radio_header(Frame *frame) {
    enum { LENGTH_AT = 2, LEAST_HEADER = 8 };
    return has(frame, LEAST_HEADER) && take_bytes(frame, little16(here(frame) + LENGTH_AT));
}

static inline int past_link(Frame *frame, int link_type) {
    if (link_type == LINK_PPI) {
        enum { LINK_TYPE_AT = 4 };
        const uint8_t *header = here(frame);
        if (!skip_radio_header(frame)) return CUT;
        link_type = little16(header + LINK_TYPE_AT);
    }
    switch (link_type) {
    case LINK_ETHERNET:
        return past_ethernet(frame);
    case LINK_SLL:
        return past_cooked(frame, SLL_HEADER, SLL_PROTOCOL_AT);
    case LINK_SLL2:
        return past_cooked(frame, SLL2_HEADER, SLL2_PROTOCOL_AT);
    case LINK_RAW:
    case LINK_RAW_OLD:
    case LINK_RAW_OPENBSD:
    case LINK_IPV4:
    case LINK_IPV6:
        return TYPE_IP;
    case LINK_NULL:
    case LINK_LOOP:
        return past_family_word(frame, LOOPBACK_HEADER);
    case LINK_ENC:
        return past_family_word(frame, ENC_HEADER);
    case LINK_CISCO_HDLC:
        return past_tag(frame, CISCO_HDLC_HEADER);
    case LINK_PPP:
    case LINK_PPP_HDLC:
        return past_serial(frame);
    case LINK_PPPOE:
        return past_pppoe_link(frame);
    case LINK_FDDI:
        return past_bytes(frame, FDDI_HEADER, TYPE_LLC);
    case LINK_FRAME_RELAY:
        return past_frame_relay(frame);
    case LINK_PFLOG:
        return past_pflog(frame);
    case LINK_IPNET:
        return past_ipnet(frame);
    case LINK_NFLOG:
        return past_nflog(frame);
    case LINK_RADIOTAP:
        return skip_radio_header(frame) ? past_wifi(frame) : CUT;
    case LINK_WIFI:
        return past_wifi(frame);
    }
    return not_read(OTHER_LINK, link_type);
}
