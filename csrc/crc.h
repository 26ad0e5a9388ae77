/* CRC-16/MODBUS. */
#ifndef RTU_CRC_H
#define RTU_CRC_H

#include <stddef.h>
#include <stdint.h>

/* The CRC of `size` bytes. It is sent low byte first, so that an intact frame gives 0. */
uint16_t rtu_crc(const uint8_t *data, size_t size);

#endif
