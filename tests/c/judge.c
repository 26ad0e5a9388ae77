#define _GNU_SOURCE /* memmem */
#include "judge.h"

#include <string.h>

#include "support.h"

static int64_t wire_ns(const judge *j, size_t size)
{
    return (int64_t)size * j->timing.character_ns;
}

/* The longest that a waiting job may see no job sent or ended, whatever is on the line. */
static int64_t bound_ns(const judge *j)
{
    return 2000 * MS + wire_ns(j, 6 * RTU_MAX_FRAME) + j->timing.late_window_ns +
           3 * LONGEST_TIMEOUT_NS + LONGEST_GAP_NS;
}

static judged_job *find(judge *j, uint32_t id)
{
    for (size_t i = 0; i < RTU_MAX_JOBS; i++)
        if (j->jobs[i].job.id == id)
            return &j->jobs[i];
    return NULL;
}

static bool is_tcp(const judge *j) { return j->timing.framing == RTU_FRAMING_TCP; }

static bool heard_ends_in_a_frame(const judge *j)
{
    for (size_t size = 4; size <= j->heard_size && size <= RTU_MAX_FRAME; size++)
        if (rtu_crc(j->heard + j->heard_size - size, size) == 0)
            return true;
    return false;
}

static void check_reply(const judge *j, const rtu_job *job, const rtu_report *report)
{
    const uint8_t *request = job->request, *reply = report->bytes;
    CHECK(report->size >= 4 && rtu_crc(reply, report->size) == 0);
    CHECK((request[0] != 0 || is_tcp(j)) && reply[0] == request[0]);
    if (report->outcome == RTU_EXCEPTION) {
        CHECK(reply[1] == (request[1] | RTU_EXCEPTION_FLAG) && report->size == RTU_EXCEPTION_SIZE);
    } else {
        CHECK(reply[1] == request[1]);
        CHECK(job->reply_size == 0 || report->size == job->reply_size);
        if (request[1] <= 4)
            CHECK(reply[2] == report->size - 5);
        else if (job->reply_size != 0)
            CHECK(memcmp(reply, request, 6) == 0);
    }
    if (job->listen_ns > 0 && j->heard_size >= HEARD_SIZE / 2)
        return; /* a flood that followed the reply may have pushed it out of our record */
    if (is_tcp(j)) { /* it came whole, under the id of this very request */
        uint8_t packet[RTU_MAX_PACKET];
        size_t size = wrap(packet, j->transaction, reply, report->size);
        CHECK(memmem(j->heard, j->heard_size, packet, size) != NULL);
        return;
    }
    const uint8_t *first = memmem(j->heard, j->heard_size, reply, report->size);
    CHECK(first != NULL);
    /* Where there may be an echo, only a second copy of the request is an acknowledgement. */
    if (j->echo == RTU_ECHO_YES && report->size == job->size && !memcmp(reply, request, job->size))
        CHECK(memmem(first + 1, j->heard_size - (size_t)(first + 1 - j->heard), reply, job->size));
}

static void check_waits(judge *j, const rtu_job *job, const rtu_report *report)
{
    int outcome = report->outcome;
    if (outcome == RTU_TIMEOUT || outcome == RTU_BROADCAST) {
        CHECK(j->now_ns >= j->request_end_ns + job->timeout_ns);
        j->left_by_ns = j->request_end_ns + j->timing.allowance_ns;
    }
    if (outcome == RTU_TIMEOUT && !j->hurried)
        CHECK(j->now_ns >= j->request_end_ns + job->patience_ns);
    bool cut_short = is_tcp(j) || j->port_lost || j->now_ns >= j->request_end_ns + 1000 * MS;
    if (outcome == RTU_REPLIED && !cut_short)
        CHECK(j->now_ns >= report->ended_ns + job->listen_ns);
    if (outcome == RTU_EXCEPTION && job->rest_after_exception)
        j->noise_ns = later(j->noise_ns, report->ended_ns);
    CHECK(outcome != RTU_DOUBLED || job->listen_ns > 0);
    CHECK(outcome != RTU_BROADCAST || !is_tcp(j));
}

