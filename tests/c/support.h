/* What the C harnesses share. */
#ifndef RTU_TEST_SUPPORT_H
#define RTU_TEST_SUPPORT_H

#include <stdio.h>
#include <stdlib.h>

#include "crc.h"

#define MS INT64_C(1000000)

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: not true: %s\n", __FILE__, __LINE__, #condition),      \
                    abort()))

/* Append the CRC, and return the frame's size. */
static inline size_t seal(uint8_t *frame, size_t size)
{
    uint16_t crc = rtu_crc(frame, size);
    frame[size] = (uint8_t)crc;
    frame[size + 1] = (uint8_t)(crc >> 8);
    return size + 2;
}

static inline int64_t later(int64_t a, int64_t b) { return a > b ? a : b; }

#endif
