/* Turns a capture's bytes into arrays. parse.py has the same layouts and numbers. */
#include "module.h"

#include "blocks.h"
#include "dissector.h"

enum { NOT_A_PACKET = -1 };

/* One block, as an embedder would see it: tunnels stay closed. */
typedef struct {
    int64_t time;
    FlowName flow;
    uint32_t size, type; /* as in a Block */
    uint32_t datagram;   /* for a fragment, the number that it shares with the others */
    int32_t kind;        /* from parse_ip, or why there is no IP header, or NOT_A_PACKET */
    uint32_t stamp_at;   /* where in the block NFLOG's own time stands, or 0 */
    uint32_t unused;
} Entry;

typedef struct {
    PyObject_HEAD
    Cursor cursor;
    bool has_begun; /* so that a file's header is now that of another, joined to it */
} Parser;

/* On failure an exception is set. */
static Dissector *dissector_in(const Py_buffer *memory) {
    if (COUNT(*memory, Dissector)) return memory->buf;
    value_error("too small for a dissector");
    return NULL;
}

static inline Contents contents_of(Dissector *dissector, const Block *block, Packet *packets) {
    Frame frame = frame_of(block);
    int type = past_link(&frame, block->link_type);
    int64_t time = time_of_frame(block, &frame);
    if (time < 0) return (Contents){.count = 0, .problem = time == NO_TIME ? NO_TIME_GIVEN : TIME_IS_BAD};
    return dissect(dissector, &frame, type, time, packets);
}

static PyObject *Parser_packets(Parser *self, PyObject *args) {
    BUFFER(memory);
    BUFFER(data);
    BUFFER(kept);
    BUFFER(skipped);
    if (!PyArg_ParseTuple(args, "w*y*w*w*", &memory, &data, &kept, &skipped)) return NULL;
    Dissector *dissector = dissector_in(&memory);
    if (!dissector) return NULL;
    Py_ssize_t used = 0; /* bytes */
    Py_ssize_t frames = 0;
    Py_ssize_t keeps = 0;
    Py_ssize_t skips = 0;
    bool at_join = false;
    while (!at_join && keeps + MAX_PACKETS_IN_FRAME <= COUNT(kept, Packet) && skips < COUNT(skipped, int32_t)) {
        Block block;
        int found = next_block(&self->cursor, (uint8_t *)data.buf + used, data.len - used, &block);
        if (found > BLOCK_OTHER) break;
        used += block.size;
        if (found == BLOCK_OTHER) {
            at_join = is_file_header(&block) && self->has_begun;
            self->has_begun = true;
            continue;
        }
        Contents contents = contents_of(dissector, &block, (Packet *)kept.buf + keeps);
        frames++;
        keeps += contents.count;
        if (contents.problem != IP_WHOLE) ((int32_t *)skipped.buf)[skips++] = contents.problem;
    }
    return Py_BuildValue("nnnnN", used, frames, keeps, skips, PyBool_FromLong(at_join));
}

/* The block's bytes begin at `start`. */
static void describe_packet(const Block *block, const uint8_t *start, Entry *entry) {
    Frame frame = frame_of(block);
    entry->kind = reach_ip(&frame, past_link(&frame, block->link_type));
    entry->time = time_of_frame(block, &frame);
    if (frame.stamp) entry->stamp_at = frame.stamp - start;
    if (entry->kind != IP_WHOLE) return;
    entry->kind = parse_ip(here(&frame), bytes_left(&frame), &entry->flow);
    if (entry->kind == IP_FIRST_FRAGMENT || entry->kind == IP_LATER_FRAGMENT)
        entry->datagram = datagram_of(here(&frame));
}

static PyObject *Parser_entries(Parser *self, PyObject *args) {
    BUFFER(data);
    BUFFER(out);
    if (!PyArg_ParseTuple(args, "y*w*", &data, &out)) return NULL;
    Py_ssize_t used = 0; /* bytes */
    Py_ssize_t count = 0;
    while (count < COUNT(out, Entry)) {
        Block block;
        const uint8_t *start = (uint8_t *)data.buf + used;
        int found = next_block(&self->cursor, start, data.len - used, &block);
        if (found > BLOCK_OTHER) break;
        used += block.size;
        Entry *entry = (Entry *)out.buf + count;
        *entry = (Entry){.time = NO_TIME, .size = block.size, .type = block.type, .kind = NOT_A_PACKET};
        if (found == BLOCK_PACKET) describe_packet(&block, start, entry);
        count++;
    }
    return Py_BuildValue("nn", used, count);
}

static PyObject *Parser_time_in(Parser *self, PyObject *args) {
    BUFFER(data);
    if (!PyArg_ParseTuple(args, "y*", &data)) return NULL;
    return PyLong_FromLongLong(time_in_sample(&self->cursor, data.buf, data.len));
}

static PyObject *Parser_damage(Parser *self, void *closure UNUSED) {
    return Py_BuildValue("z", self->cursor.damage);
}

static PyObject *network(PyObject *module UNUSED, PyObject *args) {
    BUFFER(memory);
    unsigned long long id;
    if (!PyArg_ParseTuple(args, "w*K", &memory, &id)) return NULL;
    Dissector *dissector = dissector_in(&memory);
    if (!dissector) return NULL;
    return Py_BuildValue("y#", network_with(&dissector->networks, id), (Py_ssize_t)sizeof(Network));
}

static PyMethodDef methods[] = {
    METHOD_OF(Parser, packets), METHOD_OF(Parser, entries), METHOD_OF(Parser, time_in), {0}};
static PyGetSetDef properties[] = {{.name = "damage", .get = (getter)Parser_damage}, {0}};
static PyType_Spec class = CLASS("_parser.Parser", Parser, {Py_tp_new, PyType_GenericNew}, {Py_tp_methods, methods},
                                 {Py_tp_getset, properties});

static PyMethodDef functions[] = {{"network", network, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_parser", .m_methods = functions};

PyMODINIT_FUNC PyInit__parser(void) {
    PyObject *module = module_with(&definition, &class);
    if (module && PyModule_AddIntConstant(module, "DISSECTOR_BYTES", sizeof(Dissector)) < 0) Py_CLEAR(module);
    if (module && PyModule_AddIntConstant(module, "PORTS_AT", offsetof(Dissector, ports)) < 0) Py_CLEAR(module);
    return module;
}
