/* screen.h for Python. */
#include "module.h"

#include <structmember.h>

#include "screen.h"

enum { MAX_FLOWS = 1 << 30 }; /* so that the table's indices and buckets fit 32 bits */

/* The rows of a `views.Run`. */
enum { STARTS_ROW, ENDS_ROW, PACKETS_ROW, BARE_ROW, HISTORY_ROWS };

static PyStructSequence_Field notice_fields[] = {
    {.name = "resume"}, {.name = "kind"}, {.name = "flow"}, {.name = "lane"}, {0},
};
static PyStructSequence_Field offer_fields[] = {
    {.name = "name"},   {.name = "packets"}, {.name = "time"},
    {.name = "trains"}, {.name = "run"},     {.name = "number"},
    {.name = "wraps"},  {.name = "twin"},    {0},
};
static PyStructSequence_Desc notice_description = RECORD("_screen.Notice", notice_fields);
static PyStructSequence_Desc offer_description = RECORD("_screen.Offer", offer_fields);
static PyTypeObject *NoticeType, *OfferType;

typedef struct {
    PyObject_HEAD
    Screen screen;
} ScreenObject;

static PyObject *Screen_run(ScreenObject *self, PyObject *args) {
    BUFFER(batch);
    Py_ssize_t at;
    long long now;
    if (!PyArg_ParseTuple(args, "y*nL", &batch, &at, &now)) return NULL;
    if (at < 0) return value_error("no such packet");
    Screen *screen = &self->screen;
    const Packet *packets = batch.buf;
    Py_ssize_t count = COUNT(batch, Packet);
    while (!screen->pending) {
        bool more = at < count;
        int64_t time = more ? packets[at].time : now;
        if (more && time < 0) return value_error("a packet's time is before 1970");
        if (time >= 0 && age_one(screen, time)) continue;
        if (!more) Py_RETURN_NONE;
        fetch_ahead(screen, &packets[at], count - at);
        take_packet(screen, &packets[at]);
        at++;
    }
    screen->pending--;
    Notice notice = screen->notices[screen->pending];
    return named(NoticeType, Py_BuildValue("niIi", at, notice.kind, notice.index, notice.lane));
}

/* On failure an exception is set. */
static Lane *lane_at(Screen *screen, uint32_t index, int lane) {
    bool has_flow = index <= screen->table.used && flow_at(screen, index)->entry.live;
    if (has_flow && lane >= 0 && lane < screen->lanes) return &flow_at(screen, index)->lanes[lane];
    value_error("no such flow");
    return NULL;
}

static PyObject *Screen_describe(ScreenObject *self, PyObject *args) {
    uint32_t index;
    int number;
    if (!PyArg_ParseTuple(args, "Ii", &index, &number)) return NULL;
    const Lane *lane = lane_at(&self->screen, index, number);
    if (!lane) return NULL;
    const Flow *flow = flow_at(&self->screen, index);
    uint32_t twin = outer_twin_of(&self->screen, flow);
    Py_ssize_t name_size = offsetof(FlowEntry, chain); /* with its network */
    return named(OfferType, Py_BuildValue("y#KLKIKiI", &flow->entry, name_size, flow->packets, flow->last, lane->trains,
                                          lane_run(lane), lane->offers, flow->wraps, twin));
}

static PyObject *Screen_suggest(ScreenObject *self, PyObject *args) {
    uint32_t index;
    if (!PyArg_ParseTuple(args, "I", &index)) return NULL;
    const Lane *lane = lane_at(&self->screen, index, 0);
    if (!lane) return NULL;
    long long slot = slot_suggested_by(&self->screen, flow_at(&self->screen, index));
    return Py_BuildValue("LI", slot, lane->kept);
}

static PyObject *Screen_history(ScreenObject *self, PyObject *args) {
    uint32_t index;
    int number;
    BUFFER(table);
    if (!PyArg_ParseTuple(args, "Iiw*", &index, &number, &table)) return NULL;
    const Lane *lane = lane_at(&self->screen, index, number);
    if (!lane) return NULL;
    Py_ssize_t count = COUNT(table, int64_t) / HISTORY_ROWS;
    if (count > lane->kept) return value_error("not that many trains");
    int64_t *cells = table.buf;
    int64_t tick = lane->head;
    for (Py_ssize_t i = count - 1; i >= 0; i--) {
        const Train *train = lane_train(lane, lane->trains - count + i);
        cells[STARTS_ROW * count + i] = tick;
        cells[ENDS_ROW * count + i] = tick + train->length;
        cells[PACKETS_ROW * count + i] = train->packets;
        cells[BARE_ROW * count + i] = train->bare;
        tick -= train->gap;
    }
    Py_RETURN_NONE;
}

