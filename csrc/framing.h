/* Private to the core: what exchange.c shares with the two framings, serial.c and mbap.c. The
 * exchange owns the job in flight and its reports; a framing turns received bytes into frames. */
#ifndef RTU_FRAMING_H
#define RTU_FRAMING_H

#include "exchange.h"

#define GLITCH_SIZE 2 /* bytes that a driver turning round can cause */

static inline int64_t later(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t sooner(int64_t a, int64_t b) { return a < b ? a : b; }

static inline int64_t wire_ns(const rtu_exchange *x, size_t bytes)
{
    return (int64_t)bytes * x->timing.character_ns;
}

static inline bool is_tcp(const rtu_exchange *x) { return x->timing.framing == RTU_FRAMING_TCP; }

static inline bool awaits_reply(const rtu_exchange *x)
{
    return x->busy && (x->job.request[0] != 0 || is_tcp(x));
}

/* A frame in RTU's form, or noise, and when it was on the wire. */
typedef struct {
    const uint8_t *bytes;
    size_t size; /* at most RTU_MAX_FRAME */
    int64_t first_ns, ended_ns;
} rtu_heard;

/* exchange.c */

/* How long the link may hold back the first of `bytes` that follow each other on the wire. */
int64_t rtu_held_ns(const rtu_exchange *x, size_t bytes);

/* Whether an intact frame is a reply to the job: its unit, function, length and fields. */
bool rtu_answers(const rtu_job *job, const uint8_t *frame, size_t size);

/* Take a reply to the job in flight. */
void rtu_answer(rtu_exchange *x, const rtu_heard *reply);

/* Report bytes that answer nothing in flight. */
void rtu_sight(rtu_exchange *x, rtu_outcome what, const rtu_heard *heard);

/* Keep bytes for the report of the job in flight, should it fail. */
void rtu_keep(rtu_exchange *x, const rtu_heard *heard);

/* End the job in flight. If it has been answered, the answer stands. */
void rtu_finish(rtu_exchange *x, rtu_outcome outcome, int64_t now_ns);

/* Drop the first `size` received bytes. */
void rtu_consume(rtu_exchange *x, size_t size);

/* The framings. `scan` takes what frames it can from the received bytes, and leaves room for more.
 * If bytes are left and no more come until `silent_at`, `settle` disposes of them all. */

void rtu_serial_scan(rtu_exchange *x);
int64_t rtu_serial_silent_at(const rtu_exchange *x);
void rtu_serial_settle(rtu_exchange *x, int64_t now_ns);
void rtu_serial_learn_echo(rtu_exchange *x, rtu_outcome outcome);

void rtu_mbap_scan(rtu_exchange *x);
int64_t rtu_mbap_silent_at(const rtu_exchange *x);
void rtu_mbap_settle(rtu_exchange *x, int64_t now_ns);
void rtu_mbap_encode(rtu_exchange *x, rtu_packet *packet);

#endif
