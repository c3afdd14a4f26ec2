/* Turns the blocks of a TPACKET_V3 ring into packet records, with the kernel's timestamps. */
#include "module.h"

#include <linux/if_arp.h>
#include <linux/if_packet.h>

#include "flowtable.h"
#include "links.h"

enum { COPY = LINK_UNKNOWN + 1, KINDS, SEEN = 1 << 16 };
#define SEEN_NS 2000000000

/* Where a packet was first seen, for captures that span devices. */
typedef struct {
    int64_t time;
    uint32_t hash, place;
} Sighting;

typedef struct {
    uint64_t seed[11];
    Sighting sightings[SEEN];
} Seen;

/* A packet is a copy if another device or direction has just shown its flow, length and IPv4 id. */
static bool is_copy(Seen *seen, const Packet *packet, const uint8_t *ip, const struct sockaddr_ll *link) {
    uint32_t detail;
    memcpy(&detail, ip + 2, sizeof detail);
    uint32_t hash = flow_hash(seen->seed, &packet->flow) + (detail * seen->seed[0] >> 32);
    uint32_t place = link->sll_ifindex << 1 | (link->sll_pkttype == PACKET_OUTGOING);
    Sighting *first = &seen->sightings[hash >> 16];
    if (first->hash == hash && first->place != place && llabs(packet->time - first->time) < SEEN_NS) return true;
    *first = (Sighting){packet->time, hash, place};
    return false;
}

/* Without the link header, a doubly tagged frame is given its payload's type but keeps its inner tag. */
static bool starts_with_tag(const uint8_t *data, size_t size, unsigned type) {
    return size > 4 && big16(data + 2) == type && data[0] != 0x45 && data[4] >> 4 == (type == 0x0800 ? 4 : 6);
}

static int read_frame(const struct tpacket3_hdr *frame, bool ethernet, Seen *seen, Packet *packet) {
    const struct sockaddr_ll *link = (const void *)((const char *)frame + TPACKET_ALIGN(sizeof *frame));
    if (link->sll_hatype == ARPHRD_LOOPBACK && link->sll_pkttype == PACKET_OUTGOING) return COPY;
    const uint8_t *data = (const uint8_t *)frame + frame->tp_mac;
    size_t size = frame->tp_snaplen, at = 0;
    unsigned type = ntohs(link->sll_protocol);
    if (!ethernet && frame->tp_status & TP_STATUS_VLAN_VALID && starts_with_tag(data, size, type)) at = 4;
    int kind = ethernet ? past_link(LINK_ETHERNET, data, size, &at)
                        : type <= 1500 ? IP_NOT_IP : past_ethertype(type, data, size, &at);
    if (kind == IP_WHOLE) kind = parse_ip(data + at, size - at, &packet->flow);
    packet->time = frame->tp_sec * 1000000000LL + frame->tp_nsec;
    return kind <= IP_FIRST_FRAGMENT && seen && is_copy(seen, packet, data + at, link) ? COPY : kind;
}

static PyObject *read_block(PyObject *module UNUSED, PyObject *args) {
    BUFFER(memory); BUFFER(seen); BUFFER(packets); BUFFER(kinds);
    int ethernet;
    if (!PyArg_ParseTuple(args, "w*pw*w*w*", &memory, &ethernet, &seen, &packets, &kinds)) return NULL;
    if (COUNT(memory, struct tpacket_block_desc) < 1 || COUNT(kinds, int64_t) < KINDS ||
        (seen.len && !COUNT(seen, Seen)))
        return value_error("the arrays do not match");
    struct tpacket_hdr_v1 *block = &((struct tpacket_block_desc *)memory.buf)->hdr.bh1;
    if (!(__atomic_load_n(&block->block_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)) return PyLong_FromLong(-1);
    if (block->num_pkts > COUNT(packets, Packet)) return value_error("no room for the block");

    long count = 0;
    const char *at = (const char *)memory.buf + block->offset_to_first_pkt;
    for (uint32_t i = 0; i < block->num_pkts; i++) {
        const struct tpacket3_hdr *frame = (const void *)at;
        int kind = read_frame(frame, ethernet, seen.len ? seen.buf : NULL, (Packet *)packets.buf + count);
        ((int64_t *)kinds.buf)[kind]++;
        count += kind <= IP_FIRST_FRAGMENT;
        at += frame->tp_next_offset;
    }
    __atomic_store_n(&block->block_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    return PyLong_FromLong(count);
}

static PyMethodDef methods[] = {{"read_block", read_block, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_ring", .m_methods = methods};
PyMODINIT_FUNC PyInit__ring(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "SEEN_BYTES", sizeof(Seen)) < 0) Py_CLEAR(module);
    return module;
}
