/* outline.h for Python. */
#include "module.h"

#include "outline.h"

static PyObject *outline(PyObject *module UNUSED, PyObject *args) {
    BUFFER(text);
    BUFFER(first);
    BUFFER(last);
    BUFFER(community);
    BUFFER(rows);
    int port;
    if (!PyArg_ParseTuple(args, "y*y*y*iy*w*", &text, &first, &last, &port, &community, &rows)) return NULL;
    if (text.len && ((const char *)text.buf)[text.len - 1] != '\n') return value_error("the last line is not whole");
    if (text.len > UINT32_MAX) return value_error("too much text");
    if (first.len != last.len) return value_error("the addresses differ in size");
    Asked asked = {.first = first.buf, .last = last.buf, .size = first.len, .port = port};
    asked.community = (Slice){.at = community.buf, .size = community.len};
    return PyLong_FromSize_t(outline_text(text.buf, text.len, &asked, rows.buf, COUNT(rows, Row)));
}

static PyMethodDef functions[] = {{"outline", outline, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_outline", .m_methods = functions};

PyMODINIT_FUNC PyInit__outline(void) {
    return PyModule_Create(&definition);
}
