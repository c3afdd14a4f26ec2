/* Turns a frame into a Packet for each IP header in it. It needs no Python, and allocates nothing. */
#pragma once
#include "digests.h"
#include "links.h"
#include "networks.h"
#include "packet.h"

enum { MAX_TUNNELS = 4 }; /* one inside another; it bounds what a frame can cost */
enum { MAX_PACKETS_IN_FRAME = MAX_TUNNELS + 1 };

/* _capture/dissector.py fills in the keys and the ports. */
typedef struct {
    DigestKey stream_key, print_key, network_key; /* random */
    uint8_t ports[UINT16_MAX + 1];                /* the type of tunnel that goes to each UDP port */
    Networks networks;
} Dissector;

static inline uint64_t network_id(Dissector *dissector, const Network *network) {
    enum { WORDS = sizeof(Network) / sizeof(uint64_t) };
    uint64_t id = stirred(terms(dissector->network_key, network, WORDS)) | 1; /* never 0 */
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

/* Reads the IP header at the frame's place. If it names a flow, the frame becomes its payload, and `cut` tells whether
 * some of that was not captured. */
static inline int read_packet(Dissector *dissector, Frame *frame, uint64_t tunnel, Packet *packet, bool *cut) {
    const uint8_t *ip = here(frame);
    size_t size = bytes_left(frame);
    size_t header;
    int kind = parse_ip_header(ip, size, &packet->flow, &header);
    if (!names_a_flow(kind)) return kind;

    size_t length = ip_length(ip);
    bool is_merged = length <= header && packet->flow.protocol == IPPROTO_TCP; /* beyond what a length can state */
    packet->size = is_merged || length > UINT16_MAX ? UINT16_MAX : length;
    if (length <= header) length = size; /* segmentation offload leaves a length of 0 */
    *cut = size < length;
    if (header > size) header = size;
    frame->size = frame->at + (*cut ? size : length); /* without the link's padding */
    frame->lost = *cut ? length - size : 0;
    frame->at += header;

    const FlowName *flow = &packet->flow;
    uint64_t stream = stream_of(dissector->stream_key, ip, flow, tunnel);
    note_place(frame, ip[flow->version == 4 ? IPV4_TTL_AT : IPV6_HOP_LIMIT_AT]);
    packet->network = frame->vlans[0] ? vlans_id(dissector, frame, tunnel) : tunnel;
    uint64_t print = stream + print_of(dissector->print_key, ip, flow, here(frame), bytes_left(frame), length - header);
    packet->print = print;
    /* The upper bits of a digest are the well stirred ones. */
    packet->print_top = print >> (64 - 8 * sizeof packet->print_top);
    packet->stream = stream >> (64 - 8 * sizeof packet->stream);
    packet->vantage = frame->place >> (64 - 8 * sizeof packet->vantage);
    packet->tap = 0;
    packet->wraps = false;
    return kind;
}

typedef struct {
    int count;   /* of packets */
    int problem; /* why there is none, or why a tunnel was left closed; else IP_WHOLE */
} Contents;

/* The outermost packet comes first. */
static inline Contents read_layers(Dissector *dissector, Frame *frame, int type, int64_t time, Packet *packets) {
    bool cut = false;
    int kind = reach_ip(frame, type);
    if (kind == IP_WHOLE) kind = read_packet(dissector, frame, 0, packets, &cut);
    if (!names_a_flow(kind)) return (Contents){.count = 0, .problem = kind};
    packets[0].time = time;

    uint64_t tunnel = 0;
    for (int count = 1;; count++) {
        Packet *outer = &packets[count - 1];
        Packet *inner = &packets[count];
        Opening opening = {.type = tunnel_type_of(&outer->flow, dissector->ports), .number = NO_NUMBER};
        if (opening.type == NO_TUNNEL) return (Contents){.count = count, .problem = IP_WHOLE};
        memset(frame->vlans, 0, sizeof frame->vlans);
        kind = reach_ip(frame, past_tunnel(frame, &opening));
        if (kind == IP_WHOLE && count > MAX_TUNNELS) return (Contents){.count = count, .problem = TUNNEL_TOO_DEEP};
        bool outer_cut = cut;
        if (kind == IP_WHOLE) {
            tunnel = tunnel_id(dissector, &outer->flow, opening, tunnel);
            kind = read_packet(dissector, frame, tunnel, inner, &cut);
        }
        if (kind == IP_TRUNCATED && outer_cut) return (Contents){.count = count, .problem = TUNNEL_CUT};
        if (!names_a_flow(kind)) return (Contents){.count = count, .problem = IP_WHOLE};
        inner->time = time;
        outer->wraps = true;
    }
}

static inline void reverse_packets(Packet *packets, int count) {
    for (int low = 0; low < count - 1 - low; low++) {
        int high = count - 1 - low;
        Packet swapped = packets[low];
        packets[low] = packets[high];
        packets[high] = swapped;
    }
}

/* Reads on from a layer of this type, as `past_link` gives it. `packets` needs room for MAX_PACKETS_IN_FRAME, and gets
 * the innermost first. */
static inline Contents dissect(Dissector *dissector, Frame *frame, int type, int64_t time, Packet *packets) {
    Contents contents = read_layers(dissector, frame, type, time, packets);
    reverse_packets(packets, contents.count);
    return contents;
}
