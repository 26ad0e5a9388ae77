/* Many healthy lines at little cost. light.py starts it and says what it plays.
 *
 * Arguments: the descriptor of the shared memory, the units on each line, the nanoseconds of one
 * character, of t3.5 and of the latency, and then a pty's descriptor for each line.
 * It ends when its standard input does.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define NEVER INT64_MAX
enum { REQUEST = 8, MAX_READ = 125, BATCH_NS = 8000000, WRAP = 10000, EVENTS = 64 };
enum { STALL_NS = 10000000, EXCUSE_NS = 200000000 };
enum { HOLE, STEADY, COUNTING };

typedef struct {
    volatile int64_t requests, replies, early, bad, last_request_ns, least_ns, late_ns;
} counts;

typedef struct {
    uint16_t words[65536];
    uint8_t kinds[65536];
    counts lines[];
} shared;

typedef struct {
    int fd, heard, size, sent, upto;
    int64_t began_ns, reply_ns, due_ns, quiet_ns, least_ns;
    uint8_t request[REQUEST], reply[5 + 2 * MAX_READ];
    uint16_t counter[256];
    counts *seen;
} line;

static shared *memory;
static int units;
static int64_t character_ns, t35_ns, latency_ns;
/* After a stall of ours, masters rightly give up on replies that we still send. */
static int64_t excused_until_ns;

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * INT64_C(1000000000) + now.tv_nsec;
}

static unsigned crc(const uint8_t *data, int size)
{
    unsigned sum = 0xFFFF;
    while (size--) {
        sum ^= *data++;
        for (int bit = 0; bit < 8; bit++)
            sum = sum >> 1 ^ (sum & 1 ? 0xA001 : 0);
    }
    return sum;
}

/* Fills in the reply's data, or returns an exception code. */
static int read_registers(line *l)
{
    int address = l->request[2] << 8 | l->request[3], count = l->request[4] << 8 | l->request[5];
    if (l->request[1] != 3)
        return 1;
    if (count < 1 || count > MAX_READ)
        return 3;
    if (address + count > 65536 || memchr(memory->kinds + address, HOLE, count))
        return 2;
    uint16_t *counter = &l->counter[l->request[0]];
    if (memchr(memory->kinds + address, COUNTING, count))
        *counter = (*counter + 1) % WRAP;
    l->reply[l->size++] = 2 * count;
    for (int at = address; at < address + count; at++) {
        uint16_t word = memory->kinds[at] == COUNTING ? *counter : memory->words[at];
        l->reply[l->size++] = word >> 8;
        l->reply[l->size++] = word;
    }
    return 0;
}

static void answer(line *l)
{
    if (l->began_ns > excused_until_ns)
        l->seen->early += l->due_ns != NEVER || l->began_ns - l->quiet_ns < t35_ns;
    l->seen->least_ns += l->least_ns;
    l->seen->last_request_ns = l->began_ns;
    l->seen->requests++;
    l->least_ns = 0;
    if (l->request[0] < 1 || l->request[0] > units)
        return;
    memcpy(l->reply, l->request, l->size = 2);
    int refusal = read_registers(l);
    if (refusal) {
        l->reply[1] |= 0x80;
        l->reply[l->size++] = refusal;
    }
    unsigned sum = crc(l->reply, l->size);
    l->reply[l->size++] = sum;
    l->reply[l->size++] = sum >> 8;
    l->reply_ns = l->began_ns + REQUEST * character_ns + latency_ns;
    l->sent = 0, l->upto = 1, l->due_ns = l->reply_ns + character_ns;
    if (!refusal)
        l->least_ns = (REQUEST + l->size) * character_ns + latency_ns + t35_ns;
}

static void hear(line *l)
{
    uint8_t bytes[512];
    ssize_t size = read(l->fd, bytes, sizeof bytes);
    int64_t now = now_ns();
    for (ssize_t index = 0; index < size; index++) {
        if (l->heard == 0)
            l->began_ns = now;
        l->request[l->heard++] = bytes[index];
        if (l->heard < REQUEST)
            continue;
        l->heard = 0;
        if (crc(l->request, REQUEST) != 0) {
            l->seen->bad++;
            return;
        }
        answer(l);
    }
}

/* A reply's first and last byte go on time, and the rest in batches, as on a `sim.Line`. */
static void speak(line *l)
{
    l->quiet_ns = now_ns();
    if (write(l->fd, l->reply + l->sent, l->upto - l->sent) < 0 && errno != EAGAIN)
        perror("write"), exit(1);
    if (now_ns() > l->due_ns + STALL_NS)
        excused_until_ns = now_ns() + EXCUSE_NS;
    l->sent = l->upto;
    if (l->sent == l->size) {
        l->seen->late_ns += l->quiet_ns - l->due_ns;
        l->seen->replies++;
        l->due_ns = NEVER;
        return;
    }
    l->upto += BATCH_NS > character_ns ? BATCH_NS / character_ns : 1;
    if (l->upto > l->size)
        l->upto = l->size;
    l->due_ns = l->reply_ns + l->upto * character_ns;
}

int main(int argc, char **argv)
{
    int count = argc - 6, poller = epoll_create1(0);
    if (count < 1)
        return 2;
    size_t size = sizeof(shared) + count * sizeof(counts);
    memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, atoi(argv[1]), 0);
    line *lines = calloc(count, sizeof(line));
    if (memory == MAP_FAILED || lines == NULL || poller < 0)
        return perror("light"), 1;
    units = atoi(argv[2]);
    character_ns = atoll(argv[3]), t35_ns = atoll(argv[4]), latency_ns = atoll(argv[5]);
    prctl(PR_SET_TIMERSLACK, 1UL);
    epoll_ctl(poller, EPOLL_CTL_ADD, STDIN_FILENO, &(struct epoll_event){EPOLLIN, {NULL}});
    for (int index = 0; index < count; index++) {
        line *l = &lines[index];
        *l = (line){.fd = atoi(argv[6 + index]), .due_ns = NEVER, .seen = &memory->lines[index]};
        epoll_ctl(poller, EPOLL_CTL_ADD, l->fd, &(struct epoll_event){EPOLLIN, {l}});
    }
    for (;;) {
        int64_t now = now_ns(), next = now + 100000000;
        for (line *l = lines; l < lines + count; l++) {
            if (l->due_ns <= now)
                speak(l);
            if (l->due_ns < next)
                next = l->due_ns;
        }
        int64_t left = next - now_ns();
        struct epoll_event events[EVENTS];
        struct timespec wait = {0, left > 0 ? left : 0};
        int ready = epoll_pwait2(poller, events, EVENTS, &wait, NULL);
        if (ready < 0 && errno != EINTR)
            return perror("epoll_pwait2"), 1;
        if (now_ns() > next + STALL_NS)
            excused_until_ns = now_ns() + EXCUSE_NS;
        for (int index = 0; index < ready; index++) {
            if (events[index].data.ptr == NULL)
                return 0;
            hear(events[index].data.ptr);
        }
    }
}
