/* Two bytes of link type, then a frame. */
#include "ipdmark/_capture/blocks.h"
#include "target.h"

void target(const uint8_t *data, size_t size) {
    if (size < 2) return;
    FlowName flow;
    int kind = parse_link(big16(data), data + 2, size - 2, &flow);
    assert(kind >= IP_WHOLE && kind <= LINK_UNKNOWN);
    if (kind == IP_FIRST_FRAGMENT || kind == IP_LATER_FRAGMENT) {
        volatile uint32_t datagram = datagram_of(big16(data), data + 2, size - 2);
        (void)datagram;
    }
}
