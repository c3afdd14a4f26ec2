/* The layers that can lie between a link's header and IP. Never reads past the frame's size.
 *
 * Each `past_` function steps over one layer. It returns the next one's ethertype, or else the negative of the
 * reason why the frame ends there. */
#pragma once
#include "payloads.h"

enum { CUT = -IP_TRUNCATED }; /* the capture ends within the layer */

/* Lengths of the layers that say nothing of use here, from behind the ethertype that announces them. */
enum {
    PPPOE_HEADER = 6,
    FABRICPATH_HEADER = 2,
    BACKBONE_HEADER = 4,
    SHORT_TAG = 6, /* VN-Tag and HSR, with the next ethertype */
    LONG_TAG = 8,  /* E-Tag and Cisco's metadata, likewise */
};

/* What a `past_` function returns for a type that is not read. `sort` is one of frame.h's, such as OTHER_PPP. */
static inline int not_read(int sort, unsigned number) {
    return -(int)(sort + number);
}

/* A header of a fixed length that is followed by `next`. */
static inline int past_bytes(Frame *frame, size_t length, int next) {
    return take_bytes(frame, length) ? next : CUT;
}

/* One that ends in an ethertype. */
static inline int past_tag(Frame *frame, size_t length) {
    const uint8_t *tag = take_bytes(frame, length);
    return tag ? (int)big16(tag + length - ETHERTYPE_BYTES) : CUT;
}

/* Their twelve bytes are taken as eight and four. */
static inline void note_addresses(Frame *frame, const uint8_t *two_macs) {
    note_place(frame, big64(two_macs));
    note_place(frame, big32(two_macs + sizeof(uint64_t)));
}

static inline int past_ethernet(Frame *frame) {
    if (has(frame, ETHERNET_TYPE_AT)) note_addresses(frame, here(frame));
    return past_tag(frame, ETHERNET_HEADER);
}

static inline int past_vlan(Frame *frame) {
    enum { TAG_BYTES = 2 };
    if (has(frame, TAG_BYTES)) note_vlan(frame, big16(here(frame)));
    return past_tag(frame, TAG_BYTES + ETHERTYPE_BYTES);
}

/* MPLS does not name its payload. It is IP, or a pseudowire's Ethernet, which may have a control word before it. */
static inline int past_mpls_payload(Frame *frame) {
    enum { CONTROL_WORD = 0 }; /* where IP has its version */
    if (!has(frame, ETHERNET_HEADER)) return CUT;
    const uint8_t *payload = here(frame);
    size_t size = bytes_left(frame);
    size_t lost = frame->lost;
    bool has_control_word =
        ip_version(payload) == CONTROL_WORD &&
        like_ethernet(payload + WORD_BYTES, size - WORD_BYTES, lost) >= like_ethernet(payload, size, lost);
    if (has_control_word) return past_bytes(frame, WORD_BYTES, TYPE_ETHERNET);
    int type = type_by_likeness(frame);
    return type ? type : not_read(OTHER_ETHERTYPE, TYPE_MPLS);
}

static inline int past_mpls(Frame *frame) {
    enum { LABEL_BYTES = 4, BOTTOM_OF_STACK = 0x100 };
    const uint8_t *label;
    do {
        label = take_bytes(frame, LABEL_BYTES);
        if (!label) return CUT;
    } while (!(big32(label) & BOTTOM_OF_STACK));
    note_place(frame, big32(label));
    return past_mpls_payload(frame);
}

static inline int past_ppp(Frame *frame) {
    enum { HDLC_FRAMING = 0xff03, FRAMING_BYTES = 2, PROTOCOL_BYTES = 2 };
    enum { PPP_IPV4 = 0x21, PPP_IPV6 = 0x57, PPP_MPLS = 0x281, PPP_MPLS_MULTICAST = 0x283 };
    if (has(frame, FRAMING_BYTES) && big16(here(frame)) == HDLC_FRAMING) frame->at += FRAMING_BYTES;
    if (!has(frame, PROTOCOL_BYTES)) return CUT;
    bool compressed = *here(frame) & 1; /* only a protocol's last byte is odd, and a zero before it may be left out */
    unsigned protocol = compressed ? *here(frame) : big16(here(frame));
    frame->at += compressed ? 1 : PROTOCOL_BYTES;
    if (protocol == PPP_MPLS || protocol == PPP_MPLS_MULTICAST) return TYPE_MPLS;
    if (protocol == PPP_IPV4 || protocol == PPP_IPV6) return TYPE_IP;
    return not_read(OTHER_PPP, protocol);
}

/* Only SNAP leads on to an ethertype, and only under two organisation codes. */
static inline int past_llc(Frame *frame) {
    enum { SERVICE_AT = 0, CONTROL_AT = 2, LLC_HEADER = 3, WITH_SNAP = 8 };
    enum { SNAP = 0xaaaa03 };                        /* a whole LLC header */
    enum { ENCAPSULATED = 0, BRIDGE_TUNNEL = 0xf8 }; /* the codes */
    if (!has(frame, LLC_HEADER)) return CUT;
    const uint8_t *llc = here(frame);
    if ((big16(llc) << 8 | llc[CONTROL_AT]) != SNAP) return not_read(OTHER_LLC, llc[SERVICE_AT]);
    if (!has(frame, WITH_SNAP)) return CUT;
    uint32_t organisation = upper24(llc + LLC_HEADER);
    if (organisation != ENCAPSULATED && organisation != BRIDGE_TUNNEL) return not_read(OTHER_LLC, llc[SERVICE_AT]);
    return past_tag(frame, WITH_SNAP);
}

