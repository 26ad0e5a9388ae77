#include "exchange.h"

#include <string.h>

#include "framing.h"

#define BABBLE_NS INT64_C(1000000000) /* with bytes that do not stop, beyond two whole frames */
#define IDLE_CHARACTERS 4             /* after which a UART hands over a FIFO that is not full */

static int64_t babble_ns(const rtu_exchange *x)
{
    return BABBLE_NS + wire_ns(x, 2 * RTU_MAX_FRAME);
}

int64_t rtu_held_ns(const rtu_exchange *x, size_t bytes)
{
    size_t held = bytes < x->timing.held_bytes ? bytes : x->timing.held_bytes;
    return later(x->timing.allowance_ns, held > 0 ? wire_ns(x, held + IDLE_CHARACTERS) : 0);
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

static void append(rtu_report *report, const rtu_heard *heard)
{
    size_t room = (size_t)(RTU_MAX_FRAME - report->size);
    size_t size = heard->size < room ? heard->size : room;
    if (report->size == 0)
        report->first_ns = heard->first_ns;
    memcpy(report->bytes + report->size, heard->bytes, size);
    report->size = (uint16_t)(report->size + size);
}

void rtu_sight(rtu_exchange *x, rtu_outcome what, const rtu_heard *heard)
{
    if (x->sighting_count == RTU_MAX_REPORTS - RTU_MAX_JOBS)
        return;
    x->sighting_count++;
    rtu_report *report = rtu_exchange_report(x, 0, what, heard->ended_ns);
    report->sent_ns = x->busy ? x->sent_ns : 0;
    append(report, heard);
}

void rtu_keep(rtu_exchange *x, const rtu_heard *heard)
{
    if (x->busy && !x->answered && !x->mismatched)
        append(&x->result, heard);
}

/* Whether the reply came too soon to be this request's, while an older one is unanswered. */
static bool may_be_a_late_reply(const rtu_exchange *x)
{
    int64_t soonest_ns = x->sent_ns + wire_ns(x, (size_t)x->job.size + x->result.size);
    return x->sent_ns < x->late_until_ns && x->result.ended_ns < soonest_ns + x->timing.t35_ns;
}

void rtu_finish(rtu_exchange *x, rtu_outcome outcome, int64_t now_ns)
{
    const rtu_report *result = &x->result;
    bool stands = x->answered && outcome != RTU_DOUBLED;
    if (stands)
        outcome = result->bytes[1] & RTU_EXCEPTION_FLAG ? RTU_EXCEPTION : RTU_REPLIED;
    if (x->contended && awaits_reply(x) && outcome != RTU_ABORTED)
        outcome = RTU_CONTENDED;
    if (x->learn_echo)
        rtu_serial_learn_echo(x, outcome);
    if (x->noise > 0 || x->mismatched || outcome == RTU_DOUBLED ||
        (outcome == RTU_EXCEPTION && x->job.rest_after_exception))
        x->rest_until_ns = later(x->rest_until_ns, x->last_byte_ns + x->timing.rest_ns);
    /* Only a reply proves that the request has left: the link may have held it back too. */
    if (!is_tcp(x) && (!x->answered || may_be_a_late_reply(x)))
        x->left_by_ns = x->written_ns + wire_ns(x, x->job.size) + x->timing.allowance_ns;
    if (!x->answered)
        x->late_until_ns = now_ns + x->timing.late_window_ns;
    x->busy = false;
    if (outcome != RTU_BABBLE)
        x->active_since_ns = now_ns;
    rtu_report *report =
        rtu_exchange_report(x, x->job.id, outcome, stands ? result->ended_ns : now_ns);
    report->sent_ns = x->sent_ns;
    if (result->size > 0)
        append(report, &(rtu_heard){result->bytes, result->size, result->first_ns, now_ns});
}

/* Replies */

bool rtu_answers(const rtu_job *job, const uint8_t *frame, size_t size)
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

void rtu_answer(rtu_exchange *x, const rtu_heard *reply)
{
    if (x->answered) {
        rtu_sight(x, RTU_STRAY_REPLY, reply);
        rtu_finish(x, RTU_DOUBLED, reply->ended_ns);
        return;
    }
    x->answered = x->ever_answered = true;
    x->result.size = 0;
    x->result.ended_ns = reply->ended_ns;
    append(&x->result, reply);
    /* After a write that blocked, the request's end was only a guess on the safe side. */
    if (x->sent_ns < x->written_ns)
        x->last_byte_ns = x->rx_ns[x->rx_size - 1];
    x->deadline_ns = reply->ended_ns + x->job.listen_ns;
    x->patient_until_ns = 0;
    if (x->job.listen_ns <= 0)
        rtu_finish(x, RTU_REPLIED, reply->ended_ns);
}

void rtu_consume(rtu_exchange *x, size_t size)
{
    x->rx_size -= size;
    memmove(x->rx, x->rx + size, x->rx_size);
    memmove(x->rx_ns, x->rx_ns + size, x->rx_size * sizeof x->rx_ns[0]);
    x->skipped = x->shadow_from = x->shadow_to = 0;
}

static int64_t silent_at(const rtu_exchange *x)
{
    return is_tcp(x) ? rtu_mbap_silent_at(x) : rtu_serial_silent_at(x);
}

static void settle_if_silent(rtu_exchange *x, int64_t now_ns)
{
    if (x->rx_size > 0 && now_ns >= silent_at(x))
        (is_tcp(x) ? rtu_mbap_settle : rtu_serial_settle)(x, now_ns);
}

static rtu_outcome outcome_at_deadline(const rtu_exchange *x)
{
    if (!awaits_reply(x))
        return RTU_BROADCAST;
    if (x->mismatched)
        return RTU_MISMATCH;
    return x->noise > GLITCH_SIZE ? RTU_GARBLED : RTU_TIMEOUT;
}

/* Set the job's clocks by a write that returned at `now_ns`. write() mostly returns before the
 * bytes have left, and tcdrain misleads on USB adapters, so their time is computed. */
static void time_from(rtu_exchange *x, int64_t now_ns)
{
    const rtu_job *job = &x->job;
    int64_t lead_ns = wire_ns(x, job->size + 1u);
    /* Timeouts include the allowance, but not what a long reply adds to it. */
    if (awaits_reply(x)) {
        size_t reply_size = job->reply_size > 0 ? job->reply_size : RTU_MAX_FRAME;
        lead_ns += rtu_held_ns(x, reply_size) - x->timing.allowance_ns;
    }
    x->sent_ns = x->written_ns = x->active_since_ns = now_ns;
    x->last_byte_ns = is_tcp(x) ? now_ns : now_ns + wire_ns(x, job->size);
    x->wait_ns = lead_ns + job->timeout_ns;
    x->deadline_ns = now_ns + x->wait_ns;
    x->patient_until_ns = awaits_reply(x) ? now_ns + lead_ns + job->patience_ns : 0;
    x->give_up_ns = later(x->deadline_ns, x->patient_until_ns) + job->listen_ns + babble_ns(x);
}

/* The interface */

void rtu_exchange_init(rtu_exchange *x, const rtu_timing *timing, rtu_echo echo, int64_t now_ns)
{
    memset(x, 0, sizeof *x);
    x->timing = *timing;
    /* A gateway may answer an earlier connection's request on this one, so ids must not recur. */
    x->transaction = x->last_answered = (uint16_t)(now_ns / 1000000);
    x->echo = is_tcp(x) ? RTU_ECHO_NO : echo;
    x->learn_echo = x->echo == RTU_ECHO_UNKNOWN;
    x->last_byte_ns = x->active_since_ns = now_ns;
    if (is_tcp(x))
        x->timing.t35_ns = 0; /* the gateway keeps the silences */
    else
        x->rest_until_ns = now_ns + timing->rest_ns + timing->allowance_ns;
}

void rtu_exchange_receive(rtu_exchange *x, const uint8_t *data, size_t size, int64_t now_ns)
{
    if (size == 0)
        return;
    /* Others' traffic that leaves us time to send now and then does not jam the line. */
    int64_t enough_ns = later(x->timing.rest_ns + rtu_held_ns(x, RTU_LARGEST_FIFO), x->wanted_ns);
    bool held_up = x->busy || (is_tcp(x) && x->rx_size > 0);
    if (!held_up && now_ns >= later(x->last_byte_ns + enough_ns, x->foreign_until_ns))
        x->active_since_ns = now_ns;
    x->last_byte_ns = later(x->last_byte_ns, now_ns);
    while (size > 0) {
        for (; size > 0 && x->rx_size < RTU_RX_SIZE; size--) {
            x->rx_ns[x->rx_size] = now_ns;
            x->rx[x->rx_size++] = *data++;
        }
        (is_tcp(x) ? rtu_mbap_scan : rtu_serial_scan)(x);
    }
}

int64_t rtu_exchange_advance(rtu_exchange *x, int64_t now_ns)
{
    settle_if_silent(x, now_ns);
    int64_t deadline_ns = later(x->deadline_ns, x->patient_until_ns);
    if (x->busy && x->rx_size == 0 && now_ns >= deadline_ns)
        rtu_finish(x, outcome_at_deadline(x), now_ns);
    else if (x->busy && now_ns >= x->give_up_ns)
        rtu_finish(x, x->rx_size > 0 || !is_tcp(x) ? RTU_BABBLE : RTU_TIMEOUT, now_ns);
    settle_if_silent(x, now_ns); /* with no reply awaited, a shorter silence will do */

    int64_t next_ns = x->rx_size > 0 ? silent_at(x) : x->busy ? deadline_ns : RTU_NEVER;
    return x->busy ? sooner(next_ns, x->give_up_ns) : next_ns;
}

void rtu_exchange_hurry(rtu_exchange *x) { x->patient_until_ns = 0; }

int64_t rtu_exchange_free_at(const rtu_exchange *x, const rtu_job *job)
{
    if (x->busy || x->rx_size > 0 || x->out_of_step)
        return RTU_NEVER;
    int64_t gap_ns = later(x->timing.t35_ns, job->gap_ns);
    if (job->request[0] != x->last_unit)
        gap_ns = later(gap_ns, job->unit_gap_ns);
    int64_t quiet_ns = later(x->last_byte_ns, x->left_by_ns);
    return later(quiet_ns + gap_ns, later(x->rest_until_ns, x->foreign_until_ns));
}

void rtu_exchange_begin(rtu_exchange *x, const rtu_job *job, int64_t now_ns, rtu_packet *packet)
{
    x->job = *job;
    x->busy = true;
    x->echoed = x->mismatched = x->contended = x->answered = false;
    x->noise = x->result.size = 0;
    x->last_unit = job->request[0];
    if (is_tcp(x)) {
        rtu_mbap_encode(x, packet);
    } else {
        packet->size = job->size;
        memcpy(packet->bytes, job->request, job->size);
    }
    time_from(x, now_ns);
}

void rtu_exchange_written(rtu_exchange *x, int64_t now_ns)
{
    if (!x->busy)
        return;
    int64_t started_ns = now_ns - wire_ns(x, x->job.size);
    bool blocked = started_ns >= x->sent_ns - x->timing.character_ns / 2;
    time_from(x, now_ns);
    if (blocked)
        x->sent_ns = started_ns;
}

void rtu_exchange_abort(rtu_exchange *x, int64_t now_ns)
{
    if (!x->busy)
        return;
    size_t size = x->rx_size < RTU_MAX_FRAME ? x->rx_size : RTU_MAX_FRAME;
    rtu_keep(x, &(rtu_heard){x->rx, size, x->rx_ns[0], now_ns});
    rtu_finish(x, RTU_ABORTED, now_ns);
}

bool rtu_exchange_jammed(const rtu_exchange *x)
{
    return !x->busy && x->last_byte_ns - x->active_since_ns > babble_ns(x);
}
