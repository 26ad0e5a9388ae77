#include "stage.h"

#include <string.h>

#define MS INT64_C(1000000)
#define LINGER_NS (10 * MS)   /* the longest wait for a job that depends on the last one */
#define JAM_PACE_NS (50 * MS) /* between failures on a jammed line, so that nothing spins */
#define GATHER_NS (100 * MS)  /* the longest that a good reply is not news */

static void wake_by(rtu_stage *s, int64_t ns)
{
    if (ns < s->wake_ns)
        s->wake_ns = ns;
}

static void remove_job(rtu_stage *s, size_t index)
{
    s->job_count--;
    memmove(&s->jobs[index], &s->jobs[index + 1], (s->job_count - index) * sizeof s->jobs[0]);
}

static void report_unsent(rtu_stage *s, const rtu_job *job, rtu_outcome why, int64_t now_ns)
{
    rtu_exchange_report(&s->exchange, job->id, why, now_ns);
    s->pressing = true;
}

/* Hand the unit's staged jobs back: what may follow a failure is the scheduler's decision. */
static void fail_unit(rtu_stage *s, uint8_t unit, int64_t now_ns)
{
    s->failed[unit] = true;
    for (size_t i = 0; i < s->job_count;) {
        if (s->jobs[i].request[0] == unit) {
            report_unsent(s, &s->jobs[i], RTU_RETURNED, now_ns);
            remove_job(s, i);
        } else {
            i++;
        }
    }
}

/* Act on what the exchange has reported since the last look. */
static void review(rtu_stage *s, int64_t now_ns)
{
    const rtu_exchange *x = &s->exchange;
    for (; s->reviewed < x->report_count; s->reviewed++) {
        const rtu_report *report = &x->reports[s->reviewed];
        s->pressing |= report->outcome != RTU_REPLIED;
        if (report->outcome >= RTU_RETURNED)
            continue;
        s->pressing |= x->job.prompt;
        if (x->job.linger)
            s->linger_until_ns = now_ns + LINGER_NS;
        if (report->outcome != RTU_REPLIED)
            fail_unit(s, x->job.request[0], now_ns);
    }
}

/* Gathered replies are news once a request has left, when the line will not need the CPU for some
 * time. Just before or after a write, Python's work on them would hold the request up. */
static int64_t news_at(const rtu_stage *s)
{
    const rtu_exchange *x = &s->exchange;
    if (x->report_count == 0)
        return RTU_NEVER;
    if (s->pressing || (s->job_count == 0 && !x->busy))
        return 0;
    int64_t latest_ns = x->reports[0].ended_ns + GATHER_NS;
    bool half_done = x->busy && x->report_count > s->job_count;
    return half_done && x->last_byte_ns < latest_ns ? x->last_byte_ns : latest_ns;
}

void rtu_stage_init(rtu_stage *s, const rtu_timing *timing, rtu_echo echo, int64_t now_ns)
{
    memset(s, 0, sizeof *s);
    rtu_exchange_init(&s->exchange, timing, echo, now_ns);
    s->wake_ns = RTU_NEVER;
}

bool rtu_stage_add(rtu_stage *s, const rtu_job *job, int64_t now_ns)
{
    if (s->uncollected == RTU_MAX_JOBS || job->id == 0 || job->size < 4 ||
        job->size > RTU_MAX_FRAME || job->reply_size > RTU_MAX_FRAME)
        return false;
    s->uncollected++;
    if (s->failed[job->request[0]])
        report_unsent(s, job, RTU_RETURNED, now_ns);
    else
        s->jobs[s->job_count++] = *job;
    return true;
}

void rtu_stage_recall(rtu_stage *s, int64_t now_ns)
{
    for (size_t i = 0; i < s->job_count; i++)
        report_unsent(s, &s->jobs[i], RTU_RETURNED, now_ns);
    s->job_count = 0;
    s->linger_until_ns = 0;
}

void rtu_stage_receive(rtu_stage *s, const uint8_t *data, size_t size, int64_t now_ns)
{
    rtu_exchange_receive(&s->exchange, data, size, now_ns);
    review(s, now_ns);
}

static void advance(rtu_stage *s, int64_t now_ns)
{
    rtu_exchange *x = &s->exchange;
    if (s->job_count > 0)
        rtu_exchange_hurry(x);
    s->wake_ns = rtu_exchange_advance(x, now_ns);
    review(s, now_ns);
    if (now_ns < news_at(s))
        wake_by(s, news_at(s));
}

const rtu_packet *rtu_stage_step(rtu_stage *s, int64_t now_ns)
{
    rtu_exchange *x = &s->exchange;
    advance(s, now_ns);
    x->wanted_ns = 0;
    if (s->job_count == 0)
        return NULL;

    const rtu_job *next = &s->jobs[0];
    x->wanted_ns = next->gap_ns > next->unit_gap_ns ? next->gap_ns : next->unit_gap_ns;
    int64_t free_ns = rtu_exchange_free_at(x, next);
    if (now_ns >= free_ns && now_ns >= s->linger_until_ns) {
        rtu_exchange_begin(x, next, now_ns, &s->packet);
        remove_job(s, 0);
        return &s->packet;
    }
    wake_by(s, free_ns > s->linger_until_ns ? free_ns : s->linger_until_ns);
    if (now_ns < free_ns && rtu_exchange_jammed(x)) {
        if (now_ns >= s->next_jam_ns) {
            report_unsent(s, next, RTU_JAMMED, now_ns);
            remove_job(s, 0);
            s->next_jam_ns = now_ns + JAM_PACE_NS;
        }
        wake_by(s, s->next_jam_ns);
    }
    return NULL;
}

void rtu_stage_sent(rtu_stage *s, int64_t now_ns)
{
    rtu_exchange_written(&s->exchange, now_ns);
    advance(s, now_ns);
}

void rtu_stage_abort(rtu_stage *s, int64_t now_ns)
{
    rtu_exchange_abort(&s->exchange, now_ns);
    rtu_stage_recall(s, now_ns);
}

bool rtu_stage_has_news(const rtu_stage *s, int64_t now_ns)
{
    return now_ns >= news_at(s);
}

size_t rtu_stage_collect(rtu_stage *s, rtu_report *out)
{
    rtu_exchange *x = &s->exchange;
    size_t count = x->report_count;
    memcpy(out, x->reports, count * sizeof *out);
    s->uncollected -= count - x->sighting_count;
    x->report_count = x->sighting_count = s->reviewed = 0;
    s->pressing = false;
    memset(s->failed, 0, sizeof s->failed);
    return count;
}
