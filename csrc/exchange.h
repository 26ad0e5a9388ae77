/* One transaction at a time as a state machine with no I/O: bytes and timestamps go in, reports
 * come out. It owns t3.5, the 20 ms rest, echo and noise, and Modbus TCP's transaction ids. Jobs
 * and reports hold RTU frames in either framing. Times are monotonic nanoseconds. */
#ifndef RTU_EXCHANGE_H
#define RTU_EXCHANGE_H

#include <stdbool.h>

#include "frame.h"

#define RTU_NEVER INT64_MAX

enum {
    RTU_MAX_JOBS = 32,    /* given to the core and not yet collected */
    RTU_MAX_REPORTS = 64, /* one for each job, and the rest for sightings */
    RTU_RX_SIZE = 1024,
    RTU_MAX_PACKET = 260, /* the longest frame, with Modbus TCP's header in place of its CRC */
    RTU_LARGEST_FIFO = 32 /* bytes that a UART gathers before it hands them over */
};

typedef enum { RTU_FRAMING_RTU, RTU_FRAMING_TCP } rtu_framing;

typedef struct {
    int64_t character_ns;
    int64_t t35_ns;
    int64_t rest_ns;        /* what devices need after bytes that were not a frame */
    int64_t allowance_ns;   /* how long the link may hold bytes back */
    int64_t late_window_ns; /* how long another master's request may await its reply */
    uint16_t held_bytes;    /* how many bytes the link may gather, where that takes longer */
    uint8_t framing;        /* an rtu_framing */
} rtu_timing;

typedef enum { RTU_ECHO_UNKNOWN, RTU_ECHO_NO, RTU_ECHO_YES } rtu_echo;

typedef struct {
    uint32_t id;         /* not 0 */
    uint16_t size;       /* of the request, CRC included: 4 to RTU_MAX_FRAME */
    uint16_t reply_size; /* 0 if only silence can end the reply */
    int64_t timeout_ns;  /* request's end to the reply's first byte; a broadcast's turnaround */
    int64_t gap_ns;      /* the least silence before the request, where t3.5 is too little */
    int64_t unit_gap_ns; /* the same, when the last request went to another unit */
    int64_t patience_ns; /* as timeout_ns, but only for as long as no other job is staged */
    int64_t listen_ns;   /* how long to listen for a second reply after the first */
    bool prompt;         /* somebody waits for the report */
    bool linger;         /* keep the line free afterwards for a job that depends on this one */
    bool rest_after_exception;
    uint8_t request[RTU_MAX_FRAME];
} rtu_job;

/* A request as it is written to the port. */
typedef struct {
    uint16_t size;
    uint8_t bytes[RTU_MAX_PACKET];
} rtu_packet;

typedef enum {
    /* How a job that was sent ended. */
    RTU_REPLIED,
    RTU_BROADCAST,
    RTU_EXCEPTION,
    RTU_TIMEOUT,
    RTU_CORRUPT,   /* the reply came whole and failed its CRC */
    RTU_CUT_OFF,   /* the reply began rightly and stopped short */
    RTU_GARBLED,   /* other bytes that were no frame */
    RTU_MISMATCH,  /* an intact frame from the unit that does not answer the request */
    RTU_DOUBLED,   /* two replies came, and either could be the wrong one */
    RTU_CONTENDED, /* another master spoke, so a reply could be meant for either */
    RTU_BABBLE,    /* the bytes never stopped */
    RTU_ABORTED,   /* the port went away */
    /* Why a job was not sent. */
    RTU_RETURNED,
    RTU_JAMMED, /* the line never fell quiet */
    /* Sightings: they belong to no job, and their id is 0. */
    RTU_STRAY_REPLY,
    RTU_STRAY_REQUEST,
    RTU_NOISE
} rtu_outcome;

typedef struct {
    uint32_t id;
    uint8_t outcome; /* an rtu_outcome */
    uint8_t echo;    /* an rtu_echo: what is known of the adapter by now */
    uint16_t size;   /* of `bytes`: the reply, what a failed job heard, or what was sighted */
    int64_t sent_ns;  /* for a sighting, that of the job then in flight, or 0 */
    int64_t first_ns; /* when `bytes` began on the wire */
    int64_t ended_ns;
    uint8_t bytes[RTU_MAX_FRAME];
} rtu_report;