static void check_job_report(judge *j, const rtu_report *report)
{
    judged_job *entry = find(j, report->id);
    CHECK(entry != NULL && !entry->reported);
    CHECK(report->outcome <= RTU_JAMMED && entry->sent == (report->outcome < RTU_RETURNED));
    entry->reported = true;
    j->unreported--;
    j->progress_ns = j->now_ns;
    if (!entry->sent)
        return;
    j->in_flight = false;
    j->last_outcome = report->outcome;
    j->failed[entry->job.request[0]] |= report->outcome != RTU_REPLIED;
    if (report->outcome == RTU_REPLIED || report->outcome == RTU_EXCEPTION)
        check_reply(j, &entry->job, report);
    else if (report->size > 0 && report->outcome != RTU_ABORTED)
        CHECK(j->heard_size > 0);
    else if (report->outcome != RTU_ABORTED)
        CHECK(report->outcome == RTU_TIMEOUT || report->outcome == RTU_BROADCAST ||
              report->outcome == RTU_BABBLE);
    check_waits(j, &entry->job, report);
}

static void check_new_reports(judge *j)
{
    const rtu_exchange *x = &j->stage.exchange;
    CHECK(x->report_count <= RTU_MAX_REPORTS);
    for (; j->reports_seen < x->report_count; j->reports_seen++) {
        const rtu_report *report = &x->reports[j->reports_seen];
        CHECK(report->size <= RTU_MAX_FRAME);
        CHECK(report->first_ns <= report->ended_ns && report->ended_ns <= j->now_ns);
        if (report->id != 0) {
            check_job_report(j, report);
        } else if (report->outcome == RTU_NOISE) {
            CHECK(report->size > 0);
            j->noise_ns = later(j->noise_ns, report->ended_ns);
            j->out_of_step = is_tcp(j);
        } else {
            CHECK(report->outcome > RTU_JAMMED && rtu_crc(report->bytes, report->size) == 0);
        }
    }
}

static void check_silence(const judge *j, const rtu_job *job)
{
    int64_t silence_ns = j->now_ns - later(j->left_by_ns, j->heard_ns);
    CHECK(silence_ns >= j->timing.t35_ns && silence_ns >= job->gap_ns);
    CHECK(job->request[0] == j->last_sent.request[0] || silence_ns >= job->unit_gap_ns);
    CHECK(j->now_ns - j->noise_ns >= j->timing.rest_ns);
    if (j->heard_size > 0 && j->now_ns - j->heard_ns < j->timing.rest_ns)
        CHECK(heard_ends_in_a_frame(j));
}

/* The oldest job that has not ended: no other may be sent. */
static judged_job *next_in_turn(judge *j)
{
    judged_job *next = NULL;
    for (judged_job *each = j->jobs; each < j->jobs + RTU_MAX_JOBS; each++)
        if (each->job.id != 0 && !each->reported && (!next || each->job.id < next->job.id))
            next = each;
    return next;
}

static void send(judge *j, const rtu_packet *packet)
{
    judged_job *entry = next_in_turn(j);
    CHECK(entry != NULL && !entry->sent && !j->in_flight && !j->out_of_step);
    const rtu_job *job = &entry->job;
    CHECK(!j->failed[job->request[0]]);
    if (is_tcp(j)) {
        uint8_t wanted[RTU_MAX_PACKET];
        size_t size = wrap(wanted, ++j->transaction, job->request, job->size);
        CHECK(packet->size == size && !memcmp(packet->bytes, wanted, size));
    } else {
        check_silence(j, job);
        CHECK(packet->size == job->size && !memcmp(packet->bytes, job->request, job->size));
    }
    entry->sent = j->in_flight = true;
    j->last_sent = *job;
    j->left_by_ns = j->request_end_ns = j->now_ns + wire_ns(j, job->size);
    if (j->writes_block)
        j->now_ns = j->request_end_ns;
    j->progress_ns = j->now_ns;
    j->heard_size = 0;
    j->hurried = j->unreported > 1;
    rtu_stage_sent(&j->stage, j->now_ns);
    check_new_reports(j);
}

