#include "crc.h"

/* The compiler works the table out from the polynomial. */
#define BIT(c) (((c) >> 1) ^ (((c) & 1) * 0xA001))
#define BYTE(c) BIT(BIT(BIT(BIT(BIT(BIT(BIT(BIT(c))))))))
#define ROW4(n) BYTE(n), BYTE(n + 1), BYTE(n + 2), BYTE(n + 3)
#define ROW16(n) ROW4(n), ROW4(n + 4), ROW4(n + 8), ROW4(n + 12)
#define ROW64(n) ROW16(n), ROW16(n + 16), ROW16(n + 32), ROW16(n + 48)

static const uint16_t TABLE[256] = {ROW64(0), ROW64(64), ROW64(128), ROW64(192)};

uint16_t rtu_crc(const uint8_t *data, size_t size)
{
    uint16_t crc = 0xFFFF;
    for (size_t i = 0; i < size; i++)
        crc = (uint16_t)((crc >> 8) ^ TABLE[(crc ^ data[i]) & 0xFF]);
    return crc;
}
