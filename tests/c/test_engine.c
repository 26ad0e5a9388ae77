/* The engine's thread against a device's thread, on sockets and ptys, for the sanitizers to watch.
 * Nothing here depends on speed: a slow machine only gives more timeouts. */
#define _GNU_SOURCE /* ptsname, cfmakeraw */
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "engine.h"
#include "support.h"

enum { JOBS = 600, REQUEST_SIZE = 8, REGISTERS = 8, PATIENCE_MS = 20000 };

typedef enum { STOP_WHEN_DONE, STOP_MIDWAY, UNPLUG_MIDWAY } ending;

typedef struct {
    int master, device;
    ending ending;
    rtu_engine *engine;
    uint32_t added, reported, replied;
    uint8_t outcomes[JOBS + 1]; /* by id, plus 1 */
    bool heard[JOBS + 1];       /* by the device */
} rig;

static const rtu_timing timing = {10000, 100000, 1 * MS, 1 * MS, 5 * MS};

static void open_sockets(rig *r)
{
    int fds[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, fds) == 0);
    r->master = fds[0];
    r->device = fds[1];
}

static void open_pty(rig *r)
{
    struct termios mode;
    r->device = posix_openpt(O_RDWR | O_NOCTTY);
    CHECK(r->device >= 0 && grantpt(r->device) == 0 && unlockpt(r->device) == 0);
    r->master = open(ptsname(r->device), O_RDWR | O_NOCTTY);
    CHECK(r->master >= 0 && tcgetattr(r->master, &mode) == 0);
    cfmakeraw(&mode);
    mode.c_cc[VMIN] = 0; /* as pyserial leaves it */
    CHECK(tcsetattr(r->master, TCSANOW, &mode) == 0);
}

static bool read_request(int fd, uint8_t *request)
{
    for (ssize_t have = 0, size; have < REQUEST_SIZE; have += size)
        if ((size = read(fd, request + have, (size_t)(REQUEST_SIZE - have))) <= 0)
            return false;
    return true;
}

/* A job's id is the address that it reads, and chooses its fault. */
static void *serve(void *argument)
{
    rig *r = argument;
    uint8_t request[REQUEST_SIZE];
    for (unsigned last = 0, count = 0; read_request(r->device, request); count++) {
        unsigned id = (unsigned)request[2] << 8 | request[3];
        CHECK(rtu_crc(request, REQUEST_SIZE) == 0 && id > last && id <= JOBS);
        r->heard[last = id] = true;
        if (r->ending == UNPLUG_MIDWAY && count == 20)
            break;
        uint8_t bytes[3 * RTU_RX_SIZE] = {0xFF, request[0], 3, 2 * REGISTERS}, *reply = bytes + 1;
        size_t size = seal(reply, 3 + 2 * REGISTERS), first = id % 3 ? size : 4;
        if (id % 41 == 0)
            continue;
        if (id % 37 == 0)
            reply[5] ^= 1;
        if (id % 31 == 0)
            reply--, size++;
        if (id % 101 == 0)
            size = sizeof bytes - 1;
        if (write(r->device, reply, first) < 0 || write(r->device, reply + first, size - first) < 0)
            break;
    }
    close(r->device);
    return NULL;
}

static bool add(rig *r)
{
    uint32_t id = r->added + 1;
    rtu_job job = {
        .id = id,
        .reply_size = 5 + 2 * REGISTERS,
        .timeout_ns = 10 * MS,
        .prompt = id % 4 == 0,
        .linger = id % 53 == 0,
        .request = {(uint8_t)(1 + id % 16), 3, (uint8_t)(id >> 8), (uint8_t)id, 0, REGISTERS},
    };
    job.size = (uint16_t)seal(job.request, 6);
    bool added = rtu_engine_add(r->engine, &job);
    CHECK(added == (r->added - r->reported < RTU_MAX_JOBS));
    r->added += added;
    return added;
}

