/* The jobs that wait their turn in front of an exchange, so that the line stays full while the
 * scheduler is away. No I/O: every driver runs this same code. */
#ifndef RTU_STAGE_H
#define RTU_STAGE_H

#include "exchange.h"

typedef struct {
    rtu_exchange exchange;
    rtu_job jobs[RTU_MAX_JOBS]; /* in sending order */
    size_t job_count;
    rtu_packet packet;
    size_t uncollected;      /* jobs that are staged, in flight or reported */
    size_t reviewed;         /* reports that have been acted on */
    bool failed[256];        /* units with a failure that the scheduler has not collected */
    bool pressing;           /* a report should be collected at once */
    int64_t linger_until_ns;
    int64_t next_jam_ns;
    int64_t wake_ns;         /* when to call rtu_stage_step again if no byte comes first */
} rtu_stage;

void rtu_stage_init(rtu_stage *s, const rtu_timing *timing, rtu_echo echo, int64_t now_ns);

/* Put a job last. False if it is malformed or RTU_MAX_JOBS are uncollected. Otherwise exactly one
 * report follows. After a unit fails, its jobs are RTU_RETURNED until that failure is collected. */
bool rtu_stage_add(rtu_stage *s, const rtu_job *job, int64_t now_ns);

/* Report every unsent job as RTU_RETURNED, and stop lingering. */
void rtu_stage_recall(rtu_stage *s, int64_t now_ns);

/* As rtu_exchange_receive. */
void rtu_stage_receive(rtu_stage *s, const uint8_t *data, size_t size, int64_t now_ns);

/* Advance to `now_ns`, a time from before the last read, and set `wake_ns`. A packet that is
 * returned is in flight: write it, and call rtu_stage_sent before the next receive or step. */
const rtu_packet *rtu_stage_step(rtu_stage *s, int64_t now_ns);

/* `now_ns` is from after the write. Sets `wake_ns`. */
void rtu_stage_sent(rtu_stage *s, int64_t now_ns);

/* The port is gone: end the job in flight and return the others. */
void rtu_stage_abort(rtu_stage *s, int64_t now_ns);

/* Whether the scheduler should collect now. While the line has work, good replies that nobody
 * waits for gather until half of it is done: waking Python costs more than an exchange does. */
bool rtu_stage_has_news(const rtu_stage *s, int64_t now_ns);

/* Move all reports, oldest first, to `out`, which has room for RTU_MAX_REPORTS. */
size_t rtu_stage_collect(rtu_stage *s, rtu_report *out);

#endif
