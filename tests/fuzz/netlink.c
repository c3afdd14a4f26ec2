/* A message from NFQUEUE. */
#include "embedder/netlink.h"
#include "target.h"

void target(const uint8_t *data, size_t size) {
    Arrival arrival;
    if (parse_message(data, size, &arrival) == MESSAGE_PACKET)
        assert(arrival.kind >= IP_WHOLE && arrival.kind <= IP_NOT_IP);
}
