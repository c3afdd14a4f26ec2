/* To add a target: write NAME.c here with this function, and give NAME some seeds in test_fuzz.py. */
#pragma once
#include <assert.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void target(const uint8_t *data, size_t size);

/* A copy with no spare byte behind it, so that AddressSanitizer sees any read past the end. Free it. */
static inline uint8_t *exact_copy(const uint8_t *data, size_t size) {
    return memcpy(malloc(size), data, size);
}
