/* libmodbus in a bare loop, speaking the protocol of task.py. It makes no urgent writes.
 *
 * Arguments: port, baud, the seconds to pause before each request, and those from sweep to sweep.
 * Each line of input is a block: unit, whether it is dead, address, count, the number of fields,
 * and for each field its offset, its divisor and the two values that it may have.
 */
#include <modbus/modbus.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>

enum { MAX_BLOCKS = 4096, MAX_FIELDS = 16, TIMEOUT_US = 100000 };

typedef struct {
    int offset;
    double divisor, value, other;
} field;

typedef struct {
    int unit, dead, address, count, field_count;
    field fields[MAX_FIELDS];
} block;

static block blocks[MAX_BLOCKS];
static long right, failed, wrong;
static volatile sig_atomic_t signalled;

static void note(int number)
{
    signalled = number;
}

static void obey(void)
{
    int number = signalled;
    if (!number)
        return;
    signalled = 0;
    printf("%ld %ld %ld 0\n", right, failed, wrong);
    fflush(stdout);
    if (number == SIGUSR1)
        raise(SIGSTOP);
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void pause_for(double seconds)
{
    struct timespec left = {(time_t)seconds, (long)((seconds - (time_t)seconds) * 1e9) + 1};
    while (seconds > 0 && nanosleep(&left, &left) != 0) {}
}

static int scan_block(block *b)
{
    if (scanf("%d %d %d %d %d", &b->unit, &b->dead, &b->address, &b->count, &b->field_count) != 5)
        return 0;
    for (field *f = b->fields; f < b->fields + b->field_count; f++)
        if (scanf("%d %lf %lf %lf", &f->offset, &f->divisor, &f->value, &f->other) != 4)
            return 0;
    return 1;
}

static int read_block(modbus_t *line, const block *b)
{
    uint16_t words[MODBUS_MAX_READ_REGISTERS];
    modbus_set_slave(line, b->unit);
    if (modbus_read_registers(line, b->address, b->count, words) != b->count) {
        modbus_flush(line);
        failed += !b->dead;
        return 0;
    }
    int equal = 1;
    for (const field *f = b->fields; f < b->fields + b->field_count; f++) {
        double value = (int16_t)words[f->offset] / f->divisor;
        equal &= value == f->value || value == f->other;
    }
    right += equal * b->field_count;
    wrong += !equal;
    return 1;
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        puts(LIBMODBUS_VERSION_STRING);
        return 0;
    }
    int count = 0;
    double pause = atof(argv[3]), period = atof(argv[4]);
    while (count < MAX_BLOCKS && scan_block(&blocks[count]))
        count++;
    modbus_t *line = modbus_new_rtu(argv[1], atoi(argv[2]), 'N', 8, 1);
    if (line == NULL || modbus_connect(line) != 0) {
        perror(argv[1]);
        return 1;
    }
    modbus_set_response_timeout(line, 0, TIMEOUT_US);
    modbus_set_byte_timeout(line, 0, TIMEOUT_US);
    prctl(PR_SET_TIMERSLACK, 1UL); /* or each pause would run 50 microseconds over */
    signal(SIGUSR1, note);
    signal(SIGUSR2, note);
    note(SIGUSR1);
    obey();
    for (;;) {
        int passed_over = 0;
        double next_sweep = now() + period;
        for (const block *b = blocks; b < blocks + count; b++) {
            obey();
            if (b->unit == passed_over)
                continue;
            pause_for(pause);
            if (!read_block(line, b) && b->dead)
                passed_over = b->unit;
        }
        pause_for(next_sweep - now());
    }
}
