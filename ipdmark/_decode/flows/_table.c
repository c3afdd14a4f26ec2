/* feed.h for Python. */
#include "module.h"

#include <structmember.h>

#include "feed.h"

static PyStructSequence_Field notice_fields[] = {
    {.name = "resume"}, {.name = "kind"}, {.name = "flow"}, {.name = "lane"}, {0},
};
static PyStructSequence_Desc notice_description = RECORD("_table.Notice", notice_fields);
static PyTypeObject *NoticeType;

typedef struct {
    PyObject_HEAD
    Flows flows;
    PyObject *readers; /* keeps them alive */
} TableObject;

static PyObject *Table_run(TableObject *self, PyObject *args) {
    BUFFER(batch);
    Py_ssize_t at;
    long long now, since, until;
    if (!PyArg_ParseTuple(args, "y*nL(LL)", &batch, &at, &now, &since, &until)) return NULL;
    if (at < 0) return value_error("no such packet");
    Flows *flows = &self->flows;
    const Packet *packets = batch.buf;
    Py_ssize_t count = COUNT(batch, Packet);
    while (!flows->pending) {
        bool more = at < count;
        int64_t time = more ? packets[at].time : now;
        if (more && time < 0) return value_error("a packet's time is before 1970");
        bool is_due = more ? time < since || time > until : time > until;
        if (is_due) return named(NoticeType, Py_BuildValue("niIi", at, DUE, 0, 0));
        if (time >= 0 && age_one(flows, time)) continue;
        if (!more) Py_RETURN_NONE;
        fetch_ahead(flows, &packets[at], count - at);
        take_packet(flows, &packets[at]);
        at++;
    }
    flows->pending--;
    Notice notice = flows->notices[flows->pending];
    return named(NoticeType, Py_BuildValue("niIi", at, notice.kind, notice.index, notice.lane));
}

/* Appends a list's flows, the newest first, until `found` has `limit`. On failure an exception is set. */
static bool append_flows(Flows *flows, int list, Py_ssize_t limit, PyObject *found) {
    uint32_t index = flows->lists[list].newest;
    while (index && PyList_Size(found) < limit) {
        PyObject *number = PyLong_FromLong(index);
        if (!number) return false;
        int status = PyList_Append(found, number);
        Py_DECREF(number);
        if (status < 0) return false;
        index = flow_at(flows, index)->older;
    }
    return true;
}

static PyObject *Table_recent(TableObject *self, PyObject *args) {
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "n", &limit)) return NULL;
    PyObject *found = PyList_New(0);
    for (int list = BUSY; found && list < LISTS; list++)
        if (!append_flows(&self->flows, list, limit, found)) Py_CLEAR(found);
    return found;
}

/* The Reader of an object, from the capsule that its method `reader` gives. On failure an exception is set. */
static Reader *reader_of(PyObject *object) {
    PyObject *capsule = PyObject_CallMethod(object, "reader", NULL);
    Reader *reader = capsule ? PyCapsule_GetPointer(capsule, READER_CAPSULE) : NULL;
    Py_XDECREF(capsule);
    if (!reader || !reader->flows) return reader;
    value_error("the reader already has a table");
    return NULL;
}

static PyObject *Table_new(PyTypeObject *type, PyObject *args, PyObject *keywords UNUSED) {
    PyObject *readers;
    uint32_t limit;
    long long idle;
    uint32_t keep;
    if (!PyArg_ParseTuple(args, "O!ILI", &PyTuple_Type, &readers, &limit, &idle, &keep)) return NULL;
    if (PyTuple_Size(readers) > MAX_READERS || limit < 1 || limit > MAX_FLOWS) return value_error("bad limits");
    Flows flows = {.idle = idle, .keep = keep};
    for (int number = 0; number < PyTuple_Size(readers); number++) {
        flows.readers[number] = reader_of(PyTuple_GetItem(readers, number));
        if (!flows.readers[number]) return NULL;
    }

    TableObject *self = (TableObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->flows = flows;
    self->readers = Py_NewRef(readers);
    if (flows_open(&self->flows, limit)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void Table_dealloc(TableObject *self) {
    flows_close(&self->flows);
    Py_DECREF(self->readers);
    free_object(self);
}

static PyMethodDef methods[] = {METHOD_OF(Table, run), METHOD_OF(Table, recent), {0}};
static PyMemberDef members[] = {
    {"flows", T_UINT, offsetof(TableObject, flows.table.count), READONLY, NULL},
    {"started", T_ULONGLONG, offsetof(TableObject, flows.started), READONLY, NULL},
    {"evicted", T_ULONGLONG, offsetof(TableObject, flows.evicted), READONLY, NULL},
    {"longest", T_ULONGLONG, offsetof(TableObject, flows.longest), READONLY, NULL},
    {"refused", T_ULONGLONG, offsetof(TableObject, flows.refused), READONLY, NULL},
    {0},
};
static PyType_Spec class = CLASS("_table.Table", TableObject, {Py_tp_new, Table_new}, {Py_tp_dealloc, Table_dealloc},
                                 {Py_tp_methods, methods}, {Py_tp_members, members});

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_table"};

PyMODINIT_FUNC PyInit__table(void) {
    NoticeType = PyStructSequence_NewType(&notice_description);
    if (!NoticeType) return NULL;
    PyObject *module = module_with(&definition, &class);
    if (module && PyModule_AddType(module, NoticeType) < 0) Py_CLEAR(module);
    if (module && PyModule_AddIntMacro(module, ENDED) < 0) Py_CLEAR(module);
    if (module && PyModule_AddIntMacro(module, DUE) < 0) Py_CLEAR(module);
    return module;
}
