#define _GNU_SOURCE /* ppoll */
#include "engine.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
#ifdef __linux__
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#else
#include <sys/select.h>
#endif

#define SECOND_NS INT64_C(1000000000)
#define LEAD_STEP_NS INT64_C(2000)
#define LEAD_MAX_NS INT64_C(100000)
#define SLICE_NS 300000 /* more than one wake-up needs, spin included */

/* A pipe that holds at most one byte, so that ringing it twice costs nothing. */
typedef struct {
    int fds[2];
    bool rung;
} bell;

struct rtu_engine {
    int fd;
    pthread_t thread;
    pthread_mutex_t lock; /* guards all below; the thread lets go of it to sleep and to write */
    bell news, poke;
    bool stopping;
    int error;
    int64_t alarm_ns;
    int64_t sleeping_until_ns;
    rtu_stage stage;
};

int64_t rtu_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND_NS + now.tv_nsec;
}

static bool bell_open(bell *b)
{
    if (pipe(b->fds) != 0)
        return false;
    for (int i = 0; i < 2; i++)
        if (fcntl(b->fds[i], F_SETFD, FD_CLOEXEC) || fcntl(b->fds[i], F_SETFL, O_NONBLOCK))
            return false;
    return true;
}

static void bell_close(bell *b)
{
    for (int i = 0; i < 2; i++)
        if (b->fds[i] >= 0)
            close(b->fds[i]);
}

static void bell_ring(bell *b)
{
    b->rung = b->rung || write(b->fds[1], "", 1) == 1;
}

static void bell_clear(bell *b)
{
    char byte;
    b->rung = b->rung && read(b->fds[0], &byte, 1) != 1;
}

/* Sleep until `until_ns`, a poke, or bytes on `port` (-1 for none). True if the port woke us.
 * poll() would round up to whole milliseconds. */
static bool sleep_until(int64_t until_ns, int poke, int port)
{
    int64_t left_ns = until_ns - rtu_now_ns();
    left_ns = left_ns > 0 ? left_ns : 0;
    struct timespec left = {(time_t)(left_ns / SECOND_NS), (long)(left_ns % SECOND_NS)};
    struct timespec *timeout = until_ns == RTU_NEVER ? NULL : &left;
#ifdef __linux__
    struct pollfd fds[] = {{poke, POLLIN, 0}, {port, POLLIN, 0}};
    return ppoll(fds, 2, timeout, NULL) > 0 && fds[1].revents != 0;
#else
    fd_set fds;
    FD_ZERO(&fds);
    FD_SET(poke, &fds);
    if (port >= 0)
        FD_SET(port, &fds);
    int ready = pselect((port > poke ? port : poke) + 1, &fds, NULL, NULL, timeout, NULL);
    return ready > 0 && port >= 0 && FD_ISSET(port, &fds);
#endif
}

/* The same, for the end of a silence. A thread wakes tens of microseconds late, so sleep `*lead_ns`
 * less and spin for the rest. The lead settles where two wake-ups in three are in time. */
static bool sleep_exactly(int64_t until_ns, int poke, int port, int64_t *lead_ns)
{
    int64_t early_ns = until_ns - *lead_ns, now_ns = rtu_now_ns();
    if (now_ns < early_ns) {
        bool readable = sleep_until(early_ns, poke, port);
        now_ns = rtu_now_ns();
        if (readable || now_ns < early_ns)
            return readable;
        if (now_ns > until_ns && *lead_ns < LEAD_MAX_NS)
            *lead_ns += 2 * LEAD_STEP_NS;
        else if (now_ns <= until_ns && *lead_ns > 0)
            *lead_ns -= LEAD_STEP_NS;
    }
    while (now_ns < until_ns)
        now_ns = rtu_now_ns();
    return false;
}

static int read_port(rtu_engine *e, bool readable)
{
    uint8_t data[RTU_RX_SIZE];
    ssize_t size = read(e->fd, data, sizeof data);
    if (size > 0)
        rtu_stage_receive(&e->stage, data, (size_t)size, rtu_now_ns());
    else if (size < 0 && errno != EAGAIN && errno != EINTR)
        return errno;
    else if (size == 0 && readable) /* with VMIN=0 an idle terminal reads as empty too */
        return EPIPE;
    return 0;
}

/* A port that cannot take one frame at once is stuck. Part of the request may have gone, so the
 * job counts as sent either way. Some UARTs' drivers block until the frame has left. */
static int write_port(rtu_engine *e, const rtu_packet *packet)
{
    pthread_mutex_unlock(&e->lock);
    ssize_t size = write(e->fd, packet->bytes, packet->size);
    int error = size == packet->size ? 0 : size < 0 ? errno : EAGAIN;
    int64_t now_ns = rtu_now_ns();
    pthread_mutex_lock(&e->lock);
    rtu_stage_sent(&e->stage, now_ns);
    return error;
}

static void ask_to_wake_on_time(void)
{
#ifdef __linux__
    prctl(PR_SET_TIMERSLACK, 1UL); /* the default adds 50 us to every silence */

    /* From Linux 6.12, a thread with a short time slice need not wait for a longer one to end. It
     * takes no privilege and gives no larger share of the CPU; older kernels ignore it. A
     * sandbox's filter may kill the process for asking. */
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t slice_ns, deadline_ns, period_ns;
    } attributes = {0};
    if (prctl(PR_GET_SECCOMP) == 0 &&
        syscall(SYS_sched_getattr, 0, &attributes, sizeof attributes, 0) == 0 &&
        attributes.policy == SCHED_OTHER) {
        attributes.slice_ns = SLICE_NS;
        syscall(SYS_sched_setattr, 0, &attributes, 0);
    }
#endif
}

