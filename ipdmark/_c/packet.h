/* The record in which a captured packet travels to the decoder. _flows/flow.py has the same layout. */
#pragma once
#include "headers.h"

/* A frame gives one for each IP header in it, the innermost first. */
typedef struct {
    int64_t time;
    FlowName flow;
    uint64_t network; /* stands for the tunnels and VLANs that it is in; 0 for none */
    uint16_t size;    /* its IP length, or UINT16_MAX if that is more */
    /* The rest serve to find copies. */
    uint16_t print_top; /* this and the next are the two ends of a keyed digest of what forwarding leaves unchanged */
    uint32_t print;
    uint32_t stream;  /* the same of its flow and tunnels */
    uint16_t vantage; /* a digest of where it was seen */
    uint8_t tap;      /* tells apart files that overlap in time */
    uint8_t wraps;    /* another packet was found inside it */
} Packet;
