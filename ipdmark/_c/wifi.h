/* The header of an 802.11 frame, which a link may begin with or a mirror may carry. `past_wifi` is as in layers.h. */
#pragma once
#include "layers.h"

/* Only a data frame holds packets. Of several in one (an A-MSDU), the first is read. */
static inline int past_wifi(Frame *frame) {
    enum { FLAGS_AT = 1, CONTROL_BYTES = 2, ADDRESSES_AT = 4, HEADER = 24, WITH_FOURTH_ADDRESS = 30 };
    enum { TYPE_SHIFT = 2, TYPE = 0x03, SUBTYPE_SHIFT = 4 };          /* in the first byte */
    enum { DATA = 2 };                                                /* a type, */
    enum { NO_BODY = 0x04, WITH_QOS = 0x08 };                         /* and bits of its subtype */
    enum { FOUR_ADDRESSES = 0x03, PROTECTED = 0x40, WITH_HT = 0x80 }; /* flags */
    enum { QOS_BYTES = 2, HT_BYTES = 4, SUBFRAME_HEADER = 14 };
    enum { AGGREGATE = 0x80 };                /* in the first byte of QoS */
    enum { PADDING = 2, LLC_START = 0xaaaa }; /* some drivers align the body */
    if (!has(frame, CONTROL_BYTES)) return CUT;
    const uint8_t *header = here(frame);
    unsigned type = header[0] >> TYPE_SHIFT & TYPE;
    unsigned subtype = header[0] >> SUBTYPE_SHIFT;
    unsigned flags = header[FLAGS_AT];
    if (type != DATA || (subtype & NO_BODY)) return not_read(OTHER_WIFI, type << 4 | subtype);
    if (flags & PROTECTED) return not_read(ENCRYPTED, 0);

    bool has_fourth_address = (flags & FOUR_ADDRESSES) == FOUR_ADDRESSES;
    if (!take_bytes(frame, has_fourth_address ? WITH_FOURTH_ADDRESS : HEADER)) return CUT;
    note_addresses(frame, header + ADDRESSES_AT);
    if (subtype & WITH_QOS) {
        const uint8_t *qos = take_bytes(frame, flags & WITH_HT ? QOS_BYTES + HT_BYTES : QOS_BYTES);
        if (!qos) return CUT;
        if (*qos & AGGREGATE) return past_bytes(frame, SUBFRAME_HEADER, TYPE_LLC);
    }
    if (!has(frame, PADDING + sizeof(uint16_t))) return CUT;
    bool padded = big16(here(frame) + PADDING) == LLC_START;
    return past_bytes(frame, padded ? PADDING : 0, TYPE_LLC);
}
