#include "frame.h"

#include "crc.h"

static int request_length(const uint8_t *data, size_t size)
{
    uint8_t function = data[1];
    if (function >= 1 && function <= 6)
        return 8;
    if (function == 0 || function & RTU_EXCEPTION_FLAG)
        return RTU_FRAME_INVALID;
    if (function != 15 && function != 16)
        return RTU_FRAME_UNKNOWN_LENGTH;
    return size < 7 ? RTU_FRAME_INCOMPLETE : 9 + data[6];
}

static int reply_length(const uint8_t *data, size_t size)
{
    uint8_t function = data[1];
    if (data[0] == 0 || function == 0)
        return RTU_FRAME_INVALID;
    if (function & RTU_EXCEPTION_FLAG)
        return RTU_EXCEPTION_SIZE;
    if (function == 5 || function == 6 || function == 15 || function == 16)
        return 8;
    if (function > 4)
        return RTU_FRAME_UNKNOWN_LENGTH;
    if (size < 3)
        return RTU_FRAME_INCOMPLETE;
    if (data[2] == 0 || (function >= 3 && data[2] % 2))
        return RTU_FRAME_INVALID;
    return 5 + data[2];
}

int rtu_frame_length(const uint8_t *data, size_t size, rtu_role role)
{
    if (size < 2)
        return RTU_FRAME_INCOMPLETE;
    int length = role == RTU_REQUEST ? request_length(data, size) : reply_length(data, size);
    return length > RTU_MAX_FRAME ? RTU_FRAME_INVALID : length;
}

int rtu_frame_parse(const uint8_t *data, size_t size, rtu_role role)
{
    int length = rtu_frame_length(data, size, role);
    if (length <= 0)
        return length;
    if (size < (size_t)length)
        return RTU_FRAME_INCOMPLETE;
    return rtu_crc(data, (size_t)length) == 0 ? length : RTU_FRAME_INVALID;
}
