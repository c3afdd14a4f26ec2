/* A pcap or pcapng file. */
#include "ipdmark/_capture/blocks.h"
#include "target.h"

#define TIME_LIMIT (INT64_C(1) << 62) /* under which sums of two times fit */

void target(const uint8_t *data, size_t size) {
    static Cursor cursor;
    memset(&cursor, 0, offsetof(Cursor, interfaces)); /* those are many, and each is set before it is read */
    for (;;) {
        Block block;
        int found = next_block(&cursor, data, size, &block);
        assert((found == BLOCK_DAMAGED) == (cursor.damage != NULL));
        if (found > BLOCK_OTHER) break;
        assert(block.size > 0 && block.size <= size);

        uint8_t *alone = exact_copy(data, block.size); /* a block must not need the bytes behind it */
        if (cursor.format == FORMAT_PCAPNG) {
            int found_alone = next_block(&cursor, alone, block.size, &block);
            assert(found_alone == found);
        }
        if (found == BLOCK_PACKET) {
            const uint8_t *start = cursor.format == FORMAT_PCAPNG ? alone : data;
            assert(block.frame > start && block.frame + block.captured <= start + block.size);
            assert(block.time >= BAD_TIME && block.time < TIME_LIMIT);
        }
        free(alone);
        data += block.size;
        size -= block.size;
    }
    if (cursor.format == FORMAT_UNSEEN) return;
    const char *damage = cursor.damage;
    int64_t time = time_in_sample(&cursor, data, size); /* of whatever lies beyond the damage */
    assert(time >= NO_TIME && time < TIME_LIMIT && cursor.damage == damage);
}
