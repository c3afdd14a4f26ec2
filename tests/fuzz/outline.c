/* Lines of an event log. */
#include "ipdmark/_trace/outline.h"
#include "target.h"

enum { ROOM = 4 }; /* rows; so few that an input can have more lines */

static const unsigned char FIRST_HOST[] = {192, 0, 2, 0};
static const unsigned char LAST_HOST[] = {192, 0, 2, 255};

void target(const uint8_t *data, size_t size) {
    if (!size) return;
    uint8_t *text = exact_copy(data, size);
    text[size - 1] = '\n';
    Row rows[ROOM];
    Asked asked = {.first = FIRST_HOST, .last = LAST_HOST, .size = sizeof FIRST_HOST, .port = 53};
    asked.community = (Slice)NAME("1:x");
    size_t count = outline_text((const char *)text, size, &asked, rows, ROOM);
    for (const Row *row = rows; row < rows + count; row++) {
        assert(row->kind <= UNCLEAR && text[row->offset + row->size] == '\n');
        assert(row->kind > SEEN || (row->start >= 0 && row->until >= 0));
    }
    free(text);
}
