/* screen.h for Python. */
#include "module.h"

#include "screen.h"

/* The rows of a `views.Run`. */
enum { STARTS_ROW, ENDS_ROW, PACKETS_ROW, BARE_ROW, HISTORY_ROWS };

static PyStructSequence_Field offer_fields[] = {
    {.name = "name"},   {.name = "packets"}, {.name = "time"},
    {.name = "trains"}, {.name = "run"},     {.name = "number"},
    {.name = "wraps"},  {.name = "born"},    {0},
};
static PyStructSequence_Desc offer_description = RECORD("_screen.Offer", offer_fields);
static PyTypeObject *OfferType;

typedef struct {
    PyObject_HEAD
    Screen screen;
} ScreenObject;

static PyObject *Screen_reader(ScreenObject *self, PyObject *args UNUSED) {
    return PyCapsule_New(&self->screen.reader, READER_CAPSULE, NULL);
}

/* On failure an exception is set. */
static Lane *lane_at(Screen *screen, uint32_t index, int lane) {
    bool has_lane = has_flow(screen->reader.flows, index) && lane >= 0 && lane < screen->lanes;
    if (has_lane) return &lanes_of(screen, index)[lane];
    value_error("no such flow");
    return NULL;
}

static PyObject *Screen_describe(ScreenObject *self, PyObject *args) {
    uint32_t index;
    int number;
    if (!PyArg_ParseTuple(args, "Ii", &index, &number)) return NULL;
    const Lane *lane = lane_at(&self->screen, index, number);
    if (!lane) return NULL;
    const Flow *flow = flow_at(self->screen.reader.flows, index);
    Py_ssize_t name_size = offsetof(FlowEntry, chain); /* with its network */
    return named(OfferType, Py_BuildValue("y#KLKIKiL", &flow->entry, name_size, flow->packets, flow->last, lane->trains,
                                          lane_run(lane), lane->offers, flow->wraps, flow->born * SECOND_NS));
}

static PyObject *Screen_suggest(ScreenObject *self, PyObject *args) {
    uint32_t index;
    if (!PyArg_ParseTuple(args, "I", &index)) return NULL;
    const Lane *lane = lane_at(&self->screen, index, 0);
    if (!lane) return NULL;
    long long slot = slot_suggested_by(&self->screen, index);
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

static PyObject *Screen_new(PyTypeObject *type, PyObject *args, PyObject *keywords UNUSED) {
    BUFFER(slots);
    long long coarse;
    if (!PyArg_ParseTuple(args, "y*L", &slots, &coarse)) return NULL;
    int lanes = COUNT(slots, int64_t);
    if (lanes < 1 || lanes > MAX_LANES) return value_error("bad limits");
    const int64_t *slot = slots.buf;
    for (int lane = 0; lane < lanes; lane++)
        if (slot[lane] < TICKS) return value_error("the slot is too short");

    ScreenObject *self = (ScreenObject *)PyType_GenericAlloc(type, 0);
    if (self) screen_open(&self->screen, slot, lanes, coarse);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {
    METHOD_OF(Screen, reader),  METHOD_OF(Screen, describe), METHOD_OF(Screen, history),
    METHOD_OF(Screen, suggest), METHOD_OF(Screen, snooze),   {0},
};
static PyType_Spec class = CLASS("_screen.Screen", ScreenObject, {Py_tp_new, Screen_new}, {Py_tp_methods, methods});

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_screen"};

PyMODINIT_FUNC PyInit__screen(void) {
    rhythm_prepare();
    OfferType = PyStructSequence_NewType(&offer_description);
    if (!OfferType) return NULL;
    PyObject *module = module_with(&definition, &class);
    if (module && PyModule_AddType(module, OfferType) < 0) Py_CLEAR(module);
    return module;
}
