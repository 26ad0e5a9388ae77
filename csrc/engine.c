#define _GNU_SOURCE
#include "engine.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/prctl.h>
#else
#include <sys/select.h>
#endif

#include "wait.h"

/* How long before a silence's end a line may spin. Beyond a few lines they share that time, since
 * on a busy machine each would spin at the others' cost. */
#define LEAD_NS INT64_C(100000)
#define LINES_WITH_FULL_LEAD 4

static atomic_int running_lines;

struct rtu_engine {
    int fd;
    pthread_t thread;
    pthread_mutex_t lock; /* guards all below; the thread lets go of it to sleep and to write */
    rtu_bell news, poke;
    bool stopping;
    bool eager; /* the last job came alone, and before the silence after a reply was over */
    int error;
    int64_t alarm_ns;
    int64_t sleeping_until_ns;
    rtu_stage stage;
};

/* Let go of the lock, and then wake whom it concerns. */
static void unlock(rtu_engine *e, bool news, bool poke)
{
    news = news && rtu_bell_claim(&e->news);
    poke = poke && rtu_bell_claim(&e->poke);
    pthread_mutex_unlock(&e->lock);
    if (poke)
        rtu_bell_ring(&e->poke);
    if (news)
        rtu_bell_ring(&e->news);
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

static int64_t most_lead_ns(void)
{
    int lines = atomic_load_explicit(&running_lines, memory_order_relaxed);
    return lines <= LINES_WITH_FULL_LEAD ? LEAD_NS : LEAD_NS * LINES_WITH_FULL_LEAD / lines;
}

/* Give any news, and sleep without the lock until there is more to do. True if bytes have come. */
static bool rest(rtu_engine *e, int64_t now_ns, int64_t *lead_ns)
{
    const rtu_exchange *x = &e->stage.exchange;
    bool news = now_ns >= e->alarm_ns || rtu_stage_has_news(&e->stage, now_ns);
    if (now_ns >= e->alarm_ns)
        e->alarm_ns = RTU_NEVER;

    int64_t nap_ns = rtu_exchange_nap_until(x), silent_ns = x->last_byte_ns + x->timing.t35_ns;
    bool napping = nap_ns > now_ns;
    int64_t until_ns = napping ? nap_ns : e->stage.wake_ns;
    bool to_send = e->stage.job_count > 0 && !x->busy && until_ns != RTU_NEVER;
    /* A caller that asks again at once will have its job here by then, and need not wake us. */
    if (e->eager && !x->busy && now_ns < silent_ns && until_ns == RTU_NEVER) {
        until_ns = silent_ns;
        to_send = true;
    }
    e->sleeping_until_ns = until_ns = until_ns < e->alarm_ns ? until_ns : e->alarm_ns;

    unlock(e, news, false);
    int poke = e->poke.fds[0];
    bool readable = to_send ? rtu_sleep_exactly(until_ns, poke, e->fd, lead_ns, most_lead_ns())
                            : rtu_sleep_until(until_ns, poke, napping ? -1 : e->fd);
    pthread_mutex_lock(&e->lock);
    return readable;
}

static void *run(void *argument)
{
    rtu_engine *e = argument;
    bool readable = false;
    int64_t lead_ns = 0;
    rtu_ask_to_wake_on_time();
#ifdef __linux__
    prctl(PR_SET_NAME, "rtubus-line");
#endif
    running_lines++;
    pthread_mutex_lock(&e->lock);
    while (!e->stopping) {
        rtu_bell_clear(&e->poke);
        int64_t now_ns = rtu_now_ns();
        e->error = read_port(e, readable);
        const rtu_packet *packet = e->error ? NULL : rtu_stage_step(&e->stage, now_ns);
        if (packet)
            e->error = write_port(e, packet);
        if (e->stage.exchange.out_of_step)
            e->error = EPROTO;
        if (e->error)
            break;
        readable = rest(e, now_ns, &lead_ns);
    }
    rtu_stage_abort(&e->stage, rtu_now_ns());
    unlock(e, true, false);
    running_lines--;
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
    e->news = e->poke = (rtu_bell){{-1, -1}, false};
    e->alarm_ns = RTU_NEVER;
    rtu_stage_init(&e->stage, timing, echo, rtu_now_ns());
    pthread_mutex_init(&e->lock, NULL);
    int error = rtu_bell_open(&e->news) && rtu_bell_open(&e->poke) ? 0 : errno;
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
    const rtu_exchange *x = &e->stage.exchange;
    bool poke = false;
    if (e->stage.job_count == 1 && x->busy) {
        poke = x->patient_until_ns > x->deadline_ns;
    } else if (e->stage.job_count == 1) {
        int64_t free_ns = rtu_exchange_free_at(x, job);
        poke = free_ns < e->sleeping_until_ns;
        e->eager = now_ns < free_ns;
    }
    unlock(e, rtu_stage_has_news(&e->stage, now_ns), poke);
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
        rtu_bell_clear(&e->news);
    pthread_mutex_unlock(&e->lock);
    return count;
}

void rtu_engine_alarm(rtu_engine *e, int64_t at_ns)
{
    pthread_mutex_lock(&e->lock);
    bool due = at_ns <= rtu_now_ns();
    e->alarm_ns = due ? RTU_NEVER : at_ns;
    unlock(e, due, e->alarm_ns < e->sleeping_until_ns);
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
    unlock(e, false, true);
    if (running)
        pthread_join(e->thread, NULL);
}

void rtu_engine_free(rtu_engine *e)
{
    rtu_bell_close(&e->news);
    rtu_bell_close(&e->poke);
    pthread_mutex_destroy(&e->lock);
    free(e);
}
