/* The loop as a Python object, and what all its methods need. */
#pragma once
#include "module.h"

#include "loop.h"

enum { CHUNK = 64 }; /* flows that Python handles per taking of the lock */

typedef struct {
    PyObject_HEAD
    Loop loop;
} LoopObject;

static inline Loop *lock(Loop *loop) {
    pthread_mutex_lock(&loop->lock);
    return loop;
}

static inline void unlock(Loop **loop) {
    pthread_mutex_unlock(&(*loop)->lock);
}

/* Holds the loop's lock until the end of the scope. */
#define LOCKED(loop) __attribute__((cleanup(unlock))) Loop *locked UNUSED = lock(loop)

/* Sets MemoryError if it gives NULL. */
static void *copy_of(Py_buffer buffer) {
    void *copy = malloc(buffer.len + 1); /* for an empty buffer, malloc(0) might give NULL */
    return copy ? memcpy(copy, buffer.buf, buffer.len) : PyErr_NoMemory();
}
