/* The engine's thread against a device's thread, on sockets and ptys, for the sanitizers to watch.
 * Nothing here depends on speed: a slow machine only gives more timeouts. */
#define _GNU_SOURCE /* ptsname, cfmakeraw */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "engine.h"
#include "support.h"

enum { JOBS = 600, REQUEST_SIZE = 8, REGISTERS = 8, PATIENCE_MS = 20000, FLOOD_SIZE = 3000 };

typedef enum { STOP_WHEN_DONE, STOP_MIDWAY, UNPLUG_MIDWAY, OUT_OF_STEP_MIDWAY } ending;

typedef struct {
    int master, device;
    ending ending;
    rtu_framing framing;
    rtu_engine *engine;
    uint32_t added, reported, replied;
    uint8_t outcomes[JOBS + 1]; /* by id, plus 1 */
    bool heard[JOBS + 1];       /* by the device */
} rig;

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

/* Gives the request as an RTU frame in either framing. */
static bool read_request(const rig *r, uint8_t *request, uint16_t *transaction)
{
    uint8_t bytes[REQUEST_SIZE + 4];
    ssize_t wanted = r->framing == RTU_FRAMING_TCP ? REQUEST_SIZE + 4 : REQUEST_SIZE;
    for (ssize_t have = 0, size; have < wanted; have += size)
        if ((size = read(r->device, bytes + have, (size_t)(wanted - have))) <= 0)
            return false;
    *transaction = (uint16_t)(bytes[0] << 8 | bytes[1]);
    if (r->framing == RTU_FRAMING_TCP) {
        memcpy(request, bytes + 6, REQUEST_SIZE - 2);
        seal(request, REQUEST_SIZE - 2);
    } else {
        memcpy(request, bytes, REQUEST_SIZE);
    }
    return true;
}

/* Spoil a reply as a line or a gateway might, and return its new size. */
static size_t spoil(const rig *r, unsigned id, uint16_t transaction, uint8_t *reply, size_t size)
{
    if (r->framing == RTU_FRAMING_TCP) {
        size_t orphan = id % 31 ? 0 : wrap(reply + size + 4, transaction - 1, reply, size);
        size = wrap(reply, transaction, reply, size);
        reply[2] = r->ending == OUT_OF_STEP_MIDWAY && id > 50;
        return size + orphan;
    }
    if (id % 37 == 0)
        reply[5] ^= 1;
    if (id % 31 == 0) {
        memmove(reply + 1, reply, size++);
        reply[0] = 0xFF;
    }
    return id % 101 ? size : FLOOD_SIZE;
}

/* A job's id is the address that it reads, and chooses its fault. */
static void *serve(void *argument)
{
    rig *r = argument;
    uint8_t request[REQUEST_SIZE];
    uint16_t transaction;
    for (unsigned last = 0, count = 0; read_request(r, request, &transaction); count++) {
        unsigned id = (unsigned)request[2] << 8 | request[3];
        CHECK(rtu_crc(request, REQUEST_SIZE) == 0 && id > last && id <= JOBS);
        r->heard[last = id] = true;
        if (r->ending == UNPLUG_MIDWAY && count == 20)
            break;
        if (id % 41 == 0)
            continue;
        uint8_t reply[FLOOD_SIZE] = {request[0], 3, 2 * REGISTERS};
        size_t size = spoil(r, id, transaction, reply, seal(reply, 3 + 2 * REGISTERS));
        size_t first = id % 3 ? size : 4;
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
        .patience_ns = id % 82 ? 0 : 30 * MS,
        .listen_ns = id % 7 ? 0 : MS / 2,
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

/* As a caller that awaits each reply: the engine is not always poked for these. */
static void ask_one_by_one(rig *r)
{
    while (r->added < 15) {
        CHECK(add(r));
        while (r->reported < r->added) {
            await_news(r);
            collect(r);
        }
    }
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
    /* A piece of a packet may be long in coming on a slow machine, and must not end the stream. */
    int64_t late_window_ns = r->framing == RTU_FRAMING_TCP ? PATIENCE_MS * MS : 5 * MS;
    rtu_timing timing = {10000, 100000, MS, MS, late_window_ns, RTU_LARGEST_FIFO, r->framing};
    CHECK(fcntl(r->master, F_SETFL, O_NONBLOCK) == 0);
    CHECK(pthread_create(&device, NULL, serve, r) == 0);
    CHECK((r->engine = rtu_engine_start(r->master, &timing, RTU_ECHO_UNKNOWN)) != NULL);
    check_alarm(r);
    ask_one_by_one(r);
    schedule(r);
    CHECK((rtu_engine_error(r->engine) != 0) == (r->ending >= UNPLUG_MIDWAY));
    CHECK((rtu_engine_error(r->engine) == EPROTO) == (r->ending == OUT_OF_STEP_MIDWAY));
    CHECK(rtu_engine_ever_answered(r->engine));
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
    enum { RTU_LINES = 6, LINES = RTU_LINES + 4 };
    static rig rigs[LINES];
    pthread_t threads[LINES];
    int before = open_descriptors();
    unsigned replied = 0, reported = 0;
    signal(SIGPIPE, SIG_IGN); /* for the devices' threads */
    for (int i = 0; i < LINES; i++) {
        bool tcp = i >= RTU_LINES;
        (i % 2 && !tcp ? open_pty : open_sockets)(&rigs[i]);
        rigs[i].framing = tcp ? RTU_FRAMING_TCP : RTU_FRAMING_RTU;
        rigs[i].ending = (ending)(tcp ? i - RTU_LINES : i / 2);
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
