#define _GNU_SOURCE /* ppoll */
#include "wait.h"

#include <fcntl.h>
#include <poll.h>
#include <time.h>
#include <unistd.h>
#ifdef __linux__
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#else
#include <sys/select.h>
#endif

#include "engine.h"

#define SECOND_NS INT64_C(1000000000)
#define LEAD_STEP_NS INT64_C(2000)
#define SLICE_NS 300000 /* more than one wake-up needs, spin included */

int64_t rtu_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND_NS + now.tv_nsec;
}

bool rtu_bell_open(rtu_bell *b)
{
#ifdef __linux__
    b->fds[0] = b->fds[1] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return b->fds[0] >= 0;
#else
    if (pipe(b->fds) != 0)
        return false;
    for (int i = 0; i < 2; i++)
        if (fcntl(b->fds[i], F_SETFD, FD_CLOEXEC) || fcntl(b->fds[i], F_SETFL, O_NONBLOCK))
            return false;
    return true;
#endif
}

void rtu_bell_close(rtu_bell *b)
{
    if (b->fds[0] >= 0)
        close(b->fds[0]);
    if (b->fds[1] != b->fds[0])
        close(b->fds[1]);
}

bool rtu_bell_claim(rtu_bell *b)
{
    bool silent = !b->rung;
    b->rung = true;
    return silent;
}

void rtu_bell_ring(const rtu_bell *b)
{
    uint64_t one = 1;
    ssize_t size = write(b->fds[1], &one, sizeof one); /* it holds one at most, so there is room */
    (void)size;
}

/* A ring that was claimed and is still on its way leaves the bell rung, for the next clear. */
void rtu_bell_clear(rtu_bell *b)
{
    uint64_t count;
    b->rung = b->rung && read(b->fds[0], &count, sizeof count) <= 0;
}

/* poll() would round up to whole milliseconds. */
bool rtu_sleep_until(int64_t until_ns, int poke, int port)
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

/* The lead settles where two wake-ups in three are in time. */
bool rtu_sleep_exactly(int64_t until_ns, int poke, int port, int64_t *lead_ns, int64_t most_ns)
{
    *lead_ns = *lead_ns < most_ns ? *lead_ns : most_ns;
    int64_t early_ns = until_ns - *lead_ns, now_ns = rtu_now_ns();
    if (now_ns < early_ns) {
        bool readable = rtu_sleep_until(early_ns, poke, port);
        now_ns = rtu_now_ns();
        if (readable || now_ns < early_ns)
            return readable;
        if (now_ns > until_ns)
            *lead_ns += 2 * LEAD_STEP_NS;
        else if (*lead_ns >= LEAD_STEP_NS)
            *lead_ns -= LEAD_STEP_NS;
    }
    while (now_ns < until_ns)
        now_ns = rtu_now_ns();
    return false;
}

void rtu_ask_to_wake_on_time(void)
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