static void *run(void *argument)
{
    rtu_engine *e = argument;
    bool readable = false;
    int64_t lead_ns = 0;
    ask_to_wake_on_time();
#ifdef __linux__
    prctl(PR_SET_NAME, "rtubus-line");
#endif
    pthread_mutex_lock(&e->lock);
    while (!e->stopping) {
        bell_clear(&e->poke);
        int64_t now_ns = rtu_now_ns();
        e->error = read_port(e, readable);
        const rtu_packet *packet = e->error ? NULL : rtu_stage_step(&e->stage, now_ns);
        if (packet)
            e->error = write_port(e, packet);
        if (e->stage.exchange.out_of_step)
            e->error = EPROTO;
        if (e->error)
            break;
        if (now_ns >= e->alarm_ns || rtu_stage_has_news(&e->stage, now_ns))
            bell_ring(&e->news);
        if (now_ns >= e->alarm_ns)
            e->alarm_ns = RTU_NEVER;

        int64_t nap_ns = rtu_exchange_nap_until(&e->stage.exchange);
        bool napping = nap_ns > now_ns;
        int64_t until_ns = napping ? nap_ns : e->stage.wake_ns;
        e->sleeping_until_ns = until_ns = until_ns < e->alarm_ns ? until_ns : e->alarm_ns;
        bool to_send = e->stage.job_count > 0 && !e->stage.exchange.busy && until_ns != RTU_NEVER;
        pthread_mutex_unlock(&e->lock);
        if (to_send)
            readable = sleep_exactly(until_ns, e->poke.fds[0], e->fd, &lead_ns);
        else
            readable = sleep_until(until_ns, e->poke.fds[0], napping ? -1 : e->fd);
        pthread_mutex_lock(&e->lock);
    }
    rtu_stage_abort(&e->stage, rtu_now_ns());
    bell_ring(&e->news);
    pthread_mutex_unlock(&e->lock);
    return NULL;
}

/* The thread inherits a full signal mask: signals are the application's, and a write to a closed
 * socket must fail instead of killing the process. */
static int spawn(rtu_engine *e)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&e->thread, NULL, run, e);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

rtu_engine *rtu_engine_start(int fd, const rtu_timing *timing, rtu_echo echo)
{
    rtu_engine *e = calloc(1, sizeof *e);
    if (!e)
        return NULL;
    e->fd = fd;
    e->news = e->poke = (bell){{-1, -1}, false};
    e->alarm_ns = RTU_NEVER;
    rtu_stage_init(&e->stage, timing, echo, rtu_now_ns());
    pthread_mutex_init(&e->lock, NULL);
    int error = bell_open(&e->news) && bell_open(&e->poke) ? 0 : errno;
#ifndef __linux__
    if (!error && (fd >= FD_SETSIZE || e->poke.fds[0] >= FD_SETSIZE))
        error = EMFILE;
#endif
    if (!error)
        error = spawn(e);
    if (!error)
        return e;
    rtu_engine_free(e);
    errno = error;
    return NULL;
}

int rtu_engine_news_fd(const rtu_engine *e) { return e->news.fds[0]; }

bool rtu_engine_add(rtu_engine *e, const rtu_job *job)
{
    pthread_mutex_lock(&e->lock);
    int64_t now_ns = rtu_now_ns();
    bool added = rtu_stage_add(&e->stage, job, now_ns);
    if (e->error || e->stopping)
        rtu_stage_recall(&e->stage, now_ns);
    if (rtu_stage_has_news(&e->stage, now_ns))
        bell_ring(&e->news);
    const rtu_exchange *x = &e->stage.exchange;
    if (e->stage.job_count == 1 && (!x->busy || x->patient_until_ns > x->deadline_ns))
        bell_ring(&e->poke);
    pthread_mutex_unlock(&e->lock);
    return added;
}

void rtu_engine_recall(rtu_engine *e)
{
    pthread_mutex_lock(&e->lock);
    rtu_stage_recall(&e->stage, rtu_now_ns());
    pthread_mutex_unlock(&e->lock);
}

size_t rtu_engine_collect(rtu_engine *e, rtu_report *out)
{
    pthread_mutex_lock(&e->lock);
    size_t count = rtu_stage_collect(&e->stage, out);
    if (!e->error)
        bell_clear(&e->news);
    pthread_mutex_unlock(&e->lock);
    return count;
}

void rtu_engine_alarm(rtu_engine *e, int64_t at_ns)
{
    pthread_mutex_lock(&e->lock);
    e->alarm_ns = at_ns;
    if (at_ns <= rtu_now_ns()) {
        e->alarm_ns = RTU_NEVER;
        bell_ring(&e->news);
    } else if (at_ns < e->sleeping_until_ns) {
        bell_ring(&e->poke);
    }
    pthread_mutex_unlock(&e->lock);
}

int rtu_engine_error(rtu_engine *e)
{
    pthread_mutex_lock(&e->lock);
    int error = e->error;
    pthread_mutex_unlock(&e->lock);
    return error;
}

bool rtu_engine_ever_answered(rtu_engine *e)
{
    pthread_mutex_lock(&e->lock);
    bool answered = e->stage.exchange.ever_answered;
    pthread_mutex_unlock(&e->lock);
    return answered;
}

void rtu_engine_stop(rtu_engine *e)
{
    pthread_mutex_lock(&e->lock);
    bool running = !e->stopping;
    e->stopping = true;
    bell_ring(&e->poke);
    pthread_mutex_unlock(&e->lock);
    if (running)
        pthread_join(e->thread, NULL);
}

void rtu_engine_free(rtu_engine *e)
{
    bell_close(&e->news);
    bell_close(&e->poke);
    pthread_mutex_destroy(&e->lock);
    free(e);
}