static void collect(rig *r)
{
    rtu_report reports[RTU_MAX_REPORTS];
    size_t count = rtu_engine_collect(r->engine, reports);
    for (const rtu_report *report = reports; report < reports + count; report++) {
        if (report->id == 0)
            continue;
        CHECK(report->id <= r->added && r->outcomes[report->id] == 0);
        r->outcomes[report->id] = (uint8_t)(report->outcome + 1);
        r->reported++;
        if (report->outcome == RTU_REPLIED) {
            CHECK(report->size == 5 + 2 * REGISTERS && rtu_crc(report->bytes, report->size) == 0);
            CHECK(report->bytes[0] == 1 + report->id % 16);
            r->replied++;
        }
    }
}

/* A wake-up that is lost fails here. */
static void await_news(const rig *r)
{
    struct pollfd news = {rtu_engine_news_fd(r->engine), POLLIN, 0};
    CHECK(poll(&news, 1, PATIENCE_MS) == 1);
}

static void check_alarm(rig *r)
{
    int64_t at_ns = rtu_now_ns() + 3 * MS;
    rtu_engine_alarm(r->engine, at_ns + 3600000 * MS);
    rtu_engine_alarm(r->engine, at_ns);
    await_news(r);
    CHECK(rtu_now_ns() >= at_ns);
    collect(r);
}

static void schedule(rig *r)
{
    uint32_t goal = r->ending == STOP_MIDWAY ? JOBS / 4 : JOBS - 1;
    for (unsigned turn = 1; r->reported < goal && !rtu_engine_error(r->engine); turn++) {
        for (unsigned room = turn % 9 ? 3 : 40; room > 0 && r->added < JOBS - 1 && add(r);)
            room--;
        if (turn % 5 == 0)
            rtu_engine_alarm(r->engine, rtu_now_ns() + (turn % 3) * MS);
        if (turn % 29 == 0)
            rtu_engine_recall(r->engine);
        else
            await_news(r);
        collect(r);
    }
}

static void *run_line(void *argument)
{
    rig *r = argument;
    pthread_t device;
    CHECK(fcntl(r->master, F_SETFL, O_NONBLOCK) == 0);
    CHECK(pthread_create(&device, NULL, serve, r) == 0);
    CHECK((r->engine = rtu_engine_start(r->master, &timing, RTU_ECHO_UNKNOWN)) != NULL);
    check_alarm(r);
    schedule(r);
    CHECK((rtu_engine_error(r->engine) != 0) == (r->ending == UNPLUG_MIDWAY));
    rtu_engine_stop(r->engine);
    rtu_engine_stop(r->engine);
    collect(r);
    CHECK(add(r));
    collect(r);
    CHECK(r->reported == r->added && r->outcomes[r->added] == RTU_RETURNED + 1 && r->replied > 0);
    rtu_engine_free(r->engine);
    close(r->master);
    pthread_join(device, NULL);
    for (uint32_t id = 1; id <= r->added; id++)
        CHECK(!r->heard[id] || r->outcomes[id] - 1 < RTU_RETURNED);
    return NULL;
}

static int open_descriptors(void)
{
    int count = 0;
    for (int fd = 0; fd < 256; fd++)
        count += fcntl(fd, F_GETFD) != -1;
    return count;
}

int main(void)
{
    enum { LINES = 6 };
    static rig rigs[LINES];
    pthread_t threads[LINES];
    int before = open_descriptors();
    unsigned replied = 0, reported = 0;
    signal(SIGPIPE, SIG_IGN); /* for the devices' threads */
    for (int i = 0; i < LINES; i++) {
        (i % 2 ? open_pty : open_sockets)(&rigs[i]);
        rigs[i].ending = (ending)(i / 2);
        CHECK(pthread_create(&threads[i], NULL, run_line, &rigs[i]) == 0);
    }
    for (int i = 0; i < LINES; i++) {
        pthread_join(threads[i], NULL);
        replied += rigs[i].replied;
        reported += rigs[i].reported;
    }
    CHECK(open_descriptors() == before);
    printf("%d lines, %u jobs reported once each, %u replies\n", LINES, reported, replied);
    return 0;
}
