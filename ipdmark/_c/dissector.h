/* Turns a frame into a Packet for each IP header in it. It needs no Python, and allocates nothing. */
#pragma once
#include "networks.h"
#include "packet.h"

enum { MAX_TUNNELS = 4, MAX_PACKETS_IN_FRAME = MAX_TUNNELS + 1 };

/* Of a packet's bytes behind its IP header. They reach past TCP's timestamps and QUIC's longest connection id, yet
 * lie within 96 bytes of a frame's start, so captures of different lengths agree on them. */
enum { PRINTED_BYTES = 40 };

enum { DIGEST_WORDS = 12 }; /* the most that one digest takes */
typedef uint32_t DigestKey[DIGEST_WORDS];

/* _capture/dissector.py fills in the keys and the ports. */
typedef struct {
    DigestKey stream_key, print_key, network_key; /* random */
    uint8_t ports[1 << 16];                       /* the type of tunnel that goes to each UDP port */
    Networks networks;
} Dissector;

/* UMAC's NH hash, over a whole number of 8-byte words. Without the key, no sender can make two digests agree. */
static inline uint64_t digest(const DigestKey key, const void *bytes, size_t size) {
    uint64_t sum = 0;
    for (size_t i = 0; i < size / 4; i += 2) {
        uint32_t pair[2];
        memcpy(pair, (const uint8_t *)bytes + 4 * i, sizeof pair);
        sum += (uint64_t)(uint32_t)(pair[0] + key[i]) * (uint32_t)(pair[1] + key[i + 1]);
    }
    return stirred(sum);
}

static inline uint64_t network_id(Dissector *dissector, const Network *network) {
    uint64_t id = digest(dissector->network_key, network, sizeof *network) | 1; /* never 0 */
    remember_network(&dissector->networks, id, network);
    return id;
}

static inline uint64_t vlans_id(Dissector *dissector, const Frame *frame, uint64_t tunnel) {
    uint32_t number = (uint32_t)frame->vlans[0] << 16 | frame->vlans[1];
    return network_id(dissector, &(Network){.parent = tunnel, .number = number, .type = VLANS});
}

/* A tunnel is its two ends, its type and its number. The outer source port varies within one, as may the VLAN. */
static inline uint64_t tunnel_id(Dissector *dissector, const FlowName *outer, Opening opening, uint64_t parent) {
    Network network = {.parent = parent, .type = opening.type, .version = outer->version};
    memcpy(network.source, outer->source, sizeof network.source);
    memcpy(network.destination, outer->destination, sizeof network.destination);
    network.has_number = opening.number != NO_NUMBER;
    network.number = network.has_number ? opening.number : 0;
    return network_id(dissector, &network);
}

/* VLANs are left out, since a router moves a packet from one to another. */
static inline uint64_t stream_of(const Dissector *dissector, const FlowName *flow, uint64_t tunnel) {
    uint8_t bytes[sizeof *flow + sizeof tunnel] = {0};
    memcpy(bytes, flow, FLOW_IDENTITY);
    memcpy(bytes + sizeof *flow, &tunnel, sizeof tunnel);
    return digest(dissector->stream_key, bytes, sizeof bytes);
}

/* `body` is what was captured behind the IP header, and `length` how much was sent.
 * A capture on the sending host has an unfinished checksum, so that counts only where it stands in for missing bytes. */
static inline uint64_t print_of(const Dissector *dissector, const uint8_t *ip, const FlowName *flow,
                                const uint8_t *body, size_t captured, size_t length) {
    enum { UDP_CHECKSUM_AT = 6, TCP_CHECKSUM_AT = 16 };
    struct {
        uint8_t body[PRINTED_BYTES];
        uint32_t length, id;
    } printed = {.length = length, .id = flow->version == 4 ? big16(ip + 4) : 0};
    if (captured >= PRINTED_BYTES)
        memcpy(printed.body, body, PRINTED_BYTES);
    else
        memcpy(printed.body, body, captured);
    if (captured >= PRINTED_BYTES || captured == length) {
        if (flow->protocol == IPPROTO_UDP) memset(printed.body + UDP_CHECKSUM_AT, 0, 2);
        if (flow->protocol == IPPROTO_TCP) memset(printed.body + TCP_CHECKSUM_AT, 0, 2);
    }
    return digest(dissector->print_key, &printed, sizeof printed);
}

/* Reads the IP header at the frame's place. If it names a flow, the frame becomes its payload, and `cut` tells whether
 * some of that was not captured. */
static inline int read_packet(Dissector *dissector, Frame *frame, uint64_t tunnel, Packet *packet, bool *cut) {
    enum { TTL_AT = 8, HOP_LIMIT_AT = 7 };
    const uint8_t *ip = here(frame);
    size_t size = frame->size - frame->at, header;
    int kind = parse_ip_header(ip, size, &packet->flow, &header);
    if (kind > IP_FIRST_FRAGMENT) return kind;

    size_t length = ip_length(ip);
    if (length <= header) length = size; /* segmentation offload leaves a length of 0 */
    *cut = size < length;
    if (header > size) header = size;
    frame->size = frame->at + (*cut ? size : length); /* without the link's padding */
    frame->at += header;

    uint64_t stream = stream_of(dissector, &packet->flow, tunnel);
    note_place(frame, ip[packet->flow.version == 4 ? TTL_AT : HOP_LIMIT_AT]);
    packet->network = frame->vlans[0] ? vlans_id(dissector, frame, tunnel) : tunnel;
    packet->print = stream + print_of(dissector, ip, &packet->flow, here(frame), frame->size - frame->at, length - header);
    packet->stream = stream >> 32;
    packet->vantage = frame->place >> 48;
    packet->tap = packet->wraps = 0;
    return kind;
}

typedef struct {
    int count;   /* of packets */
    int problem; /* why there is none, or why a tunnel was left closed; else IP_WHOLE */
} Contents;

/* Reads on from a layer of this type, as `past_link` gives it. `packets` needs room for MAX_PACKETS_IN_FRAME. */
static inline Contents dissect(Dissector *dissector, Frame *frame, int type, int64_t time, Packet *packets) {
    bool cut = false;
    int kind = reach_ip(frame, type);
    if (kind == IP_WHOLE) kind = read_packet(dissector, frame, 0, packets, &cut);
    if (kind > IP_FIRST_FRAGMENT) return (Contents){0, kind};
    packets[0].time = time;

    uint64_t tunnel = 0;
    for (int count = 1;; count++) {
        Opening opening = {tunnel_type_of(&packets[0].flow, dissector->ports), NO_NUMBER};
        if (opening.type == NO_TUNNEL) return (Contents){count, IP_WHOLE};
        memset(frame->vlans, 0, sizeof frame->vlans);
        Packet inner = {.time = time};
        kind = reach_ip(frame, past_tunnel(frame, &opening));
        if (kind == IP_WHOLE && count > MAX_TUNNELS) return (Contents){count, TUNNEL_TOO_DEEP};
        bool outer_cut = cut;
        if (kind == IP_WHOLE) {
            tunnel = tunnel_id(dissector, &packets[0].flow, opening, tunnel);
            kind = read_packet(dissector, frame, tunnel, &inner, &cut);
        }
        if (kind > IP_FIRST_FRAGMENT) return (Contents){count, kind == IP_TRUNCATED && outer_cut ? TUNNEL_CUT : IP_WHOLE};
        packets[0].wraps = true;
        for (int i = count; i > 0; i--) packets[i] = packets[i - 1];
        packets[0] = inner;
    }
}
