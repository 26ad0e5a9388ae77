/* The frame parser. A frame ends by its length and CRC, never by a guess at silence. */
#ifndef RTU_FRAME_H
#define RTU_FRAME_H

#include <stddef.h>
#include <stdint.h>

enum { RTU_MAX_FRAME = 256, RTU_EXCEPTION_SIZE = 5, RTU_EXCEPTION_FLAG = 0x80 };

typedef enum { RTU_REQUEST, RTU_REPLY } rtu_role;

enum {
    RTU_FRAME_INCOMPLETE = 0,     /* more bytes may make a frame */
    RTU_FRAME_INVALID = -1,       /* no further bytes can */
    RTU_FRAME_UNKNOWN_LENGTH = -2 /* not function 1-6, 15 or 16: only silence ends it */
};

/* The length that the header at `data` declares, or one of the codes above. */
int rtu_frame_length(const uint8_t *data, size_t size, rtu_role role);

/* The length of the intact frame at `data`, or one of the codes above. It keeps no state: call it
 * again as bytes arrive. The CRC is only computed once the declared length is there. */
int rtu_frame_parse(const uint8_t *data, size_t size, rtu_role role);

#endif
