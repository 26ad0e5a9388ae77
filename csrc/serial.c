/* RTU's framing: telling the reply from echoes, others' frames and noise on a serial line. */
#include <string.h>

#include "crc.h"
#include "framing.h"

#define ECHO_DOUBTS 3 /* replies without an echo before it is unlearned */

typedef enum { UNDECIDED, NOT_A_FRAME, ECHO, ANSWER, OTHER_REPLY, OTHER_REQUEST } frame_kind;

typedef struct {
    frame_kind kind;
    size_t size;
} verdict;

/* Whether a good reply can be the very bytes of the request. */
static bool mirrors(const rtu_job *job)
{
    return job->request[1] == 5 || job->request[1] == 6 || job->reply_size == 0;
}

static bool has_our_header(const rtu_exchange *x, const uint8_t *p, size_t size)
{
    return awaits_reply(x) && size >= 2 && memcmp(p, x->job.request, 2) == 0;
}

/* When the first `size` received bytes began. A read can be late but never early, so the byte that
 * implies the earliest start tells the truth best. */
static int64_t began_ns(const rtu_exchange *x, size_t size)
{
    int64_t earliest_ns = RTU_NEVER;
    for (size_t i = 0; i < size; i++)
        earliest_ns = sooner(earliest_ns, x->rx_ns[i] - wire_ns(x, i + 1));
    return earliest_ns;
}

static rtu_heard first_bytes(const rtu_exchange *x, size_t size)
{
    return (rtu_heard){x->rx, size, began_ns(x, size), x->rx_ns[size - 1]};
}

/* What starts at `p`. Once the line is `silent`, no more bytes will come to complete a frame. */
static verdict classify(const rtu_exchange *x, const uint8_t *p, size_t size, bool silent)
{
    const rtu_job *job = &x->job;
    bool like_request =
        x->busy && !x->echoed && memcmp(p, job->request, size < job->size ? size : job->size) == 0;
    verdict echo = {size >= job->size ? ECHO : silent ? NOT_A_FRAME : UNDECIDED, job->size};

    /* An echo, or only the start of one, can be a well-formed reply. Rule it out first. */
    if (like_request && x->echo != RTU_ECHO_NO)
        if (echo.kind != NOT_A_FRAME || x->echo == RTU_ECHO_YES)
            return echo;

    if (has_our_header(x, p, size) && job->reply_size == 0) {
        if (!silent)
            return (verdict){UNDECIDED, 0};
        if (size >= 4 && size <= RTU_MAX_FRAME && rtu_crc(p, size) == 0)
            return (verdict){ANSWER, size};
    }
    int reply = rtu_frame_parse(p, size, RTU_REPLY);
    if (reply > 0) {
        bool ours = awaits_reply(x) && rtu_answers(job, p, (size_t)reply);
        return (verdict){ours ? ANSWER : OTHER_REPLY, (size_t)reply};
    }
    if (reply == RTU_FRAME_INCOMPLETE && !silent)
        return (verdict){UNDECIDED, 0};
    if (like_request)
        return echo;
    int request = rtu_frame_parse(p, size, RTU_REQUEST);
    if (request > 0)
        return (verdict){OTHER_REQUEST, (size_t)request};
    return (verdict){request == RTU_FRAME_INCOMPLETE && !silent ? UNDECIDED : NOT_A_FRAME, 0};
}

static void discard_noise(rtu_exchange *x)
{
    while (x->skipped > 0) {
        size_t size = x->skipped < RTU_MAX_FRAME ? x->skipped : RTU_MAX_FRAME;
        size_t left = x->skipped - size;
        rtu_heard noise = first_bytes(x, size);
        rtu_sight(x, RTU_NOISE, &noise);
        rtu_keep(x, &noise);
        x->noise += size;
        x->rest_until_ns = later(x->rest_until_ns, x->last_byte_ns + x->timing.rest_ns);
        rtu_consume(x, size);
        x->skipped = left;
    }
}

static void skip_byte(rtu_exchange *x)
{
    int declared = rtu_frame_length(x->rx + x->skipped, x->rx_size - x->skipped, RTU_REPLY);
    if (declared > RTU_EXCEPTION_SIZE && x->skipped >= x->shadow_to) {
        x->shadow_from = x->skipped + 3;
        x->shadow_to = x->skipped + (size_t)declared - 2;
    }
    x->skipped++;
}

static void take_other_reply(rtu_exchange *x, const rtu_heard *reply)
{
    rtu_sight(x, RTU_STRAY_REPLY, reply);
    if (has_our_header(x, reply->bytes, reply->size) && !x->answered) {
        x->result.size = 0; /* this frame says more than all that came before it */
        x->mismatched = false;
        rtu_keep(x, reply);
        x->mismatched = true;
    } else {
        rtu_keep(x, reply);
    }
    /* The frame may have kept our unit from answering in time. */
    int64_t again_ns = reply->ended_ns + x->timing.rest_ns + x->timing.allowance_ns;
    if (!x->contended && !x->answered)
        x->deadline_ns = later(x->deadline_ns, again_ns);
    if (reply->bytes[0] == x->foreign_unit)
        x->foreign_until_ns = 0;
}

/* A reply whose count takes two bytes can have the very form of a request. It is distrusted as one,
 * but is no proof of another master. */
static bool has_wide_count(const rtu_exchange *x, const rtu_heard *frame)
{
    return has_our_header(x, frame->bytes, frame->size) && frame->size == x->job.reply_size + 1u &&
           frame->bytes[2] == 0 && frame->bytes[3] == frame->size - 6;
}

