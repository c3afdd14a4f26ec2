/* Turns the blocks of a TPACKET_V3 ring into packet records, with the kernel's timestamps. */
#include "module.h"

#include <linux/if_arp.h>
#include <linux/if_packet.h>

#include "dissector.h"

#define NS_PER_SECOND 1000000000LL

/* Which flows are this worker's. _live/share.py has the same hash, for the kernel. */
typedef struct {
    unsigned number; /* of this worker */
    unsigned workers;
    unsigned multiplier; /* random and odd */
    unsigned ports;      /* the mask under which they join the hash */
} Share;

/* What a block has given so far. */
typedef struct {
    long frames;        /* that count as this worker's */
    long long latest;   /* the time of the last frame, whoever's it is */
    Packet *next_kept;  /* behind this worker's packets */
    int32_t *next_skip; /* behind the problems that those frames have */
} Harvest;

static bool is_ours(Share share, const FlowName *flow) {
    if (share.workers == 1) return true;
    uint32_t sum = (big16(flow->source_port) << 16 | big16(flow->destination_port)) & share.ports;
    for (size_t at = 0; at < sizeof flow->source; at += sizeof sum)
        sum += big32(flow->source + at) + big32(flow->destination + at);
    uint32_t hash = sum * share.multiplier >> 16; /* a product's upper half is the better mixed */
    return hash % share.workers == share.number;
}

static const struct sockaddr_ll *link_of(const struct tpacket3_hdr *header) {
    return (const void *)((const char *)header + TPACKET_ALIGN(sizeof *header));
}

/* As `past_link`. Of a device with a header that is not known here, the kernel says where that ends. */
static int past_device(Frame *frame, const struct tpacket3_hdr *header) {
    switch (link_of(header)->sll_hatype) {
    case ARPHRD_ETHER:
    case ARPHRD_LOOPBACK:
        return past_link(frame, LINK_ETHERNET);
    case ARPHRD_IEEE80211_RADIOTAP:
        return past_link(frame, LINK_RADIOTAP);
    }
    size_t length = header->tp_net > header->tp_mac ? header->tp_net - header->tp_mac : 0;
    return past_bytes(frame, length, type_of_protocol(ntohs(link_of(header)->sll_protocol)));
}

static int64_t time_of(const struct tpacket3_hdr *header) {
    return header->tp_sec * NS_PER_SECOND + header->tp_nsec;
}

static Contents read_frame(Dissector *dissector, const struct tpacket3_hdr *header, Packet *packets) {
    const struct sockaddr_ll *link = link_of(header);
    Frame frame = {.data = (const uint8_t *)header + header->tp_mac, .size = header->tp_snaplen};
    if (header->tp_len > header->tp_snaplen) frame.lost = header->tp_len - header->tp_snaplen;
    bool outgoing = link->sll_pkttype == PACKET_OUTGOING;
    note_place(&frame, (uint64_t)link->sll_ifindex << 1 | outgoing);
    if (header->tp_status & TP_STATUS_VLAN_VALID) /* the kernel has taken the tag off */
        note_vlan(&frame, header->hv1.tp_vlan_tci);
    return dissect(dissector, &frame, past_device(&frame, header), time_of(header), packets);
}

/* The loopback device shows each frame twice: going out, and coming in. */
static bool is_loopback_echo(const struct tpacket3_hdr *header) {
    return link_of(header)->sll_hatype == ARPHRD_LOOPBACK && link_of(header)->sll_pkttype == PACKET_OUTGOING;
}

static void harvest_frame(Harvest *harvest, Dissector *dissector, Share share, const struct tpacket3_hdr *header) {
    Packet *found = harvest->next_kept;
    Contents contents = read_frame(dissector, header, found);

    /* Several workers may get one frame. It counts where its innermost packet does. */
    bool counts_here = contents.count ? is_ours(share, &found->flow) : share.number == 0;
    if (counts_here) {
        harvest->frames++;
        if (contents.problem) {
            *harvest->next_skip = contents.problem;
            harvest->next_skip++;
        }
    }
    for (const Packet *packet = found; packet < found + contents.count; packet++) {
        if (!is_ours(share, &packet->flow)) continue;
        *harvest->next_kept = *packet;
        harvest->next_kept++;
    }
}

static PyObject *read_block(PyObject *module UNUSED, PyObject *args) {
    BUFFER(memory);
    BUFFER(dissector);
    BUFFER(kept);
    BUFFER(skipped);
    Share share;
    if (!PyArg_ParseTuple(args, "w*w*(IIII)w*w*", &memory, &dissector, &share.number, &share.workers, &share.multiplier,
                          &share.ports, &kept, &skipped))
        return NULL;
    bool whole = COUNT(memory, struct tpacket_block_desc) && COUNT(dissector, Dissector);
    if (!whole || share.number >= share.workers) return value_error("the arguments do not match");

    struct tpacket_hdr_v1 *block = &((struct tpacket_block_desc *)memory.buf)->hdr.bh1;
    uint32_t status = __atomic_load_n(&block->block_status, __ATOMIC_ACQUIRE);
    if (!(status & TP_STATUS_USER)) Py_RETURN_NONE;
    if (block->num_pkts > COUNT(kept, Packet) / MAX_PACKETS_IN_FRAME || block->num_pkts > COUNT(skipped, int32_t))
        return value_error("no room for the block");

    Harvest harvest = {.next_kept = kept.buf, .next_skip = skipped.buf};
    const char *at = (const char *)memory.buf + block->offset_to_first_pkt;
    for (uint32_t i = 0; i < block->num_pkts; i++) {
        const struct tpacket3_hdr *header = (const void *)at;
        at += header->tp_next_offset;
        harvest.latest = time_of(header);
        if (!is_loopback_echo(header)) harvest_frame(&harvest, dissector.buf, share, header);
    }
    __atomic_store_n(&block->block_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
    long kept_count = harvest.next_kept - (Packet *)kept.buf;
    long skipped_count = harvest.next_skip - (int32_t *)skipped.buf;
    return Py_BuildValue("lllL", harvest.frames, kept_count, skipped_count, harvest.latest);
}

static PyObject *is_empty(PyObject *module UNUSED, PyObject *args) {
    BUFFER(memory);
    if (!PyArg_ParseTuple(args, "w*", &memory)) return NULL;
    if (!COUNT(memory, struct tpacket_block_desc)) return value_error("not a block");
    const struct tpacket_hdr_v1 *block = &((struct tpacket_block_desc *)memory.buf)->hdr.bh1;
    uint32_t frames = __atomic_load_n(&block->num_pkts, __ATOMIC_ACQUIRE);
    uint32_t status = __atomic_load_n(&block->block_status, __ATOMIC_ACQUIRE);
    return PyBool_FromLong(!frames && !(status & TP_STATUS_USER));
}

static PyMethodDef methods[] = {
    {"read_block", read_block, METH_VARARGS, NULL},
    {"is_empty", is_empty, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_ring", .m_methods = methods};

PyMODINIT_FUNC PyInit__ring(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntMacro(module, MAX_PACKETS_IN_FRAME) < 0) Py_CLEAR(module);
    return module;
}
