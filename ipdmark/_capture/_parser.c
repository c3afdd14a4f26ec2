/* Turns a capture's bytes into arrays. parse.py has the same layouts and numbers. */
#include "module.h"

#include "blocks.h"

enum { NOT_A_PACKET = -1, KIND_NO_TIME = LINK_UNKNOWN + 1, KIND_BAD_TIME, KIND_LINK_TYPE = 1 << 16 };

typedef struct {
    Packet packet;
    uint32_t size, type, datagram;
    int32_t kind;
} Entry;

typedef struct {
    PyObject_HEAD
    Cursor cursor;
} Parser;

static inline int kind_of(const Block *block, Packet *packet) {
    packet->time = block->time;
    int kind = parse_link(block->link_type, block->frame, block->captured, &packet->flow);
    return kind == LINK_UNKNOWN ? KIND_LINK_TYPE + block->link_type : kind;
}

static PyObject *packets(Parser *self, PyObject *args) {
    BUFFER(data); BUFFER(kept); BUFFER(skipped);
    if (!PyArg_ParseTuple(args, "y*w*w*", &data, &kept, &skipped)) return NULL;
    Py_ssize_t used = 0, keeps = 0, skips = 0;
    while (keeps < COUNT(kept, Packet) && skips < COUNT(skipped, int32_t)) {
        Block block;
        int found = next_block(&self->cursor, (uint8_t *)data.buf + used, data.len - used, &block);
        if (found > BLOCK_OTHER) break;
        used += block.size;
        if (found == BLOCK_OTHER) continue;
        int kind = kind_of(&block, (Packet *)kept.buf + keeps);
        if (block.time < 0) kind = block.time == NO_TIME ? KIND_NO_TIME : KIND_BAD_TIME;
        if (kind <= IP_FIRST_FRAGMENT)
            keeps++;
        else
            ((int32_t *)skipped.buf)[skips++] = kind;
    }
    return Py_BuildValue("nnn", used, keeps, skips);
}

static PyObject *entries(Parser *self, PyObject *args) {
    BUFFER(data); BUFFER(out);
    if (!PyArg_ParseTuple(args, "y*w*", &data, &out)) return NULL;
    Py_ssize_t used = 0, count = 0;
    while (count < COUNT(out, Entry)) {
        Block block;
        int found = next_block(&self->cursor, (uint8_t *)data.buf + used, data.len - used, &block);
        if (found > BLOCK_OTHER) break;
        used += block.size;
        Entry *entry = (Entry *)out.buf + count++;
        *entry = (Entry){{.time = NO_TIME}, block.size, block.type, .kind = NOT_A_PACKET};
        if (found == BLOCK_PACKET) entry->kind = kind_of(&block, &entry->packet);
        if (entry->kind == IP_FIRST_FRAGMENT || entry->kind == IP_LATER_FRAGMENT)
            entry->datagram = datagram_of(block.link_type, block.frame, block.captured);
    }
    return Py_BuildValue("nn", used, count);
}

static PyObject *damage(Parser *self, void *closure UNUSED) {
    return Py_BuildValue("z", self->cursor.damage);
}

static PyMethodDef methods[] = {
    {"packets", (PyCFunction)packets, METH_VARARGS, NULL},
    {"entries", (PyCFunction)entries, METH_VARARGS, NULL},
    {0},
};
static PyGetSetDef properties[] = {{.name = "damage", .get = (getter)damage}, {0}};
static PyTypeObject type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "ipdmark._capture._parser.Parser",
    .tp_basicsize = sizeof(Parser),
    .tp_new = PyType_GenericNew,
    .tp_methods = methods,
    .tp_getset = properties,
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_parser"};
PyMODINIT_FUNC PyInit__parser(void) { return module_with(&definition, &type); }
