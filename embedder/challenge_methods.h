/* The methods by which Python steers challenges and cases. `Scheduler` in _engine/__init__.py says what each does. */
#pragma once
#include "loop_object.h"
#include "senders.h"

/* From `Matcher.packed`. On failure an exception is set. The matcher must be closed even then. */
static bool copy_matcher(PyObject *packed, Matcher *matcher) {
    BUFFER(contents);
    BUFFER(matches);
    BUFFER(ranges);
    BUFFER(filed);
    if (!PyArg_Parse(packed, "(y*y*y*y*)", &contents, &matches, &ranges, &filed)) return false;
    *matcher = (Matcher){
        .matches = copy_of(matches),
        .ranges = copy_of(ranges),
        .filed = copy_of(filed),
        .match_count = COUNT(matches, Match),
        .range_count = COUNT(ranges, Range),
        .filed_count = COUNT(filed, Filed),
    };
    if (PyErr_Occurred()) return false;
    if (contents.len == sizeof(Contents)) {
        memcpy(&matcher->contents, contents.buf, contents.len);
        if (matcher_is_sound(matcher)) return true;
    }
    return value_error("the tables make no matcher");
}

static PyObject *Loop_set_matcher(LoopObject *self, PyObject *args) {
    PyObject *source;
    BUFFER(disturbed);
    long long now;
    if (!PyArg_ParseTuple(args, "Oy*L", &source, &disturbed, &now)) return NULL;
    PyObject *packed = PyObject_GetAttrString(source, "packed");
    __attribute__((cleanup(matcher_close))) Matcher matcher = {0};
    bool copied = packed && copy_matcher(packed, &matcher);
    Py_XDECREF(packed);
    if (!copied) return NULL;
    {
        LOCKED(&self->loop);
        swap_matcher(&self->loop.schedule.challenges, &matcher, disturbed.buf, COUNT(disturbed, uint32_t), now);
    }
    loop_wake(&self->loop); /* to send what was let go */
    Py_RETURN_NONE;
}

static PyObject *Loop_challenge_news(LoopObject *self, PyObject *args UNUSED) {
    LOCKED(&self->loop);
    return PyLong_FromUnsignedLong(take_news(&self->loop.schedule.challenges));
}

static PyObject *Loop_set_gates(LoopObject *self, PyObject *args) {
    uint32_t index;
    BUFFER(gates);
    long long now;
    if (!PyArg_ParseTuple(args, "Iy*L", &index, &gates, &now)) return NULL;
    if (COUNT(gates, int64_t) > MAX_GATES) return value_error("too many gates");
    Challenges *challenges = &self->loop.schedule.challenges;
    {
        LOCKED(&self->loop);
        Challenge *challenge = challenge_at(challenges, index);
        if (!challenge) return value_error("no such challenge");
        set_gates(challenges, challenge, gates.buf, COUNT(gates, int64_t), now);
    }
    loop_wake(&self->loop); /* the next release may be sooner now */
    Py_RETURN_NONE;
}

/* In the order of `Tally` in _engine/__init__.py. */
static PyObject *tally_as_tuple(const Tally *tally) {
    const Account *account = &tally->account;
    return Py_BuildValue("y#illllllOOll", &tally->name, (Py_ssize_t)sizeof tally->name, account->selector,
                         account->packets, account->dwell, account->max_dwell, account->overflows, tally->first,
                         tally->arrival, tally->is_own ? Py_True : Py_False, tally->enters_tunnel ? Py_True : Py_False,
                         tally->came, tally->missed);
}

static PyObject *Loop_tally(LoopObject *self, PyObject *args) {
    uint32_t index;
    if (!PyArg_ParseTuple(args, "I", &index)) return NULL;
    Tally tally;
    {
        LOCKED(&self->loop);
        const Challenge *challenge = challenge_at(&self->loop.schedule.challenges, index);
        if (!challenge) Py_RETURN_NONE;
        tally = challenge->tally;
    }
    return tally_as_tuple(&tally);
}

static PyObject *Loop_end_challenge(LoopObject *self, PyObject *args) {
    uint32_t index;
    long long before;
    long long now;
    if (!PyArg_ParseTuple(args, "ILL", &index, &before, &now)) return NULL;
    Challenges *challenges = &self->loop.schedule.challenges;
    Tally tally;
    {
        LOCKED(&self->loop);
        const Challenge *challenge = challenge_at(challenges, index);
        if (!challenge || !is_idle_since(challenge, before)) Py_RETURN_NONE;
        tally = end_challenge(challenges, index, now);
    }
    loop_wake(&self->loop); /* to send what it still held */
    return tally_as_tuple(&tally);
}

static PyObject *Loop_hold_sender(LoopObject *self, PyObject *args) {
    BUFFER(name);
    uint32_t selector;
    int per_flow;
    long long hold;
    long long now;
    if (!PyArg_ParseTuple(args, "y*IpLL", &name, &selector, &per_flow, &hold, &now)) return NULL;
    if (name.len != sizeof(FlowName) || selector < FIRST_CASE || selector >= SELECTORS)
        return value_error("no such sender");
    FlowName flow;
    memcpy(&flow, name.buf, sizeof flow);
    Match match = {.hold = hold, .selector = selector, .per_flow = per_flow};
    LOCKED(&self->loop);
    return PyLong_FromUnsignedLong(hold_sender(&self->loop.schedule.challenges, &match, &flow, now));
}

static PyObject *Loop_release_sender(LoopObject *self, PyObject *args) {
    uint32_t index;
    long long now;
    if (!PyArg_ParseTuple(args, "IL", &index, &now)) return NULL;
    Challenges *challenges = &self->loop.schedule.challenges;
    Tally tally;
    {
        LOCKED(&self->loop);
        Challenge *sender = challenge_at(challenges, index);
        if (!sender) return value_error("no such sender");
        tally = release_sender(challenges, sender, now);
    }
    loop_wake(&self->loop); /* to send what it still held */
    return tally_as_tuple(&tally);
}

static PyObject *Loop_senders(LoopObject *self, PyObject *args) {
    BUFFER(buffer);
    int selector;
    long long before;
    if (!PyArg_ParseTuple(args, "w*iL", &buffer, &selector, &before)) return NULL;
    if (COUNT(buffer, FlowName) < MAX_CHALLENGES) return value_error("no room");
    FlowName *senders = buffer.buf;
    Challenges *challenges = &self->loop.schedule.challenges;
    Py_ssize_t count = 0;
    for (uint32_t first = 1; first <= MAX_CHALLENGES; first += CHUNK) {
        LOCKED(&self->loop);
        if (first > challenges->table.used) break;
        for (uint32_t index = first; index < first + CHUNK; index++)
            count += tell_of(challenges, index, selector, before, &senders[count]);
    }
    return PyLong_FromSsize_t(count);
}
