/* NFQUEUE's messages: packets and errors coming in, verdicts going out. Never reads past `size`. */
#pragma once
#include <arpa/inet.h>
#include <errno.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/netlink.h>

#include "headers.h"

enum { SEGMENT = 1500 };         /* a full-sized packet; an offloaded one weighs as much as several */
enum { LARGEST_PACKET = 65535 }; /* that a length field can state */

enum {
    PACKET_MESSAGE_TYPE = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_PACKET,
    VERDICT_MESSAGE_TYPE = NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_VERDICT,
};
enum { ATTRIBUTES_AT = NLMSG_SPACE(sizeof(struct nfgenmsg)) };  /* in a message */
enum { HOOK_AT = offsetof(struct nfqnl_msg_packet_hdr, hook) }; /* in NFQA_PACKET_HDR */

typedef struct {
    uint32_t in_interface; /* 0 for the host's own packets */
    uint32_t out_interface;
    uint32_t mark;      /* the firewall's */
    uint16_t hops;      /* that the packet has left: its TTL or hop limit */
    uint16_t has_owner; /* a program's socket sent it */
} Route;

typedef struct {
    uint32_t id;  /* for an echo, its sequence number */
    int kind;     /* from parse_ip */
    int hook;     /* at which it was queued */
    int segments; /* full-sized packets that it weighs as much as */
    Route route;
    FlowName name;
} Arrival;

enum {
    MESSAGE_PACKET,
    MESSAGE_GONE, /* a verdict found its packet dropped */
    MESSAGE_ECHO, /* an acknowledgement that Python has asked for */
    MESSAGE_ERROR
};

/* Whether `parse_ip` has found a whole IP header in a packet of this kind. */
static inline bool has_addresses(int kind) {
    return names_a_flow(kind) || kind == IP_LATER_FRAGMENT;
}

/* Takes the rest of what counts from an IP header that is known to be whole. An offloaded packet can be too long
 * for its length field, which is then 0. */
static inline void size_up(const uint8_t *ip, Arrival *arrival) {
    bool version_4 = arrival->name.version == 4;
    int length = big16(ip + (version_4 ? IPV4_LENGTH_AT : IPV6_LENGTH_AT));
    if (!length) length = LARGEST_PACKET;
    arrival->segments = (length + SEGMENT - 1) / SEGMENT;
    arrival->route.hops = ip[version_4 ? IPV4_TTL_AT : IPV6_HOP_LIMIT_AT];
}

/* Reads the attributes of a packet's message. False if none gives its id, without which it can have no verdict. */
static inline bool parse_attributes(const uint8_t *data, size_t size, Arrival *arrival) {
    bool has_id = false;
    struct nlattr attribute;
    for (size_t at = ATTRIBUTES_AT; at + NLA_HDRLEN <= size; at += NLA_ALIGN(attribute.nla_len)) {
        memcpy(&attribute, data + at, sizeof attribute);
        if (attribute.nla_len < NLA_HDRLEN) break;
        size_t received = attribute.nla_len < size - at ? attribute.nla_len : size - at;
        size_t length = received - NLA_HDRLEN;
        if (length < sizeof(uint32_t)) continue; /* none of those below is shorter */
        const uint8_t *value = data + at + NLA_HDRLEN;
        switch (attribute.nla_type & NLA_TYPE_MASK) {
        case NFQA_PACKET_HDR:
            arrival->id = big32(value);
            arrival->hook = length > HOOK_AT ? value[HOOK_AT] : NF_INET_NUMHOOKS;
            has_id = true;
            break;
        case NFQA_MARK:
            arrival->route.mark = big32(value);
            break;
        case NFQA_IFINDEX_INDEV:
            arrival->route.in_interface = big32(value);
            break;
        case NFQA_IFINDEX_OUTDEV:
            arrival->route.out_interface = big32(value);
            break;
        case NFQA_UID:
            arrival->route.has_owner = true;
            break;
        case NFQA_PAYLOAD:
            arrival->kind = parse_ip(value, length, &arrival->name);
            if (has_addresses(arrival->kind)) size_up(value, arrival);
        }
    }
    return has_id;
}

/* The kernel sends one message in each datagram. */
static inline int parse_message(const uint8_t *data, size_t size, Arrival *arrival) {
    struct nlmsghdr header;
    int error;
    if (size < NLMSG_HDRLEN + sizeof error) return MESSAGE_ERROR;
    memcpy(&header, data, sizeof header);
    memcpy(&error, data + NLMSG_HDRLEN, sizeof error);
    *arrival = (Arrival){.id = header.nlmsg_seq, .kind = IP_TRUNCATED};
    if (header.nlmsg_type == NLMSG_ERROR && error == -ENOENT) return MESSAGE_GONE;
    if (header.nlmsg_type == NLMSG_ERROR && !error) return MESSAGE_ECHO;
    if (header.nlmsg_type != PACKET_MESSAGE_TYPE) return MESSAGE_ERROR;
    return parse_attributes(data, size, arrival) ? MESSAGE_PACKET : MESSAGE_ERROR;
}

/* A packet that is to be let go, and how. */
typedef struct {
    uint32_t id;
    uint32_t verdict; /* NF_ACCEPT or NF_STOP. See `Scheduler.use_own_rules` in _engine/__init__.py. */
} Ticket;

typedef struct {
    struct nlmsghdr header;
    struct nfgenmsg queue;
    struct nlattr attribute;
    struct nfqnl_msg_verdict_hdr verdict;
} Verdict;

static inline Verdict verdict_for(uint16_t queue, Ticket ticket) {
    return (Verdict){
        .header = {.nlmsg_len = sizeof(Verdict), .nlmsg_type = VERDICT_MESSAGE_TYPE, .nlmsg_flags = NLM_F_REQUEST},
        .queue = {.nfgen_family = AF_UNSPEC, .version = NFNETLINK_V0, .res_id = htons(queue)},
        .attribute = {.nla_len = NLA_HDRLEN + sizeof(struct nfqnl_msg_verdict_hdr), .nla_type = NFQA_VERDICT_HDR},
        .verdict = {.verdict = htonl(ticket.verdict), .id = htonl(ticket.id)},
    };
}
