/* What every extension module needs. Arrays cross as plain buffers, so no numpy headers are needed. */
#pragma once
#define PY_SSIZE_T_CLEAN
#define Py_LIMITED_API 0x030b0000 /* the stable ABI, so that one build serves Python 3.11 and later; as in setup.py */

/* Newer headers forget 3.11 in two ways, whatever the line above says. From 3.13 on they ignore PY_SSIZE_T_CLEAN, and
 * name functions that refuse a "#" format there. Every version has these, which take one. */
#define PyArg_Parse _PyArg_Parse_SizeT
#define PyArg_ParseTuple _PyArg_ParseTuple_SizeT
#define PyArg_ParseTupleAndKeywords _PyArg_ParseTupleAndKeywords_SizeT
#define PyArg_VaParse _PyArg_VaParse_SizeT
#define PyArg_VaParseTupleAndKeywords _PyArg_VaParseTupleAndKeywords_SizeT
#define PyObject_CallFunction _PyObject_CallFunction_SizeT
#define PyObject_CallMethod _PyObject_CallMethod_SizeT
#define Py_BuildValue _Py_BuildValue_SizeT
#define Py_VaBuildValue _Py_VaBuildValue_SizeT
#include <Python.h>

/* And those of 3.12 and 3.13 return these objects uncounted, which in 3.11 frees them in the end. */
#undef Py_RETURN_NONE
#undef Py_RETURN_TRUE
#undef Py_RETURN_FALSE
#undef Py_RETURN_NOTIMPLEMENTED
#define Py_RETURN_NONE return Py_NewRef(Py_None)
#define Py_RETURN_TRUE return Py_NewRef(Py_True)
#define Py_RETURN_FALSE return Py_NewRef(Py_False)
#define Py_RETURN_NOTIMPLEMENTED return Py_NewRef(Py_NotImplemented)

#include <errno.h>
#include <stdlib.h>
#include <string.h>

_Static_assert(sizeof(void *) == 8, "ipdmark needs a 64-bit system");

#define UNUSED __attribute__((unused))

static inline void buffer_release(Py_buffer *buffer) {
    if (buffer->obj) PyBuffer_Release(buffer);
}

/* A buffer argument that is released when it goes out of scope. */
#define BUFFER(name) __attribute__((cleanup(buffer_release))) Py_buffer name = {0}

/* How many whole items of this type a buffer has room for. */
#define COUNT(buffer, type) ((buffer).len / (Py_ssize_t)sizeof(type))

static inline PyObject *value_error(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return NULL;
}

/* Describes a tuple whose items have names. `fields` ends with {0}. */
#define RECORD(name, fields) {name, NULL, fields, sizeof fields / sizeof *fields - 1}

/* Makes such a tuple from a plain one, which it takes over. */
static inline PyObject *named(PyTypeObject *type, PyObject *values) {
    PyObject *record = values ? PyObject_CallFunctionObjArgs((PyObject *)type, values, NULL) : NULL;
    Py_XDECREF(values);
    return record;
}

/* Ends a dealloc function. Each instance holds a reference to its type. */
static inline void free_object(void *object) {
    PyTypeObject *type = Py_TYPE((PyObject *)object);
    PyObject_Free(object);
    Py_DECREF(type);
}

/* Describes a class whose instances are this struct. Its slots follow, as pairs of a number and a value. */
#define CLASS(name, type, ...) {name, sizeof(type), 0, Py_TPFLAGS_DEFAULT, (PyType_Slot[]){__VA_ARGS__, {0}}}

/* Describes the method `name` of a class, whose function is called Class_name. */
#define METHOD_OF(class, name) {#name, (PyCFunction)class##_##name, METH_VARARGS, NULL}

/* Makes a module that has one class. */
static inline PyObject *module_with(PyModuleDef *definition, PyType_Spec *class) {
    PyObject *type = PyType_FromSpec(class);
    PyObject *module = type ? PyModule_Create(definition) : NULL;
    if (module && PyModule_AddType(module, (PyTypeObject *)type) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
