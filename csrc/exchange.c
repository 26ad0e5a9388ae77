#include "exchange.h"

#include <string.h>

#include "crc.h"

#define PATIENCE_NS INT64_C(1000000000) /* with bytes that do not stop, beyond two whole frames */
#define GLITCH_SIZE 2                   /* bytes that a driver turning round can cause */
#define ECHO_DOUBTS 3                   /* replies without an echo before it is unlearned */

typedef enum { UNDECIDED, NOT_A_FRAME, ECHO, ANSWER, OTHER_REPLY, OTHER_REQUEST } frame_kind;

typedef struct {
    frame_kind kind;
    size_t size;
} verdict;

static int64_t later(int64_t a, int64_t b) { return a > b ? a : b; }
static int64_t sooner(int64_t a, int64_t b) { return a < b ? a : b; }

static int64_t wire_ns(const rtu_exchange *x, size_t bytes)
{
    return (int64_t)bytes * x->timing.character_ns;
}

static int64_t silence_ns(const rtu_exchange *x)
{
    return x->timing.rest_ns + x->timing.allowance_ns;
}

static int64_t patience_ns(const rtu_exchange *x)
{
    return PATIENCE_NS + wire_ns(x, 2 * RTU_MAX_FRAME);
}

static bool awaits_reply(const rtu_exchange *x) { return x->busy && x->job.request[0] != 0; }

/* Whether a good reply can be the very bytes of the request. */
static bool mirrors(const rtu_job *job)
{
    return job->request[1] == 5 || job->request[1] == 6 || job->reply_size == 0;
}

static bool has_our_header(const rtu_exchange *x, const uint8_t *p, size_t size)
{
    return awaits_reply(x) && size >= 2 && memcmp(p, x->job.request, 2) == 0;
}

/* Reports */

