/* rounds.h for Python. */
#include "module.h"

#include <structmember.h>

#include "rounds.h"

static PyStructSequence_Field standing_fields[] = {
    {.name = "slot"},
    {.name = "test"},
    {.name = "name"},
    {.name = "is_group"},
    {.name = "wraps"},
    {.name = "known"},
    {.name = "live"},
    {.name = "opened_by"},
    {.name = "bits"},
    {.name = "start"},
    {.name = "time"},
    {.name = "packets"},
    {.name = "gates"},
    {.name = "delay"},
    {.name = "sent_ports"},
    {.name = "hit_ports"},
    {.name = "sighted"},
    {.name = "born"},
    {0},
};
static PyStructSequence_Desc standing_description = RECORD("_rounds.Standing", standing_fields);
static PyTypeObject *StandingType;

typedef struct {
    PyObject_HEAD
    Rounds rounds;
} RoundsObject;

static PyObject *packed_ports(const Ports *set) {
    return PyBytes_FromStringAndSize((const char *)set->ports, set->count * sizeof *set->ports);
}

static PyObject *standing_of(const Rounds *rounds, const Trial *trial, int test) {
    const Subject *subject = trial->subject;
    const Basis *basis = &trial->tests[test].basis;
    Py_ssize_t slot = trial->challenge - rounds->challenges;
    Py_ssize_t name_size = offsetof(FlowEntry, chain); /* with its network */
    bool sighted = trial->pair->reported[SIGHTING] || trial->pair->reported[PROOF];
    int64_t delay = delay_of(trial, test);
    return named(StandingType,
                 Py_BuildValue("niy#iiIIidLLKILNNiL", slot, test, subject->entry, name_size, subject->is_group,
                               subject->wraps, subject->known, subject->live, subject->opened_by, bits_of(trial, test),
                               basis->start, basis->time, basis->packets, basis->gates, delay,
                               packed_ports(&basis->sent), packed_ports(&basis->hit), sighted, subject->birth));
}

typedef struct {
    const Rounds *rounds;
    PyObject *function;
} Asking;

/* After an exception no price is met, and the round runs to its end. */
static double ask_python(void *context, const Trial *trial, int test) {
    const Asking *asking = context;
    PyObject *standing = PyErr_Occurred() ? NULL : standing_of(asking->rounds, trial, test);
    PyObject *answer = standing ? PyObject_CallFunctionObjArgs(asking->function, standing, NULL) : NULL;
    double price = answer ? PyFloat_AsDouble(answer) : 0;
    Py_XDECREF(standing);
    Py_XDECREF(answer);
    return PyErr_Occurred() ? INFINITY : price;
}