static void take_frame(rtu_exchange *x, verdict frame)
{
    rtu_heard heard = first_bytes(x, frame.size);
    if (frame.kind == ANSWER) {
        rtu_answer(x, &heard);
    } else if (frame.kind == ECHO) {
        x->echoed = true;
    } else if (frame.kind == OTHER_REPLY) {
        take_other_reply(x, &heard);
    } else {
        rtu_sight(x, has_wide_count(x, &heard) ? RTU_STRAY_REPLY : RTU_STRAY_REQUEST, &heard);
        rtu_keep(x, &heard);
        x->contended = true;
        if (x->rx[0] != 0) {
            x->foreign_unit = x->rx[0];
            x->foreign_until_ns = heard.ended_ns + x->timing.late_window_ns;
        }
    }
    rtu_consume(x, frame.size);
}

static void scan(rtu_exchange *x, bool silent)
{
    while (x->skipped < x->rx_size) {
        verdict next = classify(x, x->rx + x->skipped, x->rx_size - x->skipped, silent);
        if (next.kind == UNDECIDED)
            return;
        bool shadowed = x->skipped >= x->shadow_from && x->skipped + next.size <= x->shadow_to;
        if (next.kind == NOT_A_FRAME || shadowed) {
            skip_byte(x);
        } else {
            discard_noise(x);
            take_frame(x, next);
        }
    }
}

/* Whether the received bytes are the whole awaited reply with damage, and nobody else's. */
static bool is_corrupt_reply(const rtu_exchange *x)
{
    if (x->rx_size != x->job.reply_size)
        return false;
    uint8_t mended[RTU_MAX_FRAME];
    memcpy(mended, x->rx, x->rx_size);
    memcpy(mended, x->job.request, 2);
    return has_our_header(x, x->rx, x->rx_size) || rtu_crc(mended, x->rx_size) == 0;
}

/* Whether the received bytes begin as the awaited reply must, and stop short of its end. */
static bool is_cut_off_reply(const rtu_exchange *x)
{
    int declared = rtu_frame_length(x->rx, x->rx_size, RTU_REPLY);
    if (!has_our_header(x, x->rx, x->rx_size) || x->rx_size >= x->job.reply_size)
        return false;
    if (x->job.request[1] > 4)
        return memcmp(x->rx, x->job.request, x->rx_size < 6 ? x->rx_size : 6) == 0;
    return declared == RTU_FRAME_INCOMPLETE || declared == x->job.reply_size;
}

void rtu_serial_scan(rtu_exchange *x)
{
    scan(x, false);
    if (x->rx_size == RTU_RX_SIZE) {
        x->skipped = x->skipped > 0 ? x->skipped : RTU_MAX_FRAME;
        discard_noise(x);
    }
}

/* A link may hold back all that the awaited reply still lacks. */
int64_t rtu_serial_silent_at(const rtu_exchange *x)
{
    size_t lacking = RTU_LARGEST_FIFO;
    if (awaits_reply(x) && x->job.reply_size > 0) {
        lacking = x->job.reply_size;
        if (!x->echoed && x->echo != RTU_ECHO_NO)
            lacking += x->job.size;
        if (has_our_header(x, x->rx, x->rx_size) && x->rx_size <= lacking)
            lacking -= x->rx_size;
    }
    return x->last_byte_ns + x->timing.rest_ns + rtu_held_ns(x, lacking);
}

/* Bytes that are plainly the reply's remains end the job; after any others it may still come. */
void rtu_serial_settle(rtu_exchange *x, int64_t now_ns)
{
    scan(x, true);
    bool ours = awaits_reply(x) && !x->answered && x->rx_size > 0 &&
                (x->echoed || x->echo == RTU_ECHO_NO);
    bool corrupt = ours && is_corrupt_reply(x), cut_off = ours && is_cut_off_reply(x);
    bool remains = corrupt || (ours && has_our_header(x, x->rx, x->rx_size));
    discard_noise(x);
    if (remains)
        rtu_finish(x, corrupt ? RTU_CORRUPT : cut_off ? RTU_CUT_OFF : RTU_GARBLED, now_ns);
}

void rtu_serial_learn_echo(rtu_exchange *x, rtu_outcome outcome)
{
    bool answered = outcome == RTU_REPLIED || outcome == RTU_EXCEPTION;
    if (x->echoed) {
        if (answered || !mirrors(&x->job)) {
            x->echo = RTU_ECHO_YES;
            x->replies_without_echo = 0;
        }
    } else if (x->noise <= GLITCH_SIZE && !mirrors(&x->job)) {
        if (x->echo == RTU_ECHO_UNKNOWN && (answered || outcome == RTU_TIMEOUT))
            x->echo = RTU_ECHO_NO;
        else if (x->echo == RTU_ECHO_YES && answered && ++x->replies_without_echo == ECHO_DOUBTS)
            x->echo = RTU_ECHO_NO;
    }
}

int64_t rtu_exchange_nap_until(const rtu_exchange *x)
{
    if (is_tcp(x) || x->skipped > 0 || !has_our_header(x, x->rx, x->rx_size))
        return 0;
    if (!x->echoed && x->echo != RTU_ECHO_NO)
        return 0;
    size_t size = x->job.reply_size;
    if (size < x->rx_size + 3)
        return 0;
    /* Wake before the last byte: the next silence runs from its timestamp. */
    return began_ns(x, x->rx_size) + wire_ns(x, size) - wire_ns(x, 1) * 3 / 4;
}