rtu_report *rtu_exchange_report(rtu_exchange *x, uint32_t id, rtu_outcome outcome, int64_t now_ns)
{
    rtu_report *report = &x->reports[x->report_count++];
    report->id = id;
    report->outcome = (uint8_t)outcome;
    report->echo = (uint8_t)x->echo;
    report->size = 0;
    report->sent_ns = report->first_ns = report->ended_ns = now_ns;
    return report;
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

/* Give a report the first `size` received bytes. */
static void attach(const rtu_exchange *x, rtu_report *report, size_t size)
{
    report->size = (uint16_t)sooner((int64_t)size, RTU_MAX_FRAME);
    memcpy(report->bytes, x->rx, report->size);
    report->first_ns = sooner(report->first_ns, began_ns(x, size));
}

static void sight(rtu_exchange *x, rtu_outcome outcome, size_t size)
{
    if (x->sighting_count == RTU_MAX_REPORTS - RTU_MAX_JOBS)
        return;
    x->sighting_count++;
    rtu_report *report = rtu_exchange_report(x, 0, outcome, x->rx_ns[size - 1]);
    report->sent_ns = x->busy ? x->sent_ns : 0;
    attach(x, report, size);
}

static void learn_echo(rtu_exchange *x, rtu_outcome outcome)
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

static rtu_report *finish(rtu_exchange *x, rtu_outcome outcome, int64_t now_ns)
{
    if (x->contended && awaits_reply(x) && outcome != RTU_ABORTED)
        outcome = RTU_CONTENDED;
    if (x->learn_echo)
        learn_echo(x, outcome);
    if (x->noise > 0 || x->mismatched)
        x->rest_until_ns = later(x->rest_until_ns, x->last_byte_ns + x->timing.rest_ns);
    x->busy = false;
    if (outcome != RTU_BABBLE)
        x->active_since_ns = now_ns;
    rtu_report *report = rtu_exchange_report(x, x->job.id, outcome, now_ns);
    report->sent_ns = x->sent_ns;
    return report;
}

/* Telling frames apart */

static bool answers(const rtu_job *job, const uint8_t *frame, size_t size)
{
    uint8_t function = job->request[1];
    if (frame[0] != job->request[0])
        return false;
    if (frame[1] == (function | RTU_EXCEPTION_FLAG))
        return true;
    if (frame[1] != function || size != job->reply_size)
        return false;
    return function <= 4 || memcmp(frame, job->request, 6) == 0;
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
        bool ours = awaits_reply(x) && answers(job, p, (size_t)reply);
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

static void consume(rtu_exchange *x, size_t size)
{
    x->rx_size -= size;
    memmove(x->rx, x->rx + size, x->rx_size);
    memmove(x->rx_ns, x->rx_ns + size, x->rx_size * sizeof x->rx_ns[0]);
    x->skipped = x->shadow_from = x->shadow_to = 0;
}

static void discard_noise(rtu_exchange *x)
{
    while (x->skipped > 0) {
        size_t size = x->skipped < RTU_MAX_FRAME ? x->skipped : RTU_MAX_FRAME;
        size_t left = x->skipped - size;
        sight(x, RTU_NOISE, size);
        x->noise += size;
        x->rest_until_ns = later(x->rest_until_ns, x->last_byte_ns + x->timing.rest_ns);
        consume(x, size);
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

static void take_frame(rtu_exchange *x, verdict frame)
{
    int64_t end_ns = x->rx_ns[frame.size - 1];
    if (frame.kind == ANSWER) {
        rtu_outcome outcome = x->rx[1] & RTU_EXCEPTION_FLAG ? RTU_EXCEPTION : RTU_REPLIED;
        attach(x, finish(x, outcome, end_ns), frame.size);
    } else if (frame.kind == ECHO) {
        x->echoed = true;
    } else if (frame.kind == OTHER_REQUEST) {
        sight(x, RTU_STRAY_REQUEST, frame.size);
        x->contended = true;
        if (x->rx[0] != 0) {
            x->foreign_unit = x->rx[0];
            x->foreign_until_ns = end_ns + x->timing.late_window_ns;
        }
    } else {
        sight(x, RTU_STRAY_REPLY, frame.size);
        x->mismatched |= has_our_header(x, x->rx, frame.size);
        /* The frame may have kept our unit from answering in time. */
        if (!x->contended)
            x->deadline_ns = later(x->deadline_ns, end_ns + silence_ns(x));
        if (x->rx[0] == x->foreign_unit)
            x->foreign_until_ns = 0;
    }
    consume(x, frame.size);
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

/* The line fell silent. Bytes that are plainly the reply's remains end the job; after any others
 * the reply may still come. */
static void settle(rtu_exchange *x, int64_t now_ns)
{
    scan(x, true);
    bool ours = awaits_reply(x) && x->rx_size > 0 && (x->echoed || x->echo == RTU_ECHO_NO);
    bool corrupt = ours && is_corrupt_reply(x);
    bool cut_off = ours && has_our_header(x, x->rx, x->rx_size);
    discard_noise(x);
    if (corrupt || cut_off)
        finish(x, corrupt ? RTU_CORRUPT : RTU_GARBLED, now_ns);
}

static rtu_outcome outcome_at_deadline(const rtu_exchange *x)
{
    if (!awaits_reply(x))
        return RTU_BROADCAST;
    if (x->mismatched)
        return RTU_MISMATCH;
    return x->noise > GLITCH_SIZE ? RTU_GARBLED : RTU_TIMEOUT;
}

/* The interface */

void rtu_exchange_init(rtu_exchange *x, const rtu_timing *timing, rtu_echo echo, int64_t now_ns)
{
    memset(x, 0, sizeof *x);
    x->timing = *timing;
    x->echo = echo;
    x->learn_echo = echo == RTU_ECHO_UNKNOWN;
    x->last_byte_ns = x->active_since_ns = now_ns;
    x->rest_until_ns = now_ns + silence_ns(x);
}

void rtu_exchange_receive(rtu_exchange *x, const uint8_t *data, size_t size, int64_t now_ns)
{
    if (size == 0)
        return;
    /* Others' traffic that leaves us time to send now and then does not jam the line. */
    int64_t enough_ns = later(silence_ns(x), x->wanted_ns);
    if (!x->busy && now_ns >= later(x->last_byte_ns + enough_ns, x->foreign_until_ns))
        x->active_since_ns = now_ns;
    x->last_byte_ns = later(x->last_byte_ns, now_ns);
    while (size > 0) {
        if (x->rx_size == RTU_RX_SIZE) {
            x->skipped = x->skipped > 0 ? x->skipped : RTU_MAX_FRAME;
            discard_noise(x);
        }
        for (; size > 0 && x->rx_size < RTU_RX_SIZE; size--) {
            x->rx_ns[x->rx_size] = now_ns;
            x->rx[x->rx_size++] = *data++;
        }
        scan(x, false);
    }
}

int64_t rtu_exchange_advance(rtu_exchange *x, int64_t now_ns)
{
    int64_t silent_ns = x->last_byte_ns + silence_ns(x);
    if (x->rx_size > 0 && now_ns >= silent_ns)
        settle(x, now_ns);
    if (x->busy && x->rx_size == 0 && now_ns >= x->deadline_ns)
        finish(x, outcome_at_deadline(x), now_ns);
    else if (x->busy && now_ns >= x->give_up_ns)
        finish(x, RTU_BABBLE, now_ns);

    if (!x->busy)
        return x->rx_size > 0 ? silent_ns : RTU_NEVER;
    return sooner(x->rx_size > 0 ? silent_ns : x->deadline_ns, x->give_up_ns);
}

int64_t rtu_exchange_free_at(const rtu_exchange *x, const rtu_job *job)
{
    if (x->busy || x->rx_size > 0)
        return RTU_NEVER;
    int64_t gap_ns = later(x->timing.t35_ns, job->gap_ns);
    if (job->request[0] != x->last_unit)
        gap_ns = later(gap_ns, job->unit_gap_ns);
    return later(x->last_byte_ns + gap_ns, later(x->rest_until_ns, x->foreign_until_ns));
}

void rtu_exchange_begin(rtu_exchange *x, const rtu_job *job, int64_t now_ns)
{
    x->job = *job;
    x->busy = true;
    x->echoed = x->mismatched = x->contended = false;
    x->noise = 0;
    x->sent_ns = x->active_since_ns = now_ns;
    x->last_unit = job->request[0];
    /* write() returns before the bytes have left, and tcdrain misleads on USB adapters. */
    x->last_byte_ns = now_ns + wire_ns(x, job->size);
    x->deadline_ns = x->last_byte_ns + job->timeout_ns + wire_ns(x, 1);
    x->give_up_ns = x->deadline_ns + patience_ns(x);
}

void rtu_exchange_abort(rtu_exchange *x, int64_t now_ns)
{
    if (x->busy)
        finish(x, RTU_ABORTED, now_ns);
}

bool rtu_exchange_jammed(const rtu_exchange *x)
{
    return !x->busy && x->last_byte_ns - x->active_since_ns > patience_ns(x);
}

int64_t rtu_exchange_nap_until(const rtu_exchange *x)
{
    if (x->skipped > 0 || !has_our_header(x, x->rx, x->rx_size))
        return 0;
    if (!x->echoed && x->echo != RTU_ECHO_NO)
        return 0;
    size_t size = x->job.reply_size;
    if (size < x->rx_size + 3)
        return 0;
    /* Wake before the last byte: the next silence runs from its timestamp. */
    return began_ns(x, x->rx_size) + wire_ns(x, size) - wire_ns(x, 1) * 3 / 4;
}
