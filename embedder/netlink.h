/* NFQUEUE's messages: packets and errors coming in, verdicts going out. Never reads past `size`. */
#pragma once
#include <arpa/inet.h>
#include <errno.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/netfilter/nfnetlink_queue.h>
#include <linux/netlink.h>

#include "headers.h"

typedef struct {
    uint32_t in_interface, out_interface, mark;
} Route;

typedef struct {
    uint32_t id;
    int kind; /* from parse_ip */
    Route route;
    FlowName name;
} Arrival;

enum { MESSAGE_PACKET, MESSAGE_GONE /* a verdict found its packet dropped */, MESSAGE_ERROR };

static inline uint32_t big32(const uint8_t *bytes) { return (uint32_t)big16(bytes) << 16 | big16(bytes + 2); }

/* The kernel sends one message in each datagram. */
static inline int parse_message(const uint8_t *data, size_t size, Arrival *arrival) {
    struct nlmsghdr header;
    int error;
    if (size < NLMSG_HDRLEN + sizeof error) return MESSAGE_ERROR;
    memcpy(&header, data, sizeof header);
    memcpy(&error, data + NLMSG_HDRLEN, sizeof error);
    if (header.nlmsg_type == NLMSG_ERROR && error == -ENOENT) return MESSAGE_GONE;
    if (header.nlmsg_type != (NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_PACKET)) return MESSAGE_ERROR;

    int found = MESSAGE_ERROR;
    *arrival = (Arrival){.kind = IP_TRUNCATED};
    struct nlattr attribute;
    for (size_t at = NLMSG_SPACE(sizeof(struct nfgenmsg)); at + NLA_HDRLEN <= size;
         at += NLA_ALIGN(attribute.nla_len)) {
        memcpy(&attribute, data + at, sizeof attribute);
        if (attribute.nla_len < NLA_HDRLEN) break;
        const uint8_t *value = data + at + NLA_HDRLEN;
        size_t length = (attribute.nla_len < size - at ? attribute.nla_len : size - at) - NLA_HDRLEN;
        if (length < 4) continue;
        switch (attribute.nla_type & NLA_TYPE_MASK) {
        case NFQA_PACKET_HDR: arrival->id = big32(value), found = MESSAGE_PACKET; break;
        case NFQA_MARK: arrival->route.mark = big32(value); break;
        case NFQA_IFINDEX_INDEV: arrival->route.in_interface = big32(value); break;
        case NFQA_IFINDEX_OUTDEV: arrival->route.out_interface = big32(value); break;
        case NFQA_PAYLOAD: arrival->kind = parse_ip(value, length, &arrival->name);
        }
    }
    return found;
}

typedef struct {
    struct nlmsghdr header;
    struct nfgenmsg queue;
    struct nlattr attribute;
    struct nfqnl_msg_verdict_hdr verdict;
} Verdict;

static inline Verdict accept_verdict(uint16_t queue, uint32_t id) {
    return (Verdict){{sizeof(Verdict), NFNL_SUBSYS_QUEUE << 8 | NFQNL_MSG_VERDICT, NLM_F_REQUEST, 0, 0},
                     {AF_UNSPEC, NFNETLINK_V0, htons(queue)},
                     {NLA_HDRLEN + sizeof(struct nfqnl_msg_verdict_hdr), NFQA_VERDICT_HDR},
                     {htonl(NF_ACCEPT), htonl(id)}};
}
