/* What the C harnesses share. */
#ifndef RTU_TEST_SUPPORT_H
#define RTU_TEST_SUPPORT_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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

/* Put an RTU frame into a Modbus TCP packet, and return that one's size. */
static inline size_t wrap(uint8_t *packet, uint16_t transaction, const uint8_t *frame, size_t size)
{
    uint8_t header[] = {(uint8_t)(transaction >> 8), (uint8_t)transaction, 0, 0, 0,
                        (uint8_t)(size - 2)};
    memmove(packet + sizeof header, frame, size - 2);
    memcpy(packet, header, sizeof header);
    return sizeof header + size - 2;
}

static inline int64_t later(int64_t a, int64_t b) { return a > b ? a : b; }

#endif
