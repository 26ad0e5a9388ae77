/* Modbus TCP's framing: a header with a transaction id and a length, and no CRC. Replies are
 * reported in RTU's form, so that nothing above the core knows a second one.
 *
 * Only the lengths keep a stream in step. Once one cannot be trusted, register values could pass
 * for a header, so the core never searches for the next frame: it gives the connection up. */
#include <string.h>

#include "crc.h"
#include "framing.h"

enum { HEADER_SIZE = 6, CRC_SIZE = 2 }; /* the header's length counts all that follows it */

static uint16_t word_at(const uint8_t *p) { return (uint16_t)(p[0] << 8 | p[1]); }

/* The length of the packet that starts the received bytes, or an RTU_FRAME code. */
static int packet_length(const rtu_exchange *x)
{
    if (x->rx_size < HEADER_SIZE)
        return RTU_FRAME_INCOMPLETE;
    int length = word_at(x->rx + 4);
    if (x->out_of_step || word_at(x->rx + 2) != 0 || length < 2 ||
        length > RTU_MAX_FRAME - CRC_SIZE)
        return RTU_FRAME_INVALID;
    return HEADER_SIZE + length;
}

static bool is_ours(const rtu_exchange *x)
{
    return x->busy && x->rx_size >= 2 && word_at(x->rx) == x->transaction;
}

static bool fits(const rtu_job *job, const uint8_t *frame, size_t size)
{
    if (job->reply_size == 0 && !memcmp(frame, job->request, 2))
        return true;
    uint8_t header[] = {1, frame[1], frame[2]}; /* on a serial line, unit 0 never replies */
    return rtu_frame_length(header, sizeof header, RTU_REPLY) == (int)size &&
           rtu_answers(job, frame, size);
}

/* A gateway serves one request at a time, so ours only starts when it has answered those that we
 * gave up on. */
static void take_orphan(rtu_exchange *x, const rtu_heard *orphan)
{
    uint16_t id = word_at(x->rx), age = (uint16_t)(x->transaction - id);
    rtu_sight(x, RTU_STRAY_REPLY, orphan);
    if (age >= (uint16_t)(x->transaction - x->last_answered))
        return;
    x->last_answered = id;
    if (x->busy && !x->answered)
        x->deadline_ns = later(x->deadline_ns, orphan->ended_ns + x->wait_ns);
}

static void take_packet(rtu_exchange *x, size_t length)
{
    uint8_t frame[RTU_MAX_FRAME];
    size_t size = length - HEADER_SIZE;
    memcpy(frame, x->rx + HEADER_SIZE, size);
    uint16_t crc = rtu_crc(frame, size);
    frame[size++] = (uint8_t)crc;
    frame[size++] = (uint8_t)(crc >> 8);

    /* A gateway has the whole reply before it passes any on. A plain device has no line at all. */
    int64_t first_ns = later(x->rx_ns[0] - wire_ns(x, size), sooner(x->sent_ns, x->rx_ns[0]));
    rtu_heard heard = {frame, size, first_ns, x->rx_ns[length - 1]};
    if (!is_ours(x)) {
        take_orphan(x, &heard);
        return;
    }
    x->last_answered = x->transaction;
    if (fits(&x->job, frame, size)) {
        rtu_answer(x, &heard);
    } else {
        rtu_keep(x, &heard);
        rtu_finish(x, RTU_MISMATCH, heard.ended_ns);
    }
}

void rtu_mbap_scan(rtu_exchange *x)
{
    for (int length; (length = packet_length(x)) > 0 && (size_t)length <= x->rx_size;) {
        take_packet(x, (size_t)length);
        rtu_consume(x, (size_t)length);
    }
    if (x->rx_size == RTU_RX_SIZE)
        rtu_mbap_settle(x, x->last_byte_ns);
}

int64_t rtu_mbap_silent_at(const rtu_exchange *x)
{
    int64_t silence_ns = x->timing.rest_ns + x->timing.allowance_ns;
    if (packet_length(x) == RTU_FRAME_INVALID)
        return x->rx_ns[0] + silence_ns;
    /* The rest of a packet may have to be sent again by TCP. */
    return x->last_byte_ns + later(silence_ns, x->timing.late_window_ns);
}

void rtu_mbap_settle(rtu_exchange *x, int64_t now_ns)
{
    bool cut_off = is_ours(x) && packet_length(x) > 0;
    size_t size = x->rx_size < RTU_MAX_FRAME ? x->rx_size : RTU_MAX_FRAME;
    rtu_heard noise = {x->rx, size, x->rx_ns[0], x->rx_ns[size - 1]};
    rtu_sight(x, RTU_NOISE, &noise);
    rtu_keep(x, &noise);
    rtu_consume(x, x->rx_size);
    x->out_of_step = true;
    if (x->busy)
        rtu_finish(x, cut_off ? RTU_CUT_OFF : RTU_GARBLED, now_ns);
}

void rtu_mbap_encode(rtu_exchange *x, rtu_packet *packet)
{
    rtu_job *job = &x->job;
    uint8_t function = job->request[1], length = (uint8_t)(job->size - CRC_SIZE);
    /* A write to unit 0 is acknowledged like any other. */
    if (function == 5 || function == 6 || function == 15 || function == 16)
        job->reply_size = 8;
    x->transaction++;
    uint8_t header[] = {(uint8_t)(x->transaction >> 8), (uint8_t)x->transaction, 0, 0, 0, length};
    memcpy(packet->bytes, header, HEADER_SIZE);
    memcpy(packet->bytes + HEADER_SIZE, job->request, length);
    packet->size = (uint16_t)(HEADER_SIZE + length);
}
