/* Lines of an event log. */
#include "ipdmark/_trace/outline.h"
#include "target.h"

void target(const uint8_t *data, size_t size) {
    if (!size) return;
    uint8_t *text = exact_copy(data, size);
    text[size - 1] = '\n';
    Row rows[4];
    Hosts hosts = {(const unsigned char *)"\xc0\0\2\0", (const unsigned char *)"\xc0\0\2\xff", 4};
    size_t count = outline_text((const char *)text, size, hosts, rows, 4);
    for (const Row *row = rows; row < rows + count; row++) {
        assert(row->kind <= UNCLEAR && text[row->offset + row->size] == '\n');
        assert(row->kind > SEEN || (row->start >= 0 && row->until >= 0));
    }
    free(text);
}
