/* The headers of tunnels and mirrors. The `past_` functions are as in layers.h, and also describe the tunnel. */
#pragma once
#include "layers.h"
#include "wifi.h"

/* _flows/flow.py names these, in the same order. */
enum { NO_TUNNEL, VXLAN, VXLAN_GPE, GENEVE, GTP_U, TZSP, GRE, ERSPAN, IP_IN_IP };

enum { NOT_A_TUNNEL = -IP_NOT_IP }; /* the protocol or port suggested one, but the header is not that tunnel's */
enum { NO_NUMBER = -1 };

/* What a tunnel's header says of it. */
typedef struct {
    int type;
    int64_t number; /* its network, key, session or endpoint; or NO_NUMBER */
} Opening;

static inline int past_vxlan(Frame *frame, Opening *opening) {
    enum { FLAGS_AT = 0, NEXT_PROTOCOL_AT = 3, NETWORK_AT = 4, HEADER = 8 };
    enum { HAS_NETWORK = 0x08, HAS_PROTOCOL = 0x04 };
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    if (!(header[FLAGS_AT] & HAS_NETWORK)) return NOT_A_TUNNEL;
    opening->number = upper24(header + NETWORK_AT);
    bool names_payload = opening->type == VXLAN_GPE && (header[FLAGS_AT] & HAS_PROTOCOL);
    return names_payload ? type_of_next_protocol(header[NEXT_PROTOCOL_AT]) : TYPE_ETHERNET;
}

static inline int past_geneve(Frame *frame, Opening *opening) {
    enum { TYPE_AT = 2, NETWORK_AT = 4, HEADER = 8 };
    enum { VERSION_SHIFT = 6, OPTION_WORDS = 0x3f }; /* in the first byte */
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    unsigned version = header[0] >> VERSION_SHIFT;
    unsigned option_words = header[0] & OPTION_WORDS;
    unsigned type = big16(header + TYPE_AT);
    if (version != 0 || type <= MAX_LENGTH_FIELD) return NOT_A_TUNNEL;
    opening->number = upper24(header + NETWORK_AT);
    return past_bytes(frame, WORD_BYTES * option_words, type);
}

/* A session of 5G may carry Ethernet, and only its signalling says so. */
static inline int type_in_gtp(const Frame *frame) {
    if (!has(frame, ETHERNET_HEADER)) return CUT;
    int type = type_by_likeness(frame);
    return type ? type : NOT_A_TUNNEL;
}

/* Each extension begins with its length in words, and the byte before it says that it is there. */
static inline int past_gtp_extensions(Frame *frame) {
    while (here(frame)[-1]) {
        if (!has(frame, 1)) return CUT;
        unsigned words = *here(frame);
        if (!words) return NOT_A_TUNNEL;
        if (!take_bytes(frame, WORD_BYTES * words)) return CUT;
    }
    return type_in_gtp(frame);
}

static inline int past_gtp(Frame *frame, Opening *opening) {
    enum { FLAGS_AT = 0, MESSAGE_AT = 1, ENDPOINT_AT = 4, HEADER = 8, OPTIONS_BYTES = 4 };
    enum { VERSION_1 = 3 }; /* the flags' upper half, with the bit that tells it from GTP' */
    enum { ANY_OPTION = 0x07, HAS_EXTENSION = 0x04 };
    enum { USER_DATA = 255 }; /* the message that carries a packet */
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    unsigned flags = header[FLAGS_AT];
    if (flags >> 4 != VERSION_1 || header[MESSAGE_AT] != USER_DATA) return NOT_A_TUNNEL;
    opening->number = big32(header + ENDPOINT_AT);
    if ((flags & ANY_OPTION) && !take_bytes(frame, OPTIONS_BYTES)) return CUT;
    return flags & HAS_EXTENSION ? past_gtp_extensions(frame) : type_in_gtp(frame);
}

/* All but two kinds of tag have a length and a value. False if the capture ends among them. */
static inline bool skip_tzsp_tags(Frame *frame) {
    enum { TAG_PADDING, TAG_END };
    for (;;) {
        const uint8_t *tag = take_bytes(frame, 1);
        if (!tag) return false;
        if (*tag == TAG_END) return true;
        if (*tag == TAG_PADDING) continue;
        if (!has(frame, 1)) return false;
        unsigned length = *here(frame);
        if (!take_bytes(frame, 1 + length)) return false;
    }
}

static inline int past_tzsp(Frame *frame) {
    enum { VERSION_AT = 0, TYPE_AT = 1, LINK_AT = 2, HEADER = 4 };
    enum { VERSION = 1 };
    enum { TRANSMITTED = 1 }; /* type 0 is a received packet, and higher types carry none */
    enum { OF_ETHERNET = 1, OF_WIFI = 18 };
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    if (header[VERSION_AT] != VERSION || header[TYPE_AT] > TRANSMITTED) return NOT_A_TUNNEL;
    unsigned link = big16(header + LINK_AT);
    if (link != OF_ETHERNET && link != OF_WIFI) return NOT_A_TUNNEL;
    if (!skip_tzsp_tags(frame)) return CUT;
    return link == OF_WIFI ? past_wifi(frame) : TYPE_ETHERNET;
}

