/* A libFuzzer target for the parser, both framings and the stage. The input is a script of moves by
 * the scheduler and by the line, so that intact replies, echoes and strays are a byte or two away
 * instead of behind a CRC. judge.c holds the invariants. */
#include <string.h>

#include "judge.h"
#include "support.h"

typedef struct {
    const uint8_t *data;
    size_t size;
} script;

static uint8_t take(script *s) { return s->size > 0 ? (s->size--, *s->data++) : 0; }

/* Up to `size` bytes of the script and then a pattern, so that long frames need no long input. */
static void fill(script *s, uint8_t *out, size_t size)
{
    size_t given = take(s);
    for (size_t i = 0; i < size; i++)
        out[i] = i < given ? take(s) : (uint8_t)(i * given);
}

static uint8_t take_unit(script *s)
{
    static const uint8_t units[] = {1, 2, 3, 16, 131, 247, 255, 0};
    return units[take(s) % sizeof units];
}

static void make_request(const judge *j, script *s, rtu_job *job)
{
    static const uint8_t functions[] = {3, 6, 16, 1, 2, 4, 5, 15, 8, 43};
    uint8_t *p = job->request;
    p[0] = take_unit(s);
    p[1] = functions[take(s) % sizeof functions];
    p[2] = take(s);
    p[3] = take(s);
    p[4] = 0;
    p[5] = (uint8_t)(1 + take(s) % 123);
    size_t size = 6, data_size = p[1] <= 2 || p[1] == 15 ? (p[5] + 7u) / 8 : 2u * p[5];
    job->reply_size = (uint16_t)(p[1] <= 4 ? 5 + data_size : 8);
    if (p[1] == 15 || p[1] == 16) {
        p[6] = (uint8_t)data_size;
        fill(s, p + 7, data_size);
        size = 7 + data_size;
    } else if (p[1] > 6) {
        size = 2 + take(s) % 5u;
        job->reply_size = 0;
    }
    if (p[0] == 0 && j->timing.framing == RTU_FRAMING_RTU)
        job->reply_size = 0;
    job->size = (uint16_t)seal(p, size);
}

static size_t make_reply(script *s, const rtu_job *job, uint8_t *p)
{
    memcpy(p, job->request, 6);
    if (job->reply_size == 0) {
        size_t size = take(s) % 253u;
        fill(s, p + 2, size);
        return seal(p, 2 + size);
    }
    if (p[1] <= 4) {
        p[2] = (uint8_t)(job->reply_size - 5);
        fill(s, p + 3, p[2]);
    }
    return seal(p, job->reply_size - 2u);
}

static void add_jobs(judge *j, script *s)
{
    rtu_job job = {0};
    uint8_t flags = take(s);
    make_request(j, s, &job);
    job.timeout_ns = take(s) * MS;
    job.prompt = flags & 1;
    job.linger = flags & 2;
    job.gap_ns = flags & 4 ? take(s) * MS : 0;
    job.unit_gap_ns = flags & 8 ? take(s) * MS : 0;
    uint8_t waits = take(s);
    job.patience_ns = waits & 1 ? take(s) * MS : 0;
    job.listen_ns = waits & 2 ? take(s) * MS : 0;
    job.rest_after_exception = waits & 4;
    if (flags == 0xFF) {
        job.size = take(s) & 1 ? RTU_MAX_FRAME + 1 : job.size % 4;
    } else if (flags == 0xFE) {
        job.reply_size = RTU_MAX_FRAME + 1;
    }
    for (int copies = 1 + (flags >> 4); copies > 0; copies--)
        judge_add(j, &job);
}

/* One frame, or something like one, about the last request. */
static size_t make_bytes(const judge *j, script *s, uint8_t *p)
{
    rtu_job job = j->last_sent;
    uint8_t choice = take(s);
    if (choice & 0x80 || job.size == 0)
        make_request(j, s, &job);
    size_t size = job.size;
    memcpy(p, job.request, size);
    switch (choice & 3) {
    case 0:
        size = make_reply(s, &job, p);
        break;
    case 1:
        p[1] |= RTU_EXCEPTION_FLAG;
        p[2] = take(s);
        size = seal(p, 3);
        break;
    case 2:
        size = 1u + take(s);
        fill(s, p, size);
        return size;
    default: /* an echo, or another master's request */
        break;
    }
    if (choice & 4) {
        size_t at = take(s) % size;
        p[at] ^= take(s);
    }
    if (choice & 8)
        seal(p, size - 2);
    if (j->timing.framing == RTU_FRAMING_TCP && !(choice & 32)) {
        size = wrap(p, (uint16_t)(j->transaction - (choice & 64 ? take(s) % 4 : 0)), p, size);
        if ((choice & 12) == 12)
            p[take(s) % 6] ^= take(s);
    }
    return choice & 16 ? 1 + take(s) % size : size;
}

static void hear(judge *j, script *s, const uint8_t *p, size_t size)
{
    size_t piece = take(s);
    int64_t pause_ns = piece > 0 ? take(s) * MS / 4 : 0;
    piece = piece > 0 ? piece : size;
    for (size_t at = 0; at < size; at += piece) {
        judge_wait(j, at > 0 ? pause_ns : 0, false);
        judge_receive(j, p + at, size - at < piece ? size - at : piece);
    }
}

