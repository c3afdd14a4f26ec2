/* The native engine, as Python steers it. `Scheduler` in _engine/__init__.py says what each method does. */
#include "loop_object.h"

#include "challenge_methods.h"

enum { HIGHEST_LIMIT = 1 << 30 }; /* on flows and on held packets, so that twice an index still fits 32 bits */

/* Python's array, as it is filled. */
typedef struct {
    Record *records;
    Py_ssize_t room;
    Py_ssize_t count;
} Listing;

static inline Listing listing_in(Py_buffer buffer) {
    return (Listing){.records = buffer.buf, .room = COUNT(buffer, Record)};
}

static inline bool is_full(const Listing *listing) {
    return listing->count == listing->room;
}

static inline void list_flow(Listing *listing, const Flow *flow) {
    listing->records[listing->count] = record_of(flow);
    listing->count++;
}

static PyObject *Loop_new(PyTypeObject *type, PyObject *args, PyObject *keywords UNUSED) {
    uint32_t max_flows;
    uint32_t max_held;
    BUFFER(bounds);
    if (!PyArg_ParseTuple(args, "IIy*", &max_flows, &max_held, &bounds)) return NULL;
    bool too_high = max_flows > HIGHEST_LIMIT || max_held > HIGHEST_LIMIT;
    if (too_high || bounds.len != sizeof(Bounds)) return value_error("bad limits");
    LoopObject *self = (LoopObject *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    memcpy(&self->loop.schedule.queues.bounds, bounds.buf, bounds.len);
    if (loop_open(&self->loop, max_flows, max_held)) return (PyObject *)self;
    PyErr_SetFromErrno(PyExc_OSError);
    Py_DECREF(self);
    return NULL;
}

static void Loop_dealloc(LoopObject *self) {
    loop_close(&self->loop);
    free_object(self);
}

static PyObject *Loop_run(LoopObject *self, PyObject *args) {
    Channels channels;
    if (!PyArg_ParseTuple(args, "iiii", &channels.socket, &channels.queue, &channels.new_flows, &channels.echoes))
        return NULL;
    int error;
    Py_BEGIN_ALLOW_THREADS
    error = serve(&self->loop, channels);
    Py_END_ALLOW_THREADS
    if (!error) Py_RETURN_NONE;
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *Loop_turn(LoopObject *self, PyObject *args) {
    BUFFER(message);
    long long now;
    if (!PyArg_ParseTuple(args, "y*L", &message, &now)) return NULL;
    Schedule *schedule = &self->loop.schedule;
    LOCKED(&self->loop);
    if (message.len) receive(schedule, message.buf, message.len, now);
    int64_t deadline = release_due(schedule, now);
    Ticket leaving[VERDICT_BATCH];
    Py_ssize_t size = take_leaving(&schedule->queues, leaving, VERDICT_BATCH) * sizeof(Ticket);
    return Py_BuildValue("y#L", leaving, size, schedule->queues.leaving_count ? now : deadline);
}

/* Copies one (start, words) pair from Python. On failure an exception is set. */
static bool copy_symbols(PyObject *table, Symbols *symbols) {
    BUFFER(words);
    if (!PyArg_Parse(table, "(Ly*)", &symbols->start, &words)) return false;
    symbols->slots = COUNT(words, uint64_t) / RANKS;
    symbols->words = copy_of(words);
    return symbols->words;
}

static PyObject *Loop_configure(LoopObject *self, PyObject *args) {
    BUFFER(steps);
    Policy policy;
    PyObject *tables;
    long long wall;
    if (!PyArg_ParseTuple(args, "(y*LLi)O!L", &steps, &policy.budget, &policy.min_gap, &policy.rule, &PyTuple_Type,
                          &tables, &wall))
        return NULL;
    if (!policy_set_steps(&policy, steps.buf, steps.len) || PyTuple_Size(tables) != policy.rungs)
        return value_error("the steps and the tables make no ladder");

    Symbols symbols[MAX_RUNGS] = {0};
    for (int rung = 0; rung < policy.rungs; rung++) {
        if (copy_symbols(PyTuple_GetItem(tables, rung), &symbols[rung])) continue;
        free_symbols(symbols);
        return NULL;
    }

    Lattice *lattice = &self->loop.schedule.lattice;
    Symbols old[MAX_RUNGS];
    {
        LOCKED(&self->loop);
        memcpy(old, lattice->symbols, sizeof old);
        memcpy(lattice->symbols, symbols, sizeof symbols);
        lattice->policy = policy;
        lattice->wall = wall;
    }
    free_symbols(old);
    Py_RETURN_NONE;
}

static PyObject *Loop_set_turns(LoopObject *self, PyObject *args) {
    BUFFER(turns);
    if (!PyArg_ParseTuple(args, "y*", &turns)) return NULL;
    Lattice *lattice = &self->loop.schedule.lattice;
    if (turns.len != sizeof lattice->turns) return value_error("not one row for each selector");
    LOCKED(&self->loop);
    memcpy(lattice->turns, turns.buf, turns.len);
    Py_RETURN_NONE;
}

static PyObject *Loop_use_own_rules(LoopObject *self, PyObject *args) {
    int last;
    if (!PyArg_ParseTuple(args, "p", &last)) return NULL;
    LOCKED(&self->loop);
    self->loop.schedule.own_rules = true;
    self->loop.schedule.last_in_hook = last;
    Py_RETURN_NONE;
}

static PyObject *Loop_restless(LoopObject *self, PyObject *args) {
    BUFFER(records);
    if (!PyArg_ParseTuple(args, "w*", &records)) return NULL;
    Listing listing = listing_in(records);
    Lattice *lattice = &self->loop.schedule.lattice;
    LOCKED(&self->loop);
    uint32_t taken = 0;
    for (; taken < lattice->restless_count && !is_full(&listing); taken++) {
        Flow *flow = flow_at(&lattice->table, lattice->restless[taken]);
        /* It may have ended since it was noted, and another may have its index. */
        if (flow->entry.live && flow->restless) list_flow(&listing, flow);
        flow->restless = false;
    }
    lattice->restless_count -= taken;
    memmove(lattice->restless, lattice->restless + taken, lattice->restless_count * sizeof *lattice->restless);
    return PyLong_FromSsize_t(listing.count);
}

/* Lists a chunk of the undecided flows, and says whether to go on. */
static bool list_undecided(Loop *loop, Listing *listing) {
    Lattice *lattice = &loop->schedule.lattice;
    LOCKED(loop);
    for (int i = 0; i < CHUNK; i++) {
        const Flow *flow = is_full(listing) ? NULL : take_undecided(lattice);
        if (!flow) return false;
        list_flow(listing, flow);
    }
    return true;
}

static PyObject *Loop_undecided(LoopObject *self, PyObject *args) {
    BUFFER(records);
    if (!PyArg_ParseTuple(args, "w*", &records)) return NULL;
    Listing listing = listing_in(records);
    bool more = true;
    while (more)
        more = list_undecided(&self->loop, &listing);
    return PyLong_FromSsize_t(listing.count);
}

static PyObject *Loop_decide(LoopObject *self, PyObject *args) {
    BUFFER(records);
    if (!PyArg_ParseTuple(args, "y*", &records)) return NULL;
    const Record *answers = records.buf;
    Lattice *lattice = &self->loop.schedule.lattice;
    for (Py_ssize_t i = 0; i < COUNT(records, Record); i++) {
        int selector = answers[i].account.selector;
        if (selector >= SELECTORS || selector == UNDECIDED) return value_error("no such selector");
        LOCKED(&self->loop);
        uint32_t index = table_find(&lattice->table, &answers[i].name);
        if (index) decide(lattice, flow_at(&lattice->table, index), &answers[i].account);
    }
    Py_RETURN_NONE;
}

/* Lists the flows in a chunk of the table, behind index `cursor`. Returns the next cursor, or 0 at the end. */
static uint32_t list_live(Loop *loop, Listing *listing, uint32_t cursor) {
    const FlowTable *table = &loop->schedule.lattice.table;
    LOCKED(loop);
    for (int i = 0; i < CHUNK && !is_full(listing); i++) {
        if (cursor >= table->used) return 0;
        cursor++;
        const Flow *flow = flow_at(table, cursor);
        if (flow->entry.live) list_flow(listing, flow);
    }
    return cursor;
}

static PyObject *Loop_scan(LoopObject *self, PyObject *args) {
    BUFFER(records);
    uint32_t cursor;
    if (!PyArg_ParseTuple(args, "w*I", &records, &cursor)) return NULL;
    Listing listing = listing_in(records);
    if (!listing.room) return value_error("no room");
    do {
        cursor = list_live(&self->loop, &listing, cursor);
    } while (cursor && !is_full(&listing));
    return Py_BuildValue("nI", listing.count, cursor);
}

static PyObject *Loop_end(LoopObject *self, PyObject *args) {
    BUFFER(buffer);
    long long before;
    if (!PyArg_ParseTuple(args, "w*L", &buffer, &before)) return NULL;
    Record *records = buffer.buf;
    Lattice *lattice = &self->loop.schedule.lattice;
    Py_ssize_t ended = 0;
    int64_t now = monotonic();
    for (Py_ssize_t i = 0; i < COUNT(buffer, Record); i++) {
        LOCKED(&self->loop);
        uint32_t index = table_find(&lattice->table, &records[i].name);
        if (!index) continue;
        records[ended] = record_of(flow_at(&lattice->table, index));
        if (end_flow(lattice, index, before, now)) ended++;
    }
    loop_wake(&self->loop); /* to send what they still held */
    return PyLong_FromSsize_t(ended);
}

static PyObject *Loop_count(LoopObject *self, PyObject *args) {
    BUFFER(counts);
    if (!PyArg_ParseTuple(args, "w*", &counts)) return NULL;
    if (counts.len > (Py_ssize_t)sizeof(Counts)) return value_error("no such selector");
    Schedule *schedule = &self->loop.schedule;
    LOCKED(&self->loop);
    schedule->queues.counts.flows = schedule->lattice.table.count;
    memcpy(counts.buf, &schedule->queues.counts, counts.len);
    Py_RETURN_NONE;
}

static PyObject *Loop_stop(LoopObject *self, PyObject *args) {
    int closing;
    if (!PyArg_ParseTuple(args, "p", &closing)) return NULL;
    {
        LOCKED(&self->loop);
        self->loop.schedule.queues.stopping = true;
        self->loop.closing = closing;
    }
    loop_wake(&self->loop);
    Py_RETURN_NONE;
}

static PyObject *Loop_resume(LoopObject *self, PyObject *args UNUSED) {
    LOCKED(&self->loop);
    self->loop.schedule.queues.stopping = self->loop.closing;
    Py_RETURN_NONE;
}

static PyMethodDef loop_methods[] = {
    METHOD_OF(Loop, run),
    METHOD_OF(Loop, turn),
    METHOD_OF(Loop, configure),
    METHOD_OF(Loop, set_turns),
    METHOD_OF(Loop, use_own_rules),
    METHOD_OF(Loop, restless),
    METHOD_OF(Loop, undecided),
    METHOD_OF(Loop, decide),
    METHOD_OF(Loop, scan),
    METHOD_OF(Loop, end),
    METHOD_OF(Loop, set_matcher),
    METHOD_OF(Loop, challenge_news),
    METHOD_OF(Loop, set_gates),
    METHOD_OF(Loop, tally),
    METHOD_OF(Loop, end_challenge),
    METHOD_OF(Loop, hold_sender),
    METHOD_OF(Loop, release_sender),
    METHOD_OF(Loop, senders),
    METHOD_OF(Loop, count),
    METHOD_OF(Loop, stop),
    METHOD_OF(Loop, resume),
    {0},
};
static PyType_Spec class = CLASS("_loop.Loop", LoopObject, {Py_tp_new, Loop_new}, {Py_tp_dealloc, Loop_dealloc},
                                 {Py_tp_methods, loop_methods});

static PyObject *name_flow(PyObject *module UNUSED, PyObject *args) {
    BUFFER(packet);
    if (!PyArg_ParseTuple(args, "y*", &packet)) return NULL;
    FlowName name;
    int kind = parse_ip(packet.buf, packet.len, &name);
    return Py_BuildValue("iy#", kind, &name, (Py_ssize_t)sizeof name);
}

static PyObject *be_punctual(PyObject *module UNUSED, PyObject *args UNUSED) {
    make_thread_punctual();
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"name_flow", name_flow, METH_VARARGS, NULL},
    {"be_punctual", be_punctual, METH_NOARGS, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loop", .m_methods = methods};

PyMODINIT_FUNC PyInit__loop(void) {
    return module_with(&definition, &class);
}
