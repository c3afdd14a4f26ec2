/* Builds a function twice, for current x86 processors and for any, and picks when the module loads. */
#pragma once
#include <stdlib.h>

#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12 && !defined(__SANITIZE_ADDRESS__)
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

/* Always part of its caller, and so built for each processor that the caller is. */
#define INLINE static inline __attribute__((always_inline))