static PyObject *Screen_snooze(ScreenObject *self, PyObject *args) {
    uint32_t index;
    int number;
    uint32_t trains;
    if (!PyArg_ParseTuple(args, "IiI", &index, &number, &trains)) return NULL;
    Lane *lane = lane_at(&self->screen, index, number);
    if (!lane) return NULL;
    lane->wake_at = lane->trains + trains;
    Py_RETURN_NONE;
}

/* Appends a list's flows, the newest first, until `found` has `limit`. On failure an exception is set. */
static bool append_flows(Screen *screen, int list, Py_ssize_t limit, PyObject *found) {
    uint32_t index = screen->lists[list].newest;
    while (index && PyList_Size(found) < limit) {
        PyObject *number = PyLong_FromLong(index);
        if (!number) return false;
        int status = PyList_Append(found, number);
        Py_DECREF(number);
        if (status < 0) return false;
        index = flow_at(screen, index)->older;
    }
    return true;
}

static PyObject *Screen_recent(ScreenObject *self, PyObject *args) {
    Py_ssize_t limit;
    if (!PyArg_ParseTuple(args, "n", &limit)) return NULL;
    PyObject *found = PyList_New(0);
    for (int list = BUSY; found && list < LISTS; list++)
        if (!append_flows(&self->screen, list, limit, found)) Py_CLEAR(found);
    return found;
}

static PyObject *Screen_new(PyTypeObject *type, PyObject *args, PyObject *keywords UNUSED) {
    BUFFER(slots);
    long long coarse;
    uint32_t limit;
    long long idle;
    uint32_t keep;
    if (!PyArg_ParseTuple(args, "y*LILI", &slots, &coarse, &limit, &idle, &keep)) return NULL;
    int lanes = COUNT(slots, int64_t);
    if (lanes < 1 || lanes > MAX_LANES || limit < 1 || limit > MAX_FLOWS) return value_error("bad limits");
    const int64_t *slot = slots.buf;
    for (int lane = 0; lane < lanes; lane++)
        if (slot[lane] < TICKS) return value_error("the slot is too short");

    ScreenObject *self = (ScreenObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->screen = (Screen){.lanes = lanes, .coarse = coarse, .idle = idle, .keep = keep};
    if (screen_open(&self->screen, slot, limit)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void Screen_dealloc(ScreenObject *self) {
    screen_close(&self->screen);
    free_object(self);
}

static PyMethodDef methods[] = {
    METHOD_OF(Screen, run),
    METHOD_OF(Screen, describe),
    METHOD_OF(Screen, history),
    METHOD_OF(Screen, suggest),
    METHOD_OF(Screen, snooze),
    METHOD_OF(Screen, recent),
    {0},
};
static PyMemberDef members[] = {
    {"flows", T_UINT, offsetof(ScreenObject, screen.table.count), READONLY, NULL},
    {"started", T_ULONGLONG, offsetof(ScreenObject, screen.started), READONLY, NULL},
    {"evicted", T_ULONGLONG, offsetof(ScreenObject, screen.evicted), READONLY, NULL},
    {"longest", T_ULONGLONG, offsetof(ScreenObject, screen.longest), READONLY, NULL},
    {"refused", T_ULONGLONG, offsetof(ScreenObject, screen.refused), READONLY, NULL},
    {0},
};
static PyType_Spec class = CLASS("_screen.Screen", ScreenObject, {Py_tp_new, Screen_new},
                                 {Py_tp_dealloc, Screen_dealloc}, {Py_tp_methods, methods}, {Py_tp_members, members});

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_screen"};

PyMODINIT_FUNC PyInit__screen(void) {
    rhythm_prepare();
    NoticeType = PyStructSequence_NewType(&notice_description);
    if (!NoticeType) return NULL;
    OfferType = PyStructSequence_NewType(&offer_description);
    if (!OfferType) return NULL;
    PyObject *module = module_with(&definition, &class);
    if (module && PyModule_AddType(module, OfferType) < 0) Py_CLEAR(module);
    return module;
}