typedef struct {
    rtu_timing timing;
    rtu_echo echo;
    bool learn_echo;
    int replies_without_echo;
    bool ever_answered;

    /* The line. */
    int64_t last_byte_ns;     /* in either direction */
    int64_t left_by_ns;       /* the latest that an unanswered request can have ended */
    int64_t late_until_ns;    /* until when its reply may come */
    int64_t rest_until_ns;
    int64_t foreign_until_ns; /* another master awaits a reply from foreign_unit */
    int64_t active_since_ns;  /* since when the line has not been free */
    int64_t wanted_ns;        /* the silence that the next job waits for; the caller sets it */
    uint8_t foreign_unit;
    uint8_t last_unit;

    /* Modbus TCP. */
    uint16_t transaction, last_answered;
    bool out_of_step; /* the stream cannot be trusted again: nothing is sent, so connect anew */

    /* The job in flight. */
    bool busy, echoed, mismatched, contended, answered;
    size_t noise;
    int64_t sent_ns, written_ns; /* when the request began to leave, and when write() returned */
    int64_t wait_ns, deadline_ns, patient_until_ns, give_up_ns;
    rtu_job job;
    rtu_report result; /* its reply once it is `answered`, and until then what else was heard */

    /* Received bytes: rx[0..skipped) are noise, the rest are undecided. A damaged frame's data
     * lies in rx[shadow_from..shadow_to), and whatever looks like a frame in there is not one. */
    size_t rx_size, skipped, shadow_from, shadow_to;
    uint8_t rx[RTU_RX_SIZE];
    int64_t rx_ns[RTU_RX_SIZE];

    size_t report_count, sighting_count;
    rtu_report reports[RTU_MAX_REPORTS];
} rtu_exchange;

/* An `echo` of RTU_ECHO_UNKNOWN is learned; the other two are fixed. An RTU line starts with a
 * rest, which drains whatever a converter had stored. */
void rtu_exchange_init(rtu_exchange *x, const rtu_timing *timing, rtu_echo echo, int64_t now_ns);

/* Take bytes that were read. `now_ns` is from after the read, so that no silence is cut. */
void rtu_exchange_receive(rtu_exchange *x, const uint8_t *data, size_t size, int64_t now_ns);

/* Let silences and timeouts run out, and return when to call again. `now_ns` is from before the
 * last read, so that a stalled host does not blame the device. */
int64_t rtu_exchange_advance(rtu_exchange *x, int64_t now_ns);

/* Another job is waiting: end the patience of the one in flight. */
void rtu_exchange_hurry(rtu_exchange *x);

/* When `job` may be sent if nothing more is heard; RTU_NEVER while a job or a frame is open. */
int64_t rtu_exchange_free_at(const rtu_exchange *x, const rtu_job *job);

/* Put `job` in flight, no sooner than rtu_exchange_free_at, and give the bytes to write. */
void rtu_exchange_begin(rtu_exchange *x, const rtu_job *job, int64_t now_ns, rtu_packet *packet);

/* The write returned at `now_ns`. One that took the frame's time blocked until it had left. */
void rtu_exchange_written(rtu_exchange *x, int64_t now_ns);

/* End the job in flight, if there is one, as RTU_ABORTED. A reply that has come stands. */
void rtu_exchange_abort(rtu_exchange *x, int64_t now_ns);

/* Whether the line has been busy with others' bytes for longer than any frame explains. */
bool rtu_exchange_jammed(const rtu_exchange *x);

/* A time before which the reply now arriving cannot be whole, or 0. Reading until then would only
 * spend a wake-up on each byte. */
int64_t rtu_exchange_nap_until(const rtu_exchange *x);

/* Append a report with no bytes. At most RTU_MAX_JOBS of them may have an id. */
rtu_report *rtu_exchange_report(rtu_exchange *x, uint32_t id, rtu_outcome outcome, int64_t now_ns);

#endif
