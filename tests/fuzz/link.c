/* Two bytes of link type, then a frame. Its packets go on to the search for copies. */
#include "dissector.h"
#include "ipdmark/_capture/blocks.h"
#include "ipdmark/_capture/copies.h"
#include "target.h"

static Dissector dissector = {
    .print_key = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12},
    .ports = {[4789] = VXLAN, [8472] = VXLAN, [4790] = VXLAN_GPE, [6081] = GENEVE, [2152] = GTP_U, [37008] = TZSP},
};
static Copies copies;

void target(const uint8_t *data, size_t size) {
    static int64_t now;
    if (size < 2) return;
    Block block = {.frame = data + 2, .captured = size - 2, .link_type = big16(data), .time = now += size << 12};
    Frame frame = frame_of(&block);
    int type = past_link(&frame, block.link_type);
    assert(time_of_frame(&block, &frame) >= 0);

    Frame outermost = frame;
    FlowName flow;
    int kind = reach_ip(&outermost, type);
    assert(outermost.at <= outermost.size);
    if (kind == IP_WHOLE) kind = parse_ip(here(&outermost), outermost.size - outermost.at, &flow);
    if (kind == IP_FIRST_FRAGMENT || kind == IP_LATER_FRAGMENT) {
        volatile uint32_t datagram = datagram_of(here(&outermost));
        (void)datagram;
    }

    Packet packets[MAX_PACKETS_IN_FRAME];
    Contents contents = dissect(&dissector, &frame, type, now, packets);
    assert(frame.at <= frame.size && frame.size <= block.captured);
    assert(contents.count ? kind <= IP_FIRST_FRAGMENT : contents.problem == kind);
    for (int i = 0; i < contents.count; i++) {
        assert(packets[i].wraps == (i > 0));
        assert(!packets[i].network || network_with(&dissector.networks, packets[i].network));
    }
    assert(!contents.count || !memcmp(&packets[contents.count - 1].flow, &flow, sizeof flow));
    uint64_t frames = 0;
    assert(drop_copies(&copies, packets, contents.count, &frames) + frames <= (size_t)contents.count);
}