static inline int past_trill(Frame *frame) {
    enum { FLAGS_BYTES = 2, HEADER = 6 };
    enum { OPTION_WORDS_SHIFT = 6, OPTION_WORDS = 0x1f }; /* among the flags */
    if (!has(frame, FLAGS_BYTES)) return CUT;
    size_t option_words = big16(here(frame)) >> OPTION_WORDS_SHIFT & OPTION_WORDS;
    return past_bytes(frame, HEADER + WORD_BYTES * option_words, TYPE_ETHERNET);
}

/* MACsec may only sign a frame, which leaves it readable. */
static inline int past_macsec(Frame *frame) {
    enum { HEADER = 8, WITH_CHANNEL = 16 };
    enum { HAS_CHANNEL = 0x20, IS_CHANGED = 0x0c };
    if (!has(frame, 1)) return CUT;
    unsigned flags = *here(frame);
    if (flags & IS_CHANGED) return not_read(ENCRYPTED, TYPE_MACSEC);
    return past_tag(frame, flags & HAS_CHANNEL ? WITH_CHANNEL : HEADER);
}

/* The numbers that NSH and VXLAN-GPE give to their payloads. */
static inline int type_of_next_protocol(unsigned number) {
    static const int types[] = {-IP_NOT_IP, TYPE_IPV4, TYPE_IPV6, TYPE_ETHERNET, TYPE_NSH, TYPE_MPLS};
    return types[number < sizeof types / sizeof *types ? number : 0];
}

static inline int past_nsh(Frame *frame) {
    enum { WORDS_AT = 1, NEXT_PROTOCOL_AT = 3, BASE_HEADER = 4 };
    enum { WORDS = 0x3f, LEAST_WORDS = 2 }; /* the base header and the service path's */
    if (!has(frame, BASE_HEADER)) return CUT;
    const uint8_t *header = here(frame);
    size_t words = header[WORDS_AT] & WORDS;
    if (words < LEAST_WORDS) return not_read(OTHER_ETHERTYPE, TYPE_NSH);
    return past_bytes(frame, WORD_BYTES * words, type_of_next_protocol(header[NEXT_PROTOCOL_AT]));
}

/* A switch's timestamp of 64 or 48 bits. */
static inline int past_arista(Frame *frame) {
    enum { FORM_AT = 3, HEADER = 4, LONG_BYTES = 8, SHORT_BYTES = 6 };
    enum { TIMESTAMP = 1 };       /* the subtype, with which the header begins */
    enum { LONG = 1, SHORT = 2 }; /* its forms */
    if (!has(frame, HEADER)) return CUT;
    const uint8_t *header = here(frame);
    unsigned form = header[FORM_AT] >> 4;
    bool is_known = big16(header) == TIMESTAMP && (form == LONG || form == SHORT);
    if (!is_known) return not_read(OTHER_ETHERTYPE, TYPE_ARISTA);
    return past_tag(frame, HEADER + (form == LONG ? LONG_BYTES : SHORT_BYTES) + ETHERTYPE_BYTES);
}

static inline int past_layer(Frame *frame, int type) {
    switch (type) {
    case TYPE_ETHERNET:
        return past_ethernet(frame);
    case TYPE_VLAN:
    case TYPE_SERVICE_VLAN:
    case TYPE_OLD_SERVICE_VLAN:
        return past_vlan(frame);
    case TYPE_MPLS:
    case TYPE_MPLS_MULTICAST:
        return past_mpls(frame);
    case TYPE_PPPOE:
        return past_bytes(frame, PPPOE_HEADER, TYPE_PPP);
    case TYPE_PPP:
        return past_ppp(frame);
    case TYPE_VN_TAG:
    case TYPE_HSR:
        return past_tag(frame, SHORT_TAG);
    case TYPE_E_TAG:
    case TYPE_CISCO_METADATA:
        return past_tag(frame, LONG_TAG);
    case TYPE_FABRICPATH:
        return past_bytes(frame, FABRICPATH_HEADER, TYPE_ETHERNET);
    case TYPE_BACKBONE:
        return past_bytes(frame, BACKBONE_HEADER, TYPE_ETHERNET);
    case TYPE_TRILL:
        return past_trill(frame);
    case TYPE_MACSEC:
        return past_macsec(frame);
    case TYPE_NSH:
        return past_nsh(frame);
    case TYPE_ARISTA:
        return past_arista(frame);
    }
    return type <= MAX_LENGTH_FIELD ? past_llc(frame) : not_read(OTHER_ETHERTYPE, type);
}

/* From a layer of this type to an IP header. It returns IP_WHOLE there, or else the reason why there is none.
 * Every layer has at least one byte, so this ends. */
static inline int reach_ip(Frame *frame, int type) {
    while (type >= 0 && type != TYPE_IPV4 && type != TYPE_IPV6)
        type = past_layer(frame, type);
    return type < 0 ? -type : IP_WHOLE;
}