static PyObject *Rounds_run(RoundsObject *self, PyObject *args) {
    long long now;
    Asking asking = {.rounds = &self->rounds};
    if (!PyArg_ParseTuple(args, "LO", &now, &asking.function)) return NULL;
    run_round(&self->rounds, now, (Judge){.ask = ask_python, .context = &asking});
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyObject *Rounds_standings(RoundsObject *self, PyObject *args) {
    int test;
    if (!PyArg_ParseTuple(args, "i", &test)) return NULL;
    if (test != SIGHTING && test != PROOF) return value_error("no such test");
    const Rounds *rounds = &self->rounds;
    PyObject *standings = PyList_New(rounds->open);
    for (uint32_t place = 0; standings && place < rounds->open; place++) {
        PyObject *standing = standing_of(rounds, rounds->trials[place], test);
        if (!standing || PyList_SetItem(standings, place, standing) < 0) Py_CLEAR(standings);
    }
    return standings;
}

static PyObject *Rounds_add(RoundsObject *self, PyObject *args) {
    long long start, guard, window;
    if (!PyArg_ParseTuple(args, "LLL", &start, &guard, &window)) return NULL;
    Rounds *rounds = &self->rounds;
    if (guard - rounds->clock_error < SHORTEST_REACH_NS || window < guard) return value_error("the hold is too short");
    const Challenge *challenge = add_challenge(rounds, start, guard, window);
    if (!challenge) Py_RETURN_NONE;
    return Py_BuildValue("nI", challenge - rounds->challenges, challenge->serial);
}

/* On failure an exception is set. */
static Challenge *challenge_in(Rounds *rounds, uint32_t slot) {
    if (slot < rounds->slots && rounds->challenges[slot].serial) return &rounds->challenges[slot];
    value_error("no such challenge");
    return NULL;
}

static PyObject *Rounds_supply(RoundsObject *self, PyObject *args) {
    uint32_t slot;
    BUFFER(table);
    if (!PyArg_ParseTuple(args, "Iy*", &slot, &table)) return NULL;
    Challenge *challenge = challenge_in(&self->rounds, slot);
    if (!challenge) return NULL;
    const Gate *gates = table.buf;
    for (const Gate *gate = gates; gate < gates + COUNT(table, Gate); gate++) {
        if (gate->at < gate->opens || gate->at >= gate->opens + challenge->window)
            return value_error("a gate is outside its window");
        challenge->gates[challenge->supplied++ % KEPT_GATES] = *gate;
    }
    Py_RETURN_NONE;
}

static PyObject *Rounds_remove(RoundsObject *self, PyObject *args) {
    uint32_t slot;
    if (!PyArg_ParseTuple(args, "I", &slot)) return NULL;
    Challenge *challenge = challenge_in(&self->rounds, slot);
    if (!challenge) return NULL;
    remove_challenge(&self->rounds, challenge);
    Py_RETURN_NONE;
}

static PyObject *Rounds_reader(RoundsObject *self, PyObject *args UNUSED) {
    return PyCapsule_New(&self->rounds.subjects.reader, READER_CAPSULE, NULL);
}

static PyObject *Rounds_new(PyTypeObject *type, PyObject *args, PyObject *keywords UNUSED) {
    uint32_t max_flows;
    long long clock_error, hastening;
    double least_price;
    if (!PyArg_ParseTuple(args, "ILLd", &max_flows, &clock_error, &hastening, &least_price)) return NULL;
    if (max_flows < 1 || max_flows > MAX_FLOWS || clock_error < 0 || hastening < 0) return value_error("bad limits");
    RoundsObject *self = (RoundsObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    self->rounds.clock_error = clock_error;
    self->rounds.hastening = hastening;
    self->rounds.least_price = least_price;
    if (rounds_open(&self->rounds, max_flows)) return (PyObject *)self;
    Py_DECREF(self);
    return PyErr_NoMemory();
}

static void Rounds_dealloc(RoundsObject *self) {
    rounds_close(&self->rounds);
    free_object(self);
}

static PyMethodDef methods[] = {
    METHOD_OF(Rounds, reader),
    METHOD_OF(Rounds, add),
    METHOD_OF(Rounds, supply),
    METHOD_OF(Rounds, remove),
    METHOD_OF(Rounds, run),
    METHOD_OF(Rounds, standings),
    {0},
};
static PyMemberDef members[] = {
    {"span", T_LONGLONG, offsetof(RoundsObject, rounds.subjects.store.span), 0, NULL},
    {"without_history", T_ULONGLONG, offsetof(RoundsObject, rounds.subjects.store.refused), READONLY, NULL},
    {"without_pair", T_ULONGLONG, offsetof(RoundsObject, rounds.without_pair), READONLY, NULL},
    {"without_trial", T_ULONGLONG, offsetof(RoundsObject, rounds.without_trial), READONLY, NULL},
    {0},
};
static PyType_Spec class = CLASS("_rounds.Rounds", RoundsObject, {Py_tp_new, Rounds_new},
                                 {Py_tp_dealloc, Rounds_dealloc}, {Py_tp_methods, methods}, {Py_tp_members, members});

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_rounds"};

PyMODINIT_FUNC PyInit__rounds(void) {
    StandingType = PyStructSequence_NewType(&standing_description);
    if (!StandingType) return NULL;
    PyObject *module = module_with(&definition, &class);
    if (module && PyModule_AddType(module, StandingType) < 0) Py_CLEAR(module);
    return module;
}