/* What type III has behind the eight bytes that it shares with type II. */
static inline int past_erspan_iii(Frame *frame) {
    enum { FRAME_TYPE_AT = 2, FLAGS_AT = 3, HEADER = 4, SUBHEADER = 8 };
    enum { FRAME_TYPE_SHIFT = 2, FRAME_TYPE = 0x1f, FRAME_TYPE_IP = 2 };
    enum { DIRECTION = 0x08, HAS_SUBHEADER = 0x01 };
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    note_place(frame, header[FLAGS_AT] & DIRECTION);
    unsigned frame_type = header[FRAME_TYPE_AT] >> FRAME_TYPE_SHIFT & FRAME_TYPE;
    int next = frame_type == FRAME_TYPE_IP ? TYPE_IP : TYPE_ETHERNET;
    return past_bytes(frame, header[FLAGS_AT] & HAS_SUBHEADER ? SUBHEADER : 0, next);
}

/* Types II and III. Besides the session, the header says from which VLAN, port and direction the copy is. */
static inline int past_erspan(Frame *frame, Opening *opening) {
    enum { VLAN_AT = 0, SESSION_AT = 2, PORT_AT = 4, HEADER = 8 };
    enum { SESSION = 0x3ff };
    enum { TYPE_II = 1, TYPE_III = 2 }; /* versions, in the four bits above the VLAN */
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    opening->number = big16(header + SESSION_AT) & SESSION;
    note_place(frame, big16(header + VLAN_AT));
    unsigned version = header[VLAN_AT] >> 4;
    if (version == TYPE_II) {
        note_place(frame, big32(header + PORT_AT));
        return TYPE_ETHERNET;
    }
    return version == TYPE_III ? past_erspan_iii(frame) : NOT_A_TUNNEL;
}

/* GRE's first two bytes. Each flag announces one more word, and the words come in this order. */
enum {
    GRE_CHECKSUM = 0x8000,
    GRE_ROUTES = 0x4000, /* it shares the checksum's word, and the routes themselves come last */
    GRE_KEY = 0x2000,
    GRE_SEQUENCE = 0x1000,
    GRE_ACKNOWLEDGEMENT = 0x0080, /* only in PPTP */
    GRE_VERSION = 0x0007,
};
enum { PPTP_VERSION = 1 };

/* RFC 1701's list of source routes ends with an empty one. False if the capture ends before that. */
static inline bool skip_gre_routes(Frame *frame) {
    enum { LENGTH_AT = 3, HEADER = 4 };
    for (;;) {
        const uint8_t *route = take_bytes(frame, HEADER);
        if (!route || !take_bytes(frame, route[LENGTH_AT])) return false;
        if (!route[LENGTH_AT]) return true;
    }
}

/* Steps over all that the flags announce, and notes the key. False if the capture ends there. */
static inline bool take_gre_options(Frame *frame, unsigned flags, Opening *opening) {
    enum { CALL_AT = 2 }; /* in PPTP's key, whose upper half is a length */
    bool is_pptp = (flags & GRE_VERSION) == PPTP_VERSION;
    if ((flags & (GRE_CHECKSUM | GRE_ROUTES)) && !take_bytes(frame, WORD_BYTES)) return false;
    if (flags & GRE_KEY) {
        const uint8_t *key = take_bytes(frame, WORD_BYTES);
        if (!key) return false;
        opening->number = is_pptp ? big16(key + CALL_AT) : big32(key);
    }
    if ((flags & GRE_SEQUENCE) && !take_bytes(frame, WORD_BYTES)) return false;
    if (is_pptp && (flags & GRE_ACKNOWLEDGEMENT) && !take_bytes(frame, WORD_BYTES)) return false;
    return !(flags & GRE_ROUTES) || skip_gre_routes(frame);
}

static inline int past_gre(Frame *frame, Opening *opening) {
    enum { FLAGS_AT = 0, TYPE_AT = 2, HEADER = 4 };
    enum { TYPE_ERSPAN = 0x88be, TYPE_ERSPAN_III = 0x22eb };
    const uint8_t *header = take_bytes(frame, HEADER);
    if (!header) return CUT;
    unsigned flags = big16(header + FLAGS_AT);
    unsigned type = big16(header + TYPE_AT);
    if ((flags & GRE_VERSION) > PPTP_VERSION || type <= MAX_LENGTH_FIELD) return NOT_A_TUNNEL;
    if (!take_gre_options(frame, flags, opening)) return CUT;
    if (type != TYPE_ERSPAN && type != TYPE_ERSPAN_III) return type;
    opening->type = ERSPAN;
    bool is_type_one = type == TYPE_ERSPAN && !(flags & GRE_SEQUENCE); /* which has no header of its own */
    return is_type_one ? TYPE_ETHERNET : past_erspan(frame, opening);
}

/* The tunnel that a flow's protocol or port suggests. `ports` gives one for each UDP destination port. */
static inline int tunnel_type_of(const FlowName *flow, const uint8_t *ports) {
    switch (flow->protocol) {
    case IPPROTO_UDP:
        return ports[big16(flow->destination_port)];
    case IPPROTO_GRE:
        return GRE;
    case IPPROTO_IPIP:
    case IPPROTO_IPV6:
        return IP_IN_IP;
    }
    return NO_TUNNEL;
}

/* From the end of the outer IP header, for a tunnel of the type in `opening`. */
static inline int past_tunnel(Frame *frame, Opening *opening) {
    enum { UDP_HEADER = 8 };
    if (opening->type == IP_IN_IP) return TYPE_IP;
    if (opening->type == GRE) return past_gre(frame, opening);
    if (!take_bytes(frame, UDP_HEADER)) return CUT;
    switch (opening->type) {
    case VXLAN:
    case VXLAN_GPE:
        return past_vxlan(frame, opening);
    case GENEVE:
        return past_geneve(frame, opening);
    case GTP_U:
        return past_gtp(frame, opening);
    case TZSP:
        return past_tzsp(frame);
    }
    return NOT_A_TUNNEL;
}
