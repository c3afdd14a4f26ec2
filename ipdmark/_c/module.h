/* What every extension module needs. Arrays cross as plain buffers, so no numpy headers are needed. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* A buffer argument that is released when it goes out of scope. */
static inline void buffer_release(Py_buffer *buffer) {
    if (buffer->obj) PyBuffer_Release(buffer);
}
#define BUFFER(name) __attribute__((cleanup(buffer_release))) Py_buffer name = {0}
#define COUNT(buffer, type) ((buffer).len / (Py_ssize_t)sizeof(type))
#define UNUSED __attribute__((unused))

static inline PyObject *value_error(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

/* Describes a tuple whose items have names. `fields` ends with {0}. */
#define RECORD(name, fields) {name, NULL, fields, sizeof fields / sizeof *fields - 1}

/* Makes such a tuple from a plain one, which it takes over. */
static inline PyObject *named(PyTypeObject *type, PyObject *values) {
    PyObject *record = values ? PyObject_CallOneArg((PyObject *)type, values) : NULL;
    Py_XDECREF(values);
    return record;
}

static inline PyObject *module_with(PyModuleDef *definition, PyTypeObject *type) {
    PyObject *module = PyModule_Create(definition);
    if (module && PyModule_AddType(module, type) < 0) Py_CLEAR(module);
    return module;
}
