/* Drives a stage as a driver would, and holds it to its promises. The verdicts rest on the judge's
 * own record of the line, and abort the program. */
#ifndef RTU_TEST_JUDGE_H
#define RTU_TEST_JUDGE_H

#include "stage.h"

/* Jobs must keep within these, which bound how long one may take. The first is also for patience
 * and listening. */
#define LONGEST_TIMEOUT_NS INT64_C(255000000)
#define LONGEST_GAP_NS INT64_C(255000000)

enum { HEARD_SIZE = 4 * RTU_RX_SIZE };

typedef struct {
    rtu_job job; /* an id of 0 marks a free place */
    bool sent, reported;
} judged_job;

typedef struct {
    rtu_stage stage;
    rtu_timing timing;
    rtu_echo echo;
    bool writes_block; /* until the frame has left */
    int64_t now_ns;

    judged_job jobs[RTU_MAX_JOBS];
    size_t uncollected, unreported, reports_seen;
    uint32_t last_id;
    bool failed[256];
    int64_t progress_ns; /* when a job was last sent or ended */

    rtu_job last_sent;
    bool in_flight, hurried, out_of_step, port_lost;
    uint16_t transaction;
    int last_outcome;
    int64_t request_end_ns, left_by_ns, heard_ns, noise_ns;
    size_t heard_size; /* the latest bytes since the last request */
    uint8_t heard[HEARD_SIZE];
} judge;

void judge_start(judge *j, const rtu_timing *timing, rtu_echo echo);

/* Gives the job its id. */
void judge_add(judge *j, rtu_job *job);
void judge_recall(judge *j);
void judge_collect(judge *j);
void judge_receive(judge *j, const uint8_t *data, size_t size);

/* Let time pass, waking whenever the stage asks. With `to_request`, stop once one is in flight. */
void judge_wait(judge *j, int64_t span_ns, bool to_request);

/* Let time pass on a host that does not run. */
void judge_stall(judge *j, int64_t span_ns);

/* Lose the port, or let a quiet line drain. No job may be left either way. */
void judge_finish(judge *j, bool lose_port);

#endif
