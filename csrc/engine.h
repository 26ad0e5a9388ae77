/* A thread that drives a stage on a descriptor. With wait.c, the only POSIX part; it never touches
 * Python. One other thread may call these functions. None waits for the line, except that
 * rtu_engine_stop lets a write that blocks finish. */
#ifndef RTU_ENGINE_H
#define RTU_ENGINE_H

#include "stage.h"

typedef struct rtu_engine rtu_engine;

/* The engine's clock. */
int64_t rtu_now_ns(void);

/* Start on `fd`, which must be non-blocking and stays the caller's to close after
 * rtu_engine_free. NULL, with errno set, on failure. */
rtu_engine *rtu_engine_start(int fd, const rtu_timing *timing, rtu_echo echo);

/* A descriptor that is readable from when there is news until the next rtu_engine_collect. */
int rtu_engine_news_fd(const rtu_engine *e);

/* As their rtu_stage namesakes. Jobs added after the thread has ended are RTU_RETURNED. */
bool rtu_engine_add(rtu_engine *e, const rtu_job *job);
void rtu_engine_recall(rtu_engine *e);
size_t rtu_engine_collect(rtu_engine *e, rtu_report *out);

/* Make news at `at_ns`, once. This replaces the last alarm. */
void rtu_engine_alarm(rtu_engine *e, int64_t at_ns);

/* 0, or the errno with which the port was lost, or EPROTO for a Modbus TCP stream that is out of
 * step. Losing it is news. */
int rtu_engine_error(rtu_engine *e);

/* Whether any request has been answered since the start. */
bool rtu_engine_ever_answered(rtu_engine *e);

/* End the thread and abort the stage. The last reports can still be collected. */
void rtu_engine_stop(rtu_engine *e);

/* Only after rtu_engine_stop. */
void rtu_engine_free(rtu_engine *e);

#endif