/* Safety alone would let the stage refuse everything, so a faultless reply must be taken. */
static void answer_well(judge *j, script *s)
{
    judge_wait(j, 1000 * MS, true);
    const rtu_job *job = &j->last_sent;
    bool untouched = j->in_flight && j->heard_size == 0 && j->now_ns <= j->request_end_ns;
    if (!untouched || job->reply_size == 0 || j->echo == RTU_ECHO_UNKNOWN)
        return;
    uint8_t reply[RTU_MAX_PACKET];
    size_t size = make_reply(s, job, reply);
    if (j->timing.framing == RTU_FRAMING_TCP)
        size = wrap(reply, j->transaction, reply, size);
    else if (j->echo == RTU_ECHO_YES)
        judge_receive(j, job->request, job->size);
    size_t first = take(s) % size;
    int64_t listen_ns = job->listen_ns;
    judge_wait(j, j->request_end_ns - j->now_ns, false);
    judge_receive(j, reply, first);
    judge_wait(j, first > 0 ? j->timing.rest_ns + j->timing.allowance_ns - 1 : 0, false);
    j->last_outcome = -1;
    judge_receive(j, reply + first, size - first);
    judge_wait(j, listen_ns, false);
    CHECK(j->last_outcome == RTU_REPLIED);
}

static void move(judge *j, script *s)
{
    uint8_t bytes[8 * RTU_MAX_PACKET];
    size_t size = 0;
    switch (take(s) % 10) {
    case 0:
        add_jobs(j, s);
        break;
    case 1:
        judge_wait(j, take(s) * MS / 8, false);
        break;
    case 2:
        judge_wait(j, 10 * MS * take(s), true);
        break;
    case 3: /* frames glued together */
        for (int count = 1 + take(s) % 8; count > 0; count--)
            size += make_bytes(j, s, bytes + size);
        hear(j, s, bytes, size);
        break;
    case 4: { /* the same bytes again and again */
        int64_t period_ns = 2 * MS * take(s);
        int count = take(s) % 64;
        for (size = make_bytes(j, s, bytes); count > 0; count--) {
            judge_receive(j, bytes, size);
            judge_wait(j, period_ns, false);
        }
        break;
    }
    case 5:
        answer_well(j, s);
        break;
    case 6:
        judge_stall(j, 10 * MS * take(s));
        break;
    case 7:
        judge_recall(j);
        break;
    default:
        judge_collect(j);
    }
}

static uint16_t crc_bit_by_bit(const uint8_t *data, size_t size)
{
    unsigned crc = 0xFFFF;
    for (size_t bit = 0; bit < 8 * size; bit++)
        crc = (crc >> 1) ^ ((crc ^ (unsigned)data[bit / 8] >> bit % 8) & 1) * 0xA001;
    return (uint16_t)crc;
}

/* The input ends where its allocation does, so that a read past `size` is seen. */
static void check_parser(const uint8_t *data, size_t size, rtu_role role)
{
    int length = rtu_frame_parse(data, size, role);
    CHECK(length >= RTU_FRAME_UNKNOWN_LENGTH && length <= RTU_MAX_FRAME);
    if (length > 0) {
        CHECK((size_t)length <= size && crc_bit_by_bit(data, (size_t)length) == 0);
        for (size_t part = 0; part < (size_t)length; part++)
            CHECK(rtu_frame_parse(data, part, role) == RTU_FRAME_INCOMPLETE);
    } else if (length == RTU_FRAME_INCOMPLETE) {
        CHECK(size < RTU_MAX_FRAME);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const int64_t bauds[] = {38400, 9600, 1200, 115200};
    static const int64_t allowances_ns[] = {16 * MS, 0, 50 * MS, 10 * MS};
    static judge j;

    CHECK(rtu_crc(data, size) == crc_bit_by_bit(data, size));
    for (size_t tail = 0; tail <= size; tail += tail < 12 ? 1 : 41) {
        check_parser(data + size - tail, tail, RTU_REQUEST);
        check_parser(data + size - tail, tail, RTU_REPLY);
    }

    script s = {data, size};
    uint8_t line = take(&s), link = take(&s);
    int64_t baud = bauds[line & 3];
    rtu_timing timing = {
        .character_ns = 10000 * MS / baud,
        .t35_ns = baud > 19200 ? 7 * MS / 4 : 38500 * MS / baud,
        .rest_ns = 20 * MS,
        .allowance_ns = allowances_ns[line >> 2 & 3],
        .late_window_ns = 500 * MS,
        .held_bytes = link & 1 ? RTU_LARGEST_FIFO : link & 2 ? RTU_MAX_FRAME : 0,
        .framing = link & 4 ? RTU_FRAMING_TCP : RTU_FRAMING_RTU,
    };
    judge_start(&j, &timing, (rtu_echo)((line >> 4 & 3) % 3));
    j.writes_block = link & 8;
    while (s.size > 0)
        move(&j, &s);
    judge_finish(&j, line & 0x80);
    return 0;
}
