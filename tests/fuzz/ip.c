/* An IP packet. */
#include "headers.h"
#include "target.h"

void target(const uint8_t *data, size_t size) {
    FlowName flow;
    int kind = parse_ip(data, size, &flow);
    assert(kind >= IP_WHOLE && kind <= IP_NOT_IP);
    assert(kind > IP_LATER_FRAGMENT || flow.version == 4 || flow.version == 6);
}