static void step(judge *j)
{
    const rtu_packet *packet = rtu_stage_step(&j->stage, j->now_ns);
    check_new_reports(j);
    if (packet)
        send(j, packet);
    /* There may have been no room to report the noise that put the stream out of step. */
    CHECK(j->stage.exchange.out_of_step ? is_tcp(j) : !j->out_of_step);
    j->out_of_step = j->stage.exchange.out_of_step;
    if (j->out_of_step) { /* as a driver would, but with no new connection */
        rtu_stage_abort(&j->stage, j->now_ns);
        check_new_reports(j);
        j->stage.wake_ns = RTU_NEVER;
        return;
    }
    /* A driver neither spins nor sleeps for ever on work or on a report. */
    CHECK(j->stage.wake_ns > j->now_ns);
    if (j->stage.wake_ns == RTU_NEVER)
        CHECK(j->unreported == 0 &&
              (j->reports_seen == 0 || rtu_stage_has_news(&j->stage, j->now_ns)));
    CHECK(j->unreported == 0 || j->now_ns - j->progress_ns <= bound_ns(j));
    CHECK(rtu_exchange_nap_until(&j->stage.exchange) <= j->now_ns + wire_ns(j, RTU_MAX_FRAME));
}

void judge_start(judge *j, const rtu_timing *timing, rtu_echo echo)
{
    memset(j, 0, sizeof *j);
    j->timing = *timing;
    j->echo = echo;
    j->now_ns = j->noise_ns = 1000 * MS;
    rtu_stage_init(&j->stage, timing, echo, j->now_ns);
    j->transaction = j->stage.exchange.transaction; /* the core chooses the first */
}

void judge_add(judge *j, rtu_job *job)
{
    job->id = ++j->last_id;
    bool legal = job->size >= 4 && job->size <= RTU_MAX_FRAME && job->reply_size <= RTU_MAX_FRAME;
    bool added = rtu_stage_add(&j->stage, job, j->now_ns);
    CHECK(added == (legal && j->uncollected < RTU_MAX_JOBS));
    if (!added)
        return;
    *find(j, 0) = (judged_job){.job = *job};
    j->uncollected++;
    j->hurried = true;
    if (j->unreported++ == 0)
        j->progress_ns = j->now_ns;
    step(j);
}

void judge_recall(judge *j)
{
    rtu_stage_recall(&j->stage, j->now_ns);
    check_new_reports(j);
    CHECK(j->unreported == j->in_flight);
}

void judge_collect(judge *j)
{
    static rtu_report reports[RTU_MAX_REPORTS];
    size_t count = rtu_stage_collect(&j->stage, reports);
    CHECK(count == j->reports_seen);
    for (size_t i = 0; i < count; i++) {
        if (reports[i].id == 0)
            continue;
        judged_job *entry = find(j, reports[i].id);
        CHECK(entry != NULL && entry->reported);
        entry->job.id = 0;
        j->uncollected--;
    }
    j->reports_seen = 0;
    memset(j->failed, 0, sizeof j->failed);
}

void judge_receive(judge *j, const uint8_t *data, size_t size)
{
    if (size == 0 || j->out_of_step)
        return;
    if (j->heard_size + size > HEARD_SIZE) {
        memmove(j->heard, j->heard + j->heard_size - HEARD_SIZE / 2, HEARD_SIZE / 2);
        j->heard_size = HEARD_SIZE / 2;
    }
    memcpy(j->heard + j->heard_size, data, size);
    j->heard_size += size;
    j->heard_ns = j->now_ns;
    rtu_stage_receive(&j->stage, data, size, j->now_ns);
    step(j);
}

void judge_wait(judge *j, int64_t span_ns, bool to_request)
{
    int64_t until_ns = j->now_ns + span_ns;
    while (j->now_ns < until_ns && !(to_request && j->in_flight)) {
        j->now_ns = j->stage.wake_ns < until_ns ? later(j->stage.wake_ns, j->now_ns) : until_ns;
        step(j);
    }
}

void judge_stall(judge *j, int64_t span_ns)
{
    j->now_ns += span_ns;
    j->progress_ns += span_ns;
}

void judge_finish(judge *j, bool lose_port)
{
    if (lose_port) {
        j->port_lost = true;
        rtu_stage_abort(&j->stage, j->now_ns);
        check_new_reports(j);
    } else {
        judge_wait(j, RTU_MAX_JOBS * bound_ns(j), false);
    }
    judge_collect(j);
    CHECK(j->unreported == 0 && j->uncollected == 0);
}
